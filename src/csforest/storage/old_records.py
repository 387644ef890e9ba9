"""Stand-ins for the records in old pickles. `old_names.py` says which is for which."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from csforest.data.encoding import Framing
from csforest.data.kinds import Categories, Numbers, Times
from csforest.scorers.base import Scaling
from csforest.scorers.builtin import Crowding, Discriminant, Ellipsoid, Linear, Nearest, Relevant
from csforest.scorers.ensemble import BaggedScorer
from csforest.scorers.kernels import Affine, Landmarks
from csforest.storage.parts import part_arrays, read_part
from csforest.storage.upgrades import OLD_LINEAR_FLOOR, old_role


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
