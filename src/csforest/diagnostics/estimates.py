"""What users ask of a result about the batch as a whole: its new rows, class shares and drift."""

import numpy as np
import pandas as pd

from csforest.conformal.pools import check_level
from csforest.diagnostics.count import far_rows, novel_count
from csforest.diagnostics.pools import labelled_misses
from csforest.diagnostics.result import Result, class_names
from csforest.diagnostics.shares import Shares, estimate_shares
from csforest.errors import InputError
from csforest.runtime.arrays import Array, Mask


def batch_shares(result: Result, confidence: float) -> Shares:
    """Estimate the shares. A class that cannot be unmixed takes its rows out of the remainder."""
    share, low, high = estimate_shares([own.usable() for own in result._strata], confidence)
    if len(lacking := np.flatnonzero(np.isnan(share))):
        is_like = result._batch.resembled[:, None] == lacking
        theirs = (is_like & result.sets[:, lacking]).mean(axis=0)
        share[lacking] = theirs * min(share[-1] / max(theirs.sum(), 1e-9), 1)
        for own in (share, low, high):
            own[-1] = max(own[-1] - share[lacking].sum(), 0)
    return Shares(share, low, high)


class Estimates(Result):
    """The part of `Prediction` that sums up its batch."""

    @property
    def most_plausible(self) -> Array:
        """Each row's class with the largest p-value; the score breaks ties.

        A p-value does not count if it is large only because its class has few rows.
        """
        best = np.ones(self.sets.shape, bool)
        if self.p_values is not None:
            floor = np.where(self.n_calibration > 1, 1 / (self.n_calibration + 1), 1)
            support = self.p_values * ((self.p_values > floor) & (self.fit != 0))
            if self.pool and not self.pool.classes.all():  # a pool's worst rows are easily beaten
                is_top = self.scores == self.scores.max(axis=1, keepdims=True)
                support = support * (is_top | ~self.pool.classes)
            best = support == support.max(axis=1, keepdims=True)
        return self.classes[np.where(best, self.fit, -np.inf).argmax(axis=1)]

    def novel_count(self, confidence: float = 0.95) -> int:
        """Return a number of rows that the batch has, at least, of classes that are not known.

        It is a lower confidence bound. It holds however the shares of the known classes have
        shifted, but rows of a class that has itself drifted count as new. 0 means that the
        p-values cannot show a new class, not that there is none: see also `is_far`.

        Parameters
        ----------
        confidence : float
            The chance that the bound is right, between 0 and 1.

        Returns
        -------
        int
        """
        return novel_count(self, check_level(confidence, "confidence"))

    @property
    def is_far(self) -> Mask:
        """Whether each row lies far beyond all training rows. This carries no guarantee."""
        return far_rows(self)

    def prevalence(self, confidence: float = 0.95) -> pd.DataFrame:
        """Estimate the batch's share of each known class and, in the last row, of new rows.

        The columns are `share`, `low` and `high`. The last row is named "novel", in brackets if a
        class has that name. It is a lower bound where new classes resemble known ones.
        A class whose labelled rows are too few to tell, such as a learned one, gets the share of
        rows that it fits best, and no interval.

        Parameters
        ----------
        confidence : float
            The level of the intervals, which are approximate.

        Returns
        -------
        pandas.DataFrame
        """
        level, novel = check_level(confidence, "confidence"), "novel"
        while novel in class_names(self.classes):
            novel = f"({novel})"
        self._check_filled()
        return pd.DataFrame(batch_shares(self, level)._asdict(), self._class_index(novel))

    def labelled_errors(self) -> pd.DataFrame:
        """Say how often each class is missed among the labelled rows, as if they had no label.

        Where classes share a threshold, this shows which of them bear its misses. Older rows count
        too, unless the recent rows are unlike them.

        Returns
        -------
        pandas.DataFrame
            One row for each class: its labelled `rows`, and the share of them that is `missed`.
        """
        n_rows, n_missed = labelled_misses(self)
        missed = n_missed / np.where(n_rows, n_rows, np.nan)
        return pd.DataFrame({"rows": n_rows, "missed": missed}, self._class_index())

    def drift(self) -> pd.DataFrame:
        """Test each class for signs that its coverage may not hold in this batch.

        `accepted` counts the batch rows that fit the class. `core_share` is the share of them that
        fit it better than its median labelled row does, and without drift it would be near
        `expected`. A class is `suspect` if it falls short: the class has drifted, or a new class
        is very like it. A class is `absent` if the batch seems to have no row of it.

        Returns
        -------
        pandas.DataFrame
            One row for each class, with those columns and the test's `p_value`.
        """
        self._check_filled()
        return pd.DataFrame(self.drift_test._asdict(), self._class_index(), copy=True)

    def _check_filled(self) -> None:
        if not len(self):
            raise InputError("This result has no rows, so it shows no class. Score some first.")

    def _class_index(self, *more: str) -> pd.Index:
        return pd.Index([*self.classes.tolist(), *more], name="class", tupleize_cols=False)
