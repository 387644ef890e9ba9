"""Find one row's nearest landmarks in many bags, without reading most of them.

Reading the landmarks would be much of a single row's time. So close points share a tile, and each
tile has a box around it. A tile whose box is further than the best point so far is passed over. The
box's distance is rounded as a point's is, so it is never the larger, and the result is exact.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.forest.lanes import LANES, add_product, load, spread, store, where_above
from csforest.runtime.arrays import Array, Indices, Matrix
from csforest.runtime.jit import borrowed, kernel, prefetch, step
from csforest.scorers.kernels import Landmarks, add_square, aligned, as_steps, keep_least, least_of

_WORTH_BOXES = 5  # tiles of one class; fewer are read sooner than their boxes


def _close_together(points: Matrix, rows: Indices) -> list[Indices]:
    """Cut some rows into tiles, by halving them along their widest axis again and again."""
    if len(rows) <= LANES:
        return [rows]
    own = points[rows]
    order = rows[np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")]
    half = -(-len(rows) // LANES) // 2 * LANES
    return [*_close_together(points, order[:half]), *_close_together(points, order[half:])]


def _reordered(part: Landmarks) -> Landmarks:
    points, sizes, factors = part.plain()
    of_classes = np.split(np.arange(len(points)), sizes.cumsum()[:-1])
    order = np.concatenate([tile for rows in of_classes for tile in _close_together(points, rows)])
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return Landmarks.laid_out(points[order], labels, len(sizes), factors[order])


def _boxes(tiles: Array, factors: Matrix, ends: Indices) -> tuple[Array, Matrix, Indices]:
    """Lay out the boxes as tiles are: a class's boxes share the lanes, LANES at a time.

    Return their lowest and highest corners, their least factors, and where each class's start.
    """
    points = tiles.reshape(len(factors), -1, LANES)
    points = np.where(np.isnan(factors)[:, None], points[:, :, :1], points)  # padding is no point
    corners = np.stack([points.min(axis=2), points.max(axis=2)], axis=2)
    n_tiles = np.diff(ends)
    starts = np.append(0, np.cumsum(-(-n_tiles // LANES)))
    places = np.arange(len(factors)) + np.repeat(starts[:-1] * LANES - ends[:-1], n_tiles)
    padded = np.zeros((starts[-1] * LANES, corners[0].size), tiles.dtype)
    padded[places] = corners.reshape(len(corners), -1)
    least = np.ones(len(padded), np.float32)
    least[places] = np.nanmin(factors, axis=1)
    by_lane = padded.reshape(starts[-1], LANES, -1).swapaxes(1, 2).reshape(-1, LANES)
    return aligned(by_lane), least.reshape(-1, LANES), starts


class StackedLandmarks(NamedTuple):
    """The landmarks of many bags, one for each row. The classes of all bags follow one another."""

    tiles: Array  # as whole numbers of steps, if all bags allow it
    factors: Matrix
    ends: NDArray[np.int64]  # (n_bags * n_classes + 1,)
    corners: Array
    least_factors: Matrix
    first_boxes: Indices
    steps: Matrix  # (n_bags, 1)

    @classmethod
    def of(cls, parts: Sequence[Landmarks]) -> "StackedLandmarks":
        """Join them."""
        tiles, factors, ends = zip(*map(_reordered, parts), strict=True)
        steps: Any = [np.ones((len(parts), 1), np.float32)]
        if len(whole := list(filter(None, map(as_steps, tiles)))) == len(parts):
            tiles, steps = zip(*whole, strict=True)
        all_ends = np.append(0, np.diff(ends).cumsum())
        joined = aligned(np.vstack(tiles)), np.vstack(factors), all_ends
        return cls(*joined, *_boxes(*joined), np.vstack(steps))

    def nearest(self, points: Matrix) -> Matrix:
        """Return each row's distances in its own bag."""
        distances = np.empty((len(points), (len(self.ends) - 1) // len(points)), np.float32)
        in_steps = np.ascontiguousarray(points / self.steps)  # exactly, as these are powers of two
        _nearest_in_own_bag(*self[:-1], in_steps, distances)
        return distances * self.steps


@step
def _measure_boxes(corners: Array, factors: Any, group: int, point: Matrix) -> Any:
    """Return the squared distances to LANES boxes."""
    total = spread(0)
    for axis in range(len(point)):
        at = 2 * (group * len(point) + axis)
        value = spread(point[axis])
        low, high = load(corners, at), load(corners, at + 1)
        gap = where_above(low, value, low, where_above(value, high, high, value)) - value
        total = add_product(total, gap, gap)
    return total * factors


@step
def _measure_tiles(
    tiles: Array, factors: Matrix, h: int, i: int, point: Matrix, best: Matrix
) -> None:
    """Take two tiles at a time, so that their sums do not wait for one another."""
    n_axes = len(point)
    for axis in range(0, n_axes, 2):
        prefetch(tiles, (h * n_axes + axis) * LANES)
        prefetch(tiles, (i * n_axes + axis) * LANES)
    a = b = spread(0)
    for axis in range(n_axes):
        a = add_square(a, load(tiles, h * n_axes + axis), point[axis])
        b = add_square(b, load(tiles, i * n_axes + axis), point[axis])
    keep_least(best, 0, a * load(factors, h))
    keep_least(best, 0, b * load(factors, i))


@step
def _take_nearest_box(bounds: Matrix, n_tiles: int, limit: float) -> int:
    """Return the tile with the least bound below `limit`, and strike it out; or else -1."""
    found = -1
    for tile in range(n_tiles):
        if bounds[tile // LANES, tile % LANES] < limit:
            found, limit = tile, bounds[tile // LANES, tile % LANES]
    if found >= 0:
        bounds[found // LANES, found % LANES] = np.inf
    return found


@kernel
def _nearest_in_own_bag(
    tiles: Array,
    factors: Matrix,
    ends: NDArray[np.int64],
    corners: Array,
    least_factors: Matrix,
    first_boxes: Indices,
    points: Matrix,
    out: Matrix,
) -> None:
    tiles, factors, corners, points = borrowed((tiles, factors, corners, points))
    best = np.empty((1, LANES), np.float32)
    bounds = np.empty((np.diff(first_boxes).max() + 1, LANES), np.float32)
    for row in range(len(points)):
        point = points[row]
        for label in range(out.shape[1]):
            at = row * out.shape[1] + label
            first, n_tiles = ends[at], ends[at + 1] - ends[at]
            for place, group in enumerate(range(first_boxes[at], first_boxes[at + 1])):
                store(bounds, place, spread(0))
                if n_tiles >= _WORTH_BOXES:
                    scale = load(least_factors, group)
                    store(bounds, place, _measure_boxes(corners, scale, group, point))
            store(best, 0, spread(np.inf))
            for _ in range(n_tiles):
                h = _take_nearest_box(bounds, n_tiles, least_of(best, 0))
                if h < 0:
                    break
                i = _take_nearest_box(bounds, n_tiles, least_of(best, 0))
                _measure_tiles(tiles, factors, first + h, first + (h if i < 0 else i), point, best)
            out[row, label] = np.sqrt(least_of(best, 0))
