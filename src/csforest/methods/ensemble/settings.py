"""CSForest's parameters, checked, and what their automatic values come to."""

import math
from dataclasses import dataclass
from typing import Any

from csforest.conformal.jackknife import MAX_MEMBERS
from csforest.conformal.levels import as_written
from csforest.methods.parameters import bad_parameter, check_count, is_real, n_candidates

_AUTO_OTHERS = 1_000  # w="auto" draws at least this many rows of the other classes


@dataclass(frozen=True)
class Settings:
    """See `CSForest` for the meaning of each field."""

    n_estimators: int
    w: Any
    max_features: Any
    min_node_size: int

    def __post_init__(self) -> None:
        check_count("n_estimators", self.n_estimators, MAX_MEMBERS)
        check_count("min_node_size", self.min_node_size)
        n_candidates(self.max_features, 1)
        if not (self.w == "auto" if isinstance(self.w, str) else is_real(self.w) and self.w >= 0):
            raise bad_parameter("w", self.w, '"auto" or a number from 0 to infinity')

    def other_draws(self, n_batch: int) -> float:
        """Return ceil(w * n_te): the most rows that class k's trees draw from other classes."""
        if isinstance(self.w, str):
            return max(n_batch, _AUTO_OTHERS)
        return math.inf if math.isinf(self.w) else math.ceil(as_written(self.w) * n_batch)
