"""Categories: values that are equal or not, and have no order."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.data.kinds.base import GAP_BITS, Column, level_name, rarity, text_bits
from csforest.data.kinds.numbers import Measurement
from csforest.errors import InputError, listing
from csforest.forest.records import MISSING, OTHER
from csforest.runtime.arrays import Bytes, Floats, Indices, Keys, Mask

_LEVELS_PER_FEATURE = OTHER - 1
FEWEST_TAGS, _RARE, _COMMON = 20, 3, 10  # categories; and rows of one
MAX_CATEGORIES = 16 * _LEVELS_PER_FEATURE  # in one column; rarer ones share the code OTHER
_MOST_INDICATORS = 100  # for one categorical column; rarer categories are all zeros


@dataclass(eq=False)
class Coded(Column):
    """Positions in `levels`, or -1 where missing."""

    codes: Indices
    levels: list[str]

    @classmethod
    def of(cls, codes: NDArray[np.integer], names: Sequence[str]) -> Self:
        """Build a column from names that may repeat."""
        positions = {name: i for i, name in enumerate(dict.fromkeys(names))}
        return cls(cls(codes.astype(np.intp), list(names)).recoded(positions, -1), list(positions))

    @property
    def missing(self) -> Mask:  # type: ignore[override]
        return self.codes < 0

    def counts(self) -> dict[str, int]:
        """Return how often each level occurs, leaving out those that do not."""
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:].tolist()
        return {level: n for level, n in zip(self.levels, counts, strict=True) if n}

    def commonest(self) -> list[str]:
        """Return the levels that occur, most frequent first."""
        counts = self.counts()
        return sorted(counts, key=lambda level: -counts[level])

    def recoded(self, positions: dict[str, int], unknown: int) -> Indices:
        """Return each row's value in `positions`: `unknown` if it has none, -1 if missing."""
        lookup = [positions.get(level, unknown) for level in self.levels]
        return np.array([*lookup, -1], np.intp)[self.codes]

    def keys(self) -> Keys:
        """Return a key for each row's category, which depends on its name alone."""
        return np.append(text_bits(self.levels), np.uint64(GAP_BITS))[self.codes]

    @classmethod
    def recognise(cls, series: pd.Series, content: str, name: object) -> Any:
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes, uniques = series.array.codes, series.dtype.categories.to_numpy()
        else:
            try:
                codes, uniques = pd.factorize(series.to_numpy(dtype=object))
            except TypeError as error:
                raise InputError(
                    f"Column {name!r} holds lists or other containers. Give each value its own "
                    "column."
                ) from error
        return cls.of(codes, [level_name(value) for value in uniques])

    @classmethod
    def conform(cls, column: Column, name: object, levels: Sequence[str] = ()) -> Self:
        return column if type(column) is cls else cls.of(*column.spelt(levels, name))

    def spelt(self, levels: Sequence[str], name: object) -> tuple[Indices, list[str]]:
        return self.codes, self.levels

    def take(self, rows: Indices) -> Self:
        return type(self)(self.codes[rows], self.levels)

    def joined(self, other: "Coded") -> Self:
        levels = list(dict.fromkeys([*self.levels, *other.levels]))
        return type(self)(np.append(self.codes, other.recoded(_places(levels), -1)), levels)

    @classmethod
    def coder(cls, columns: Sequence["Coded"], max_bins: int) -> "CategoryCoder":
        return CategoryCoder(_useful_levels(columns)[:MAX_CATEGORIES])

    @classmethod
    def expander(cls, columns: Sequence["Coded"]) -> "Indicators | Measurement":
        if levels := _useful_levels(columns)[:_MOST_INDICATORS]:
            return Indicators(_places(levels))
        return Measurement(0, 0.0, any(column.missing.any() for column in columns))

    def cells(self) -> NDArray[np.object_]:
        return np.array([*self.levels, np.nan], object)[self.codes]

    @staticmethod
    def from_cells(cells: NDArray[np.object_]) -> Any:
        return pd.Series(cells)

    def bits(self, float_size: int, exact: bool) -> tuple[Indices, Keys]:
        return np.arange(len(self.codes)), self.keys()

    def ordinals(self) -> Indices:
        return self.codes + 1

    def bands(self, most: int) -> Indices:
        return self.recoded(_places([level for level, _ in level_counts([self])]), -1) + 1

    def agrees(self, first: Indices, second: Indices) -> Mask:
        return np.asarray(self.codes[first] == self.codes[second])

    def surprise(self, new: "Coded") -> Floats:
        n_levels = len(self.levels)
        return rarity(self.codes + 1, new.recoded(_places(self.levels), n_levels) + 1, n_levels + 2)

    def likeness(self, other: "Coded") -> tuple[float, str]:
        return other.counts().get(self.commonest()[0], 0) / len(other.codes), "the same"

    def _typical_levels(self) -> list[str]:
        """Return the level of most rows, or else the two commonest."""
        levels = self.commonest()
        return levels[: 1 if 2 * self.counts()[levels[0]] >= len(self.codes) else 2]

    def are_typical(self, new: "Coded") -> Mask:
        return new.recoded(_places(self._typical_levels()), -1) >= 0

    def texts(self, exact: bool = False) -> list[str]:
        return ["" if code < 0 else self.levels[code] for code in self.codes]

    def quoted(self, row: int) -> str:
        return "missing" if self.codes[row] < 0 else repr(self.levels[self.codes[row]])

    def extent(self) -> str:
        return f"is {listing(self.commonest(), 3)}"

    def typical(self, hedged: bool) -> tuple[str, float | None]:
        levels = self._typical_levels()
        if (share := self.counts()[levels[0]] / len(self.codes)) < 0.5:
            return "most often " + " or ".join(listing([level]) for level in levels), None
        return listing(levels), share


