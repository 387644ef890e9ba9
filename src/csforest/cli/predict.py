"""`csforest predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options
from csforest.errors import InputError


def predict(
    train: options.Train,
    batch: Annotated[Path, Argument(help="Rows to classify: a file, - or a Parquet folder.")],
    training: options.TrainingOptions,
    forest: options.ForestOptions,
    files: options.FileOptions,
    output: options.Output = None,
    alpha: options.Alpha = 0.05,
    method: Annotated[
        str, Option(metavar="M", help="csforest, bcops, crf, dc, acrf or acrfshift.")
    ] = "csforest",
    fdr: Annotated[
        float | None,
        Option(metavar="Q", help="Add a `discovery` column: alerts with about this share false."),
    ] = None,
) -> None:
    """Give each row of BATCH its set of plausible classes from TRAIN."""
    from csforest.cli import inputs
    from csforest.cli.summary import summarise, summarise_discoveries
    from csforest.conformal.levels import check_level
    from csforest.io.writing import check_fits, check_output, with_ids, write_table
    from csforest.runtime.cluster import connected

    paths = [train, batch, *filter(None, [forest.calibrate_on])]
    check_level(alpha, "--alpha")
    if fdr is not None:
        check_level(fdr, "--fdr")
    check_output(output, paths)
    model = inputs.model_from(method, forest)
    if fdr is not None and not hasattr(model, "predict_p"):
        raise InputError(f"--fdr needs p-values, which {method} lacks. Choose another method.")
    with connected(forest.scheduler):
        _, new = inputs.fit_for_batch(model, paths, training, files)
        check_fits(output, len(new.X), len(model.classes_))
        result = model.predict_batch(new.X, alpha)
    table = result.to_frame()
    if fdr is not None:
        table["discovery"] = result.discoveries(fdr)
    write_table(with_ids(new.ids, table), output)
    summarise(result, new.y)
    if fdr is not None:
        summarise_discoveries(result, table["discovery"].to_numpy(), fdr)
