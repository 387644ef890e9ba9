"""Give a table the vectors of its texts and images, as derived columns. No label is used."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from csforest.data.kinds import Categories, Encodable, Images, Numbers, Texts
from csforest.data.kinds.numbers import numbers_of
from csforest.data.kinds.texts import is_prose
from csforest.data.table import Table
from csforest.embedding.encoders import Embedder, Pixels, Vectors
from csforest.embedding.ngrams import Ngrams
from csforest.embedding.pictures import SUFFIXES, Scale, on_scale, scale_of
from csforest.errors import InputError, listing, suggestion
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Mask, Matrix, unit_length
from csforest.runtime.parameters import bad_parameter
from csforest.runtime.progress import stage
from csforest.runtime.text import counted

ENCODER = FindingKind("encoder", "the encoder has too little to go by", outlasts_batch=True)
CUT_OFF = FindingKind("cut_off", counts_rows=True)
UNREADABLE = FindingKind("unreadable", "some images cannot be read", counts_rows=True)
_SIDE = 16  # of an image that has no encoder
_HUGE = 1e15  # its square fits in float32


def with_free_text(table: Table, free_text: Any) -> Table:
    """Make the columns `free_text` text and no others; for "auto", those that read as prose."""
    names = table.names
    is_flat = len(names) == 1 and not table.named and isinstance(table.columns[0], Texts)
    if isinstance(free_text, str) and free_text == "auto":
        chosen = [
            name
            for name, own in zip(names, table if table.matrix is None else (), strict=False)
            if isinstance(own, Categories | Texts)
            and (is_flat or is_prose(list(own.counts()), len(table)))
        ]
    elif isinstance(free_text, str) or not np.iterable(free_text):
        raise bad_parameter("free_text", free_text, '"auto" or a list of columns, perhaps empty')
    else:
        chosen = list(free_text)
    for name in chosen:
        if name not in names:
            hint = suggestion(name, names) or f" The columns are {listing(names)}."
            raise InputError(f"free_text: there is no column {name!r}.{hint}")
    if not chosen and table.matrix is not None:
        return table

    def converted(name: Hashable, column: Any) -> Any:
        kind = Texts if name in chosen else Categories if isinstance(column, Texts) else None
        return kind.conform(column, name) if kind else column

    return replace(table, columns=list(map(converted, table.names, table)))


def suited_to(table: Table, embedder: Embedder | None) -> Table:
    """Check that the user's encoder has something to read. To it, file names may be images."""
    if embedder is None or any(c.kind in embedder.kinds for _, c in encodable(table)):
        return table
    columns = list(table)
    for at, column in enumerate(columns if "image" in embedder.kinds else ()):
        words = column.counts() if isinstance(column, Categories | Texts) else ()
        if words and all(f".{word.rpartition('.')[2].lower()}" in SUFFIXES for word in words):
            columns[at] = Images.conform(column, table.names[at])
    if any(isinstance(column, Images) for column in columns) and "image" in embedder.kinds:
        return replace(table, columns=columns)
    remedies = {
        "text": "Name a column of text with --free-text COLUMN (in Python, free_text=[...]).",
        "image": "Give a folder of images, or keep a column of their paths with --keep COLUMN.",
    }
    raise InputError(
        f"The encoder {embedder.name} reads {' or '.join(f'{k}s' for k in embedder.kinds)}, and no "
        f"column was taken for that. {remedies[embedder.kinds[0]]} Or drop the encoder."
    )


def encodable(table: Table) -> list[tuple[int, Encodable]]:
    """Return the columns of text or images, each after its position."""
    columns = enumerate(table if table.matrix is None else ())
    return [(at, column) for at, column in columns if isinstance(column, Encodable)]


def unread_rows(table: Table) -> Mask | None:
    """Mark the rows with an image that could not be read. None if the table has no images."""
    columns = (column for _, column in encodable(table)) if table.n_encoded else ()
    marks = [own.is_unread for own in columns if isinstance(own, Images)]
    return np.any(marks, axis=0) if marks else None


