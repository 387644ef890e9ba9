"""Very wide tables, which are reduced to components and to the columns that each bag picks."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from csforest import CSForest, metrics
from csforest.core import bags
from csforest.data.table import read_table
from csforest.runtime.parallel import Threads
from csforest.scorers import screening
from csforest.scorers.components import Ranked, components_of
from csforest.scorers.wide import N_BINS, Cuts, tally
from tests.helpers import adapt, margin, misses


def few_columns(counts, rng, width, gap=4.0):
    """Class k differs in three columns. Each column has a unit of its own, so none stands out."""
    y = np.repeat(np.arange(len(counts)), counts)
    X = rng.standard_normal((len(y), width), np.float32)
    X += gap * (np.arange(width) // 3 == y[:, None])
    return X * np.exp(np.sin(np.arange(width, dtype="f4")) * 3), y


def counts_of(sizes, rng, width=400):
    y = np.repeat(np.arange(len(sizes)), sizes)
    return rng.poisson(0.1 + 0.8 * (np.arange(width) // 40 == y[:, None])).astype("f4"), y


@pytest.mark.slow
@pytest.mark.findings("unexplained")
def test_classes_that_differ_in_three_columns_of_thousands_are_found_and_so_is_a_new_one():
    rng = np.random.default_rng(0)
    train, (X, y) = few_columns([300] * 3, rng, 6000), few_columns([300, 300, 200, 100], rng, 6000)
    model = CSForest(300, random_state=0).fit(*train)
    assert adapt(model, X).data.n_features < 100
    rates = metrics.evaluate(y, model.predict_batch(X))
    assert rates.type_i < 0.09 and rates.type_ii_inlier < 0.05 and rates.type_ii_outlier < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_coverage_holds_though_bags_pick_columns_of_noise(narrow_is_wide, monkeypatch, calibration):
    """With no bar for chance, the picks fit a bag's labels, and would flatter its own rows."""
    monkeypatch.setattr(screening, "_by_chance", lambda n_columns: 0)
    missed, caught = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        train, (X, y) = few_columns([80, 80], rng, 600, 3), few_columns([90, 40, 40], rng, 600, 3)
        model = CSForest(100, calibration=calibration, random_state=seed).fit(*train)
        with warnings.catch_warnings(action="ignore"):
            result = model.predict_batch(X, alpha=0.2)
        missed.append(np.mean(misses(result, y)))
        caught.append(result.is_novel[y == 2].mean())
    assert 0.1 < np.mean(missed) < 0.2 + margin(missed) and np.mean(caught) > 0.6


def test_picked_columns_reach_no_tree_and_no_bag_but_their_own(narrow_is_wide, monkeypatch):
    rng = np.random.default_rng(0)
    train, (X, _) = few_columns([80, 80], rng, 300), few_columns([60, 60, 40], rng, 300)
    seen = adapt(CSForest(50, random_state=0).fit(*train), X)
    n_components, picked = seen.reduction.n_components, seen.reduction.all_picked
    assert seen.data.columns.max() < n_components == len(seen.ensemble.space.order)
    for own, forest in zip(seen.reduction.picked, seen.ensemble.screened, strict=True):
        assert picked[forest.features - n_components].tolist() == own.tolist()

    # Labels that a bag has not drawn make no difference to what it picks.
    first, real = seen.bags.each(seen.training)[0], bags.ScorerBags.each
    outside = np.setdiff1d(np.arange(160), first.rows)

    def each(self, training):
        training.labels[outside] = 1 - training.labels[outside]
        found = real(self, training)
        training.labels[outside] = 1 - training.labels[outside]
        return [own._replace(labels=np.sort(own.labels)) for own in found]

    monkeypatch.setattr(bags.ScorerBags, "each", each)
    again = adapt(CSForest(50, random_state=0).fit(*train), X).reduction.picked
    assert again[0].tolist() == seen.reduction.picked[0].tolist()
    assert any(a.tolist() != b.tolist() for a, b in zip(again, seen.reduction.picked, strict=True))


def test_components_are_the_same_whatever_a_rows_file(narrow_is_wide):
    X, _ = counts_of([60, 60, 60], np.random.default_rng(0))
    found = []
    for order in (np.arange(180), np.r_[170:180, 10:170, 0:10]):
        tables = [read_table(part) for part in np.split(X[order], [100])]
        points = components_of(tables, np.arange(400), np.random.default_rng(1))[order.argsort()]
        found.append(np.linalg.norm(points[:, :2], axis=1))
    assert np.corrcoef(found)[0, 1] > 0.99


