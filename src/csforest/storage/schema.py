"""What a model file holds. These names are the format's own, and no name in the code matters.

It is a zip archive with a digest. `model.json` holds the keys that `write_model` lists, and
the other members are the arrays below. Every number that could be tuned is among them. Only the
hashes of keys and bags, and the layout of codes and nodes, are fixed by the format's version.

The members are in these folders:

- `classes`: the labels, unless they are Python objects, which are in the JSON.
- `forest#`, and `plain` for the best guess: trees in preorder, with their leaves' scores and their
  tests as sets of 256 bits. 32-bit integers are stored as four planes of bytes.
- `class#`, `pool`, and `within#` in those for one subgroup: for each calibration row, the trees and
  scorers that left it out, as bits, and their scores.
- `reference`: the calibration rows' labels, subjects, subgroups and mean scores, and the reference
  batch's largest p-values. `older` has the scores of rows that serve only the checks.
- `learned`, `offsets`, `lifts`: the learned classes, and what is added to their scores.
- `checked`: the confidence of each labelled row's guess, whether it was wrong, and its weight.
- `index`: a 64-bit key for each row and subject, its unit, and the seeds of the bags.
- `bag#`, `space`: what each bag's scorers learned, with rows as whole `steps` of one `step`; the
  rank of each bin; and the centre of any embedding.
- `encoder#`: a column's n-grams, or a vector by which its pretrained encoder is recognised.
"""

import ast
import hashlib
import io
import json
import re
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from csforest.errors import InputError
from csforest.forest.records import N_CODES
from csforest.runtime.arrays import Array, has_form, require
from csforest.runtime.atomic import PathLike, replacing
from csforest.version import __version__

Arrays = Mapping[str, Array]
FORMAT, VERSION = "csforest-model", 5
# Each array's dtype and shape. "#" is a number, and "*" any name. A length that is named is the
# same wherever it occurs, and None is any length.
ARRAYS: dict[str, tuple[Any, ...]] = {
    "reference/scores": ("f8", "rows", "classes"),  # of the calibration rows, by the trees
    "reference/evidence": ("f8", "rows", "classes"),  # the same with the other scorers
    "reference/(labels|groups|subgroups)": ("i8", "rows"),
    "older/(scores|fit)": ("f8", "older", "classes"),  # of labelled rows that serve only the checks
    "older/(labels|groups|subgroups)": ("i8", "older"),
    "lifts": ("f8", "classes"),  # added to a learned class's scores, for a second p-value
    "reference/novelty": ("f8", None),  # the reference batch's largest p-values, sorted
    "checked/(confidence|novelty_p|weights)": ("f8", "checked"),  # of the labelled rows' guesses
    "checked/is_wrong": ("?", "checked"),
    "checked/labels": ("i8", "checked"),  # -1 for a recent row of no class
    "pool/classes|learned": ("?", "classes"),
    "offsets": ("f4", "classes"),  # added to the scores of learned classes
    "pool/rows": ("?", "rows"),
    "(forest#|plain)/(roots|entries)": ("u1", 4, None),  # 32-bit integers, as four planes of bytes
    "(forest#|plain)/splits": ("u1", 4, 2, None),  # each node's feature and test, in preorder
    "(forest#|plain)/shapes": (
        "u1",
        None,
    ),  # the kinds of its children; `roots` then holds kinds too
    "(forest#|plain)/nodes": (
        "u1",
        4,
        4,
        None,
    ),  # in place of those two, in files of earlier releases
    "(forest#|plain)/tests": ("u1", None, 32),  # the codes that go right, as 256 bits
    "(class#|pool)(/within#)?/out_of_bag": ("u1", None, None),  # for each tree, a bit for each row
    "(class#|pool)(/within#)?/scores": ("u1", None),  # where that bit is set
    "(class#|pool)(/within#)?/ensemble_scores": ("f4", "bags", None),
    "(class#|pool)(/within#)?/ensemble_out_of_bag": ("?", "bags", None),
    "(class#|pool)(/within#)?/tree_weight": (
        "f8",
        1,
    ),  # of one point of the trees' margin, in those scores
    "index/float_sizes": ("u1", "columns"),
    "index/(keys|units)": ("u8", "keys"),
    "index/kinds": ("u1", "keys"),
    "index/out#": ("f8", "keys"),  # the chance of being out of a bag: 0 of trees, 1 of scorers
    "index/seeds#": ("u8", None),
    "index/rough_keys": ("u8", "rough"),
    "index/rough_entries": ("i8", "rough"),
    "encoder#/(weights|probe)": ("f4", None),  # of each n-gram; an item's vector, to know it by
    "encoder#/components": ("f2", None, None),
    "space/(ranks|centre)": ("f4", None),  # the second of any embedding
    "bag#/*/(matrix|points)": ("f4", None, None),  # of a linear map; of landmarks
    "bag#/*/steps": ("u1", 4, None, None),  # in place of `points`, as multiples of a `step`
    "bag#/*/step": ("f4", 1),
    "bag#/*/sizes": ("i8", None),  # the landmarks in each class
    "bag#/*/scaling/terms": ("f4", 3),
    "bag#/*/(offset|factors)": ("f4", None),
    "bag#/*": ("f4", ...),  # all else that a scorer keeps, in any shape
}
# The names of the fields of `Constants`, in their order.
CONSTANTS = (
    *("most_indicators", "indicator", "furthest", "offset", "pool_weight"),
    *("contrast", "sharpness", "least_share", "abstains"),
)
_PATTERNS = {re.compile(k.replace("#", r"\d+").replace("*", ".+")): v for k, v in ARRAYS.items()}
_HEADER = "model.json"
_MAX_BYTES = 16 << 30


