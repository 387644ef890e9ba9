"""What a model file records of its encoders. Reading it downloads nothing and runs nothing."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from csforest.data.schema import Schema
from csforest.data.vectors import Vectorizer
from csforest.embedding.encoders import (
    FUNCTION,
    PREFIX,
    Embedder,
    Function,
    Pixels,
    Pretrained,
    embedder_of,
)
from csforest.embedding.ngrams import Ngrams, Vocabulary
from csforest.embedding.pictures import Picture
from csforest.embedding.probes import SHORT_PROBE, probe_images
from csforest.errors import InputError
from csforest.runtime.arrays import Array, Matrix, require, unit_length
from csforest.storage.schema import Arrays

_SAME = 0.9999  # the cosine between two runs of one model, on any machine
_LARGEST_SIDE = 256


def _probe(embedder: Embedder, kind: str, text: str) -> Matrix:
    """Encode one item, by whose vector the encoder can be known under another name."""
    item = Picture.of(probe_images()[0]) if kind == "image" else text
    return np.asarray(unit_length(embedder(kind, [item]).matrix)[0])


def describe_encoders(schema: Schema) -> tuple[list[dict[str, Any]], dict[str, Array]]:
    """Return a description of each column's encoder, and their arrays."""
    listed: list[dict[str, Any]] = []
    arrays: dict[str, Array] = {}
    if not schema.vectorizer:
        return listed, arrays
    for at, own in schema.vectorizer.embedders.items():
        about: dict[str, Any] = {"column": at, "width": schema.vectorizer.widths[at]}
        about |= {"name": own.name, "revision": own.revision, "type": type(own).__name__.lower()}
        if scale := (schema.vectorizer.scales or {}).get(at):
            about["scale"] = list(scale)
        if isinstance(own, Ngrams):
            about["terms"] = [each.terms for each in own.vocabularies]
            arrays[f"encoder{at}/weights"] = np.concatenate([v.weights for v in own.vocabularies])
            arrays[f"encoder{at}/components"] = own.components.astype(np.float16)
        elif isinstance(own, Function) and own.example:
            about["probe"], arrays[f"encoder{at}/probe"] = own.example
        elif isinstance(own, Pretrained):
            if own.probe is None:
                own.probe_text = own.long_text() if "text" in own.kinds else SHORT_PROBE
                own.probe = _probe(own, str(schema.kinds[at]), own.probe_text)
            about["probe"], arrays[f"encoder{at}/probe"] = own.probe_text, own.probe
            about |= {"prefix": own.prefix} if own.prefix else {}
        listed.append(about)
    return listed, arrays


def _read_one(about: dict[str, Any], arrays: Arrays, kind: str) -> Embedder:
    place, name, revision = f"encoder{about['column']}", str(about["name"]), str(about["revision"])
    if about["type"] == "ngrams":
        words, pieces = (list(map(str, terms)) for terms in about["terms"])
        weights, components = arrays[f"{place}/weights"], arrays[f"{place}/components"]
        require(components.shape == (len(words) + len(pieces), about["width"]), "n-grams")
        require(len(weights) == len(components) and kind == "text", "n-grams")
        parts = Vocabulary(words, weights[: len(words)]), Vocabulary(pieces, weights[len(words) :])
        return Ngrams(list(parts), components.astype(np.float32))
    if about["type"] == "pixels":
        require(0 < int(revision) <= _LARGEST_SIDE and kind == "image", "size of images")
        return Pixels(int(revision))
    probe = arrays.get(f"{place}/probe")
    if about["type"] == "function":
        return Function(None, name, None if probe is None else (str(about["probe"]), probe))
    require(about["type"] == "pretrained" and revision, "encoder")
    named = PREFIX.join(filter(None, [name, str(about.get("prefix", ""))]))
    text = str(about.get("probe", SHORT_PROBE))
    return Pretrained(named, (revision, kind), may_download=False, probe=probe, probe_text=text)


def read_encoders(
    listed: list[dict[str, Any]], arrays: Arrays, schema: Schema
) -> Vectorizer | None:
    """Undo `describe_encoders`."""
    embedders, widths, scales = {}, {}, {}
    for about in listed:
        at, kind = int(about["column"]), str(schema.kinds[about["column"]])
        require(at >= 0 and kind in ("text", "image") and about["width"] > 0, "encoded columns")
        embedders[at], widths[at] = _read_one(about, arrays, kind), int(about["width"])
        if "scale" in about:
            black, white = scales[at] = float(about["scale"][0]), float(about["scale"][1])
            require(kind == "image" and 0 < white - black < np.inf, "scale of images")
    return Vectorizer(embedders, widths, scales or None) if listed else None


def _is_same(old: Embedder, new: Embedder, kind: str) -> bool:
    if old.revision == new.revision != FUNCTION:
        return getattr(old, "prefix", "") == getattr(new, "prefix", "")
    text, vector = getattr(old, "example", None) or (SHORT_PROBE, None)
    if isinstance(old, Pretrained):
        text, vector = old.probe_text, old.probe
    if vector is None or kind not in new.kinds:
        return (old.name, old.revision) == (new.name, new.revision)
    found = _probe(new, kind, text)
    return len(found) == len(vector) and bool(found @ unit_length(vector[None])[0] > _SAME)


def with_given_encoder(schema: Schema, encoder: Any) -> Vectorizer:
    """Put the user's encoder in the place of the recorded one, if it is the same model."""
    vectorizer = schema.vectorizer
    if not vectorizer or not (old := vectorizer.chosen):
        raise InputError("This model was frozen without an encoder, so it takes none. Drop it.")
    name = os.fspath(encoder) if isinstance(encoder, str | os.PathLike) else None
    new: Any
    if isinstance(old, Pretrained) and name == old.name and not Path(name).exists():
        new = Pretrained(
            name, (old.revision, old.kinds[0]), probe=old.probe, probe_text=old.probe_text
        )
    else:
        new = embedder_of(encoder)
    if isinstance(old, Pretrained) and isinstance(new, Pretrained):
        new.prefix = new.prefix or old.prefix
    columns = [at for at, own in vectorizer.embedders.items() if own.revision == old.revision]
    if not _is_same(old, new, str(schema.kinds[columns[0]])):
        raise InputError(
            f"This model was frozen with the encoder {old.name} (revision {old.revision[:12]}), "
            f"and {new.name} is another, whose vectors would mean nothing to it. Give the same "
            "encoder, or fit and freeze again with this one."
        )
    return replace(vectorizer, embedders=vectorizer.embedders | dict.fromkeys(columns, new))
