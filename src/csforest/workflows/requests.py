"""Read the rows of a request for a frozen model. An error names its row and its column.

A value that is not plainly of its column's kind is read as `csforest score` would read it.
"""

import base64
import binascii
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from csforest.data.arrays import spread_row
from csforest.data.kinds import Images, Texts
from csforest.data.kinds.base import level_name
from csforest.embedding.pictures import ImageData
from csforest.errors import InputError, suggestion
from csforest.estimators.frozen import FrozenCSForest
from csforest.io.grid import Grid, Reading, cell_text
from csforest.io.options import ReadingOptions
from csforest.io.values.cells import Cells
from csforest.io.values.parsing import Kind, read_as

MOST_ROWS, MOST_LEVELS = 10_000, 20  # of a request; and of lists and objects within one another
_LARGEST = 1e300
_NUMERIC = "number", "boolean"
_FORM = 'Send {"rows": [{"column": value, ...}, ...]}.'
Row = dict[str, Any]


class BadRow(InputError):
    """One row of a request cannot be scored."""

    def __init__(self, row: int, column: str | None, problem: str) -> None:
        where = f"rows[{row}]" if column is None else f"rows[{row}], column {column!r}"
        super().__init__(f"{where}: {problem}")
        self.row = row  # from 0
        self.column = column


class TooLarge(InputError):
    """A request is past a stated limit."""


def _check_depth(content: Any) -> None:
    level = [content]
    for _ in range(MOST_LEVELS):
        inner = (own.values() if type(own) is dict else own for own in level)
        if not (level := [v for values in inner for v in values if type(v) in (dict, list)]):
            return
    raise RecursionError


def parsed(body: bytes) -> dict[str, Any]:
    """Return a request's JSON, which has a list of `rows` and is within the limits."""
    try:
        content = json.loads(body)
        if not isinstance(content, dict) or not isinstance(content.get("rows"), list):
            raise InputError(f"The body has no list of rows. {_FORM}")
        if not isinstance(content.get("explain", False), bool):
            raise InputError('"explain" must be true or false.')
        if len(content["rows"]) > MOST_ROWS:
            raise TooLarge(f"A request may have {MOST_ROWS:,} rows at most. Send fewer at a time.")
        if body.count(b"[") + body.count(b"{") > len(content["rows"]) + MOST_LEVELS // 2:
            _check_depth(content)
    except InputError:
        raise
    except RecursionError as error:
        raise InputError(f"The body is nested more than {MOST_LEVELS} deep. {_FORM}") from error
    except ValueError as error:
        raise InputError(f"The body is not JSON: {str(error)[:200]}. {_FORM}") from error
    return content


class Field(NamedTuple):
    """One column that a model reads."""

    key: str  # in a request
    name: Any  # in the model
    kind: Kind
    is_required: bool  # a row must have the key, though its value may be null
    role: str = "feature"  # or "subject", or "subgroup"


def fields_of(frozen: FrozenCSForest, how: ReadingOptions) -> list[Field]:
    """List a model's features, and then the columns of its subjects and subgroups."""
    fields = [
        Field(key, name, kind, key not in how.optional)
        for (key, kind), name in zip(how.features.items(), frozen.columns_, strict=True)
    ]
    if not frozen._model.schema.named and fields[0].kind in (Texts.kind, Images.kind):
        fields[0] = fields[0]._replace(key=str(fields[0].kind)) if len(fields) == 1 else fields[0]
    if how.group is not None:
        fields.append(Field(str(how.group), how.group, "name", False, "subject"))
    return fields + [Field(str(name), name, "name", True, "subgroup") for name in how.within]


def image_of(value: Any) -> ImageData:
    """Decode an image that came as bytes, as base64, or as a data: address."""
    if isinstance(value, str):
        encoded = value.partition(",")[2] if value.startswith("data:") else value
        try:
            value = base64.b64decode("".join(encoded.split()), validate=True)
        except (binascii.Error, ValueError):
            value = None
    if not isinstance(value, bytes | bytearray):
        raise InputError(
            "an image must be its file's content, in base64; not a path or an address."
        )
    return ImageData(value).checked()


def _is_unicode(text: str) -> bool:
    return text.isascii() or text.encode(errors="replace").decode() == text


