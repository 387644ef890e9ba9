"""The formats, one to a file. Each has `recognises(source)` and `read(source)`.

To add one, write such a file and list it here. The first that recognises a source reads it.
"""

from csforest.io.formats import (
    arff,
    arrays,
    delimited,
    feather,
    foreign,
    h5ad,
    jsonl,
    libsvm,
    matrix_market,
    parquet,
    sas,
    spss,
    stata,
    workbook,
    zeek,
)
from csforest.io.formats.source import Format

BINARY: tuple[Format, ...] = (
    *(matrix_market, parquet, feather, h5ad, arrays),
    *(workbook, spss, stata, sas, foreign),
)
TEXT: tuple[Format, ...] = (jsonl, zeek, arff, libsvm, delimited)
