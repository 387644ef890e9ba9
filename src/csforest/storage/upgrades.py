"""Bring the model files and pickles of earlier releases up to date.

Version 2 of the file only added to version 1. Neither held the constants of scoring, so those stand
here, and must never change. `old_names.py` says which old class each stand-in below is for.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from csforest.core.index import Bootstraps, InBagIndex
from csforest.core.model import CalibratedForest, Model
from csforest.data.encoding import Framing
from csforest.data.keys import RowHasher
from csforest.data.kinds import Categories, Numbers, Times
from csforest.data.training import Schema, Training
from csforest.runtime.arrays import Array, require
from csforest.scorers.base import Constants, Scaling
from csforest.scorers.builtin import Crowding, Discriminant, Ellipsoid, Linear, Nearest, Relevant
from csforest.scorers.ensemble import BaggedScorer, Ensemble
from csforest.scorers.kernels import Affine, Landmarks
from csforest.scorers.space import Space
from csforest.storage.parts import part_arrays, read_part
from csforest.storage.schema import CONSTANTS, Arrays

OLD_CONSTANTS: dict[str, Any] = {
    "most_indicators": 100,
    "indicator": 2,
    "furthest": 1e6,
    "offset": 0.5,
    "pool_weight": 0.25,
    "contrast": 0.25,
    "sharpness": 20,
    "least_share": 0.05,
    "abstains": False,
}
OLD_LEAF_FLOOR, OLD_FEW_GROUPS_FACTOR, OLD_LINEAR_FLOOR = 0.005, 2, np.full(1, 5e-4, np.float32)
_RENAMED = {
    "^register/": "index/",
    "^committee": "bag",
    "/voice/": "/scaling/",
    "/blended$": "/ensemble_scores",
    "/blended_out$": "/ensemble_out_of_bag",
    "/worth$": "/tree_weight",
}


def old_role(scorer: str) -> dict[str, bool]:
    """Say what part a kind of scorer played."""
    is_linear = scorer == "linear"
    return {"is_distance": not is_linear and scorer != "crowding", "is_classifier": is_linear}


def empty_index(n_columns: int, n_trees: int) -> dict[str, Array]:
    """Return an index that knows no row. Version 1 scored every row by all the trees."""
    return {
        "index/float_sizes": np.full(n_columns, 8, np.uint8),
        "index/keys": np.zeros(1, np.uint64),
        "index/kinds": np.zeros(1, np.uint8),
        "index/units": np.zeros(1, np.uint64),
        "index/out0": np.ones(1),
        "index/seeds0": np.zeros(n_trees, np.uint64),
    }


def _upgraded_arrays(old: Arrays) -> dict[str, Array]:
    arrays = {}
    for name, array in old.items():
        for pattern, new in _RENAMED.items():
            name = re.sub(pattern, new, name)
        arrays[name] = array
    # Linear maps and landmarks were stored as the kernels laid them out.
    for place, _, part in [name.rpartition("/") for name in arrays]:
        if part == "panels":
            panels, offset = arrays.pop(f"{place}/panels"), arrays[f"{place}/offset"]
            require(panels.shape[2:] == (16,), place)
            arrays |= part_arrays(place, Affine(panels, offset))
        elif part == "tiles":
            tiles, factors, ends = (
                arrays.pop(f"{place}/{n}") for n in ("tiles", "factors", "ends")
            )
            require(tiles.shape[1:] == factors.shape[1:] == (16,), place)
            arrays |= part_arrays(place, Landmarks(tiles, factors, ends))
        elif place.endswith("/linear/logits"):
            arrays[place.replace("logits", "floor")] = OLD_LINEAR_FLOOR
    return arrays


def upgraded(old: dict[str, Any], old_arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Return the description and the arrays that version 3 would hold."""
    arrays, times, blend = _upgraded_arrays(old_arrays), old.get("times"), old.get("blend")
    if "register" not in old:
        n_trees = max(arrays[f"forest{at}/roots"].shape[-1] for at in range(len(old["forests"])))
        arrays |= empty_index(len(old["columns"]), n_trees)
    lacking = {"n_recent": 0, "matrix": "X", "group_column": None, "findings": [], "sites": []}
    changed = {
        "columns": [
            own | {"kind": "time" if at in (times or ()) else None}
            for at, own in enumerate(old["columns"])
        ],
        "knows_times": times is not None,
        "expects_groups": old.get("register", {}).get("expects_groups", False),
        "few_groups_factor": OLD_FEW_GROUPS_FACTOR,
        "forests": [
            {"classes": classes, "floor": OLD_LEAF_FLOOR if blend else 0}
            for classes in old["forests"]
        ],
        "ensemble": None,
    }
    if blend:
        bags = [
            names and [{"name": name} | old_role(name) for name in names]
            for names in blend["committees"]
        ]
        changed["ensemble"] = blend | {"constants": OLD_CONSTANTS, "bags": bags}
    return lacking | old | changed, arrays


