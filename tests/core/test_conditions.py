"""Each condition of the proof, pinned where `core.method.adapt` meets it.

Most would cost too little coverage, if broken, for a Monte Carlo test to notice.
"""

import numpy as np
import pytest

from csforest import CSForest
from csforest.core import bags
from csforest.data.encoding import Encoder
from tests.forest import naive
from tests.helpers import adapt, blob_task, patients


def rows_as_set(codes):
    return {row.tobytes() for row in codes}


def spy_on(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


def edges(adapted):
    return [coder.edges.tolist() for coder in adapted.encoder.coders]


def test_bins_are_the_same_whatever_a_rows_file_label_or_copies():
    train, batch = blob_task([200, 200], [200, 200, 50])
    expected = edges(adapt(CSForest(20).fit(*train), batch.X))
    train.X[:99], batch.X[-99:] = batch.X[-99:].copy(), train.X[:99].copy()
    rows = np.r_[0:400, 0:30, 0:30]
    model = CSForest(20).fit(train.X[rows], np.roll(train.y, 77)[rows])
    assert edges(adapt(model, np.vstack([batch.X, batch.X[:50]]))) == expected


def test_bins_sample_both_files_with_one_chance_and_apart_from_the_pool(small_caps, monkeypatch):
    fitted = spy_on(monkeypatch, Encoder, "fit")
    train, batch = blob_task([3000, 3000], [750, 750])
    adapted = adapt(CSForest(20, random_state=0).fit(*train), batch.X)
    own, new = fitted[0]
    assert [len(own) / 6000, len(new) / 1500] == pytest.approx([0.2, 0.2], abs=0.03)
    assert (adapted.index.find(new).drawn[0].units.out[:, 0] < 1).mean() == pytest.approx(
        0.2, abs=0.08
    )


def test_where_cuts_are_tried_follows_from_the_bins_and_not_from_the_trees_rows(small_caps):
    train, batch = blob_task([30, 30], [750, 750, 6], gap=9, n_features=260)
    adapted = adapt(CSForest(20, random_state=0).fit(*train), batch.X)
    data, bins = adapted.data, np.array([len(own) + 1 for own in edges(adapted)])
    assert data.in_bands and (data.highest == bins[data.columns]).all()
    assert (data.highest > data.by_row.max(axis=0)).any()


@pytest.mark.filterwarnings("ignore:With a batch of one row")
def test_a_column_is_a_candidate_whichever_file_its_one_odd_row_is_in():
    train, batch = blob_task([30, 30], [1])
    train.X[:, 4] = batch.X[:, 4] = 0
    for odd in (train.X[0], batch.X[0]):
        assert adapt(CSForest(20).fit(*train), batch.X).data.n_features == 4
        odd[4] = 1
        assert adapt(CSForest(20).fit(*train), batch.X).data.n_features == 5
        odd[4] = 0


@pytest.mark.parametrize("mix", [True, False])
def test_held_out_rows_lose_their_labels_and_join_the_batch_unless_frozen(mix):
    train, batch = blob_task([100, 100], [60, 60])
    adapted = adapt(
        CSForest(20, calibration="exact", random_state=0).fit(*train), batch.X, freezing=not mix
    )
    data, held = adapted.data, rows_as_set(adapted.calibration.rows.codes)
    assert len(held) == 50
    assert not held & rows_as_set(naive.codes_of(data)[data.labels < 2])
    assert held & rows_as_set(naive.codes_of(data)[data.labels == 2]) == (held if mix else set())
    batch_out = adapted.index.find(adapted.sample).drawn[0].units.out[:, 0]
    held_out = adapted.calibration.rows.drawn.units.out[:, 0]
    assert set(held_out) == (set(batch_out) if mix else {1})


def test_freezing_does_not_mix_and_predicting_does(grown):
    train, batch = blob_task([100, 100], [60, 60])
    CSForest(50, calibration="exact").fit(*train).freeze(batch.X)
    assert [(order.data.labels == 2).sum() for order, _ in grown] == [120, 170]


def test_held_out_rows_enter_the_pool_with_the_chance_of_a_batch_row(small_caps):
    train, batch = blob_task([400] * 5, [750, 750])
    adapted = adapt(CSForest(20, calibration="exact", random_state=0).fit(*train), batch.X)
    in_pool = adapted.calibration.rows.drawn.units.out[:, 0] < 1
    assert in_pool.mean() == pytest.approx(0.2, abs=0.08)


def test_a_held_out_row_is_scored_as_a_batch_row_with_its_values_is():
    train, batch = blob_task([200, 200], [200, 200], n_features=2)
    model = CSForest(60, calibration="exact", random_state=0).fit((train.X / 2).round(), train.y)
    X = np.vstack([(batch.X / 2).round(), (train.X / 2).round()])
    result = model.predict_batch(X)
    assert rows_as_set(result.reference.scores) <= rows_as_set(result.scores)


@pytest.mark.parametrize("grouped", [False, True])
def test_the_number_of_trees_is_drawn_with_the_chance_of_the_rows_that_calibrate(
    grouped, monkeypatch
):
    """The cap makes the chances of the old rows, and of the two classes, all differ."""
    drawn = spy_on(monkeypatch, bags, "draw_tree_counts")
    train, batch = blob_task([300, 300], [30, 30])
    marked = np.isin(np.arange(600), np.r_[0:40, 300:400])
    groups = np.arange(600) // 2 if grouped else None
    model = CSForest(4000, max_samples=50, random_state=0).fit(*train, marked, groups)
    rows, _, record = adapt(model, batch.X).calibration
    labels = record.reference.labels
    left_out = rows.out_of_bag(slice(0, 140), 3000).mean(axis=1)
    assert np.bincount(labels).tolist() == [40, 100]
    assert drawn[0][1] == pytest.approx(np.exp([-1, -1 if grouped else -0.5]))
    np.testing.assert_allclose(left_out, drawn[0][1][labels], atol=0.04)


def test_each_class_is_calibrated_on_its_own_number_of_trees(monkeypatch):
    monkeypatch.setattr(bags, "draw_tree_counts", lambda *_: np.array([70, 55]))
    train, batch = blob_task([30, 30], [9, 9])
    (panel,) = CSForest(60, random_state=0).fit(*train).freeze(batch.X)._model.forests
    assert [len(ranks.rows.scores) for _, ranks in panel.cells] == [70, 55]


@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
@pytest.mark.parametrize("w", ["auto", 0.3])
@pytest.mark.parametrize("grouped", [False, True])
def test_no_tree_scores_a_row_whose_copy_or_sibling_it_drew(calibration, w, grouped, grown):
    rng = np.random.default_rng(0)
    train, batch = (patients([6, 6], rng, 5, first, mixed=True) for first in (0, 10))
    again = np.r_[0:60, 0:9]
    X, groups = np.vstack([batch.X[again], train.X[10:13]]), np.r_[batch.groups[again], 2, 2, 2]
    model = CSForest(50, w=w, calibration=calibration, random_state=0)
    model.fit(train.X[again], train.y[again], groups=train.groups[again] if grouped else None)
    adapted = adapt(model, X, groups if grouped else None)

    tables = model._training.table, adapted.sample
    codes = np.vstack([adapted.encoder.encode(table) for table in tables])
    kin = np.r_[train.groups[again], groups] if grouped else [row.tobytes() for row in codes]
    kin_of = dict(zip((row.tobytes() for row in codes), kin, strict=True))
    own = adapted.calibration.rows
    scored = [(own.codes, own.drawn), (codes[69:], adapted.index.find(tables[1]).drawn[0])]
    for order, _ in grown:
        for rows, drawn in scored:
            mask = drawn.out_of_bag(slice(0, len(rows)), 30)
            assert mask.any(axis=1).all()
            for tree in range(30):
                in_bag = rows_as_set(
                    naive.codes_of(order.data)[naive.weights(order.bags, tree) > 0]
                )
                out = rows_as_set(rows[mask[:, tree]])
                assert not {kin_of[row] for row in in_bag} & {kin_of[row] for row in out}


@pytest.mark.parametrize("mixed", [False, True])
def test_the_exact_mode_holds_out_whole_groups(mixed):
    rng = np.random.default_rng(0)
    train, batch = patients([100, 100], rng, 4, mixed=mixed), patients([5, 5], rng, 4, 999)
    model = CSForest(20, calibration="exact").fit(train.X, train.y, groups=train.groups)
    held = adapt(model, batch.X, batch.groups).reference_groups
    assert np.unique(held, return_counts=True)[1].tolist() == [4] * 50


def test_a_cap_on_calibration_rows_does_not_favour_large_groups(small_caps):
    train = patients([40], np.random.default_rng(0), [500] + [2] * 39)
    model = CSForest(20).fit(train.X, train.y, groups=train.groups)
    groups = adapt(model, train.X[:5] + 1).reference_groups
    assert (len(groups), len(set(groups))) == (49, 40)
