import numpy as np
import pytest
from scipy.optimize import nnls

from csforest import CSForest
from csforest.core import settings
from csforest.diagnostics.shares import _nonnegative_fit
from csforest.estimators.catalogue import PAPER_METHODS, make_method
from tests.helpers import blob_task


def predict(train, batch, seed=0):
    return CSForest(200, random_state=seed).fit(*train).predict_batch(batch)


def test_the_mixture_is_that_of_nonnegative_least_squares():
    rng, n_with_a_zero = np.random.default_rng(0), 0
    for case in range(60):
        matrix, target = np.eye(4) + rng.random((4, 4)) / 3, rng.random(4)
        matrix[:, 0] *= case % 10 > 0
        expected = nnls(matrix, target)[0]
        np.testing.assert_allclose(_nonnegative_fit(matrix, target), expected, atol=1e-12)
        n_with_a_zero += (expected == 0).any()
    assert 10 < n_with_a_zero < 50


@pytest.mark.slow
def test_shares_are_corrected_for_overlap_and_their_intervals_cover():
    truth, estimates, covered = np.array([0.6, 0.1, 0.1, 0.2]), [], []
    for seed in range(25):
        train, batch = blob_task([300] * 3, [360, 60, 60, 120], seed, gap=2)
        batch.X[batch.y == 3, 3] += 6
        result = predict(train, batch.X, seed)
        table = result.prevalence()
        estimates.append(table["share"])
        covered.append((table["low"] <= truth) & (truth <= table["high"]))
    assert result.sets[:, 1].mean() > 0.2  # counting rows would be far out
    np.testing.assert_allclose(np.mean(estimates, axis=0), truth, atol=0.02)
    assert np.mean(covered) > 0.9
    assert (table["high"] - table["low"]).max() < 0.25
    assert table.index.tolist() == [0, 1, 2, "novel"]


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_every_method_estimates_shares_whatever_the_classes_are_called(method):
    train, batch = blob_task([500, 500], [450, 150])
    model = make_method(method, 100, random_state=0).fit(train.X, np.array(["a", "novel"])[train.y])
    shares = model.predict_batch(batch.X).prevalence()["share"]
    assert shares.to_dict() == pytest.approx({"a": 0.75, "novel": 0.25, "(novel)": 0}, abs=0.1)


@pytest.mark.slow
def test_label_shift_among_overlapping_classes_is_rarely_called_drift():
    alarms = []
    for seed in range(40):
        train, batch = blob_task([150, 150, 60], [400, 60, 200], seed, gap=2)
        alarms.append(predict(train, batch.X, seed).drift()["suspect"].any())
    assert np.mean(alarms) <= 0.1


@pytest.mark.slow
@pytest.mark.findings("drift")
@pytest.mark.parametrize("move", [1.5, 30])
def test_the_class_that_moved_is_the_suspect(move):
    suspects = []
    for seed in range(15):
        train, batch = blob_task([300] * 3, [300] * 3, seed)
        batch.X[batch.y == 1, 4] += move
        result = predict(train, batch.X, seed)
        suspects.append(result.drift()["suspect"])
    np.testing.assert_allclose(np.mean(suspects, axis=0), [0, 1, 0], atol=0.14)
    assert "Coverage may not hold for '1'" in result.drift_note


@pytest.mark.findings("drift")
def test_repeated_rows_in_a_sampled_batch_are_not_drift(monkeypatch):
    monkeypatch.setattr(settings, "_AUTO_BATCH_DRAWS", 400)
    alarms, shares = [], []
    for seed in range(10):
        train, batch = blob_task([600, 600], [6000, 2000], seed)
        for X, y in (train, batch):
            X[(y == 0) & (X[:, 4] < 1)] = [4, 0, 0, 0, 0]
        result = predict(train, batch.X, seed)
        alarms.append(result.drift()["suspect"].any())
        shares.append(result.prevalence()["share"])
    assert sum(alarms) <= 1
    np.testing.assert_allclose(np.mean(shares, axis=0), [0.75, 0.25, 0], atol=0.02)