def _built(function: Callable[..., Any]) -> type:
    """Return a class that pickle takes for an old named tuple, and that gives `function` of it."""
    return type("Old", (), {"__new__": lambda _, *values: function(*values)})


def _laid_out(kind: Any) -> type:
    return _built(lambda *values: read_part(part_arrays("", kind(*values)), "", kind))


def _bagged(by_value: Any, by_rank: Any, members: dict[str, Any]) -> BaggedScorer:
    pairs = [
        (own, Scaling(usual, terms, **old_role(name)))
        for name, (own, (usual, terms)) in members.items()
    ]
    return BaggedScorer(by_value, by_rank, pairs)


class OldFraming(Framing):
    """Its word for categories was "text"."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        kinds = [Categories.kind if kind == "text" else kind for kind in state["kinds"]]
        vars(self).update(state, kinds=kinds)
        object.__setattr__(self, "__class__", Framing)


# These two hold what `estimator_state` and `frozen_state` take apart.
OldTuple, OldRecord = _built(lambda *values: values), SimpleNamespace
OldNumbers = _built(
    lambda values, gaps, is_time=False: (Times if is_time else Numbers)(values, gaps)
)
OldCategories, OldBagged = _built(Categories), _built(_bagged)
OldAffine, OldLandmarks = _laid_out(Affine), _laid_out(Landmarks)
OldNearest, OldDiscriminant, OldRelevant, OldEllipsoid, OldCrowding = map(
    _built, (Nearest, Discriminant, Relevant, Ellipsoid, Crowding)
)
OldLinear = _built(lambda logits: Linear(logits, OLD_LINEAR_FLOOR))


def _of_schema(old: Any) -> tuple[Any, str]:
    return getattr(old, "group_column", None), getattr(old, "matrix", "X")


def estimator_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return what a pickled estimator of any release would hold today."""
    if "calibration" in state:  # a model from before a parameter existed goes on as it did then
        state = {"evidence": "forest", "coverage": "class", **state}
    if "_train" not in state:
        return state
    state = dict(state)
    table, labels = state.pop("_train"), state.pop("_labels")
    schema = Schema.of(table, *_of_schema(state.pop("_schema")))
    marked, findings = state.pop("_marked", labels >= 0), state.pop("_on_recent", ())
    training = Training(table, labels, marked, state["classes_"], schema, state["seed_"], findings)
    return state | {"_training": training}


def _index(old: Any, n_columns: int, n_trees: int) -> InBagIndex:
    if old:
        rows = old.hasher, old.keys, old.kinds, old.units
        return InBagIndex(*rows, old.families, old.expects_groups)
    sizes, keys, kinds, units, out, seeds = empty_index(n_columns, n_trees).values()
    return InBagIndex(RowHasher(list(sizes)), keys, kinds, units, [Bootstraps(out, seeds)], False)


def frozen_state(state: dict[str, Any]) -> dict[str, Any]:
    """Do the same for a frozen model. The first release's tuples lack the last fields."""
    if "_scorer" not in state:
        return state
    state = dict(state)
    scorer, outcome = state.pop("_scorer"), state.pop("_outcome")
    old, encoder, forests, index, ensemble = scorer + (None,) * (5 - len(scorer))
    outcome += ((), None, None, None, 0)[len(outcome) - 4 :]
    classes, reference, n_training, settings, _, groups, evidence, pool, n_recent = outcome
    times = vars(old).get("times")
    kinds = [Times.kind if at in (times or ()) else None for at in range(len(old.names))]
    schema = Schema(old.names, old.named, kinds, {}, *_of_schema(old), times is not None)
    if ensemble:
        constants = Constants(*(OLD_CONSTANTS[name] for name in CONSTANTS))
        own, bags = ensemble.space, ensemble.committees
        space = Space(encoder, own.order, own.axes, own.is_signal, own.entries_per_row, constants)
        ensemble = Ensemble(space, bags, ensemble.pooled)
    floor, old_forests, forests = OLD_LEAF_FLOOR if ensemble else 0, forests, []
    for each in old_forests:
        trees = replace(each.grove, floor=floor)
        forests.append(CalibratedForest(trees, each.calibrations, vars(each).get("shared")))
    index = _index(index, len(old.names), max(len(own.trees.forest.roots) for own in forests))
    fitted = encoder.schema(schema), encoder, index, ensemble, forests, classes
    calibrated = reference, evidence, groups, pool, n_training, n_recent
    rest = settings, (), OLD_FEW_GROUPS_FACTOR, tuple(state.pop("_fingerprint"))
    model = Model(*fitted, *calibrated, *rest)
    return state | {"_model": model}
