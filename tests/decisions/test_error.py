"""The error among accepted rows keeps its bound, and many rows are accepted."""

import re

import numpy as np
import pytest

from csforest import CRF, CSForest
from tests.helpers import blobs, margin, patients

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")]
ERROR = 0.1


def rows_of(sizes, rng, drift=0.0):
    """Classes 0 and 1 overlap, and 2 lies apart. The new class 3 lies close to 2. Shuffled."""
    X, y = blobs(sizes, rng, gap=0)
    X += np.array([[0, 0, 0], [1.5, 0, 0], [0, 6, 0], [0, 6, 2.5]])[y] @ np.eye(3, 5) + drift
    order = rng.permutation(len(y))
    return X[order], y[order]


def outcome(decided, y):
    accepted = decided["accepted"].to_numpy()
    return accepted.mean(), (accepted & (decided["best_guess"] != y)).sum() / max(accepted.sum(), 1)


def forest(seed, **options):
    return CSForest(150, random_state=seed, n_jobs=1, **options)


def check(runs, least_accepted):
    accepted, errors = np.transpose(runs)[:2]
    assert errors.mean() <= ERROR + margin(errors)
    assert accepted.mean() > least_accepted


@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_with_recent_rows_through_label_shift_drift_and_a_new_class(calibration):
    runs = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        train, (X, y) = rows_of([100, 100, 100], rng), rows_of([150, 50, 250, 200], rng, drift=0.7)
        model = forest(seed, coverage="overall", calibration=calibration).fit(*train)
        decided = model.calibrate(X[:150], y[:150]).predict_batch(X).decide(ERROR)
        highest = re.search(r"under about ([\d.]+)%", decided.attrs["promise"])
        runs.append((*outcome(decided[150:], y[150:]), float(highest[1]) / 100 if highest else 1))
    check(runs, 0.25 if calibration == "exact" else 0.35)
    _, errors, highest = np.transpose(runs)
    assert (errors > highest).mean() <= 0.1 and np.median(highest) < 2.2 * ERROR


@pytest.mark.parametrize("method", ["CSForest", "frozen", "CRF"])
def test_with_labels_that_come_after_the_prediction(method):
    runs = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        train, (X, y) = rows_of([100, 100, 100], rng), rows_of([150, 50, 350, 100], rng, drift=0.2)
        model = CRF(n_estimators=60, random_state=seed) if method == "CRF" else forest(seed)
        model = model.fit(*train).freeze(X) if method == "frozen" else model.fit(*train)
        result = model.predict_batch(X)
        for _ in range(20):  # the bound holds for each batch, over the choice of rows
            is_labelled = rng.permutation(len(y)) < 150
            decided = result.decide(ERROR, np.where(is_labelled, y, None))
            assert not decided["accepted"][is_labelled].any()
            runs.append(outcome(decided[~is_labelled], y[~is_labelled]))
    check(runs, 0.05 if method == "CRF" else 0.2)


@pytest.mark.parametrize("method", ["CSForest", "CRF"])
def test_without_labels_among_known_rows_when_the_hard_classes_surge(method):
    runs = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        train, (X, y) = rows_of([150, 150, 600], rng), rows_of([250, 250, 100, 50], rng)
        model = CRF(n_estimators=60, random_state=seed) if method == "CRF" else forest(seed)
        decided = model.fit(*train).predict_batch(X).decide(ERROR)
        runs.append(outcome(decided[y < 3], y[y < 3]))
    check(runs, 0.2)


def test_a_frozen_model_with_recent_rows_on_later_ones():
    runs = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        train = rows_of([100, 100, 100], rng)
        (X, y), later = (rows_of([150, 50, 250, 200], rng, drift=0.7) for _ in range(2))
        frozen = forest(seed, coverage="overall").fit(*train).calibrate(X[:150], y[:150]).freeze(X)
        runs.append(outcome(frozen.predict_batch(later[0]).decide(ERROR), later[1]))
    check(runs, 0.35)


def test_the_rows_of_one_subject_do_not_vouch_for_one_another():
    runs = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        train, batch = (patients([50, 50], rng, 5, first, gap=1.8) for first in (0, 1000))
        model = forest(seed).fit(train.X, train.y, groups=train.groups)
        runs.append(
            outcome(model.predict_batch(batch.X, groups=batch.groups).decide(ERROR), batch.y)
        )
    check(runs, 0.3)
