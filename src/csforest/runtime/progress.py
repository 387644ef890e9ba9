"""Progress: bars and the notice of a first-run compile on standard error, or calls to a page."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from typing import TYPE_CHECKING

from numba.core import event

if TYPE_CHECKING:
    from rich.progress import Progress

_TERMINAL_SETTINGS = {"FORCE_COLOR", "TTY_COMPATIBLE"}  # Rich takes these for a terminal
_display: ContextVar["Progress | None"] = ContextVar("display", default=None)
Follower = Callable[[str, float | None], None]  # is told the stage, and any share that is done
_follower: ContextVar[Follower | None] = ContextVar("follower", default=None)
_is_showing = ContextVar("is_showing", default=False)


class _CompileNotice(event.Listener):
    """Speaks once, and only if Numba compiles rather than reads its cache."""

    said = False

    def on_start(self, event: event.Event) -> None:
        if not _CompileNotice.said:
            _CompileNotice.said = True
            print("Compiling what has not yet run here; later runs reuse it.", file=sys.stderr)

    def on_end(self, event: event.Event) -> None:
        """Say nothing more."""


def _new_display() -> "Progress | None":
    """Return bars if they can be seen."""
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    if not (is_terminal or "IPython" in sys.modules or _TERMINAL_SETTINGS & os.environ.keys()):
        return None
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return None
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    )


@contextmanager
def showing(enabled: bool = True, bars: bool = True) -> Iterator[None]:
    """Show the progress of the work done in this block. Bars appear on a terminal only."""
    if not enabled or _is_showing.get():
        yield
        return
    display, flag = _display.set(_new_display() if bars else None), _is_showing.set(True)
    try:
        with event.install_listener("numba:compile", _CompileNotice()):
            yield
    finally:
        _display.reset(display)
        _is_showing.reset(flag)


@contextmanager
def followed(follower: Follower) -> Iterator[None]:
    """Tell `follower` of each step of the work in this block, from whichever thread takes it."""
    token = _follower.set(follower)
    try:
        yield
    finally:
        _follower.reset(token)


@contextmanager
def stage(description: str | None, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Add a bar of `total` steps, if that is known, and give the function that takes one."""
    display = _display.get()
    if description is not None and (follower := _follower.get()):
        steps = count(1)
        follower(description, 0 if total else None)
        yield lambda: follower(description, next(steps) / total if total else None)
        return
    if display is None or description is None:
        yield lambda: None
        return
    task = display.add_task(description, total=total)
    display.start()
    try:
        yield lambda: display.advance(task)
    finally:
        display.remove_task(task)
        if not display.tasks:
            display.stop()
