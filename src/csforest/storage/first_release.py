"""Two ways in which a frozen model of the first release still differs from a later one."""

import zlib
from dataclasses import dataclass

from csforest.core.model import Model
from csforest.core.scoring import Scored
from csforest.data.kinds import Column, Numbers, Times
from csforest.data.schema import Schema
from csforest.data.table import Table
from csforest.diagnostics.units import REPEATS
from csforest.findings import Finding


class TimelessSchema(Schema):
    """It does not say which of its numbers are times, so any of them may be."""

    def _conform(self, at: int, column: Column) -> Column:
        if (self.kinds[at], column.kind) == (Numbers.kind, Times.kind):
            return column
        return super()._conform(at, column)


@dataclass(frozen=True, eq=False)
class UnindexedModel(Model):
    """It cannot leave out the trees that drew a row, and knows its reference batch only whole."""

    fingerprint: tuple[int, int] = (0, 0)  # that batch's number of rows, and a checksum

    def on_later_rows(self, rows: Table, scored: Scored) -> list[Finding]:
        """Warn too if the rows are the reference batch."""
        found = super().on_later_rows(rows, scored)
        n_rows, checksum = self.fingerprint
        if len(rows) == n_rows > 1 and zlib.crc32(self.encoder.encode(rows).data) == checksum:
            text = (
                "These are the reference rows, which the trees were grown on, so too many will "
                "look novel."
            )
            remedy = "Take their results from `reference_` or `freeze --results`, or freeze again."
            found.append(REPEATS("warning", text, remedy))
        return found


def with_old_habits(model: Model, fingerprint: tuple[int, int], knows_times: bool) -> Model:
    """Return the model as it is, unless what was stored shows that it is of the first release."""
    fields = dict(vars(model))
    if not knows_times:
        fields["schema"] = TimelessSchema(**vars(model.schema))
    return UnindexedModel(**fields, fingerprint=fingerprint) if fingerprint[0] else Model(**fields)


def old_habits(model: Model) -> dict[str, object]:
    """Return what a model file says of them."""
    return {
        "fingerprint": model.fingerprint if isinstance(model, UnindexedModel) else (0, 0),
        "knows_times": not isinstance(model.schema, TimelessSchema),
    }