@pytest.mark.slow
@pytest.mark.findings("repeats")
def test_sparse_dense_frames_copies_and_threads_give_one_result(narrow_is_wide):
    rng = np.random.default_rng(0)
    (known, labels), (X, y) = counts_of([80, 80], rng), counts_of([60, 60, 40], rng)

    def p_values(known, X, **options):
        return CSForest(100, random_state=0, **options).fit(known, labels).predict_p(X)

    expected, order = p_values(known, X), rng.permutation(400)
    assert (expected[y == 2].max(axis=1) < 0.05).mean() > 0.9
    for other in (
        p_values(sparse.csr_array(known), X, n_jobs=1),
        p_values(pd.DataFrame(known), pd.DataFrame(X.astype(int))),
        p_values(known[:, order], sparse.csr_array(X[:, order])),
        p_values(known, np.vstack([X, X]))[:160],
    ):
        np.testing.assert_array_equal(other, expected)


def test_other_columns_gaps_and_a_sampled_batch_work_together(narrow_is_wide, small_caps):
    rng = np.random.default_rng(0)

    def frame(sizes):
        X, y = counts_of(sizes, rng)
        X[rng.random(X.shape) < 0.01] = np.nan
        X[y == 1] = X[y == 0][: sizes[1]] + (rng.random((sizes[1], 400)) < 0.01)
        return pd.DataFrame(X).add_prefix("g").assign(tissue=np.array(list("aba"))[y]), y

    (known, labels), (X, y) = frame([100, 100]), frame([200, 200, 100])
    model = CSForest(200, random_state=0).fit(known, labels)
    with warnings.catch_warnings(action="ignore"):
        result = model.predict_batch(X)
    assert not result.sets[y == 1, 0].any() and result.is_novel[y == 2].mean() > 0.8
    groups = model.novel_groups(X, result)
    assert groups.groups[0].likely_new and (y[groups.labels == 1] == 2).mean() > 0.9
    assert all(
        80 <= int(part.removeprefix("high g")) < 120 for part in groups.groups[0].name.split(", ")
    )


def test_a_frozen_model_and_the_papers_algorithm_read_every_column(narrow_is_wide):
    rng = np.random.default_rng(0)
    train, (X, _) = counts_of([40, 40], rng), counts_of([40, 40], rng)
    assert adapt(CSForest(20).fit(*train), X, freezing=True).data.n_features == 400
    assert adapt(CSForest(20, evidence="forest").fit(*train), X).data.n_features == 400


def test_a_column_that_parts_the_files_is_still_named(narrow_is_wide):
    rng = np.random.default_rng(0)
    train, (X, _) = counts_of([60, 60], rng), counts_of([60, 60], rng)
    X[:, 333] += 9
    with warnings.catch_warnings(action="ignore"):
        found = CSForest(50, random_state=0).fit(*train).predict_batch(X).findings()
    assert found["text"][found["kind"] == "artefact"].str.startswith(
        "Column 333 alone"
    ).tolist() == [True]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_codes_products_and_counts_match_plain_arithmetic(form):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 300)).astype("f4") * (rng.random((50, 300)) < 0.6)
    X[3, 7] = np.nan
    cuts = Cuts.fit([table := read_table(form(X))], np.arange(300), rng, Threads(1))
    values = X[:, cuts.columns]
    codes = np.where(np.isnan(values), 0, 1 + (values[:, :, None] > cuts.cuts).sum(axis=2))
    ranks, ranked = cuts.ranks[np.arange(300), codes], Ranked.of(table, cuts, Threads(1))
    right, left = rng.normal(size=(300, 70)), rng.normal(size=(50, 3))
    np.testing.assert_allclose(ranked.times(right), ranks @ right, atol=1e-4)
    np.testing.assert_allclose(ranked.times(left, transposed=True), ranks.T @ left, atol=1e-4)
    members = rng.random((50, 4)) < 0.5
    counts = np.vstack([tally(block, sparse.csr_array(members)) for block in ranked.blocks])
    is_code = codes[:, :, None] == np.arange(N_BINS)
    np.testing.assert_array_equal(counts, np.einsum("rcb,rs->cbs", is_code, members.astype(int)))


def test_contrasts_match_their_formula():
    rng = np.random.default_rng(0)
    sizes = np.array([30.0, 50, 20, 80])
    shares = rng.dirichlet(np.full(N_BINS, 0.3), (20, 4))
    counts = rng.multinomial(sizes.astype(int), shares).transpose(0, 2, 1).astype("i4", order="C")
    screening._contrasts(counts, sizes, found := np.zeros((20, 4), "f4"))
    below = counts.cumsum(axis=1)[:, :-1]
    beyond, expected = np.hstack([below, sizes - below]), np.zeros((20, 4))
    least = (np.sqrt(beyond / sizes) - sizes**-0.5)[:, :, :3]
    for k, n in enumerate(sizes):
        rival = np.delete(least, [k] * (k < 3), axis=2).max(axis=2)
        rest = np.sqrt((beyond.sum(axis=2) - beyond[:, :, k]) / (180 - n))
        z = (
            2
            * (np.sqrt(beyond[:, :, k] / n) - np.maximum(rival, rest))
            / (1 / n + 1 / (180 - n)) ** 0.5
        )
        expected[:, k] = (z * (k == 3 or least.argmax(axis=2) == k)).max(axis=1).clip(0)
    np.testing.assert_allclose(found, expected, atol=1e-5)
