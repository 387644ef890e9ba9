"""CSForest's statistical behaviour."""

import numpy as np
import pytest
from scipy import stats

from csforest import CSForest, metrics
from csforest.core import bags
from csforest.core.bags import BootstrapPlan, draw_tree_counts
from csforest.experiments.protocols import example_1
from tests.conformal.naive import equation_3
from tests.forest import naive
from tests.helpers import blob_task, margin, misses


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize("w", ["auto", 0.5])
def test_p_values_equal_equation_3_on_the_same_trees(w, grown, monkeypatch):
    counts = np.array([14, 11])
    monkeypatch.setattr(bags, "draw_tree_counts", lambda *_: counts)
    train, batch = blob_task([20, 25], [8, 8, 8], gap=1.5)
    p = CSForest(12, w=w, evidence="forest", random_state=0).fit(*train).predict_p(batch.X)
    assert len(grown) == (1 if w == "auto" else 2)
    for k, n_trees in enumerate(counts):
        order, forest = grown[k % len(grown)]
        trees, column = range(n_trees), k - order.rules.first_scored
        out = np.array([naive.weights(order.bags, tree) == 0 for tree in trees]).T
        rows = naive.codes_of(order.data)
        scores = np.array([[naive.walk(forest, t, row, 2)[column] for t in trees] for row in rows])
        own, new = order.data.labels == k, order.data.labels == 2
        assert p[:, k].tolist() == equation_3(scores[new], out[new], scores[own], out[own])


@pytest.mark.parametrize(
    ("w", "others"), [(0, [0, 0]), (0.1, [3, 3]), (1, [30, 20]), (np.inf, [60]), ("auto", [60])]
)
def test_each_tree_draws_the_three_bootstraps(w, others, grown):
    train, batch = blob_task([20, 60], [15, 15])
    CSForest(400, w=w, evidence="forest", random_state=0).fit(*train).predict_p(batch.X)
    found = []
    for order, _ in grown:
        trees = range(len(order.seeds))
        draws = np.bincount(
            order.data.labels, np.mean([naive.weights(order.bags, t) for t in trees], 0)
        )
        k = order.rules.first_scored
        assert (draws[k], draws[2]) == pytest.approx(([20, 60][k], 30), rel=0.05)
        found.append(draws[1 - k])
    assert sorted(found) == pytest.approx(sorted(others), rel=0.1)


def test_the_number_of_trees_is_binomial():
    counts = draw_tree_counts(200, np.full(20_000, 0.4), np.random.default_rng(0))
    assert counts.mean() == pytest.approx(200, abs=0.5)
    assert counts.var() == pytest.approx(200 * 0.6, rel=0.05)


def test_shared_and_own_forests_agree_in_distribution(monkeypatch):
    train, batch = blob_task([30, 40, 50], [10] * 4, gap=2)

    def sample(seeds):
        return np.array(
            [
                CSForest(150, evidence="forest", random_state=s).fit(*train).predict_p(batch.X)
                for s in seeds
            ]
        )

    shared = sample(range(40))
    monkeypatch.setattr(BootstrapPlan, "forests", lambda plan: iter(np.arange(3)[:, None]))
    own = sample(range(40, 80))
    assert np.abs(shared.mean(axis=0) - own.mean(axis=0)).mean() < 0.01
    assert (stats.ks_2samp(shared, own, method="asymp").pvalue < 0.01).mean() < 0.05
    assert shared.mean(axis=0).std() > 0.2


@pytest.mark.slow
@pytest.mark.findings("drift", "small_class")
@pytest.mark.parametrize(("w", "evidence"), [("auto", "auto"), ("auto", "forest"), (0.2, "auto")])
def test_each_class_is_covered_under_heavy_label_shift(w, evidence):
    missed, caught = [], []
    for seed in range(60):
        train, batch = blob_task([150, 14, 24], [5, 80, 25, 40], seed, gap=3)
        model = CSForest(500, w=w, evidence=evidence, random_state=seed)
        result = model.fit(*train).predict_batch(batch.X, 0.1)
        missed.append(misses(result, batch.y))
        caught.append(result.is_novel[batch.y == 3].mean())
    assert (np.mean(missed, axis=0) <= 0.1 + margin(missed)).all()
    # Ties at a score of zero make the small classes conservative, but not the large one.
    assert np.mean(missed, axis=0)[0] >= 0.1 - margin(missed)[0]
    assert np.mean(caught) > 0.3


@pytest.mark.slow
def test_wide_rows_are_covered_and_their_new_class_is_caught(grown):
    missed, caught = [], []
    for seed in range(25):
        train, batch = blob_task([60, 60], [20, 60, 40], seed, gap=0, n_features=300)
        for X, y in (train, batch):
            X += 1.5 * (np.arange(300) // 20 == y[:, None])
        model = CSForest(500, evidence="forest", random_state=seed)
        result = model.fit(*train).predict_batch(batch.X, 0.1)
        missed.append(misses(result, batch.y))
        caught.append(result.is_novel[batch.y == 2].mean())
    assert all(order.data.in_bands for order, _ in grown)
    assert (np.mean(missed, axis=0) <= 0.1 + margin(missed)).all()
    assert np.mean(caught) > 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With a batch of one row")
def test_a_batch_of_one_row_is_covered():
    sets = []
    for seed in range(200):
        train, batch = blob_task([30, 30], [1], seed)
        sets.append(CSForest(60, random_state=seed).fit(*train).predict_set(batch.X, 0.1)[0])
    assert np.mean(sets, axis=0)[0] >= 0.9 - margin(sets)[0]
    assert np.mean(sets, axis=0)[1] < 0.1


def test_example_1_flags_its_outliers():
    rates = []
    for seed in range(6):
        train, batch = example_1(seed)
        result = CSForest(500, random_state=seed).fit(*train).predict_batch(batch.X)
        rates.append(metrics.evaluate(batch.y, result))
    mean = metrics.Rates(*np.mean(rates, axis=0))
    assert mean.type_i <= 0.05 + margin(rates)[0]
    assert mean.type_ii_outlier < 0.25
    assert mean.type_ii_inlier < 0.1
