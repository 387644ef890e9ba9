"""Run short pieces of work side by side, and return their results in order."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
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
                pool = ThreadPoolExecutor(n_threads)
                try:
                    results += pool.map(run, pieces[n_here:])
                finally:  # Ctrl-C may come while pieces are still being handed out
                    pool.shutdown(cancel_futures=True)
            return results


def blocks(total: int, size: int) -> list[slice]:
    """Cut `range(total)` into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
