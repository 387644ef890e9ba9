"""The commands that change a workspace: `init`, `add`, `label` and `edit`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from csforest.cli import options
from csforest.cli.terminal import next_step, say, show_table
from csforest.cli.transcript import Transcript
from csforest.errors import InputError


def init(
    folder: Annotated[Path, Argument(help="The workspace to make: a new or empty folder.")],
    train: options.Train,
    training: options.TrainingOptions,
    forest: options.ForestOptions,
    files: options.FileOptions,
    alpha: options.Alpha = 0.05,
    max_error: Annotated[
        float, Option(metavar="E", help="The share of the accepted rows that may be wrong.")
    ] = 0.05,
) -> None:
    """Make a workspace from TRAIN. It remembers later batches, their labels and their groups."""
    from dataclasses import replace

    from csforest.cli import inputs
    from csforest.conformal.pools import check_levels
    from csforest.core.inputs import read_training
    from csforest.io.options import table_record
    from csforest.io.tables import read_tables
    from csforest.runtime.progress import showing
    from csforest.runtime.text import counted
    from csforest.workflows.batches import reading_record
    from csforest.workspace.space import check_room, create_folder

    if forest.learn or forest.calibrate_on or forest.scheduler:
        raise InputError(
            "A workspace asks for its own labels, and runs on this machine. Drop --learn, "
            "--calibrate-on and --scheduler. To keep earlier labels, put their rows into TRAIN."
        )
    check_levels(alpha=alpha, max_error=max_error)
    check_room(folder)
    settings = inputs.method_from("csforest", forest, training)
    roles = replace(inputs.columns_from(training), within=forest.within or ())
    reading = inputs.reading_from(files, training)
    with showing():
        (known,) = read_tables([train], roles, reading)
        X, y = inputs.chosen_classes(inputs.labelled(known), training)
        more: dict[str, Any] = {"encoder": training.encoder, "within": known.within or None}
        rows = read_training(X, y, forest.seed, known.group, **more)
        more = {"table": table_record(known, known, reading), "reading": reading_record(reading)}
        create_folder(
            folder, rows, settings, training.encoder, alpha=alpha, max_error=max_error, **more
        )
    classes = counted(len(rows.classes), "class", "classes")
    say(f"Made the workspace {folder}, with {counted(len(y), 'row')} of {classes}.")
    next_step("Next, add a batch:", "add", folder, "BATCH", "--name", "NAME")


def add(
    transcript: Transcript,
    folder: options.Folder,
    batch: Annotated[
        Path,
        Argument(help="Rows to classify: a file, -, or a folder of images or of Parquet files."),
    ],
    files: options.FileOptions,
    verdict: options.VerdictOptions,
    name: Annotated[
        str | None,
        Option("--name", metavar="NAME", help="Such as 2026-03. By default, batches are numbered."),
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="OUT", help="Also write the results, as `export` does."),
    ] = None,
    ids: options.Ids = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet to read.")] = None,
    details: options.Details = False,
) -> None:
    """Keep BATCH in a workspace, and score it with all that has been labelled so far."""
    from dataclasses import replace

    from csforest.cli.inputs import reading_from
    from csforest.cli.summary import Summary, say_written
    from csforest.io.output.writing import check_output, write_table
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.progress import showing
    from csforest.workflows.batches import add_file, own_paths, results_of
    from csforest.workflows.labelling import check_spent
    from csforest.workspace.asking import ENOUGH_LABELS, LABELS_AFTER_DRIFT
    from csforest.workspace.space import Workspace

    space, used = Workspace(folder), [batch, *own_paths(folder)]
    check_output(output, used)
    check_spent(space, output, only_sheets=True)
    check_writable(verdict.summary, [*used, output])
    transcript.is_holding = True
    reading = replace(reading_from(files), sheets=[sheet] if sheet else ())
    with showing():
        added, truth = add_file(space, batch, name, reading, ids or [])
    decisions = added._decision_summary(truth)
    more = {"groups": added.novel_groups(), "max_error": decisions.max_error}
    summary = Summary.of(
        added.result, transcript, truth, decisions=decisions, in_detail=details, **more
    )
    summary.show()
    say(f"Added the batch {added.name!r} to {folder}.")
    if output:
        write_table(results_of(added), output)
    if verdict.summary:
        summary.write(verdict.summary)
    say_written(results=output, summary=verdict.summary)
    if summary.remedy and not details:
        say(summary.remedy)
    n_rows = LABELS_AFTER_DRIFT if summary.is_unreliable else ENOUGH_LABELS
    asking = f"`csforest export {shlex.quote(str(folder))} --to-label {n_rows} -o to-label.xlsx`"
    next_step(f"Next, label {n_rows} rows, with {asking} or in the app:", "review", folder)
    if verdict.strict and summary.is_unreliable:
        raise Exit(options.UNRELIABLE)


def label(
    folder: options.Folder,
    sheet: Annotated[Path, Argument(help="A sheet from `export --to-label`, filled in.")],
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The sheet's encoding, if it is not Unicode.")
    ] = None,
) -> None:
    """Record the labels of SHEET in a workspace."""
    from csforest.runtime.text import counted
    from csforest.workflows.labelling import read_sheet
    from csforest.workspace.space import Workspace

    space = Workspace(folder)
    if not (counts := read_sheet(space, sheet, encoding)):
        say("The workspace has all of these labels already. Nothing was changed.")
        return
    for name, n_rows in counts.items():
        say(f"Recorded {counted(n_rows, 'label')} in the batch {name!r}.")
    say(space.promise)
    words = "To score the batch again with them:"
    next_step(words, "export", folder, "--batch", name, "-o", "results.csv")


def edit(
    folder: options.Folder,
    rename: Annotated[
        tuple[str, str] | None,
        Option(metavar="OLD NEW", help="Rename a class. If NEW is a class too, the two merge."),
    ] = None,
    name_group: Annotated[
        tuple[int, str] | None,
        Option(metavar="NUMBER NAME", help="Give all rows of a group in one batch this label."),
    ] = None,
    dismiss_group: Annotated[
        int | None, Option(metavar="NUMBER", help="Mark a group as junk, for later batches too.")
    ] = None,
    batch: options.BatchName = None,
    remove: Annotated[
        str | None, Option(metavar="BATCH", help="Take this batch out, with its labels.")
    ] = None,
    undo: Annotated[bool, Option("--undo", help="Take back the last change.")] = False,
) -> None:
    """Make one change to a workspace, or take one back. Without an option, list the changes."""
    import sys

    from csforest.workflows.answering import rename_typed
    from csforest.workflows.labelling import name_meant
    from csforest.workspace.space import Workspace

    space = Workspace(folder)
    n_asked = sum(own is not None for own in (rename, name_group, dismiss_group, remove)) + undo
    if n_asked > 1:
        raise InputError("Make one change at a time.")
    if not n_asked:
        lines = space.changes().itertuples(index=False)
        rows = [(f"{time}  {text}{' (undone)' * undone}",) for time, text, undone in lines]
        show_table(["time (UTC) and change"], rows, sys.stdout)
        return
    if undo:
        say(f"Took back: {space.undo()}.")
        return
    if rename:
        rename_typed(space, name_meant(space, rename[0]), rename[1])
    elif name_group:
        space[batch or -1].name_group(name_group[0], name_meant(space, name_group[1]))
    elif dismiss_group is not None:
        own = space[batch or -1]
        own._dismiss_members(dismiss_group, own._members(dismiss_group))
    elif remove is not None:
        space.remove(remove)
    say(f"{space.changes()['change'].iloc[-1]}. To take that back, use --undo.")
