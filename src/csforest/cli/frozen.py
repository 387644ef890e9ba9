"""`csforest freeze` and `csforest score`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from csforest.cli import options, transcript
from csforest.cli.terminal import say


def freeze(
    train: options.Train,
    batch: Annotated[Path, Argument(help="The reference batch: rows like those to come.")],
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="The model file.")],
    training: options.TrainingOptions,
    forest: options.ForestOptions,
    files: options.FileOptions,
    verdict: options.VerdictOptions,
    results: Annotated[
        Path | None, Option(metavar="OUT", help="Also write the reference rows' own results.")
    ] = None,
    alpha: options.Alpha = 0.05,
) -> None:
    """Adapt once to a reference batch, and save a model for `score`."""
    from csforest.cli import inputs
    from csforest.cli.summary import Summary, say_written
    from csforest.conformal.pools import check_level
    from csforest.core import method as core
    from csforest.estimators.frozen import FrozenCSForest
    from csforest.io.output.results import are_keys, result_table
    from csforest.io.output.writing import check_output, write_table
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.parallel import connected
    from csforest.runtime.progress import showing

    paths, used = inputs.paths_of(training, train, batch, forest.calibrate_on)
    check_level(alpha, "--alpha")
    used += forest.learn or []
    check_writable(output, used)
    check_output(results, [*used, output])
    check_writable(verdict.summary, [*used, output, results])
    transcript.current.is_holding = True
    settings = inputs.method_from("csforest", forest, training)
    with connected(forest.scheduler):
        settings, labelled, known, new = inputs.read_for_batch(
            settings, paths, training, files, forest
        )
        with showing():
            model, own = core.freeze(labelled, new.X, new.group, settings)
    frozen = FrozenCSForest(model)
    frozen.metadata["table"] = {
        "columns": known.columns,
        "label": known.label,
        "missing": files.missing or [],
        "ids": new.ids.columns.tolist(),
        "group": known.group or new.group,
        "keyed": are_keys(new.ids),
        "no_header": files.no_header,
        "transpose": files.transpose,
        "matrix": inputs.reading_from(files).matrix,
    }
    frozen.save(output)
    own = own.at(alpha)
    if results:
        write_table(result_table(new.ids, own, group_column=new.group), results)
    summary = Summary.of(own, new.y)
    summary.show()
    if verdict.summary:
        summary.write(verdict.summary)
    say_written(sets=results, summary=verdict.summary)
    say(f"Saved {output} ({output.stat().st_size / 1e6:.1f} MB).")
    if verdict.strict and summary.is_unreliable:
        raise Exit(options.UNRELIABLE)


def score(
    model: Annotated[Path, Argument(help="A file that `freeze` wrote.")],
    files: options.FileOptions,
    rows: Annotated[Path, Argument(help="Rows to score; standard input if not given.")] = Path("-"),
    output: options.Output = None,
    ids: options.Ids = None,
    encoder: Annotated[
        str | None,
        Option(
            metavar="NAME", help="The model's own encoder, if it has moved or needs downloading."
        ),
    ] = None,
    alpha: options.Alpha = 0.05,
    jobs: options.Jobs = -1,
) -> None:
    """Score rows as they arrive, each on its own, with a frozen model."""
    from csforest.cli.inputs import reading_from
    from csforest.conformal.pools import check_level
    from csforest.estimators.frozen import load
    from csforest.io.options import ReadingOptions
    from csforest.io.output.results import result_table
    from csforest.io.output.writing import check_output, write_pieces
    from csforest.io.streaming import stream_grids
    from csforest.runtime.parameters import check_jobs
    from csforest.runtime.progress import showing
    from csforest.runtime.text import counted

    check_level(alpha, "--alpha")
    check_jobs(jobs)
    check_output(output, [model, rows])
    frozen, reading = load(model, encoder), reading_from(files)
    frozen.n_jobs = jobs
    transcript.current.is_stream = True
    how = ReadingOptions.for_model(frozen, reading, ids or [])
    names = list(frozen.columns_)
    keyed = bool(ids) or frozen.metadata.get("table", {}).get("keyed", True)
    counts: Counter[str] = Counter()

    def results() -> Iterator[Any]:
        for grid in map(
            how.named, stream_grids(rows, how.reading, list(how.features), [how.label, *how.ids])
        ):
            for name in ids or []:
                grid.require(name, "--id")
            frame = how.frame(grid, names)
            group = how.group if how.group in frame else None
            result = frozen.predict_batch(frame, alpha, group)
            carried, first = how.id_columns(grid), counts.total() + 1
            yield result_table(carried, result, first_row=first, group_column=group, keyed=keyed)
            counts.update(result.counts())

    with showing(bars=False):
        write_pieces(results(), output)
    say(", ".join([counted(counts.total(), "row"), *(f"{n:,} {s}" for s, n in counts.items())]))
