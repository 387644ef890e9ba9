"""Bring the model files of earlier releases up to date.

Version 2 of the file only added to version 1. Neither held the constants of scoring, so those stand
here, and must never change.
"""

import re
from typing import Any

import numpy as np

from csforest.runtime.arrays import Array, require
from csforest.scorers.kernels import Affine, Landmarks
from csforest.storage.parts import part_arrays
from csforest.storage.schema import Arrays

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
