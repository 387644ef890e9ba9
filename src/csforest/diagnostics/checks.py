"""The checks that every run makes, in the order in which their findings are shown."""

from collections.abc import Callable, Iterable
from itertools import chain

from csforest.diagnostics.artefacts import on_columns
from csforest.diagnostics.encoders import on_encoders
from csforest.diagnostics.losses import on_losses
from csforest.diagnostics.outputs import on_model_scores
from csforest.diagnostics.pools import on_pools
from csforest.diagnostics.recent import on_recent, on_recent_mix
from csforest.diagnostics.result import Inputs, Result
from csforest.diagnostics.sizes import on_overlap, on_sizes, on_small_classes
from csforest.diagnostics.subgroups import on_subgroups
from csforest.diagnostics.testable import on_unchecked
from csforest.diagnostics.units import (
    on_copies,
    on_counted_copies,
    on_few_groups,
    on_groups,
    on_unequal_groups,
)
from csforest.findings import Finding
from csforest.runtime.progress import stage

# These see the rows of both files, and no score.
INPUT_CHECKS: list[Callable[[Inputs], Iterable[Finding]]] = [
    on_sizes,
    on_encoders,
    on_copies,
    on_recent,
    on_groups,
    on_columns,
    on_model_scores,
    on_counted_copies,
]
# These need only the result, and run again at each level of alpha.
RESULT_CHECKS: list[Callable[[Result], Iterable[Finding]]] = [
    on_losses,
    on_subgroups,
    on_small_classes,
    on_few_groups,
    on_unequal_groups,
    on_pools,
    on_recent_mix,
    on_overlap,
    on_unchecked,
]


@stage("Checking the columns")
def check_inputs(inputs: Inputs) -> tuple[Finding, ...]:
    """Return what is found in the rows, and what fitting found before."""
    return tuple(chain(inputs.training.findings, *(check(inputs) for check in INPUT_CHECKS)))


def check_result(result: Result) -> list[Finding]:
    """Return what is found in a result."""
    return [finding for check in RESULT_CHECKS for finding in check(result)]
