import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csforest.forest.records import apply_edges, find_edges


@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=80), st.integers(2, 40))
def test_codes_keep_order_and_stay_within_the_budget(numbers, budget):
    values = np.sort(np.array(numbers, np.int64))
    codes = apply_edges(values, find_edges(values, budget)).astype(int)
    assert (np.diff(codes) >= 0).all()
    assert codes[0] == 1
    assert codes[-1] <= budget
    if len(set(numbers)) <= budget:
        assert len(set(codes)) == len(set(numbers))


@pytest.mark.parametrize("values", [2**60 + np.arange(9), 1 + np.arange(9) * 2.0**-52])
def test_neighbouring_values_do_not_merge(values):
    assert apply_edges(values, find_edges(values, 255)).tolist() == list(range(1, 10))


def test_a_common_value_leaves_bins_for_the_others_and_tails_are_fine():
    values = np.concatenate([np.zeros(100_000), np.arange(1.0, 5001)])
    codes = apply_edges(values, find_edges(values, 64))
    assert codes.max() > 55
    assert (codes == codes.max()).sum() < 10


def test_the_look_up_for_bytes_equals_the_search():
    values = np.random.default_rng(0).integers(256, size=2000).astype(np.uint8)
    edges = find_edges(values, 20)
    np.testing.assert_array_equal(apply_edges(values, edges), np.searchsorted(edges, values) + 1)
