"""Keep the rows of a batch in Parquet, with copies of their images, and read them back."""

import hashlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from csforest.data.keys import RowHasher
from csforest.data.kinds import KINDS, Categories, Column, Images, Numbers
from csforest.data.kinds.categories import Coded
from csforest.data.table import MatrixColumns, Table
from csforest.embedding.pictures import Picture, is_deep, is_pillow_image, upright
from csforest.errors import InputError
from csforest.runtime.arrays import Indices
from csforest.runtime.atomic import replacing
from csforest.runtime.text import as_unicode
from csforest.storage.schema import plain, restored
from csforest.workspace.files import IMAGES, ROWS, read_parquet, sync_folder, write_parquet

_BESIDE = "groups", "subgroups"  # the fields of a table that are no features


def digest_of(table: Table) -> str:
    """Return a key that a batch keeps when its rows are put in another order."""
    keys = RowHasher([4] * table.n_given).keys(table)
    return hashlib.sha256(np.sort(keys).tobytes()).hexdigest()


def _texts(codes: Indices, levels: Sequence[str]) -> pa.Array:
    try:
        words = pa.array(levels, pa.large_string())
    except UnicodeEncodeError:  # a lone surrogate, as in the name of a file that is not Unicode
        words = pa.array([own.encode(errors="surrogatepass") for own in levels], pa.large_binary())
    return words.take(pa.array(codes, mask=codes < 0))


def _codes(column: pa.ChunkedArray) -> tuple[Indices, list[str]]:
    coded = column.combine_chunks().dictionary_encode()
    words = coded.dictionary.to_pylist()
    levels = [own if isinstance(own, str) else own.decode(errors="surrogatepass") for own in words]
    return coded.indices.fill_null(-1).to_numpy().astype(np.intp), levels


def _kept_image(folder: Path, picture: Picture) -> str:
    """Copy an image, unless it is there. Return its place: its digest, and then its own name."""
    if is_pillow_image(picture.source):
        image, buffer = picture.source, io.BytesIO()
        ending = "tiff" if is_deep(image) else "png"  # its scale is chosen with each batch
        (image if is_deep(image) else upright(image)).save(buffer, ending)
        content, name = buffer.getvalue(), f"image.{ending}"
    else:
        content, name = picture.source.read_bytes(), picture.source.name
        name = name.encode(errors="replace").decode()
    place = f"{hashlib.sha256(content).hexdigest()}/{name}"
    if not (path := folder / IMAGES / place).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(content)
    return place


def _stored(folder: Path, column: Column) -> tuple[pa.Array, dict[str, Any]]:
    about: dict[str, Any] = {"kind": column.kind}
    if isinstance(column, Images):
        pictures, codes = column.distinct()
        try:
            places = [_kept_image(folder, picture) for picture in pictures]
        except OSError as error:
            raise InputError(f"Cannot copy an image into {folder}: {error}. Check both.") from error
        sync_folder(folder / IMAGES)
        return _texts(codes, places), about
    if isinstance(column, Coded):
        return _texts(column.codes, column.levels), about
    assert isinstance(column, Numbers)
    values, about["dtype"] = column.values, column.values.dtype.name
    if values.dtype == object or values.itemsize > 8:  # Arrow has no such numbers
        values = values.astype(str)
    return pa.array(values, mask=column.missing), about


def _column(folder: Path, stored: pa.ChunkedArray, about: dict[str, Any]) -> Column:
    kind: Any = KINDS[about["kind"]]
    if issubclass(kind, Numbers):
        missing = stored.is_null().to_numpy()
        values = np.zeros(len(stored), about["dtype"])
        present = stored.drop_null().to_numpy()
        values[~missing] = list(map(int, present)) if values.dtype == object else present
        if values.dtype.kind == "f":
            values[missing] = np.nan
        return kind(values, missing)
    codes, levels = _codes(stored)
    if kind is not Images:
        return kind(codes, levels)  # type: ignore[no-any-return]
    pictures = {}
    for place in levels:
        digest, _, name = place.partition("/")
        path = folder / IMAGES / Path(digest).name / Path(name).name
        pictures[f"{name} ({digest[:8]})"] = Picture(path, digest)
    return Images(codes, list(pictures), pictures)


