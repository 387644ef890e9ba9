import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from csforest.data.keys import RowHasher
from csforest.data.table import read_table


def keys(*inputs):
    tables = [read_table(X) for X in inputs]
    return [RowHasher.fit(*tables).keys(table).tolist() for table in tables]


NUMBERS = st.sampled_from([0, -0.0, 1, -1, 2, 0.5, 1e300, None])
ROWS = st.tuples(
    NUMBERS, NUMBERS, st.sampled_from(["a", "A", "", None]), st.integers(2**63 - 2, 2**63 + 1)
)


@given(st.lists(ROWS, min_size=1, max_size=40))
def test_keys_are_equal_just_where_rows_are(rows):
    (found,) = keys(pd.DataFrame(rows, dtype=object))
    assert [found.index(key) for key in found] == [rows.index(row) for row in rows]


def test_many_rows_of_bytes_get_the_keys_of_their_numbers():
    X = np.random.default_rng(0).integers(256, size=(600, 5), dtype=np.uint8)
    as_bytes, as_floats = keys(X, X.astype(float))
    assert as_bytes == as_floats and len(set(as_bytes)) == 600


@pytest.mark.parametrize(
    "convert",
    [np.float32, sparse.csr_array, lambda X: np.nextafter(X, X * 2), lambda X: X.astype(object)],
)
def test_the_form_of_a_row_does_not_change_its_key(convert):
    X = np.array([[0.1, 0, 3], [0, 0.1, 3], [np.nan, 0, 0], [0, 0, 0]])
    plain, other = keys(X, convert(X))
    assert plain == other
    assert len(set(plain)) == 4


def test_whole_numbers_have_one_key_in_every_dtype():
    X = np.array([[0, 7], [2**40 + 1, 1]])
    assert len({tuple(own) for own in keys(X, X.astype(float), X.astype(np.uint64))}) == 1
