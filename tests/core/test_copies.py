"""Rows that repeat: copies count once, and ties count in full."""

import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import CSForest, CSForestWarning, metrics
from csforest.estimators.catalogue import PAPER_METHODS, make_method
from tests.helpers import blob_task, blobs, margin, misses

pytestmark = pytest.mark.filterwarnings("ignore:.*of others")
MODES = ["jackknife", "exact"]


def coarse(task):
    return [part._replace(X=(part.X[:, :4] / 2).round()) for part in task]


@pytest.mark.parametrize("calibration", MODES)
@pytest.mark.parametrize("discrete", [False, True])
def test_a_file_sent_five_times_gets_the_result_of_the_file(calibration, discrete):
    task = blob_task([150, 150], [80, 80, 80])
    train, batch = coarse(task) if discrete else task
    model = CSForest(100, calibration=calibration, random_state=0)
    once = model.fit(*train).predict_batch(batch.X)
    assert once.notes == ()
    with pytest.warns(CSForestWarning, match="960 of 1,200 batch rows are copies"):
        again = model.predict_batch(np.tile(batch.X, (5, 1)))
    assert "960 of 1,200" in again.notes[0]
    # Among ties, it is other rows with the same values that are kept.
    np.testing.assert_array_equal(again.p_values, np.tile(once.p_values, (5, 1)))
    with pytest.warns(CSForestWarning, match="300 of 600 training rows are copies"):
        doubled = model.fit(*train.take(np.tile(np.arange(300), 2))).predict_batch(batch.X)
    np.testing.assert_array_equal(doubled.p_values, once.p_values)
    if not discrete:
        pd.testing.assert_frame_equal(again.prevalence(), once.prevalence(), atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("calibration", MODES)
def test_rows_that_are_sent_again_are_covered_and_are_not_discoveries(calibration):
    missed, false, power = [], [], []
    for seed in range(40):
        train, batch = blob_task([400, 400], [150, 150, 80], seed)
        resent = np.random.default_rng(seed).choice(300, 10, replace=False)
        X, y = batch.take(np.r_[0:380, np.repeat(resent, 5)])
        model = CSForest(200, calibration=calibration, random_state=seed).fit(*train)
        result = model.predict_batch(X)
        found = result.discoveries(0.1)
        missed.append(1 - result.sets[resent, y[resent]].mean())
        false.append(found[y < 2].sum() / max(found.sum(), 1))
        power.append(found[y == 2].mean())
    assert np.mean(missed) <= 0.05 + margin(missed)
    assert np.mean(false) <= 0.1 + margin(false)
    assert np.mean(power) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("calibration", MODES)
def test_an_oversampled_class_is_covered(calibration):
    missed, caught = [], []
    for seed in range(50):
        train, batch = blob_task([200, 60], [60, 60, 60], seed)
        more = np.random.default_rng(seed).integers(200, 260, 140)
        model = CSForest(200, calibration=calibration, random_state=seed)
        result = model.fit(*train.take(np.r_[0:260, more])).predict_batch(batch.X, 0.1)
        missed.append(misses(result, batch.y))
        caught.append(result.is_novel[batch.y == 2].mean())
    assert result.n_calibration[1] == (60 if calibration == "jackknife" else 20)
    assert (np.mean(missed, axis=0) <= 0.1 + margin(missed)).all()
    assert np.mean(caught) > 0.8


@pytest.mark.slow
def test_training_rows_in_the_batch_do_not_count_against_their_class():
    rates = []
    for seed in range(20):
        train, batch = blob_task([150, 150], [50, 50, 100], seed)
        X, y = np.vstack([batch.X, train.X]), np.r_[batch.y, train.y]
        result = CSForest(200, random_state=seed).fit(*train).predict_batch(X)
        rates.append(metrics.evaluate(y, result)[:2])
    assert np.mean(rates, axis=0)[0] <= 0.05 + margin(rates)[0]
    assert np.mean(rates, axis=0)[1] < 0.05


@pytest.mark.slow
@pytest.mark.findings("artefact", "labels", "leak", "unexplained")
@pytest.mark.parametrize("counts", [[100, 100, 100], [150, 0, 100], [3, 3, 3], [0, 0, 20]])
def test_ties_keep_their_power_whatever_the_batch_holds(counts):
    """Each class is one pattern of eight bits, now and then with a bit flipped."""
    patterns, rates = np.unpackbits(np.uint8([[0], [15], [240]]), axis=1), []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        y, truth = np.repeat([0, 1], 150), np.repeat([0, 1, 2], counts)
        X, batch = (patterns[k] ^ (rng.random((len(k), 8)) < 0.01) for k in (y, truth))
        result = CSForest(200, random_state=seed).fit(X, y).predict_batch(batch)
        assert result.n_calibration.tolist() == [150, 150]
        rates.append(metrics.evaluate(truth, result)[:2])
    missed, wrong = np.nan_to_num(rates).T
    assert missed.mean() <= 0.05 + margin(missed)
    assert wrong.mean() < 0.1


@pytest.mark.slow
@pytest.mark.findings("drift")
def test_a_join_that_multiplies_discrete_rows_unevenly_keeps_coverage():
    rates = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        train, batch = (
            p._replace(X=(p.X / 2).round()) for p in blob_task([300] * 2, [150] * 3, seed)
        )
        X, y = batch.take(np.repeat(np.arange(450), rng.integers(2, 9, 450)))
        rates.append(
            metrics.evaluate(y, CSForest(200, random_state=seed).fit(*train).predict_batch(X))
        )
    mean = metrics.Rates(*np.mean(rates, axis=0))
    assert mean.type_i <= 0.05 + margin(rates)[0]
    assert mean.type_ii_outlier < 0.3


@pytest.mark.findings("drift")
def test_a_discrete_class_that_looks_oversampled_is_named():
    train, batch = coarse(blob_task([400, 30], [3000, 3000]))
    rows = np.r_[0:430, np.random.default_rng(0).integers(400, 430, 370)]
    with pytest.warns(CSForestWarning, match="every row of '1' occurs several times.*oversampled"):
        CSForest(50, random_state=0).fit(*train.take(rows)).predict_p(batch.X)


@pytest.mark.findings("drift", "unexplained")
@pytest.mark.parametrize("method", PAPER_METHODS[1:])
def test_the_baselines_warn(method):
    train, batch = blob_task([50, 50], [20, 20])
    model = make_method(method, 30).fit(*train.take(np.r_[0:100, 0:7]))
    message = f"7 of 107 training rows and 40 of 80 batch rows are copies.*{method} counts"
    with pytest.warns(CSForestWarning, match=message):
        assert model.predict_batch(np.tile(batch.X, (2, 1))).notes


def test_a_recent_row_calibrates_though_it_is_also_among_the_old():
    train, batch = blob_task([50, 50], [9, 9])
    X, y = train.take(np.r_[0:100, 25:75])
    model = CSForest(50, random_state=0).fit(X, y, calibrate_on=np.arange(150) >= 100)
    assert model.predict_batch(batch.X).n_calibration.tolist() == [25, 25]


def covered(runs, alpha=0.05):
    """Check pairs of a result and its true labels; rows labelled -1 are not counted."""
    own = [(result, y[:, None] == result.classes) for result, y in runs]
    missed = [1 - result.sets[mask].mean() for result, mask in own]
    assert np.mean(missed) <= alpha + margin(missed)
    assert np.mean([r.sets[mask.any(axis=1)].sum(axis=1).mean() for r, mask in own]) < 1.15


@pytest.mark.findings("recent")
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("route", ["again", "appended", "rounded", "marked"])
def test_a_sheet_that_is_given_twice_counts_once(route, discrete):
    task = blob_task([100, 100], [100, 100])
    train, batch = coarse(task) if discrete else task
    sheet, model = (
        batch.take(np.arange(0, 200, 3)),
        CSForest(60, coverage="overall", random_state=0),
    )
    once = model.fit(*train).calibrate(*sheet).predict_p(batch.X)
    X, y = np.vstack([train.X, sheet.X]), np.r_[train.y, sheet.y]
    if route == "again":
        model.calibrate(*sheet).calibrate(*sheet)
    elif route == "marked":
        model.fit(np.vstack([X, sheet.X]), np.r_[y, sheet.y], np.arange(334) >= 267)
    else:
        X[200:] = X[200:].round(2 if route == "rounded" else 99)
        model.fit(X, y).calibrate(*sheet)
    result = model.predict_batch(batch.X)
    if discrete and route != "again":  # an old row may equal a recent one by chance
        assert result.n_training.sum() < 334 and result.n_calibration[0] == 67
    else:
        np.testing.assert_array_equal(result.p_values, once)


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [9, 1, 0])
def test_a_whole_table_with_a_joins_copies_is_scored_after_training_on_a_part(decimals):
    runs = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, y = blobs([250, 250], rng, n_features=6).take(rng.permutation(500))
        X, rows = X.round(decimals), np.arange(500).repeat(rng.integers(1, 5, 500))
        model = CSForest(150, random_state=seed).fit(X[rows[rows < 300]], y[rows[rows < 300]])
        runs.append((model.predict_batch(X[rows]), np.where(rows < 300, -1, y[rows])))
    covered(runs)


