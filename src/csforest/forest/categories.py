"""Find a good division of a categorical feature's values into two sets.

The categories are sorted by the share of one class, and each prefix of that order is tried.
With two classes this finds the best of all divisions (Breiman et al., 1984). With more, the
node's largest class and its last class (the batch, when present) each give an order.
"""

import numpy as np

from csforest.forest.records import OTHER, TEST_BYTES, Binned
from csforest.forest.workspace import CategorySpace, Node
from csforest.runtime.jit import step


@step
def _tabulate(data: Binned, node: Node, space: CategorySpace, n_runs: int, feature: int) -> int:
    n_present = 0
    codes = data.by_row[:, feature] if data.in_bands else data.by_column[feature]
    for run in range(n_runs):
        for i in range(np.uint64(node.run_start[run]), np.uint64(node.run_start[run + 1])):
            code = codes[node.rows[i]]
            if not space.is_present[code]:
                space.is_present[code], space.present[n_present] = True, code
                n_present += 1
            space.table[code, np.uint64(run)] += node.weight[node.rows[i]]
    for code in space.present[:n_present]:
        for run in range(n_runs):
            space.draws[code] += space.table[code, run]
    return n_present


@step
def _sort_by_share(space: CategorySpace, n_present: int, run: int) -> None:
    for i in range(1, n_present):
        code, at = space.present[i], i
        share = np.float32(space.table[code, run]) / space.draws[code]
        while at > 0:
            before = space.present[at - 1]
            if np.float32(space.table[before, run]) / space.draws[before] <= share:
                break
            space.present[at] = before
            at -= 1
        space.present[at] = code


@step
def _best_prefix(
    node: Node, space: CategorySpace, n_runs: int, n_present: int, draws: float
) -> tuple[float, int]:
    best, best_length, left_draws = 0.0, 0, 0.0
    for run in range(n_runs):
        space.left[run] = 0
    for i in range(n_present - 1):
        code = space.present[i]
        left_draws += space.draws[code]
        left_squares, right_squares = 0.0, 0.0
        for run in range(n_runs):
            space.left[run] += space.table[code, run]
            right = node.run_draws[run] - space.left[run]
            left_squares += space.left[run] * space.left[run]
            right_squares += right * right
        purity = left_squares / left_draws + right_squares / (draws - left_draws)
        if purity > best:
            best, best_length = purity, i + 1
    return best, best_length


@step
def _absent_go_right(
    node: Node, space: CategorySpace, length: int, draws: float, batch_run: int
) -> bool:
    """Decide where the categories that the node does not hold will go.

    They all go with OTHER, so one never seen takes the same way as one that is only out of the
    bag. If OTHER is absent too, being unknown is evidence of novelty: they go to the side
    richer in batch rows, or failing that to the larger side.
    """
    left_draws, left_batch = 0.0, 0.0
    for i in range(length):
        code = space.present[i]
        if code == OTHER:
            return False
        left_draws += space.draws[code]
        left_batch += space.table[code, max(batch_run, 0)]
    if space.draws[OTHER] > 0:
        return True
    if batch_run < 0:
        return 2 * left_draws <= draws
    return bool(left_batch * draws <= node.run_draws[batch_run] * left_draws)


@step
def _write_test(space: CategorySpace, n_present: int, length: int, absent_right: bool) -> None:
    for byte in range(TEST_BYTES):
        space.test[byte] = 255 * absent_right
    for i in range(n_present):
        if (i >= length) != absent_right:
            space.test[space.present[i] >> 3] ^= 1 << (space.present[i] & 7)


@step
def best_division(
    data: Binned,
    node: Node,
    space: CategorySpace,
    n_runs: int,
    feature: int,
    draws: float,
    batch_label: int,
    to_beat: float,
) -> float:
    """Return the higher of `to_beat` and the feature's purity; if higher, set `space.test`."""
    n_present = _tabulate(data, node, space, n_runs, feature)
    if n_present == 1:
        node.constant_until[feature] = node.run_start[n_runs]
    largest, last = 0, n_runs - 1
    for run in range(last):
        if node.run_draws[run] > node.run_draws[largest]:
            largest = run
    batch_run = last if node.run_label[last] == batch_label else -1
    for attempt in range(1 if n_runs == 2 else 2):
        _sort_by_share(space, n_present, largest if attempt else last)
        purity, length = _best_prefix(node, space, n_runs, n_present, draws)
        if purity > to_beat:
            to_beat = purity
            absent_right = _absent_go_right(node, space, length, draws, batch_run)
            _write_test(space, n_present, length, absent_right)
    for i in range(n_present):
        space.draws[space.present[i]], space.is_present[space.present[i]] = 0, False
        for run in range(n_runs):
            space.table[space.present[i], run] = 0
    return to_beat
