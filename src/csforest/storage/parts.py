"""The arrays of a model file that hold the trees with their calibration, and the other scorers."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from csforest.conformal.cells import Calibration, Cell, HeldOutRanks, OutOfBagRanks
from csforest.conformal.jackknife import Jackknife
from csforest.conformal.pools import group_weights
from csforest.core.calibration import CalibratedForest
from csforest.core.model import Model
from csforest.data.encoding import Encoder
from csforest.data.kinds import NumberCoder
from csforest.runtime.arrays import Array, Mask, Matrix, require, within
from csforest.scorers.base import Constants, Scaling, Scorer
from csforest.scorers.coordinates import Embedding
from csforest.scorers.ensemble import SCORERS, BaggedScorer, Ensemble
from csforest.scorers.kernels import Affine, Landmarks, as_steps
from csforest.scorers.projection import Projection
from csforest.scorers.space import Axis, Space
from csforest.scorers.trees import ScoringForest
from csforest.storage.schema import CONSTANTS, Arrays, describe_numbers, read_numbers
from csforest.storage.trees import check_forest, from_planes, planes, read_trees, tree_arrays

_PROJECTION = {"components": Affine, "scale": Matrix, "centre": Matrix}
_SCALING = {"usual": Matrix, "terms": Matrix}
_PARTS = {Affine: ("/matrix", "/offset"), Landmarks: ("/points", "/sizes", "/factors")}


def forest_arrays(at: int, forest: CalibratedForest) -> dict[str, Array]:
    """Return the arrays of the forest at one place in the file."""
    arrays = tree_arrays(f"forest{at}", forest.trees.forest)
    for cell, calibration in forest.cells:
        arrays |= {f"{cell.name}/{name}": own for name, own in calibration.arrays().items()}
    return arrays


def is_jackknife(arrays: Arrays) -> bool:
    """Say whether a file's calibration rows were in the bags. The exact mode holds them out."""
    return any(name.endswith("/out_of_bag") for name in arrays)


