"""A forest in few bytes, and the checks that let the kernels trust one that was read."""

import numpy as np
from numpy.typing import NDArray

from csforest.forest.preorder import linked, outline
from csforest.forest.records import FEATURE, LABEL_SHIFT, LEFT, MAX_TREES, MORE, RIGHT, TEST, Forest
from csforest.runtime.arrays import Array, Bytes, require, within
from csforest.storage.schema import Arrays


def planes(values: NDArray[np.int32]) -> Bytes:
    """Store integers byte by byte, low bytes together: the high ones then compress away."""
    as_bytes = np.ascontiguousarray(values, "<i4")[..., None].view(np.uint8)
    return np.ascontiguousarray(as_bytes.T)


def from_planes(stored: Bytes) -> NDArray[np.int32]:
    """Undo `planes`."""
    return np.ascontiguousarray(stored.T).view("<i4")[..., 0].astype(np.int32, copy=False)


def _absolute(nodes: NDArray[np.int32]) -> NDArray[np.int32]:
    """Read earlier files' children: a node's distance from its parent, or a step between leaves."""
    for side in (LEFT, RIGHT):
        children = nodes[:, side]
        inner, leaves = np.flatnonzero(children >= 0), np.flatnonzero(children < ~0)
        children[inner] += inner
        steps = (~children[leaves]).astype(np.int64) - 1
        children[leaves] = np.cumsum(steps >> 1 ^ -(steps & 1))  # the sign is in the low bit
    return nodes


def check_forest(forest: Forest, n_features: int, n_scored: int) -> None:
    """Raise ValueError unless every walk stays inside the arrays and ends."""
    roots, nodes, tests, entries = forest
    require(len(roots) <= MAX_TREES and len(entries), "number of trees or leaves")
    require(within(nodes[:, FEATURE], 0, n_features), "feature index")
    require(within(nodes[:, TEST], 0, len(tests)), "test index")
    require(within(roots, -len(entries), len(nodes)), "root index")
    for children in (nodes[:, LEFT], nodes[:, RIGHT]):
        require(within(children, -len(entries), len(nodes)), "child index")
        require(((children < 0) | (children > np.arange(len(nodes)))).all(), "order of nodes")
    require(within(entries, 0, n_scored << LABEL_SHIFT) and not entries[-1] & MORE, "leaf entry")


def tree_arrays(name: str, forest: Forest) -> dict[str, Array]:
    """Return the arrays of one forest."""
    roots, splits, shapes = outline(forest)
    return {
        f"{name}/roots": planes(roots),
        f"{name}/splits": planes(splits),
        f"{name}/shapes": shapes,
        f"{name}/tests": forest.tests,
        f"{name}/entries": planes(forest.entries),
    }


def read_trees(arrays: Arrays, name: str) -> Forest:
    """Undo `tree_arrays`."""
    roots, entries = (from_planes(arrays[f"{name}/{part}"]) for part in ("roots", "entries"))
    tests = arrays[f"{name}/tests"]
    if f"{name}/nodes" in arrays:
        return Forest(roots, _absolute(from_planes(arrays[f"{name}/nodes"])), tests, entries)
    splits = from_planes(arrays[f"{name}/splits"])
    return linked(roots, splits, arrays[f"{name}/shapes"], tests, entries)
