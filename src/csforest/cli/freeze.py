"""`csforest freeze`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from csforest.cli import options
from csforest.cli.terminal import next_step, say
from csforest.cli.transcript import Transcript
from csforest.errors import InputError


def freeze(
    transcript: Transcript,
    train: Annotated[
        Path,
        Argument(help="Labelled rows, a folder of images, or a workspace; - is standard input."),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="The model file.")],
    training: options.TrainingOptions,
    forest: options.ForestOptions,
    files: options.FileOptions,
    verdict: options.VerdictOptions,
    batch: Annotated[
        Path | None,
        Argument(
            help="The reference batch: rows like those to come. For a workspace, the name of one "
            "of its batches; the latest if not given."
        ),
    ] = None,
    results: Annotated[
        Path | None, Option(metavar="OUT", help="Also write the results of the rows of BATCH.")
    ] = None,
    alpha: options.Alpha = 0.05,
    max_error: options.MaxError = None,
    details: options.Details = False,
) -> None:
    """Train once, with BATCH as an example of the rows to come, and save a model for `score`."""
    from csforest.analysis import runs
    from csforest.cli import inputs
    from csforest.cli.summary import Summary, say_written
    from csforest.conformal.pools import check_levels
    from csforest.estimators.frozen import FrozenCSForest
    from csforest.io.options import table_record
    from csforest.io.output.results import result_table
    from csforest.io.output.writing import check_output, write_table
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.parallel import connected
    from csforest.runtime.progress import showing
    from csforest.workflows.batches import ids_of, is_workspace, own_paths
    from csforest.workflows.outputs import with_decisions
    from csforest.workspace.space import Workspace

    space = Workspace(train) if is_workspace(train) else None
    if space and any(own != type(own)() for own in (training, forest, files)):
        raise InputError("A workspace keeps the options that `init` gave it. Drop those here.")
    used = own_paths(train) if space else inputs.inputs_of(training, forest, train, batch)
    check_levels(alpha=alpha, max_error=max_error)
    check_writable(output, used)
    check_output(results, [*used, output])
    check_writable(verdict.summary, [*used, output, results])
    transcript.is_holding = True
    if space:
        name = -1 if batch is None else str(batch)
        with showing():
            frozen = space.freeze(name)
        assert frozen.reference_ is not None
        own, ids, truth, group = frozen.reference_, ids_of(space[name]), None, None
    elif batch is None:
        raise InputError(f"Give a BATCH after {train}: rows like those that are to be scored.")
    else:
        settings = inputs.method_from("csforest", forest, training)
        with connected(forest.scheduler), showing():
            settings, labelled, known, new = inputs.read_for_batch(
                settings, [train, batch], training, files, forest
            )
            model, own = runs.freeze(labelled, new.X, new.group, settings)
        record = table_record(known, new, inputs.reading_from(files))
        frozen = FrozenCSForest(model, metadata={"table": record})
        ids, truth, group = new.ids, new.y, new.group
    with showing():
        frozen.save(output)
    own = own.at(alpha)
    if results:
        decided = with_decisions(None, own, max_error)
        write_table(result_table(ids, own, group_column=group, more=[decided]), results)
    summary = Summary.of(
        own, transcript, truth, max_error=max_error, in_detail=details, is_freezing=True
    )
    summary.show()
    if verdict.summary:
        summary.write(verdict.summary)
    say_written(sets=results, summary=verdict.summary)
    say(f"Saved {output} ({output.stat().st_size / 1e6:.1f} MB).")
    if summary.remedy:
        say(f"Next: {summary.remedy}")
    else:
        next_step(
            "Next, give it rows with `csforest score`, or start an endpoint:", "serve", output
        )
    if verdict.strict and summary.is_unreliable:
        raise Exit(options.UNRELIABLE)
