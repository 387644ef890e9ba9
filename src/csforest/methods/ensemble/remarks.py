"""What the user should know of how a batch was adapted to."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from csforest.errors import listing
from csforest.features.encoding import Encoder
from csforest.features.table import Table
from csforest.insight.causes.artefacts import find_artefacts
from csforest.insight.causes.columns import find_leaks, find_odd_categories
from csforest.insight.causes.scales import find_scales
from csforest.insight.findings import Finding
from csforest.methods.ensemble.census import Census, Training, has_siblings
from csforest.runtime.text import counted

_FEW_TREES = 50  # below this, more than one pair in a thousand has no tree in common
GROUPS_IN_BATCH_ONLY = Finding(
    "groups",
    "warning",
    "The batch has groups, but the training rows have none, so they were taken to be "
    "independent. If they come in groups too, far more rows are missed than promised.",
    "Give the training rows their groups (groups= in `fit`), or a name each if they stand "
    "alone. A grid search passes groups to its splitter only, unless routing is on.",
)


def on_sizes(n_estimators: int, n_batch: int) -> Iterator[Finding]:
    """Point out too few trees, or too few batch rows."""
    if n_estimators < _FEW_TREES:
        yield Finding(
            "few_trees",
            "warning",
            f"{n_estimators} trees are too few: a comparison uses only one tree in seven, so the "
            "sets will be noisy.",
            f"Use at least {_FEW_TREES}, and 1,000 or more for results that matter.",
        )
    if n_batch == 1:
        yield Finding(
            "small_batch",
            "warning",
            "With a batch of one row the trees cannot learn what is new, so novelty detection is "
            "weak. Coverage still holds.",
            "Score more rows together.",
        )


def on_copies(census: Census, n_batch: int) -> Iterator[Finding]:
    """Say how many rows were taken for copies."""
    if copies := census.repeats.summary(census.n_train, n_batch):
        yield Finding(
            "repeats",
            "note",
            f"{copies} Each set of copies counts once, even if a few are equal only by chance.",
        )


def on_recent(census: Census, marked: NDArray[np.bool_]) -> Iterator[Finding]:
    """Say how many of the recent rows were found in the batch."""
    own, batch = np.split(census.values, [census.n_train])
    if not marked.all() and (found := int(np.isin(own[marked], batch).sum())):
        yield Finding(
            "recent",
            "note",
            f"Found in the batch too: {found:,} of the {counted(int(marked.sum()), 'recent row')} "
            "that calibrate. Each is scored without its label, and never counts against itself.",
        )


def on_columns(
    training: Training, batch: Table, encoder: Encoder | None = None, learns: bool = True
) -> Iterator[Finding]:
    """Check each column. Artefacts matter only to a method that `learns` from the batch."""
    table, labels, _ = training.take(np.flatnonzero(training.marked))
    artefacts = list(find_scales(table, batch))
    if learns and not artefacts:
        artefacts = find_artefacts(table, labels, batch, encoder)
    yield from artefacts
    yield from find_leaks(training.table, training.labels)
    named = " ".join(found.text for found in artefacts)
    yield from find_odd_categories(training.table, training.labels, batch, named)


def on_groups(train: Table, batch: Table) -> Iterator[Finding]:
    """Point out a batch that cannot be learned from, and groups that are in both files."""
    cannot_learn = (
        "The trees cannot then learn what is new from it, so novelty detection is weaker."
    )
    if batch.groups is None:
        if has_siblings(train) and len(batch) > 1:
            yield Finding(
                "groups",
                "note",
                f"The batch has no groups, so all of it is taken for one new group. {cannot_learn}",
                "Give each batch row its group, or a name of its own if it stands alone.",
            )
        return
    if train.groups is None and has_siblings(batch):
        yield GROUPS_IN_BATCH_ONLY
    if len(batch) > 1 and not np.ptp(batch.groups.codes):
        yield Finding(
            "groups",
            "note",
            f"The batch is one group. {cannot_learn}",
            "Score more groups together.",
        )
    known = {} if train.groups is None else train.groups.counts()
    if shared := [name for name in batch.groups.counts() if name in known]:
        yield Finding(
            "groups",
            "note",
            f"Training and the batch have {counted(len(shared), 'group')} in common: "
            f"{listing(shared, 3)}. Such rows are scored as if their group were new, by the trees "
            "that saw none of it.",
            "If the names agree only by chance, make them differ.",
        )
