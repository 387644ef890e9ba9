"""Jackknife+-after-bootstrap p-values: equation 3 of the paper.

An ensemble has B members, each fitted on a bootstrap. For a batch row i and a calibration row
j, only the members that left both out may vote, and i *beats* j if its total score over them is
at least j's. With O the out-of-bag masks and G the scores (zero in the bag), the margin is

    sum_b G[i, b] O[j, b]  -  sum_b O[i, b] G[j, b].

Scores are small integers, so margins and ties are exact. Both sums skip most members: the
first those where i scores zero, the second those on the commoner side of i's mask; for many rows
it is a table look-up. Where classes share calibration rows, the second sum serves them all.

An ensemble may also have a few members with real scores, on bags of their own. The margin is then
the mean difference over those that left out both rows, plus a fixed multiple of the margin above.
Such a member abstains from a comparison if it scores either row NaN.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from csforest.runtime.arrays import Bytes, Floats, Indices, Mask, Matrix
from csforest.runtime.jit import (
    aligned_zeros,
    borrowed,
    kernel,
    span_of,
    step,
)

MAX_MEMBERS = 1_000_000  # keeps a margin within 32 bits
_MEMBERS_IN_16_BITS = 256  # each adds at most 255, and narrow sums fill more vector lanes
_MEMBERS_AT_A_GLANCE = 64  # for most classes, all of them score a row zero
_EQUAL = np.zeros(0)
_NO_SUMS = np.zeros((0, 0), np.int32)
_NO_REALS = np.zeros((0, 0), np.float32)
WORTH_ROWS, _FEW_DRAWN = 48, 0.1
_COLUMNS = 128  # at a time, so that the tables and the sums stay in the cache
_PASSES_IN_16_BITS = 16  # a pass adds up to 16 bytes


class RealScores(NamedTuple):
    """What the members with real scores say of some rows."""

    scores: Matrix  # (n_rows, n_members), or with a first axis for the class
    out_of_bag: Mask  # (n_rows, n_members)
    chance: Floats  # (n_rows,): that one of the *integer* members leaves the row out


_NO_REAL_SCORES = RealScores(_NO_REALS[None], np.zeros((0, 0), bool), np.zeros(0))


class _Work(NamedTuple):
    """Scratch memory for one batch row."""

    chosen: NDArray[np.uint32]  # the members that take part in a sum
    weights: Bytes
    part: NDArray[np.uint16]  # (n_rows,); all zero between uses
    margin: NDArray[np.int32]  # (n_rows,)
    against: NDArray[np.int32]  # (n_rows,): the part of it that is the same for any class
    lead: Matrix  # (n_rows,): the sum of the differences in real scores
    voters: Matrix  # (n_rows,): the members in that sum


class Jackknife(NamedTuple):
    """The calibration rows of one class, or of several, each with its own class's scores."""

    scores: Bytes  # G, of shape (n_members, n_rows)
    out_of_bag: Bytes  # O, of the same shape
    totals: NDArray[np.int32]  # (n_rows,): G summed over the members
    weights: Floats = _EQUAL  # (n_rows,): each row's vote; empty if all are 1
    reals: Matrix = _NO_REALS  # (n_real_members, n_rows)
    reals_out: Matrix = _NO_REALS  # their mask, as 0 and 1
    worth: float = 0.0  # in real units, of an integer margin of 1, for a row that is never drawn

    @classmethod
    def of(cls, scores: Bytes, out_of_bag: Mask, weights: Floats | None = None) -> "Jackknife":
        """Build from arrays of shape (n_rows, n_members)."""
        kept = np.ascontiguousarray((scores * out_of_bag).T)
        mask = np.ascontiguousarray(out_of_bag.T).view(np.uint8)
        return cls(
            kept, mask, kept.sum(axis=0, dtype=np.int32), _EQUAL if weights is None else weights
        )

    def joined(self, scores: Matrix, out_of_bag: Mask, worth: float) -> "Jackknife":
        """Add members with real scores, from arrays of shape (n_rows, n_members)."""
        votes = ~np.isnan(scores)
        scores, out_of_bag = np.where(votes, scores, 0), out_of_bag & votes
        reals, mask = (np.ascontiguousarray(part.T, np.float32) for part in (scores, out_of_bag))
        return self._replace(reals=reals, reals_out=mask, worth=float(worth))

    def p_values_of(
        self, layers: Indices, scores: Bytes, out_of_bag: Mask, reals: RealScores | None = None
    ) -> Floats:
        """Return each batch row's p-value for the classes at the places `layers` in `scores`.

        Each layer, like the mask, has a row for each batch row and a column for each member.
        Columns beyond this calibration's number of members are ignored.
        """
        p = np.empty((len(out_of_bag), len(layers)))
        seconds = _NO_SUMS
        if len(p) >= WORTH_ROWS and not _are_mostly_fresh(out_of_bag):
            seconds = masked_sums(out_of_bag[:, : len(self.scores)], self.scores)
        _rank_rows(self, layers, scores, out_of_bag, seconds, reals or _NO_REAL_SCORES, p)
        return p


def _are_mostly_fresh(out_of_bag: Mask) -> bool:
    """Say whether so few members drew these rows that the second sum is best found by its rest."""
    return bool(np.count_nonzero(out_of_bag) > (1 - _FEW_DRAWN) * out_of_bag.size)


