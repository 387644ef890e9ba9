"""Asking for labels, and mending mistakes."""

import numpy as np
import pandas as pd
import pytest

from csforest import CSForestWarning, InputError, Workspace
from csforest.diagnostics.near_names import near_name
from csforest.workspace import records

pytestmark = pytest.mark.findings("learned", "known_only", "unchecked")


def test_a_new_class_is_learned_from_what_is_asked(space, draw):
    X, y = draw(50, 50, 50, 40)
    batch = space.add(X, "March")
    before = batch.delivered
    rows = batch.to_label(30)
    batch.label(rows, y[rows])

    assert batch.result.classes.tolist() == ["ant", "bee", "cat", "dog"]
    assert (batch.decide()["best_guess"] == y).mean() > 0.98
    assert batch.labels.dropna().to_dict() == dict(zip(rows, y[rows], strict=True))
    pd.testing.assert_frame_equal(batch.delivered, before)
    assert (before["status"][y == "dog"] == "novel").all()
    X, y = draw(50, 50, 50, 50)
    decided = space.add(X).decide()
    assert (decided["accepted"] & (decided["best_guess"] == y))[y == "dog"].mean() > 0.7


def test_labelling_and_asking_do_not_score(space, draw, monkeypatch):
    X, y = draw(50, 50, 50)
    batch = space.add(X)
    monkeypatch.setattr(records, "score", None)
    planned = batch.to_label(12)
    assert batch.to_label(12).tolist() == planned.tolist()
    for row in planned:
        assert batch.to_label(1).tolist() == [row]
        batch.label(row, y[row])
    assert space.history()["labelled"].tolist() == [12]
    assert batch._read()[1].table["how"].value_counts().to_dict() == {"random": 6, "picked": 6}


def test_rows_that_the_user_chose_never_calibrate(space, draw):
    X, y = draw(50, 50, 50)
    batch = space.add(X)
    batch.label(np.arange(30), y[:30])
    assert space.classes().loc["ant", ["labelled", "calibrating"]].tolist() == [100, 70]
    batch.label(np.arange(150), y)  # a whole batch is a fair sample of itself
    assert space.classes()["calibrating"].tolist() == [120, 120, 120]


@pytest.mark.findings("unlabelled")
def test_a_skipped_random_row_is_noticed_until_it_is_labelled(space, draw):
    X, y = draw(50, 50, 50)
    batch = space.add(X)
    first, *rest = batch.to_label(10)
    batch.skip(first)
    batch.label(rest, y[rest])
    assert "unlabelled" in batch.result.findings()["kind"].tolist()
    assert "skipped" in space.promise
    assert batch.to_label(len(X))[-1] == first
    batch.label(first, y[first])
    assert "unlabelled" not in batch.result.findings()["kind"].tolist()


def test_a_learned_class_earns_its_own_threshold(space, draw):
    X, y = draw(40, 40, 40, 60)
    batch = space.add(X)
    batch.name_group(batch.novel_groups().groups[0].number, "dog")
    assert space.classes().loc["dog", "threshold"] == "borrowed"
    assert "Nothing is promised yet for 'dog'" in space.promise
    assert "This leaves out the learned 'dog'" in batch.result.promise
    assert 60 < space.classes().loc["dog", "labels_needed"] < 400
    rows = batch.to_label(170)
    batch.label(rows, y[rows])
    assert set(space.classes()["threshold"]) == {"own"}
    assert not batch.result.pool


def test_rename_merge_and_undo(space, draw):
    X, _ = draw(40, 40, 40, 30)
    batch = space.add(X)
    batch.label(np.arange(120, 150), "dgo")
    space.rename("dgo", "dog")
    space.rename("ant", "bee")
    assert batch.result.classes.tolist() == ["bee", "cat", "dog"]
    assert set(batch.labels.dropna()) == {"dog"}
    assert space.undo() == "Merged 'ant' into 'bee'"
    space.undo()
    assert batch.result.classes.tolist() == ["ant", "bee", "cat", "dgo"]
    assert space.changes()["undone"].tolist() == [False, False, True, True]
    with pytest.raises(InputError, match=r"no class 'caat'.*'cat'"):
        space.rename("caat", "x")


def test_an_old_name_can_be_used_afresh(space, draw):
    batch = space.add(draw(40, 40, 40)[0])
    batch.label(0, "ant")
    space.rename("ant", "fly")
    batch.label(1, "ant")
    batch.label(2, "bee")
    batch.label(2, None)
    assert batch.labels[:3].tolist() == ["fly", "ant", None]


def test_a_removed_batch_takes_its_labels_and_can_come_back(space, draw):
    X, _ = draw(40, 40, 40, 30)
    batch = space.add(X, "March")
    batch.label(np.arange(120, 150), "dog")
    space.remove("March")
    assert (space.batches, "dog" in space.classes().index) == ([], False)
    with pytest.raises(InputError, match="has been removed"):
        batch.label(0, "ant")
    space.undo()
    assert Workspace(space.folder)["March"].labels.count() == 30


def test_junk_is_no_class_and_stays_out_of_sight(space, draw):
    X, y = draw(50, 50, 50, 30)
    batch = space.add(X)
    batch.dismiss(y == "dog")
    assert batch.result.classes.tolist() == ["ant", "bee", "cat"]
    assert not batch.decide()["accepted"][y == "dog"].any()
    X, y = draw(50, 50, 50, 30, 30)
    later = space.add(X)
    assert set(y[later.novel_groups().labels > 0]) & {"dog", "eel"} == {"eel"}
    assert space.groups()["dismissed"].tolist() == [True, False]


def test_a_name_that_is_nearly_in_use_gets_a_question(space, draw):
    batch = space.add(draw(40, 40, 40)[0])
    with pytest.warns(CSForestWarning, match="'Ant' is a new name. Did you mean 'ant'"):
        batch.label(0, "Ant")


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("lost card", "lost_card"),
        ("lsot_card", "lost_card"),
        ("lost_cards", "lost_card"),
        ("1.0", 1),
        ("lost_card", None),
        ("type_2", None),
        ("bat", None),
    ],
)
def test_near_names(name, meant):
    assert near_name(name, ["lost_card", "type_1", "cat", 1]) == meant


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda batch: batch.label([0, 1], ["ant"]), "2 rows but 1 labels"),
        (lambda batch: batch.label(120, "ant"), "no row 120"),
        (lambda batch: batch.label(-1, "ant"), "no row -1"),
        (lambda batch: batch.label(["a"], "ant"), "by their positions"),
        (lambda batch: batch.name_group(99, "dog"), "no group 99"),
        (lambda batch: batch.name_group(1, " "), "not blank"),
        (lambda batch: batch.to_label(0), "n must"),
    ],
)
def test_a_bad_call_changes_nothing(space, draw, call, message):
    batch = space.add(draw(40, 40, 40)[0])
    with pytest.raises(InputError, match=message):
        call(batch)
    assert len(space.changes()) == 1


@pytest.mark.findings("drift", "artefact", "none_accepted")
def test_advice_is_about_the_workspace_and_all_rows_asked_after_drift_are_random(space, draw):
    X, y = draw(60, 60, 60)
    batch = space.add(X + 4)
    advice = " ".join([batch.result.verdict, *batch.result.findings()["remedy"]])
    assert "--to-label" in advice
    assert "csforest sample" not in advice
    rows = batch.to_label(60)
    batch.label(rows, y[rows])
    assert space.classes()["calibrating"].sum() == 60
    assert set(space.classes()["drifted_in"]) == {"batch 1"}
