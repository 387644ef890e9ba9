"""`csforest predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options


def predict(
    train: options.Train,
    batch: Annotated[Path, Argument(help="Rows to classify; - is standard input.")],
    training: options.TrainingOptions,
    files: options.FileOptions,
    output: options.Output = None,
    alpha: options.Alpha = 0.05,
    method: Annotated[
        str, Option(metavar="M", help="csforest, bcops, crf, dc, acrf or acrfshift.")
    ] = "csforest",
    trees: options.Trees = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = -1,
) -> None:
    """Give each row of BATCH its set of plausible classes from TRAIN."""
    from csforest.cli import inputs
    from csforest.cli.summary import summarise
    from csforest.conformal.levels import check_level
    from csforest.io.writing import check_fits, check_output, with_ids, write_table
    from csforest.methods.catalogue import make_method

    check_level(alpha, "--alpha")
    check_output(output, [train, batch])
    model = make_method(method, trees, n_jobs=jobs, random_state=seed, verbose=True)
    known, new = inputs.read([train, batch], training, files)
    model.fit(*inputs.chosen_classes(inputs.labelled(known), training))
    check_fits(output, len(new.X), len(model.classes_))
    result = model.predict_batch(new.X, alpha)
    write_table(with_ids(new.ids, result.to_frame()), output)
    summarise(result, new.y)
