"""`csforest predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options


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
) -> None:
    """Give each row of BATCH its set of plausible classes from TRAIN."""
    from csforest.cli import inputs
    from csforest.cli.summary import summarise
    from csforest.conformal.levels import check_level
    from csforest.io.writing import check_fits, check_output, with_ids, write_table
    from csforest.runtime.cluster import connected

    check_level(alpha, "--alpha")
    check_output(output, [train, batch])
    model = inputs.model_from(method, forest)
    with connected(forest.scheduler):
        _, new = inputs.fit_for_batch(model, train, batch, training, files)
        check_fits(output, len(new.X), len(model.classes_))
        result = model.predict_batch(new.X, alpha)
    write_table(with_ids(new.ids, result.to_frame()), output)
    summarise(result, new.y)
