"""LIBSVM's sparse rows: a label, and then pairs such as 3:0.5."""

import io
import re

import numpy as np
import pyarrow as pa
from scipy import sparse

from csforest.errors import InputError
from csforest.io.formats.source import Source
from csforest.io.grid import Block, Grid, check_width

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NOT_FINITE = r"(?i:[-+]?(?:nan|inf|infinity))"
_LABELS = rf"{_NUMBER}(?:,{_NUMBER})*"
_ROW = re.compile(rf"\s*(?:{_LABELS}\s+)?(?:qid:\d+\s+)?(?:\d+:(?:{_NUMBER}|{_NOT_FINITE})\s*)+")
_BARE = re.compile(rf"\s*(?:{_NUMBER})?\s*")


def recognises(source: Source) -> bool:
    """Look for rows of pairs. A row may have none."""
    starts = [" ".join(line.partition("#")[0].split(None, 9)[:8]) for line in source.head[:20]]
    paired = [line for line in starts if not _BARE.fullmatch(line)]
    return (
        any(" " in line for line in paired)
        and all(map(_ROW.fullmatch, paired))
        and not source.reading.separator
    )


def read(source: Source) -> Grid:
    """Return a column "label", and features that are named by their indexes."""
    from sklearn.datasets import load_svmlight_file

    lines = [line.partition("#")[0].strip() for line in source.lines()]
    for number, line in enumerate(lines, start=1):
        if "," in (given := "".join(line.split(None, 1)[:1])):
            raise source.error(
                number,
                f"this LIBSVM row has several labels ({given[:40]}), and csforest needs one class "
                "for each row. Keep one label, or give each combination a number of its own.",
            )
    # A row without a label gets one that is not a number.
    text = "\n".join(f"nan {line}" if ":" in line.split()[0] else line for line in lines if line)
    try:
        matrix, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{source.name} is not sound LIBSVM text ({error}). Correct it."
        ) from error
    check_width(matrix.shape[1] - 1, source.name)
    first = 0 if (matrix.indices == 0).any() else 1
    names = [str(at) for at in range(first, matrix.shape[1])]
    block = Block(names, sparse.csr_array(matrix[:, first:]), is_open=True)
    return Grid(source.name, ["label"], [pa.array(labels, mask=np.isnan(labels))], block=block)
