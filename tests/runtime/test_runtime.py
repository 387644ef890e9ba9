import itertools
import os
import signal
import subprocess
import sys
from unittest.mock import Mock

import numba
import numpy as np
import pytest

from csforest import CSForest, InputError
from csforest.runtime import jit, progress
from csforest.runtime.atomic import check_writable, replacing
from csforest.runtime.jit import aligned_zeros
from csforest.runtime.parallel import pieces_of
from csforest.runtime.parquet import arrow_reader
from csforest.runtime.text import visible
from tests.forest import naive
from tests.helpers import blob_task


def test_kernels_work_where_nothing_can_be_cached(monkeypatch):
    def no_cache(cache=False, **options):
        if cache:
            raise RuntimeError("cannot cache function: no locator available")
        return numba.njit(**options)

    monkeypatch.setattr(jit, "njit", no_cache)
    assert jit.kernel(lambda x: x + 1)(1) == 2


def test_pieces_cover_all_rows_in_order_and_the_first_of_several_is_short():
    for total, size in itertools.product(range(70), [1, 2, 7, 20, 64]):
        pieces = [list(range(total))[piece] for piece in pieces_of(total, size)]
        assert [row for piece in pieces for row in piece] == list(range(total))
        assert all(0 < len(piece) <= size for piece in pieces)
        assert len(pieces) < 2 or len(pieces[0]) <= max(size / 10, 1)


def test_aligned_zeros_start_on_a_cache_line():
    arrays = [aligned_zeros((n_rows, 3), np.float32) for n_rows in range(1, 9)]
    assert all(array.ctypes.data % 64 == 0 and not array.any() for array in arrays)
    assert aligned_zeros((0, 16), np.uint8).shape == (0, 16)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_a_run_that_would_take_many_minutes():
    program = """
import signal, numpy as np, csforest
signal.signal(signal.SIGINT, signal.default_int_handler)
from csforest.forest import growing
def announce(order, trees, grow=growing._grow_some):
    if trees.start > 50: print(flush=True)
    return grow(order, trees)
growing._grow_some = announce
X = np.random.default_rng(0).random((3000, 60))
model = csforest.CSForest(30_000, max_features=None, w=0.3, evidence="forest")
model.fit(X, np.arange(3000) % 40).predict_p(X)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    target = tmp_path / "out.csv"
    target.write_text("old")
    with pytest.raises(InputError, match="No space"), replacing(target) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_input_is_protected_under_any_name(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("rows")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    for name in ("in.csv", "soft", "hard"):
        with pytest.raises(InputError, match="overwrite"):
            check_writable(tmp_path / name, [source])


def test_terminal_codes_are_spelt_out():
    assert visible("\x1b[31mred\n") == r"\x1b[31mred\n"


def test_a_step_can_be_called_from_python():
    from csforest.forest.bags import draw_picks

    picks = np.full(3, 9, np.uint32)
    with np.errstate(over="ignore"):
        draw_picks(np.zeros(1, np.uint64), 5, 3, picks)
    assert picks.tolist() == [i + int(naive.uniform(0, i + 1) * (5 - i)) for i in range(3)]


@pytest.mark.findings("unexplained")
def test_each_stage_of_a_prediction_is_shown_on_a_terminal(monkeypatch, narrow_is_wide):
    shown = []
    display = Mock(add_task=lambda description, total: shown.append(description))
    monkeypatch.setattr(progress, "_new_display", lambda: display)
    train, batch = blob_task([40, 40], [40, 40, 40], gap=9, n_features=300)
    model = CSForest(50, random_state=0, verbose=True).fit(*train)
    model.novel_groups(batch.X, model.predict_batch(batch.X))
    stages = "Looking for copies", "Finding components", "Screening columns", "Making bins"
    stages += "Checking the columns", "Fitting the scorers", "Growing forest 1 of 1", "Scoring"
    assert {*stages, "Clustering the novel rows"} <= set(shown)
    assert display.remove_task.call_count == len(shown)


def test_arrow_is_given_no_memory_that_python_owns():
    content = bytearray(b"rows")
    reader = arrow_reader(content)
    content.clear()  # this fails while another library holds it
    assert reader.read() == b"rows"
