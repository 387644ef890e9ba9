"""Measure csforest and its peers on real data, split as users' data is.

Usage: python benchmarks/field.py DATA_FOLDER [TRIAL]... [--methods M...] [--first-seed S] [--each]

ordinary  A third of the classes are hidden, and are a quarter of the batch.
rare      They are 0.5% of a large batch, and at least 10 rows.
small     The batch has 40 known rows and 10 hidden ones.
frozen    As ordinary, but the model was frozen on known rows alone.
tail      Classes keep their natural sizes; one table has 150 of them.
later     The batch is from other subjects, a later time or another laboratory.
labelled  The same, with up to 150 random batch rows labelled to calibrate on.
grouped   The same, with each row's subject given instead.

The peers need crepes and nonconform, and the latter needs Python 3.12.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler
from splits import RANDOM_TRIALS, Data, Split, features

from csforest import CSForest, metrics

ALPHA = 0.05
TRIALS = (*RANDOM_TRIALS, "tail", "later", "labelled", "grouped")


class Task(NamedTuple):
    """A split, with what its trial takes out of the batch."""

    train: pd.DataFrame
    batch: pd.DataFrame
    recent: np.ndarray | None = None  # marks training rows
    reference: pd.DataFrame | None = None
    grouped: bool = False

    @classmethod
    def of(cls, split: Split, trial: str) -> "Task":
        """Prepare a split."""
        _, train, batch = split
        if trial == "frozen":
            reference = batch[batch["label"].isin(train["label"])][::2]
            return cls(train, batch.drop(reference.index), reference=reference)
        if trial == "labelled":
            batch, n_labelled = batch.sample(frac=1, random_state=0), min(len(batch) // 3, 150)
            recent = batch[:n_labelled].query("label in @train.label")
            marks = np.repeat([False, True], [len(train), len(recent)])
            return cls(pd.concat([train, recent]), batch[n_labelled:], marks)
        return cls(train, batch, grouped=trial == "grouped")

    def matrices(self) -> list[np.ndarray]:
        """Return both files as standardised numbers, for the peers."""
        both = pd.get_dummies(features(pd.concat([self.train, self.batch])), dtype=float)
        both = both.fillna(both.median()).to_numpy(float)
        return np.split(
            StandardScaler().fit(both[: len(self.train)]).transform(both), [len(self.train)]
        )


class Answer(NamedTuple):
    """A method's sets, or its ranking, or both."""

    classes: np.ndarray | None
    sets: np.ndarray | None
    novelty: np.ndarray


def ours(task: Task, **parameters: Any) -> Answer:
    """Run CSForest."""
    own, new = (frame["group"] if task.grouped else None for frame in task[:2])
    model = CSForest(random_state=0, **parameters)
    model = model.fit(features(task.train), task.train["label"], task.recent, own)
    if task.reference is not None:
        model = model.freeze(features(task.reference))
    result = model.predict_batch(features(task.batch), ALPHA, new)
    return Answer(result.classes, result.sets, result.novelty)


def forest() -> RandomForestClassifier:
    """Return the peers' forest."""
    return RandomForestClassifier(500, n_jobs=-1, random_state=0)


def with_crepes(task: Task, make: Callable[[], Any], by_class: bool = True) -> Answer:
    """Calibrate a classifier on the recent rows, or else on half of the training rows."""
    from crepes import WrapClassifier

    (X, batch), y = task.matrices(), task.train["label"].to_numpy(str)
    held = task.recent
    if held is None:
        turn = pd.Series(y).sample(frac=1, random_state=0).groupby(y).cumcount().sort_index()
        held = turn.to_numpy() % 2 == 1
    model = WrapClassifier(make().fit(X[~held], y[~held]))
    model.calibrate(X[held], y[held], class_cond=by_class)
    p_values = model.predict_p(batch, smoothing=False)
    return Answer(model.learner.classes_, p_values >= ALPHA, -p_values.max(axis=1))


