"""`csforest predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options, transcript
from csforest.errors import InputError


def predict(
    train: options.Train,
    batch: Annotated[Path, Argument(help="Rows to classify: a file, - or a Parquet folder.")],
    training: options.TrainingOptions,
    forest: options.ForestOptions,
    files: options.FileOptions,
    output: options.Output = None,
    report: options.Report = None,
    alpha: options.Alpha = 0.05,
    method: Annotated[
        str, Option(metavar="M", help="csforest, bcops, crf, dc, acrf or acrfshift.")
    ] = "csforest",
    fdr: Annotated[
        float | None,
        Option(metavar="Q", help="Add a `discovery` column: alerts with about this share false."),
    ] = None,
    groups: Annotated[bool, Option(help="Cluster the novel rows into a `group` column.")] = True,
) -> None:
    """Give each row of BATCH its set of plausible classes from TRAIN."""
    from csforest.cli import inputs
    from csforest.cli.summary import summarise, summarise_discoveries, summarise_groups
    from csforest.conformal.levels import check_level
    from csforest.io.results import result_table, row_names
    from csforest.io.writing import check_fits, check_output, write_table
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.cluster import connected

    paths = [train, batch, *filter(None, [forest.calibrate_on])]
    check_level(alpha, "--alpha")
    if fdr is not None:
        check_level(fdr, "--fdr")
    check_output(output, paths)
    check_writable(report, [*paths, output])
    model = inputs.model_from(method, forest, training)
    if fdr is not None and not hasattr(model, "predict_p"):
        raise InputError(f"--fdr needs p-values, which {method} lacks. Choose another method.")
    with connected(forest.scheduler):
        _, new = inputs.fit_for_batch(model, paths, training, files)
        check_fits(output, len(new.X), len(model.classes_))
        result = model.predict_batch(new.X, alpha, new.group)
        alerts = None if fdr is None else result.discoveries(fdr)
        found = model.novel_groups(new.X, result) if groups else None
        write_table(result_table(new.ids, result, found, alerts, group_column=new.group), output)
        summarise(result, new.y)
        if fdr is not None and alerts is not None:
            summarise_discoveries(result, alerts, fdr)
        if found:
            summarise_groups(found)
        if report:
            from csforest.report import write_report

            write_report(
                result,
                report,
                model=model,
                X=new.X,
                y_true=new.y,
                groups=found,
                discoveries=alerts,
                row_names=row_names(new.ids),
                **transcript.current.for_report(),
            )
