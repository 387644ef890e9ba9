"""Say what to do next with a batch, and what its labels have bought so far."""

from collections import Counter
from typing import Any, NamedTuple

from scipy.special import bdtrc

from csforest.workflows.views import View
from csforest.workspace.actions import unspelt
from csforest.workspace.asking import ENOUGH_LABELS, LABELS_AFTER_DRIFT
from csforest.workspace.history import checked_rows
from csforest.workspace.labels import JUNK
from csforest.workspace.state import Period
from csforest.workspace.store import Scoring

_BY_CHANCE = 0.01


class Progress(NamedTuple):
    """How far the review of a batch has come."""

    n_labelled: int  # one by one
    n_wanted: int
    n_skipped: int  # of the random rows
    open_groups: list[int]  # that are likely new, and neither named nor dismissed
    is_reliable: bool

    @classmethod
    def of(cls, view: View, delivered: Scoring) -> "Progress":
        """Take stock."""
        scoring = view.scoring
        is_reliable = scoring.summary["reliable"]
        has_drifted = not (is_reliable and delivered.summary["reliable"])
        n_wanted = LABELS_AFTER_DRIFT if has_drifted else ENOUGH_LABELS
        likely = (group.number for group in scoring.groups if group.likely_new)
        return cls(
            len(view.labels.answered),
            min(n_wanted, scoring.entry.n_rows),
            len(view.labels.skipped),
            [number for number in likely if not view.is_settled(number)],
            is_reliable,
        )

    @property
    def next_step(self) -> str:
        """One of "groups", "label", "findings" and "download"."""
        needs_labels = self.n_labelled < self.n_wanted
        if not self.is_reliable:  # a class that has moved forms groups too
            return "label" if needs_labels else "findings"
        if self.open_groups:
            return "groups"
        return "label" if needs_labels else "download"


class Gains(NamedTuple):
    """A batch as it was delivered, beside its last scoring."""

    accepted: tuple[float, float]  # shares of the batch, before and after
    flagged: tuple[float, float]
    learned: list[Any]
    unlearned: list[tuple[Any, int]]  # names that are no classes yet, with their rows here
    n_checked: int  # accepted rows that were labelled as random rows
    n_wrong: int
    is_refuted: bool  # those are more than chance explains

    @classmethod
    def of(cls, view: View, delivered: Scoring, max_error: float) -> "Gains":
        """Compare them."""
        before, after = delivered.summary, view.scoring.summary
        n_rows = delivered.entry.n_rows
        renames = view.renames
        known = {renames.latest(own["name"], delivered.revision) for own in before["classes"]}
        counts = Counter(view.labels.table["label"].tolist())
        period = Period(delivered.entry, view.labels, delivered, view.scoring)
        n_checked, n_wrong = checked_rows(period, renames)
        return cls(
            (before["accepted"], after["accepted"]),
            (before["counts"]["novel"] / n_rows, after["counts"]["novel"] / n_rows),
            [unspelt(text) for text in dict.fromkeys(view.classes) if text not in known],
            [(unspelt(text), n) for text, n in counts.items() if text not in (*view.classes, JUNK)],
            n_checked,
            n_wrong,
            bool(n_wrong and bdtrc(n_wrong - 1, n_checked, max_error) < _BY_CHANCE),
        )
