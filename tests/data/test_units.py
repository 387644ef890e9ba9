"""The rule that tells copies from ties, case by case."""

import numpy as np
import pytest

from csforest.core.inputs import read_training
from csforest.data.table import read_table
from csforest.data.units import Units

RNG = np.random.default_rng(0)
MEASURED, COARSE = RNG.normal(size=(200, 3)), RNG.integers(3, size=(200, 3)).astype(float)


def units(train, batch):
    return Units.of(read_training(train, np.zeros(len(train)), 0), read_table(batch))


def standing(rows, n_train, n_batch):
    """Add one odd value to both files; return its units and the number of its rows that count."""
    odd = np.full((1, 3), 7.5)
    train, batch = (
        np.vstack([odd.repeat(n, axis=0), own])
        for n, own in ((n_train, rows[:100]), (n_batch, rows[100:]))
    )
    found = units(train, batch)
    own = found.values == found.values[0 if n_train else len(train)]
    return len(set(found.unit[own])), (own & ~found.is_copy).sum()


@pytest.mark.parametrize(
    ("n_train", "n_batch", "expected"),
    [
        (3, 3, (1, 2)),  # copies, though they are in both files
        (9, 0, (1, 1)),
        (10, 0, (10, 10)),  # a point mass, in whichever file its rows are
        (2, 8, (10, 10)),
        (0, 50, (1, 1)),  # training does not repeat it
        (1, 50, (1, 2)),
    ],
)
def test_among_measurements(n_train, n_batch, expected):
    assert standing(MEASURED, n_train, n_batch) == expected


def test_in_a_discrete_table_all_rows_count_and_only_a_rare_value_stays_together():
    assert standing(COARSE, 2, 2) == (1, 4)
    found = units(COARSE[:100], COARSE[100:])
    assert len(set(found.unit)) == 200 and not found.is_copy.any()


def test_a_class_that_was_copied_throughout_has_no_point_mass():
    rows = np.arange(100).repeat(RNG.integers(10, 40, 100))
    assert (~units(MEASURED[rows], MEASURED[100:]).is_copy).sum() == 200


def test_the_long_tail_of_a_join_is_no_point_mass():
    rows = np.arange(100).repeat([40, 25, 15, *[1] * 97])
    assert not units(MEASURED[rows], MEASURED[rows]).is_tie.any()


def test_one_column_is_discrete_only_if_it_fills_a_grid():
    ages, rows = RNG.integers(90, size=(600, 1)), np.arange(200).repeat(RNG.integers(1, 5, 200))
    assert units(ages[:300], ages[300:]).is_discrete
    assert not units(MEASURED[rows, :1], MEASURED[rows, :1]).is_discrete
