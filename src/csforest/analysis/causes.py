"""If known rows are being lost, look at the rows themselves for a plainer cause than drift."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from csforest.conformal.proofs import ALIGNED_FILES
from csforest.core.alignment import MANY_COLUMNS, numeric_columns
from csforest.data.table import RowSource, Table
from csforest.diagnostics.clusters import on_clusters
from csforest.diagnostics.losses import Losses, on_unexplained
from csforest.diagnostics.mix import changed_mix
from csforest.diagnostics.result import Inputs, Mix
from csforest.diagnostics.testable import FEWEST_ROWS
from csforest.discovery.groups import Clustering
from csforest.findings import any_unreliable
from csforest.prediction import Prediction
from csforest.runtime.arrays import sample_rows
from csforest.runtime.parallel import Threads
from csforest.scorers.trees import SupervisedBaseline

_ROWS_FOR_A_SHARE = 5_000


def mix_behind(result: Prediction, losses: Losses, inputs: Inputs, batch: RowSource) -> Mix | None:
    """Return the column whose changed mix explains the losses, if there are any."""
    is_losing = losses.is_general or losses.moved.any() or any(on_unexplained(result))
    if not is_losing or inputs.scored is None or not isinstance(batch, Table):
        return None
    return changed_mix(result, inputs.training.table.take(inputs.scored), batch)


def _supervised_share(result: Prediction, inputs: Inputs, threads: Threads) -> float:
    """Return the share of the batch that a forest would flag which never saw it."""
    training, batch = inputs.training, inputs.batch.as_given(with_vectors=True)
    training = replace(training, table=training.table.as_given(with_vectors=True))
    some = batch.take(sample_rows(len(batch), _ROWS_FOR_A_SHARE, np.random.default_rng(0)))
    return SupervisedBaseline.fit(training, threads).flagged_share(some, result.alpha)


def _may_align(result: Prediction, losses: Losses, inputs: Inputs) -> bool:
    """Say whether all classes have moved in many like measurements, as between laboratories."""
    if inputs.baseline or result.settings.get("align") or not losses.is_widespread(result):
        return False
    return len(numeric_columns(inputs.training.table.as_given())) >= MANY_COLUMNS


def with_causes(
    result: Prediction,
    inputs: Inputs,
    batch: RowSource,
    clustering: Callable[[], Clustering],
    threads: Threads,
) -> Prediction:
    """Try the causes in turn: a column, a changed mix, new groups nearby, and clusters of rows."""
    if len(result) < FEWEST_ROWS:
        return result
    is_unreliable = any_unreliable(result.raised)
    losses = Losses.of(result)
    if not is_unreliable and result.proof != ALIGNED_FILES:  # or else the cause is known
        if mix := mix_behind(result, losses, inputs, batch):
            return replace(result, mix=mix)
        if losses.moved.any() and not losses.is_general and not inputs.baseline:
            result = replace(result, beside_new=clustering().beside_new(result))
            losses = Losses.of(result)
        if clusters := list(on_clusters(result, losses, inputs)):
            result = result.with_findings(clusters)
        is_unreliable = losses.is_general or bool(clusters)
    changes: dict[str, Any] = {}
    if _may_align(result, losses, inputs):
        changes["may_align"] = True
    if is_unreliable:
        changes["supervised_share"] = _supervised_share(result, inputs, threads)
    return replace(result, **changes) if changes else result
