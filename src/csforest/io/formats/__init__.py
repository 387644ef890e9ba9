"""The formats, one to a file. Each has `recognises(source)` and `read(source)`.

The first says from its content whether a source is in the format, and the second returns a `Grid`.
To add one, write such a file and list it here. The first that recognises a source reads it.
"""

from csforest.io.formats import (
    arff,
    arrays,
    delimited,
    fasttext,
    foreign,
    h5ad,
    images,
    jsonl,
    libsvm,
    matrix_market,
    parquet,
    statistical,
    workbook,
    zeek,
)

BINARY = (h5ad, matrix_market, images, parquet, arrays, workbook, statistical, foreign)
TEXT = (jsonl, zeek, arff, libsvm, fasttext, delimited)
