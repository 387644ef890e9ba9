"""`csforest freeze`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from csforest.cli import options
from csforest.cli.terminal import say
from csforest.cli.transcript import Transcript


def freeze(
    transcript: Transcript,
    train: options.Train,
    batch: Annotated[Path, Argument(help="The reference batch: rows like those to come.")],
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="The model file.")],
    training: options.TrainingOptions,
    forest: options.ForestOptions,
    files: options.FileOptions,
    verdict: options.VerdictOptions,
    results: Annotated[
        Path | None, Option(metavar="OUT", help="Also write the results of the rows of BATCH.")
    ] = None,
    alpha: options.Alpha = 0.05,
    max_error: options.MaxError = None,
) -> None:
    """Train once, with BATCH as an example of the rows to come, and save a model for `score`."""
    from csforest.analysis import runs
    from csforest.cli import inputs
    from csforest.cli.summary import Summary, say_written
    from csforest.conformal.pools import check_levels
    from csforest.data.annotated import Annotated as Cells
    from csforest.estimators.frozen import FrozenCSForest
    from csforest.io.output.results import are_keys, result_table
    from csforest.io.output.writing import check_output, write_table
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.parallel import connected
    from csforest.runtime.progress import showing
    from csforest.workflows.outputs import with_decisions

    used = inputs.inputs_of(training, forest, train, batch)
    check_levels(alpha=alpha, max_error=max_error)
    check_writable(output, used)
    check_output(results, [*used, output])
    check_writable(verdict.summary, [*used, output, results])
    transcript.is_holding = True
    settings = inputs.method_from("csforest", forest, training)
    with connected(forest.scheduler), showing():
        settings, labelled, known, new = inputs.read_for_batch(
            settings, [train, batch], training, files, forest
        )
        model, own = runs.freeze(labelled, new.X, new.group, settings)
    frozen = FrozenCSForest(model)
    frozen.metadata["table"] = {
        "columns": known.columns,
        "label": known.label,
        "missing": files.missing or [],
        "ids": new.ids.columns.tolist(),
        "group": known.group or new.group,
        "keyed": are_keys(new.ids),
        "optional": []
        if isinstance(known.X, Cells)
        else known.X.columns[known.X.isna().any()].tolist(),
        "value_labels": known.value_labels,
        "no_header": files.no_header,
        "transpose": files.transpose,
        "matrix": inputs.reading_from(files).matrix,
    }
    with showing():
        frozen.save(output)
    own = own.at(alpha)
    if results:
        decided = with_decisions(None, own, max_error)
        write_table(result_table(new.ids, own, group_column=new.group, more=[decided]), results)
    summary = Summary.of(own, transcript, new.y, max_error=max_error)
    summary.show()
    if verdict.summary:
        summary.write(verdict.summary)
    say_written(sets=results, summary=verdict.summary)
    say(f"Saved {output} ({output.stat().st_size / 1e6:.1f} MB).")
    if verdict.strict and summary.is_unreliable:
        raise Exit(options.UNRELIABLE)
