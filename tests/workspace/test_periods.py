"""What holds over several batches: coverage, the error, and the groups."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from csforest import CSForest, Workspace
from csforest.workspace.history import _trend
from csforest.workspace.training import spread_labels
from tests.helpers import blobs, margin

pytestmark = pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")


def made(folder, X, y, seed=0):
    model = CSForest(100, random_state=seed, n_jobs=1)
    return Workspace.create(folder / str(seed), X, y, model, alpha=0.1, max_error=0.1)


def labelled(space, X, y, n_labels):
    """Add a batch, and label what is asked. Return it, and its other rows."""
    batch = space.add(X)
    rows = batch.to_label(n_labels)
    batch.label(rows, y[rows])
    return batch, np.setdiff1d(np.arange(len(y)), rows)


def missed(batch, y, rows):
    return 1 - batch.result.sets[rows][y[rows, None] == batch.result.classes].mean()


@pytest.mark.slow
def test_coverage_and_the_error_hold_while_labels_add_up_and_a_class_arrives(tmp_path):
    runs = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        space = made(tmp_path, *blobs([60] * 3, rng, gap=2.5), seed)
        for counts in ([90, 50, 30], [50, 50, 50, 50], [30, 50, 60, 60]):
            X, y = blobs(counts, rng, gap=2.5)
            batch, rest = labelled(space, X, y, 60)
        decided = batch.decide().iloc[rest]
        is_wrong = (decided["best_guess"] != y[rest])[decided["accepted"]]
        error = is_wrong.sum() / max(len(is_wrong), 1)
        runs.append((missed(batch, y, rest), error, decided["accepted"].mean()))
    assert (np.mean(runs, axis=0) <= 0.1 + margin(runs))[:2].all()
    assert np.mean(runs, axis=0)[2] > 0.6


@pytest.mark.slow
def test_after_drift_only_later_rows_calibrate_and_coverage_returns(tmp_path):
    runs = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        space = made(tmp_path, *blobs([80] * 3, rng), seed)
        X, y = blobs([100] * 3, rng)
        batch, rest = labelled(space, X + np.array([0, 0, 0, 5, 0]), y, 60)
        assert not space.history()["reliable"].iloc[0]
        runs.append((missed(batch, y, rest), batch.result.sets.sum(axis=1).mean()))
    assert np.mean(runs, axis=0)[0] <= 0.1 + margin(runs)[0]
    assert np.mean(runs, axis=0)[1] < 1.3


def test_only_the_class_that_drifted_loses_its_older_rows(tmp_path):
    rng = np.random.default_rng(0)
    space = made(tmp_path, *blobs([80] * 4, rng, gap=6))
    X, y = blobs([60] * 4, rng, gap=6)
    labelled(space, X + 4 * np.outer(y == 1, np.eye(5)[4]), y, 120)
    classes = space.classes().sort_index()
    assert classes["drifted_in"].notna().tolist() == [False, True, False, False]
    assert (classes["calibrating"] > 80).tolist() == [True, False, True, True]


def test_the_label_of_a_random_row_is_not_spread(space, draw):
    """Or its neighbours would train on it, and thresholds would be too high."""
    X, y = draw(50, 50, 50, 60)
    batch = space.add(X)
    random = batch.to_label(30)[::2]
    batch.label(random, y[random])
    assert "dog" in y[random]
    assert spread_labels(space._records.state().periods[0]).empty
    batch.label(np.setdiff1d(np.flatnonzero(y == "dog"), random)[0], "dog")
    assert len(spread_labels(space._records.state().periods[0])) > 30


def test_groups_keep_their_numbers_as_their_order_changes(space, draw):
    numbers = []
    for n_dogs, n_eels in [(20, 0), (20, 60), (90, 20)]:
        X, y = draw(60, 60, 60, n_dogs, n_eels)
        labels = space.add(X).novel_groups().labels
        numbers.append([np.bincount(labels[y == name], minlength=1).argmax() for name in y[-1:]])
        numbers[-1].append(np.bincount(labels[y == "dog"]).argmax())
    (dog, _), (eel, second), (last, third) = numbers
    assert (second, third, last) == (dog, dog, eel)
    groups = space.groups().loc[[dog, eel]]
    assert groups["first_seen"].tolist() == ["batch 1", "batch 2"]
    assert groups["trend"].tolist() == ["growing", "shrinking"]
    assert space.history()[f"group_{eel}"].iloc[0] == 0


@pytest.mark.parametrize(
    ("sizes", "trend"),
    [([9], "new"), ([9, 0], "gone"), ([20, 24], "steady"), ([10, 40], "growing")],
)
def test_trends(sizes, trend):
    assert _trend(sizes, [500] * len(sizes)) == trend


@pytest.mark.slow
def test_evidence_adds_up_for_a_rare_class_but_not_for_nothing(tmp_path):
    found = {0: [], 3: []}
    for seed in range(4):
        for n_new, first_in in found.items():
            rng = np.random.default_rng(seed)
            space = made(tmp_path / str(n_new), *blobs([150] * 3, rng, gap=6), seed)
            batches = [space.add(blobs([60, 60, 60, n_new], rng, gap=6).X) for _ in range(4)]
            first_in.append([any(g.likely_new for g in b.novel_groups().groups) for b in batches])
    assert not np.any(found[0])
    assert np.mean(found[3], axis=0)[0] <= 0.25
    assert np.mean(found[3], axis=0)[-1] >= 0.75


def test_the_history_checks_what_was_delivered(space, draw):
    X, y = draw(50, 50, 50)
    batch = space.add(X, "March")
    rows, shares = batch.to_label(40), batch.result.prevalence()["share"]
    batch.label(rows, np.where(y[rows] == "ant", "bee", y[rows]))
    space.rename("cat", "lion")
    line = space.history().loc["March"]
    random = batch._read()[1].sample
    checked = random[batch.delivered["accepted"].to_numpy()[random]]
    assert line["checked"] == len(checked) > 15
    assert line["error"] == pytest.approx(np.mean(y[checked] == "ant"))
    assert line["share_lion"] == shares["cat"]


def test_a_frozen_model_knows_the_learned_classes(space, draw, tmp_path):
    import csforest

    X, y = draw(50, 50, 50, 40)
    labelled(space, X, y, 40)
    space.freeze().save(tmp_path / "model")
    X, y = draw(50, 50, 50, 50)
    result = csforest.load(tmp_path / "model").predict_batch(X)
    assert (result.best_guess == y).mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters",
    [
        {"calibration": "exact"},
        {"coverage": "overall"},
        {"coverage": "pooled"},
        {"evidence": "forest"},
        {"n_neighbors": 5},
        {"align": True},
        {"estimator": LogisticRegression()},
    ],
    ids=str,
)
def test_each_parameter_of_the_model_serves_over_batches(tmp_path, parameters):
    rng, model = np.random.default_rng(0), CSForest(100, random_state=0, **parameters)
    space = Workspace.create(tmp_path, *blobs([100] * 3, rng, gap=6), model)
    for _ in range(3):
        X, y = blobs([50] * 4, rng, gap=6)
        batch, rest = labelled(space, X, y, 40)
    decided = batch.decide()
    assert missed(batch, y, rest) < 0.15
    assert (decided["accepted"] & (decided["best_guess"] == y)).mean() > 0.8
    assert space.promise
    assert len(space.history()) == 3
