"""Put the first training rows and all later labels into one table of labelled rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.conformal.pools import DEFAULT_ALPHA, rows_needed
from csforest.core.classes import derived
from csforest.data import labelled as ways
from csforest.data.keys import joined
from csforest.data.labelled import Labelled
from csforest.data.labels import distinct_labels, label_array, positions_in
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.diagnostics.recent import UNLABELLED
from csforest.errors import InputError
from csforest.findings import Finding
from csforest.runtime.neighbours import nearest_rows
from csforest.runtime.text import counted
from csforest.workspace.actions import unspelt
from csforest.workspace.labels import GROUP, JUNK, PICKED, RANDOM, BatchLabels
from csforest.workspace.settings import Setup
from csforest.workspace.state import Period, State
from csforest.workspace.store import Scoring
from csforest.workspace.tables import read_rows
from csforest.workspace.windows import GIVEN, Windows

SPREAD = "spread"  # a further way to be labelled: by the labelled rows of one's group
_MOST_OF_A_GROUP = 300  # rows that are learned from, beside those with labels of their own
_MOST_OF_A_NAME = 3_000  # the same, for all groups of a batch that were given one name


def spread_labels(period: Period) -> pd.Series:
    """Give the rows of each likely-new group the label of its nearest picked row.

    So labels part a group that holds two classes, and join the groups of one class. A random row's
    label is never spread: its neighbours would train on it, and it would then calibrate too well.
    Nor is a name that was given to many rows at once, since the others were left out on purpose.
    """
    table, scoring = period.labels.table, period.delivered
    labels = table["label"][table["how"] != RANDOM]
    picked = table.index[table["how"] == PICKED]
    found = [pd.Series([], np.zeros(0, np.intp), object)]
    for place, group in enumerate(scoring.groups if len(picked) else (), start=1):
        rows = np.flatnonzero(scoring.places == place)
        if not group.likely_new or not np.isin(rows, picked).any():
            continue
        belongs = ~np.isin(rows, period.labels.struck)
        is_named = belongs & np.isin(rows, labels.index)
        others = np.flatnonzero(belongs & ~np.isin(rows, table.index))[:_MOST_OF_A_GROUP]
        if is_named.any() and len(others):
            points = scoring.arrays[f"points{place}"]
            nearest = rows[is_named][nearest_rows(points[is_named], 1, points[others])[1][:, 0]]
            given = pd.Series(labels[nearest].to_numpy(), rows[others], object)
            found.append(given[np.isin(nearest, picked)])
    return pd.concat(found)


def spreads_in(labels: BatchLabels, delivered: Scoring, row: int) -> int | None:
    """Return the number of the group in which a row's label is spread, if there is one."""
    place = delivered.places[row]
    if not place or labels.table["how"].get(row) != PICKED or row in labels.struck:
        return None
    group = delivered.groups[place - 1]
    return group.number if group.likely_new else None


def _entries(period: Period) -> pd.DataFrame:
    """Return the rows to learn from. Junk is kept only as part of the random sample."""
    table = period.labels.table[["label", "how"]]
    if len(spread := spread_labels(period)):
        more = pd.DataFrame({"label": spread, "how": SPREAD}, dtype=object)
        table = pd.concat([table, more]).sort_index()
    if len(table) > _MOST_OF_A_NAME:
        is_many = table.groupby(["label", "how"]).cumcount() >= _MOST_OF_A_NAME
        table = table[~(is_many & table["how"].isin([GROUP, SPREAD]))]
    return table[(table["label"] != JUNK) | (table["how"] == RANDOM)]


