"""Measure how many rows `decide` accepts, and how many of those are wrong.

Usage: python benchmarks/decisions.py DATA_FOLDER [TRIAL]... [--first-seed S] [--each]

blind    The ordinary splits of `field.py`, with no label from the batch; and without new classes.
checked  The ordinary and the later splits, with up to 150 random batch rows labelled.
own      Five tables cut in half, with a boosted model as the `estimator`; and with classes hidden.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from splits import Data, Split, features, random_split

from csforest import CSForest
from csforest.experiments.deciding import decided_plainly

MAX_ERROR = 0.05
TRIALS = "blind", "checked", "own"
SUITED_TO_BOOSTING = "avila", "covertype", "steel_plates", "wall_robot", "weight_lifting"


def measure(split: Split, is_checked: bool = False, **options: Any) -> dict[str, float]:
    """Return the rates among the rows that were not labelled."""
    batch = split.batch.sample(frac=1, random_state=0)
    model = CSForest(random_state=0, **options).fit(features(split.train), split.train["label"])
    n_labelled = min(150, len(batch) // 3) * is_checked
    if n_labelled:
        model.calibrate(features(batch)[:n_labelled], batch["label"][:n_labelled])
    batch = batch[n_labelled:]
    result = model.predict_batch(features(batch))
    decided, truth = result.decide(MAX_ERROR), batch["label"].to_numpy()
    accepted, is_right = decided["accepted"].to_numpy(), decided["best_guess"].to_numpy() == truth
    own = truth[:, None] == result.classes
    known = own.any(axis=1)
    analysis = model._analysis(features(batch), result)
    plain = decided_plainly(analysis.training, analysis.batch, MAX_ERROR, truth, -1)
    return {
        "accepted": accepted.mean(),
        "error": (accepted & ~is_right).sum() / max(accepted.sum(), 1),
        "plain accepted": plain.accepted,
        "plain error": plain.error,
        "right": is_right[known].mean(),
        "missed": 1 - result.sets[own].mean(),
        "alone": (result.sets == own).all(axis=1)[known].mean(),
        "caught": result.is_novel[~known].mean() if not known.all() else np.nan,
    }


def tables_for_boosting(data: Data) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the tables, with their text as categories."""
    for name in SUITED_TO_BOOSTING:
        table = data.table(name)
        words = features(table).select_dtypes(exclude=["number", "bool"])
        yield name, table.astype(dict.fromkeys(words, "category"))


def halved(name: str, table: pd.DataFrame, seed: int) -> Split:
    """Cut up to 3,600 rows in two, without the classes that have fewer than 50 of them."""
    rows = table.sample(min(len(table), 3600), random_state=seed)
    rows = rows[rows.groupby("label")["label"].transform("size") >= 50]
    return Split(name, rows[::2], rows[1::2])


def runs(data: Data, trial: str, seed: int) -> Iterator[tuple[str, Split, dict[str, Any]]]:
    """Yield a heading, a split and the arguments of `measure`."""
    overall: dict[str, Any] = {"coverage": "overall"}
    if trial == "own":
        boosted = HistGradientBoostingClassifier(learning_rate=0.08, l2_regularization=1)
        for name, table in tables_for_boosting(data):
            hidden = random_split(name, table, "ordinary", seed)
            for heading, split in (("halves", halved(name, table, seed)), ("hidden", hidden)):
                yield f"{heading}, default", split, overall
                yield f"{heading}, boosted", split, overall | {"estimator": boosted}
        return
    for split in data.splits("ordinary", range(seed, seed + 2)):
        if trial == "checked":
            yield "ordinary", split, overall | {"is_checked": True}
            continue
        yield "ordinary", split, {}
        known = split.batch[split.batch["label"].isin(split.train["label"])]
        yield "nothing new", split._replace(batch=known), {}
    for split in data.splits("later") if trial == "checked" else ():
        yield "later", split, overall | {"is_checked": True}


def main() -> None:
    """Print the means of each trial."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("trials", nargs="*", default=TRIALS)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--each", action="store_true", help="Also print each data set.")
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    for trial in given.trials:
        rows = [
            {"splits": heading, "data": split.name} | measure(split, **options)
            for heading, split, options in runs(Data(given.folder), trial, given.first_seed)
        ]
        keys = ["splits", "data"] if given.each else ["splits"]
        means = pd.DataFrame(rows).groupby(keys).mean(numeric_only=True)
        print(trial, means.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
