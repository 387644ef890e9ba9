"""The exact mode, false discoveries, neighbour features and recent calibration rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors

import csforest
from csforest import CSForest, InputError, SmallClassWarning, metrics
from csforest.conformal.pools import benjamini_hochberg
from csforest.data import geometry
from csforest.data.encoding import Design
from csforest.data.table import read_table
from csforest.experiments.protocols import held_out_digits
from csforest.runtime import neighbours
from tests.helpers import blob_task, blobs, margin, misses, traffic_pair


@pytest.mark.slow
@pytest.mark.findings("drift", "small_class")
@pytest.mark.parametrize("frozen", [False, True])
def test_exact_coverage_from_both_sides(frozen):
    missed, caught = [], []
    for seed in range(60):
        train, batch = blob_task([160, 40], [15, 60, 30], seed, gap=3)
        model = CSForest(150, calibration="exact", random_state=seed).fit(*train)
        if frozen:
            model = model.freeze(blobs([15, 60, 30], np.random.default_rng([seed, 1]), gap=3).X)
        result = model.predict_batch(batch.X, 0.15)
        missed.append(misses(result, batch.y))
        caught.append(result.is_novel[batch.y == 2].mean())
    assert result.n_calibration.tolist() == [40, 20]
    assert (np.abs(np.mean(missed, axis=0) - [6 / 41, 3 / 21]) <= margin(missed)).all()
    assert np.mean(caught) > 0.6


def test_an_exact_model_survives_its_file(tmp_path):
    train, batch = blob_task([90, 90], [30] * 3)
    frozen = CSForest(50, calibration="exact").fit(*train).freeze(batch.X)
    frozen.save(tmp_path / "model")
    np.testing.assert_array_equal(
        *(m.predict_p(train.X) for m in (frozen, csforest.load(tmp_path / "model")))
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csforest.SmallClassWarning")
@pytest.mark.parametrize("calibration", ["exact", "jackknife"])
def test_false_discoveries_stay_under_their_level(calibration):
    false, power = [], []
    for seed in range(25):
        train, batch = blob_task([400, 400], [250, 50, 60], seed, gap=3.5)
        model = CSForest(300, calibration=calibration, random_state=seed).fit(*train)
        found = model.predict_batch(batch.X).discoveries(fdr=0.2)
        false.append(found[batch.y < 2].sum() / max(found.sum(), 1))
        power.append(found[batch.y == 2].mean())
    assert np.mean(false) <= 0.2 * 300 / 360 + margin(false)
    assert np.mean(power) > 0.7


def test_benjamini_hochberg_equals_its_definition():
    for seed in range(50):
        numerators = np.random.default_rng(seed).integers(1, 11, 20) ** 2
        passing = [n for rank, n in enumerate(np.sort(numerators), 1) if n <= 2 * rank]
        expected = numerators <= max(passing, default=0)
        np.testing.assert_array_equal(benjamini_hochberg(numerators / 200, 0.2), expected)


def test_classes_too_small_for_a_discovery_say_what_is_needed():
    train, batch = blob_task([30], [80, 20], gap=20)
    result = CSForest(500, random_state=0).fit(*train).predict_batch(batch.X)
    at_floor = (result.novelty_p <= 1 / 31).sum()
    with pytest.warns(SmallClassWarning, match=f"at least {-(-2000 // at_floor) - 1}"):
        assert not result.discoveries(fdr=0.05).any()


@pytest.mark.slow
@pytest.mark.findings("drift")
@pytest.mark.parametrize("calibration", ["exact", "jackknife"])
def test_recent_rows_restore_coverage_after_drift(calibration):
    missed = {"stale": [], "recent": []}
    wrong = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        old, recent, batch = (blobs(n, rng) for n in ([200, 200], [29, 29], [60, 60]))
        X, y = np.vstack([old.X + np.array([0, 0, 2, 0, 0]), recent.X]), np.r_[old.y, recent.y]
        model = CSForest(200, calibration=calibration, random_state=seed)
        for name, mask in [("stale", None), ("recent", np.arange(458) >= 400)][seed >= 10 :]:
            result = model.fit(X, y, calibrate_on=mask).predict_batch(batch.X, 0.101)
            missed[name].append(np.mean(misses(result, batch.y)))
        wrong.append(metrics.evaluate(batch.y, result).type_ii)
    assert result.n_calibration.tolist() == [29, 29]
    assert np.mean(missed["stale"]) > 0.3
    assert abs(np.mean(missed["recent"]) - 0.1) <= margin(missed["recent"])
    assert np.mean(wrong) < 0.1


@pytest.mark.parametrize("calibration", ["exact", "jackknife"])
def test_a_class_with_no_recent_row_is_in_every_set(calibration):
    train, batch = blob_task([90, 90], [9, 9])
    model = CSForest(50, calibration=calibration).fit(*train, calibrate_on=train.y == 0)
    with pytest.warns(SmallClassWarning, match="'1' has 0"):
        result = model.predict_batch(batch.X)
    assert (result.p_values[:, 1] == 1).all()
    assert result.prevalence()["share"][1] == pytest.approx(0.5, abs=0.2)  # by its older rows
    assert not result.drift()["suspect"][1]


@pytest.mark.parametrize("mask", [[True], [False] * 60, range(60)])
def test_a_bad_mask(mask):
    with pytest.raises(InputError, match="calibrate_on must"):
        CSForest().fit(*blob_task([30, 30], [1]).train, calibrate_on=mask)


@pytest.mark.slow
@pytest.mark.findings("unexplained")
def test_coverage_with_neighbours_on_rows_that_mostly_repeat():
    missed, caught = [], []
    for seed in range(50):
        train, batch = blob_task([100, 100], [150, 40, 50], seed, gap=3, n_features=3)
        X, new = ((part.X / 1.5).round() for part in (train, batch))
        model = CSForest(200, n_neighbors=10, random_state=seed).fit(X, train.y)
        result = model.predict_batch(new, 0.1)
        missed.append(misses(result, batch.y))
        caught.append(result.is_novel[batch.y == 2].mean())
    assert len(np.unique(X, axis=0)) < len(X) / 3
    assert (np.mean(missed, axis=0) <= 0.1 + margin(missed)).all()
    assert np.mean(caught) > 0.6


def mixed_table():
    table = read_table(
        pd.concat(traffic_pair()).drop(columns="label").round({"bytes": -3, "rate": 0})
    )
    return Design.fit(table).encode(table)


@pytest.mark.parametrize(
    "make",
    [
        mixed_table,
        lambda: np.repeat(load_digits().data[:200], 2, axis=0),
        lambda: blobs([12] * 40, np.random.default_rng(0), 99, 40).X,  # a graph in many pieces
        lambda: np.ones((30, 3)),
        lambda: np.eye(2, 80),
    ],
)
def test_neighbour_features_do_not_depend_on_the_order_of_rows(make):
    matrix = make()
    order = np.random.default_rng(0).permutation(len(matrix))
    features = geometry.neighbour_features(matrix, 10, 0)
    assert np.isfinite(features).all()
    np.testing.assert_array_equal(
        geometry.neighbour_features(matrix[order], 10, 0), features[order]
    )


def test_spectral_coordinates_equal_the_dense_eigenvectors():
    points = np.random.default_rng(0).random((400, 2), np.float32) * np.float32([3, 1])
    graph = geometry.neighbour_graph(points, 10)
    scale = sparse.diags_array(graph.sum(axis=1) ** -0.5)
    exact = scale @ np.linalg.eigh((scale @ graph @ scale).toarray())[1][:, ::-1]
    found = geometry.spectral_coordinates(graph, 30, 0)
    np.testing.assert_allclose(np.abs(found[:, :4]), np.abs(exact[:, :4]), atol=2e-3)


def test_approximate_neighbours_are_nearly_the_exact_ones(monkeypatch):
    monkeypatch.setattr(neighbours, "_EXACT_UP_TO", 100)
    monkeypatch.setattr(neighbours, "_LITTLE_WORK", 0)
    points = np.random.default_rng(0).random((4000, 8), np.float32)
    distances, exact = NearestNeighbors(n_neighbors=10).fit(points).kneighbors(points)
    apart, found = neighbours.nearest_rows(points, 10, points)
    assert 0.97 < (found[:, :, None] == exact[:, None]).any(axis=2).mean() < 1
    np.testing.assert_allclose(apart[found == exact], distances[found == exact], atol=1e-3)
    # The cells that are searched hold fewer than this, so the nearest point fills the gaps.
    apart, found = neighbours.nearest_rows(points[:900], 899, points[:900])
    assert np.isfinite(apart).all() and (found[:, -1] == np.arange(900)).mean() > 0.9


@pytest.mark.slow
def test_neighbours_shrink_the_sets_of_images():
    wrong = {None: [], 10: []}
    for seed in range(4):
        train, batch = held_out_digits(seed)
        for k, found in wrong.items():
            model = CSForest(600, n_neighbors=k, evidence="forest", random_state=seed).fit(*train)
            found.append(metrics.evaluate(batch.y, model.predict_batch(batch.X)).type_ii)
    assert np.mean(wrong[10]) < 0.7 * np.mean(wrong[None])


def test_freeze_refuses_neighbours():
    train, batch = blob_task([30, 30], [5])
    with pytest.raises(InputError, match=r"cannot be frozen.*graph"):
        CSForest(n_neighbors=10).fit(*train).freeze(batch.X)