@pytest.mark.findings("drift")
@pytest.mark.parametrize("frozen", [False, True])
def test_a_point_mass_among_measurements_counts_in_full(frozen):
    runs = []
    for seed in range(10):
        train, batch = blob_task([120, 120], [80, 200], seed)
        train.X[-30:] = batch.X[-50:] = -5
        model = CSForest(150, random_state=seed).fit(*train)
        model = model.freeze(batch.X[:80] + 0.1) if frozen else model
        runs.append((model.predict_batch(batch.X), batch.y))
        assert runs[-1][0].n_calibration.tolist() == [120, 120]
    covered(runs)


def test_a_row_that_only_the_batch_repeats_counts_once_however_often_it_comes():
    train, batch = blob_task([100, 100], [50, 50])
    model = CSForest(60, random_state=0).fit(*train)
    found = model.predict_p(np.vstack([batch.X, batch.X[[0] * 300]]))
    np.testing.assert_array_equal(found[:100], model.predict_p(batch.X))


@pytest.mark.findings("drift")
def test_a_few_rows_that_fill_a_class_and_are_not_in_the_batch_are_named():
    train, batch = blob_task([100, 4], [50, 50])
    with pytest.warns(CSForestWarning, match="Much of '1' is a few rows.*oversampled"):
        CSForest(50).fit(*train.take(np.r_[0:100, [100, 101, 102, 103] * 25])).predict_p(batch.X)


