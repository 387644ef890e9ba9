"""Find classes whose equal rows were taken for ties, though they look like copies."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.errors import listing
from csforest.features.repeats import Repeats
from csforest.insight.findings import Finding

_FEW_SINGLES, _FEWEST_VALUES, _LEVEL = 0.05, 10, 2e-2
_MUCH_OF_A_CLASS = 1 / 3


def _lack_singles(values: NDArray[np.uint64], labels: NDArray[np.intp]) -> list[int]:
    """Return the classes in which too few values occur just once, by Fisher's exact test.

    A larger sample has fewer such values by nature, so a class is measured against those at least
    half its size.
    """
    counts = pd.DataFrame({"label": labels, "value": values}).value_counts()
    label = counts.index.get_level_values("label").to_numpy()
    rows, distinct, singles = (
        np.bincount(label, weights) for weights in (counts, None, counts == 1)
    )
    found = []
    for k in np.flatnonzero(rows > distinct):
        peers = rows >= rows[k] / 2
        peers[k] = False
        n_distinct, n_singles = int(distinct[peers].sum()), int(singles[peers].sum())
        if n_singles and distinct[k] >= _FEWEST_VALUES and singles[k] <= _FEW_SINGLES * distinct[k]:
            from scipy.stats import hypergeom

            in_all = n_distinct + distinct[k], n_singles + singles[k]
            if hypergeom.cdf(singles[k], *in_all, distinct[k]) < _LEVEL:
                found.append(int(k))
    return found


def find_oversampling(
    values: NDArray[np.uint64], repeats: Repeats, labels: NDArray[np.intp], classes: NDArray[Any]
) -> Iterator[Finding]:
    """Check the training rows, which come first among the keys `values`."""
    own, new = np.split(values, [len(labels)])
    kept = np.flatnonzero(~repeats.is_copy[: len(labels)])
    own, labels = own[kept], labels[kept]
    remedy = "If the rows were oversampled, coverage will not hold: give each row once."
    if repeats.is_discrete:
        if doubtful := _lack_singles(own, labels):
            yield Finding(
                "repeats",
                "warning",
                f"Nearly every row of {listing(classes[doubtful])} occurs several times, unlike "
                "those of other classes. The data is so discrete that this may be chance, so all "
                "of them count.",
                remedy,
            )
        return
    is_tie, in_batch = repeats.is_tie[kept], np.isin(own, new)
    # A batch that holds the training rows themselves confirms nothing.
    is_resent = (in_batch & ~is_tie).sum() > (~is_tie).sum() / 2
    unconfirmed = np.bincount(labels, is_tie & (is_resent | ~in_batch))
    if len(much := np.flatnonzero(unconfirmed > _MUCH_OF_A_CLASS * np.bincount(labels))):
        yield Finding(
            "repeats",
            "warning",
            f"Much of {listing(classes[much])} is a few rows that occur very often, though "
            "not among the batch's other rows. They are taken for real observations, as from a "
            "sensor that sticks, so all of them count.",
            remedy,
        )
