import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csforest.conformal.adaptive import QuantileRule, WeightedRule, mass_ahead
from csforest.conformal.split import LabelledScores, hold_out

SEEDS = st.integers(0, 10**6)
ALPHAS = st.sampled_from(["0.05", "0.1", "0.18", "0.5"])


@given(SEEDS)
def test_p_values_equal_a_count(seed):
    rng = np.random.default_rng(seed)
    scores, labels, new = rng.integers(4, size=(20, 3)), rng.integers(3, size=20), np.eye(3) * 2
    expected = [
        [(1 + sum(scores[labels == k, k] <= row[k])) / (1 + sum(labels == k)) for k in range(3)]
        for row in new
    ]
    assert LabelledScores(scores, labels).p_values(new).tolist() == expected


def test_no_class_is_missing_from_a_half():
    labels = np.repeat([2, 0, 1, 3], [2, 101, 3, 1])
    held = hold_out(labels, 0.5, np.random.default_rng(0))
    assert np.bincount(labels[held], minlength=4).tolist() == [50, 1, 1, 0]


@given(SEEDS)
def test_mass_ahead_leaves_out_ties(seed):
    rows = np.random.default_rng(seed).multinomial(10, [0.2] * 5, 4) / 10
    expected = [[sum(q for q in row if q > p) for p in row] for row in rows]
    np.testing.assert_allclose(mass_ahead(rows), expected, atol=1e-9)
    np.testing.assert_allclose(mass_ahead(rows, np.full(4, 0.3)), expected + 0.3 * rows, atol=1e-9)


@given(SEEDS, st.integers(0, 60), ALPHAS)
def test_both_rules_equal_a_literal_quantile(seed, n, alpha):
    rng = np.random.default_rng(seed)
    calibration, scores = rng.integers(9, size=n), rng.integers(10, size=(5, 3))
    threshold = [*sorted(calibration), math.inf][math.ceil((1 - Fraction(alpha)) * (n + 1)) - 1]
    assert (QuantileRule.of(calibration, scores)(float(alpha)) == (scores <= threshold)).all()

    weights, own = rng.integers(1, 5, n), rng.integers(1, 20, 5)
    found = WeightedRule.of(calibration, weights, scores, own)(float(alpha))
    for row, weight, sets in zip(scores, own, found, strict=True):
        needed = (1 - Fraction(alpha)) * int(weights.sum() + weight)
        finite = [e for e in calibration if int(weights[calibration <= e].sum()) >= needed]
        assert (sets == (row <= min(finite, default=-1))).all()


def test_the_rank_that_floating_point_gets_wrong():
    calibration, scores = np.arange(1.0, 150), np.array([[123.0, 124.0]])
    assert math.ceil((1 - 0.18) * 150) == 124
    plain = QuantileRule.of(calibration, scores)
    weighted = WeightedRule.of(calibration, np.full(149, 0.7), scores, np.array([0.7]))
    assert plain(0.18).tolist() == weighted(0.18).tolist() == [[True, False]]
    assert pytest.approx(weighted.finite[0, 0]) == 149 / 150
