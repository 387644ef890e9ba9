"""One batch of a workspace: its result, and the labelling of its rows."""

from collections.abc import Sequence
from dataclasses import replace
from sqlite3 import Connection
from typing import Any

import numpy as np
import pandas as pd

from csforest.data.labels import is_blank, label_array
from csforest.decisions.summary import DecisionSummary
from csforest.diagnostics.near_names import on_near_names
from csforest.discovery.groups import UNGROUPED, NovelGroups
from csforest.errors import InputError, listing
from csforest.findings import announce
from csforest.prediction import Prediction
from csforest.runtime.arrays import Indices
from csforest.runtime.parameters import check_count
from csforest.runtime.text import counted
from csforest.workspace import actions, labels
from csforest.workspace.actions import Entry, spelt, unspelt
from csforest.workspace.asking import choose
from csforest.workspace.database import transaction
from csforest.workspace.labels import CLEARED, GROUP, JUNK, PICKED, RANDOM, SKIPPED, BatchLabels
from csforest.workspace.records import Records
from csforest.workspace.store import Scoring


def _check_name(name: Any) -> None:
    if is_blank(label_array([name]))[0]:
        raise InputError("Rows need a name that is not blank. For junk, use `dismiss`.")


class Batch:
    """A batch in a workspace. Get one from `Workspace.add`, or by its name: `space["2026-03"]`.

    Rows are named by their positions in the batch, from 0. Each change is saved at once.

    Attributes
    ----------
    name : str
    """

    def __init__(self, records: Records, entry: Entry) -> None:
        self._records = records
        self._entry = entry
        self._folder = records.setup.folder
        self.name = entry.name

    def __len__(self) -> int:
        return self._entry.n_rows

    def __repr__(self) -> str:
        return f"<Batch {self.name!r} of {counted(len(self), 'row')}>"

    def _read(self) -> tuple[Scoring, BatchLabels]:
        """Return the last scoring, which may not know the last labels; and those."""
        with transaction(self._folder) as db:
            actions.require_present(db, self._entry)
            own = self._records.log.of_batch(db, self._entry)
            return self._records.scorings.latest(db, self._entry), own

    @property
    def result(self) -> Prediction:
        """The batch's `Prediction`, with all labels so far. After new ones, it is scored again."""
        return self._records.current(self._entry).result

    @property
    def delivered(self) -> pd.DataFrame:
        """Each row's set, group and decision as they were when the batch was added."""
        with transaction(self._folder) as db:
            scoring = self._records.scorings.delivered(db, self._entry)
        numbers = pd.arrays.IntegerArray(scoring.numbers, scoring.numbers == UNGROUPED)
        return scoring.table.assign(group=numbers).set_axis(scoring.ids.index)

    @property
    def labels(self) -> pd.Series:
        """Each row's label, on the batch's index. It is None for junk, and where there is none."""
        scoring, own = self._read()
        named = own.table["label"][own.table["label"] != JUNK]
        meanings = {text: unspelt(text) for text in named.unique()}
        values = np.full(len(self), None, object)
        values[named.index] = np.fromiter((meanings[text] for text in named), object, len(named))
        return pd.Series(values, scoring.ids.index, object, "label")

    def decide(self, max_error: float | None = None) -> pd.DataFrame:
        """Decide each row as `Prediction.decide` does. A labelled row gets its own label.

        Parameters
        ----------
        max_error : float, optional
            The share of the accepted rows that may be wrong, on average; by default the
            workspace's own. It counts only the rows that have no label.

        Returns
        -------
        pandas.DataFrame
            `best_guess`, `confidence` and `accepted`. Junk is never accepted.
        """
        level = self._records.setup.stored["max_error"] if max_error is None else max_error
        scoring = self._records.current(self._entry)
        return self._with_labels(scoring.opinion.applied_to(scoring.result.decide(level)))

    def _decision_summary(self, y_true: Any) -> DecisionSummary:
        """Sum up the decisions, before any row gets its own label."""
        scoring = self._records.current(self._entry)
        result = scoring.result
        own = result._decisions(self._records.setup.stored["max_error"])
        own = own._replace(is_open=own.is_open & scoring.opinion.agrees_with(own.guesses))
        return DecisionSummary.of(own, result, result.all_findings(), y_true)

    def _with_labels(self, decided: pd.DataFrame) -> pd.DataFrame:
        given, junk = self.labels.to_numpy(), self._read()[1].junk
        has_label = ~pd.isna(given)
        guesses = np.where(has_label, given, decided["best_guess"].to_numpy(object))
        confidence = np.where(has_label, 1.0, decided["confidence"])
        accepted = has_label | decided["accepted"].to_numpy()
        confidence[junk], accepted[junk] = 0, False
        return decided.assign(
            best_guess=label_array(guesses.tolist()), confidence=confidence, accepted=accepted
        )

    def novel_groups(self) -> NovelGroups:
        """Return the groups among the flagged rows. Each keeps its number across batches.

        A group may be likely new by the evidence of several batches together. Junk is left out.

        Returns
        -------
        NovelGroups
        """
        return self._groups(self._records.current(self._entry))

    def explain(self) -> pd.DataFrame:
        """Say why each flagged row fits no class, as `CSForest.explain` does.

        Returns
        -------
        pandas.DataFrame
            `novelty_rank`, `best_guess` and `reason`, on the batch's index.
        """
        scoring, reasons = self._records.explained(self._entry)
        opinion = scoring.opinion
        columns = {
            "novelty_rank": scoring.result.novelty_rank,
            "best_guess": opinion.names[opinion.guesses],
            "reason": reasons,
        }
        return pd.DataFrame(columns, scoring.ids.index)

    def _groups(self, scoring: Scoring) -> NovelGroups:
        numbers = scoring.numbers
        own_labels = self._read()[1]
        numbers[np.isin(numbers, self._records.dismissed_groups())] = UNGROUPED
        numbers[own_labels.junk] = numbers[own_labels.struck] = UNGROUPED
        sizes = pd.Series(numbers).value_counts()
        kept = (
            own._replace(size=int(sizes[own.number]))
            for own in scoring.groups
            if own.number in sizes
        )
        return replace(scoring.novel_groups, labels=numbers, groups=tuple(kept))

    def to_label(self, n: int = 40) -> Indices:
        """Choose rows to label. Label them in this order, and stop where you like.

        Half are random rows, which keep the promises, and half are those that teach the most. After
        drift all are random. Do not skip a row for being hard: that is noticed, and weakens the
        promise. Nothing is scored again here, so the choice rests on the last result.

        Parameters
        ----------
        n : int
            How many rows; fewer if no more are left.

        Returns
        -------
        int ndarray
            Positions in the batch. Asking again gives the same rows, until they have labels.
        """
        n = check_count("n", n)
        scoring, _ = self._read()
        is_hidden = np.isin(scoring.numbers[scoring.teaching], self._records.dismissed_groups())
        teaching = scoring.teaching[~is_hidden]
        order = labels.random_order(self._entry, self._records.seed)
        with transaction(self._folder, writing=True) as db:
            own = self._records.log.of_batch(db, self._entry)
            n_drawn = labels.n_drawn(db, self._entry)
            rows, n_drawn = choose(
                n, order, teaching, own, n_drawn, not scoring.summary["reliable"]
            )
            labels.note_drawn(db, self._entry, n_drawn)
        return rows

    def _positions(self, rows: Any) -> Indices:
        given = np.atleast_1d(np.asarray(rows))
        if given.dtype == bool and given.shape == (len(self),):
            return np.flatnonzero(given)
        if given.size and (given.dtype.kind not in "iu" or given.ndim > 1):
            raise InputError(
                "Name rows by their positions in the batch, as `to_label` gives them, or by one "
                "boolean for each row."
            )
        if len(odd := given[(given < 0) | (given >= len(self))]):
            raise InputError(
                f"The batch has no row {odd[0]}: its positions run from 0 to {len(self) - 1}."
            )
        return given.astype(np.intp)

    def _insert(
        self,
        db: Connection,
        rows: Indices,
        texts: Sequence[str],
        words: str,
        as_group: bool = False,
    ) -> None:
        actions.require_present(db, self._entry)
        how = np.full(len(rows), GROUP if as_group else PICKED, object)
        if not as_group and (n_drawn := labels.n_drawn(db, self._entry)):
            drawn = labels.random_order(self._entry, self._records.seed)[:n_drawn]
            how[np.isin(rows, drawn)] = RANDOM
        kind = actions.SKIP if set(texts) == {SKIPPED} else actions.LABEL
        action = actions.begin_action(db, kind, f"{words} in {self.name!r}")
        labels.insert_labels(db, action, self._entry, zip(rows, texts, how, strict=True))

    def _record(
        self, rows: Indices, texts: Sequence[str], words: str, as_group: bool = False
    ) -> None:
        """Save some answers as one action, and then ask about any name that looks like a slip."""
        if not len(rows):
            return
        with transaction(self._folder, writing=True) as db:
            names = self._records.names(db)
            self._insert(db, rows, texts, words, as_group)
        fresh = (unspelt(text) for text in dict.fromkeys(texts) if text not in labels.NO_LABELS)
        announce(on_near_names(fresh, names))

    def label(self, rows: Any, labels: Any) -> None:
        """Record labels. Nothing is scored again until a result is asked for.

        A new name becomes a class once it has five rows. In a group that is likely new, each label
        stands for the nearest rows too, unless its row was a random one.

        Parameters
        ----------
        rows : int, or array-like of int
            Positions in the batch. A row that has a label already gets the new one.
        labels : one label, or one for each row
            None, or a blank, takes a row's label away.
        """
        rows = self._positions(rows)
        is_one = isinstance(labels, tuple) and len(labels) != len(rows)
        given = label_array(
            labels if pd.api.types.is_list_like(labels) and not is_one else [labels] * len(rows)
        )
        if len(given) != len(rows):
            raise InputError(
                f"There are {len(rows):,} rows but {len(given):,} labels. Give one a row."
            )
        blank = is_blank(given)
        texts = [
            CLEARED if gap else spelt(own) for own, gap in zip(given.tolist(), blank, strict=True)
        ]
        names = listing(dict.fromkeys(given[~blank].tolist()), 3) or "nothing"
        self._record(rows, texts, f"Labelled {counted(len(rows), 'row')} as {names}")

    def name_group(self, number: int, name: Any, without: Any = ()) -> None:
        """Give a name to all rows of a novel group, but for those with a label of their own.

        Parameters
        ----------
        number : int
            As `novel_groups` last gave it.
        name : label
            A new name, or that of a class. Groups with one name are one class.
        without : array-like of int, optional
            The positions of rows that do not belong.
        """
        _check_name(name)
        members = np.setdiff1d(self._members(number), self._positions(without))
        self._name_members(number, members, name)

    def _name_members(self, number: int, members: Indices, name: Any) -> None:
        rows = np.setdiff1d(members, self._read()[1].struck)
        self._name_all(rows, name, f"Named group {number} ({counted(len(rows), 'row')})")

    def _name_all(self, rows: Indices, name: Any, words: str) -> None:
        self._record(rows, [spelt(name)] * len(rows), f"{words} {str(name)!r}", as_group=True)

    def name_rows(self, rows: Any, name: Any) -> None:
        """Give one name to rows that you chose together, and did not read one by one.

        They train, and never calibrate. A row's own label outranks this one.

        Parameters
        ----------
        rows : int, or array-like of int
        name : label
        """
        _check_name(name)
        rows = np.unique(self._positions(rows))
        self._name_all(rows, name, f"Named a selection of {counted(len(rows), 'row')}")

    def strike(self, rows: Any, out: bool = True) -> None:
        """Strike rows out of their group. They lose any name that came from it, and get no other.

        Parameters
        ----------
        rows : int, or array-like of int
        out : bool
            False puts them back.
        """
        if not len(rows := self._positions(rows)):
            return
        words = "Struck {} out of a group" if out else "Put {} back into a group"
        with transaction(self._folder, writing=True) as db:
            actions.require_present(db, self._entry)
            text = f"{words.format(counted(len(rows), 'row'))} in {self.name!r}"
            action = actions.begin_action(db, actions.STRIKE, text)
            labels.insert_strikes(db, action, self._entry, rows, out)

    def _dismiss_members(self, number: int, members: Indices) -> None:
        """Dismiss a group, but for the rows that were struck out or have a label of their own."""
        own = self._read()[1]
        rows = np.setdiff1d(members, np.union1d(own.struck, own.answered))
        words = f"Dismissed group {number} ({counted(len(rows), 'row')}) as junk"
        self._record(rows, [JUNK] * len(rows), words, as_group=True)

    def _members(self, number: int) -> Indices:
        """Find a group in the last scoring that had it, as it may have been learned since."""
        with transaction(self._folder) as db:
            found = self._records.scorings.with_group(db, self._entry, number)
        rows = np.flatnonzero(found.numbers == number)
        if number == UNGROUPED or not len(rows):
            known = ", ".join(str(group.number) for group in found.groups[:20]) or "none"
            raise InputError(f"The batch has no group {number!r}. Its groups are: {known}.")
        return rows

    def dismiss(self, rows: Any) -> None:
        """Mark rows as junk: of no class, and not to be learned or shown again.

        If they are most of a group, that group is hidden in later batches too.

        Parameters
        ----------
        rows : int, or array-like of int
        """
        rows = self._positions(rows)
        self._record(rows, [JUNK] * len(rows), f"Dismissed {counted(len(rows), 'row')} as junk")

    def skip(self, rows: Any) -> None:
        """Put rows at the end of what `to_label` offers. Skipping a random row is noticed.

        Parameters
        ----------
        rows : int, or array-like of int
        """
        rows = self._positions(rows)
        self._record(rows, [SKIPPED] * len(rows), f"Skipped {counted(len(rows), 'row')}")