class Ledger(NamedTuple):
    """Every labelled row, without its features, as it bears on one batch."""

    lines: pd.DataFrame  # `place` of the batch, `row`, `label`, `how`, and whether it `calibrates`
    sampled: int | None  # the place of the nearest batch that has random rows
    windows: Windows

    @classmethod
    def of(cls, setup: Setup, state: State, place: int) -> "Ledger":
        """List them for the batch at `place`."""
        names = np.array(state.renames.of_classes(setup.given[0]), object)
        parts = {
            GIVEN: pd.DataFrame({"label": names[setup.given[1]], "how": "given"}, dtype=object)
        }
        for at, period in enumerate(state.periods):
            parts |= {at: _entries(period)} if len(period.labels.table) else {}
        lines = pd.concat(parts, names=["place", "row"]).reset_index()
        windows = Windows.of(state.periods, state.renames)
        spans = {name: windows.span(name, place) for name in lines["label"].unique()}
        start, end = np.array([spans[name] for name in lines["label"]]).T
        is_fair = lines["how"].isin(["given", RANDOM])
        lines["calibrates"] = is_fair & (start <= lines["place"]) & (lines["place"] < end)
        # Until a learned class has the rows for a threshold, they would drag down a shared one.
        is_few = lines.groupby("label")["calibrates"].transform("sum") < rows_needed(DEFAULT_ALPHA)
        lines["waits"] = lines["calibrates"] & is_few & ~lines["label"].isin(names)
        sampled = [at for at, period in enumerate(state.periods) if len(period.labels.sample)]
        earlier = [at for at in sampled if at <= place]
        return cls(lines, earlier[-1] if earlier else None, windows)


def on_skips(state: State, ledger: Ledger) -> Iterator[Finding]:
    """Warn of the random rows that were passed over, in the batches whose rows calibrate."""
    places = ledger.lines["place"][ledger.lines["calibrates"]].unique()
    periods = [state.periods[at] for at in places if at != GIVEN]
    if skipping := [own for own in periods if len(own.labels.skipped)]:
        n_rows = counted(
            sum(len(own.labels.skipped) for own in skipping), "random row was", "random rows were"
        )
        yield UNLABELLED(
            "warning",
            f"{n_rows} skipped in labelling, last in the batch {skipping[-1].entry.name!r}. If "
            "they were hard, the thresholds suit only the easy rows, and too many are missed.",
            "Label them, or dismiss them as junk. `to_label` offers them again.",
        )


def in_common(tables: list[Table]) -> list[Table]:
    """Keep the columns that all tables have. Only batches of cells may lack any."""
    if all(table.names == tables[0].names for table in tables):
        return tables
    shared = set.intersection(*(set(table.names) for table in tables))
    if not (names := [name for name in tables[0].names if name in shared]):
        raise InputError(
            "This batch has no gene that all the labelled batches have. Remove the batch that "
            "lacks most, or start another workspace."
        )
    return [table.select(names) for table in tables]


def training_for(
    setup: Setup, state: State, ledger: Ledger, batch: Table
) -> tuple[Training, Table]:
    """Fetch the labelled rows. Also return the batch, with the same columns."""
    first, lines = setup.training, ledger.lines
    later = [
        read_rows(setup.folder, state.periods[at].entry.token, rows.to_numpy())
        for at, rows in lines[lines["place"] != GIVEN].groupby("place")["row"]
    ]
    given, batch, *later = in_common([first.table, batch, *later])
    table = joined(given, reduce(joined, later)) if later else given

    is_junk = (lines["label"] == JUNK).to_numpy()
    codes, spellings = pd.factorize(lines["label"].mask(is_junk, "null"))
    values = np.fromiter(map(unspelt, spellings), object)
    given_names = distinct_labels(label_array(values[np.unique(codes[: len(given)])].tolist()))[0]
    later_names = tuple(values[positions_in(given_names, values) < 0])
    names = np.fromiter([*given_names.tolist(), *later_names], object)
    how = np.select(
        [lines["place"] == GIVEN, lines["how"] == RANDOM], [ways.GIVEN, ways.RANDOM], ways.PICKED
    )
    labelled = Labelled(
        table,
        positions_in(names, values)[codes],
        how,
        batch=2 * (lines["place"].to_numpy() + 1) + (how == ways.PICKED),
        given_names=given_names,
        later_names=later_names,
        calibrating=None if ledger.sampled is None else 2 * (ledger.sampled + 1),
        believed=(lines["calibrates"] & ~lines["waits"]).to_numpy(),
    )
    training = derived(replace(first, embedder=setup.embedder), labelled)
    return replace(training, findings=(*training.findings, *on_skips(state, ledger))), batch
