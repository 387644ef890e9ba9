import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from csforest.conformal.cells import HeldOutRanks, Scores
from csforest.conformal.jackknife import WORTH_ROWS, Jackknife, RealScores, masked_sums
from csforest.conformal.pools import group_weights, recounted, rows_needed
from tests.conformal.naive import equation_3


def p_values(calibration, scores, out_of_bag, reals=None):
    """For one class alone."""
    reals = reals and reals._replace(scores=reals.scores[None])
    return calibration.p_values_of(np.zeros(1, np.intp), scores[None], out_of_bag, reals)[:, 0]


@given(
    n_members=st.integers(0, 40) | st.just(900),
    n_rows=st.integers(0, 70),
    levels=st.sampled_from([[0, 1], [0, 0, 0, 255], [255], list(range(256))]),
    share_out=st.sampled_from([0.1, 0.37, 0.9, 1.0]),
)
def test_equals_a_literal_loop_with_ties_and_empty_pairs(n_members, n_rows, levels, share_out):
    rng = np.random.default_rng(n_members + n_rows)
    batch, own = (rng.choice(levels, (n, n_members)).astype(np.uint8) for n in (6, n_rows))
    batch_out, own_out = rng.random(batch.shape) < share_out, rng.random(own.shape) < 0.37
    found = p_values(Jackknife.of(own, own_out), batch, batch_out)
    assert found.tolist() == equation_3(batch, batch_out, own, own_out)
    weights = group_weights(rng.integers(9, size=n_rows))
    found = p_values(Jackknife.of(own, own_out, weights), batch, batch_out)
    np.testing.assert_allclose(found, equation_3(batch, batch_out, own, own_out, weights))
    many = (np.tile(part, (WORTH_ROWS, 1)) for part in (batch, batch_out))
    again = p_values(Jackknife.of(own, own_out, weights), *many)
    np.testing.assert_array_equal(again, np.tile(found, WORTH_ROWS))


@given(
    n_members=st.integers(0, 40) | st.sampled_from([256, 257, 700]),
    n_columns=st.sampled_from([0, 1, 127, 128, 300]),
    is_full=st.booleans(),
)
def test_sums_by_subsets_equal_a_matrix_product(n_members, n_columns, is_full):
    rng = np.random.default_rng(n_members)
    mask = rng.random((5, n_members)) < 0.5 + is_full
    matrix = rng.integers(255 * is_full, 256, (n_members, n_columns), np.uint8)
    np.testing.assert_array_equal(masked_sums(mask, matrix), mask.astype(int) @ matrix)


@given(n_members=st.integers(0, 9), n_rows=st.integers(0, 40))
def test_real_scores_add_their_mean_difference_to_the_margin(n_members, n_rows):
    rng = np.random.default_rng(n_members + 10 * n_rows)
    (batch, own), (reals, own_reals) = (
        [rng.integers(4, size=(n, width)) for n in (6, n_rows)] for width in (99, n_members)
    )
    out, own_out, voting, own_voting = (
        rng.random(a.shape) < 0.6 for a in (batch, own, reals, own_reals)
    )
    chance = rng.choice([0.5, 1], 6)
    calibration = Jackknife.of(np.uint8(own), own_out).joined(own_reals, own_voting, 1 / 16)
    found = p_values(
        calibration, np.uint8(batch), out, RealScores(np.float32(reals), voting, chance)
    )
    for i, p in enumerate(found):
        beaten = 0
        for j in range(n_rows):
            lead = (reals[i] - own_reals[j])[voting[i] & own_voting[j]]
            margin = (batch[i] - own[j])[out[i] & own_out[j]].sum()
            beaten += margin / 16 / chance[i] * max(len(lead), 1) + lead.sum() >= 0
        assert p == (1 + beaten) / (1 + n_rows)


def test_each_group_has_one_vote():
    ranks = HeldOutRanks.of(np.array([3.0, 1, 2, 4]), group_weights(np.array([7, 7, 7, 0])))
    found = ranks.p_values(Scores(np.array([0, 1, 3.5, 4]), *[None] * 4))
    np.testing.assert_allclose(found, [1 / 3, 4 / 9, 2 / 3, 1])
    np.testing.assert_allclose(recounted(found, 2, 9), [0.1, 0.25, 0.55, 1])


def test_the_smallest_class_that_can_be_ruled_out():
    assert [rows_needed(alpha) for alpha in (0.05, 0.1, 0.03, 0.5)] == [20, 10, 33, 2]
