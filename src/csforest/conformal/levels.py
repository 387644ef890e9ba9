"""What a level alpha means for sets and for class sizes."""

import math
from fractions import Fraction
from numbers import Real
from typing import Any

from csforest.errors import InputError


def check_level(level: Any, name: str = "alpha") -> float:
    """Return `level` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as 0.05; got {level!r}.")
    return float(level)


def as_written(level: float) -> Fraction:
    """Return the decimal that the user wrote: 0.18 is 9/50, which no float is."""
    return Fraction(repr(float(level)))


def rows_needed(alpha: float) -> int:
    """Return the fewest calibration rows with which a p-value can fall below `alpha`."""
    return math.floor(1 / as_written(alpha))
