"""A folder of images. Each subfolder is a class; the folder may also be flat."""

from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa

from csforest.data.kinds import Images
from csforest.embedding.pictures import SUFFIXES
from csforest.findings import notice
from csforest.io.formats.source import Source
from csforest.io.grid import Grid
from csforest.runtime.text import as_unicode

LABEL = "label"


def _files(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Walk a folder, but for hidden files. Links are followed, unless they lead to one `above`."""
    if (real := folder.resolve()) not in above:
        for path in folder.iterdir():
            if not path.name.startswith(".") and path.name != "__MACOSX":
                yield from _files(path, (*above, real)) if path.is_dir() else [path]


def image_paths(folder: Path) -> list[Path]:
    """Return the images in and below `folder`, relative to it."""
    return sorted(p.relative_to(folder) for p in _files(folder, ()) if p.suffix.lower() in SUFFIXES)


def is_image_folder(folder: Path) -> bool:
    """Say whether most of a folder's files, but for captions and the like, are images."""
    suffixes = [path.suffix.lower() for path in _files(folder, ())]
    n_images = sum(suffix in SUFFIXES for suffix in suffixes)
    return n_images > sum(suffix in (".parquet", ".pq", "") for suffix in suffixes)


def recognises(source: Source) -> bool:
    """Look for images."""
    return source.folder is not None and is_image_folder(source.folder)


def _spelt(path: Path) -> str:
    """Write a path as text that can be opened again, even if its name is not Unicode."""
    is_unicode = str(path).encode(errors="replace").decode() == str(path)
    return str(path) if is_unicode else "file://" + quote(bytes(path.absolute()))


def _classes(folders: list[list[str]], source: str) -> list[str]:
    """Return each image's first folder that is not common to all, or else the first of all."""
    levels = zip(*folders, strict=False)
    depth = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    if depth and all(len(own) > depth for own in folders):
        common = "/".join(folders[0][:depth])
        notice(f"{source} holds only the folder {common!r}, whose subfolders are the classes.")
        return [own[depth] for own in folders]
    return [own[0] if own else "" for own in folders]


def read(source: Source) -> Grid:
    """Return `path` within the folder, `label` if there are subfolders, and the `image` itself."""
    assert source.folder
    paths = image_paths(source.folder)
    names = [as_unicode(path.as_posix()) for path in paths]
    columns = {"path": names}
    if any("/" in name for name in names):
        columns[LABEL] = _classes([name.split("/")[:-1] for name in names], source.name)
    columns["image"] = [_spelt(source.folder / path) for path in paths]
    arrays = [pa.array(values, pa.string()) for values in columns.values()]
    return Grid(source.name, list(columns), arrays, key=0, kinds={"image": Images.kind})
