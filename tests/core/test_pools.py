"""Coverage that is pooled over small classes, or over all."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import BCOPS, CRF, DC, CSForest, CSForestWarning, InputError, SmallClassWarning
from csforest.conformal.pools import Pool
from csforest.core.sampling import split_rows
from csforest.scorers.trees import ScoringForest
from tests.conformal.naive import equation_3
from tests.helpers import blobs, margin, misses, patients

ALPHA = 0.1
TAIL = np.array([0.42, 0.28, 0.1, 0.08, 0.06, 0.04, 0.02])  # the first two are large


def long_tail(n_rows, rng, n_new=0):
    return blobs([*rng.multinomial(n_rows, TAIL), n_new], rng, gap=4, n_features=8)


def scored(method, coverage, train, batch, seed, reference=None):
    options = {"coverage": coverage, "random_state": seed, "n_jobs": 1}
    if method in ("jackknife", "exact", "frozen"):
        options["calibration"] = "exact" if method == "exact" else "jackknife"
        model = CSForest(100, **options).fit(*train)
        model = model.freeze(reference) if method == "frozen" else model
    else:
        model = (DC(**options) if method is DC else method(n_estimators=30, **options)).fit(*train)
    return model.predict_batch(batch.X, ALPHA)


def is_missed(result, y):
    return ~(result.sets & (y[:, None] == result.classes)).any(axis=1)


@pytest.mark.slow
@pytest.mark.findings("uneven", "unexplained", "uninformative")
@pytest.mark.parametrize("method", ["jackknife", "exact", "frozen", CRF, BCOPS, DC])
def test_overall_coverage_from_both_sides(method):
    missed, sizes, caught = [], [], []
    for seed in range(40 if method == "exact" else 16):  # it has a quarter of the calibration rows
        rng = np.random.default_rng(seed)
        train, batch = long_tail(300, rng), long_tail(300, rng, 40)
        result = scored(method, "overall", train, batch, seed, long_tail(200, rng, 40).X)
        known = batch.y < len(TAIL)
        missed.append(is_missed(result, batch.y)[known].mean())
        sizes.append(result.sets[known].sum(axis=1).mean())
        caught.append(result.is_novel[~known].mean())
    assert abs(np.mean(missed) - ALPHA) <= margin(missed)
    assert np.mean(sizes) < (3 if method is DC else 1.2)
    assert np.mean(caught) > {CRF: 0.1, DC: 0.2, BCOPS: 0.4}.get(method, 0.6)


@pytest.mark.slow
@pytest.mark.findings("uneven")
@pytest.mark.parametrize("method", ["jackknife", "exact", CRF])
def test_pooled_coverage_of_each_large_class_and_of_the_small_ones_together(method):
    missed, sizes = [], []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        small = [
            rng.multinomial(n, TAIL[2:] / 0.3) for n in (100 if method == "jackknife" else 250, 150)
        ]
        train = blobs([260, 260, *small[0]], rng, n_features=8)
        batch = blobs([30, 200, *small[1]], rng, n_features=8)  # the large ones have shifted
        result = scored(method, "pooled", train, batch, seed)
        assert result.pool.classes.tolist() == [False, False] + [True] * 5
        missed.append(
            [*misses(result, batch.y)[:2], is_missed(result, batch.y)[batch.y > 1].mean()]
        )
        sizes.append(result.sets.sum(axis=1).mean())
    assert (np.mean(missed, axis=0) <= ALPHA + margin(missed)).all()
    assert np.mean(missed, axis=0).min() > ALPHA / 2  # few trees make the jackknife cautious
    assert np.mean(sizes) < 1.2


@pytest.mark.findings("unexplained")
def test_label_shift_within_the_pool_breaks_its_promise_and_is_named():
    rng = np.random.default_rng(0)
    train = blobs([200, *[50] * 4, 14], rng, n_features=6)
    model = CSForest(200, coverage="pooled", random_state=0).fit(*train)
    alike, shifted = (
        blobs([100, *mix], rng, n_features=6) for mix in ([100] * 4 + [28], [8] * 4 + [400])
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = model.predict_batch(alike.X, ALPHA)
    assert is_missed(result, alike.y)[alike.y > 0].mean() < 1.5 * ALPHA
    with pytest.warns(CSForestWarning, match="more of '5' than the labelled rows"):
        result = model.predict_batch(shifted.X, ALPHA)
    assert is_missed(result, shifted.y)[shifted.y > 0].mean() > 3 * ALPHA
    assert misses(result, shifted.y)[0] < 2 * ALPHA


def test_a_pool_that_is_topped_up_keeps_the_bound_that_it_states():
    missed = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        train, batch = blobs([100, 70, 30], rng), blobs([50, 50, 100], rng)
        result = scored("jackknife", "pooled", train, batch, seed)
        missed.append(misses(result, batch.y)[2])
    assert result.n_calibration.tolist() == [100, 70, 60]
    assert np.bincount(result.reference.labels[result.pool.rows]).tolist() == [0, 30, 30]
    assert "30 of another class are used too. For that reason up to 19.7%" in result.promise
    assert ALPHA / 2 < np.mean(missed) <= 0.197 + margin(missed)


@pytest.mark.findings("unexplained")
@pytest.mark.parametrize("coverage", ["pooled", "overall"])
@pytest.mark.parametrize("method", ["jackknife", "exact", "frozen", CRF, BCOPS, DC])
def test_classes_of_one_row_do_not_enter_every_set(method, coverage):
    rng = np.random.default_rng(0)
    train, batch = blobs([150, 150, 1, 1], rng, gap=8), blobs([50, 50, 0, 0, 30], rng, gap=8)
    result = scored(method, coverage, train, batch, 0, blobs([50, 50], rng, gap=8).X)
    assert result.small_class_note is None
    assert (result.status[batch.y < 2] == "single").mean() > 0.7
    assert np.isfinite(result.novelty).all()
    assert set(result.most_plausible[batch.y == 0]) == {0}


def test_a_pool_is_chosen_without_regard_to_its_classes():
    """A cap on each class, or a share of each held out, would change the mix."""
    labels, rng = np.repeat(np.arange(101), [900] + [1] * 100), np.random.default_rng(0)
    for exact in (False, True):
        roles = split_rows(labels, labels >= 0, np.arange(1000), exact, "overall", 200, rng)
        shared = labels[roles.calibrating[roles.pool.rows]]
        assert len(shared) == 200
        assert 8 <= (shared > 0).sum() <= 32


def test_a_pool_has_one_forest_one_chance_and_the_p_values_of_equation_3(grown, monkeypatch):
    readings, real = [], ScoringForest.read
    monkeypatch.setattr(ScoringForest, "read", lambda *a: readings.append(real(*a)) or readings[-1])
    rng = np.random.default_rng(0)
    train, batch = blobs([50, 20, 5], rng), blobs([4, 4, 4], rng)
    options = {"w": 0.1, "max_samples": 25, "evidence": "forest", "coverage": "overall"}
    found = CSForest(60, random_state=0, **options).fit(*train).predict_p(batch.X)
    ((order, _),), (*_, own, new) = grown, readings  # the plain forest is read first
    assert len(set(order.bags.units.out[:75])) == 1
    for k in range(3):
        expected = equation_3(new.each[k], new.mask, own.each[train.y, np.arange(75)], own.mask)
        assert found[:, k].tolist() == expected


def test_groups_vote_once_in_a_pool():
    missed = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        train, batch = patients([14, 14, 12], rng, 5), patients([14, 14, 12], rng, 5, first=99)
        model = CSForest(100, coverage="overall", random_state=seed, n_jobs=1)
        result = model.fit(train.X, train.y, groups=train.groups).predict_batch(
            batch.X, ALPHA, batch.groups
        )
        missed.append(is_missed(result, batch.y).mean())
    assert (result.n_calibration.tolist(), result.few_groups_note) == ([40] * 3, None)
    assert ALPHA / 3 < np.mean(missed) <= ALPHA + margin(missed)


@pytest.mark.findings("label_shift", "uneven")
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_a_pool_survives_the_file_and_partitions(calibration, tmp_path):
    rng = np.random.default_rng(0)
    train, batch = blobs([250, 20, 300, 3], rng), blobs([20, 20, 20, 5], rng)
    model = CSForest(60, w=0.5, coverage="pooled", calibration=calibration, random_state=0)
    frozen = model.fit(*train).freeze(batch.X + 1)
    frozen.save(tmp_path / "model")
    first, second = (m.predict_batch(batch.X) for m in (frozen, csforest.load(tmp_path / "model")))
    np.testing.assert_array_equal(first.p_values, second.p_values)
    assert first.promise == second.promise
    parts = dd.from_pandas(pd.DataFrame(batch.X), npartitions=2)
    np.testing.assert_array_equal(model.predict_p(parts), model.predict_p(batch.X))


def test_the_warning_counts_what_the_other_settings_would_give():
    rng = np.random.default_rng(0)
    train, batch = blobs([150, 150, 5], rng, gap=6), blobs([150, 150, 5, 100], rng, gap=6)
    with pytest.warns(SmallClassWarning, match="'2' has 5.* 0 novel.*--coverage pooled") as caught:
        CSForest(200, random_state=0).fit(*train).predict_batch(batch.X)
    told = re.findall(r"about (\d+) single, (\d+) multiple, (\d+) novel", str(caught[0].message))
    for coverage, counts in zip(("pooled", "overall"), told, strict=True):
        model = CSForest(200, coverage=coverage, random_state=0).fit(*train)
        real = list(model.predict_batch(batch.X).counts().values())
        np.testing.assert_allclose(np.array(counts, int), real, atol=20)


@pytest.mark.findings("drift")
def test_without_small_classes_pooling_changes_nothing():
    train = blobs([60, 70], np.random.default_rng(0))
    models = (CSForest(50, coverage=c, random_state=0).fit(*train) for c in ("class", "pooled"))
    np.testing.assert_array_equal(*(model.predict_p(train.X + 0.5) for model in models))
    assert Pool.of(np.zeros(2, bool), train.y, None) is None


@pytest.mark.parametrize("method", [CSForest, CRF, BCOPS, DC])
def test_an_unknown_promise_is_refused(method):
    with pytest.raises(InputError, match='coverage must be "class"'):
        method(coverage="marginal").fit(np.eye(4), [0, 0, 1, 1])


@pytest.mark.slow
@pytest.mark.findings("drift", "unexplained")
@pytest.mark.parametrize("coverage", ["class", "overall"])
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_large_easy_groups_do_not_outvote_the_others(calibration, coverage):
    missed, caught = [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        sizes = np.where(np.arange(160) % 4, 1, 25)
        train, batch = patients([80, 80], rng, sizes), patients([60, 60, 30], rng, 1, 999)
        easy = sizes[train.groups] > 1
        train.X[easy] = 4 * np.eye(5)[train.y[easy]] + train.X[easy] / 100
        model = CSForest(100, calibration=calibration, coverage=coverage, random_state=seed)
        model.fit(train.X, train.y, groups=train.groups)
        result = model.predict_batch(batch.X, ALPHA, batch.groups)
        missed.append(is_missed(result, batch.y)[batch.y < 2].mean())
        caught.append(result.is_novel[batch.y == 2].mean())
    assert np.mean(missed) <= ALPHA + margin(missed)
    assert np.mean(caught) > 0.6
