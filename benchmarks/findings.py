"""Measure the verdict, the novel groups and the reasons on the splits of the field trials.

Usage: python benchmarks/findings.py DATA_FOLDER [verdicts|groups|reasons]...
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from splits import Data, Split, features

from csforest import CSForest, Prediction


def scored(train: pd.DataFrame, batch: pd.DataFrame, seed: int = 0) -> tuple[CSForest, Prediction]:
    """Run the default model."""
    model = CSForest(random_state=seed).fit(features(train), train["label"])
    return model, model.predict_batch(features(batch))


def causes(result: Prediction) -> list[str]:
    """Return the findings that are more than notes."""
    return sorted({f"{f.kind} {f.severity}" for f in result.all_findings() if f.severity != "note"})


def known_rows(split: Split) -> pd.DataFrame:
    """Return the batch without its new classes."""
    return split.batch[split.batch["label"].isin(split.train["label"])]


def verdicts(data: Data) -> None:
    """Count the findings with and without drift, and the accuracy of the two guesses."""
    for trial in ("later", "ordinary"):
        found, right = Counter(), []
        for split in data.splits(trial):
            model, result = scored(split.train, split.batch)
            found.update([*causes(result), "splits"])
            if trial == "later":
                truth, guess = split.batch["label"], model.explain(features(split.batch), result)
                is_known = truth.isin(result.classes)
                guesses = result.most_plausible, guess["best_guess"]
                right.append([(truth == own)[is_known].mean() for own in guesses])
        print(trial, dict(found), flush=True)
        if right:
            print("  right, by predict and by best_guess:", np.mean(right, axis=0).round(3))


def groups(data: Data) -> None:
    """Look for groups where nothing is new and only the shares have shifted; then for real ones."""
    found = Counter()
    splits = data.splits("ordinary", range(5, 8))
    for split in [split for at, split in enumerate(splits) if at % 3 < 2 or at < 12]:
        model, result = scored(split.train, batch := known_rows(split))
        marks = [group.likely_new for group in model.novel_groups(features(batch), result).groups]
        found.update([*causes(result), "splits", *["any group likely new"] * any(marks)])
    print("nothing new", dict(found), flush=True)
    train, batch = (pd.read_csv(data.folder / f"intrusion_{end}.csv") for end in ("train", "batch"))
    for seed in range(3):
        model, result = scored(train, batch, seed)
        grouped = model.novel_groups(batch, result)
        numbers = [group.number for group in grouped.groups if group.likely_new]
        inside, is_new = np.isin(grouped.labels, numbers), ~batch["label"].isin(result.classes)
        counts = pd.crosstab(grouped.labels[inside], batch["label"][inside].to_numpy()).to_numpy()
        print(
            f"intrusion: {len(numbers)} of {len(grouped)} groups are likely new, with "
            f"{inside[is_new & result.is_novel].mean():.2f} of the flagged new rows; purity "
            f"{counts.max(axis=1).sum() / counts.sum():.2f}"
        )


def reasons(data: Data) -> None:
    """Move one random column of 30 rows past its largest value, by three times its range."""
    rng, shares = np.random.default_rng(0), {}
    for split in data.splits("ordinary", range(1)):
        batch = known_rows(split).reset_index(drop=True)
        numbers = features(split.train).select_dtypes("number").astype(float)
        moved = rng.choice(numbers.columns[numbers.nunique() > 2], 30)
        batch = batch.astype(dict.fromkeys(moved, float))
        for row, name in enumerate(moved):
            batch.loc[row, name] = numbers[name].max() + 3 * np.ptp(numbers[name].dropna())
        model, result = scored(split.train, batch)
        told = model.explain(features(batch), result)["reason"][:30]
        named = np.array([f"{name} is " in text for name, text in zip(moved, told, strict=True)])
        shares[split.name] = named[result.is_novel[:30]].sum(), result.is_novel[:30].sum()
    print("named, of those flagged:", np.sum(list(shares.values()), axis=0))
    print("worst table:", min(named / flagged for named, flagged in shares.values() if flagged))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (verdicts, groups, reasons):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part(Data(Path(sys.argv[1])))
