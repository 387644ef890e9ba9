"""`csforest score`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from csforest.cli import options, transcript


def score(
    model: Annotated[Path, Argument(help="A file that `freeze` wrote.")],
    files: options.FileOptions,
    verdict: options.VerdictOptions,
    rows: Annotated[Path, Argument(help="Rows to score; standard input if not given.")] = Path("-"),
    output: options.Output = None,
    ids: options.Ids = None,
    encoder: Annotated[
        str | None,
        Option(
            metavar="NAME", help="The model's own encoder, if it has moved or needs downloading."
        ),
    ] = None,
    details: Annotated[
        bool, Option("--details", help="Add each row's novelty, best guess and reason.")
    ] = False,
    alpha: options.Alpha = 0.05,
    jobs: options.Jobs = -1,
) -> None:
    """Score rows as they arrive, each on its own, with a frozen model."""
    from csforest.cli.inputs import reading_from
    from csforest.cli.stream import Stream
    from csforest.conformal.pools import check_level
    from csforest.estimators.frozen import load
    from csforest.io.options import ReadingOptions
    from csforest.io.output.writing import check_output, write_pieces
    from csforest.io.streaming import stream_grids
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.parameters import check_jobs
    from csforest.runtime.progress import showing

    check_level(alpha, "--alpha")
    check_jobs(jobs)
    check_output(output, [model, rows])
    check_writable(verdict.summary, [model, rows, output])
    frozen = load(model, encoder)
    frozen.n_jobs = jobs
    transcript.current.is_stream = True
    how = ReadingOptions.for_model(frozen, reading_from(files), ids or [])
    stream = Stream(frozen, how, alpha, ids or [], details)
    grids = stream_grids(rows, how.reading, list(how.features), [how.label, *how.ids])
    with showing(bars=False):
        write_pieces(map(stream.answer, grids), output)
    stream.show()
    if verdict.summary:
        stream.write(verdict.summary)
    if verdict.strict and stream.is_unreliable:
        raise Exit(options.UNRELIABLE)
