"""Limit the threads of BLAS. That setting is the whole process's, so callers must share it."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[int | None] = []  # of the blocks that are running
_original: dict[str, tuple[Any, int]] = {}  # by file: each library and its own number of threads


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> list[Any]:
    """Search the process, which is slow. Only an import can have added a library."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _apply() -> None:
    most = min(filter(None, _limits), default=None)
    for library, n_threads in _original.values():
        library.set_num_threads(min(most or n_threads, n_threads))


@contextmanager
def blas_threads(most: int | None = None) -> Iterator[None]:
    """Let BLAS use at most so many threads. The last block to end restores what the first found.

    Without `most`, this only guards against scikit-learn's own limits: when two threads set one at
    once, the second takes the first's limit for the number to go back to.
    """
    with _lock:
        for library in _libraries(len(sys.modules)):
            _original.setdefault(library.filepath, (library, library.num_threads))
        _limits.append(most)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _limits.remove(most)
            _apply()
            if not _limits:
                _original.clear()
