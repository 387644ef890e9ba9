"""`csforest predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from csforest.cli import options, transcript
from csforest.errors import InputError


def predict(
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
        bool, Option("--details", help="Add each row's novelty rank, best guess and reason.")
    ] = False,
    with_columns: Annotated[
        bool, Option("--with-columns", help="Copy all of the batch's columns to the output.")
    ] = False,
) -> None:
    """Give each row of BATCH its set of plausible classes from TRAIN."""
    from csforest.cli import inputs
    from csforest.cli.summary import Summary, say_written
    from csforest.cli.terminal import say
    from csforest.conformal.pools import check_level
    from csforest.core import method as core
    from csforest.core.inputs import both_files, read_batch, with_vectors
    from csforest.core.settings import Settings
    from csforest.discovery.groups import find_groups, with_groups
    from csforest.discovery.reasons import explain_rows
    from csforest.discovery.review import Review
    from csforest.io.output.results import (
        check_cells,
        is_h5ad,
        result_table,
        row_names,
        write_cells,
    )
    from csforest.io.output.writing import check_fits, check_output, output_format, write_table
    from csforest.io.review import (
        NAME,
        check_unnamed,
        features_of,
        is_too_wide,
        review_sheet,
        write_features,
    )
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.parallel import Threads, connected
    from csforest.runtime.progress import showing

    paths, used = inputs.paths_of(training, train, batch, forest.calibrate_on)
    used += forest.learn or []
    check_level(alpha, "--alpha")
    if fdr is not None:
        check_level(fdr, "--fdr")
    (check_writable if is_h5ad(output) else check_output)(output, used)
    check_writable(report, [*used, output])
    check_writable(verdict.summary, [*used, output, report])
    check_unnamed(review)
    check_output(review, [*used, *filter(None, [output, report, verdict.summary])])
    transcript.current.is_holding = True
    model = inputs.method_from(method, forest, training)
    if fdr is not None and not isinstance(model, Settings) and not hasattr(model, "predict_p"):
        raise InputError(f"--fdr needs p-values, which {method} lacks. Choose another method.")
    with connected(forest.scheduler), showing():
        model, labelled, known, new = inputs.read_for_batch(
            model,
            paths,
            training,
            files,
            forest,
            copy_all=with_columns,
            keep_cells=bool(review or report),
        )
        check_cells(output, new.X)
        check_fits(
            None if is_h5ad(output) else output,
            len(new.X),
            len(labelled.classes) + new.rest.shape[1],
        )
        if isinstance(model, Settings):
            rows = read_batch(labelled.schema, new.X, "CSForest", new.group)
            labelled, rows = with_vectors(labelled, rows)
            result = core.predict(labelled, rows, new.group, model, alpha).announced()
        else:
            result = model.predict_batch(new.X, alpha)
            labelled, rows = both_files(new.X, result, labelled)
        alerts = None if fdr is None else result.discoveries(fdr)
        found = find_groups(labelled, rows, result) if groups or review else None
        result = with_groups(result, found)
        explained = (
            explain_rows(labelled, rows, result, Threads(forest.jobs))
            if details or report
            else None
        )
        more = [explained if details else None, new.rest]
        if output and is_h5ad(output):
            table = result_table(
                new.ids[[]], result, found if groups else None, alerts, more=more[:1]
            )
            write_cells(table.drop(columns="row"), new.X, batch, output)
        else:
            write_table(
                result_table(
                    new.ids, result, found if groups else None, alerts, 1, new.group, more
                ),
                output,
            )
        summary = Summary.of(result, new.y, groups=found, alerts=fdr and (alerts, fdr))
        summary.show()
        if verdict.summary:
            summary.write(verdict.summary)
        sheet = beside = None
        if found is not None and new.rows_at and (review or report):
            chosen = Review.of(labelled, rows, result, found)
            cells, reading = new.rows_at(chosen.rows), inputs.reading_from(files)
            features = features_of(cells, known.label, reading, output_format(review) == "xlsx")
            sheet = chosen, review_sheet(chosen, features)
            if review:
                beside = write_features(cells, sheet[1], review) if is_too_wide(cells) else None
                write_table(sheet[1], review)
        if report:
            from csforest.report import write_report

            write_report(
                summary.result,
                report,
                model=labelled,
                X=rows,
                y_true=new.y,
                groups=found,
                discoveries=alerts,
                row_names=row_names(new.ids.drop(columns=labelled.schema.names, errors="ignore")),
                command=transcript.current.command,
                details=explained,
                review=sheet,
                other_columns=new.roles | known.roles,
            )
    say_written(sets=output or Path("standard output"), summary=verdict.summary, report=report)
    if review:
        say_written(**{"review sheet": review, "features of its rows": beside})
        say(
            f"Fill in its column {NAME}. Then run this again, with --learn {review} in place of "
            f"--review {review}."
        )
    if verdict.strict and summary.is_unreliable:
        raise Exit(options.UNRELIABLE)
