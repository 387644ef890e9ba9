"""What the other scorers add to the trees, and that they keep the guarantee."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import csforest
from csforest import CRF, CSForest, InputError, metrics
from csforest.core import bags
from csforest.core.sampling import CalibrationSplit
from csforest.forest.bags import RowUnits, out_of_bag
from csforest.scorers import ensemble
from csforest.scorers.base import Constants
from csforest.scorers.builtin import STACKABLE
from csforest.scorers.ensemble import SCORERS, BaggedScorer
from csforest.storage import schema
from tests.helpers import adapt, blob_task, blobs, embedded, margin, misses, patients, traffic_pair


@pytest.mark.slow
@pytest.mark.findings("small_class")
@pytest.mark.parametrize("way", ["jackknife", "exact", "frozen"])
def test_coverage_of_small_classes_under_label_shift_with_500_columns_of_noise(way):
    """Here a metric or a weight that had seen a calibration row would favour that row."""
    missed, wrong = [], []
    for seed in range(10):
        train, batch = blob_task([80, 20, 40], [10, 60, 30], seed, n_features=505, gap=6)
        calibration = "exact" if way == "exact" else "jackknife"
        model = CSForest(200, calibration=calibration, random_state=seed).fit(*train)
        if way == "frozen":
            model = model.freeze(blobs([20] * 3, np.random.default_rng([seed, 1]), 6, 505).X)
        result = model.predict_batch(batch.X, 0.2)
        missed.append(misses(result, batch.y))
        wrong.append(metrics.evaluate(batch.y, result).type_ii)
    assert (np.mean(missed, axis=0) <= 0.2 + margin(missed)).all()
    assert np.mean(wrong) < 0.3


@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_a_bag_scores_no_row_of_a_unit_that_it_holds(calibration):
    rng = np.random.default_rng(0)
    train, batch = (patients([20, 20], rng, 4, first, mixed=True) for first in (0, 35))
    model = CSForest(50, calibration=calibration, random_state=0).fit(
        *train[:2], groups=train.groups
    )
    adapted = adapt(model, batch.X, batch.groups)
    drawn_bags, groups = adapted.bags, np.r_[train.groups, batch.groups]
    own = adapted.calibration.rows.others.out_of_bag
    new = (
        adapted.index.find(adapted.sample).drawn[1].out_of_bag(slice(None), len(drawn_bags.splits))
    )
    scored = np.r_[train.groups[adapted.split.calibrating], batch.groups]
    for split, mask in zip(drawn_bags.splits, np.vstack([own, new]).T, strict=True):
        validation, fit_rows, unlabelled = (
            set(groups[drawn_bags.rows[part]]) for part in split[:3]
        )
        assert mask.any() and fit_rows and unlabelled
        assert not validation & fit_rows
        assert not (validation | fit_rows | unlabelled) & set(scored[mask])


def test_scorers_read_no_row_or_label_outside_their_bag(monkeypatch):
    calls, real = [], BaggedScorer.fit
    monkeypatch.setattr(BaggedScorer, "fit", lambda *a: calls.append(a) or real(*a))
    train, batch = (embedded([90, 90], np.random.default_rng(seed)) for seed in range(2))
    CSForest(50, random_state=0).fit(*train).predict_p(batch.X)
    rows, labels, drawn_bags, *rest = calls[0]
    own, vectors = rows
    outside = ~np.isin(np.arange(len(vectors)), np.concatenate(drawn_bags[:3]))
    changed = np.where(np.repeat(outside, np.diff(own.starts)), np.float32(9), own[2:])
    own, vectors = own._replace(values=changed[0], ranks=changed[1]), vectors * ~outside[:, None]
    other = type(rows)(own, vectors), labels ^ outside[: len(labels)]
    first, second = (real(*given, drawn_bags, *rest) for given in ((rows, labels), other))
    names = {"nearest", "linear", "crowding", "logistic", "cosine"}
    assert names <= {scorer.NAME for scorer, _ in first.scorers}
    np.testing.assert_array_equal(
        *(own.scores(rows, np.zeros(2, bool), Constants()) for own in (first, second))
    )


def test_the_number_of_bags_is_binomial_in_the_chance_of_a_labelled_unit():
    rng, rows = np.random.default_rng(0), np.arange(40)
    split = CalibrationSplit(rows, np.array([[40, 0]]), rows[:0], rows, None)
    drawn = [bags.draw_scorer_bags(split, rows[:0], rows, 3000, rng).bootstraps for _ in range(400)]
    counts = [len(drawn_bags.seeds) for drawn_bags in drawn]
    units = RowUnits(np.uint64(rows), drawn[0].out)
    chance = np.hstack([out_of_bag(units, drawn_bags.seeds) for drawn_bags in drawn]).mean()
    assert np.mean(counts) == pytest.approx(24, abs=0.7)
    assert np.var(counts) == pytest.approx(24 * (1 - chance), rel=0.2)


@pytest.mark.findings("uninformative")
@pytest.mark.parametrize("gap", [1, 4])
@pytest.mark.parametrize("frozen", [False, True])
def test_one_wild_value_is_caught_however_the_classes_overlap(gap, frozen):
    caught = []
    for seed in range(4):
        train, batch = blob_task([200] * 3, [200] * 3, seed, gap=gap, n_features=12)
        model = CSForest(200, random_state=seed).fit(*train)
        model = model.freeze(batch.X[1::2]) if frozen else model
        X = batch.X[::2].copy()
        X[np.arange(12) * 25, np.arange(12)] = 1000
        caught.append(model.predict_batch(X).is_novel[::25])
    assert np.mean(caught) >= 0.95


@pytest.mark.findings("uninformative")
@pytest.mark.parametrize("gap", [1.5, 4])
def test_a_rare_far_class_is_caught_and_tops_the_ranking(gap):
    train, batch = blob_task([300] * 3, [4000, 4000, 4000, 12], gap=gap, n_features=10)
    batch.X[batch.y == 3, 3] += 10 - gap
    result = CSForest(200, random_state=0).fit(*train).predict_batch(batch.X)
    assert result.is_novel[batch.y == 3].all()
    assert (batch.y[np.argsort(-result.novelty)[:12]] == 3).all()
    assert (result.novelty_p == result.novelty_p.min()).sum() > 5
    assert len(set(result.novelty)) == len(result)
    assert (np.diff(result.novelty_p[np.argsort(result.novelty)]) <= 0).all()


@pytest.mark.parametrize(
    "model", [CRF(), CSForest(100, evidence="forest"), csforest.ACRF(), csforest.DC()]
)
def test_every_method_ranks_rows(model):
    train, batch = blob_task([100, 100], [50, 50, 20], gap=6)
    novelty = model.set_params(random_state=0).fit(*train).predict_batch(batch.X).novelty
    assert np.median(novelty[100:]) > np.quantile(novelty[:100], 0.9)


@pytest.mark.slow
@pytest.mark.findings("uninformative")
def test_a_signal_spread_over_many_sparse_columns():
    rng, y = np.random.default_rng(0), np.arange(1200) % 4
    columns = np.hstack([rng.integers(3000, size=(1200, 130)), rng.integers(150, size=(1200, 20))])
    columns[:, 130:] += 150 * y[:, None]
    X = sparse.csr_array(
        (np.ones(columns.size), (np.repeat(np.arange(1200), 150), columns.ravel()))
    )
    joined, trees = (
        metrics.evaluate(y[600:], model.fit(X[:600], y[:600]).predict_batch(X[600:]))
        for model in (CSForest(100, evidence=e, random_state=0) for e in ("auto", "forest"))
    )
    assert joined.type_i < 0.09
    assert joined.single > 0.85 > 0.6 > trees.single


def test_units_do_not_matter_and_heavy_tails_do_no_harm():
    rates = {"auto": [], "forest": []}
    for seed in range(6):
        train, batch = blob_task([150, 150], [100, 100, 60], seed)
        X, new = (np.sinh(2 * part.X) for part in (train, batch))
        for evidence, found in rates.items():
            model = CSForest(300, evidence=evidence, random_state=seed)
            found.append(metrics.evaluate(batch.y, model.fit(X, train.y).predict_batch(new))[:2])
    assert np.mean(rates["auto"], axis=0)[0] <= 0.05 + margin(rates["auto"])[0]
    assert np.mean(rates["auto"], axis=0)[1] <= np.mean(rates["forest"], axis=0)[1] + 0.02
    model, units = CSForest(100, random_state=0), 2.0 ** np.array([-200, -9, 0, 30, 900])
    expected = model.fit(*train).predict_p(batch.X)
    np.testing.assert_array_equal(
        model.fit(train.X * units, train.y).predict_p(batch.X * units), expected
    )


def test_rows_may_be_scored_in_any_chunks(monkeypatch):
    train, batch = blob_task([300, 300], [300] * 3)
    model = CSForest(60, w=0.2, random_state=0).fit(*train)
    expected = model.predict_p(batch.X)
    monkeypatch.setattr(ensemble, "_MOST_SCORES", 1)
    monkeypatch.setattr(ensemble, "_ROWS_PER_PIECE", 101)
    np.testing.assert_array_equal(model.predict_p(batch.X), expected)


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "X",
    [
        np.ones((60, 3)),
        np.full((60, 2), np.nan),
        np.eye(60),
        np.eye(2, 90),
        np.tile([[1e308, 0], [-1e308, 5e-324], [0, 1]], (20, 1)),
        np.repeat(np.arange(60.0)[:, None], 80, axis=1),
        pd.DataFrame({"word": [f"w{i}" for i in range(400)]}),
    ],
)
def test_degenerate_tables_give_finite_evidence(X):
    result = CSForest(50, random_state=0).fit(X, np.arange(len(X)) % 2).freeze(X[::-1]).reference_
    assert np.isfinite(result.evidence).all()
    assert np.isfinite(result.novelty).all()


@pytest.mark.findings("new_value")
def test_a_file_whose_shapes_would_send_a_kernel_astray_is_refused(tmp_path):
    train, batch = traffic_pair()
    model = CSForest(50, random_state=0).fit(train.iloc[:, :-1], train["label"])
    model.freeze(batch).save(tmp_path / "model")
    description, arrays, _ = schema.read_archive(tmp_path / "model")
    name = "bag0/nearest/landmarks/sizes"
    for change, more in [
        ({}, {name: arrays[name] * 9}),
        ({"order": [0] * 6}, {}),
        ({"axes": []}, {}),
    ]:
        wrong = description | {"ensemble": description["ensemble"] | change}
        schema.write_archive(wrong, arrays | more, tmp_path / "model")
        with pytest.raises(InputError, match="not a whole"):
            csforest.load(tmp_path / "model")


def test_every_built_in_scorer_of_columns_has_the_fast_path_for_single_rows():
    assert {kind for kind in SCORERS.values() if not hasattr(kind, "READS_VECTORS")} <= set(
        STACKABLE
    )
