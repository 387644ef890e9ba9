"""Check the rows that belong together: copies of one another, or of one subject, site or day."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from csforest.conformal.pools import cohorts, group_weights, rows_needed
from csforest.data.table import Table
from csforest.data.units import (
    BATCH_GROUP,
    BATCH_ROW,
    OTHER_SITE,
    TRAINING_GROUP,
    Units,
    has_siblings,
)
from csforest.diagnostics.result import Inputs, Result
from csforest.diagnostics.sizes import short_classes
from csforest.errors import listing
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Array, Bytes, Indices, Keys
from csforest.runtime.text import counted, percent

_FEW_SINGLES, _FEWEST_VALUES, _LEVEL = 0.05, 10, 2e-2
_MUCH_OF_A_CLASS = 1 / 3
REPEATS = FindingKind(
    "repeats", "repeated rows may cost coverage", voids_proof=True, outlasts_batch=True
)
GROUPS = FindingKind(
    "groups",
    "the batch's subjects are not like those of the labelled rows",
    voids_proof=True,
    outlasts_batch=True,
)
FEW_GROUPS = FindingKind("few_groups", "coverage is only approximate", at_any_level=True)
UNEQUAL_GROUPS = FindingKind(
    "unequal_groups", "subjects with many rows are missed more often", at_any_level=True
)
_IN_BATCH_ONLY = GROUPS(
    "warning",
    "The batch names each row's subject, but the training rows do not, so they were taken to be "
    "independent. If they share subjects too, far more rows are missed than promised.",
    "Say which subject each training row is from (--subject COLUMN, or groups= in `fit`); a row "
    "that stands alone needs a name of its own. A grid search passes `groups` to its splitter "
    "only, unless routing is on.",
)
_ERRORS = 3  # standard ones


def _lack_singles(values: Keys, labels: Indices) -> list[int]:
    """Return the classes in which too few values occur just once, by Fisher's exact test.

    A larger sample has fewer such values by nature, so a class is measured against those at least
    half its size.
    """
    counts = pd.DataFrame({"label": labels, "value": values}).value_counts()
    label = counts.index.get_level_values("label").to_numpy()
    rows, distinct, singles = (
        np.bincount(label, weights) for weights in (counts, None, counts == 1)
    )
    found = []
    for k in np.flatnonzero(rows > distinct):
        peers = rows >= rows[k] / 2
        peers[k] = False
        n_distinct, n_singles = int(distinct[peers].sum()), int(singles[peers].sum())
        if n_singles and distinct[k] >= _FEWEST_VALUES and singles[k] <= _FEW_SINGLES * distinct[k]:
            from scipy.stats import hypergeom

            in_all = n_distinct + distinct[k], n_singles + singles[k]
            if hypergeom.cdf(singles[k], *in_all, distinct[k]) < _LEVEL:
                found.append(int(k))
    return found


def _count_of_copies(inputs: Inputs) -> str | None:
    """Count the copies in a sentence. Only a sample of the batch may have been read."""
    train, batch = np.split(inputs.units.is_copy, [inputs.units.n_train])
    nouns = "training row", "batch row" if len(batch) == inputs.n_batch else "sampled batch row"
    parts = [
        f"{copies.sum():,} of {counted(len(copies), noun)}"
        for copies, noun in zip((train, batch), nouns, strict=True)
        if copies.any()
    ]
    verb = "is a copy of another" if inputs.units.is_copy.sum() == 1 else "are copies of others"
    return f"{' and '.join(parts)} {verb}." if parts else None


def on_copies(inputs: Inputs) -> Iterator[Finding]:
    """Say how many rows CSForest took for copies, and which classes may hide more."""
    if inputs.baseline:
        return
    if copies := _count_of_copies(inputs):
        how = "Equal rows are no further evidence, so they count once. Each still gets its result."
        yield REPEATS("note", f"{copies} {how}")
    yield from _on_oversampling(inputs.units, inputs.training.labels, inputs.training.classes)


def on_counted_copies(inputs: Inputs) -> Iterator[Finding]:
    """Warn that a baseline does not allow for copies."""
    if inputs.baseline and (copies := _count_of_copies(inputs)):
        risk = f"{inputs.baseline} counts every copy as a row, so its error rates may not hold."
        yield REPEATS("warning", f"{copies} {risk}", "Drop the copies, or use CSForest.")


def on_reference_rows(kinds: Bytes) -> Iterator[Finding]:
    """Say that a frozen model was sent rows of its own batch."""
    if (kinds == BATCH_ROW).any():
        yield REPEATS(
            "note",
            "Some of these are reference rows: they were in the batch that the model was frozen "
            "with. "
            "Each is scored by the trees that left it out, so coverage still holds.",
        )


def _on_oversampling(units: Units, labels: Indices, classes: Array) -> Iterator[Finding]:
    own, new = np.split(units.values, [len(labels)])
    kept = np.flatnonzero(~units.is_copy[: len(labels)])
    own, labels = own[kept], labels[kept]
    remedy = "If the rows were oversampled, coverage will not hold: give each row once."
    if units.is_discrete:
        if doubtful := _lack_singles(own, labels):
            yield REPEATS(
                "warning",
                f"Nearly every row of {listing(classes[doubtful])} occurs several times, unlike "
                "those of other classes. The data is so discrete that this may be chance, so all "
                "of them count.",
                remedy,
            )
        return
    is_tie, in_batch = units.is_tie[kept], np.isin(own, new)
    # A batch that holds the training rows themselves confirms nothing.
    is_resent = (in_batch & ~is_tie).sum() > (~is_tie).sum() / 2
    unconfirmed = np.bincount(labels, is_tie & (is_resent | ~in_batch))
    if len(much := np.flatnonzero(unconfirmed > _MUCH_OF_A_CLASS * np.bincount(labels))):
        yield REPEATS(
            "warning",
            f"Much of {listing(classes[much])} is a few rows that occur very often, though "
            "not among the batch's other rows. They are taken for real observations, as from a "
            "sensor that sticks, so all of them count.",
            remedy,
        )


def on_groups(inputs: Inputs) -> Iterator[Finding]:
    """Point out a batch that cannot be learned from, and groups that are in both files."""
    train, batch = inputs.training.table, inputs.batch
    cannot_learn = "The trees cannot then learn what is new from it, so fewer new rows are flagged."
    if batch.groups is None:
        if has_siblings(train) and len(batch) > 1:
            yield GROUPS(
                "note",
                "The batch does not name its rows' subjects, so all of it is taken for one new "
                f"subject. {cannot_learn}",
                "Add the column of --subject (groups= in Python) to the batch. A row that stands "
                "alone needs a name of its own.",
            )
        return
    if train.groups is None and has_siblings(batch):
        yield _IN_BATCH_ONLY
    if len(batch) > 1 and not np.ptp(batch.groups.codes):
        yield GROUPS(
            "note", f"The batch is one subject. {cannot_learn}", "Score more subjects together."
        )
    known = {} if train.groups is None else train.groups.counts()
    if shared := [name for name in batch.groups.counts() if name in known]:
        yield GROUPS(
            "note",
            f"Training and the batch have {counted(len(shared), 'subject')} in common: "
            f"{listing(shared, 3)}. Such rows are scored as if their subject were new, by the "
            "trees "
            "that saw none of it.",
            "If the names agree only by chance, make them differ.",
        )


def on_few_groups(result: Result) -> Iterator[Finding]:
    """Name the classes with too few groups for the proof."""
    n_groups = result.n_groups
    if not len(few := np.flatnonzero(n_groups < result.n_calibration)):
        return
    lone = " A class with one subject shows nothing of how subjects differ, and may fare far worse."
    yield FEW_GROUPS(
        "warning",
        f"Coverage is approximate, not proved. At alpha={result.alpha:g} the proof needs labelled "
        f"rows from {rows_needed(result.alpha)} subjects for each class, but "
        f"{short_classes(result, few, n_groups)}. For a new subject, more than "
        f"{100 * result.alpha:g}% of such a class's rows may be missed."
        f"{lone if (n_groups[few] == 1).any() else ''}",
        "Label rows from more subjects (the values of --subject, or of groups= in Python).",
    )


def on_unequal_groups(result: Result) -> Iterator[Finding]:
    """Warn if the large groups fit worst. Each has one vote, so more rows than alpha are missed."""
    if (groups := result.reference_groups) is None or not len(groups):
        return
    labels, pool = result.reference.labels, result.pool
    rows = pd.DataFrame({"score": result.reference_fit.of_own_class(), "group": groups})
    rows["set"] = cohorts(labels, pool.classes) if pool else labels
    rows["vote"] = rows.groupby("set")["group"].transform(group_weights)
    votes = rows.sort_values("score").groupby("set")["vote"]
    rows["missed"] = votes.cumsum() <= result.alpha * votes.transform("sum")
    by_group = rows.groupby("group")["missed"].agg(["mean", "size"])
    of_rows, of_groups = rows["missed"].mean(), by_group["mean"].mean()
    uneven = by_group["size"] / len(rows) - 1 / len(by_group)
    error = by_group["mean"].std(ddof=0) * np.sqrt(np.square(uneven).sum())
    if of_rows > 2 * result.alpha and of_rows - of_groups > _ERRORS * error:
        yield UNEQUAL_GROUPS(
            "warning",
            "Coverage is an average in which each subject counts once, and the subjects with many "
            "rows fit their classes worst. Counted by rows, "
            f"{percent(of_rows)} of the labelled ones would be missed.",
            "If every row matters alike, lower alpha. Or label random rows of the batch (csforest "
            "sample), and leave out --subject (groups= in Python).",
        )


def on_later_groups(
    table: Table, had_groups: bool, expects_groups: bool, sites: Sequence[str]
) -> Iterator[Finding]:
    """Check that rows for a frozen model have groups if, and only if, its own rows had."""
    if table.groups is None and sites:
        yield GROUPS(
            "note",
            "These rows name no subject, so they are taken to be from "
            f"{listing(sites)}. Coverage is not promised for rows of any other subject.",
            "Give each row its subject, as when the model was frozen.",
        )
    elif table.groups is None and expects_groups:
        yield GROUPS(
            "note",
            "These rows name no subject, so they are taken to be from a new one. A row from a "
            "subject of the reference batch is then missed more often than promised.",
            "Give each row its subject, as when the model was frozen.",
        )
    elif not had_groups and not sites and has_siblings(table):
        yield _IN_BATCH_ONLY


def on_known_groups(kinds: Bytes) -> Iterator[Finding]:
    """Say what a frozen model knew the groups to be. With no count, a stream is told once."""
    if ((kinds == TRAINING_GROUP) | (kinds == BATCH_GROUP)).any():
        yield GROUPS(
            "note",
            "Some of these rows are from subjects that the trees were grown on. They are scored as "
            "if their subject were new, by the trees that saw none of it.",
        )
    if (kinds == OTHER_SITE).any():
        yield GROUPS(
            "warning",
            "Some of these rows are from another subject than the recent rows that this model was "
            "calibrated on, so coverage is not promised for them.",
            "Label random rows of that subject, calibrate on them, and freeze again.",
        )
