"""End an endless loop on Ctrl-C or SIGTERM, at a point where nothing is half done."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")
ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class _Interrupted(BaseException):
    """Nothing that reads may take this for an error of its own."""


class Interruption:
    """A signal ends the wait for the next item at once, and lets the work on one finish."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self._is_waiting = False

    def _handle(self, number: int, frame: Any) -> None:
        is_second = self.signal is not None
        self.signal = number
        if self._is_waiting:
            self._is_waiting = False
            raise _Interrupted
        if is_second:  # the work itself is stuck, as on a reader that does not read
            raise KeyboardInterrupt

    def until(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items that come before any signal."""
        remaining = iter(items)
        while self.signal is None:
            try:
                self._is_waiting = True
                item = next(remaining)
            except (StopIteration, _Interrupted):
                return
            finally:
                self._is_waiting = False
            yield item


@contextmanager
def interruptible() -> Iterator[Interruption]:
    """Take over the signals that would end the program, but not one that is ignored."""
    interruption = Interruption()
    is_main = threading.current_thread() is threading.main_thread()
    ours = [own for own in ENDING if is_main and signal.getsignal(own) != signal.SIG_IGN]
    before = {number: signal.signal(number, interruption._handle) for number in ours}
    try:
        yield interruption
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
