"""Show a row's text or image in a page."""

import base64
import io
from dataclasses import dataclass

from csforest.data.kinds import Images
from csforest.data.table import Table
from csforest.data.vectors import encodable
from csforest.embedding.pictures import Picture
from csforest.errors import InputError

_SIDE = 96  # pixels


@dataclass(frozen=True)
class Shown:
    """One value. The page escapes its text."""

    text: str
    address: str = ""  # of a thumbnail
    is_text: bool = False  # free text, not a column's value

    def __str__(self) -> str:
        return self.text


def _thumbnail(picture: Picture) -> str:
    try:
        image = picture.opened()
    except InputError:  # the file has gone since, and its name must do
        return ""
    if image is None:
        return ""
    image.thumbnail((_SIDE, _SIDE))
    image.save(buffer := io.BytesIO(), "JPEG", quality=70)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()


def items_of(table: Table) -> dict[int, list[Shown]]:
    """Return the values of each column of text or images, by its position."""
    found = {}
    for at, column in encodable(table):
        pictures = column.pictures if isinstance(column, Images) else {}
        found[at] = [
            Shown(text, _thumbnail(pictures[text]) if text in pictures else "", bool(text))
            for text in column.texts()
        ]
    return found
