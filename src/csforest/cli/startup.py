"""Tune the interpreter for the command, whose short runs are mostly imports."""

import atexit
import gc
from collections.abc import Callable

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # the libraries make about half as many
_STACK_SLOTS = 1 << 16


def run_tuned(work: Callable[[], None]) -> None:
    """Call `work` in a process that is ours alone."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)

    def with_room() -> None:
        work()

    # CPython maps and unmaps memory on each call that crosses the end of a block of its stack,
    # which nested imports do very often (python/cpython#142183). One large frame gets a block
    # with as much room again.
    with_room.__code__ = with_room.__code__.replace(co_stacksize=_STACK_SLOTS)
    with_room()
