import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestClassifier

from csforest.forest.bags import Bags, Units, new_seeds, out_of_bag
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
                best = max(
                    naive.purity(labels[rows], weight[rows], division)
                    for column, kind in zip(codes[rows].T, is_category, strict=True)
                    for division in naive.all_divisions(column, kind)
                )
                found = naive.purity(labels[rows], weight[rows], right)
                assert found == pytest.approx(best, rel=1e-6)
                n_checked += 1
    assert n_checked > 10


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


def test_traversal_and_bags_equal_their_twins():
    codes, labels = sample(60, 5, 3, 0, 12)
    order, forest = naive.grow(codes, labels, [True, False, False, True, False], n_trees=230)
    mask = out_of_bag(order.bags.units, order.bags.seeds)
    np.testing.assert_array_equal(mask.T, [naive.weights(order.bags, t) == 0 for t in range(230)])
    scores = tree_scores(forest, 3, order.data.by_row, mask)
    walked = np.array([[naive.walk(forest, t, row, 3) for t in range(230)] for row in codes])
    np.testing.assert_array_equal(scores.each, walked.transpose(2, 0, 1) * mask)
    np.testing.assert_array_equal(scores.total, scores.each.sum(axis=2).T)


def test_a_row_is_drawn_a_poisson_number_of_times_and_never_without_its_unit():
    units = Units(np.uint64([0, 0, 1]), np.exp([-1, -1, -0.3]))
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
