"""`csforest reproduce`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options
from csforest.cli.terminal import say, show_frame
from csforest.errors import InputError, suggestion, warn

_QUICK_TREES, _QUICK_REPEATS = 200, 2
_NAMES = (
    "example1, table1, randomized, intrusion, xray, per-class, set-length, sizes, five-rows, w, "
    "or all."
)


def reproduce(
    name: Annotated[str, Argument(help=_NAMES)],
    data: Annotated[
        Path | None, Option(metavar="DIR", help="Read the data sets here instead of fetching them.")
    ] = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="For tables, figures and finished runs.")
    ] = Path("results"),
    quick: Annotated[
        bool, Option("--quick", help=f"{_QUICK_TREES} trees and {_QUICK_REPEATS} repeats.")
    ] = False,
    repeats: Annotated[
        int | None, Option(min=1, metavar="N", help="The paper's number if not given.")
    ] = None,
    only: Annotated[
        list[str] | None, Option(metavar="DATASET", help="Such as MNIST. Repeatable.")
    ] = None,
    trees: options.Trees = None,
    jobs: options.Jobs = -1,
) -> None:
    """Repeat one of the paper's experiments. Run it again to resume after an interruption."""
    from csforest.experiments import reproduce as library
    from csforest.experiments.catalogue import EXPERIMENTS
    from csforest.experiments.runs import Runner
    from csforest.runtime.progress import showing

    if name not in (*EXPERIMENTS, "all"):
        hint = suggestion(name, EXPERIMENTS)
        raise InputError(f"There is no experiment {name!r}.{hint} Choose from {_NAMES}")
    if quick:
        trees, repeats = trees or _QUICK_TREES, repeats or _QUICK_REPEATS
    runner = Runner(output / "runs", data, trees, jobs)
    runner.folder.mkdir(parents=True, exist_ok=True)
    for each in EXPERIMENTS if name == "all" else [name]:
        say(f"{EXPERIMENTS[each].title}: writing to {output / each}.md")
        try:
            with showing():
                show_frame(library.reproduce(each, runner, output, repeats, only), sys.stdout)
        except InputError as error:
            if name != "all":
                raise
            warn(str(error))
