"""Run work on a Dask cluster."""

import sys
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from csforest.errors import InputError, extra_module
from csforest.runtime.parallel import Piece, Result, Shared, Threads, Workers

_CONNECT_SECONDS = 10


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


def delayed(function: Any) -> Any:
    """Return Dask's lazy form of a function."""
    return extra_module("dask", "dask").delayed(function)


def compute(tasks: Sequence[Any]) -> list[Any]:
    """Evaluate Dask tasks on the active cluster, or else here, one at a time."""
    dask = extra_module("dask", "dask")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # see `shipped`
        return list(dask.compute(*tasks, scheduler=active_client() or "sync"))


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