def plain(task: Task) -> Answer:
    """Give a random forest's best guess. Flag the rows of which it is unusually unsure."""
    X, batch = task.matrices()
    classifier = forest().set_params(oob_score=True).fit(X, task.train["label"].to_numpy(str))
    threshold = np.quantile(classifier.oob_decision_function_.max(axis=1), ALPHA)
    chances = classifier.predict_proba(batch)
    sureness = chances.max(axis=1)
    guess = chances.argmax(axis=1)[:, None] == np.arange(len(classifier.classes_))
    return Answer(classifier.classes_, guess & (sureness >= threshold)[:, None], -sureness)


def with_nonconform(task: Task) -> Answer:
    """Flag rows with an isolation forest. The others get a random forest's best guess."""
    from nonconform import ConformalDetector, Split

    (X, batch), y = task.matrices(), task.train["label"].to_numpy(str)
    detector = ConformalDetector(IsolationForest(n_estimators=500), Split(0.5), seed=0)
    p_values = detector.fit(X).compute_p_values(batch)
    classifier = forest().fit(X, y)
    guess = classifier.predict(batch)[:, None] == classifier.classes_
    return Answer(classifier.classes_, guess & (p_values >= ALPHA)[:, None], -p_values)


def isolation(task: Task) -> Answer:
    """Rank by an isolation forest."""
    X, batch = task.matrices()
    detector = IsolationForest(n_estimators=500, random_state=0).fit(X)
    return Answer(None, None, -detector.score_samples(batch))


def nearest(task: Task) -> Answer:
    """Rank by the distance to the nearest training row."""
    X, batch = task.matrices()
    return Answer(None, None, NearestNeighbors(n_neighbors=1).fit(X).kneighbors(batch)[0][:, 0])


logistic = partial(LogisticRegression, max_iter=500)
METHODS: dict[str, Callable[[Task], Answer]] = {
    "csforest": ours,
    "forest": partial(ours, evidence="forest"),
    "pooled": partial(ours, coverage="pooled"),
    "overall": partial(ours, coverage="overall"),
    "crepes-forest": partial(with_crepes, make=forest),
    "crepes-logistic": partial(with_crepes, make=logistic),
    "crepes-forest-overall": partial(with_crepes, make=forest, by_class=False),
    "crepes-logistic-overall": partial(with_crepes, make=logistic, by_class=False),
    "plain": plain,
    "nonconform": with_nonconform,
    "isolation": isolation,
    "nearest": nearest,
}


def measure(task: Task, method: str) -> dict[str, float]:
    """Return the rates, the average precision of the ranking, and the seconds taken."""
    start, truth = time.perf_counter(), task.batch["label"]
    classes, sets, novelty = METHODS[method](task)
    figures = {"seconds": time.perf_counter() - start}
    if sets is not None:
        rates = metrics.evaluate(truth, sets, classes)
        figures |= {"missed": rates.type_i, "wrong": rates.type_ii_inlier}
        figures["caught"] = 1 - rates.type_ii_outlier
    return figures | {
        "precision": average_precision_score(~truth.isin(task.train["label"]), novelty)
    }


def main() -> None:
    """Print each trial's means. The methods take turns, so that their times can be compared."""
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("trials", nargs="*", default=TRIALS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["csforest", "forest"])
    parser.add_argument("--first-seed", type=int, default=0, help="of the two random splits")
    parser.add_argument("--each", action="store_true", help="also print each data set")
    given = parser.parse_args()
    if unknown := set(given.trials) - set(TRIALS):
        parser.error(f"there is no trial {unknown.pop()}")
    warnings.simplefilter("ignore")
    CSForest(50).fit(np.eye(60), np.arange(60) % 2).predict_p(np.eye(60) + 1)  # load the kernels
    for trial in given.trials:
        seeds = range(given.first_seed, given.first_seed + 2)
        rows = [
            {"data": split.name, "method": method} | measure(Task.of(split, trial), method)
            for split in Data(given.folder).splits(trial, seeds)
            for method in given.methods
        ]
        table = pd.DataFrame(rows).groupby(["data", "method"], sort=False).mean()
        parts = [table] * given.each + [table.groupby("method", sort=False).mean()]
        print(trial, *(part.round(3).to_string() for part in parts), sep="\n", flush=True)


if __name__ == "__main__":
    main()
