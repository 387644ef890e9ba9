"""Progress bars and the notice of a first-run compile, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

_display: ContextVar[Progress | None] = ContextVar("display", default=None)


class _CompileNotice(event.Listener):
    """Speaks once, and only if Numba compiles rather than reads its cache."""

    said = False

    def on_start(self, event: event.Event) -> None:
        if not _CompileNotice.said:
            _CompileNotice.said = True
            print("Compiling for this machine; later runs reuse the result.", file=sys.stderr)

    def on_end(self, event: event.Event) -> None:
        """Say nothing more."""


@contextmanager
def showing(enabled: bool = True, bars: bool = True) -> Iterator[None]:
    """Show the progress of the work done in this block. Bars appear on a terminal only."""
    if not enabled or _display.get() is not None:
        yield
        return
    console = Console(stderr=True)
    display = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (bars and (console.is_terminal or console.is_jupyter)),
    )
    token = _display.set(display)
    try:
        with event.install_listener("numba:compile", _CompileNotice()):
            yield
    finally:
        _display.reset(token)


@contextmanager
def stage(description: str | None, total: int) -> Iterator[Callable[[], None]]:
    """Add a bar of `total` steps, and give the function that advances it by one."""
    display = _display.get()
    if display is None or display.disable or description is None:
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
