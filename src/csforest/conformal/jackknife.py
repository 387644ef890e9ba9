"""Jackknife+-after-bootstrap p-values: equation 3 of the paper.

An ensemble has B members, each fitted on a bootstrap. For a batch row i and a calibration row
j, only the members that left both out may vote, and i *beats* j if its total score over them is
at least j's. With O the out-of-bag masks and G the scores (zero in the bag), the margin is

    sum_b G[i, b] O[j, b]  -  sum_b O[i, b] G[j, b].

Scores are small integers, so margins and ties are exact. Both sums skip most members: the
first those where i scores zero, the second those on the commoner side of i's mask; for many rows
it comes from `subsets`. Where classes share calibration rows, the second sum serves them all.

An ensemble may also have a few members with real scores, on bags of their own. The margin is then
the mean difference over those that left out both rows, plus a fixed multiple of the margin above.
Such a member abstains from a comparison if it scores either row NaN.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.subsets import WORTH_ROWS, masked_sums
from csforest.runtime.jit import borrowed, kernel, step

MAX_MEMBERS = 1_000_000  # keeps a margin within 32 bits
_MEMBERS_IN_16_BITS = 256  # each adds at most 255, and narrow sums fill more vector lanes
_EQUAL = np.zeros(0)
_NO_SUMS = np.zeros((0, 0), np.int32)
_NO_REALS = np.zeros((0, 0), np.float32)


class RealScores(NamedTuple):
    """What the members with real scores say of some rows."""

    scores: NDArray[np.float32]  # (n_rows, n_members), or with a first axis for the class
    out_of_bag: NDArray[np.bool_]  # (n_rows, n_members)
    chance: NDArray[np.float64]  # (n_rows,): that one of the *integer* members leaves the row out


_NO_REAL_SCORES = RealScores(_NO_REALS[None], np.zeros((0, 0), bool), np.zeros(0))


class _Work(NamedTuple):
    """Scratch memory for one batch row."""

    chosen: NDArray[np.uint32]  # the members that take part in a sum
    weights: NDArray[np.uint8]
    part: NDArray[np.uint16]  # (n_rows,); all zero between uses
    margin: NDArray[np.int32]  # (n_rows,)
    against: NDArray[np.int32]  # (n_rows,): the part of it that is the same for any class
    lead: NDArray[np.float32]  # (n_rows,): the sum of the differences in real scores
    voters: NDArray[np.float32]  # (n_rows,): the members in that sum


class Jackknife(NamedTuple):
    """The calibration rows of one class, or of several, each with its own class's scores."""

    scores: NDArray[np.uint8]  # G, of shape (n_members, n_rows)
    out_of_bag: NDArray[np.uint8]  # O, of the same shape
    totals: NDArray[np.int32]  # (n_rows,): G summed over the members
    weights: NDArray[np.float64] = _EQUAL  # (n_rows,): each row's vote; empty if all are 1
    reals: NDArray[np.float32] = _NO_REALS  # (n_real_members, n_rows)
    reals_out: NDArray[np.float32] = _NO_REALS  # their mask, as 0 and 1
    worth: float = 0.0  # in real units, of an integer margin of 1, for a row that is never drawn

    @classmethod
    def of(
        cls,
        scores: NDArray[np.uint8],
        out_of_bag: NDArray[np.bool_],
        weights: NDArray[np.float64] | None = None,
    ) -> "Jackknife":
        """Build from arrays of shape (n_rows, n_members)."""
        kept = np.ascontiguousarray((scores * out_of_bag).T)
        mask = np.ascontiguousarray(out_of_bag.T).view(np.uint8)
        return cls(
            kept, mask, kept.sum(axis=0, dtype=np.int32), _EQUAL if weights is None else weights
        )

    def joined(
        self, scores: NDArray[np.float32], out_of_bag: NDArray[np.bool_], worth: float
    ) -> "Jackknife":
        """Add members with real scores, from arrays of shape (n_rows, n_members)."""
        votes = ~np.isnan(scores)
        scores, out_of_bag = np.where(votes, scores, 0), out_of_bag & votes
        reals, mask = (np.ascontiguousarray(part.T, np.float32) for part in (scores, out_of_bag))
        return self._replace(reals=reals, reals_out=mask, worth=float(worth))

    def p_values(
        self,
        scores: NDArray[np.uint8],
        out_of_bag: NDArray[np.bool_],
        reals: RealScores | None = None,
    ) -> NDArray[np.float64]:
        """Return a p-value for each batch row.

        Both arrays have a row for each batch row and a column for each member. Columns beyond
        this class's number of members are ignored.
        """
        reals = reals and reals._replace(scores=reals.scores[None])
        return self.p_values_of(np.zeros(1, np.intp), scores[None], out_of_bag, reals)[:, 0]

    def p_values_of(
        self,
        layers: NDArray[np.intp],
        scores: NDArray[np.uint8],
        out_of_bag: NDArray[np.bool_],
        reals: RealScores | None = None,
    ) -> NDArray[np.float64]:
        """Do the same for several classes: `layers` are their places on the scores' first axis."""
        p = np.empty((len(out_of_bag), len(layers)))
        room, n_rows = len(self.scores) + 4, len(self.totals)
        chosen, weights = np.zeros(room, np.uint32), np.zeros(room, np.uint8)
        (margin, against), (lead, voters) = (np.empty((2, n_rows), kind) for kind in ("i4", "f4"))
        work = _Work(chosen, weights, np.zeros(n_rows, np.uint16), margin, against, lead, voters)
        seconds = _NO_SUMS
        if len(p) >= WORTH_ROWS:
            seconds = masked_sums(out_of_bag[:, : len(self.scores)], self.scores)
        _rank_rows(self, layers, scores, out_of_bag, seconds, reals or _NO_REAL_SCORES, work, p)
        return p


