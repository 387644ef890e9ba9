"""fastText's lines: a label such as __label__billing, and then a text."""

import numpy as np
import pyarrow as pa

from csforest.data.kinds import Texts
from csforest.io.formats.source import Source
from csforest.io.grid import Grid

_MARK = "__label__"


def recognises(source: Source) -> bool:
    """Look for a label at the start of the first line."""
    first = "".join(source.head[:20]).split(None, 1)[:1]
    return any(word.startswith(_MARK) for word in first) and not source.reading.separator


def read(source: Source) -> Grid:
    """Return the columns "label" and "text". A line may lack its label."""
    numbers, labels, texts = [], [], []
    for number, line in enumerate(source.lines(), start=1):
        if not (words := line.split()):
            continue
        own = {word.removeprefix(_MARK).rstrip(",") for word in words if word.startswith(_MARK)}
        if len(own) > 1:
            raise source.error(
                number,
                "this fastText line has several labels, and csforest needs one class for each row. "
                "Keep one label, or give each combination a name of its own.",
            )
        numbers.append(number)
        labels.append("".join(own))
        texts.append(" ".join(word for word in words if not word.startswith(_MARK)))
    columns = [pa.array(own, pa.large_string()) for own in (labels, texts)]
    kinds = {"text": Texts.kind}
    return Grid(source.name, ["label", "text"], columns, np.array(numbers), kinds=kinds)
