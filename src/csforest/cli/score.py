"""`csforest score`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from csforest.cli import options
from csforest.cli.transcript import Transcript
from csforest.errors import InputError


def _answer_a_pipe(stream: Any, grids: Any, output: Path | None) -> int | None:
    """Keep the answers however the stream ends, as it cannot be read again. Return any signal."""
    from csforest.io.output.writing import write_and_keep
    from csforest.runtime.progress import showing
    from csforest.runtime.signals import interruptible
    from csforest.runtime.text import counted

    with showing(bars=False), interruptible() as interruption:
        try:
            write_and_keep(stream.answers(interruption.until(grids)), output)
        except InputError as error:
            if not (n_rows := stream.counts.total()) and interruption.signal:
                raise Exit(128 + interruption.signal) from error
            if not (n_rows and output and output.exists()) or str(output) in str(error):
                raise
            kept = f"{output} has the answers for the {counted(n_rows, 'row')} before that."
            raise InputError(f"{error} {kept}") from error
    return interruption.signal


def score(
    transcript: Transcript,
    model: options.Model,
    files: options.FileOptions,
    verdict: options.VerdictOptions,
    rows: Annotated[Path, Argument(help="Rows to score; standard input if not given.")] = Path("-"),
    output: options.Output = None,
    ids: options.Ids = None,
    encoder: options.OwnEncoder = None,
    details: Annotated[
        bool, Option("--details", help="Add each row's novelty, best guess and reason.")
    ] = False,
    alpha: options.Alpha = 0.05,
    max_error: options.MaxError = None,
    jobs: options.Jobs = -1,
) -> None:
    """Score rows as they arrive, each on its own, with a frozen model."""
    from csforest.cli.inputs import reading_from
    from csforest.cli.summary import say_written, write_json
    from csforest.cli.tables import show_class_errors
    from csforest.cli.terminal import say
    from csforest.conformal.pools import check_levels
    from csforest.estimators.frozen import load
    from csforest.io.options import ReadingOptions
    from csforest.io.output.writing import check_output, write_pieces
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.parameters import check_jobs
    from csforest.runtime.progress import showing
    from csforest.runtime.text import counted
    from csforest.workflows.stream import Stream

    check_levels(alpha=alpha, max_error=max_error)
    check_jobs(jobs)
    check_output(output, [model, rows])
    check_writable(verdict.summary, [model, rows, output])
    frozen = load(model, encoder)
    frozen.n_jobs = jobs
    transcript.is_stream = True
    how = ReadingOptions.for_model(frozen, reading_from(files), ids or [])
    stream = Stream(frozen, how, alpha, ids or [], details, max_error)
    grids = how.streamed(rows)
    if str(rows) != "-" and (rows.is_file() or rows.is_dir()):
        with showing(bars=False):
            write_pieces(stream.answers(grids), output)
        ended_by = None
    else:
        ended_by = _answer_a_pipe(stream, grids, output)
    counts = (f"{n:,} {status}" for status, n in stream.counts.items())
    say(", ".join([counted(stream.counts.total(), "row"), *counts]))
    if decisions := stream.decision_summary():
        say(f"Accepted {counted(decisions['accepted'], 'row')}. {decisions['promise']}")
    if (errors := stream.class_errors) is not None:
        show_class_errors(errors)
    for finding in stream.closing_findings():
        transcript.add(finding)
    summary = stream.summary(transcript.findings)
    if verdict.summary:
        write_json(summary, verdict.summary)
        say_written(summary=verdict.summary)
    if ended_by:
        raise Exit(128 + ended_by)
    if verdict.strict and not summary["reliable"]:
        raise Exit(options.UNRELIABLE)
