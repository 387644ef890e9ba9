"""Watch a stream for more flagged rows than a frozen model's calibration and reference allow.

While the rate of flagged rows is at most a bound, the likelihood ratio of a higher rate from some
row on is a supermartingale. So is its mean over rates and over starting rows. By Ville's inequality
that mean ever reaches 1 / d with chance d at most, however long the stream runs.

The bound is an upper quantile of that rate for the recent mix of classes, plus any excess that the
reference batch had. At the start, and in a pool, it assumes the class whose threshold is least
certain. If a confidence bound on the reference batch's own rate is higher, it takes that instead.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv

from csforest.data.kinds.base import level_name
from csforest.data.table import RowSource
from csforest.diagnostics.result import Result
from csforest.errors import InputError
from csforest.findings import Finding, FindingKind, announce
from csforest.runtime.arrays import Floats, sample_rows
from csforest.runtime.text import percent

_WRONG_BOUND, _CROSSING = 0.0125, 0.025  # chances of a false alarm: at each of two levels; once
_BLOCK = 200  # rows: the mix of classes in each block sets the bounds for the next
_STRICTER = 5  # the second level is alpha over this, since new rows have very small p-values
_NEW_SHARES = np.array([0.05, 0.15, 0.5])  # of the other rows, that a change makes flagged
_HALF_WAY = 5_000  # the starting rows up to here get half of all weight
_MOST_READ, _MOST_KEPT, _MOST_GROUPS = 100_000, 5_000, 1_000_000
_RECENT, _FEWEST_SHOWN = 200, 20  # rows that the warning speaks of

STREAM = FindingKind("stream", "far more rows are being flagged than the model expects")


def reference_sample(result: Result, batch: RowSource) -> Floats:
    """Return the largest p-values of those reference rows that a watch would count.

    They are sorted, and thinned to as many as they are worth independent rows.
    """
    rows = sample_rows(len(batch), _MOST_READ, np.random.default_rng(0))
    worth = result.sample_sizes.batch
    if not result.sites and (groups := batch.take(rows).groups) is not None:
        rows = rows[np.unique(groups.codes, return_index=True)[1]]
        worth = len(rows)
    n = int(np.clip(worth, 1, _MOST_KEPT))
    return np.sort(result.novelty_p[rows])[((np.arange(n) + 0.5) * len(rows) / n).astype(np.intp)]


def _known_share(level: float, sizes: Floats, mix: Floats | None) -> float:
    """Return an upper confidence bound on the share of known rows with p-values below `level`.

    That share of a class is Beta(j, n + 1 - j). In a `mix` of classes these partly cancel, and a
    Beta of the same mean and variance is used. Without one, the worst class may come alone.
    """
    means = np.minimum(np.maximum(np.ceil(level * (sizes + 1)) - 1, 1) / (sizes + 1), 1 - 1e-6)
    totals = sizes + 1
    if mix is not None:
        variance, means = mix**2 @ (means * (1 - means) / (sizes + 2)), mix @ means
        totals = means * (1 - means) / variance - 1
    return float(np.max(betaincinv(means * totals, (1 - means) * totals, 1 - _WRONG_BOUND)))


def _bound(level: float, known: float, reference: Floats | None) -> float:
    """Allow for the reference batch too: for its own share, or its new rows beside known ones."""
    if reference is None:
        return known
    n, n_flagged = len(reference), int((reference < level).sum())
    seen = betaincinv(n_flagged + 1, max(n - n_flagged, 1e-9), 1 - _WRONG_BOUND)
    new = max(n_flagged / n - level, 0)
    return float(max(seen, new + (1 - new) * known))


class StreamWatch:
    """Follows a frozen model's results in their order. Get one from `FrozenCSForest.watch`.

    Attributes
    ----------
    n_rows : int
        The rows seen so far.
    n_counted : int
        Those that it could use: the first row of each subject, until it warned.
    warned_at : int or None
        The row, from 1, at which it warned.
    """

    def __init__(self, reference: Floats | None) -> None:
        self.n_rows = 0
        self.warned_at: int | None = None
        self._reference, self.n_counted = reference, 0
        self._levels = self._bounds = self._sizes = self._in_block = np.zeros(0)
        self._evidence = np.full((2, len(_NEW_SHARES)), -np.inf)  # logarithms
        self._recent, self._groups = np.zeros(0, bool), set[str]()

    def _start(self, result: Result) -> None:
        lowest = (1 + 1e-6) / (result.n_calibration.min() + 1)  # just above what a p-value can be
        strict = min(max(result.alpha / _STRICTER, lowest), result.alpha)
        self._levels, self._sizes = np.array([result.alpha, strict]), result.n_groups.astype(float)
        self._in_block = np.zeros(len(self._sizes))
        self._set_bounds(None)

    def _set_bounds(self, mix: Floats | None) -> None:
        known = (_known_share(level, self._sizes, mix) for level in self._levels)
        bounds = [_bound(*own, self._reference) for own in zip(self._levels, known, strict=True)]
        self._bounds = np.minimum(bounds, 1 - 1e-9)

    def _follow(self, p_values: Floats, shares_rows: bool) -> int | None:
        """Take in rows block by block, and return the first at which the evidence is enough."""
        ends = np.arange(_BLOCK - self.n_counted % _BLOCK, len(p_values), _BLOCK)
        for start, block in zip([0, *ends], np.split(p_values, ends), strict=True):
            if (at := self._crossing(block.max(axis=1))) is not None:
                return int(start + at)
            self._in_block += np.bincount(block.argmax(axis=1), minlength=len(self._sizes))
            # Classes that share their calibration rows err together.
            if not self.n_counted % _BLOCK and not shares_rows:
                self._set_bounds(self._in_block / _BLOCK)
                self._in_block[:] = 0
        return None

    def _counted(self, n_rows: int, groups: Sequence[Any] | None) -> list[int]:
        """Return the rows that are independent of all before them: the first of each group."""
        if groups is None:
            return list(range(n_rows))
        if len(self._groups) > _MOST_GROUPS:
            self._groups.clear()
        rows = []
        for row, name in enumerate(map(level_name, groups)):
            rows += [row] * (name not in self._groups)
            self._groups.add(name)
        return rows

    def _crossing(self, novelty_p: Floats) -> int | None:
        """Take in further rows, and return the first at which the evidence is enough."""
        bounds, is_flagged = self._bounds[:, None], novelty_p[:, None] < self._levels
        rates = bounds + (1 - bounds) * _NEW_SHARES
        steps = np.where(is_flagged[..., None], np.log(rates / bounds), np.log1p(-_NEW_SHARES))
        starts = self.n_counted + np.arange(len(steps)) + float(_HALF_WAY)
        weights, totals = np.log(_HALF_WAY / starts / (starts + 1)), steps.cumsum(axis=0)
        begun = np.concatenate([self._evidence[None], weights[:, None, None] - totals + steps])
        evidence = totals + np.logaddexp.accumulate(begun)[1:]
        self._evidence, self.n_counted = evidence[-1], self.n_counted + len(steps)
        means = np.logaddexp.reduce(evidence.reshape(len(steps), -1), axis=1) - np.log(rates.size)
        return next(iter(np.flatnonzero(means >= -np.log(_CROSSING)).tolist()), None)

    def update(self, result: Result, groups: Any = None) -> Finding | None:
        """Take in the next rows, and warn if far too many are being flagged. It warns only once.

        Parameters
        ----------
        result : Prediction
            The frozen model's result for those rows. The first one's alpha is used throughout.
        groups : array-like of shape (n_rows,), optional
            Only the first row of each subject counts. By default, the subjects are those that the
            model was given with the rows.

        Returns
        -------
        Finding or None
            The warning, which is also issued as a `CSForestWarning`.
        """
        if groups is not None and (isinstance(groups, str) or len(groups) != len(result)):
            raise InputError("Give the watch each row's subject, as with frame[name], or none.")
        groups = result.subjects if groups is None else groups
        groups = None if result.sites else groups  # the promise is then for those groups' rows
        first, self.n_rows = self.n_rows, self.n_rows + len(result)
        if self.warned_at or not (rows := self._counted(len(result), groups)):
            return None
        if not len(self._levels):
            self._start(result)
        at = self._follow(p_values := result.defined_p_values[rows], bool(result.pool))
        flagged = p_values.max(axis=1)[: None if at is None else at + 1] < self._levels[0]
        self._recent = np.append(self._recent, flagged)[-_RECENT:]
        if at is None:
            return None
        self.warned_at = first + rows[at] + 1
        # The latest stretch in which flagged rows were furthest above the bound.
        n = int(np.cumsum(self._recent[::-1] - self._bounds[0]).argmax()) + 1
        n = max(n, min(_FEWEST_SHOWN, len(self._recent)))
        text = (
            f"By row {self.warned_at:,}, far more rows are being flagged, or flagged more clearly, "
            f"than the model expects: {self._recent[-n:].sum()} of the "
            f"last {n}{' subjects' * (groups is not None)}, against {percent(self._bounds[0])} at "
            "most. A new class has appeared, or the known ones have changed."
        )
        remedy = "Look at those rows, and freeze the model again with recent rows as its batch."
        return announce([STREAM("warning", text, remedy)])[0]
