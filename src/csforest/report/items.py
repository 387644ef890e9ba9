"""Show a row's text or image in a page."""

import base64
import io
from dataclasses import dataclass

from csforest.data.kinds import Images
from csforest.data.table import Table
from csforest.data.vectors import encodable
from csforest.discovery.excerpts import Excerpts
from csforest.embedding.pictures import Picture, scale_of
from csforest.errors import InputError

_SIDE = 96  # pixels
_LONGEST = 200  # characters of a text that are shown before it is opened


@dataclass(frozen=True)
class Shown:
    """One value. The page escapes its text."""

    text: str
    address: str = ""  # of a thumbnail
    is_text: bool = False  # free text, not a column's value
    excerpt: str = ""  # what is shown at first, if the text is long

    @classmethod
    def of_text(cls, text: str, excerpts: Excerpts, longest: int = _LONGEST) -> "Shown":
        """Take a free text."""
        excerpt = excerpts.quote(text, longest) if len(text) > longest else ""
        return cls(text, is_text=bool(text), excerpt=excerpt)

    def __str__(self) -> str:
        return self.text


def reduced(picture: Picture, side: int, quality: int) -> bytes | None:
    """Return a JPEG of at most `side` pixels each way; None if the image cannot be read."""
    try:
        image = picture._replace(scale=scale_of([picture])).opened()
    except InputError:  # the file has gone since, and its name must do
        return None
    if image is None:
        return None
    image.thumbnail((side, side))
    image.save(buffer := io.BytesIO(), "JPEG", quality=quality)
    return buffer.getvalue()


def _thumbnail(picture: Picture | None) -> str:
    content = reduced(picture, _SIDE, quality=70) if picture else None
    return f"data:image/jpeg;base64,{base64.b64encode(content).decode()}" if content else ""


def items_of(table: Table) -> dict[int, list[Shown]]:
    """Return the values of each column of text or images, by its position."""
    found = {}
    for at, column in encodable(table):
        texts = column.texts()
        if isinstance(column, Images):
            pictures = map(column.pictures.get, texts)
            found[at] = list(map(Shown, texts, map(_thumbnail, pictures), map(bool, texts)))
        else:
            excerpts = Excerpts.of(column.levels)
            found[at] = [Shown.of_text(text, excerpts) for text in texts]
    return found