def _remarks(name: Hashable, items: list[Any], found: Vectors, by: Embedder) -> Iterator[Finding]:
    if n_cut := int(found.is_cut.sum()):
        yield CUT_OFF(
            "note",
            f"In column {name!r}, {n_cut:,} of {counted(len(items), 'text')} are longer than the "
            f"encoder ({by.name}) reads, and are cut off: only their start counts.",
            "If the rest matters, split them, or choose an encoder for longer texts.",
        )
    if unread := [item.source for item, bad in zip(items, found.is_unread, strict=True) if bad]:
        yield UNREADABLE(
            "warning",
            f"{counted(len(unread), 'image')} cannot be read, and count as missing values: "
            f"{listing(unread, 3)}. No best guess is accepted for them.",
            "Repair or remove those files.",
        )


@dataclass(frozen=True, eq=False)
class Vectorizer:
    """An encoder for each column of text or images."""

    embedders: dict[int, Embedder]  # by the column's position
    widths: dict[int, int]
    scales: dict[int, Scale] | None = None  # of the columns with images of more than 8 bits

    @classmethod
    @stage("Preparing the encoder")
    def fit(
        cls, table: Table, embedder: Embedder | None, seen: Sequence[Table]
    ) -> "Vectorizer | None":
        """Choose an encoder for each such column. N-grams and scales come from `seen`."""
        embedders, widths, scales = {}, {}, {}
        for at, column in encodable(table):
            if not (items := column.distinct()[0]):
                continue
            if embedder and column.kind in embedder.kinds:
                own = embedder
            elif isinstance(column, Images):
                own = Pixels(_SIDE)
            else:
                own = Ngrams.fit(text for t in seen for text in t.columns[at].texts() if text)
            if isinstance(column, Images):
                parts: list[Any] = [t.columns[at] for t in seen]
                if scale := scale_of(item for part in parts for item in part.distinct()[0]):
                    scales[at] = scale
            found = own(column.kind, on_scale(items, scales.get(at)))
            if found.is_unread.all():
                raise InputError("None of the training images can be read. Check the files.")
            embedders[at], widths[at] = own, found.matrix.shape[1]
        return cls(embedders, widths, scales or None) if embedders else None

    @property
    def has_ngrams(self) -> bool:
        """Whether it has learned from some texts."""
        return any(isinstance(own, Ngrams) for own in self.embedders.values())

    @property
    def chosen(self) -> Embedder | None:
        """The encoder that the user gave."""
        given = (e for e in self.embedders.values() if not isinstance(e, Ngrams | Pixels))
        return next(given, None)

    def __call__(self, table: Table) -> Table:
        """Append the vectors, each of unit length. That of a missing value is zero."""
        table, columns, findings = table.as_given(), [], list[Finding]()
        for at, embedder in self.embedders.items():
            column: Any = table.columns[at]
            items, places = column.distinct()
            found = embedder(column.kind, on_scale(items, (self.scales or {}).get(at)))
            width = self.widths[at]
            matrix = np.zeros((len(items) + 1, width), np.float32)
            if found.matrix.shape[1] not in (0, width):
                raise InputError(
                    f"The encoder {embedder.name} gives {found.matrix.shape[1]} numbers for an "
                    f"item, but the model was made with one that gave {width}. Give that one."
                )
            matrix[:-1, : found.matrix.shape[1]] = unit_length(found.matrix)
            columns += [numbers_of(values[places]) for values in matrix.T]
            findings += _remarks(table.names[at], items, found, embedder)
            if found.is_unread.any():
                unread = frozenset(item.digest for item in compress(items, found.is_unread))
                marked = replace(column, unread=unread)
                table = replace(table, columns=[marked if c is column else c for c in table])
        return replace(table.extended(columns), n_encoded=len(columns), findings=tuple(findings))


def matrix_of(table: Table, columns: range) -> Matrix:
    """Return some numeric columns side by side. A gap is 0."""
    if table.matrix is not None:
        part = table.matrix[:, columns.start : columns.stop]
        part = part.toarray() if hasattr(part, "toarray") else part
        return np.nan_to_num(np.clip(part.astype(float), -_HUGE, _HUGE).astype("f4", order="C"))
    matrix = np.zeros((len(columns), len(table)), np.float32)
    for row, at in zip(matrix, columns, strict=True):
        if isinstance(column := table.columns[at], Numbers):
            row[:] = np.where(column.missing, 0, column.values).astype(float).clip(-_HUGE, _HUGE)
    return np.ascontiguousarray(matrix.T)
