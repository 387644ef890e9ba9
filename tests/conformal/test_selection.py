"""The rule for accepting guesses, against its definition."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from csforest.conformal.pools import benjamini_hochberg
from csforest.conformal.selection import CheckedGuesses, ErrorCurve

levels = st.sampled_from([0, 0.1, 0.3, 0.5, 0.8, 0.9, 1])  # few, so that there are ties


def checked(confidence, is_wrong):
    ones = np.ones(len(confidence))
    return CheckedGuesses(np.array(confidence, float), np.array(is_wrong, bool), ones, ones, ones)


@given(
    st.lists(st.tuples(levels, st.booleans()), max_size=40),
    st.lists(levels, min_size=1, max_size=30),
    st.sampled_from([0.05, 0.2, 0.5]),
)
def test_it_is_benjamini_and_hochbergs_rule_on_the_conformal_p_values(pairs, confidence, level):
    p_values = [
        (1 + sum(is_wrong and other >= own for other, is_wrong in pairs)) / (1 + len(pairs))
        if own
        else 1
        for own in confidence
    ]
    rows = checked([own for own, _ in pairs], [is_wrong for _, is_wrong in pairs])
    limit = ErrorCurve.of(rows, np.array(confidence, float)).limit(level)
    expected = benjamini_hochberg(np.array(p_values, float), level)
    np.testing.assert_array_equal(np.array(confidence) >= limit, expected)


def test_the_number_of_checks_that_is_asked_for_is_just_enough():
    confidence = np.r_[np.ones(50), np.zeros(50)]
    curves = {n: ErrorCurve.of(checked([1] * n, [False] * n), confidence) for n in (30, 198, 199)}
    assert curves[30].checks_needed(0.01) == 199
    assert [curves[n].limit(0.01) for n in (198, 199)] == [np.inf, 1]
    assert ErrorCurve.of(checked([1] * 9, [True] * 9), confidence).checks_needed(0.1) is None
