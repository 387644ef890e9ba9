"""Measure the whole job: text and images go in, and new classes are counted, grouped and learned.

Usage: python benchmarks/discovery.py DATA_FOLDER TRIAL... [--encoder NAME] [--only DATA...]

text     Three sets of intents, each on its published split, with half of its classes known.
mixed    Products with a description, a price and sizes.
images   Photographs of clothes, and of defects in steel.
find     The count, the groups and the order of review, on the field trials' splits and the intents.
nothing  The same, on splits with label shift and no new class.
learn    Each group that is mostly one new class gets its name, and 150 random rows are labelled.
         The last third of the batch is held back, and scored afterwards.
"""

import argparse
import json
import tempfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from splits import Data, Split, features, random_split

from csforest import CSForest, metrics

NO_CLASS = "oos"  # CLINC's name for rows that are out of its scope
LEARNED = (
    *("anuran", "avila", "bean", "covertype", "fashion_mnist", "gas_drift", "intrusion"),
    *("mfeat_factors", "mnist", "wall_robot", "weight_lifting"),
)


def intents(data: Data, n_draws: int) -> Iterator[Split]:
    """Train on the classes that TEXTOIR draws as known."""
    draws = json.loads((data.folder / "text/known_classes.json").read_text())
    for name in ("banking77", "clinc150", "stackoverflow"):
        table = pd.read_parquet(data.folder / f"text/{name}.parquet")
        rest, tested = (own for _, own in table.groupby(table.pop("split") == "test"))
        for known in draws[name]["0.5"][:n_draws]:
            yield Split(name, rest[rest["label"].isin(known)], tested)


def photographs(data: Data) -> Iterator[Split]:
    """Unpack each archive, and split it twice."""
    for name in ("clothing", "neu"):
        with tempfile.TemporaryDirectory() as folder:
            with zipfile.ZipFile(data.folder / f"images/{name}.zip") as archive:
                archive.extractall(folder)
            table = pd.DataFrame({"image": sorted(Path(folder).glob("*/*.jpg"))})
            table["label"] = [path.parent.name for path in table["image"]]
            yield from (random_split(name, table, "ordinary", seed) for seed in range(2))


def fitted(split: Split, encoder: str | None) -> CSForest:
    """Use overall coverage from ten classes up."""
    coverage = "class" if split.train["label"].nunique() < 10 else "overall"
    encoder = encoder if "text" in split.train or "image" in split.train else None
    model = CSForest(coverage=coverage, encoder=encoder, random_state=0)
    return model.fit(features(split.train), split.train["label"])


def errors(model: CSForest, batch: pd.DataFrame) -> dict[str, Any]:
    """Accuracy is that of papers on open intents: one answer for each row, here at alpha 0.1."""
    result, truth = model.predict_batch(features(batch)), batch["label"]
    rates = metrics.evaluate(truth, result)
    answers = pd.Series(result.most_plausible).mask(result.at(0.1).is_novel, NO_CLASS)
    wanted = truth.where(truth.isin(result.classes), NO_CLASS)
    return {
        "missed": rates.type_i,
        "wrong": rates.type_ii_inlier,
        "caught": 1 - rates.type_ii_outlier,
        "accuracy": (answers.to_numpy() == wanted.to_numpy()).mean(),
    }


def majority(labels: pd.Series) -> str | None:
    """Return the class of at least half of some rows."""
    shares = labels.value_counts(normalize=True)
    return shares.index[0] if shares.iloc[0] >= 0.5 else None


def finding(model: CSForest, batch: pd.DataFrame) -> dict[str, Any]:
    """See the measurements page for what each figure means."""
    X, truth = features(batch), batch["label"]
    result, is_new = model.predict_batch(X), ~truth.isin(model.classes_)
    groups, count = model.novel_groups(X, result), result.novel_count()
    members = [groups.labels == group.number for group in groups.groups if group.likely_new]
    figures = {"false": sum(is_new[own].mean() < 0.5 for own in members), "claims": count > 0}
    if (hidden := truth[is_new & (truth != NO_CLASS)].value_counts()).empty:
        return figures
    named = [majority(truth[own]) for own in members]
    looks = truth.iloc[model.to_review(X, result, max(2 * len(hidden), 10))]
    return figures | {
        "found": hidden[hidden >= 8].index.to_series().isin(named).mean(),
        "groups": len(members) / len(hidden),
        "counted": count / is_new.sum(),
        "seen": hidden.index.isin(looks).mean(),
    }


def learning(model: CSForest, batch: pd.DataFrame) -> dict[str, Any]:
    """Name whole groups, and so some of their rows wrongly, as a user would."""
    batch, old = batch.sample(frac=1, random_state=0), [*model.classes_, NO_CLASS]
    first, later = batch[: (n := 2 * len(batch) // 3)], batch[n:]
    X, truth = features(first), first["label"]
    numbers = model.novel_groups(X, model.predict_batch(X)).labels
    names = truth.groupby(numbers).agg(majority).drop(0, errors="ignore")
    names = pd.Series(numbers).map(names[~names.isin(old)]).to_numpy(object)
    model.set_params(coverage="overall").learn(X, names)
    model.calibrate(X[: (n := min(n // 3, 150))], truth[:n])
    rates = metrics.per_class(later["label"], result := model.predict_batch(features(later)))
    rates = rates.drop(old, errors="ignore")
    right = np.average(rates["only_right"], weights=rates["rows"])
    return {"missed": metrics.evaluate(later["label"], result).type_i, "right": right}


def cases(data: Data, trial: str) -> dict[str, Iterable[Split]]:
    """Return a trial's splits, under their headings."""
    if trial in ("text", "images"):
        return {trial: intents(data, 2) if trial == "text" else photographs(data)}
    if trial == "mixed":
        table = pd.read_parquet(data.folder / "text/ikea.parquet")
        return {trial: (random_split("ikea", table, "ordinary", seed) for seed in range(4))}
    if trial == "nothing":
        splits = data.splits("ordinary", range(1, 3))
        calm = (s._replace(batch=s.batch[s.batch["label"].isin(s.train["label"])]) for s in splits)
        return {"tables": calm}
    if trial == "learn":
        tables = (split for split in data.splits("ordinary", range(1)) if split.name in LEARNED)
        return {"tables": tables, "intents": intents(data, 1)}
    kinds = "ordinary", "rare", "small"
    return {kind: data.splits(kind, range(1)) for kind in kinds} | {"intents": intents(data, 1)}


def main() -> None:
    """Print a table for each heading."""
    measures = dict.fromkeys(["text", "mixed", "images"], errors)
    measures |= {"find": finding, "nothing": finding, "learn": learning}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("trials", nargs="+", choices=measures)
    parser.add_argument("--encoder")
    parser.add_argument("--only", nargs="+")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for trial in given.trials:
        for heading, splits in cases(Data(given.folder), trial).items():
            lines = [
                {"data": split.name} | measures[trial](fitted(split, given.encoder), split.batch)
                for split in splits
                if not given.only or split.name in given.only
            ]
            if lines:
                table = pd.DataFrame(lines).groupby("data", sort=False).mean()
                table.loc["mean"] = table.mean()
                print(f"{trial}: {heading}\n{table.round(3)}", flush=True)


if __name__ == "__main__":
    main()
