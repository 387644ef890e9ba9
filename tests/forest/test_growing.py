import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestClassifier

from csforest.forest import traversal
from csforest.forest.bags import Bags, RowUnits, new_seeds, out_of_bag
from csforest.forest.records import FEATURE, OTHER
from csforest.forest.traversal import tree_scores
from tests.forest import naive
from tests.helpers import blob_task


def sample(n_rows, n_features, n_labels, lowest, highest, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.sort(rng.integers(n_labels, size=n_rows))
    codes = rng.integers(lowest, highest + 1, (n_rows, n_features))
    codes[:, 0] = np.clip(codes[:, 0] // 2 + labels * 2, lowest, highest)
    if lowest == 0:
        codes[rng.random(codes.shape) < 0.1 + 0.2 * (labels[:, None] == 1)] = 0
    return codes, labels


@pytest.mark.parametrize(
    ("shape", "categories"),
    [
        ((300, 2, 3, 1, 255), 0),  # histograms high in the tree, pairs below
        ((150, 53, 4, 1, 9), 0),  # more features than lanes
        ((250, 6, 3, 0, 30), 0),  # missing values
        ((120, 3, 25, 0, 255), 0),
        ((200, 4, 2, 0, 6), 2),  # two classes: the best of all sets of categories
    ],
)
def test_each_split_has_the_gain_of_exhaustive_search(shape, categories):
    codes, labels = sample(*shape)
    is_category = np.arange(codes.shape[1]) < categories
    order, forest = naive.grow(codes, labels, is_category, n_trees=2)
    n_checked = 0
    for tree in range(2):
        weight = naive.weights(order.bags, tree)
        for _, rows, right in naive.visits(forest, tree, codes, weight):
            if right is not None:
                best = naive.best_purity(labels[rows], weight[rows], codes[rows], is_category)
                found = naive.purity(labels[rows], weight[rows], right)
                assert found == pytest.approx(best, rel=1e-6)
                n_checked += 1
    assert n_checked > 10


@pytest.mark.parametrize(("lowest", "n_categories"), [(1, 0), (0, 0), (0, 3)])
def test_in_bands_a_feature_with_few_codes_has_every_cut_tried(lowest, n_categories):
    codes, labels = sample(90, 270, 2 if n_categories else 3, lowest, 16)
    is_category = np.arange(270) < n_categories
    codes[:, is_category] //= 4
    order, forest = naive.grow(codes, labels, is_category, n_trees=1)
    weight = naive.weights(order.bags, 0)
    nodes = [visit for visit in naive.visits(forest, 0, codes, weight) if visit[0] >= 0]
    for _, rows, right in nodes:
        best = naive.best_purity(labels[rows], weight[rows], codes[rows], is_category)
        assert naive.purity(labels[rows], weight[rows], right) == pytest.approx(best, rel=1e-6)
    assert order.data.in_bands and len(nodes) > 2


@pytest.mark.parametrize("lowest", [0, 1])
def test_in_bands_the_chosen_feature_gets_its_best_cut(lowest):
    codes, labels = sample(700, 300, 5, lowest, 48)
    order, forest = naive.grow(codes, labels, [False] * 300, n_trees=1, n_candidates=17)
    weight = naive.weights(order.bags, 0)
    nodes = [visit for visit in naive.visits(forest, 0, codes, weight) if visit[0] >= 0]
    for at, rows, right in nodes:
        column = codes[rows][:, [forest.nodes[at, FEATURE]]]
        best = naive.best_purity(labels[rows], weight[rows], column, [False])
        assert naive.purity(labels[rows], weight[rows], right) == pytest.approx(best, rel=1e-6)
    assert order.data.in_bands and len(nodes) > 50


def test_in_bands_a_node_that_lies_between_the_coarse_cuts_is_still_split():
    labels = np.repeat([0, 1, 1], [100, 100, 1])
    for low in (1, 20, 21, 22, 46):
        codes = np.tile((low + labels)[:, None], 257)
        codes[-1] = 48
        _, forest = naive.grow(codes, labels, [False] * 257, n_trees=200, n_candidates=16)
        assert (forest.roots >= 0).all()


def test_in_bands_every_feature_is_a_candidate_as_often_as_in_a_plain_draw():
    labels, rng = np.repeat([0, 1], 20), np.random.default_rng(0)
    codes = rng.integers(1, 3, (40, 300))
    codes[:, :20] = 1 + labels[:, None] * np.arange(1, 21)  # each wins unless another is tried
    _, forest = naive.grow(codes, labels, [False] * 300, n_trees=4000, n_candidates=18)
    assert set(forest.nodes[forest.roots, FEATURE]) >= set(range(20))
    for column in range(3):  # the order is random, so these stand anywhere in it
        codes[:, :20] = rng.integers(1, 3, (40, 20))
        codes[:, column] = 1 + labels
        _, forest = naive.grow(codes, labels, [False] * 300, 4000, column, n_candidates=18)
        share = (forest.nodes[forest.roots, FEATURE] == column).mean()
        assert share == pytest.approx(18 / 300, abs=3 * np.sqrt(0.06 * 0.94 / 4000))


@pytest.mark.parametrize("n_columns", [2, 260])
def test_a_class_with_more_draws_than_sixteen_bits_hold_is_counted_in_full(n_columns):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1, 2], [70_000, 9_000, 70_000])
    codes = rng.integers(1, 3, (len(labels), n_columns), np.uint8)
    codes[:, 1] = rng.integers(1, 30, len(labels)) + np.array([0, 4, 15])[labels]
    order, forest = naive.grow(codes, labels, [False] * n_columns, 1, min_node_size=100_000)
    weight = naive.weights(order.bags, 0)
    _, rows, right = next(naive.visits(forest, 0, codes, weight))
    best = naive.best_purity(labels[rows], weight[rows], codes[rows, 1:2], [False])
    assert naive.purity(labels[rows], weight[rows], right) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("scored", [(0, 3), (1, 1)])
