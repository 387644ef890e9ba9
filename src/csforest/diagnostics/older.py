"""Decide which of the older labelled rows the checks can still believe.

A few recent rows are enough for a threshold, but not to test each class for drift, or to count new
rows. The older rows can do that, as long as the recent ones do not contradict them.

Each recent row is ranked among the older rows of its class. A class loses its older rows if
Fisher's test of those ranks rejects, for that class or for all together; or if the batch differs
from them and the recent rows lie nearer to the batch.
"""

import numpy as np
import pandas as pd
from scipy.special import gammainc

from csforest.conformal.pools import effective_size
from csforest.conformal.rows import ScoredRows
from csforest.diagnostics.shares import Drift
from csforest.runtime.arrays import Floats, Mask

_LEVEL = 0.01  # two-sided: for each class, and for all the others together
_HINT = 0.05  # a drift test below this p-value may have compared the batch with outdated rows


def ranks_among_older(recent: ScoredRows, older: ScoredRows) -> Floats:
    """Rank each recent row among the older rows of its class and subgroup; NaN if there are none.

    If nothing has changed, the ranks are uniform between 0 and 1.
    """
    both = recent.joined(older)
    is_older = np.arange(len(both.labels)) >= len(recent.labels)
    rows = pd.DataFrame({"fit": both.by_fit.of_own_class(), "is_older": is_older})
    cells = [both.labels, both.subgroups]
    among_all = rows.groupby(cells)["fit"].rank()
    among_own = rows.groupby([*cells, is_older])["fit"].rank()
    n_older = rows.groupby(cells)["is_older"].transform("sum")
    ranks = (among_all - among_own + 0.5) / (n_older + 1)
    return np.asarray(ranks.where(n_older > 0).to_numpy()[~is_older])


def _worth(rows: ScoredRows, chosen: Mask) -> float:
    return float(chosen.sum()) if rows.groups is None else effective_size(rows.groups[chosen])


def _differ(ranks: Floats, recent: ScoredRows, older: ScoredRows, classes: Mask) -> bool:
    """Test the ranks of some classes by Fisher's method, which sees a shift and a long tail."""
    is_ranked = classes[recent.labels] & ~np.isnan(ranks)
    if not is_ranked.any():
        return False
    n_rows = 1 / (1 / _worth(recent, is_ranked) + 1 / _worth(older, classes[older.labels]))
    below = gammainc(n_rows, -n_rows * np.log(ranks[is_ranked]).mean())
    return bool(min(below, 1 - below) < _LEVEL / 2)


def unchanged_classes(ranks: Floats, recent: ScoredRows, older: ScoredRows) -> Mask:
    """Mark the classes whose recent rows fit as their older rows do."""
    classes = np.arange(recent.scores.shape[1])
    agrees = np.ones(len(classes), bool)
    for k in np.unique(recent.labels):
        agrees[k] = not _differ(ranks, recent, older, classes == k)
    # Each class alone has too few rows to show a change that all have in common.
    return agrees & (not _differ(ranks, recent, older, agrees))


def outdated_classes(ranks: Floats, recent: ScoredRows, drift: Drift) -> Mask:
    """Mark the classes whose older rows the batch doubts, and whose recent rows side with it."""
    is_ranked = ~np.isnan(ranks)
    labels, n_classes = recent.labels[is_ranked], len(drift.p_value)
    sizes = np.bincount(labels, minlength=n_classes)
    # Both are 1 for rows that fit as the older rows do, and 0 for rows that all fit far worse.
    of_recent = 2 * np.bincount(labels, ranks[is_ranked], n_classes) / np.maximum(sizes, 1)
    of_batch = np.nan_to_num(drift.core_share / np.maximum(drift.expected, 1e-9)) * ~drift.absent
    is_doubted = (drift.p_value < _HINT) | drift.absent
    return np.asarray(is_doubted & (sizes > 0) & (of_recent < (1 + of_batch) / 2))