def check_arrays(arrays: Arrays, **lengths: int) -> None:
    """Raise ValueError unless each array has its form. Some of the `lengths` are known."""
    for name, array in arrays.items():
        form = next((form for pattern, form in _PATTERNS.items() if pattern.fullmatch(name)), ())
        form = (form[0], *array.shape) if form[1:] == (...,) else form
        require(array.ndim == len(form) - 1, name)
        pairs = zip(form[1:], array.shape, strict=True)
        shape = (lengths.setdefault(own, n) if isinstance(own, str) else own for own, n in pairs)
        require(has_form(array, form[0], *shape), name)


def plain(value: Any) -> Any:
    """Return a label or a column name as JSON can hold it."""
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) in (str, int, float, bool, type(None)):
        return value
    try:
        if ast.literal_eval(repr(value)) == value:
            return {"literal": repr(value)}
    except (ValueError, SyntaxError):
        pass
    raise InputError(
        f"A model file cannot hold {value!r}. Use text or numbers as labels and names."
    )


def restored(values: Sequence[Any]) -> list[Any]:
    """Undo `plain`."""
    return [ast.literal_eval(v["literal"]) if isinstance(v, dict) else v for v in values]


def describe_numbers(values: Array) -> dict[str, Any]:
    """Describe ascending values of a column, at their own precision."""
    written = values.astype(str) if values.dtype.itemsize > 8 else values
    return {"dtype": values.dtype.name, "edges": written.tolist()}


def read_numbers(description: dict[str, Any]) -> Array:
    """Undo `describe_numbers`."""
    edges = np.array(description["edges"], description["dtype"])
    whole = edges.dtype == object and all(isinstance(edge, int) for edge in edges)
    require(edges.ndim == 1 and (whole or edges.dtype.kind in "iuf"), "bins")
    require(len(edges) < N_CODES - 1 and (edges[:-1] <= edges[1:]).all(), "bins")
    return edges


def _digest(model: Any, members: Mapping[str, bytes]) -> str:
    digest = hashlib.sha256(json.dumps(model, sort_keys=True).encode())
    for name in sorted(members):
        digest.update(name.encode() + b"\0")
        digest.update(members[name])
    return digest.hexdigest()


def write_archive(model: Any, arrays: Arrays, path: PathLike, version: int = VERSION) -> None:
    """Write a description and its arrays."""
    members = {}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
    model = json.loads(json.dumps(model))  # as it will be read
    header = {"format": FORMAT, "version": version, "written_by": __version__, "model": model}
    header["sha256"] = _digest(model, members)
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, content in {_HEADER: json.dumps(header).encode(), **members}.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=4)


def read_archive(path: PathLike | io.BytesIO) -> tuple[Any, Arrays, int]:
    """Return the description, the arrays and the version, if they are as they were written."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
            raise ValueError(f"it expands past {_MAX_BYTES >> 30} GiB")
        header = json.loads(archive.read(_HEADER))
        if header["format"] != FORMAT or header["version"] < 1:
            raise ValueError("it has another format")
        if header["version"] > VERSION:
            raise InputError(
                f"The file is in model format version {header['version']}, which is newer than "
                f"this release reads ({VERSION}). Upgrade csforest."
            )
        members = {name: archive.read(name) for name in archive.namelist() if name != _HEADER}
    if _digest(header["model"], members) != header["sha256"]:
        raise ValueError("its content does not match its checksum")
    arrays = {
        name.removesuffix(".npy"): np.load(io.BytesIO(members.pop(name)), allow_pickle=False)
        for name in list(members)
    }
    return header["model"], arrays, header["version"]
