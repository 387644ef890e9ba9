"""Read what a request asks for: its batch, its row, its search and its page."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import urlencode

from csforest.errors import InputError
from csforest.runtime.arrays import Indices
from csforest.workflows.reviewing import Reviewing
from csforest.workflows.views import Search, View
from csforest.workspace.batch import Batch

_PER_PAGE = 48  # rows; they fill a grid of any usual width


class Page(NamedTuple):
    """One page of some rows."""

    rows: Indices
    number: int  # from 1
    n_pages: int
    n_rows: int  # on all pages


def _malformed(name: str) -> InputError:
    return InputError(f"The address has no proper value for {name!r}. Start from the overview.")


class Asked:
    """The fields of an address, and of any form that was sent to it."""

    def __init__(self, session: Reviewing, fields: Mapping[str, Any]) -> None:
        self.session = session
        self._fields = fields

    def text(self, name: str) -> str:
        """Return a field, or the empty text."""
        value = self._fields.get(name, "")
        return value if isinstance(value, str) else ""

    def optional(self, name: str) -> int | None:
        """Return a field that holds a whole number, if it is filled in."""
        if not (text := self.text(name)):
            return None
        if not (text.isascii() and text.isdecimal()) or len(text) > 12:
            raise _malformed(name)
        return int(text)

    def number(self, name: str) -> int:
        """Return one that must be."""
        if (number := self.optional(name)) is None:
            raise _malformed(name)
        return number

    @cached_property
    def any_batch(self) -> Batch | None:
        """The batch, which is the latest unless another is named; None if there is none."""
        return self.session.batch(self.optional("batch"))

    @property
    def batch(self) -> Batch:
        """The same, for a page that needs one."""
        if self.any_batch is None:
            raise InputError("The workspace has no batch yet. Add one on the overview.")
        return self.any_batch

    @property
    def row(self) -> int:
        """A position in the batch."""
        if (row := self.number("row")) >= len(self.batch):
            raise _malformed("row")
        return row

    def view(self, group: int | None = None) -> View:
        """Return the batch as the page saw it, or else as it is."""
        return self.session.view(self.batch, self.optional("scoring"), group)

    def _region(self) -> tuple[float, float, float, float] | None:
        if not (text := self.text("region")):
            return None
        try:
            left, top, right, bottom = map(float, text.split(","))
        except ValueError as error:
            raise _malformed("region") from error
        return left, top, right, bottom

    @property
    def search(self) -> Search:
        """What rows are sought."""
        fields: dict[str, Any] = self.search_fields
        fields["group"] = self.optional("group")
        fields["region"] = self._region()
        return Search(**fields)

    @property
    def search_fields(self) -> dict[str, str]:
        """The same, as it goes into a further address."""
        return {name: self.text(name) for name in Search._fields}

    def page_of(self, rows: Indices) -> Page:
        """Cut out the page that is asked for, or the last."""
        n_pages = max(math.ceil(len(rows) / _PER_PAGE), 1)
        number = min(self.optional("page") or 1, n_pages)
        return Page(rows[(number - 1) * _PER_PAGE : number * _PER_PAGE], number, n_pages, len(rows))

    def address(self, path: str, **fields: Any) -> str:
        """Return an address within the same batch, unless `fields` name another."""
        if "batch" not in fields and self.any_batch is not None:
            fields = {"batch": self.any_batch._entry.id, **fields}
        filled = {name: value for name, value in fields.items() if value not in (None, "")}
        return f"{path}?{urlencode(filled)}" if filled else path
