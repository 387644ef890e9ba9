"""The container of a model file: a zip of `model.json` and `.npy` arrays, with a digest."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.errors import InputError
from csforest.runtime.atomic import PathLike, replacing
from csforest.version import __version__

FORMAT, VERSION = "csforest-model", 3
_HEADER = "model.json"
_MAX_BYTES = 16 << 30

Arrays = Mapping[str, NDArray[Any]]


def _digest(model: Any, members: Mapping[str, bytes]) -> str:
    digest = hashlib.sha256(json.dumps(model, sort_keys=True).encode())
    for name in sorted(members):
        digest.update(name.encode() + b"\0")
        digest.update(members[name])
    return digest.hexdigest()


def write_archive(model: Any, arrays: Arrays, path: PathLike) -> None:
    """Write a description and its arrays."""
    members = {}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
    model = json.loads(json.dumps(model))  # as it will be read
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__, "model": model}
    header["sha256"] = _digest(model, members)
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, content in {_HEADER: json.dumps(header).encode(), **members}.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=4)


def read_archive(path: PathLike) -> tuple[Any, Arrays]:
    """Return the description and the arrays, if they are as they were written."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
            raise ValueError(f"it expands past {_MAX_BYTES >> 30} GiB")
        header = json.loads(archive.read(_HEADER))
        if header["format"] != FORMAT or header["version"] < 1:
            raise ValueError("it has another format")
        if header["version"] > VERSION:
            raise InputError(
                f"{path} is in model format version {header['version']}, which is newer than this "
                f"release reads ({VERSION}). Upgrade csforest."
            )
        members = {name: archive.read(name) for name in archive.namelist() if name != _HEADER}
    if _digest(header["model"], members) != header["sha256"]:
        raise ValueError("its content does not match its checksum")
    arrays = {
        name.removesuffix(".npy"): np.load(io.BytesIO(members.pop(name)), allow_pickle=False)
        for name in list(members)
    }
    return header["model"], arrays
