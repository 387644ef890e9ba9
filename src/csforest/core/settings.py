"""CSForest's parameters, checked, and what their automatic values come to."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from csforest.conformal.jackknife import MAX_MEMBERS
from csforest.conformal.pools import as_written, check_coverage
from csforest.conformal.proofs import JACKKNIFE, ONE_SPLIT, Proof
from csforest.errors import InputError
from csforest.runtime.arrays import Array, Indices
from csforest.runtime.parameters import (
    bad_parameter,
    check_count,
    check_jobs,
    is_real,
    is_whole,
    n_candidates,
)
from csforest.scorers.own import check_classifier

_AUTO_OTHERS = 1_000  # w="auto" draws at least this many rows of the other classes
_MOST_FORESTS = 10
_AUTO_BATCH_DRAWS = 20_000
_AUTO_TRAINING_DRAWS, _AUTO_CLASS_DRAWS = 30_000, (1_000, 5_000)  # shared out, within these
_ROWS_PER_DRAW = 5
_BATCH_PER_LABELLED = 0.6
_OLD_RATE, _BATCH_PER_RECENT = 0.5, 2


def describe(method: str, parameters: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """Return the `settings` of a result: the parameters that bear on it, and the seed."""
    given = sorted({**parameters, "random_state": seed}.items())
    unsaid = {"n_jobs", "verbose", "encoder"}  # `Training.encoder_record` names that
    own = {name: value for name, value in given if name not in unsaid}
    if "calibration" in own and own.get("estimator") is None:  # a baseline names it even then
        own.pop("estimator", None)
    if not own.get("align"):
        own.pop("align", None)
    if not isinstance(free_text := own.pop("free_text", "auto"), str):
        own["free_text"] = np.array(list(free_text), object).tolist()
    return {"method": method} | own


class Caps(NamedTuple):
    """The limits that make cost linear in rows."""

    batch_draws: int  # by one tree
    class_draws: int  # by one tree, from one class
    calibration_rows: int  # of one class
    batch_rows: int  # that trees draw from


@dataclass(frozen=True)
class Settings:
    """See `CSForest` for the meaning of each field but the last."""

    n_estimators: int = 3000
    w: Any = "auto"
    max_features: Any = "sqrt"
    min_node_size: int = 10
    max_samples: Any = "auto"
    n_neighbors: int | None = None
    calibration: str = "jackknife"
    evidence: str = "auto"
    coverage: str = "class"
    estimator: Any = None
    align: bool = False
    n_jobs: int | None = -1
    recorded: dict[str, Any] | None = None  # what results say of the method, if not these fields

    def __post_init__(self) -> None:
        check_jobs(self.n_jobs)
        check_count("n_estimators", self.n_estimators, MAX_MEMBERS)
        check_count("min_node_size", self.min_node_size)
        n_candidates(self.max_features, 1)
        if not (self.w == "auto" if isinstance(self.w, str) else is_real(self.w) and self.w >= 0):
            raise bad_parameter("w", self.w, '"auto" or a number from 0 to infinity')
        cap = self.max_samples
        if not (cap >= 1 if is_whole(cap) else cap is None or str(cap) == "auto"):
            raise bad_parameter("max_samples", cap, '"auto", a number of rows or None')
        if self.n_neighbors is not None:
            check_count("n_neighbors", self.n_neighbors, 1000)
        if str(self.calibration) not in ("jackknife", "exact"):
            raise bad_parameter("calibration", self.calibration, '"jackknife" or "exact"')
        if str(self.evidence) not in ("auto", "forest"):
            raise bad_parameter("evidence", self.evidence, '"auto" or "forest"')
        check_coverage(self.coverage)
        if not isinstance(self.align, bool | np.bool_):
            raise bad_parameter("align", self.align, "True or False")
        if self.align and self.n_neighbors is not None:
            raise InputError(
                "Neighbour features would set the two files apart again after aligning. Drop "
                "--neighbors (n_neighbors) or --align."
            )
        if self.estimator is not None:
            check_classifier(self.estimator)
            if not self.has_ensemble:
                raise InputError(
                    'evidence="forest" uses the trees alone, so it takes no estimator. Drop one of '
                    "the two."
                )

    def record(self, seed: int) -> dict[str, Any]:
        """Return what is needed to repeat a run."""
        parameters = {name: value for name, value in vars(self).items() if name != "recorded"}
        return self.recorded or describe("CSForest", parameters, seed)

    @property
    def has_ensemble(self) -> bool:
        """Whether other scorers vote beside the trees."""
        return self.evidence == "auto"

    @property
    def exact(self) -> bool:
        """Whether calibration rows are held out."""
        return self.calibration == "exact"

    @property
    def proof(self) -> Proof:
        """What is proved of the p-values."""
        return ONE_SPLIT if self.exact else JACKKNIFE

    def other_draws(self, n_batch: int, n_classes: int) -> float:
        """Return ceil(w * n_te): the most rows that class k's trees draw from other classes."""
        if isinstance(self.w, str):
            # Drawing everything lets many classes share one forest, rather than grow one each.
            return math.inf if n_classes > _MOST_FORESTS else max(n_batch, _AUTO_OTHERS)
        return math.inf if math.isinf(self.w) else math.ceil(as_written(self.w) * n_batch)

    def draws(self, sizes: Indices, n_batch: int) -> tuple[Array, float]:
        """Return a tree's draws from each stratum, and its most from the batch.

        `sizes` counts, for each class, the rows that may calibrate and the older ones.
        """
        caps = self.caps(len(sizes))
        draws, most = np.minimum(sizes, caps.class_draws), float(caps.batch_draws)
        if self.max_samples != "auto":
            return draws, most
        n_recent, n_old = draws.sum(axis=0)
        if self.has_ensemble:
            # A batch that outweighs the labelled rows turns the trees to its own noise.
            most = min(most, _BATCH_PER_LABELLED * draws.sum())
        elif self.exact:
            # Held-out rows tip the balance towards the batch; drawing less of it restores power.
            most = min(most, max(n_batch // 2, draws.sum()))
        if n_recent and n_old:
            # After drift only the recent rows show where a class is, so others must not drown them.
            return draws * np.array([1, _OLD_RATE]), min(most, _BATCH_PER_RECENT * n_recent)
        return draws, most

    def caps(self, n_classes: int) -> Caps:
        """Return the limits for a problem with `n_classes` known classes."""
        if self.max_samples is None:
            return Caps(*[sys.maxsize] * 4)
        low, high = _AUTO_CLASS_DRAWS
        per_class = min(max(_AUTO_TRAINING_DRAWS // n_classes, low), high)
        batch_rows = _ROWS_PER_DRAW * _AUTO_BATCH_DRAWS
        if isinstance(self.max_samples, str):
            return Caps(_AUTO_BATCH_DRAWS, per_class, per_class, batch_rows)
        cap = int(self.max_samples)
        return Caps(cap, cap, max(cap, per_class), max(_ROWS_PER_DRAW * cap, batch_rows))
