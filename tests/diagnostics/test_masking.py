"""A tiny class, or an earlier sheet of few rows, must not switch the checks off."""

import numpy as np
import pytest

import csforest
from csforest import CSForest
from csforest.report import write_report
from tests.helpers import blobs

pytestmark = pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")


def draw(counts, rng, gap=6.0):
    return blobs(counts, rng, gap, n_features=8)


def kinds(result):
    return {found.kind: found.severity for found in result.all_findings()}


def after_a_sheet(seed, gap=6.0):
    rng = np.random.default_rng(seed)
    model = CSForest(100, coverage="overall", random_state=seed).fit(*draw([100] * 6, rng, gap))
    return model.calibrate(*draw([13, 13, 13, 13, 5, 3], rng, gap)), rng


def with_a_tiny_class(seed):
    rng = np.random.default_rng(seed)
    train = draw([150, 150, 150, 30, 1, 2], rng)
    return CSForest(100, coverage="pooled", random_state=seed).fit(*train), rng


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [after_a_sheet, with_a_tiny_class])
def test_the_count_the_shares_and_the_drift_test_still_work(fitted):
    false_claims, false_drifts, counts, told = 0, 0, [], 0
    for model, rng in map(fitted, range(8)):
        calm = model.predict_batch(draw([200, 100, 100, 30, 2, 2], rng).X)
        false_claims += calm.novel_count() > 0
        false_drifts += "drift" in kinds(calm)
        assert calm.prevalence()["low"][:3].min() > 0.1
        counts.append(
            model.predict_batch(draw([100, 100, 100, 30, 2, 2, 100], rng).X).novel_count()
        )
        X, y = draw([200, 100, 100, 30, 2, 2], rng)
        told += "drift" in kinds(model.predict_batch(X + 4 * np.outer(y == 0, np.eye(8)[7])))
    assert false_claims <= 1 and false_drifts <= 1 and told >= 7
    assert np.mean(counts) > 35 and max(counts) <= 100


def test_after_a_sheet_everything_is_checked_and_a_model_file_keeps_the_older_rows(tmp_path):
    model, rng = after_a_sheet(0)
    X = draw([100] * 6, rng).X
    assert model.predict_batch(X).verdict.startswith("No check found a problem")
    model.freeze(X).save(tmp_path / "model")
    assert csforest.load(tmp_path / "model").predict_batch(X).labelled_errors()["rows"].sum() == 660


@pytest.mark.slow
@pytest.mark.parametrize("shift", [1.0, 2.0, 4.0])
def test_older_rows_that_the_recent_ones_contradict_are_not_believed(shift):
    alarms = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        model = CSForest(100, coverage="overall", random_state=seed).fit(*draw([150] * 3, rng))
        X, y = draw([250] * 3, rng)
        X[:, 7] += shift
        result = model.calibrate(X[::7], y[::7]).predict_batch(X)
        alarms += "drift" in kinds(result) or result.novel_count() > 0
    assert alarms <= 1


def test_when_all_classes_move_a_tiny_one_does_not_vouch_for_them():
    model, rng = with_a_tiny_class(0)
    result = model.predict_batch(draw([150, 150, 150, 30], rng).X + 2.5 * (np.arange(8) > 3))
    assert "should not be used" in result.verdict


def test_rows_that_drift_explains_are_not_counted_as_a_new_class():
    rng = np.random.default_rng(0)
    model = CSForest(100, random_state=0).fit(*draw([150] * 4, rng))
    X, y = draw([150] * 4, rng)
    result = model.predict_batch(X + 2.5 * np.outer(y == 0, np.eye(8)[7]))
    assert result.novel_count() > 30 and "no known class" not in result.verdict
    assert "A drift of '0' would explain the flagged rows" in result.verdict


@pytest.mark.slow
def test_a_surge_is_told_though_recent_rows_calibrate():
    told = np.zeros(2)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        model = CSForest(100, coverage="overall", random_state=seed)
        model.fit(*draw([200, 200, 200, 40], rng, 3)).calibrate(*draw([48, 48, 48, 6], rng, 3))
        for at, counts in enumerate([[128, 128, 128, 16], [60, 60, 60, 220]]):
            told[at] += "label_shift" in kinds(model.predict_batch(draw(counts, rng, 3).X))
    assert told[0] == 0 and told[1] >= 7


def test_a_class_that_bears_the_misses_of_a_shared_threshold_is_named():
    rng = np.random.default_rng(0)

    def with_a_wide_class():
        X, y = draw([300, 300, 100], rng)
        return X - np.outer(
            (y == 2) * (rng.random(700) < 0.3), 6 * (np.eye(8)[2] - np.eye(8)[0])
        ), y

    model = CSForest(100, coverage="overall", random_state=0).fit(*with_a_wide_class())
    X, y = with_a_wide_class()
    result = model.predict_batch(X)
    assert kinds(result) == {"uneven": "warning"} and "for '2'" in result.all_findings()[0].text
    truth = [1 - result.sets[y == k, k].mean() for k in range(3)]
    np.testing.assert_allclose(result.labelled_errors()["missed"], truth, atol=0.12)


@pytest.mark.slow
def test_a_learned_class_keeps_its_rows_when_it_grows_and_new_rows_are_still_flagged(tmp_path):
    found = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        model = CSForest(100, coverage="overall", random_state=seed).fit(*draw([80] * 3, rng, 5))
        X, y = draw([40, 40, 40, 200, 40], rng, 5)
        result = model.learn(*draw([0, 0, 0, 12], rng, 5)).predict_batch(X)
        found.append(
            [
                result.sets[y == 3, 3].mean(),
                result.sets[y < 3, 3].mean(),
                result.is_novel[y == 4].mean(),
            ]
        )
    kept, stolen, caught = np.mean(found, axis=0)
    assert kept > 0.88 and stolen < 0.1 and caught > 0.4
    frozen = model.freeze(X)
    frozen.save(tmp_path / "model")
    np.testing.assert_array_equal(
        csforest.load(tmp_path / "model").predict_p(X), frozen.predict_p(X)
    )


def test_a_new_class_with_no_centre_is_a_likely_new_group():
    rng = np.random.default_rng(0)
    patterns = rng.random((4, 60)) < 0.5

    def bits(n_rows):
        y = np.arange(n_rows) % 4
        return patterns[y] ^ (rng.random((n_rows, 60)) < 0.2), y

    model = CSForest(150, random_state=0).fit(*bits(800))
    X = np.vstack([bits(400)[0], rng.random((100, 60)) < 0.5])
    result = model.predict_batch(X)
    groups = model.novel_groups(X, result)
    likely = np.isin(groups.labels, [own.number for own in groups.groups if own.likely_new])
    assert result.novel_count() > 50 and likely[400:].mean() > 0.5


def test_a_report_withdraws_a_promise_that_its_labels_refute(tmp_path):
    rng = np.random.default_rng(0)
    X, y = draw([100] * 3, rng)
    result = CSForest(100, random_state=0).fit(*draw([100] * 3, rng)).predict_batch(X)
    for truth, is_refuted in ((y, False), (np.where(np.arange(300) % 3, y, (y + 1) % 3), True)):
        write_report(result, tmp_path / "page.html", y_true=truth)
        page = (tmp_path / "page.html").read_text()
        assert ("is withdrawn" in page) == is_refuted != ("Up to about 5%" in page)