@step
def _new_work(room: int, n_rows: int) -> _Work:
    return _Work(
        np.zeros(room, np.uint32),
        np.zeros(room, np.uint8),
        np.zeros(n_rows, np.uint16),
        np.empty(n_rows, np.int32),
        np.empty(n_rows, np.int32),
        np.empty(n_rows, np.float32),
        np.empty(n_rows, np.float32),
    )


@step
def _add_members(work: _Work, matrix: Bytes, n: int, sign: int) -> None:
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
def _sum_against(calibration: Jackknife, out_of_bag: Mask, i: int, work: _Work) -> None:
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
    calibration: Jackknife, scores: Bytes, out_of_bag: Mask, layer: int, i: int, work: _Work
) -> None:
    """Add the first sum to the second."""
    for j in range(len(work.margin)):
        work.margin[j] = work.against[j]
    n = 0
    for first in range(0, len(calibration.scores), _MEMBERS_AT_A_GLANCE):
        start, stop = (
            np.uint64(first),
            np.uint64(min(first + _MEMBERS_AT_A_GLANCE, len(calibration.scores))),
        )
        highest = np.uint8(0)
        for member in range(start, stop):
            highest = max(highest, scores[layer, i, member])
        for member in range(start, stop if highest else start):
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
def _share_a_member(calibration: Jackknife, out_of_bag: Mask, i: int, j: int) -> bool:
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
def _p_value(calibration: Jackknife, out_of_bag: Mask, i: int, work: _Work) -> float:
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
    layers: Indices,
    scores: Bytes,
    out_of_bag: Mask,
    seconds: NDArray[np.int32],
    reals: RealScores,
    p: Floats,
) -> None:
    calibration, scores, out_of_bag, reals = borrowed((calibration, scores, out_of_bag, reals))
    work = _new_work(len(calibration.scores) + 4, len(calibration.totals))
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


@step
def _tabulate(
    matrix: Bytes, first: int, column: np.uint64, width: int, table: NDArray[np.uint16]
) -> None:
    """Fill four tables of 16 rows, for the 16 rows of `matrix` from `first` on."""
    for row in range(first, min(first + 16, len(matrix))):
        start, known = (row - first) // 4 * 16, 1 << (row & 3)
        for subset in range(start, start + known):
            old, new = np.uint64(subset), np.uint64(subset + known)
            for j in range(width):
                table[new, j] = table[old, j] + matrix[np.uint64(row), column + np.uint64(j)]


@intrinsic
def _add_rows(typing: Any, sums: Any, row: Any, table: Any, chosen: Any) -> Any:
    """Add the `chosen` rows of `table` to a row of `sums`, without a loop's tests for overlap."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def span(kind: Any, array: Any, at: Any) -> Any:
            position = builder.mul(at, at.type(_COLUMNS))
            return span_of(context, builder, kind, array, position, _COLUMNS)

        own = span(sums, *arguments[:2])
        total = own.load(builder, align=2)
        for at in range(len(chosen)):
            other = span(table, arguments[2], builder.extract_value(arguments[3], at))
            total = builder.add(total, other.load(builder, align=2))
        own.store(builder, total, align=2)
        return context.get_dummy_value()

    return types.none(sums, types.intp, table, types.UniTuple(types.intp, len(chosen))), emit


@kernel
def _multiply(
    bits: NDArray[np.uint16],
    matrix: Bytes,
    table: NDArray[np.uint16],
    part: NDArray[np.uint16],
    out: NDArray[np.int32],
) -> None:
    bits, matrix, table, part, out = borrowed((bits, matrix, table, part, out))
    for column in range(0, out.shape[1], _COLUMNS):
        width = min(_COLUMNS, out.shape[1] - column)
        for at in range(len(bits)):
            _tabulate(matrix, 16 * at, np.uint64(column), width, table)
            for i in range(len(out)):
                word = bits[at, i]
                chosen = word & 15, 16 + (word >> 4 & 15), 32 + (word >> 8 & 15), 48 + (word >> 12)
                _add_rows(part, i, table, chosen)
            if (at + 1) % _PASSES_IN_16_BITS == 0 or at == len(bits) - 1:
                for i in range(len(out)):
                    for j in range(width):  # only the last block is narrow, and its rest is unused
                        out[i, np.uint64(column + j)] += part[i, j]
                        part[i, j] = 0


def masked_sums(mask: Mask, matrix: Bytes) -> NDArray[np.int32]:
    """Return `mask @ matrix`, exactly, by the method of the Four Russians.

    The sums of all subsets of four matrix rows are worked out once. Each row of the mask then looks
    its own subset up, which pays from a few dozen rows on.
    """
    packed = np.zeros((len(mask), -(-len(matrix) // 16) * 2), np.uint8)
    packed[:, : -(-len(matrix) // 8)] = np.packbits(mask, axis=1, bitorder="little")
    bits = np.ascontiguousarray(packed.view("<u2").T, np.uint16)
    table, part = (aligned_zeros((n_rows, _COLUMNS), np.uint16) for n_rows in (64, len(mask)))
    out = np.zeros((len(mask), matrix.shape[1]), np.int32)
    _multiply(bits, matrix, table, part, out)
    return out
