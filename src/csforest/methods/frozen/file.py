"""What a model file holds. `docs/deployment.md` describes it.

Each version only adds members and keys to the one before, so one reader serves them all.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.hierarchy import group_weights
from csforest.conformal.jackknife import Jackknife
from csforest.conformal.pools import Pool
from csforest.conformal.split import LabelledScores
from csforest.errors import InputError
from csforest.evidence.blend import Blend
from csforest.features.encoding import Encoder
from csforest.features.keys import RowHasher
from csforest.features.table import Schema
from csforest.forest.records import LEFT, RIGHT, Forest
from csforest.forest.validation import check_forest, has_form, require, within
from csforest.insight.findings import Finding
from csforest.methods.ensemble.outcome import Outcome
from csforest.methods.ensemble.panel import Calibration, Grove, Panel, ranks_of
from csforest.methods.ensemble.register import KINDS, Family, Register, Rounding
from csforest.methods.ensemble.scorer import Scorer
from csforest.methods.frozen.archive import Arrays, read_archive, write_archive
from csforest.methods.frozen.columns import describe_column, plain, read_column, restored
from csforest.methods.frozen.committees import describe_blend, read_blend
from csforest.runtime.atomic import PathLike


class Contents(NamedTuple):
    """What a model file holds."""

    scorer: Scorer
    outcome: Outcome
    fingerprint: list[int]
    metadata: dict[str, Any]


def _planes(values: NDArray[np.int32]) -> NDArray[np.uint8]:
    """Store integers byte by byte, low bytes together: the high ones then compress away."""
    as_bytes = np.ascontiguousarray(values, "<i4")[..., None].view(np.uint8)
    return np.ascontiguousarray(as_bytes.T)


def _from_planes(planes: NDArray[np.uint8]) -> NDArray[np.int32]:
    require(planes.dtype == np.uint8 and len(planes) == 4, "array of integers")
    return np.ascontiguousarray(planes.T).view("<i4")[..., 0].astype(np.int32, copy=False)


def _relative(nodes: NDArray[np.int32], restore: bool = False) -> NDArray[np.int32]:
    """Write a child node as its distance from its parent, and a leaf as a step from the last."""
    nodes = nodes.copy()
    for side in (LEFT, RIGHT):
        children = nodes[:, side]
        inner, leaves = np.flatnonzero(children >= 0), np.flatnonzero(children < ~0)
        if restore:
            children[inner] += inner
            steps = (~children[leaves]).astype(np.int64) - 1
            children[leaves] = np.cumsum(steps >> 1 ^ -(steps & 1))
        else:
            children[inner] -= inner
            steps = children[leaves].astype(np.int64)
            steps[1:] -= children[leaves[:-1]]
            children[leaves] = ~((steps << 1 ^ steps >> 63) + 1)  # the sign goes in the low bit
    return nodes


def _panel_arrays(at: int, panel: Panel) -> dict[str, NDArray[Any]]:
    forest = panel.grove.forest
    arrays: dict[str, NDArray[Any]] = {
        f"forest{at}/roots": _planes(forest.roots),
        f"forest{at}/nodes": _planes(_relative(forest.nodes)),
        f"forest{at}/tests": forest.tests,
        f"forest{at}/entries": _planes(forest.entries),
    }
    names = [*(f"class{k}" for k in panel.grove.classes), "pool"]
    for name, calibration in zip(names, [*panel.calibrations, panel.shared], strict=True):
        if isinstance(calibration, Jackknife):
            mask = calibration.out_of_bag.view(np.bool_)
            arrays[f"{name}/out_of_bag"] = np.packbits(mask, axis=1)
            arrays[f"{name}/scores"] = calibration.scores[mask]
            if calibration.worth:
                arrays[f"{name}/blended"] = calibration.reals
                arrays[f"{name}/blended_out"] = calibration.reals_out > 0
                arrays[f"{name}/worth"] = np.array([calibration.worth])
    return arrays


def _read_calibration(
    arrays: Arrays,
    name: str,
    own: NDArray[np.bool_],
    outcome: Outcome,
    n_trees: int,
    blend: Blend | None,
) -> Calibration:
    reference, groups = outcome.reference, outcome.reference_groups
    weights = None if groups is None else group_weights(groups[own])
    if f"{name}/scores" not in arrays:  # the exact mode
        if outcome.reference_evidence is not None:
            reference = reference._replace(scores=outcome.reference_evidence)
        return ranks_of(reference.of_own_class()[own], weights)
    bits, stored = arrays[f"{name}/out_of_bag"], arrays[f"{name}/scores"]
    n_rows = int(own.sum())
    require(has_form(bits, np.uint8, None, -(-n_rows // 8)) and len(bits) <= n_trees, "bags")
    mask = np.unpackbits(bits, axis=1, count=n_rows).view(np.bool_)
    require(has_form(stored, np.uint8, int(mask.sum())), "calibration scores")
    scores = np.zeros(mask.shape, np.uint8)
    scores[mask] = stored
    calibration = Jackknife.of(scores.T, mask.T, weights)
    if blend is None:
        return calibration
    reals, mask, worth = (arrays[f"{name}/{part}"] for part in ("blended", "blended_out", "worth"))
    shape = len(blend.committees), n_rows
    require(
        has_form(reals, np.float32, *shape) and has_form(mask, np.bool_, *shape), "blended scores"
    )
    require(has_form(worth, np.float64, 1), "blended scores")
    return calibration.joined(reals.T, mask.T, worth[0])


def _read_panel(
    arrays: Arrays,
    at: int,
    served: Sequence[int],
    outcome: Outcome,
    n_features: int,
    blend: Blend | None,
) -> Panel:
    roots, nodes, entries = (
        _from_planes(arrays[f"forest{at}/{name}"]) for name in ("roots", "nodes", "entries")
    )
    forest = Forest(roots, _relative(nodes, restore=True), arrays[f"forest{at}/tests"], entries)
    grove = Grove(forest, np.array(served, np.intp))
    require((np.diff(grove.classes) > 0).all(), "classes")
    check_forest(forest, n_features, grove.n_scored)
    labels, pool, rest = outcome.reference.labels, outcome.pool, (outcome, len(roots), blend)
    pooled = [k for k in served if pool and pool.classes[k]]
    own = [
        None if k in pooled else _read_calibration(arrays, f"class{k}", labels == k, *rest)
        for k in served
    ]
    shared = _read_calibration(arrays, "pool", pool.rows, *rest) if pool and pooled else None
    return Panel(grove, own, shared)


def _read_pool(arrays: Arrays, n_classes: int, n_rows: int) -> Pool | None:
    if "pool/classes" not in arrays:
        return None
    classes, rows = arrays["pool/classes"], arrays["pool/rows"]
    require(has_form(classes, np.bool_, n_classes) and has_form(rows, np.bool_, n_rows), "pool")
    return Pool(classes, rows)


def _register_arrays(register: Register) -> dict[str, NDArray[Any]]:
    arrays: dict[str, NDArray[Any]] = {
        "register/float_sizes": np.array(register.hasher.float_sizes, np.uint8),
        "register/keys": register.keys,
        "register/kinds": register.kinds,
        "register/units": register.units,
    }
    if register.rounding:
        _, arrays["register/rough_keys"], arrays["register/rough_entries"] = register.rounding
    for at, (out, seeds) in enumerate(register.families):
        arrays |= {f"register/out{at}": out, f"register/seeds{at}": seeds}
    return arrays


def _read_register(
    arrays: Arrays, expects_groups: bool, sites: tuple[str, ...], scorer: Scorer
) -> Register:
    names = "float_sizes", "keys", "kinds", "units"
    sizes, keys, kinds, units = (arrays[f"register/{name}"] for name in names)
    require(has_form(sizes, np.uint8, len(scorer.schema.names)), "precisions")
    require(np.isin(sizes, [2, 4, 8]).all(), "precisions")
    require(has_form(keys, np.uint64, None) and len(keys) and (keys[:-1] < keys[1:]).all(), "keys")
    require(has_form(kinds, np.uint8, len(keys)) and within(kinds, 0, len(KINDS)), "kinds of keys")
    require(has_form(units, np.uint64, len(keys)), "units")
    n_members = [max(len(panel.grove.forest.roots) for panel in scorer.panels)]
    n_members += [len(scorer.blend.committees)] if scorer.blend else []
    families = []
    for at, n_bags in enumerate(n_members):
        out, seeds = arrays[f"register/out{at}"], arrays[f"register/seeds{at}"]
        require(has_form(out, np.float64, len(keys)) and has_form(seeds, np.uint64, n_bags), "bags")
        families.append(Family(out, seeds))
    rounding = None
    if "register/rough_keys" in arrays:
        rough, entries = arrays["register/rough_keys"], arrays["register/rough_entries"]
        require(has_form(rough, np.uint64, None) and len(rough), "rough keys")
        require(
            has_form(entries, np.int64, len(rough)) and within(entries, 0, len(keys)), "entries"
        )
        rounding = Rounding(scorer.encoder, rough, entries)
    hasher = RowHasher(sizes.tolist())
    return Register(hasher, keys, kinds, units, families, expects_groups, sites, rounding)


def write_model(contents: Contents, path: PathLike) -> None:
    """Write a model file."""
    (schema, encoder, panels, register, blend), outcome, fingerprint, metadata = contents
    classes, reference, n_training, settings, raised, groups, evidence, pool, n_recent, sites = (
        outcome
    )
    arrays = {
        "reference/scores": reference.scores,
        "reference/labels": reference.labels.astype("i8"),
    }
    if groups is not None:
        arrays["reference/groups"] = groups.astype("i8")
    if pool:
        arrays |= {"pool/classes": pool.classes, "pool/rows": pool.rows}
    for at, panel in enumerate(panels):
        arrays |= _panel_arrays(at, panel)
    model: dict[str, Any] = {
        "fingerprint": fingerprint,
        "metadata": metadata,
        "n_training": n_training.tolist(),
        "n_recent": n_recent,
        "sites": sites,
        "findings": raised,
        "settings": {name: plain(value) for name, value in settings.items()},
        "named": schema.named,
        "times": None if schema.times is None else sorted(schema.times),
        "matrix": schema.matrix,
        "group_column": plain(schema.group_column),
        "columns": [
            describe_column(*pair) for pair in zip(schema.names, encoder.coders, strict=True)
        ],
        "forests": [panel.grove.classes.tolist() for panel in panels],
    }
    if register:
        model["register"] = {"expects_groups": register.expects_groups}
        arrays |= _register_arrays(register)
    if blend and evidence is not None:
        model["blend"], more = describe_blend(blend)
        arrays |= more | {"reference/evidence": evidence}
    if classes.dtype.kind in "OT":
        model["classes"] = [plain(label) for label in classes]
    else:
        arrays["classes"] = classes
    write_archive(model, arrays, path)


def _contents(model: dict[str, Any], arrays: Arrays) -> Contents:
    classes = arrays.get("classes")
    if classes is None:
        classes = np.fromiter(restored(model["classes"]), object)
    served = sorted(k for forest in model["forests"] for k in forest)
    require(classes.ndim == 1 and served and served == list(range(len(classes))), "classes")
    scores, labels = arrays["reference/scores"], arrays["reference/labels"]
    require(has_form(labels, np.int64, None) and within(labels, 0, len(classes)), "labels")
    require(has_form(scores, np.float64, len(labels), len(classes)), "reference scores")
    groups = arrays.get("reference/groups")
    require(groups is None or has_form(groups, np.int64, len(labels)), "groups")
    n_training = np.array(model["n_training"], np.intp).reshape(len(classes))
    reference = LabelledScores(scores, labels)
    evidence = arrays["reference/evidence"] if "blend" in model else None
    require(evidence is None or has_form(evidence, np.float64, *scores.shape), "evidence")
    settings, pool = dict(model["settings"]), _read_pool(arrays, len(classes), len(labels))
    raised = tuple(Finding(*found) for found in model.get("findings", ()))
    outcome = Outcome(classes, reference, n_training, settings, raised, groups, evidence, pool)
    sites = tuple(map(str, model.get("sites", ())))
    outcome = outcome._replace(n_recent=int(model.get("n_recent", 0)), sites=sites)

    encoder = Encoder([read_column(column) for column in model["columns"]])
    names = restored([column["name"] for column in model["columns"]])
    require(0 < len(set(names)) == len(names), "column names")
    blend = None
    if "blend" in model:
        require("register" in model, "register")
        pooled = pool.involved(labels) if pool else np.zeros(len(classes), bool)
        blend = read_blend(model["blend"], arrays, encoder, pooled)
    panels = [
        _read_panel(arrays, at, served, outcome, encoder.starts[-1], blend)
        for at, served in enumerate(model["forests"])
    ]
    n_rows, checksum = map(int, model["fingerprint"])
    (group_column,) = restored([model.get("group_column")])
    schema = encoder.schema(Schema(names, bool(model["named"]), {}, frozenset(), group_column))
    times = None if model.get("times") is None else frozenset(map(int, model["times"]))
    schema = replace(schema, times=times, matrix=str(model.get("matrix", "X")))
    scorer = Scorer(schema, encoder, panels, None, blend)
    if "register" in model:
        register = _read_register(arrays, bool(model["register"]["expects_groups"]), sites, scorer)
        scorer = scorer._replace(register=register)
    return Contents(scorer, outcome, [n_rows, checksum], dict(model["metadata"]))


def read_model(path: PathLike) -> Contents:
    """Read a model file, and check every index in it."""
    try:
        return _contents(*read_archive(path))
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # a damaged archive can fail in zipfile, zlib, JSON or NumPy
        raise InputError(
            f"{path} is not a whole csforest model file ({error}). Copy it again, or freeze the "
            "model again."
        ) from error