@pytest.mark.findings("leak")
def test_rows_that_differ_in_their_last_bit_are_scored_apart():
    y, truth = np.repeat([0, 1], 60), np.repeat([0, 1], 40)
    model = CSForest(100, random_state=0).fit(1 + y[:, None] * 2.0**-52, y)
    assert (model.predict_set(1 + truth[:, None] * 2.0**-52) == np.eye(2)[truth]).all()


@pytest.mark.parametrize("lose_digits", [lambda X: X.round(6), lambda X: X.round(4), np.float32])
def test_a_frozen_model_knows_its_reference_rows_with_fewer_digits(lose_digits, tmp_path):
    train, batch = blob_task([100] * 3, [100] * 3, gap=3)
    frozen = CSForest(200, evidence="forest", random_state=0).fit(*train).freeze(batch.X)
    frozen.save(tmp_path / "model")
    found = csforest.load(tmp_path / "model").predict_p(lose_digits(batch.X))
    assert np.abs(found - frozen.reference_.p_values).mean() < 0.005


@pytest.mark.findings("recent")
def test_recent_rows_of_a_point_mass_leave_the_old_ones_to_learn_from():
    train, batch = blob_task([120, 120], [120, 120])
    train.X[-30:] = batch.X[-30:] = -5
    model = CSForest(100, calibration="exact", coverage="overall", random_state=0).fit(*train)
    result = model.calibrate(*batch).predict_batch(batch.X[::2] + 0.1 * (batch.X[::2] > -5))
    assert result.n_training.tolist() == [240, 239] and result.counts()["multiple"] < 5
