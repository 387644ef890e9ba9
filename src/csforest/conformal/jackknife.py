"""Jackknife+-after-bootstrap p-values: equation 3 of the paper.

An ensemble has B members, each fitted on a bootstrap. For a batch row i and a calibration row
j, only the members that left both out may vote, and i *beats* j if its total score over them is
at least j's. With O the out-of-bag masks and G the scores (zero in the bag), the margin is

    sum_b G[i, b] O[j, b]  -  sum_b O[i, b] G[j, b].

Scores are small integers, so margins and ties are exact. Both sums skip most members: the
first those where i scores zero, the second those on the commoner side of i's mask.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.runtime.jit import borrowed, kernel, step

MAX_MEMBERS = 1_000_000  # keeps a margin within 32 bits


class Jackknife(NamedTuple):
    """The calibration rows of one class."""

    scores: NDArray[np.uint8]  # G, of shape (n_members, n_rows)
    out_of_bag: NDArray[np.uint8]  # O, of the same shape
    totals: NDArray[np.int32]  # (n_rows,): G summed over the members

    @classmethod
    def of(cls, scores: NDArray[np.uint8], out_of_bag: NDArray[np.bool_]) -> "Jackknife":
        """Build from arrays of shape (n_rows, n_members)."""
        kept = np.ascontiguousarray((scores * out_of_bag).T)
        mask = np.ascontiguousarray(out_of_bag.T).view(np.uint8)
        return cls(kept, mask, kept.sum(axis=0, dtype=np.int32))

    def p_values(
        self, scores: NDArray[np.uint8], out_of_bag: NDArray[np.bool_]
    ) -> NDArray[np.float64]:
        """Return a p-value for each batch row.

        Both arrays have a row for each batch row and a column for each member. Columns beyond
        this class's number of members are ignored.
        """
        p = np.empty(len(scores))
        chosen, weights = np.zeros((2, len(self.scores) + 4), np.int32)
        margin = np.empty_like(self.totals)
        _rank_rows(self, scores, out_of_bag, chosen, weights, margin, p)
        return p


@step
def _add_members(
    margin: NDArray[np.int32],
    matrix: NDArray[np.uint8],
    chosen: NDArray[np.int32],
    weights: NDArray[np.int32],
    n: int,
) -> None:
    """Add `weights[:n] @ matrix[chosen[:n]]`, four members to a pass over `margin`."""
    for pad in range(n, n + 3):
        chosen[pad] = weights[pad] = 0
    for at in range(0, n, 4):
        a, b, c, d = chosen[at], chosen[at + 1], chosen[at + 2], chosen[at + 3]
        u, v = np.int16(weights[at]), np.int16(weights[at + 1])
        w, x = np.int16(weights[at + 2]), np.int16(weights[at + 3])
        for j in range(len(margin)):
            first = u * matrix[np.uint32(a), j] + v * matrix[np.uint32(b), j]
            second = w * matrix[np.uint32(c), j] + x * matrix[np.uint32(d), j]
            margin[j] += np.int16(first + second)  # O and the signs are at most 1 in size


@step
def _share_a_member(calibration: Jackknife, out_of_bag: NDArray[np.bool_], i: int, j: int) -> bool:
    member, n_members = 0, len(calibration.scores)
    while member < n_members and not (out_of_bag[i, member] & calibration.out_of_bag[member, j]):
        member += 1
    return member < n_members


@kernel
def _rank_rows(
    calibration: Jackknife,
    scores: NDArray[np.uint8],
    out_of_bag: NDArray[np.bool_],
    chosen: NDArray[np.int32],
    weights: NDArray[np.int32],
    margin: NDArray[np.int32],
    p: NDArray[np.float64],
) -> None:
    calibration, out_of_bag = borrowed((calibration, out_of_bag))
    n_members, n_rows = calibration.scores.shape
    for i in range(len(scores)):
        n_out = 0
        for member in range(n_members):
            n_out += out_of_bag[i, member]
        # For a row that is rarely drawn, subtract all members and add back those that drew it.
        mostly_out = 2 * n_out > n_members
        for j in range(n_rows):
            margin[j] = -calibration.totals[j] * mostly_out
        n = 0
        for member in range(n_members):
            chosen[n], weights[n] = member, 1 if mostly_out else -1
            n += out_of_bag[i, member] != mostly_out
        _add_members(margin, calibration.scores, chosen, weights, n)
        n = 0
        for member in range(n_members):
            chosen[n], weights[n] = member, scores[i, member]
            n += out_of_bag[i, member] & (scores[i, member] > 0)
        _add_members(margin, calibration.out_of_bag, chosen, weights, n)

        beaten = compared = 0
        for j in range(n_rows):
            # A pair with no member in common has margin 0, and counts on neither side.
            if margin[j] != 0 or _share_a_member(calibration, out_of_bag, i, j):
                compared += 1
                beaten += margin[j] >= 0
        p[i] = (1 + beaten) / (1 + compared)
