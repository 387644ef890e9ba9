"""The methods by name, for the command and the experiments."""

from typing import Any

from csforest.errors import InputError, suggestion
from csforest.estimators.baselines.methods import ACRF, BCOPS, CRF, DC, ACRFShift
from csforest.estimators.csforest import CSForest

METHODS: dict[str, tuple[type, dict[str, Any]]] = {
    "CSForest": (CSForest, {}),
    "BCOPS": (BCOPS, {}),
    "DC": (DC, {}),
    "CRF": (CRF, {}),
    "ACRF": (ACRF, {}),
    "ACRFShift": (ACRFShift, {}),
    "CSForest-neighbors": (CSForest, {"n_neighbors": 10}),
    "CSForest-exact": (CSForest, {"calibration": "exact"}),
    "CSForest-forest": (CSForest, {"evidence": "forest"}),
    "ACRF-randomized": (ACRF, {"randomized": True}),
    "ACRFShift-randomized": (ACRFShift, {"randomized": True}),
}
DESCRIPTIONS = {
    "CSForest": "trees and distances that learn from the batch; covers each class",
    "BCOPS": "each class against half of the batch; covers each class",
    "DC": "a kernel density of each class; covers each class",
    "CRF": "a supervised forest that ignores the batch; covers each class",
    "ACRF": "that forest with one threshold; covers overall, and never flags a row",
    "ACRFShift": "ACRF, weighted towards rows like the batch's; coverage is approximate",
    "CSForest-neighbors": "CSForest with features from the neighbour graph (--neighbors)",
    "CSForest-exact": "CSForest with held-out calibration rows (--calibration exact)",
    "CSForest-forest": "CSForest with the paper's trees alone (--evidence forest)",
    "ACRF-randomized": "ACRF with a random tie-break, which can give an empty set",
    "ACRFShift-randomized": "ACRFShift with the same tie-break",
}
PAPER_METHODS = tuple(METHODS)[:6]
COMPARED_METHODS = tuple(METHODS)[:7]


def method_name(typed: str) -> str:
    """Return the catalogue's spelling of a name, whatever its case and hyphens."""
    names = {"".join(filter(str.isalpha, name.lower())): name for name in METHODS}
    if name := names.get("".join(filter(str.isalpha, typed.lower()))):
        return name
    raise InputError(
        f"There is no method {typed!r}.{suggestion(typed, METHODS)} "
        f"Choose from {', '.join(METHODS).lower()}."
    )


def make_method(name: str, trees: int | None = None, **parameters: Any) -> Any:
    """Return an estimator. `trees` applies to those that have any."""
    kind, fixed = METHODS[method_name(name)]
    if trees is not None and kind is not DC:
        parameters["n_estimators"] = trees
    return kind(**fixed | parameters)


def described(name: str, model: Any) -> str:
    """Say in one line what a method does, and whom it covers."""
    whom = {"pooled": "covers large classes, and small ones together", "overall": "covers overall"}
    own = whom.get(getattr(model, "coverage", "class"), "covers each class")
    return DESCRIPTIONS[name].replace("covers each class", own)