@step
def _add_members(work: _Work, matrix: NDArray[np.uint8], n: int, sign: int) -> None:
    """Add `sign * weights[:n] @ matrix[chosen[:n]]` to the margins, four members to a pass."""
    chosen, weights, part = work.chosen, work.weights, work.part
    for pad in range(n, n + 3):
        chosen[pad] = weights[pad] = 0
    for first in range(0, n, _MEMBERS_IN_16_BITS):
        for at in range(first, min(first + _MEMBERS_IN_16_BITS, n), 4):
            a, b, c, d = chosen[at], chosen[at + 1], chosen[at + 2], chosen[at + 3]
            u, v, w, x = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
            for j in range(len(part)):
                part[j] += u * matrix[a, j] + v * matrix[b, j] + w * matrix[c, j] + x * matrix[d, j]
        for j in range(len(part)):
            work.margin[j] += sign * part[j]
            part[j] = 0


@step
def _sum_against(
    calibration: Jackknife, out_of_bag: NDArray[np.bool_], i: int, work: _Work
) -> None:
    """Find the second sum."""
    n_members, n_out = len(calibration.scores), 0
    for member in range(n_members):
        n_out += out_of_bag[i, member]
    # For a row that is rarely drawn, subtract all members and add back those that drew it.
    mostly_out = 2 * n_out > n_members
    for j in range(len(work.margin)):
        work.margin[j] = -calibration.totals[j] * mostly_out
    n = 0
    for member in range(n_members if n_out < n_members else 0):
        work.chosen[np.uint32(n)] = member
        n += out_of_bag[i, member] != mostly_out
    for at in range(n):
        work.weights[at] = 1
    _add_members(work, calibration.scores, n, 1 if mostly_out else -1)
    for j in range(len(work.margin)):
        work.against[j] = work.margin[j]


