"""Check that the recent rows were drawn at random, and not picked for looking odd.

Put all rows in order of how well they fit any class. New classes fill the low end with batch rows,
so the recent rows may be rare there. But if they are random, they are nowhere commoner than they
are higher up.
"""

from collections.abc import Iterator

import numpy as np

from csforest.data.keys import find_rows
from csforest.diagnostics.recent import RECENT
from csforest.diagnostics.remedies import is_of_a_workspace
from csforest.diagnostics.result import Inputs, Result
from csforest.diagnostics.testable import FEWEST_ROWS
from csforest.findings import Finding
from csforest.runtime.arrays import Floats

# Quantiles of the batch: the start of a band, its end, and the end of what it is compared with.
_BANDS = [
    (low, high, top)
    for low, high in [
        (0, 0.05),
        (0, 0.2),
        (0, 0.4),
        (0.05, 0.15),
        (0.1, 0.3),
        (0.2, 0.4),
        (0.3, 0.5),
    ]
    for top in (0.7, 1)
]
_EXCESS = 2  # times as common in a band as above it
_BY_CHANCE = 1e-4  # for each band


def _excess(own: Floats, batch: Floats, own_worth: float, batch_worth: float) -> float:
    """Return how many times commoner `own` are in some band of scores than above it.

    It is 0 unless that is beyond chance. A row is `worth` that many independent ones.
    """
    for low, high, top in np.quantile(batch, _BANDS, method="lower"):
        low = low if low > batch.min() else -np.inf
        own_in, batch_in = (((low < rows) & (rows <= high)).sum() for rows in (own, batch))
        own_above, batch_above = (((high < rows) & (rows <= top)).sum() for rows in (own, batch))
        excess = own_in * batch_above / max(own_above, 1) / max(batch_in, 1)
        if excess < _EXCESS:
            continue
        from scipy.stats import fisher_exact

        counts = np.array([[own_in, own_above], [batch_in, batch_above]])
        independent = np.rint(counts * [[own_worth], [batch_worth]])
        if fisher_exact(independent, alternative="greater").pvalue < _BY_CHANCE:
            return float(excess)
    return 0


def on_selection(result: Result, inputs: Inputs) -> Iterator[Finding]:
    """Warn if the recent rows fit the known classes worse than the batch's known rows do."""
    if not result.n_recent or is_of_a_workspace(result):  # a workspace drew the rows itself
        return
    reference, sizes = result.reference_fit, result.sample_sizes
    # A class with a threshold of its own may have any share, so its scores get their own origin.
    origins = np.full(len(result.classes), np.median(reference.of_own_class()))
    is_pooled = result.pool.classes if result.pool else False
    for k in np.flatnonzero((reference.counts() > 0) & ~np.asarray(is_pooled)).tolist():
        origins[k] = np.median(reference.own(k))
    own, batch = ((scores - origins).max(axis=1) for scores in (reference.scores, result.fit))
    own_worth = min(sizes.reference.sum() / len(own), 1)
    # If all the recent rows are in the batch, those of new classes have scores too.
    labelled = inputs.training.labelled
    places = find_rows(labelled.table.take(np.flatnonzero(labelled.is_recent)), inputs.batch)
    if len(inputs.batch) == len(result) and (places >= 0).all():
        own, batch = batch[places], np.delete(batch, places)
    if len(batch) < FEWEST_ROWS:
        return
    if excess := _excess(own, batch, own_worth, sizes.batch / len(result)):
        yield RECENT(
            "warning",
            f"The recent rows are not random rows of this batch: {excess:.0f} times as many of "
            "them fit their classes poorly. Sets are then too large, and new rows go unnoticed.",
            "Give rows that you picked, such as those of `to_review`, to `learn` (--learn). "
            "Calibrate on the rows that `csforest sample` chooses.",
        )
