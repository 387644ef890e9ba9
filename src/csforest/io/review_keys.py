"""Know a review sheet's rows again by their keys, whatever a spreadsheet did to their cells.

A key holds the row's place in its part of the sheet, its place in the batch, and some digests. The
first digest is of the whole row, and shows whether a batch is the one that the sheet was made of.
Each further one is of a text or an image, and shows whether that cell has changed.
"""

import hashlib
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from csforest.data.kinds import Images
from csforest.data.kinds.texts import file_of
from csforest.embedding.pictures import Picture
from csforest.errors import InputError
from csforest.findings import warn
from csforest.io.filled import words_in
from csforest.io.grid import Grid, cell_text
from csforest.runtime.text import counted

KEY = "review_key"
_KEY = re.compile(r"k(\d{1,6})-(\d{1,12})-([0-9a-f]{10})((?:-[0-9a-f]{4})*)")
_MOST_CHECKED = 6  # cells of a row
# A spreadsheet may respell these, but keeps their meaning. It does not keep that of "007".
_KEEPS_MEANING = re.compile(r"|true|false|[-+]?(0|[1-9]\d{0,14})?([.,]\d+)?(e[-+]\d+)?", re.I)


class Key(NamedTuple):
    """What the sheet records of one row."""

    place: int  # in its part of the sheet, from 0
    row: int  # of the batch, from 0
    whole: str
    cells: list[str]

    def __str__(self) -> str:
        return "-".join([f"k{self.place}", str(self.row), self.whole, *self.cells])


def keys_in(sheet: Grid) -> list[Key | None]:
    """Return each line's key, if it has one."""
    found = (_KEY.fullmatch(word.lower()) for word in words_in(sheet, KEY))
    return [own and Key(int(own[1]), int(own[2]), own[3], own[4].split("-")[1:]) for own in found]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def _contents(rows: Grid) -> Iterator[tuple[str, ...]]:
    """Yield each row's cells as text. An image is given by its content, and comes first."""
    images, others = [], []
    for name, column in zip(rows.names, rows.columns, strict=True):
        cells = list(map(cell_text, column.to_pylist()))
        if rows.kinds.get(name) == Images.kind:
            images.append([f"image {Picture.of(file_of(cell)).digest}" for cell in cells])
        else:
            others.append(cells)
    return zip(*images, *others, strict=True)


def _whole(cells: tuple[str, ...]) -> str:
    return _digest(repr(cells))[:10]


def _of_each(cells: tuple[str, ...]) -> list[str]:
    texts = (unicodedata.normalize("NFC", " ".join(cell.split())) for cell in cells)
    return [_digest(text)[:4] for text in texts if not _KEEPS_MEANING.fullmatch(text)]


def _without(rows: Grid, name: str) -> Grid:
    kept = [at for at in range(len(rows.names)) if at != rows.find(name)] or [0]
    names, columns = [rows.names[at] for at in kept], [rows.columns[at] for at in kept]
    return replace(rows, names=names, columns=columns)


def keys_for(rows: Grid, label: str, places: list[int], in_batch: list[int]) -> list[str]:
    """Return the keys of some rows of a batch. Any column `label` plays no part."""
    return [
        str(Key(place, row, _whole(cells), _of_each(cells)[:_MOST_CHECKED]))
        for place, row, cells in zip(
            places, in_batch, _contents(_without(rows, label)), strict=True
        )
    ]


def _from_batch(sheet: Grid, keys: list[Key], batch: Grid, label: str) -> Grid | None:
    """Return the batch's own rows with the sheet's labels, if the sheet was made of this batch."""
    if len(keys) < len(sheet) or max(key.row for key in keys) >= len(batch):
        return None
    rows = _without(batch.take(np.array([key.row for key in keys])), label)
    if list(map(_whole, _contents(rows))) != [key.whole for key in keys]:
        return None
    labels = sheet.columns[sheet.require(label, "--learn")]
    rows = replace(rows, names=[*rows.names, label], columns=[*rows.columns, labels])
    return replace(rows, source=sheet.source, lines=sheet.lines, key=None, n_aside=0)


def _image_of(sheet: Grid, line: int, written: str, key: Key | None) -> str:
    """Find an image from here, or else from the folders in which the sheet lies."""
    others = [str(folder / written) for folder in Path(sheet.source).resolve().parents]
    present = [own for own in (written, *others) if file_of(own).is_file()]
    for own in present:
        if not key or _of_each((f"image {Picture.of(file_of(own)).digest}",)) == key.cells[:1]:
            return own
    raise InputError(
        f"{sheet.place(line)}: the image {written} "
        f"{'has changed since the sheet was written' if present else 'cannot be found'}. Put the "
        "images that were labelled back in their place, or delete the line."
    )


def _with_images(sheet: Grid, keys: list[Key | None], images: list[str]) -> Grid:
    columns, kinds = list(sheet.columns), dict(sheet.kinds)
    for at in (found for found in map(sheet.find, images) if found is not None):
        lines = enumerate(zip(words_in(sheet, sheet.names[at]), keys, strict=True))
        columns[at] = pa.array([_image_of(sheet, line, path, key) for line, (path, key) in lines])
        kinds[sheet.names[at]] = Images.kind
    return replace(sheet, columns=columns, kinds=kinds)


def _warn_of_changes(sheet: Grid, keys: list[Key | None]) -> None:
    lines = enumerate(zip(keys, _contents(sheet), strict=True))
    changed = [at for at, (key, cells) in lines if key and set(key.cells) - set(_of_each(cells))]
    if changed:
        warn(
            f"{sheet.place(changed[0])}: a cell has changed or gone since the sheet was written "
            f"({counted(len(changed), 'such line')}). The rows are learned as they are now. A "
            "spreadsheet does that when it saves in another encoding, cuts a very long text, or "
            "takes a code for a number or a date. If you did not mean it, restore those cells."
        )


def restored(sheet: Grid, batch: Grid, label: str) -> Grid:
    """Return a sheet's rows as they were when it was written, or say that they have changed."""
    keys = keys_in(sheet)
    if not batch.block and (own := _from_batch(sheet, list(filter(None, keys)), batch, label)):
        return own
    images = [name for name, kind in batch.kinds.items() if kind == Images.kind]
    sheet = _with_images(sheet, keys, images)
    if sheet.find(KEY) is None:
        return sheet
    _warn_of_changes(sheet, keys)
    return _without(sheet, KEY)
