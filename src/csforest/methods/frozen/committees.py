"""The part of a model file that holds the committees."""

from typing import Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

from csforest.evidence.blend import Blend
from csforest.evidence.committee import Committee
from csforest.evidence.kinds import KINDS
from csforest.evidence.projection import Projection
from csforest.evidence.space import Axis, Space
from csforest.evidence.voice import Voice
from csforest.features.encoding import Encoder, NumberCoder
from csforest.forest.validation import has_form, require
from csforest.methods.frozen.archive import Arrays
from csforest.methods.frozen.columns import describe_numbers, read_numbers


def _flattened(name: str, record: Any) -> dict[str, NDArray[Any]]:
    """Name each array of a record, and of the records in it."""
    if isinstance(record, np.ndarray):
        return {name: record}
    parts = (_flattened(f"{name}/{field}", part) for field, part in record._asdict().items())
    return {name: array for part in parts for name, array in part.items()}


def _gathered(arrays: Arrays, name: str, kind: Any) -> Any:
    """Undo `_flattened`, for a record of the type `kind`."""
    if not hasattr(kind, "_fields"):
        return arrays[name]
    fields = get_type_hints(kind).items()
    return kind(*(_gathered(arrays, f"{name}/{field}", part) for field, part in fields))


def describe_blend(blend: Blend) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Return a description and its arrays."""
    space, ranks = blend.space, [axis.ranks for axis in blend.space.axes if axis]
    arrays = {"space/ranks": np.concatenate([np.zeros(0, np.float32), *ranks])}
    for at, committee in enumerate(blend.committees):
        if committee:
            records: dict[str, Any] = {"by_value": committee.by_value, "by_rank": committee.by_rank}
            for name, (member, voice) in committee.members.items():
                records |= {name: member, f"{name}/voice": voice}
            for name, record in records.items():
                arrays |= _flattened(f"committee{at}/{name}", record)
    description = {
        "order": space.order,
        "axes": [
            axis
            and describe_numbers(axis.median)
            | {"unit": axis.unit, "codes": len(axis.ranks), "gaps": axis.has_gaps}
            for axis in space.axes
        ],
        "is_signal": space.is_signal,
        "abstains": blend.abstains,
        "entries_per_row": space.entries_per_row,
        "committees": [committee and list(committee.members) for committee in blend.committees],
    }
    return description, arrays


def _read_space(description: dict[str, Any], ranks: NDArray[Any], encoder: Encoder) -> Space:
    order, axes, start = list(description["order"]), [], 0
    require(sorted(order) == list(range(len(encoder.coders))), "order of columns")
    for at, axis in zip(order, description["axes"], strict=True):
        require(bool(axis) == isinstance(encoder.coders[at], NumberCoder), "axes")
        if axis:
            own, start = ranks[start : start + axis["codes"]], start + axis["codes"]
            axis = Axis(read_numbers(axis), float(axis["unit"]), own, bool(axis["gaps"]))
            require(len(axis.median) == 1 and len(own), "axes")
        axes.append(axis)
    require(has_form(ranks, np.float32, start) and description["entries_per_row"] > 0, "ranks")
    is_signal, entries = bool(description["is_signal"]), int(description["entries_per_row"])
    return Space(encoder, order, axes, is_signal, entries)


def _read_committee(arrays: Arrays, place: str, names: list[str]) -> Committee:
    members = {
        name: (
            _gathered(arrays, f"{place}/{name}", KINDS[name][0]),
            _gathered(arrays, f"{place}/{name}/voice", Voice),
        )
        for name in names
    }
    by_value, by_rank = (
        _gathered(arrays, f"{place}/by_{v}", Projection) for v in ("value", "rank")
    )
    return Committee(by_value, by_rank, members)


def read_blend(
    description: dict[str, Any], arrays: Arrays, encoder: Encoder, pooled: NDArray[np.bool_]
) -> Blend:
    """Undo `describe_blend`, and check every shape, since the kernels check none."""
    space = _read_space(description, arrays["space/ranks"], encoder)
    committees = [
        None if names is None else _read_committee(arrays, f"committee{at}", names)
        for at, names in enumerate(description["committees"])
    ]
    for committee in filter(None, committees):
        committee.check(len(space.is_measured), len(pooled))
    return Blend(space, committees, pooled, bool(description.get("abstains")))
