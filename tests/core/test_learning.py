"""Rows that the user picked train, and never calibrate."""

import numpy as np
import pytest

import csforest
from csforest import CSForest, InputError, load
from csforest.core import bags
from tests.helpers import adapt, blob_task, blobs, embedded, margin, misses, tickets

pytestmark = pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
TRAIN, BATCH = blob_task([100, 100], [80, 80, 80])


@pytest.mark.slow
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_coverage_after_learning_the_most_extreme_rows_of_a_class(calibration):
    before, after, right = [], [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        train, batch, random, later = (
            blobs(n, rng) for n in ([99] * 2, [80] * 3, [33] * 3, [99] * 3)
        )
        picked = np.argsort(-batch.X[:, 2])[:30]
        model = CSForest(60, calibration=calibration, random_state=seed, n_jobs=1).fit(*train)
        result = model.learn(batch.X[picked], batch.y[picked]).predict_batch(later.X, 0.1)
        before.append(np.mean(misses(result, later.y)[:2]))
        result = model.set_params(coverage="overall").calibrate(*random).predict_batch(later.X, 0.1)
        after.append(np.mean(misses(result, later.y)))
        right.append((result.sets[later.y == 2] == [False, False, True]).all(axis=1).mean())
    assert np.mean(before) <= 0.1 + margin(before) and np.mean(after) <= 0.1 + margin(after)
    assert np.mean(right) > 0.7


def test_picked_rows_never_calibrate_and_the_promise_says_so(tmp_path):
    model = CSForest(100, random_state=0).fit(*TRAIN).learn(BATCH.X[150:200], BATCH.y[150:200])
    assert adapt(model, BATCH.X).split.calibrating.tolist() == list(range(200))
    model.freeze(BATCH.X).save(tmp_path / "model")
    for own in (model, csforest.load(tmp_path / "model")):
        result = own.predict_batch(BATCH.X)
        assert "leaves out the learned '2'" in result.promise and result.n_recent == 0
        assert (result.sets[200:] == [False, False, True]).all(axis=1).mean() > 0.7
    recent = blobs([40] * 3, np.random.default_rng(5))
    assert "leaves out" not in model.calibrate(*recent).predict_batch(BATCH.X).promise


def test_learning_twice_changes_nothing_and_a_new_name_replaces_the_old():
    rows, model = BATCH.X[160:200], CSForest(60, random_state=0).fit(*TRAIN)
    expected = model.learn(rows, ["worm"] * 40).predict_p(BATCH.X)
    np.testing.assert_array_equal(
        model.learn(rows.round(4), ["worm"] * 40).predict_p(BATCH.X), expected
    )
    assert model.learn(rows, ["virus"] * 40).classes_.tolist() == [0, 1, "virus"]
    np.testing.assert_array_equal(model.predict_p(BATCH.X), expected)
    assert model.fit(*TRAIN).classes_.tolist() == [0, 1]


def test_blanks_rare_names_and_no_rows():
    model = CSForest(60, random_state=0).fit(*TRAIN)
    old = model.predict_batch(BATCH.X)
    model.learn(BATCH.X[:0], []).learn(BATCH.X[-4:], [None, " ", "odd", "odd"])
    result = model.predict_batch(BATCH.X)
    np.testing.assert_array_equal(result.p_values, old.p_values)
    assert "fewer than 5 rows: 'odd'" in result.notes[0]
    with pytest.raises(InputError, match="Predict again"):
        model.learn(BATCH.X[-9:], BATCH.y[-9:]).novel_groups(BATCH.X, old)


def test_a_learned_class_is_not_held_back_by_its_few_rows(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    train, picked, batch = (embedded(n, rng, gap=3) for n in ([200] * 3, [0, 0, 0, 12], [100] * 4))
    model = CSForest(200, coverage="overall", random_state=0).fit(*train).learn(*picked)
    frozen = model.freeze(batch.X)
    frozen.save(tmp_path / "model")
    later = embedded([50] * 4, rng, gap=3).X
    assert np.array_equal(load(tmp_path / "model").predict_p(later), frozen.predict_p(later))
    monkeypatch.setattr(bags, "_offsets", lambda training: None)
    without = model.predict_batch(batch.X).best_guess[batch.y == 3]
    assert np.mean(frozen.reference_.best_guess[batch.y == 3] == 3) > np.mean(without == 3)
    assert frozen.reference_.sets[batch.y == 3, 3].mean() > 0.8


def test_classes_that_a_random_sample_lacks_by_chance_raise_no_warning():
    train, batch = blob_task([20] * 60, [10] * 60, gap=8, n_features=60)
    recent = batch.take(np.random.default_rng(0).permutation(600)[:100])
    model = CSForest(100, coverage="overall", random_state=0).fit(*train).calibrate(*recent)
    found = [f for f in model.predict_batch(batch.X).all_findings() if "No recent row" in f.text]
    assert [finding.severity for finding in found] == ["note"]


def test_a_learned_class_without_calibration_rows_is_not_counted_as_novel():
    rng = np.random.default_rng(3)
    train, picked, batch = (blobs(n, rng) for n in ([100] * 2, [0, 0, 50], [100] * 3))
    result = CSForest(100, random_state=0).fit(*train).learn(*picked).predict_batch(batch.X)
    shares = result.prevalence()["share"]
    assert shares[2] == pytest.approx(1 / 3, abs=0.08) and shares["novel"] < 0.1
    assert csforest.report.plot_shares(result).patches


def test_a_notice_points_at_the_users_own_line():
    train, batch = (tickets([30] * 2, np.random.default_rng(seed)) for seed in (0, 1))
    with pytest.warns(csforest.CSForestWarning) as caught:
        CSForest(50, random_state=0).fit(*train).predict_batch(batch.X)
    assert {own.filename for own in caught} == {__file__}
