"""Check that the calibration rows, above all the recent ones, have the batch's mix of classes."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from csforest.diagnostics.remedies import is_of_a_workspace
from csforest.diagnostics.result import Inputs, Result
from csforest.diagnostics.testable import FEWEST_ROWS
from csforest.errors import listing
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Array, Mask
from csforest.runtime.text import counted, percent

_MOST_NAMED = 8
_BY_CHANCE = 1e-3

RECENT = FindingKind("recent", "the recent rows are unlike the batch", voids_proof=True)
UNLABELLED = FindingKind(
    "unlabelled", "recent rows were skipped in labelling", voids_proof=True, outlasts_batch=True
)
NEW_CLASSES = FindingKind("new_classes")
LEARNED = FindingKind("learned")


def on_blanks(blank: Mask) -> Finding:
    """Count the recent rows that were given no label."""
    text = (
        f"Left out, because they have no label: {blank.sum():,} of "
        f"{counted(len(blank), 'recent row')}."
    )
    if blank[blank.argmax() :].all():
        early = (
            "Stopping early keeps the promise, as the order is random. But the fewer rows are "
            "labelled, the further coverage can stray from its average."
        )
        return UNLABELLED("note", f"{text} {early}")
    return UNLABELLED(
        "warning",
        f"{text} If they were skipped or deleted for being hard, the promise is broken: the "
        "thresholds then suit only the easy rows, and the true class is missed too often.",
        "Label every row from the top, and stop where you like. Give a row that is of no known "
        'class any other label, such as "new".',
    )


def on_new_classes(new: Array, n_labelled: int) -> Finding:
    """Count the recent rows whose labels, `new`, are of no class."""
    sizes = pd.Series(new, dtype=object).value_counts()
    named = ", ".join(f"{str(name)!r} ({n:,})" for name, n in sizes.iloc[:_MOST_NAMED].items())
    more = f" and {len(sizes) - _MOST_NAMED:,} more" * (len(sizes) > _MOST_NAMED)
    return NEW_CLASSES(
        "note",
        f"Confirmed new classes, which training lacks: {named}{more}. That is {len(new):,} of "
        f"{counted(n_labelled, 'labelled recent row')} ({percent(len(new) / n_labelled)}). Such "
        "rows are left out of training.",
        "To have a class recognised, learn it: --review, then --learn (in Python, `learn`).",
    )


def on_recent(inputs: Inputs) -> Iterator[Finding]:
    """Say how many of the recent rows were found in the batch."""
    units, marked = inputs.units, inputs.training.marked
    own, batch = np.split(units.values, [units.n_train])
    is_one_sample = inputs.training.n_recent and inputs.training.n_sampled is None
    if is_one_sample and (found := int(np.isin(own[marked], batch).sum())):
        yield RECENT(
            "note",
            f"Found in the batch too: {found:,} of the {counted(int(marked.sum()), 'recent row')} "
            "that you labelled. That is fine: each is scored as if its label were unknown.",
        )


def on_recent_mix(result: Result) -> Iterator[Finding]:
    """Point out the classes that a pool serves though no recent row is of them."""
    if not result.pool or not result.n_recent or len(result) < FEWEST_ROWS:
        return
    if is_of_a_workspace(result):  # a workspace drew the rows itself
        return
    lacking = result.pool.classes & (result.reference.counts() == 0)
    share = float(lacking[result.fit.argmax(axis=1)][~result.is_novel].sum() / len(result))
    if not lacking.any():
        return
    n_rows = len(result.reference.labels)
    which = "" if n_rows == result.n_recent else " that calibrates"
    text = f"No recent row{which} is of {listing(result.classes[lacking])}."
    # Among many classes, some are absent from any sample. Any as many might have been.
    log_ways = math.log(math.comb(int(result.pool.classes.sum()), int(lacking.sum())))
    if log_ways + n_rows * math.log(max(1 - share, 1e-9)) > math.log(_BY_CHANCE):
        yield RECENT("note", text)
        return
    text += f" Yet {percent(share)} of the batch looks like it, so the recent rows are not random."
    yield RECENT("warning", text, "Label the rows that `csforest sample` chooses.")
