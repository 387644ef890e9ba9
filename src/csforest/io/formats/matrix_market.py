"""A Matrix Market folder, as 10x Genomics writes it: matrices, their genes and their barcodes."""

import io
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy import sparse

from csforest.data.names import distinct_names, on_repeats, repeats_in
from csforest.errors import InputError, listing
from csforest.findings import notice
from csforest.io.formats.source import Source
from csforest.io.grid import Block, Grid
from csforest.io.sources import MAX_BYTES, check_size, read_bytes

_MARK = b"%%MatrixMarket"
_LAYER = re.compile(r"(?<![a-z])(?:(?:un)?spliced|ambiguous|(?:nascent|mature)$)")
_MAIN, _JOINTS = "matrix", "_.- "


def _stems(folder: Path, ending: str) -> dict[str, Path]:
    """Return files by what precedes `ending`. Of one that is also compressed, either will do."""
    paths = (path for path in sorted(folder.iterdir(), reverse=True) if path.name[0] != ".")
    found = ((re.fullmatch(rf"(.*){ending}(\.\w+)?", path.name), path) for path in paths)
    return dict(sorted({match[1]: path for match, path in found if match}.items()))


def is_matrix_folder(folder: Path) -> bool:
    """Say whether a folder holds such a matrix."""
    return bool(_stems(folder, r"\.mtx"))


def recognises(source: Source) -> bool:
    """Look for the matrix."""
    return is_matrix_folder(source.folder) if source.folder else source.raw.startswith(_MARK)


def _companion(matrix: Path, *words: str) -> tuple[str, Path]:
    """Return the start that a matrix shares with its file of genes or barcodes, and that file."""
    files = _stems(matrix.parent, rf"(?:{'|'.join(words)})\.(?:tsv|txt)")
    own = {stem: path for stem, path in files.items() if matrix.name.startswith(stem)}
    if not own and len(files) != 1:
        raise InputError(
            f"{matrix.parent} has {matrix.name} but no {words[0]}.tsv for it. Put that beside it."
        )
    stem = max(own or files, key=len)
    return stem if own else "", files[stem]


def _lines(path: Path) -> list[list[str]]:
    return [line.split("\t") for line in read_bytes(path).decode("utf-8-sig").splitlines() if line]


def _samples(folder: Path, wanted: str) -> dict[str, Path]:
    """Return one matrix for each sample. Those that share their barcodes are layers."""
    samples: dict[str, dict[str, Path]] = {}
    for stem, path in _stems(folder, r"\.mtx").items():
        start, known = _companion(path, "barcodes")[0], _LAYER.search(stem)
        layer = known[0] if known else stem[len(start) :].strip(_JOINTS) or _MAIN
        name = start.replace(layer, "") if known else start
        samples.setdefault(name.strip(_JOINTS), {})[layer] = path
    chosen, layer = {}, wanted.removeprefix("layers/") if wanted != "X" else _MAIN
    for name, layers in samples.items():
        is_another = wanted != "X" and _MAIN not in layers  # than was asked for
        if layer not in layers and (len(layers) > 1 or is_another):
            raise InputError(
                f"The matrices of the cells in {folder} are {listing(layers)}. Choose one with "
                "--layer NAME."
            )
        if len(layers) > 1 and wanted == "X":
            notice(f"{folder} has {listing(layers)}; reading {layer!r}. Choose with --layer.")
        chosen[name] = layers.get(layer) or next(iter(layers.values()))
    return chosen


def _sample(path: Path, source: str) -> tuple[Block, list[str]]:
    """Return one matrix, with features named by their genes' symbols, and its barcodes."""
    from scipy.io import mminfo, mmread

    genes, cells = (_lines(_companion(path, *w)[1]) for w in (("features", "genes"), ("barcodes",)))
    n_rows, n_columns, n_entries, *_ = mminfo(io.BytesIO(raw := read_bytes(path)))
    if sorted([n_rows, n_columns]) != sorted([len(genes), len(cells)]):
        raise InputError(
            f"The matrix {path} is {n_rows:,} by {n_columns:,}, but there are {len(genes):,} "
            f"genes and {len(cells):,} barcodes. Give the files of one run, without headers."
        )
    check_size(16 * n_entries, MAX_BYTES, source)
    matrix = sparse.csr_array(mmread(io.BytesIO(raw)))
    matrix = sparse.csr_array(matrix.T) if n_rows == len(genes) else matrix
    kept = [at for at, gene in enumerate(genes) if gene[2:3] in ([], ["Gene Expression"])]
    if 0 < len(kept) < len(genes):
        notice(f"{source}: of {len(genes):,} features, only the {len(kept):,} genes are used.")
        genes, matrix = [genes[at] for at in kept], matrix[:, kept]
    names = distinct_names(symbols := [gene[:2][-1] for gene in genes])
    if repeats := on_repeats(symbols):
        notice(f"{source}: {repeats}")
    ids = {name: gene[0] for name, gene in zip(names, genes, strict=True)}
    aliases = {"their gene ids": ids, **repeats_in(symbols)}
    return Block(names, matrix, aliases=aliases), [cell[0] for cell in cells]


def _stacked(blocks: list[Block], source: str) -> Block:
    """Put samples under one another, with the genes that all of them have."""
    places = [{name: at for at, name in enumerate(block.names)} for block in blocks]
    names = [name for name in blocks[0].names if all(name in own for own in places)]
    if not names:
        raise InputError(f"The samples in {source} have no gene in common. Give each a folder.")
    if len(names) < max(map(len, places)):
        notice(f"{source}: only the {len(names):,} genes that all samples have are used.")
    parts = [b.matrix[:, [own[n] for n in names]] for b, own in zip(blocks, places, strict=True)]
    return blocks[0]._replace(names=names, matrix=sparse.vstack(parts, format="csr"))


def read(source: Source) -> Grid:
    """Return a column "barcode" and the genes; for several samples, also a column "sample"."""
    if not (folder := source.folder):
        raise InputError(
            f"{source.name} is a Matrix Market file, which has no names. Give its folder."
        )
    samples = _samples(folder, source.reading.matrix)
    blocks, cells = zip(*(_sample(path, source.name) for path in samples.values()), strict=True)
    if len(samples) == 1:
        return Grid(source.name, ["barcode"], [pa.array(cells[0])], block=blocks[0], key=0)
    barcodes = [barcode for own in cells for barcode in own]
    owners = np.repeat(list(samples), list(map(len, cells))).tolist()
    note = f"{source.name}: read the samples {listing(samples)}, as the column 'sample' says."
    if len(set(barcodes)) < len(barcodes):
        barcodes = list(map("_".join, zip(owners, barcodes, strict=True)))
        note += f" They share barcodes, so cells are named like {barcodes[0]!r}."
    notice(note)
    columns, block = [pa.array(barcodes), pa.array(owners)], _stacked(list(blocks), source.name)
    return Grid(source.name, ["barcode", "sample"], columns, block=block, key=0)
