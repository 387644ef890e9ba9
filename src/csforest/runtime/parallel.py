"""Run short pieces of work side by side, and return their results in order."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol, TypeVar

from joblib import effective_n_jobs

from csforest.runtime.progress import stage

Shared = TypeVar("Shared")
Piece = TypeVar("Piece")
Result = TypeVar("Result")

_called: set[object] = set()


class Workers(Protocol):
    """Somewhere to run work: local threads, or a cluster."""

    def map(
        self,
        function: Callable[[Shared, Piece], Result],
        shared: Shared,
        pieces: Sequence[Piece],
        description: str | None = None,
    ) -> list[Result]:
        """Return `function(shared, piece)` for each piece."""


def _side_by_side(
    run: Callable[[Piece], Result], pieces: Sequence[Piece], n_threads: int
) -> list[Result]:
    """Let each thread take pieces from one queue. An error, or Ctrl-C, empties it."""
    waiting, done = deque(enumerate(pieces)), {}

    def work() -> None:
        try:
            while True:
                try:
                    at, piece = waiting.popleft()
                except IndexError:
                    return
                done[at] = run(piece)
        finally:
            waiting.clear()

    with ThreadPoolExecutor(n_threads) as pool:
        try:
            for future in [pool.submit(work) for _ in range(min(n_threads, len(pieces)))]:
                future.result()
        finally:
            waiting.clear()
    return [done.pop(at) for at in range(len(pieces))]


@dataclass(frozen=True)
class Threads:
    """Local threads. Ctrl-C takes effect between pieces, so each piece should be brief."""

    n_jobs: int | None = -1

    def map(
        self,
        function: Callable[[Shared, Piece], Result],
        shared: Shared,
        pieces: Sequence[Piece],
        description: str | None = None,
    ) -> list[Result]:
        """Return `function(shared, piece)` for each piece."""
        with stage(description, len(pieces)) as advance:

            def run(piece: Piece) -> Result:
                result = function(shared, piece)
                advance()
                return result

            # A first call may compile, which must happen here for Ctrl-C to reach it.
            n_threads = effective_n_jobs(self.n_jobs) if len(pieces) > 1 else 1
            n_here = len(pieces) if n_threads == 1 else int(function not in _called)
            results = [run(piece) for piece in pieces[:n_here]]
            _called.update([function] * bool(pieces))
            if pieces[n_here:]:
                results += _side_by_side(run, pieces[n_here:], n_threads)
            return results


def blocks(total: int, size: int) -> list[slice]:
    """Cut `range(total)` into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def pieces_of(total: int, size: int) -> list[slice]:
    """Cut `range(total)` up for `Workers`. The first of several is short, as it may run alone."""
    if total <= size:
        return blocks(total, size)
    first = max(size // 10, 1)
    n_others = -(-(total - first) // size)
    ends = [0, *(first + (total - first) * at // n_others for at in range(n_others + 1))]
    return [slice(*pair) for pair in pairwise(ends)]
