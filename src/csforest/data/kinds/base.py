"""What every kind of column must say of itself, and the helpers that kinds share."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.errors import InputError
from csforest.runtime.arrays import Array, Floats, Indices, Keys, Mask

_NOISE_BITS = 12  # of a fraction's 52: parsers of the same text may differ in the last few
GAP_BITS = 0x7FF8_0000_0000_0001  # a NaN, and so no value's bits
CONVERT_BOTH = "Convert both with pandas.to_datetime."


def content_of(values: NDArray[np.object_]) -> str:
    """Return pandas' word for the objects that are present. Any mix of numbers is numeric."""
    present = values[~pd.isna(values)]
    content: str = pd.api.types.infer_dtype(present)
    if content.startswith("mixed") and all(isinstance(v, Real | Decimal) for v in present):
        return "integer" if all(isinstance(v, Integral) for v in present) else "floating"
    return content


def level_name(value: object) -> str:
    """Name a category so that 1, 1.0 and "1" agree: a missing value turns integers to floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def parse_number(level: str) -> int | float | None:
    """Read a level as a finite number, if it is one."""
    if level.lower() in ("true", "false"):
        return int(level.lower() == "true")
    for kind in (int, float):
        try:
            number = kind(level)
        except ValueError:
            continue
        return number if abs(number) < np.inf else None
    return None


def comparable(*arrays: Array) -> list[Array]:
    """Give numeric arrays one dtype, in which the same value is the same number in all.

    Integers keep every digit. If one array is already rounded to a float, the others are rounded
    alike: otherwise 0.1 in float32 and in float64 would tell the batch from the training rows.
    """
    dtypes = [array.dtype for array in arrays if len(array)] or [arrays[0].dtype]
    floats = [dtype for dtype in dtypes if dtype.kind == "f"]
    common = min(floats, key=lambda dtype: dtype.itemsize) if floats else np.result_type(*dtypes)
    if not floats and common.kind == "f":  # int64 with uint64
        common = np.dtype(object)
    if all(array.dtype == common for array in arrays):
        return list(arrays)
    with np.errstate(over="ignore"):
        return [array.astype(common, copy=False) for array in arrays]


def text_bits(texts: Iterable[str]) -> Keys:
    """Return a key for each text."""
    encoded = (text.encode(errors="surrogatepass") for text in texts)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in encoded)
    return np.frombuffer(digests, "<u8").astype(np.uint64)


def number_bits(values: Array, float_size: int, exact: bool = False) -> Keys:
    """Return the same bits for the same number in any dtype."""
    if values.dtype == object:
        fits = np.array([abs(value) < 2**53 for value in values], bool)
        bits = text_bits(map(str, values))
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
        bits[long] = text_bits(map(str, values[long].tolist()))
    return bits


def rarity(known: Indices, new: Indices, n_codes: int) -> Floats:
    """Return -log of the share of `known` with each code. Among unique ones, new is usual."""
    counts = np.bincount(known, minlength=n_codes)
    seen = np.where(counts[new], counts[new], (counts == 1).sum())
    return np.asarray(np.log((len(known) + 1) / (seen + 0.5)))


def mismatch(name: object, training: str, batch: str, remedy: str) -> InputError:
    """Return the error for a batch column that cannot take the training column's kind."""
    return InputError(
        f"Column {name!r} holds {training} in the training rows, but {batch} in the batch. {remedy}"
    )


class Column(ABC):
    """The values of one column, some of which may be missing.

    A method that takes further columns is given columns of the same kind.
    """

    kind: ClassVar[str]  # its name in model files and reports
    missing: Mask

    # How it is recognised.

    @classmethod
    @abstractmethod
    def recognise(cls, series: pd.Series, content: str, name: object) -> "Column | None":
        """Copy a pandas column, or return None if it is not of this kind.

        `content` is what `pandas.api.types.infer_dtype` says of the values that are present.
        """

    @classmethod
    @abstractmethod
    def conform(cls, column: "Column", name: object, levels: Sequence[str] = ()) -> "Column":
        """Convert a batch's column of any kind to this one, or raise `InputError`.

        `levels` are the categories of the training column, if it has any.
        """

    @abstractmethod
    def spelt(self, levels: Sequence[str], name: object) -> tuple[Indices, list[str]]:
        """Write the values as text, like `levels` if possible: positions (-1 for a gap), words."""

    @abstractmethod
    def take(self, rows: Indices) -> Self:
        """Select rows."""

    @abstractmethod
    def joined(self, other: Any) -> Self:
        """Put another column under this one."""

    # How it is encoded. No label is used.

    @classmethod
    @abstractmethod
    def coder(cls, columns: Sequence[Any], max_bins: int) -> Any:
        """Return the `NumberCoder` or `CategoryCoder` through which trees and distances see it."""

    @classmethod
    @abstractmethod
    def expander(cls, columns: Sequence[Any]) -> Any:
        """Return what turns it into columns of floats, by a method `expand(column)`."""

    @abstractmethod
    def cells(self) -> NDArray[np.object_]:
        """Return the values as objects, NaN for a gap, for a classifier that wants a frame."""

    @staticmethod
    @abstractmethod
    def from_cells(cells: NDArray[np.object_]) -> Any:
        """Make those a column of that frame."""

    # How it is compared.

    @property
    def float_size(self) -> int:
        """The bytes of precision at which its values can be compared."""
        return 8

    @abstractmethod
    def bits(self, float_size: int, exact: bool) -> tuple[Indices, Keys]:
        """Return the rows that are not zero, and 64 bits that are equal for equal values."""

    @abstractmethod
    def ordinals(self) -> Indices:
        """Return a number from 1 for each distinct value, in any order it has; 0 for a gap."""

    @abstractmethod
    def bands(self, most: int) -> Indices:
        """Do the same, but with about `most` numbers if neighbouring values can share one."""

    @property
    def is_measurement(self) -> bool:
        """Whether two of these rows, which are all distinct, would never be equal by chance."""
        return False

    @abstractmethod
    def agrees(self, first: Indices, second: Indices) -> Mask:
        """Say of pairs of rows whether their values are equal, or would be but for rounding."""

    @abstractmethod
    def surprise(self, new: Any) -> Floats:
        """Return -log of the share of these rows, not all missing, that is like each of `new`."""

    @abstractmethod
    def likeness(self, other: Any) -> tuple[float, str]:
        """Return the share of `other` that is like most of these rows, and in what way."""

    def are_typical(self, new: Any) -> Mask:
        """Mark the values of `new` that the words of `typical` cover."""
        return np.zeros(len(new.missing), bool)

    # How it is described.

    @property
    def reads_as(self) -> str:
        """How a file's cells are read for it: as a "number", "boolean", "time", or else as text."""
        return self.kind

    @abstractmethod
    def texts(self, exact: bool = False) -> list[str]:
        """Write each value for a reader, or with all its digits. A gap is the empty text."""

    def quoted(self, row: int) -> str:
        """Write one value within a sentence."""
        return "missing" if self.missing[row] else self.take(np.array([row])).texts()[0]

    @abstractmethod
    def extent(self) -> str:
        """Say which values are present, as in "runs from 1 to 9"."""

    @abstractmethod
    def typical(self, hedged: bool) -> tuple[str, float | None]:
        """Return the commonest value and its share of the rows; or a whole phrase, and None."""