def test_leaves_hold_class_shares_and_stop_for_a_reason(scored):
    codes, labels = sample(400, 4, 4, 1, 200)
    first, last = scored
    order, forest = naive.grow(codes, labels, [False] * 4, first_scored=first, last_scored=last)
    weight = naive.weights(order.bags, 2)
    for at, rows, right in naive.visits(forest, 2, codes, weight):
        draws = np.bincount(labels[rows], weight[rows], 4)
        own = draws[first : last + 1]
        splittable = draws.sum() > 10 and (draws > 0).sum() > 1 and own.sum() > 0
        assert splittable == (right is not None)
        if right is None:
            expected = np.floor(255 * own / draws.sum() + 0.5)
            np.testing.assert_array_equal(naive.leaf_scores(forest, at, len(own)), expected)


@pytest.mark.parametrize("as_sets", [False, True])
def test_traversal_and_bags_equal_their_twins(as_sets, monkeypatch):
    monkeypatch.setattr(traversal, "_NODES_PER_WALK", 10**6 * as_sets)
    codes, labels = sample(70, 5, 3, 0, 12)
    order, forest = naive.grow(codes, labels, [True, False, False, True, False], n_trees=230)
    mask = out_of_bag(order.bags.units, order.bags.seeds)
    np.testing.assert_array_equal(mask.T, [naive.weights(order.bags, t) == 0 for t in range(230)])
    scores = tree_scores(forest, 3, codes.astype(np.uint8), mask)
    walked = np.array([[naive.walk(forest, t, row, 3) for t in range(230)] for row in codes])
    np.testing.assert_array_equal(scores.each, walked.transpose(2, 0, 1) * mask)
    np.testing.assert_array_equal(scores.total, scores.each.sum(axis=2).T)


def test_a_row_is_drawn_a_poisson_number_of_times_and_never_without_its_unit():
    units = RowUnits(np.uint64([0, 0, 1]), np.exp([-1, -1, -0.3]))
    bags = Bags.of(new_seeds(np.random.default_rng(0), 6000), units, [1, 2], [1, 0.3])
    draws = np.array([naive.weights(bags, tree) for tree in range(6000)])
    for own, rate in zip(draws.T, [1, 0.3, 0.3], strict=True):
        shares = [(own == count).mean() for count in range(4)]
        np.testing.assert_allclose(shares, stats.poisson.pmf(range(4), rate), atol=0.02)
    assert not draws[out_of_bag(units, bags.seeds).T].any()


def test_a_cut_lies_midway_between_the_sides():
    codes = np.repeat([[10], [21]], 20, axis=0)
    _, forest = naive.grow(codes, np.repeat([0, 1], 20), [False])
    assert naive.sends_right(forest, 0)[1:].argmax() + 1 == 16


def test_a_category_outside_the_node_goes_the_way_of_one_never_seen():
    codes, labels = sample(300, 2, 3, 1, 30)
    codes[::7] = OTHER
    order, forest = naive.grow(codes, labels, [True, True])
    nodes = [v for v in naive.visits(forest, 0, codes, naive.weights(order.bags, 0)) if v[0] >= 0]
    for at, rows, _ in nodes:
        absent = np.setdiff1d(np.arange(256), codes[rows, forest.nodes[at, FEATURE]])
        right = naive.sends_right(forest, at)
        assert (right[absent] == right[OTHER]).all()
    assert len(nodes) > 10


def test_probabilities_agree_with_scikit_learn():
    train, test = blob_task([150] * 3, [40] * 3, gap=2)
    codes = [
        np.clip(np.round(part.X * 20) + 100, 1, 255).astype(np.uint8) for part in (train, test)
    ]
    _, forest = naive.grow(codes[0], train.y, [False] * 5, n_trees=300, n_candidates=2)
    ours = tree_scores(forest, 3, codes[1], np.ones((120, 300), bool)).total / 255 / 300
    peer = RandomForestClassifier(300, min_samples_split=7, random_state=0).fit(codes[0], train.y)
    assert np.abs(ours - peer.predict_proba(codes[1])).mean() < 0.02
