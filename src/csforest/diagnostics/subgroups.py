"""Point out the subgroups that have too few labelled rows for a promise of their own."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from csforest.conformal.cells import FEWEST_IN_A_SUBGROUP
from csforest.conformal.record import CalibrationRecord
from csforest.diagnostics.result import Result
from csforest.errors import listing
from csforest.findings import Finding, FindingKind, Severity
from csforest.runtime.arrays import Mask
from csforest.runtime.text import counted

_OF_WEIGHT = 0.05  # a share of the batch
_MOST_NAMED = 4
SMALL_SUBGROUP = FindingKind(
    "small_subgroup", "some subgroups have no promise of their own", counts_rows=True
)
NEW_SUBGROUP = FindingKind("new_subgroup", "some rows are of a new subgroup", counts_rows=True)
_FALLBACK = "They are compared with the labelled rows of all subgroups, and have no promise."


def has_own_cell(record: CalibrationRecord) -> Mask:
    """Say for each subgroup and class whether coverage is promised there."""
    assert record.within
    is_promised = np.zeros((len(record.within.names), len(record.classes)), bool)
    for cell in record._cells():
        if cell.subgroup is not None:
            is_promised[cell.subgroup, cell.classes] = True
    return is_promised


def on_subgroups(result: Result) -> Iterator[Finding]:
    """Name the batch's subgroups that are new, and those that are too small for some class."""
    if not result.within or result.subgroups is None:
        return
    places, where = result._batch.subgroups, listing(result.within.columns)
    if (is_new := places < 0).any():
        yield NEW_SUBGROUP(
            "warning",
            f"In {where}, no labelled row has {listing(pd.unique(result.subgroups[is_new]), 3)}, "
            f"as {counted(int(is_new.sum()), 'row does', 'rows do')} here. {_FALLBACK}",
            "If the name is misspelt, correct it. Otherwise label some rows of that subgroup.",
        )
    sizes = np.bincount(places[~is_new], minlength=len(result.within.names))
    is_short = ~has_own_cell(result) & (sizes > 0)[:, None]
    if not is_short.any():
        return
    n_rows = np.zeros(is_short.shape, np.intp)
    np.add.at(n_rows, (places[~is_new], result._batch.resembled[~is_new]), 1)
    cells = np.argwhere(is_short)[np.argsort(-n_rows[is_short], kind="stable")]
    names = [f"{str(result.classes[k])!r} in {result.within.names[at]!r}" for at, k in cells]
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    units = "rows" if result.reference_groups is None else "subjects"
    severity: Severity = "warning" if n_rows[is_short].sum() >= _OF_WEIGHT * len(result) else "note"
    yield SMALL_SUBGROUP(
        severity,
        f"A threshold within {where} needs {FEWEST_IN_A_SUBGROUP} labelled {units} to calibrate "
        f"on, and there are fewer for {', '.join(names[:_MOST_NAMED])}{more}. {_FALLBACK}",
        "Label more such rows, merge small subgroups, or pass --coverage overall.",
    )
