"""`csforest predict`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument

from csforest.cli import options


def predict(
    train: Annotated[Path, Argument(help="Labelled rows.")],
    batch: Annotated[Path, Argument(help="Rows to classify.")],
    label: options.Label,
    output: options.Output = None,
    alpha: options.Alpha = 0.05,
    trees: options.Trees = None,
    seed: options.Seed = 0,
    ids: options.Ids = None,
    ignore: options.Ignored = None,
    jobs: options.Jobs = -1,
) -> None:
    """Give each row of BATCH its set of plausible classes from TRAIN."""
    import pandas as pd

    from csforest.cli.summary import summarise
    from csforest.errors import InputError
    from csforest.methods.csforest import CSForest
    from csforest.runtime.atomic import check_writable, replacing

    if output:
        check_writable(output, [train, batch])
    known, new = pd.read_csv(train), pd.read_csv(batch)
    if label not in known:
        raise InputError(f"{train} has no column {label!r}. Give --label one of its columns.")
    features = known.drop(columns=[label, *(ids or []), *(ignore or [])])
    model = CSForest(trees or 3000, n_jobs=jobs, random_state=seed, verbose=True)
    result = model.fit(features, known[label]).predict_batch(new, alpha)
    lead = new[ids] if ids else pd.DataFrame({"row": range(1, len(new) + 1)})
    table = lead.join(result.to_frame())
    if output:
        with replacing(output) as draft:
            table.to_csv(draft, index=False)
    else:
        table.to_csv(sys.stdout, index=False)
    summarise(result, new.get(label))
