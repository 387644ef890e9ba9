"""The interface of a kind of member, and the rows that one is fitted on."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from csforest.evidence.kernels import Matrix


class Points(NamedTuple):
    """Rows in a bag's two spaces, each of a few dozen dimensions at most."""

    values: Matrix  # from standardised columns
    ranks: Matrix  # from ranked columns

    def take(self, rows: Any) -> "Points":
        """Select rows."""
        return Points(self.values[rows], self.ranks[rows])


class Bag(NamedTuple):
    """All that a member may know."""

    labelled: Points
    labels: NDArray[np.intp]  # ascending; a class may have no row
    n_classes: int
    batch: Points  # may have no row
    is_wide: bool  # the dimensions are principal components, not the columns themselves


class Manner(NamedTuple):
    """How much a kind of member counts, beside the logarithm of the trees' score."""

    strength: float
    is_distance: bool = True  # to a class; it counts less, the worse it tells the classes apart
    reach: float = 0  # added strength far out, for each length of the tail of a class's own misfits
    is_classifier: bool = False  # it keeps no rows, and has one scale for all classes


class Member(Protocol):
    """A record of arrays, or of such records, that measures how badly rows fit each class."""

    @classmethod
    def fit(cls, bag: Bag) -> Self | None:
        """Return a fitted member, or None where this kind would not help."""

    def misfit(self, points: Points) -> Matrix:
        """Return numbers from 0 up, of shape (n_rows, n_classes), or (n_rows, 1) for all classes.

        A row's numbers must not depend on the other rows, even by rounding. Infinity stands for a
        class of which nothing is known.
        """

    def check(self, n_values: int, n_ranks: int) -> int:
        """Raise ValueError unless this fits points of these dimensions; return its columns."""
