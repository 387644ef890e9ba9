"""Keys of 64 bits that are equal for equal rows, and for equal group names, wherever they stand.

Model files hold such keys, so the way in which they are made is part of the file format.
"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from csforest.features.columns import Categories, Column, Numbers
from csforest.features.encoding import CategoryCoder, Encoder, NumberCoder, first_codes
from csforest.features.table import Table

_NOISE_BITS = 12  # of a fraction's 52: parsers of the same text may differ in the last few
_FEW_ROWS = 16
_ROUGH_COLUMNS = 32
_GOLDEN = (5**0.5 - 1) / 2  # a cut halfway between two decimals might be a value itself
_BYTES = np.arange(256, dtype=np.uint8)
_GAP = 0x7FF8_0000_0000_0001  # a NaN, and so no value's bits


def _scrambled(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Apply SplitMix64's last step, which sends only 0 to 0."""
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ bits >> 31, np.uint64)


def _text_bits(texts: Iterable[str]) -> NDArray[np.uint64]:
    encoded = (text.encode(errors="surrogatepass") for text in texts)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in encoded)
    return np.frombuffer(digests, "<u8").astype(np.uint64)


def category_keys(column: Categories) -> NDArray[np.uint64]:
    """Return a key for each row's category, which depends on its name alone."""
    return np.append(_text_bits(column.levels), np.uint64(_GAP))[column.codes]


def name_keys(names: Iterable[str]) -> NDArray[np.uint64]:
    """Return the keys that categories of these names have."""
    return _text_bits(names)


def _number_bits(values: NDArray[Any], float_size: int, exact: bool = False) -> NDArray[np.uint64]:
    """Return the same bits for the same number in any dtype."""
    if values.dtype == object:
        fits = np.array([abs(value) < 2**53 for value in values], bool)
        bits = _text_bits(map(str, values))
        bits[fits] = values[fits].astype(np.float64).view(np.uint64)
        return bits
    with np.errstate(over="ignore"):
        floats = values.astype(f"f{float_size}").astype(np.float64, copy=False)
    bits = floats.view(np.uint64)
    if values.dtype.kind == "f":
        if exact:
            return bits
        rounded = bits + np.uint64(1 << _NOISE_BITS - 1) >> _NOISE_BITS << _NOISE_BITS
        return np.where(floats == np.rint(floats), bits, rounded)
    if float_size == 8 and (long := np.abs(floats) >= 2**53).any():
        bits[long] = _text_bits(map(str, values[long].tolist()))
    return bits


def _bits(
    column: Column, float_size: int, exact: bool
) -> tuple[NDArray[np.intp], NDArray[np.uint64]]:
    """Return the rows that are not zero, and the bits of their values."""
    if isinstance(column, Categories):
        return np.arange(len(column.codes)), category_keys(column)
    rows = np.flatnonzero((column.values != 0) | column.missing)
    if not len(rows):
        return rows, np.zeros(0, np.uint64)
    bits = _number_bits(column.values[rows], float_size, exact)
    bits[column.missing[rows]] = _GAP
    return rows, bits


def _is_bytes(column: Column) -> TypeGuard[Numbers]:
    if not isinstance(column, Numbers) or column.values.dtype != np.uint8:
        return False
    return len(column.values) > len(_BYTES) and not column.missing.any()


def _float_size(columns: Sequence[Column]) -> int:
    dtypes = [column.values.dtype for column in columns if isinstance(column, Numbers)]
    return min([8, *(dtype.itemsize for dtype in dtypes if dtype.kind == "f")])


@dataclass(frozen=True)
class RowHasher:
    """Gives each row a key that depends on its values alone."""

    float_sizes: list[int]  # in bytes, for each column: the coarsest of the tables' floats

    @classmethod
    def fit(cls, *tables: Table) -> "RowHasher":
        """Find the precision at which the columns of `tables` can be compared."""
        return cls([_float_size(columns) for columns in zip(*tables, strict=True)])

    def keys(self, table: Table, exact: bool = False) -> NDArray[np.uint64]:
        """Return the keys of the rows. Zeros add nothing, so sparse rows cost little.

        Unless `exact`, fractions that differ in their last few bits count as equal.
        """
        keys = np.zeros(len(table), np.uint64)
        salts = _scrambled(np.arange(1, len(self.float_sizes) + 1, dtype=np.uint64)) | np.uint64(1)
        if len(table) <= _FEW_ROWS:  # all columns at once, as each call costs more than its work
            parts = [_bits(*pair, exact) for pair in zip(table, self.float_sizes, strict=False)]
            rows, bits = map(np.concatenate, zip(*parts, strict=True))
            salted = _scrambled(bits) * np.repeat(
                salts[: len(parts)], [len(own) for own, _ in parts]
            )
            np.add.at(keys, rows, _scrambled(salted))
            return keys
        for column, size, salt in zip(table, self.float_sizes, salts, strict=False):
            if _is_bytes(column):  # pixels: a look-up beats working out each value
                keys += _scrambled(_scrambled(_number_bits(_BYTES, size)) * salt)[column.values]
            else:
                rows, bits = _bits(column, size, exact)
                keys[rows] += _scrambled(_scrambled(bits) * salt)
        return keys


def rough_keys(table: Table, encoder: Encoder) -> NDArray[np.uint64]:
    """Return keys that rounding seldom changes. Rows that are merely close may share one.

    They come from bins. A bin's edge is some row's own value, which any rounding may carry over
    it, so the cuts are put between the edges.
    """
    keys = np.zeros(len(table), np.uint64)
    for at in np.argsort([-n_float_edges(c) for c in encoder.coders], kind="stable")[
        :_ROUGH_COLUMNS
    ]:
        coder = encoder.coders[at]
        if isinstance(coder, NumberCoder) and coder.edges.dtype.kind == "f":
            coder = NumberCoder(_GOLDEN * coder.edges[:-1] + (1 - _GOLDEN) * coder.edges[1:])
        keys = keys * np.uint64(0x100000001B3) + first_codes(coder, table.columns[at])
    return keys


def n_float_edges(coder: NumberCoder | CategoryCoder) -> int:
    """Return the number of a column's bin edges, if it holds floats; or else 0."""
    if isinstance(coder, NumberCoder) and coder.edges.dtype.kind == "f":
        return len(coder.edges)
    return 0