@step
def _find_margins(
    calibration: Jackknife,
    scores: NDArray[np.uint8],
    out_of_bag: NDArray[np.bool_],
    layer: int,
    i: int,
    work: _Work,
) -> None:
    """Add the first sum to the second."""
    for j in range(len(work.margin)):
        work.margin[j] = work.against[j]
    n = 0
    for member in range(len(calibration.scores)):
        score = scores[layer, i, member]
        work.chosen[np.uint32(n)], work.weights[np.uint32(n)] = member, score
        n += out_of_bag[i, member] & (score > 0)
    _add_members(work, calibration.out_of_bag, n, 1)


@step
def _add_reals(calibration: Jackknife, reals: RealScores, layer: int, i: int, work: _Work) -> None:
    """Replace each margin by the sign of the whole. Equal rows still tie exactly."""
    for j in range(len(work.margin)):
        work.lead[j] = work.voters[j] = 0
    for member in range(len(calibration.reals)):
        own = reals.scores[layer, i, member]
        votes = reals.out_of_bag[i, member] and not np.isnan(own)
        for j in range(len(work.margin) if votes else 0):
            work.lead[j] += calibration.reals_out[member, j] * (own - calibration.reals[member, j])
            work.voters[j] += calibration.reals_out[member, j]
    worth = np.float32(calibration.worth / reals.chance[i])
    for j in range(len(work.margin)):
        whole = (
            worth * np.float32(work.margin[j]) * max(work.voters[j], np.float32(1)) + work.lead[j]
        )
        work.margin[j] = np.int32(whole > 0) - np.int32(whole < 0)


@step
def _share_a_member(calibration: Jackknife, out_of_bag: NDArray[np.bool_], i: int, j: int) -> bool:
    member, n_members = 0, len(calibration.scores)
    while member < n_members and not (out_of_bag[i, member] & calibration.out_of_bag[member, j]):
        member += 1
    return member < n_members


@step
def _votes(calibration: Jackknife, margin: NDArray[np.int32]) -> tuple[float, float]:
    """Return the votes of the rows that are beaten, and of all rows."""
    if len(calibration.weights):
        won = total = 0.0
        for j in range(len(margin)):
            won += calibration.weights[j] * (margin[j] >= 0)
            total += calibration.weights[j]
        return won, total
    beaten = 0
    for j in range(len(margin)):
        beaten += margin[j] >= 0
    return float(beaten), float(len(margin))


@step
def _p_value(calibration: Jackknife, out_of_bag: NDArray[np.bool_], i: int, work: _Work) -> float:
    beaten, total = _votes(calibration, work.margin)
    tied, dropped = 0, 0.0
    for j in range(len(work.margin)):
        tied += work.margin[j] == 0
    # A pair with no member in common has margin 0, and counts on neither side.
    for j in range(len(work.margin) if tied else 0):
        if work.margin[j] == 0 and not _share_a_member(calibration, out_of_bag, i, j):
            dropped += calibration.weights[j] if len(calibration.weights) else 1.0
    return (1 + beaten - dropped) / (1 + total - dropped)


@kernel
def _rank_rows(
    calibration: Jackknife,
    layers: NDArray[np.intp],
    scores: NDArray[np.uint8],
    out_of_bag: NDArray[np.bool_],
    seconds: NDArray[np.int32],
    reals: RealScores,
    work: _Work,
    p: NDArray[np.float64],
) -> None:
    calibration, scores, out_of_bag, work = borrowed((calibration, scores, out_of_bag, work))
    reals = borrowed(reals)
    for i in range(len(p)):
        if len(seconds):
            for j in range(len(work.against)):
                work.against[j] = -seconds[i, j]
        else:
            _sum_against(calibration, out_of_bag, i, work)
        for at in range(len(layers)):
            _find_margins(calibration, scores, out_of_bag, layers[at], i, work)
            if len(calibration.reals):
                _add_reals(calibration, reals, layers[at], i, work)
            p[i, at] = _p_value(calibration, out_of_bag, i, work)
