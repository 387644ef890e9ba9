"""Each row's answer as it stands: one scoring of a batch, with today's labels and names."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from csforest.discovery.groups import UNGROUPED, Group
from csforest.errors import InputError
from csforest.runtime.arrays import Array, Indices, Mask
from csforest.workflows.contents import Contents
from csforest.workspace.actions import Renames, spelt, unspelt
from csforest.workspace.details import kept_reasons
from csforest.workspace.labels import JUNK, SKIPPED, BatchLabels
from csforest.workspace.store import Scoring

ACCEPTED, OPEN, LABELLED, DISMISSED = DECISIONS = "accepted", "open", "labelled", "junk"
_NO_LABEL = ""  # no label is spelt so


class Search(NamedTuple):
    """What rows must have. A field that is empty lets all rows through."""

    words: str = ""
    name: str = ""  # of the row's label, or else of its best guess, as the database spells it
    status: str = ""
    group: int | None = None
    decision: str = ""  # one of `DECISIONS`, or "skipped"
    region: tuple[float, float, float, float] | None = None  # left, top, right, bottom


class RowAnswer(NamedTuple):
    """All that is said of one row."""

    row: int
    name: str
    status: str
    plausible: list[tuple[Any, float]]  # the classes of its set, each with its p-value
    decision: str
    label: Any  # its own, or else its best guess
    group: int
    reason: str | None  # None if it is yet to be worked out
    is_struck: bool


def digest_of_rows(rows: Indices) -> str:
    """Return a key by which a page can say which rows it showed."""
    return hashlib.sha256(np.sort(rows).astype("<i8").tobytes()).hexdigest()[:16]


class View:
    """One batch at one moment."""

    def __init__(
        self,
        contents: Contents,
        scoring: Scoring,
        labels: BatchLabels,
        renames: Renames,
        dismissed: Sequence[int],
    ) -> None:
        self.contents = contents
        self.scoring = scoring
        self.labels = labels
        self.dismissed = dismissed  # the numbers of groups
        self.renames = renames

    def _now(self, texts: Sequence[str]) -> Array:
        return np.array([self.renames.latest(own, self.scoring.revision) for own in texts], object)

    @cached_property
    def classes(self) -> Array:
        """The name of each column of the sets, as the database spells it today."""
        return self._now([own["name"] for own in self.scoring.summary["classes"]])

    @cached_property
    def guessed(self) -> Array:
        """The same for the names among which it guessed."""
        return self._now(self.scoring.summary["names"])

    @cached_property
    def _given(self) -> Array:
        given = np.full(self.scoring.entry.n_rows, _NO_LABEL, object)
        given[self.labels.table.index] = self.labels.table["label"].to_numpy()
        return given

    @cached_property
    def names(self) -> Array:
        """Each row's label, or else its best guess."""
        guesses = self.guessed[self.scoring.arrays["guesses"]]
        return np.where(self._given == _NO_LABEL, guesses, self._given)

    @cached_property
    def statuses(self) -> Array:
        """Each row's status."""
        return np.asarray(self.scoring.table["status"].to_numpy())

    @cached_property
    def decisions(self) -> Array:
        """Each row's one of `DECISIONS`."""
        accepted = self.scoring.table["accepted"].to_numpy()
        decisions = np.array([OPEN, ACCEPTED], object)[accepted.astype(np.intp)]
        decisions[self.labels.table.index] = LABELLED
        decisions[self.labels.junk] = DISMISSED
        return decisions

    @cached_property
    def numbers(self) -> Indices:
        """Each row's group."""
        numbers = self.scoring.numbers
        numbers[self.labels.struck] = UNGROUPED
        return numbers

    @cached_property
    def reasons(self) -> Array | None:
        """Each row's reason, once they have been worked out."""
        return kept_reasons(self.scoring)

    def group(self, number: int) -> Group:
        """Return one of the scoring's groups."""
        for group in self.scoring.groups:
            if group.number == number:
                return group
        raise InputError(f"The batch has no group {number}. Choose one from its list of groups.")

    def members(self, number: int) -> Indices:
        """Return a group's rows, struck out or not. Any strays come last."""
        place = 1 + self.scoring.groups.index(self.group(number))
        rows = np.flatnonzero(self.scoring.places == place)
        points = self.scoring.arrays[f"points{place}"]
        distances = np.linalg.norm(points - points.mean(axis=0), axis=1)
        return rows[np.argsort(distances, kind="stable")]

    def labels_in(self, number: int) -> list[tuple[Any, int]]:
        """Count the labels of a group's rows, the commonest first. Junk is left out."""
        counts = Counter(self._given[self.numbers == number].tolist()).most_common()
        return [(unspelt(text), n) for text, n in counts if text not in (_NO_LABEL, JUNK)]

    def is_settled(self, number: int) -> bool:
        """Say whether a group has been dismissed, or most of its rows have labels."""
        given = self._given[self.numbers == number]
        return number in self.dismissed or 2 * int(np.count_nonzero(given)) >= len(given)

    def _in_region(self, region: tuple[float, ...]) -> Mask:
        if (places := self.contents.places) is None:
            raise InputError("The map has not been drawn yet. Clear the filters, and wait for it.")
        return np.asarray(((region[:2] <= places) & (places <= region[2:])).all(axis=1))

    def find(self, search: Search) -> Indices:
        """Return the rows that match, in the batch's order. One whose id was typed comes first."""
        found = np.ones(self.scoring.entry.n_rows, bool)
        if search.name:
            found &= self.names == search.name
        if search.status:
            found &= self.statuses == search.status
        if search.group is not None:
            found &= self.numbers == search.group
        if search.decision == SKIPPED:
            found &= np.isin(np.arange(len(found)), self.labels.passed)
        elif search.decision:
            found &= self.decisions == search.decision
        if search.region:
            found &= self._in_region(search.region)
        if not search.words.strip():
            return np.flatnonzero(found)
        is_exact = self.contents.with_id(search.words)
        others = self.contents.with_words(search.words) & ~is_exact
        return np.append(np.flatnonzero(found & is_exact), np.flatnonzero(found & others))

    def _plausible(self, row: int) -> list[tuple[Any, float]]:
        result = self.scoring.result
        p_values = result.defined_p_values[row]
        found: dict[str, float] = {}  # two classes may have been merged since
        for k in sorted(np.flatnonzero(result.sets[row]), key=lambda k: -p_values[k]):
            found.setdefault(self.classes[k], float(p_values[k]))
        return [(unspelt(text), p_value) for text, p_value in found.items()]

    def answer(self, row: int) -> RowAnswer:
        """Gather it for one row."""
        decision = self.decisions[row]
        reason: str | None = ""
        if self.statuses[row] == "novel":
            reason = None if self.reasons is None else self.reasons[row]
        return RowAnswer(
            row,
            self.contents.name_of(row),
            self.statuses[row],
            self._plausible(row),
            decision,
            None if decision == DISMISSED else unspelt(self.names[row]),
            int(self.numbers[row]),
            reason,
            row in self.labels.struck,
        )

    def likely_names(self, row: int, names: Sequence[Any], most: int) -> list[Any]:
        """Return the likeliest of some names, and the newest, in an order that suggests none."""
        in_use = {spelt(name): name for name in names}
        guess = self.guessed[self.scoring.arrays["guesses"][row]]
        unlearned = [text for text in in_use if text not in self.classes]
        by_fit = self.classes[np.argsort(-self.scoring.result.fit[row], kind="stable")]
        ranked = dict.fromkeys([guess, *unlearned[-most // 3 :], *by_fit])
        chosen = [in_use[text] for text in ranked if text in in_use][:most]
        return sorted(chosen, key=lambda name: str(name).casefold())
