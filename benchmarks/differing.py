"""Measure aligning and subgroups, on batches that differ from their training rows.

Usage: python benchmarks/differing.py DATA_FOLDER [aligned|within|time]...

aligned  cells of another laboratory, and other drifted batches, beside logistic regression
within   census rows in which the share of women goes from a third to nine tenths
time     aligning 20,000 by 20,000 sparse counts, over the time without it
"""

import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from cells import GENES, draw_cells
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from splits import Data, Split, features

from csforest import CSForest, Prediction, metrics

CENSUS = """age work weight education years marital job relation race sex gain loss hours country
    label""".split()  # noqa: SIM905


def laboratories(data: Data) -> Iterator[Split]:
    """Yield the pancreas cells, and blood cells of each chemistry with the B cells hidden."""
    yield next(split for split in data.splits("later") if split.name == "pancreas")
    blood = data.table("pbmc")
    for chemistry, query in blood.groupby("group"):
        reference = blood[(blood["group"] != chemistry) & (blood["label"] != "B")]
        is_common = reference["label"].map(reference["label"].value_counts()) >= 35
        yield Split(f"pbmc {chemistry}", reference[is_common], query)


def rates(result: Prediction, truth: pd.Series) -> dict[str, float]:
    """Return the shares that are missed, alone, caught and guessed right."""
    own = truth.to_numpy(str)[:, None] == result.classes.astype(str)
    is_known = own.any(axis=1)
    return {
        "missed": 1 - result.sets[own].mean(),
        "alone": (result.sets == own).all(axis=1)[is_known].mean(),
        "caught": result.is_novel[~is_known].mean(),
        "right": (result.best_guess == truth)[is_known].mean(),
    }


def logistic_regression(split: Split) -> float:
    """Return the share of known rows that it labels rightly. It never flags a row."""
    train, batch = (features(own).select_dtypes("number").fillna(0) for own in split[1:])
    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    guesses = model.fit(train, split.train["label"]).predict(batch)
    return (guesses == split.batch["label"])[split.batch["label"].isin(model.classes_)].mean()


def aligned(data: Data) -> None:
    """Score each split with and without aligning."""
    others = (own for own in data.splits("later") if own.name not in ("pancreas", "pbmc"))
    for splits in (laboratories(data), others):
        lines = {}
        for split in splits:
            model = CSForest(random_state=0).fit(features(split.train), split.train["label"])
            before, after = (
                rates(
                    model.set_params(align=align).predict_batch(features(split.batch)),
                    split.batch["label"],
                )
                for align in (False, True)
            )
            plain = {"missed before": before["missed"], "logistic": logistic_regression(split)}
            lines[split.name] = after | plain
        table = pd.DataFrame(lines).T
        table.loc["mean"] = table.mean()
        print(table.round(3), flush=True)


def within(data: Data) -> None:
    """Print the share that is missed in each class and sex, over five seeds."""
    path = data.folder / "published" / "adult.data"
    table = pd.read_csv(path, names=CENSUS, skipinitialspace=True).drop(columns="weight")
    for column in (None, "sex"):
        missed, counts = [], []
        for seed in range(5):
            rows = table.sample(frac=1, random_state=seed)
            train, by_sex = rows[:4000], rows[4000:].groupby("sex")
            batch = pd.concat([by_sex.get_group("Female")[:2700], by_sex.get_group("Male")[:300]])
            model = CSForest(random_state=0).fit(features(train), train["label"], within=column)
            result = model.predict_batch(features(batch))
            missed.append(metrics.per_subgroup(batch["label"], result, batch["sex"])["type_i"])
            counts.append(result.novel_count())
        print(f"within={column}: counted as new {counts}. {result.verdict}")
        print(pd.concat(missed, axis=1).mean(axis=1).round(3), flush=True)


def timed(_: Data) -> None:
    """Time a batch whose laboratory reads each gene more or less well."""
    (X, types), (batch, truth) = draw_cells(8), draw_cells(9)
    rng = np.random.default_rng(0)
    batch = sparse.csr_array(batch)
    batch.data = rng.poisson(batch.data * rng.lognormal(0, 0.7, GENES)[batch.indices]).astype("f4")
    batch.eliminate_zeros()
    seconds = []
    for align in (False, True):
        start = time.perf_counter()
        result = CSForest(align=align, random_state=0).fit(X, types).predict_batch(batch)
        seconds.append(time.perf_counter() - start)
        print(f"align={align}: {seconds[-1]:.0f} s", rates(result, pd.Series(truth)), flush=True)
    print(f"ratio {seconds[1] / seconds[0]:.2f}")


if __name__ == "__main__":
    parts = {"aligned": aligned, "within": within, "time": timed}
    warnings.simplefilter("ignore")
    for name in sys.argv[2:] or parts:
        parts[name](Data(Path(sys.argv[1])))