class RowReader:
    """Turns the rows of requests into those that `predict_batch` takes."""

    def __init__(self, frozen: FrozenCSForest, ids: Sequence[str] = ()) -> None:
        self.how = ReadingOptions.for_model(frozen, Reading(decimal="."), ids)
        self.fields = fields_of(frozen, self.how)
        self.ids = list(dict.fromkeys(self.how.ids))
        self._is_named = frozen._model.schema.named
        self._levels = [None if isinstance(own.kind, str) else set(own.kind) for own in self.fields]
        self._gaps = {word.strip().lower() for word in self.how.reading.missing}

    def _as_a_file_would(self, field: Field, value: Any) -> Any:
        text = cell_text(value)
        grid = Grid("", [field.key], [pa.array([text], pa.large_string())], None, ",")
        grid.omits_gaps = True  # as all JSON does
        try:
            cells = Cells(grid, 0, self.how.reading)
            found = read_as(self.how.with_value_labels(cells, field.key), field.kind)[0]
        except InputError as error:
            wanted = "date or time, such as 2024-01-31" if field.kind == "time" else "number"
            raise InputError(f"{text[:60]!r} is not a {wanted}. For a gap, send null.") from error
        return None if pd.isna(found) else found.item() if hasattr(found, "item") else found

    def _value(self, field: Field, value: Any) -> Any:
        """Read a value that is not plainly right."""
        if type(value) in (dict, list):
            raise InputError("a list or an object is no value of it. Send one number or text.")
        if isinstance(value, int | float) and not abs(value) < _LARGEST:
            if isinstance(value, float) and math.isnan(value):
                return None
            raise InputError("the number is infinite or too large. For a gap, send null.")
        if isinstance(value, str) and not _is_unicode(value):
            raise InputError("the text has a broken \\u escape. Correct it.")
        if field.kind == Images.kind:
            return image_of(value)
        if field.role != "feature" or field.kind == Texts.kind:
            return level_name(value)
        return self._as_a_file_would(field, value)

    def _row(self, at: int, row: Any) -> dict[Any, Any]:
        if type(row) is not dict:
            raise BadRow(at, None, f"a row must be an object. {_FORM}")
        for name in self.how.arrays.keys() & row.keys():
            try:
                row = spread_row(row, {name: self.how.arrays[name]})
            except InputError as error:
                problem = f"send a list of {self.how.arrays[name]:,} numbers."
                raise BadRow(at, name, problem) from error
        found = {}
        for field, levels in zip(self.fields, self._levels, strict=True):
            value = row.get(field.key)
            kind = type(value)
            if value is None:
                if field.is_required and field.key not in row:
                    hint = suggestion(field.key, row.keys() - {own.key for own in self.fields})
                    raise BadRow(at, field.key, f"the row lacks it.{hint} For a gap, send null.")
            elif not (
                kind is str and value in levels
                if levels is not None
                else kind in (int, float, bool)
                and field.kind in _NUMERIC
                and abs(value) < _LARGEST
                and not (self._gaps and cell_text(value) in self._gaps)
            ):
                try:
                    value = self._value(field, value)
                except InputError as error:
                    raise BadRow(at, field.key, str(error)) from error
            found[field.name] = value
        return found

    def read(self, rows: list[Any]) -> list[dict[Any, Any]]:
        """Return each row's values under the model's names. Subjects are all there, or left out."""
        records = [self._row(at, row) for at, row in enumerate(rows)]
        if (subject := self.how.group) is not None:
            lacking = [at for at, own in enumerate(records) if not own[subject]]
            if lacking and len(lacking) < len(records):
                raise BadRow(lacking[0], str(subject), "other rows name their subject. Add it.")
            for at in lacking:
                del records[at][subject]
        return records

    def for_model(self, records: list[dict[Any, Any]]) -> Any:
        """Return the rows in a form that is matched to the model's columns rightly."""
        return records if self._is_named or not records else pd.DataFrame(records, dtype=object)

    def ids_of(self, row: Row) -> dict[str, Any]:
        """Return the ids that a row has, as JSON can hold them."""
        found = {key: row[key] for key in self.ids if key in row}
        plain = str, int, type(None)
        return {
            key: own if isinstance(own, plain) else cell_text(own) for key, own in found.items()
        }
