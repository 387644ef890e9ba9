"""Find two matrices that were prepared differently: normalised in other ways, or padded."""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy import sparse

from csforest.data.kinds import Numbers
from csforest.data.table import Table
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Floats, Indices, Mask, sample_rows

_FEWEST_COLUMNS, _MOST_COLUMNS, _FEWEST_ROWS, _MOST_ROWS = 20, 200, 30, 3_000
_HARDLY_ANY, _NEARLY_ALL = 0.2, 0.9
_CENTRED = 0.25  # a mean this close to zero, in standard deviations
_FACTORS = 1.5, 4  # that nearly all columns differ by: with the same share of zeros, and without
_LIKE_ZEROS = 0.1
_LARGEST_LOGARITHM = 14  # that of a million
_WIDE, _FEWEST_EXPECTED, _LEAST_SHARE = 50, 20, 0.05
_HUGE = 1e100

NORMALISATION = FindingKind(
    "normalisation",
    "the two files were not normalised in the same way",
    first_step="Give both in one form, and if that does not help, label some rows",
    voids_proof=True,
)


def _numbers(table: Table, columns: Indices, rows: Indices) -> Floats:
    """Return some values as a matrix. A gap, or what is no number, is NaN."""
    found = np.full((len(columns), len(rows)), np.nan)
    for values, at in zip(found, columns.tolist(), strict=True):
        if isinstance(column := table.columns[at], Numbers):
            values[:] = np.where(column.missing[rows], np.nan, column.values[rows])
    return found.T.clip(-_HUGE, _HUGE)


def _some(n: int, most: int) -> Indices:
    return sample_rows(n, most, np.random.default_rng(0))


def _filled(matrix: Floats) -> Floats:
    return np.asarray(matrix[np.abs(matrix) > 0])


def _are_counts(matrix: Floats, other: Floats) -> bool:
    counts, values = _filled(matrix), _filled(other)
    return bool(
        (counts > 0).all() and not (counts % 1).any() and (values % 1 == 0).mean() < _HARDLY_ANY
    )


def _is_centred(matrix: Floats, other: Floats) -> bool:
    """Say whether nearly all columns have a mean near zero, where `other` is never negative."""
    matrix = np.nan_to_num(matrix[:, (np.abs(matrix) > 0).any(axis=0)])
    is_near_zero = np.abs(matrix.mean(axis=0)) < _CENTRED * matrix.std(axis=0)
    is_centred = np.mean(is_near_zero & (matrix < 0).any(axis=0)) >= _NEARLY_ALL
    return bool(len(matrix) >= _FEWEST_ROWS and is_centred and not (other < 0).any())


def _sizes(matrix: Floats) -> Floats:
    """Return each column's high values: the ninth decile of those that are not zero."""
    own = (np.abs(_filled(column)) for column in matrix.T)
    return np.array([np.quantile(values, 0.9) if len(values) >= 5 else np.nan for values in own])


def _why_larger(matrix: Floats, other: Floats) -> str | None:
    """Give the likely reason if nearly all columns are far larger than they are in `other`."""
    large, small = _sizes(matrix), _sizes(other)
    large, small = (own[np.isfinite(large + small)] for own in (large, small))
    if len(large) < _FEWEST_COLUMNS or min(len(matrix), len(other)) < _FEWEST_ROWS:
        return None
    # Normalising keeps the zeros, which drift in counts does not.
    zeros = [float((own == 0).mean()) for own in (matrix, other)]
    has_same_zeros = min(zeros) >= _LIKE_ZEROS >= abs(zeros[0] - zeros[1])
    if np.mean(large > _FACTORS[not has_same_zeros] * small) < _NEARLY_ALL:
        return None
    is_unlogged = np.nanmax(matrix) > _LARGEST_LOGARITHM
    if is_unlogged and np.median(np.abs(np.log1p(large) / small - 1)) < _HARDLY_ANY:
        return "Only the smaller ones seem to be logarithms"
    return "They seem to be scaled to another total, or to be in another unit"


def _difference(own: Floats, other: Floats, first: str, second: str) -> str | None:
    span, their_span = (f"{np.nanmin(m):.3g} to {np.nanmax(m):.3g}" for m in (own, other))
    if _are_counts(own, other):
        return (
            f"There are raw counts in {first} (whole numbers up to {np.nanmax(own):.0f}), but "
            f"normalised values in {second} ({their_span})."
        )
    if _is_centred(own, other):
        return (
            f"The columns of {first} are centred on zero, as z-scores are ({span}), but no value "
            f"in {second} is negative ({their_span})."
        )
    if reason := _why_larger(own, other):
        return (
            f"Nearly all columns are far larger in {first} ({span}) than in {second} "
            f"({their_span}). {reason}."
        )
    return None


def find_scales(train: Table, batch: Table) -> Iterator[Finding]:
    """Say so if one file holds counts, z-scores or far larger values, and the other does not."""
    if train.n_given < _FEWEST_COLUMNS:
        return
    columns = _some(train.n_given, _MOST_COLUMNS)
    old, new = (_numbers(table, columns, _some(len(table), _MOST_ROWS)) for table in (train, batch))
    if min(len(_filled(old)), len(_filled(new))) < _FEWEST_COLUMNS:
        return
    names = "the training rows", "the batch"
    if text := _difference(old, new, *names) or _difference(new, old, *names[::-1]):
        yield NORMALISATION(
            "unreliable",
            f"{text} Every row will look new for it.",
            "Give both in one form: choose it with --layer (layer= in Python), or normalise the "
            "counts of both in the same way.",
        )


def _are_zero(table: Table) -> Mask:
    """Mark the columns that hold nothing but zeros."""
    if sparse.issparse(table.matrix):
        return np.asarray((table.matrix != 0).sum(axis=0) == 0)
    if table.matrix is not None:
        return np.asarray(~table.matrix.any(axis=0))
    return np.array(
        [isinstance(c, Numbers) and not (c.missing.any() or c.values.any()) for c in table]
    )


def padded_columns(train: Table, labels: Indices, batch: Table) -> dict[Hashable, float]:
    """Return the columns of a wide table that are all zero in the batch, and should not be.

    Each comes with the share of rows that should have a value. A column may rightly be zero if the
    one class that has it is absent, so the other columns first show the batch's mix of classes.
    """
    if train.n_given < _WIDE or not (is_zero := _are_zero(batch) & ~_are_zero(train)).any():
        return {}
    others, rows = np.flatnonzero(~_are_zero(batch)), _some(len(train), _MOST_ROWS)
    others = others[_some(len(others), 5 * _MOST_COLUMNS)]
    old = np.nan_to_num(_numbers(train, others, rows))
    new = np.nan_to_num(_numbers(batch, others, _some(len(batch), _MOST_ROWS)))
    spreads = np.vstack([old, new]).std(axis=0) + 1 / _HUGE
    own = np.unique(labels[rows], return_inverse=True)[1]
    centres = np.array([old[own == k].mean(axis=0) for k in range(own.max() + 1)]) / spreads
    nearest = (np.square(centres).sum(axis=1) - 2 * (new / spreads) @ centres.T).argmin(axis=1)
    weights = (np.bincount(nearest, minlength=len(centres)) / len(new) / np.bincount(own))[own]
    shares = {
        train.names[at]: float(weights @ (np.abs(_numbers(train, np.array([at]), rows)[:, 0]) > 0))
        for at in np.flatnonzero(is_zero)
    }
    least = max(_LEAST_SHARE, _FEWEST_EXPECTED / len(batch))
    return {name: share for name, share in shares.items() if share >= least}
