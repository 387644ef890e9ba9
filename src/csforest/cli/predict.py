"""`csforest predict`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from csforest.cli import options
from csforest.cli.transcript import Transcript
from csforest.errors import InputError

if TYPE_CHECKING:
    from csforest.cli.summary import Summary


def _next_step(summary: "Summary", review: Path | None, report: Path | None) -> str:
    from csforest.io.review import NAME

    if summary.remedy:
        return summary.remedy
    if review:
        return (
            f"Fill in the column {NAME} of {review}. Then run this again, with --learn {review} "
            f"in place of --review {review}."
        )
    if any(found.severity != "note" and found.remedy for found in summary.result.all_findings()):
        return "Follow the advice under the first warning, and run this again."
    if summary.groups and (summary.result.n_new_groups or summary.result.novel_count()):
        seeing = f"Open {report}" if report else "Add --report report.html"
        return f"{seeing} to see the groups, or add --review names.xlsx to name them."
    if summary.max_error is None:
        return "Add --max-error 0.05 to give each row one class, and to mark those you can accept."
    return "Take the best_guess of each row that is accepted, and give the other rows to a person."


def predict(
    transcript: Transcript,
    train: options.Train,
    batch: Annotated[
        Path,
        Argument(help="Rows to classify: a file, -, or a folder of images or of Parquet files."),
    ],
    training: options.TrainingOptions,
    forest: options.ForestOptions,
    files: options.FileOptions,
    verdict: options.VerdictOptions,
    output: options.Output = None,
    report: options.Report = None,
    review: Annotated[
        Path | None,
        Option(
            metavar="SHEET", help="Also write a sheet in which to name new classes, for --learn."
        ),
    ] = None,
    alpha: options.Alpha = 0.05,
    max_error: options.MaxError = None,
    method: Annotated[
        str,
        Option(
            metavar="M",
            help="csforest, or a baseline: bcops, crf, dc, acrf or acrfshift. Variants are "
            "csforest-neighbors, csforest-exact, csforest-forest, acrf-randomized and "
            "acrfshift-randomized.",
        ),
    ] = "csforest",
    fdr: Annotated[
        float | None,
        Option(
            metavar="Q",
            help="Add a column `discovery`: a shorter list of alerts, of which at most about "
            "this share are rows of known classes.",
        ),
    ] = None,
    groups: Annotated[
        bool,
        Option(
            "--novel-groups/--no-novel-groups",
            "--groups/--no-groups",
            help="Sort the flagged rows into groups of similar rows, in the column `group`.",
        ),
    ] = True,
    details: Annotated[
        bool,
        Option(
            "--details",
            help="Print the whole summary. Add each row's novelty rank, best guess and reason.",
        ),
    ] = False,
    with_columns: Annotated[
        bool, Option("--with-columns", help="Copy all of the batch's columns to the output.")
    ] = False,
    clusters: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The batch's column of your own clusters. Each gets a label, or is called new or "
            "mixed.",
        ),
    ] = None,
    parents: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A table of each class and its parent. Adds the column `parent`, which names each "
            "set by what its classes have in common.",
        ),
    ] = None,
) -> None:
    """Give each row of BATCH its set of plausible classes from TRAIN."""
    from csforest.cli import inputs
    from csforest.cli.summary import Summary, say_written
    from csforest.cli.tables import show_clusters
    from csforest.cli.terminal import say
    from csforest.conformal.pools import check_levels
    from csforest.core.settings import Settings
    from csforest.io.output.results import is_h5ad, row_names
    from csforest.io.output.writing import check_output
    from csforest.io.parents import read_parents
    from csforest.io.review import check_unnamed
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.parallel import connected
    from csforest.runtime.progress import showing
    from csforest.workflows.outputs import ResultsFile, ReviewSheet

    check_levels(alpha=alpha, max_error=max_error, fdr=fdr)
    used = inputs.inputs_of(training, forest, train, batch, parents)
    ancestors = None if parents is None else read_parents(parents, files.encoding)
    results = ResultsFile(output, groups, details, max_error, clusters, ancestors)
    results.check(used)
    check_writable(report, [*used, output])
    check_writable(verdict.summary, [*used, output, report])
    check_unnamed(review)
    check_output(review, [*used, *filter(None, [output, report, verdict.summary])])
    transcript.is_holding = True
    model = inputs.method_from(method, forest, training)
    if fdr is not None and not isinstance(model, Settings) and not hasattr(model, "predict_p"):
        raise InputError(f"--fdr needs p-values, which {method} lacks. Choose another method.")

    with connected(forest.scheduler), showing():
        keeping = {
            "copy_all": with_columns or is_h5ad(output),
            "keep_cells": bool(review or report),
            "clusters": clusters,
        }
        read = inputs.read_for_batch(model, [train, batch], training, files, forest, **keeping)
        new = read.batch
        results.check_room(new, read.training.classes)
        analysis = read.analysed(alpha)
        found = analysis.groups if groups or review else None
        result = analysis.ungrouped if found is None else analysis.result
        alerts = None if fdr is None else result.discoveries(fdr)
        results.write(analysis, new, batch, alerts)

        more = {"groups": found, "alerts": fdr and (alerts, fdr), "max_error": max_error}
        summary = Summary.of(result, transcript, new.y, in_detail=details, **more)
        summary.show()
        if (own := results.clusters_of(new)) is not None:
            show_clusters(result._clusters(own, ancestors)[0])
        if verdict.summary:
            summary.write(verdict.summary)
        sheet = beside = None
        if new.rows_at and (review or report):
            reading = inputs.reading_from(files)
            sheet = ReviewSheet.of(analysis, new, read.known.label, reading, review)
            beside = sheet.write(review) if review else None
        if report:
            from csforest.report.page import Described, Extras, write_batch_page

            extras = Extras(
                y_true=new.y,
                row_names=row_names(
                    new.ids.drop(columns=read.training.schema.names, errors="ignore")
                ),
                discoveries=alerts,
                max_error=max_error,
                command=transcript.command,
                other_columns=new.roles | read.known.roles,
                sheet=None if sheet is None else sheet.table,
            )
            write_batch_page(summary.result, report, Described.of(analysis), extras)
    say_written(sets=output or Path("standard output"), summary=verdict.summary, report=report)
    say_written(**{"review sheet": review, "features of its rows": beside})
    say(f"Next: {_next_step(summary, review, report)}")
    if verdict.strict and summary.is_unreliable:
        raise Exit(options.UNRELIABLE)
