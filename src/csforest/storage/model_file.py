"""Write a model to a file, and read it back. `schema.py` says what the file holds."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from csforest.core.index import Bootstraps, InBagIndex, Rounding
from csforest.core.model import Model
from csforest.data.encoding import Encoder
from csforest.data.keys import RowHasher
from csforest.data.kinds import KINDS, CategoryCoder, NumberCoder
from csforest.data.schema import Schema
from csforest.data.units import OTHER_SITE
from csforest.discovery.reasons import Profile
from csforest.errors import InputError
from csforest.findings import Finding
from csforest.runtime.arrays import Array, require, within
from csforest.runtime.atomic import PathLike, checked_path
from csforest.runtime.progress import stage
from csforest.scorers.trees import ScoringForest
from csforest.storage.encoders import describe_encoders, read_encoders
from csforest.storage.first_release import old_habits, with_old_habits
from csforest.storage.parts import (
    describe_ensemble,
    forest_arrays,
    read_ensemble,
    read_forest,
)
from csforest.storage.record import describe_record, read_record
from csforest.storage.schema import (
    Arrays,
    check_arrays,
    describe_numbers,
    plain,
    read_archive,
    read_numbers,
    restored,
    write_archive,
)
from csforest.storage.trees import check_forest, read_trees, tree_arrays
from csforest.storage.upgrades import upgraded


def _describe_column(
    name: Any, kind: str | None, coder: NumberCoder | CategoryCoder
) -> dict[str, Any]:
    own = (
        {"levels": coder.levels}
        if isinstance(coder, CategoryCoder)
        else describe_numbers(coder.edges)
    )
    return {"name": plain(name), "kind": kind, **own}


def _read_columns(description: dict[str, Any], arrays: Arrays) -> tuple[Schema, Encoder]:
    columns = description["columns"]
    names, kinds = restored([column["name"] for column in columns]), [c["kind"] for c in columns]
    require(0 < len(set(names)) == len(names) and set(kinds) <= {*KINDS, None}, "columns")
    require(all(isinstance(w, str) for c in columns for w in c.get("levels", ())), "categories")
    encoder = Encoder(
        [
            CategoryCoder(list(c["levels"])) if "levels" in c else NumberCoder(read_numbers(c))
            for c in [*columns, *description.get("vectors", ())]
        ]
    )
    (group_column,) = restored([description["group_column"]])
    named, matrix = bool(description["named"]), str(description["matrix"])
    schema = encoder.schema(Schema(names, named, kinds, {}, group_column, matrix))
    vectorizer = read_encoders(description.get("encoders", []), arrays, schema)
    n_encoded = sum(vectorizer.widths.values()) if vectorizer else 0
    require(len(encoder.coders) == len(names) + n_encoded, "vectors")
    aliases = {
        str(way): {str(name): str(alias) for name, alias in own.items()}
        for way, own in description.get("aliases", {}).items()
    }
    subgroup_columns = tuple(restored(description.get("within", [])))
    return replace(schema, vectorizer=vectorizer, aliases=aliases, within=subgroup_columns), encoder


def _index_arrays(index: InBagIndex) -> dict[str, Array]:
    arrays: dict[str, Array] = {
        "index/float_sizes": np.array(index.hasher.float_sizes, np.uint8),
        "index/keys": index.keys,
        "index/kinds": index.kinds,
        "index/units": index.units,
    }
    if index.rounding:
        _, arrays["index/rough_keys"], arrays["index/rough_entries"] = index.rounding
    for at, (out, seeds) in enumerate(index.bootstraps):
        arrays |= {f"index/out{at}": out, f"index/seeds{at}": seeds}
    return arrays


def _read_index(
    description: dict[str, Any], arrays: Arrays, encoder: Encoder, n_bags: list[int]
) -> InBagIndex:
    sizes, keys, kinds, units = (
        arrays[f"index/{name}"] for name in ("float_sizes", "keys", "kinds", "units")
    )
    require(np.isin(sizes, [2, 4, 8]).all(), "precisions")
    require(len(keys) and (keys[:-1] < keys[1:]).all() and within(kinds, 0, OTHER_SITE), "keys")
    bootstraps = [
        Bootstraps(arrays[f"index/out{at}"], arrays[f"index/seeds{at}"])
        for at in range(len(n_bags))
    ]
    require([len(own.seeds) for own in bootstraps] == n_bags, "bags")
    rounding = None
    if "index/rough_keys" in arrays:
        rounding = Rounding(encoder, arrays["index/rough_keys"], arrays["index/rough_entries"])
        require(len(rounding.keys) and within(rounding.entries, 0, len(keys)), "rough keys")
    rest = bool(description["expects_groups"]), tuple(map(str, description["sites"])), rounding
    return InBagIndex(RowHasher(sizes.tolist()), keys, kinds, units, bootstraps, *rest)


@stage("Saving the model")
def write_model(model: Model, metadata: dict[str, Any], path: PathLike) -> None:
    """Write a model file."""
    if model.own:
        raise InputError(
            "A model file holds no code, so it cannot hold your own estimator. Store this frozen "
            "model with pickle or joblib instead, or freeze one without an estimator."
        )
    schema, record = model.schema, model.record
    columns = zip(schema.names, schema.kinds, model.encoder.coders, strict=False)
    encoders, encoder_arrays = describe_encoders(schema)
    derived: list[Any] = model.encoder.coders[len(schema.names) :]
    of_record, record_arrays = describe_record(record)
    description: dict[str, Any] = {
        "metadata": metadata,
        **of_record,
        "findings": [list(finding) for finding in model.findings],
        **old_habits(model),
        "columns": [_describe_column(*column) for column in columns],
        "encoders": encoders,
        "vectors": [describe_numbers(coder.edges) for coder in derived],  # the bins of theirs
        "named": schema.named,
        "aliases": schema.aliases or {},
        "matrix": schema.matrix,
        "group_column": plain(schema.group_column),
        "within": list(map(plain, schema.within)),
        "expects_groups": model.index.expects_groups,
        "sites": model.index.sites,
        "forests": [
            {"classes": forest.trees.classes.tolist(), "floor": forest.trees.floor}
            for forest in model.forests
        ],
        "ensemble": None,
        "plain": model.plain and model.plain.n_scored,
        "profile": model.profile and [model.profile.sizes, list(model.profile.values.items())],
    }
    arrays = {**record_arrays, **_index_arrays(model.index), **encoder_arrays}
    if model.reference_novelty is not None:
        arrays["reference/novelty"] = model.reference_novelty
    for at, forest in enumerate(model.forests):
        arrays |= forest_arrays(at, forest)
    if model.plain:
        arrays |= tree_arrays("plain", model.plain.forest)
    if model.ensemble:
        description["ensemble"], more = describe_ensemble(model.ensemble)
        arrays |= more
    if record.classes.dtype.kind in "OT":
        description["classes"] = [plain(label) for label in record.classes]
    else:
        arrays["classes"] = record.classes
    write_archive(description, arrays, path)


def _read_profile(stored: Any, n_classes: int, n_columns: int) -> Profile | None:
    if not stored:
        return None
    sizes, values = list(map(int, stored[0])), {int(at): list(map(str, v)) for at, v in stored[1]}
    require(len(sizes) == n_classes and min(sizes) > 0, "profile")
    require(
        all(0 <= at < n_columns and len(v) == sum(sizes) for at, v in values.items()), "profile"
    )
    return Profile(sizes, values)


def _read_plain(
    arrays: Arrays, n_scored: int | None, n_classes: int, n_features: int, n_trees: int
) -> ScoringForest | None:
    """Read the plain forest, which may score the rows of no class as one class more."""
    if not n_scored:
        return None
    forest = read_trees(arrays, "plain")
    require(n_scored in (n_classes, n_classes + 1) and len(forest.roots) <= n_trees, "plain forest")
    check_forest(forest, n_features, n_scored)
    return ScoringForest(forest, np.arange(n_scored))


def _read(description: dict[str, Any], arrays: dict[str, Array]) -> Model:
    if (classes := arrays.pop("classes", None)) is None:
        classes = np.fromiter(restored(description["classes"]), object)
    forests, ensemble = description["forests"], description["ensemble"]
    served = sorted(k for forest in forests for k in forest["classes"])
    require(classes.ndim == 1 and served and served == list(range(len(classes))), "classes")
    schema, encoder = _read_columns(description, arrays)
    n_trees = max(arrays[f"forest{at}/roots"].shape[-1] for at in range(len(forests)))
    n_bags = [n_trees, len(ensemble["bags"])] if ensemble else [n_trees]
    check_arrays(arrays, classes=len(classes), columns=len(schema.names), bags=n_bags[-1])
    record = read_record(description, arrays, classes)
    pool = record.pool
    pooled = pool.involved(record.reference.labels) if pool else np.zeros(len(classes), bool)
    model = Model(
        schema=schema,
        encoder=encoder,
        index=_read_index(description, arrays, encoder, n_bags),
        ensemble=read_ensemble(ensemble, arrays, encoder, pooled) if ensemble else None,
        forests=[],
        record=record,
        findings=tuple(Finding(*finding) for finding in description["findings"]),
        reference_novelty=arrays.get("reference/novelty"),
        profile=_read_profile(description.get("profile"), len(classes), len(schema.names)),
        plain=_read_plain(
            arrays, description.get("plain"), len(classes), encoder.starts[-1], n_trees
        ),
    )
    read = [read_forest(arrays, at, own, model) for at, own in enumerate(forests)]
    n_rows, checksum = map(int, description["fingerprint"])
    knows_times = bool(description["knows_times"])
    return with_old_habits(replace(model, forests=read), (n_rows, checksum), knows_times)


def _opened(source: Any) -> tuple[PathLike | io.BytesIO, str]:
    """Return what a zip archive can be read from, and its name in messages."""
    if isinstance(source, io.TextIOBase):
        raise InputError('A model file holds bytes, not text. Open it with open(path, "rb").')
    content = source.read() if hasattr(source, "read") else source
    if isinstance(content, bytes | bytearray | memoryview):
        return io.BytesIO(content), str(getattr(source, "name", "The content given"))
    return checked_path(source), str(source)


def read_model(source: Any) -> tuple[Model, dict[str, Any]]:
    """Return the model and the metadata in a file of any version, with every index checked."""
    file, path = _opened(source)
    try:
        description, arrays, version = read_archive(file)
        if version < 3:  # later versions only added to it
            description, arrays = upgraded(description, arrays)
        return _read(description, dict(arrays)), dict(description["metadata"])
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # a damaged archive can fail in zipfile, zlib, JSON or NumPy
        raise InputError(
            f"{path} is not a whole csforest model file ({error}). Copy it again, or freeze the "
            "model again."
        ) from error