class Categories(Coded):
    """Each level stands for itself."""

    kind = "category"


def _places(levels: Sequence[str]) -> dict[str, int]:
    return {level: at for at, level in enumerate(levels)}


def level_counts(columns: Sequence[Coded]) -> list[tuple[str, int]]:
    """Count the categories of some columns, commonest first; ties go by name, not by row."""
    counts: Counter[str] = Counter()
    for column in columns:
        counts.update(column.counts())
    return sorted(counts.items(), key=lambda item: (-item[1], item[0].casefold(), item[0]))


def is_mostly_rare(counts: Sequence[tuple[str, int]]) -> bool:
    """Say whether most rows share their category with hardly any other."""
    sizes = np.array([count for _, count in counts])
    return len(sizes) >= FEWEST_TAGS and bool(sizes[sizes <= _RARE].sum() > sizes.sum() / 2)


def _useful_levels(columns: Sequence[Coded]) -> list[str]:
    """Return the categories worth telling apart, commonest first.

    Trees would learn rare tags by heart, and little else. In other columns the rare categories
    stay: a frozen model has counted its calibration rows, but not its fresh rows.
    """
    counts = level_counts(columns)
    fewest = _COMMON if is_mostly_rare(counts) else 0
    return [level for level, count in counts if count >= fewest]


@dataclass(frozen=True)
class CategoryCoder:
    """The categories of one column. Past 254 they spill into further features."""

    levels: list[str]
    kind = Categories.kind

    @property
    def width(self) -> int:
        """The number of features that the column becomes."""
        return max(-(-len(self.levels) // _LEVELS_PER_FEATURE), 1)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return _places(self.levels)

    @cached_property
    def _codes(self) -> Bytes:
        """The codes of each category, then those of any other, and then those of a gap."""
        codes, known = (
            np.full((self.width, len(self.levels) + 2), OTHER, np.uint8),
            np.arange(len(self.levels)),
        )
        codes[known // _LEVELS_PER_FEATURE, known] = known % _LEVELS_PER_FEATURE + 1
        codes[:, -1] = MISSING
        return codes

    def encode(self, column: Column, out: Bytes) -> None:
        """Write the codes to `out`, of shape (width, n_rows)."""
        if isinstance(column, Categories):
            out[:] = self._codes[:, column.recoded(self._positions, -2)]
        else:
            out[:] = np.where(column.missing, MISSING, OTHER)


@dataclass(frozen=True)
class Indicators:
    """A categorical column: one indicator for each common category."""

    positions: dict[str, int]

    def expand(self, column: Column) -> list[NDArray[np.generic]]:
        codes = np.full(len(column.missing), -1)
        if isinstance(column, Categories):
            codes = column.recoded(self.positions, -1)
        return [codes == code for code in self.positions.values()]
