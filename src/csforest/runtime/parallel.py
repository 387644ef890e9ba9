"""Share work out among threads, or among the workers of a Dask cluster."""

import sys
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from joblib import effective_n_jobs

from csforest.errors import InputError, extra_module
from csforest.runtime.progress import stage

Shared = TypeVar("Shared")
Piece = TypeVar("Piece")
Result = TypeVar("Result")
_called: set[object] = set()
_CONNECT_SECONDS = 10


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
            # Each gets the caller's context, so that what it has to say reaches that caller.
            contexts = [copy_context() for _ in range(min(n_threads, len(pieces)))]
            for future in [pool.submit(context.run, work) for context in contexts]:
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


_HELPER = ThreadPoolExecutor(1, "csforest")  # its thread starts when it is first needed


def ahead(workers: "Workers", function: Callable[..., Result], *given: Any) -> Callable[[], Result]:
    """Start a brief call in a thread that is kept for that. Return what waits for its value.

    If that thread is busy, or was lost in a fork, the call is made when its value is asked for.
    """
    future = None
    # A first call may compile, which must happen here for Ctrl-C to reach it.
    if function in _called and threads_of(workers) > 1:
        with suppress(RuntimeError):  # Python is shutting down
            future = _HELPER.submit(function, *given)
    _called.add(function)
    return lambda: function(*given) if future is None or future.cancel() else future.result()


@cache
def _n_threads(n_jobs: int) -> int:
    """Count the cores once, as that reads several files."""
    return int(effective_n_jobs(n_jobs))


def threads_of(workers: "Workers") -> int:
    """Return how many threads of this process may work side by side."""
    if not isinstance(workers, Threads):
        return 1
    return effective_n_jobs(None) if workers.n_jobs is None else _n_threads(workers.n_jobs)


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


@dataclass(frozen=True, eq=False)
class Parcel:
    """Keeps Dask from looking inside a value, or hashing it."""

    content: Any


def shipped(value: Any) -> Any:
    """Put a value into the task graph. Unlike scattered data, it outlives any worker."""
    dask = extra_module("dask", "dask")
    return dask.delayed(Parcel(value), name=f"csforest-{uuid.uuid4().hex}", traverse=False)


def active_client() -> Any:
    """Return the Dask client that the user opened, or None. Inside a worker there is none."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        distributed.get_worker()
    except ValueError:
        try:
            return distributed.Client.current()
        except ValueError:
            pass
    return None


def chosen_scheduler() -> Any:
    """Return the active cluster, or any scheduler in Dask's settings. Inside a worker, none."""
    named = extra_module("dask", "dask").config.get("scheduler", None)
    return active_client() or (None if named in ("dask.distributed", "distributed") else named)


def delayed(function: Any) -> Any:
    """Return Dask's lazy form of a function."""
    return extra_module("dask", "dask").delayed(function)


def compute(tasks: Sequence[Any]) -> list[Any]:
    """Evaluate Dask tasks on the scheduler that the user chose, or else here, one at a time."""
    dask = extra_module("dask", "dask")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # see `shipped`
        return list(dask.compute(*tasks, scheduler=chosen_scheduler() or "sync"))


def _apply(function: Callable[[Any, Any], Any], shared: Parcel, piece: Parcel) -> Any:
    return function(shared.content, piece.content)


class Cluster:
    """The workers of the active Dask client. Work lost with a worker is done again."""

    def map(
        self,
        function: Callable[[Shared, Piece], Result],
        shared: Shared,
        pieces: Sequence[Piece],
        description: str | None = None,
    ) -> list[Result]:
        """Return `function(shared, piece)` for each piece."""
        task, parcel = extra_module("dask", "dask").delayed(_apply), shipped(shared)
        return compute([task(function, parcel, shipped(piece)) for piece in pieces])


Workers = Threads | Cluster  # somewhere to run work


def choose_workers(n_jobs: int | None) -> Workers:
    """Return the active Dask cluster if there is one, or else local threads."""
    return Cluster() if active_client() else Threads(n_jobs)


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make the scheduler at `address`, if one is given, the active cluster for this block."""
    if address is None:
        yield
        return
    distributed = extra_module("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check the address, "
            "such as tcp://127.0.0.1:8786."
        ) from error
    with client:
        yield