def _matrix_columns(matrix: Any) -> dict[str, pa.Array]:
    """Give each row one list of numbers; or if it is sparse, one of places and one of values."""
    if not sparse.issparse(matrix):
        values = np.ascontiguousarray(matrix, "f8" if matrix.itemsize > 8 else None).ravel()
        return {
            "values": pa.LargeListArray.from_arrays(
                np.arange(len(matrix) + 1) * matrix.shape[1], values
            )
        }
    rows = sparse.csr_array(matrix)
    starts = rows.indptr.astype(np.int64)
    parts = {"places": rows.indices, "values": rows.data}
    return {name: pa.LargeListArray.from_arrays(starts, own) for name, own in parts.items()}


def _matrix(stored: pa.Table, width: int) -> Any:
    lists = stored["values"].combine_chunks()
    values = lists.flatten().to_numpy(zero_copy_only=False)
    if "places" not in stored.column_names:
        return np.array(values.reshape(-1, width), order="F")
    places, starts = stored["places"].combine_chunks().flatten(), lists.offsets.to_numpy()
    rows = sparse.csr_array((values, places.to_numpy(), starts - starts[0]), (len(stored), width))
    rows.check_format(full_check=True)
    return sparse.csc_array(rows)


def write_rows(folder: Path, token: str, table: Table) -> None:
    """Write the features, subjects and subgroups of some rows."""
    table, kinds = table.as_given(), None
    if table.matrix is not None:
        columns = _matrix_columns(table.matrix)
    else:
        arrays, kinds = zip(*(_stored(folder, column) for column in table), strict=True)
        columns = {
            f"{at} {name!r}": own
            for at, (name, own) in enumerate(zip(table.names, arrays, strict=True))
        }
    for field in _BESIDE:
        if (own := getattr(table, field)) is not None:
            columns[field] = _texts(own.codes, own.levels)
    description = {"names": list(map(plain, table.names)), "named": table.named, "columns": kinds}
    write_parquet(folder, f"{ROWS}/{token}", pa.table(columns), description)


def read_rows(folder: Path, token: str, rows: Indices | None = None) -> Table:
    """Return all rows that were written, or some of them in the order given."""
    stored, description = read_parquet(folder, f"{ROWS}/{token}")
    stored = stored if rows is None else stored.take(rows)
    names = restored(description["names"])
    columns: list[Column] | MatrixColumns
    if description["columns"] is None:
        columns = MatrixColumns(_matrix(stored, len(names)))
    else:
        pairs = zip(stored.columns, description["columns"], strict=False)
        columns = [_column(folder, *pair) for pair in pairs]
    beside: dict[str, Any] = {
        field: Categories(*_codes(stored[field]))
        for field in _BESIDE
        if field in stored.column_names
    }
    return Table(names, columns, pd.RangeIndex(len(stored)), description["named"], **beside)


def write_ids(folder: Path, token: str, ids: pd.DataFrame) -> None:
    """Write what names the rows: some columns, and their index. Odd objects become text."""
    ids = ids.rename(columns=str)
    try:
        table = pa.Table.from_pandas(ids)
    except (pa.ArrowException, ValueError, OverflowError):
        ids = ids.map(as_unicode).set_axis(ids.index.map(as_unicode))
        table = pa.Table.from_pandas(ids)
    write_parquet(folder, f"{ROWS}/{token}.ids", table)


def read_ids(folder: Path, token: str, n_rows: int) -> pd.DataFrame:
    """Undo `write_ids`."""
    table = read_parquet(folder, f"{ROWS}/{token}.ids")[0]
    if table.num_columns:
        return table.to_pandas()
    (index,) = table.schema.pandas_metadata["index_columns"]  # a table of no columns has no rows
    start, step = index["start"], index["step"]
    return pd.DataFrame(index=pd.RangeIndex(start, start + step * n_rows, step, name=index["name"]))
