"""The checks that every run makes, in the order in which their findings are shown."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from csforest.diagnostics.artefacts import on_columns
from csforest.diagnostics.drift import FEWEST_ROWS, has_moved, on_clusters, on_drift, on_unchecked
from csforest.diagnostics.encoders import on_encoders
from csforest.diagnostics.outputs import on_model_scores
from csforest.diagnostics.recent import on_mix, on_recent, on_recent_mix
from csforest.diagnostics.result import Inputs, Result
from csforest.diagnostics.selection import on_selection
from csforest.diagnostics.sizes import on_overlap, on_sizes, on_small_classes
from csforest.diagnostics.units import (
    on_copies,
    on_counted_copies,
    on_few_groups,
    on_groups,
    on_unequal_groups,
)
from csforest.findings import Finding
from csforest.runtime.arrays import sample_rows
from csforest.runtime.parallel import Threads
from csforest.runtime.progress import stage
from csforest.scorers.trees import SupervisedBaseline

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
    on_drift,
    on_small_classes,
    on_few_groups,
    on_unequal_groups,
    on_mix,
    on_recent_mix,
    on_overlap,
    on_unchecked,
]
_ROWS_FOR_A_SHARE = 5_000


@stage("Checking the columns")
def check_inputs(inputs: Inputs) -> tuple[Finding, ...]:
    """Return what is found in the rows, and what fitting found before."""
    return tuple(chain(inputs.training.findings, *(check(inputs) for check in INPUT_CHECKS)))


def check_result(result: Result) -> list[Finding]:
    """Return what is found in a result."""
    return [finding for check in RESULT_CHECKS for finding in check(result)]


@stage("Checking the result")
def check_losses(
    result: Result, inputs: Inputs, threads: Threads
) -> tuple[tuple[Finding, ...], float | None]:
    """Look for the cause, if known rows are being lost.

    Where something is badly wrong, also return the share that a supervised forest would flag.
    """
    not_random = tuple(on_selection(result, inputs))
    clustered = tuple(on_clusters(result, inputs))
    is_unreliable = any(finding.severity == "unreliable" for finding in result.raised)
    if len(result) < FEWEST_ROWS or not (clustered or is_unreliable or has_moved(result)):
        return not_random, None
    training, batch = inputs.training, inputs.batch.as_given(with_vectors=True)
    training = replace(training, table=training.table.as_given(with_vectors=True))
    baseline = SupervisedBaseline.fit(training, threads)
    some = batch.take(sample_rows(len(batch), _ROWS_FOR_A_SHARE, np.random.default_rng(0)))
    return (*not_random, *clustered), baseline.flagged_share(some, result.alpha)
