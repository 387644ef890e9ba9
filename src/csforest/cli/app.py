"""The `csforest` command, and how it ends."""

import os
import sys
import warnings
from typing import Annotated

import typer

from csforest.cli import transcript
from csforest.cli.compare import compare
from csforest.cli.demo import demo
from csforest.cli.embed import embed
from csforest.cli.freeze import freeze
from csforest.cli.grouping import flattened
from csforest.cli.predict import predict
from csforest.cli.reproduce import reproduce
from csforest.cli.sample import sample
from csforest.cli.score import score
from csforest.cli.startup import run_tuned
from csforest.cli.terminal import say
from csforest.errors import CSForestWarning, InputError
from csforest.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (predict, sample, demo, compare, freeze, score, embed, reproduce):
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
        run_tuned(lambda: _run(None))
    else:
        _run(arguments)


def _run(arguments: list[str] | None) -> None:
    transcript.current = transcript.Transcript(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings():
        warnings.showwarning = transcript.current.show_warning
        warnings.simplefilter("always", CSForestWarning)
        try:
            try:
                app(arguments, prog_name="csforest")
            finally:  # if there is no verdict, what was held back may explain the error
                for finding in transcript.current.release():
                    transcript.show_finding(finding)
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
