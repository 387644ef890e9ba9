"""Each kernel against NumPy, and the coordinates against their definition."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from csforest.data.encoding import Encoder
from csforest.data.table import read_table
from csforest.scorers.boxes import StackedLandmarks
from csforest.scorers.kernels import Affine, Landmarks, SparseRows, as_steps
from csforest.scorers.projection import Projection
from csforest.scorers.space import Space


def compressed(matrix):
    rows = sparse.csr_array(matrix)
    return SparseRows(np.int64(rows.indptr), np.int32(rows.indices), np.float32(rows.data))


@given(n_rows=st.integers(0, 9), n_inputs=st.integers(1, 20), n_outputs=st.integers(1, 110))
def test_a_linear_map_of_dense_and_sparse_rows(n_rows, n_inputs, n_outputs):
    rng = np.random.default_rng(n_outputs)
    X = np.float32(rng.normal(size=(n_rows, n_inputs)).clip(0))
    matrix, offset = rng.normal(size=(n_inputs, n_outputs)), rng.normal(size=n_outputs)
    affine = Affine.of(matrix, offset)
    assert affine.check(n_inputs) == n_outputs
    np.testing.assert_allclose(affine(X), X @ matrix + offset, atol=1e-5)
    np.testing.assert_array_equal(affine(compressed(X)), affine(X))
    np.testing.assert_array_equal(affine(X[-1:]), affine(X)[-1:])


@given(n_rows=st.integers(0, 9), sizes=st.lists(st.integers(0, 40), min_size=1, max_size=4))
def test_the_nearest_point_of_each_class(n_rows, sizes):
    rng, labels = np.random.default_rng(n_rows), np.repeat(np.arange(len(sizes)), sizes)
    X, points = (np.float32(rng.normal(size=(n, 5))) for n in (n_rows, len(labels)))
    factors = rng.uniform(0.5, 2, len(labels))
    landmarks, distances = (
        Landmarks.laid_out(points, labels, len(sizes), factors),
        cdist(X, points) * factors**0.5,
    )
    expected = [distances[:, labels == k].min(axis=1, initial=np.inf) for k in range(len(sizes))]
    np.testing.assert_allclose(landmarks.nearest(X), np.transpose(expected), rtol=1e-5)
    np.testing.assert_array_equal(landmarks.nearest(X[-1:]), landmarks.nearest(X)[-1:])


@pytest.mark.parametrize("largest", [0.3, 3.99999, 4, 1e6])
def test_landmarks_are_rounded_to_steps_that_lose_nothing_more(largest):
    points = np.float32(np.random.default_rng(0).uniform(-1, 1, (40, 5)) * largest)
    points[0, 0] = largest
    kept = Landmarks.of(points, np.zeros(40, int), 1).plain()[0]
    assert 0 < np.abs(kept - points).max() <= max(largest, 1) / 8000 and as_steps(points) is None
    np.testing.assert_array_equal(np.multiply(*as_steps(kept)), kept)


@pytest.mark.parametrize("make", [Landmarks.of, Landmarks.laid_out])
def test_stacked_landmarks_give_each_row_the_distances_of_its_own_bag(make):
    rng, parts = np.random.default_rng(0), []
    for sizes in ([70, 0, 3], [1, 20, 130]):
        points = np.float32(rng.normal(size=(sum(sizes), 5)) * sizes[0])
        parts.append(make(points, np.repeat([0, 1, 2], sizes), 3, rng.uniform(1, 2, len(points))))
    X = np.float32(rng.normal(size=(2, 5)))
    expected = [part.nearest(row[None])[0] for part, row in zip(parts, X, strict=True)]
    np.testing.assert_array_equal(StackedLandmarks.of(parts).nearest(X), expected)


@pytest.mark.parametrize("make", [Landmarks.of, Landmarks.laid_out])
def test_passing_over_far_tiles_never_misses_the_nearest_landmark(make):
    rng, sizes = np.random.default_rng(0), [3_000, 700, 170]
    centres, labels = 6 * rng.normal(size=(40, 7)), np.repeat([0, 1, 2], sizes)

    def near_centres(n):
        return np.float32(centres[rng.integers(40, size=n)] + rng.normal(size=(n, 7)))

    parts = [make(near_centres(3_870), labels, 3, rng.uniform(0.2, 5, 3_870)) for _ in range(3)]
    stacked = StackedLandmarks.of(parts)
    for stretch in np.float32([1, 1, 1, 0.1, 3, 1e4] * 30):
        X = near_centres(3) * stretch
        expected = [part.nearest(row[None])[0] for part, row in zip(parts, X, strict=True)]
        np.testing.assert_array_equal(stacked.nearest(X), expected)


def test_a_projection_keeps_the_leading_components_and_every_length():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 200)) + 4 * rng.normal(size=(300, 5)) @ rng.normal(size=(5, 200))
    for matrix in (X, X * (rng.random(X.shape) < 0.1), X[:, :20]):
        as_given = np.zeros(matrix.shape[1], bool)
        projection, is_wide = Projection.fit(compressed(matrix), as_given, 2, rng)
        points, centred = projection(compressed(matrix)), matrix - matrix.mean(axis=0)
        assert (is_wide, points.shape[1]) in [(True, 48), (False, 21)]
        lengths = [np.linalg.norm(part, axis=1) for part in (points, centred)]
        np.testing.assert_allclose(*lengths, rtol=1e-3)
        leading = [np.linalg.svd(part, compute_uv=False)[:3] for part in (points[:, :-1], centred)]
        np.testing.assert_allclose(*leading, rtol=0.03)


@given(st.sampled_from([0.05, 0.6]), st.integers(0, 9))
def test_a_projection_standardises_sparse_and_dense_columns(filled, seed):
    rng, measured = np.random.default_rng(seed), np.arange(60) % 3 > 0
    X = np.float32(rng.normal(size=(40, 60)) * (rng.random((40, 60)) < filled))
    X[0], X[:, 7] = 1, 0
    projection, is_wide = Projection.fit(compressed(X), measured, 2, rng)
    spread = np.maximum(X.std(axis=0), 0.1 * (X.max(axis=0).clip(0) - X.min(axis=0).clip(None, 0)))
    scale = np.where(measured, 1 / np.where(spread > 0, spread, 0.5), 1)
    np.testing.assert_allclose(projection.scale, scale, rtol=1e-4)
    points = projection(compressed(X))[:, :-1]  # 40 rows span fewer dimensions than are kept
    np.testing.assert_allclose(cdist(points, points), cdist(X * scale, X * scale), atol=0.2)
    assert is_wide


def placed(X):
    table = read_table(X)
    encoder = Encoder.fit(table)
    codes = encoder.encode(table)
    space = Space.fit([table], encoder)
    rows, shape = space.place(table, codes).coordinates, (len(table), len(space.is_measured))
    dense = [sparse.csr_array((v, rows.columns, rows.starts), shape).toarray() for v in rows[2:]]
    return rows, *(matrix[:, dense[0].any(axis=0)] for matrix in dense)


def test_coordinates_are_values_ranks_and_indicators():
    x = np.array([1, 2, 4, 4, 100, 7, 3.0])
    rows, values, ranks = placed(x[:, None])
    np.testing.assert_allclose(values[:, 0], (x - 4) / 99, rtol=1e-6)
    np.testing.assert_allclose(ranks[:, 0], (rankdata(x) - 4.5) / 7 * 12**0.5, rtol=1e-6)
    assert rows.take(np.array([4, 2, 0])).values.tolist() == values[[4, 0], 0].tolist()
    _, words, _ = placed(pd.DataFrame({"x": ["a", "b", None, "a"]}))
    np.testing.assert_allclose(cdist(words[:1], words)[0], np.array([0, 1, 1, 0]) * 8**0.5)
    _, gaps, _ = placed(np.array([[1], [2], [3], [np.nan]]))
    assert gaps.tolist() == [[-0.5, 0], [0, 0], [0.5, 0], [0, 2]]


def test_a_sparse_matrix_gets_no_more_entries():
    X = sparse.random_array((200, 300), density=0.02, random_state=0)
    assert len(placed(X)[0].values) == X.nnz
