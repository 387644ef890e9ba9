"""Checks of the parameters that users give."""

import math
import secrets
from numbers import Integral, Real
from typing import Any

import numpy as np

from csforest.errors import InputError
from csforest.runtime.arrays import Mask

RandomState = int | np.random.RandomState | np.random.Generator | None


def bad_parameter(name: str, value: Any, allowed: str) -> InputError:
    """Return the error for a parameter outside its range."""
    return InputError(f"{name} must be {allowed}; got {value!r}.")


def is_whole(value: Any) -> bool:
    """Say whether `value` is an integer and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_real(value: Any) -> bool:
    """Say whether `value` is a number and not a boolean."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_count(name: str, value: Any, most: int = 2**31) -> int:
    """Return `value` if it is a whole number from 1 to `most`."""
    if not is_whole(value) or not 1 <= value <= most:
        raise bad_parameter(name, value, f"a whole number from 1 to {most:,}")
    return int(value)


def check_jobs(n_jobs: Any) -> None:
    """Check a number of threads."""
    if n_jobs is not None and (not is_whole(n_jobs) or n_jobs == 0):
        raise bad_parameter("n_jobs", n_jobs, "a number of threads, or -1 for one a core")


def check_mask(name: str, mask: Any, n_rows: int) -> Mask:
    """Return a copy of a boolean mask over rows; None marks them all."""
    marked = np.ones(n_rows, bool) if mask is None else np.array(mask)
    if marked.shape != (n_rows,) or not np.isin(marked, [False, True]).all() or not marked.any():
        raise InputError(
            f"{name} must hold True or False for each of the {n_rows:,} rows, with some True."
        )
    return marked.astype(bool)


def n_candidates(max_features: Any, n_features: int) -> int:
    """Return how many features to try at each node."""
    if max_features is None:
        return n_features
    if is_whole(max_features) and max_features >= 1:
        return min(int(max_features), n_features)
    if is_real(max_features) and 0 < max_features <= 1:
        return max(int(max_features * n_features), 1)
    if isinstance(max_features, str) and max_features in ("sqrt", "log2"):
        return max(int(getattr(math, max_features)(n_features)), 1)
    allowed = '"sqrt", "log2", a number of columns, a share in (0, 1] or None'
    raise bad_parameter("max_features", max_features, allowed)


def seed_from(random_state: Any) -> int:
    """Return one integer that repeats the run. NumPy's global generator is never used."""
    if random_state is None:
        return secrets.randbits(32)
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4), "little")
    if not is_whole(random_state) or random_state < 0:
        allowed = "a whole number from 0 up, a NumPy generator or None"
        raise bad_parameter("random_state", random_state, allowed)
    return int(random_state)
