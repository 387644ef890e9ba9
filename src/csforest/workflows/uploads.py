"""Add a batch whose files were sent to the app. It may name no file outside its own folder."""

import shutil
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

import pyarrow as pa

from csforest.data.kinds import Images
from csforest.embedding.pictures import SUFFIXES
from csforest.errors import InputError
from csforest.io.formats.matrix_market import is_matrix_folder
from csforest.io.grid import Grid, Reading
from csforest.io.sources import DAMAGE, check_size, damaged
from csforest.workflows.batches import add_file
from csforest.workspace.space import Workspace

MOST_FILES = 100_000


def _place(folder: Path, name: str) -> Path | None:
    """Return where a file of this name goes; None for one that a system has added."""
    parts = PurePosixPath(name.replace("\\", "/")).parts
    if not parts or parts[0] == "/" or ".." in parts or "\0" in name or parts[0].endswith(":"):
        raise InputError(f"The file name {name!r} leads out of its folder. Rename the file.")
    is_added = any(part.startswith(".") or part == "__MACOSX" for part in parts)
    return None if is_added else folder.joinpath(*parts)


def name_of_files(paths: Iterable[str]) -> str:
    """Return the name of the one file or folder that was sent, without its ending; or nothing."""
    tops = {path.partition("/")[0] for path in paths}
    return tops.pop().partition(".")[0].strip() if len(tops) == 1 else ""


def save_files(folder: Path, files: Iterable[tuple[str, IO[bytes]]]) -> None:
    """Write files into `folder`, under their own names."""
    for name, content in files:
        if (path := _place(folder, name)) is None:
            continue
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                shutil.copyfileobj(content, file)
        except OSError as error:
            raise InputError(
                f"Cannot take in {name!r}: {error.strerror}. Check that its name is short and its "
                "own, and that the disk has room."
            ) from error


def _unpack(path: Path) -> None:
    """Replace a zip of several files with them. The reader itself opens a zip of one."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [own for own in archive.infolist() if not own.is_dir()]
            check_size(sum(own.file_size for own in members), path.stat().st_size, path.name)
            if len(members) > MOST_FILES:
                raise InputError(f"{path.name} holds over {MOST_FILES:,} files. Split it.")
            save_files(path.with_suffix(""), ((m.filename, archive.open(m)) for m in members))
    except DAMAGE as error:
        raise damaged(path.name, error) from error
    path.unlink()


def _source(folder: Path) -> Path:
    """Return what to read: the one table among the files, or else the folder that holds them."""
    files = [path for path in folder.rglob("*") if path.is_file()]
    if len(files) == 1 and files[0].suffix.lower() == ".zip":
        _unpack(files[0])
        files = [path for path in folder.rglob("*") if path.is_file()]
    if not files:
        raise InputError("No file was sent. Choose a table, or some pictures.")
    while len(inside := list(folder.iterdir())) == 1 and inside[0].is_dir():
        folder = inside[0]
    tables = [path for path in files if path.suffix.lower() not in SUFFIXES]
    if len(tables) == 1:
        return tables[0]
    if len(tables) == len(files) and not is_matrix_folder(folder):
        raise InputError(f"A batch is one table, but these are {len(files):,}. Add each by itself.")
    return folder


def _with_images_inside(grid: Grid, columns: list[str], base: Path, folder: Path) -> Grid:
    """Take the paths in some columns as relative to `base`, and refuse any outside `folder`."""
    arrays = list(grid.columns)
    for at in (at for at in map(grid.find, columns) if at is not None):
        cells = arrays[at].to_pylist()
        paths = [base / str(cell).strip().replace("\0", "") if cell else None for cell in cells]
        for row, path in enumerate(paths):
            if path and not (folder in path.resolve().parents and path.is_file()):
                raise InputError(
                    f"{grid.place(row)}: the picture {cells[row]!r} was not sent with the table. "
                    "Put both into one folder or zip file, or use `csforest add`."
                )
        arrays[at] = pa.array([path and str(path) for path in paths], pa.string())
    return replace(grid, columns=arrays)


def add_upload(space: Workspace, folder: Path, name: str | None) -> int:
    """Add the files in `folder` as a batch, and then delete them. Return the batch's id."""
    folder = folder.resolve()
    table = space._records.setup.training.table
    images = [
        str(name if table.named else at + 1)
        for at, name in enumerate(table.names)
        if table.matrix is None and isinstance(table.columns[at], Images)
    ]
    try:
        source = _source(folder)

        def confined(grid: Grid) -> Grid:
            return _with_images_inside(grid, images, source.parent, folder)

        return add_file(space, source, name, Reading(), [], confined).batch._entry.id
    except InputError as error:
        words = str(error).replace(f"{folder}/", "").replace(str(folder), "The set of pictures")
        raise InputError(words) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
