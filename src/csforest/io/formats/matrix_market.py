"""A Matrix Market folder, as 10x Genomics writes it: a matrix, its genes and its barcodes."""

import io
from pathlib import Path

import pyarrow as pa
from scipy import sparse

from csforest.data.annotated import distinct_names
from csforest.errors import InputError
from csforest.findings import notice
from csforest.io.formats.source import Source
from csforest.io.grid import Block, Grid
from csforest.io.sources import MAX_BYTES, check_size, read_bytes

_MARK = b"%%MatrixMarket"


def _find(folder: Path, *patterns: str) -> Path | None:
    return next((path for pattern in patterns for path in sorted(folder.glob(pattern))), None)


def is_matrix_folder(folder: Path) -> bool:
    """Say whether a folder holds such a matrix."""
    return _find(folder, "*.mtx", "*.mtx.*") is not None


def recognises(source: Source) -> bool:
    """Look for the matrix."""
    return is_matrix_folder(source.folder) if source.folder else source.raw.startswith(_MARK)


def _lines(folder: Path, *words: str) -> list[list[str]]:
    if not (
        path := _find(folder, *(f"*{word}.{end}*" for word in words for end in ("tsv", "txt")))
    ):
        raise InputError(f"{folder} has a matrix but no {words[0]}.tsv. Put that file beside it.")
    return [line.split("\t") for line in read_bytes(path).decode("utf-8-sig").splitlines() if line]


def read(source: Source) -> Grid:
    """Return a column "barcode", and features that are named by their genes' symbols."""
    if not (folder := source.folder):
        raise InputError(
            f"{source.name} is a Matrix Market file, which has no names. Give its folder."
        )
    from scipy.io import mminfo, mmread

    genes, cells = _lines(folder, "features", "genes"), _lines(folder, "barcodes")
    raw = read_bytes(_find(folder, "*.mtx", "*.mtx.*") or folder)
    n_rows, n_columns, n_entries, *_ = mminfo(io.BytesIO(raw))
    if sorted([n_rows, n_columns]) != sorted([len(genes), len(cells)]):
        raise InputError(
            f"The matrix in {folder} is {n_rows:,} by {n_columns:,}, but there are {len(genes):,} "
            f"genes and {len(cells):,} barcodes. Give the files of one run, without headers."
        )
    check_size(16 * n_entries, MAX_BYTES, source.name)
    matrix = sparse.csr_array(mmread(io.BytesIO(raw)))
    matrix = sparse.csr_array(matrix.T) if n_rows == len(genes) else matrix
    kept = [at for at, gene in enumerate(genes) if gene[2:3] in ([], ["Gene Expression"])]
    if 0 < len(kept) < len(genes):
        notice(f"{folder}: of {len(genes):,} features, only the {len(kept):,} genes are used.")
        genes, matrix = [genes[at] for at in kept], matrix[:, kept]
    block = Block(distinct_names([gene[:2][-1] for gene in genes]), matrix)
    return Grid(
        source.name, ["barcode"], [pa.array([cell[0] for cell in cells])], block=block, key=0
    )