def _read_calibration(arrays: Arrays, cell: Cell, model: Model, n_trees: int) -> Calibration:
    record, name, n_rows = model.record, cell.name, len(cell.rows)
    groups = record.reference_groups
    weights = None if groups is None else group_weights(groups[cell.rows])
    if f"{name}/scores" not in arrays:  # the exact mode
        reference = record.reference
        if record.reference_evidence is not None:
            reference = reference._replace(scores=record.reference_evidence)
        return HeldOutRanks.of(reference.of_own_class()[cell.rows], weights)
    bits, stored = arrays[f"{name}/out_of_bag"], arrays[f"{name}/scores"]
    require(bits.shape[1] == -(-n_rows // 8) and len(bits) <= n_trees, "bags")
    mask = np.unpackbits(bits, axis=1, count=n_rows).view(np.bool_)
    require(len(stored) == mask.sum(), "calibration scores")
    scores = np.zeros(mask.shape, np.uint8)
    scores[mask] = stored
    rows = Jackknife.of(scores.T, mask.T, weights)
    if model.ensemble is not None:
        reals, mask = arrays[f"{name}/ensemble_scores"], arrays[f"{name}/ensemble_out_of_bag"]
        require(reals.shape[1] == mask.shape[1] == n_rows, "scores of the ensemble")
        rows = rows.joined(reals.T, mask.T, arrays[f"{name}/tree_weight"][0])
    return OutOfBagRanks(rows)


def read_forest(
    arrays: Arrays, at: int, description: dict[str, Any], model: Model
) -> CalibratedForest:
    """Undo `forest_arrays`, and check every index, since the kernels check none."""
    forest = read_trees(arrays, f"forest{at}")
    classes, floor = np.array(description["classes"], np.intp), float(description["floor"])
    require((np.diff(classes) > 0).all() and (floor > 0) == bool(model.ensemble), "forest")
    trees = ScoringForest(forest, classes, floor)
    check_forest(forest, model.encoder.starts[-1], trees.n_scored)
    alone = list(map(int, description.get("alone", ())))  # in version 4
    cells = model.record._cells(classes, alone)
    n_trees = len(forest.roots)
    return CalibratedForest(
        trees, [(cell, _read_calibration(arrays, cell, model, n_trees)) for cell in cells]
    )


def part_arrays(name: str, part: Any) -> dict[str, Array]:
    """Name the arrays of a linear map, of landmarks or of a vector, free of any kernel's layout."""
    if type(part) not in _PARTS:
        if not isinstance(part, np.ndarray) or part.dtype != np.float32:
            raise TypeError(f"{name} must be a float32 array, an Affine or Landmarks to be stored.")
        return {name: np.ascontiguousarray(part)}
    arrays = {
        name + end: array for end, array in zip(_PARTS[type(part)], part.plain(), strict=True)
    }
    if isinstance(part, Landmarks) and (whole := as_steps(arrays[f"{name}/points"])):
        del arrays[f"{name}/points"]
        signed = whole[0].astype(np.int32)
        arrays |= {f"{name}/steps": planes(signed << 1 ^ signed >> 31), f"{name}/step": whole[1]}
    return arrays


def read_part(arrays: Arrays, name: str, kind: Any) -> Any:
    """Undo `part_arrays`."""
    if kind not in _PARTS:
        return arrays[name]
    if f"{name}/steps" in arrays:
        steps = from_planes(arrays[f"{name}/steps"])  # the sign is in the low bit
        points = (steps >> 1 ^ -(steps & 1)).astype(np.float32) * arrays[f"{name}/step"]
        arrays = {**arrays, f"{name}/points": points}
    matrix, *vectors = (arrays[name + end] for end in _PARTS[kind])
    if kind is Affine:
        require(0 < matrix.shape[1] == len(vectors[0]), name)
        return Affine.of(matrix, *vectors)
    sizes, factors = vectors
    require(within(sizes, 0, len(matrix) + 1) and sizes.sum() == len(matrix) == len(factors), name)
    return Landmarks.laid_out(matrix, np.repeat(np.arange(len(sizes)), sizes), len(sizes), factors)


def _bag_arrays(place: str, bagged: BaggedScorer) -> Iterator[dict[str, Array]]:
    records: list[tuple[str, Iterable[str], Iterable[Any]]] = [
        ("by_value", _PROJECTION, bagged.by_value),
        ("by_rank", _PROJECTION, bagged.by_rank),
    ]
    for scorer, scaling in bagged.scorers:
        records.append((scorer.NAME, scorer.STORED, vars(scorer).values()))
        numbers = scaling.usual, scaling.terms
        records.append((f"{scorer.NAME}/scaling", _SCALING, numbers))
    for record, names, parts in records:
        for name, part in zip(names, parts, strict=True):
            yield part_arrays(f"{place}/{record}/{name}", part)


def _read_bag(arrays: Arrays, place: str, listed: list[dict[str, Any]]) -> BaggedScorer:
    def read(record: str, stored: dict[str, Any]) -> list[Any]:
        return [read_part(arrays, f"{place}/{record}/{n}", kind) for n, kind in stored.items()]

    scorers = []
    for own in listed:
        kind, role = SCORERS[own["name"]], (bool(own["is_distance"]), bool(own["is_classifier"]))
        usual, terms = read(f"{kind.NAME}/scaling", _SCALING)
        scorers.append((kind(*read(kind.NAME, kind.STORED)), Scaling(usual, terms, *role)))
    by_value, by_rank = (Projection(*read(name, _PROJECTION)) for name in ("by_value", "by_rank"))
    return BaggedScorer(by_value, by_rank, scorers)


def _describe_axis(axis: Axis) -> dict[str, Any]:
    rest = {"unit": axis.unit, "codes": len(axis.ranks), "gaps": axis.has_gaps}
    return describe_numbers(axis.median) | rest


def _describe_scorer(pair: tuple[Scorer, Scaling]) -> dict[str, Any]:
    scorer, own = pair
    return {"name": scorer.NAME, "is_distance": own.is_distance, "is_classifier": own.is_classifier}


def describe_ensemble(ensemble: Ensemble) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a description and its arrays."""
    space, ranks = ensemble.space, [axis.ranks for axis in ensemble.space.axes if axis]
    arrays = {"space/ranks": np.concatenate([np.zeros(0, np.float32), *ranks])}
    arrays |= {"space/centre": space.embedding.centre} if space.embedding else {}
    arrays |= {} if ensemble.offsets is None else {"offsets": ensemble.offsets}
    for at, bagged in enumerate(ensemble.bags):
        for part in _bag_arrays(f"bag{at}", bagged) if bagged else ():
            arrays |= part
    description = {
        "constants": dict(zip(CONSTANTS, space.constants, strict=True)),
        "order": space.order,
        "axes": [axis and _describe_axis(axis) for axis in space.axes],
        "is_signal": space.is_signal,
        "entries_per_row": space.entries_per_row,
        "embedding": space.embedding and [space.embedding.columns.start, space.embedding.step],
        "bags": [own and list(map(_describe_scorer, own.scorers)) for own in ensemble.bags],
    }
    return description, arrays


def _read_space(description: dict[str, Any], arrays: Arrays, encoder: Encoder) -> Space:
    order, axes, start, ranks = list(description["order"]), [], 0, arrays["space/ranks"]
    require(order and sorted(order) == list(range(len(order))), "order of columns")
    for at, axis in zip(order, description["axes"], strict=True):
        require(bool(axis) == isinstance(encoder.coders[at], NumberCoder), "axes")
        if axis:
            own, start = ranks[start : start + axis["codes"]], start + axis["codes"]
            axis = Axis(read_numbers(axis), float(axis["unit"]), own, bool(axis["gaps"]))
            require(len(axis.median) == 1 and len(own), "axes")
        axes.append(axis)
    require(len(ranks) == start and description["entries_per_row"] > 0, "ranks")
    is_signal, entries = bool(description["is_signal"]), int(description["entries_per_row"])
    constants = Constants(*(description["constants"][name] for name in CONSTANTS))
    require(isinstance(constants.most_indicators, int) and min(constants) >= 0, "constants")
    embedding = None
    if description.get("embedding"):
        (first, step), centre = description["embedding"], arrays["space/centre"]
        embedding = Embedding(range(first, first + len(centre)), centre, float(step))
        require(
            first >= 0 and embedding.columns.stop == len(encoder.coders) and step > 0, "vectors"
        )
    return Space(encoder, order, axes, is_signal, entries, constants, embedding)


def read_ensemble(
    description: dict[str, Any], arrays: Arrays, encoder: Encoder, pooled: Mask
) -> Ensemble:
    """Undo `describe_ensemble`, and check every shape, since the kernels check none."""
    space = _read_space(description, arrays, encoder)
    bags = [
        None if listed is None else _read_bag(arrays, f"bag{at}", listed)
        for at, listed in enumerate(description["bags"])
    ]
    for bagged in filter(None, bags):
        bagged.check(len(space.is_measured), len(arrays.get("space/centre", ())), len(pooled))
    return Ensemble(space, bags, pooled, arrays.get("offsets"))
