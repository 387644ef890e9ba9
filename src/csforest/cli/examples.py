"""`csforest demo` and `csforest reproduce`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options
from csforest.cli.terminal import next_step, say, show_frame, show_table
from csforest.cli.transcript import Transcript
from csforest.errors import InputError, suggestion
from csforest.findings import listening, warn

_QUICK_TREES, _QUICK_REPEATS = 200, 2
_WORKSPACE_TREES = 600  # so that the app scores a batch again in a moment
_NAMES = (
    "example1, table1, randomized, intrusion, xray, per-class, set-length, sizes, five-rows, w, "
    "or all."
)


def _leave_workspace(folder: Path, n_trees: int, seed: int, alpha: float) -> None:
    from csforest.experiments.tickets import demo_workspace
    from csforest.runtime.progress import showing

    say("Making a workspace of made-up support tickets, with a batch for each of three months.")
    with showing(), listening(lambda _: None):  # the app shows what was found
        space = demo_workspace(folder, n_trees, seed, alpha)
    say(f"{space[-1].name}: {space[-1].result.verdict}")
    next_step("To open it:", "review", folder)


def demo(
    transcript: Transcript,
    report: options.Report = None,
    alpha: options.Alpha = 0.05,
    trees: options.Trees = None,
    seed: options.Seed = 0,
    details: options.Details = False,
    workspace: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Make a workspace of made-up tickets here instead."),
    ] = None,
) -> None:
    """Train on the handwritten digits 0 to 6, and catch 7, 8 and 9. Needs no download."""
    from csforest.cli.summary import Summary, say_written
    from csforest.conformal.pools import check_level
    from csforest.estimators.csforest import CSForest
    from csforest.experiments.protocols import held_out_digits
    from csforest.metrics import per_class
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.text import percent

    check_level(alpha, "--alpha")
    if workspace:
        if report:
            raise InputError("--report is for the digits. Give it without --workspace.")
        _leave_workspace(workspace, trees or _WORKSPACE_TREES, seed, alpha)
        return
    check_writable(report)
    transcript.is_holding = True
    train, batch = held_out_digits(seed)
    say("Training on the digits 0 to 6. The batch also holds 7, 8 and 9.", sys.stdout)
    model = CSForest(trees or 3000, random_state=seed, verbose=True).fit(*train)
    result = model.predict_batch(batch.X, alpha)
    rows = [
        (
            f"{row.Index} ({'known' if row.known else 'never seen'})",
            row.rows,
            percent(1 - row.type_i) if row.known else "-",
            percent(row.empty),
        )
        for row in per_class(batch.y, result).itertuples()
    ]
    show_table(["digit", "rows", "right class in set", "flagged novel"], rows, sys.stdout)
    say()
    Summary.of(result, transcript, batch.y, in_detail=details).show()
    if report:
        from csforest.report import write_report

        command = transcript.command
        write_report(result, report, model=model, X=batch.X, y_true=batch.y, command=command)
        say_written(report=report)
    next_step("To try the app, on a workspace of support tickets:", "demo", "--workspace", "demo")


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
    images: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="Make CIFAR-10's features from these images: a folder or a zip."
        ),
    ] = None,
    encoder: Annotated[
        str, Option(metavar="NAME", help="The model for --images. The default is the paper's kind.")
    ] = "timm/resnet18.a1_in1k",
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
    runner = Runner(output / "runs", data, trees, jobs, (images, encoder) if images else None)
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
