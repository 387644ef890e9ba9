"""Read what has been stored of each scoring of a batch, and add to it."""

import json
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from sqlite3 import Connection
from typing import Any

import numpy as np
import pandas as pd

from csforest.data.labels import label_array
from csforest.diagnostics.verdict import Answer
from csforest.discovery.groups import UNGROUPED, Group, NovelGroups
from csforest.discovery.reasons import Trait
from csforest.findings import Finding
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Indices
from csforest.storage.schema import plain, restored
from csforest.workspace.actions import Entry, now, unspelt
from csforest.workspace.asking import teaching_order
from csforest.workspace.database import damaged
from csforest.workspace.files import RESULTS, read_parquet
from csforest.workspace.opinion import Opinion
from csforest.workspace.results import read_result
from csforest.workspace.tables import read_ids

_MOST_EXAMPLES = 30  # of a group's rows, by which it is known in later batches


class Scoring:
    """One result of one batch. Its files are read when they are first needed."""

    def __init__(self, db: Connection, folder: Path, entry: Entry, line: Any) -> None:
        self.folder = folder
        self.entry = entry
        self.id: int = line["id"]
        self.token: str = line["token"]
        self.revision: int = line["revision"]  # of the labels that it knew
        self.time: str = line["time"]
        self.summary: dict[str, Any] = json.loads(line["summary"])
        query = "SELECT number, json FROM groups WHERE scoring = ? ORDER BY place"
        stored = [(number, json.loads(text)) for number, text in db.execute(query, (self.id,))]
        self.groups = [_group(number, own) for number, own in stored]
        self.examples = [np.array(own["examples"], np.intp) for _, own in stored]

    @cached_property
    def ids(self) -> pd.DataFrame:
        """The columns that name the batch's rows, on its index."""
        return read_ids(self.folder, self.entry.token, self.entry.n_rows)

    @cached_property
    def _read(self) -> tuple[Prediction, dict[str, Array]]:
        return read_result(self.folder, self.token, self.ids.index)

    @property
    def result(self) -> Prediction:
        """The sets, and all that they rest on."""
        return self._read[0]

    @property
    def arrays(self) -> dict[str, Array]:
        """What was stored beside the result."""
        return self._read[1]

    @property
    def opinion(self) -> Opinion:
        """The guesses among all names."""
        names = label_array(list(map(unspelt, self.summary["names"])))
        return Opinion(names, self.arrays["guesses"], self.arrays["margin"])

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each row's answer, as it was given then. `group` holds places, and not yet numbers."""
        return read_parquet(self.folder, f"{RESULTS}/{self.token}.table")[0].to_pandas()

    @cached_property
    def places(self) -> Indices:
        """Each row's group, by its place among `groups` from 1."""
        return np.asarray(self.table["group"].to_numpy())

    @cached_property
    def teaching(self) -> Indices:
        """The rows whose labels would teach most, in order."""
        return teaching_order(self.groups, self.places, self.arrays)

    @cached_property
    def answer(self) -> Answer:
        """The verdict in brief. The first format did not store it."""
        if stored := self.summary.get("answer"):
            return Answer(*stored)
        return Answer.of(self.result, self.findings)

    @property
    def findings(self) -> list[Finding]:
        """What the checks found, the worst first."""
        return [Finding(**own) for own in self.summary["findings"]]

    @property
    def numbers(self) -> Indices:
        """Each row's group."""
        numbers = np.array([UNGROUPED, *(group.number for group in self.groups)])
        return np.asarray(numbers[self.places])

    @property
    def novel_groups(self) -> NovelGroups:
        """The groups, under their lasting numbers."""
        return NovelGroups(self.numbers, tuple(self.groups))


def _group(number: int, stored: dict[str, Any]) -> Group:
    own = {name: stored[name] for name in Group._fields[1:]}
    own["traits"] = tuple(Trait(*trait) for trait in stored["traits"])
    own["nearest_class"] = restored([stored["nearest_class"]])[0]
    return Group(number, **own)


def scoring_line(db: Connection, folder: Path, entry: Entry, order: str, *values: int) -> Any:
    """Return the first of a batch's scorings in some `order`."""
    query = f"SELECT * FROM scorings WHERE batch = ? ORDER BY {order} LIMIT 1"
    if (line := db.execute(query, (entry.id, *values)).fetchone()) is None:
        raise damaged(folder, f"the batch {entry.name!r} has no result")
    return line


def insert_scoring(
    db: Connection,
    entry: Entry,
    revision: int,
    token: str,
    summary: dict[str, Any],
    groups: NovelGroups,
    numbers: Sequence[int | None],
) -> None:
    """Enter a scoring. Its groups get their earlier `numbers`, or else the next free ones."""
    values = entry.id, revision, now(), token, json.dumps(summary)
    scoring = db.execute("INSERT INTO scorings VALUES (NULL, ?, ?, ?, ?, ?)", values).lastrowid
    last = db.execute("SELECT coalesce(max(number), 0) FROM groups").fetchone()[0]
    rng = np.random.default_rng(0)
    for group, number in zip(groups.groups, numbers, strict=True):
        if number is None:
            number = last = last + 1
        examples = rng.permutation(np.flatnonzero(groups.labels == group.number))[:_MOST_EXAMPLES]
        stored = group._asdict() | {
            "nearest_class": plain(group.nearest_class),
            "examples": examples.tolist(),
        }
        line = scoring, group.number, number, json.dumps(stored, default=plain)
        db.execute("INSERT INTO groups VALUES (?, ?, ?, ?)", line)


def tokens_in_use(db: Connection) -> set[str]:
    """Return those of all rows, and of each batch's first and last results.

    Other results are struck from the list, so that `sweep` can delete their files.
    """
    db.execute(
        "UPDATE scorings SET token = '' WHERE token != '' AND id NOT IN "
        "(SELECT min(id) FROM scorings GROUP BY batch UNION "
        "SELECT max(id) FROM scorings GROUP BY batch)"
    )
    query = "SELECT token FROM batches UNION SELECT token FROM scorings"
    return {token for (token,) in db.execute(query)}
