"""Check whether this batch's mix of classes keeps the promise of a shared calibration set."""

from collections.abc import Iterator

import numpy as np

from csforest.errors import listing
from csforest.insight.checks.moves import FEWEST_ROWS
from csforest.insight.findings import Finding
from csforest.insight.result import Result
from csforest.runtime.text import percent

_BY_CHANCE = 1e-3


def on_recent_mix(result: Result) -> Iterator[Finding]:
    """Point out the classes that a pool serves though no recent row is of them."""
    if not result.pool or not result.n_recent or len(result) < FEWEST_ROWS:
        return
    lacking = result.pool.classes & (result.reference.counts() == 0)
    share = float(lacking[result.fit.argmax(axis=1)][~result.is_novel].sum() / len(result))
    if not lacking.any():
        return
    text = (
        f"No recent row is of {listing(result.classes[lacking])}. Such a class's share cannot be "
        "estimated, and counts towards the new one."
    )
    if (1 - share) ** result.n_recent > _BY_CHANCE:
        yield Finding("recent", "note", text)
        return
    text += f" Yet {percent(share)} of the batch looks like it, so the recent rows are not random."
    yield Finding("recent", "warning", text, "Label the rows that `csforest sample` chooses.")


def on_mix(result: Result) -> Iterator[Finding]:
    """Warn if the classes that a shared threshold serves badly have grown in the batch."""
    pool, reference = result.pool, result.reference_fit
    if not pool or result.n_recent or len(result) < FEWEST_ROWS:
        return
    missed = reference.missed(pool, result.alpha) / (reference.counts() + 1) * pool.classes
    share, low, _ = (np.nan_to_num(values[:-1]) * pool.classes for values in result.shares)
    if missed @ low <= 1.5 * result.alpha * share.sum():
        return
    harm = missed * share
    yield Finding(
        "label_shift",
        "warning",
        f"The batch has more of {listing(result.classes[harm >= harm.max() / 2])} than the "
        "calibration rows have, and a shared threshold serves such a class badly. About "
        f"{percent(harm.sum() / share.sum())} of the rows of the pooled classes may be missed.",
        "Pass --coverage class, or calibrate on random rows of this batch (csforest sample).",
    )
