import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from csforest import Workspace
from csforest.workspace.training import spread_labels

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def batch(space, draw):
    return space.add(draw(40, 40, 40, 30)[0])


def members(batch):
    return np.flatnonzero(batch.delivered["group"].fillna(0) == 1)


def test_a_struck_row_gets_no_name_from_its_group(space, batch):
    rows = members(batch)
    batch.strike(rows[:2])
    batch.label(rows[2], "dog")
    assert set(spread_labels(space._records.state().periods[0]).index) == set(rows[3:])
    batch.name_group(1, "dog")
    batch.strike(rows[2:4])  # the first has a label of its own
    assert np.flatnonzero(batch.labels.notna()).tolist() == [rows[2], *rows[4:]]
    batch.strike(rows[3], out=False)
    assert batch.labels[rows[3]] == "dog"
    assert space.undo().startswith("Put 1 row back") and batch.labels[rows[3]] is None


def test_a_name_for_many_rows_is_not_spread_to_those_that_were_left_out(space, batch):
    batch.name_rows(members(batch)[:2], "ant")
    batch.name_group(1, "dog", without=members(batch)[:5])
    assert spread_labels(space._records.state().periods[0]).empty


def test_a_struck_row_is_in_no_group(batch):
    batch.strike(row := members(batch)[0])
    numbers = batch.novel_groups().labels
    assert numbers[row] == 0 and (numbers == 1).sum() > 20


def test_a_group_has_its_number_again_when_its_name_is_taken_back(space, batch):
    batch.name_group(1, "dog")
    assert not any(own.number == 1 for own in batch.novel_groups().groups)
    space.undo()
    space.rename("ant", "asp")
    assert (batch.novel_groups().labels[members(batch)] == 1).mean() > 0.9


def test_a_dismissed_group_is_no_news_in_a_later_batch(space, batch, draw):
    assert "likely new" in batch.result.verdict
    batch.dismiss(members(batch))
    assert "likely new" not in space.add(draw(40, 40, 40, 30)[0]).result.verdict


def test_rows_that_are_named_together_never_calibrate(space, batch):
    offered = batch.to_label(30)
    batch.name_rows(np.arange(len(batch)), "ant")
    assert space.classes().loc["ant", ["labelled", "calibrating"]].tolist() == [220, 70]
    assert batch.to_label(1) == offered[0]  # a random row must still be read
    batch.label(offered[0], "bee")
    batch.name_rows(offered[:1], "cat")
    assert batch.labels[offered[0]] == "bee"


def test_a_batch_explains_its_flagged_rows_after_any_label(batch):
    first = batch.explain()
    assert ((first["reason"] != "") == batch.result.is_novel).all()
    assert first["reason"][members(batch)].str.startswith("column 3 is").mean() > 0.9
    assert batch.explain().equals(first)
    batch.name_group(1, "dog")
    assert (batch.explain()["reason"][members(batch)] == "").mean() > 0.7


@pytest.mark.findings("known_only")
@pytest.mark.parametrize("n_labels", [1, 4, 10])
def test_a_handful_of_random_rows_vouches_for_no_new_row(space, draw, n_labels):
    X, truth = draw(150, 150, 150, 20, 20)
    batch = space.add(X)
    rows = batch.to_label(n_labels)
    batch.label(rows, truth[rows])
    decided = batch.decide().drop(rows)
    is_flagged = batch.result.is_novel[decided.index]
    assert not decided["accepted"][is_flagged].any() and decided["accepted"].mean() > 0.7
    assert not batch._decision_summary(None).covers_new_classes


def replayed(steps, n_rows):
    """Work out each row's label from all steps that stand, one after another."""
    own, of_many, struck = {}, {}, {}
    for at, (kind, rows, name) in enumerate(steps):
        for row in rows:
            if kind == "label":
                own[row] = name
            elif kind == "name_rows":
                of_many[row] = at, name
            elif kind == "strike":
                struck[row] = at if name else -1
        if kind == "rename":
            own = {row: "z" if old == name else old for row, old in own.items()}
            of_many = {row: (a, "z" if old == name else old) for row, (a, old) in of_many.items()}
    kept = {row: name for row, (at, name) in of_many.items() if at > struck.get(row, -1)}
    return [(kept | own).get(row) for row in range(n_rows)]


def test_the_labels_in_memory_are_those_of_a_plain_replay(space, batch):
    rng, steps, other = np.random.default_rng(0), [], Workspace(space.folder)
    for _ in range(150):
        writer = (space, other)[rng.integers(2)]
        kind = rng.choice(["label", "name_rows", "strike", "skip", "rename", "undo"])
        rows, name = rng.permutation(8)[:3].tolist(), rng.choice(["p", "q", "r"]).item()
        if kind == "undo" and steps:
            writer.undo()
            steps.pop()
        elif kind == "rename" and name in writer._names():
            writer.rename(name, "z")
            steps.append((kind, [], name))
        elif kind not in ("undo", "rename"):
            name = {"strike": name != "p", "label": None if name == "p" else name}.get(kind, name)
            getattr(writer[0], kind)(rows, *[name] * int(kind != "skip"))
            steps.append((kind, rows, name))
        assert batch.labels.tolist() == replayed(steps, len(batch))


def test_a_copy_that_is_put_back_is_read_afresh(space, batch, tmp_path):
    batch.label(0, "ant")
    shutil.copy(space.folder / "workspace.sqlite", tmp_path / "copy")
    batch.label(1, "bee")
    assert batch.labels.count() == 2
    shutil.copy(tmp_path / "copy", space.folder / "workspace.sqlite")
    Workspace(space.folder)[0].label([2, 3], "cat")
    assert batch.labels.dropna().to_dict() == {0: "ant", 2: "cat", 3: "cat"}


def version_of(folder):
    with closing(sqlite3.connect(folder / "workspace.sqlite")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_the_first_format_becomes_the_second_when_a_row_is_struck(tmp_path):
    for version in (1, 2):
        with zipfile.ZipFile(STORED / f"workspace{version}.zip") as packed:
            packed.extractall(tmp_path / str(version))
    old, new = (Workspace(tmp_path / name)["April"] for name in "12")
    assert old._read()[0].answer.heading and version_of(tmp_path / "1") == 1
    old.strike([3, 5])
    assert version_of(tmp_path / "1") == version_of(tmp_path / "2") == 2
    assert old._read()[1].struck.tolist() == new._read()[1].struck.tolist() == [3, 5]
    assert old.delivered.equals(new.delivered)
