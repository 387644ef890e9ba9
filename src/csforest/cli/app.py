"""The `csforest` command, and how it ends."""

import atexit
import gc
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from csforest.cli.compare import compare
from csforest.cli.embed import embed
from csforest.cli.examples import demo, reproduce
from csforest.cli.freeze import freeze
from csforest.cli.options import flattened
from csforest.cli.predict import predict
from csforest.cli.review import review
from csforest.cli.sample import sample
from csforest.cli.score import score
from csforest.cli.serve import serve
from csforest.cli.status import export, status
from csforest.cli.terminal import say, show_finding
from csforest.cli.transcript import Transcript
from csforest.cli.workspace import add, edit, init, label
from csforest.errors import InputError
from csforest.findings import is_listening, listening, warn
from csforest.version import __version__

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # the libraries make about half as many
_STACK_SLOTS = 1 << 16
_PYTHONS_OWN: Any = warnings.showwarning

JOBS: dict[str, tuple[Callable[..., None], ...]] = {
    "Try it": (demo, compare),
    "Score one batch": (predict, sample),
    "Keep batch after batch in a workspace": (init, add, review, status, export, label, edit),
    "Score rows one by one": (freeze, score, serve),
    "Other tools": (embed, reproduce),
}


class _ByJob(TyperGroup):
    """Lists the commands under their jobs, each with the first sentence of its help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for job, commands in JOBS.items():
            helps = {own.__name__: re.split(r"\.\s", f"{own.__doc__} ")[0] for own in commands}
            with formatter.section(job):
                formatter.write_dl([(name.ljust(width), text) for name, text in helps.items()])


app = typer.Typer(
    cls=_ByJob,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="`csforest COMMAND --help` lists a command's options.",
)
for command in chain.from_iterable(JOBS.values()):
    app.command()(flattened(command))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"csforest {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Give each row of a new batch its plausible classes, and flag the rows that fit none."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input ends in one message and exit status 2."""
    if arguments is None:  # the process is ours
        _run_tuned(lambda: _run(None))
    else:
        _run(arguments)


def _show_warning(message: Warning | str, *rest: Any, **more: Any) -> None:
    """Make another library's warning a finding, unless it is about that library's future."""
    if not is_listening():  # the hook is the whole process's, and this thread runs no command
        _PYTHONS_OWN(message, *rest, **more)
    elif not isinstance(message, DeprecationWarning | PendingDeprecationWarning | FutureWarning):
        warn(str(message))


def _run(arguments: list[str] | None) -> None:
    transcript = Transcript(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings(), listening(transcript.add):
        warnings.showwarning = _show_warning
        try:
            try:
                app(arguments, prog_name="csforest", obj=transcript)
            finally:  # if there is no verdict, what was held back may explain the error
                for finding in transcript.release():
                    show_finding(finding)
        except InputError as error:
            say(f"Error: {error}")
            sys.exit(2)
        except MemoryError:
            say("Error: out of memory. Use fewer trees, or give the batch as a Parquet folder.")
            sys.exit(1)
        except BrokenPipeError:  # the reader, such as `head`, has what it wanted
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
        except OSError as error:
            say(f"Error: {error}")
            sys.exit(1)


def _run_tuned(work: Callable[[], None]) -> None:
    """Call `work` in a process that is ours alone, and whose short runs are mostly imports."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    # Ending by an exception removes the draft of any file that is being written.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))

    def with_room() -> None:
        work()

    # CPython maps and unmaps memory on each call that crosses the end of a block of its stack,
    # which nested imports do very often (python/cpython#142183). One large frame gets a block
    # with as much room again.
    with_room.__code__ = with_room.__code__.replace(co_stacksize=_STACK_SLOTS)
    with_room()
