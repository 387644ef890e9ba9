"""How the paper draws training rows and a batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.data.annotated import Annotated
from csforest.errors import InputError
from csforest.runtime.arrays import Array, Indices

Counts = Mapping[Any, int]  # rows of each class


class Dataset(NamedTuple):
    """Labelled rows."""

    X: Any  # an array, a pandas frame, or cells
    y: Array

    def take(self, rows: Indices) -> "Dataset":
        """Select rows by position."""
        X = self.X.take(rows) if isinstance(self.X, pd.DataFrame | Annotated) else self.X[rows]
        return Dataset(X, self.y[rows])


class Task(NamedTuple):
    """Training rows, and a batch whose labels serve only to measure errors."""

    train: Dataset
    batch: Dataset


class Protocol(NamedTuple):
    """The number of rows of each class in training and in the batch."""

    train: Counts
    batch: Counts

    def draw(self, data: Dataset, seed: int) -> Task:
        """Draw disjoint training and batch rows at random."""
        rng = np.random.default_rng(seed)
        train, batch = [], []
        for label in {**self.train, **self.batch}:
            rows = rng.permutation(np.flatnonzero(data.y == label))
            n_train, n_batch = self.train.get(label, 0), self.batch.get(label, 0)
            if len(rows) < n_train + n_batch:
                raise InputError(
                    f"The experiment needs {n_train + n_batch:,} rows of class {label!r}, but "
                    f"the data has {len(rows):,}. Supply more."
                )
            train.append(rows[:n_train])
            batch.append(rows[n_train : n_train + n_batch])
        return Task(*(data.take(rng.permutation(np.concatenate(r))) for r in (train, batch)))


def outliers(n_train: int = 500, n_batch: int = 500) -> Protocol:
    """Classes 0 to 5 are known, and the batch holds all ten."""
    return Protocol(dict.fromkeys(range(6), n_train), dict.fromkeys(range(10), n_batch))


def shift(many: int = 500, few: int = 100) -> Protocol:
    """Make the classes that are common in training rare in the batch, with none new."""
    counts = [many] * 3 + [few] * 3
    return Protocol(dict(enumerate(counts)), dict(enumerate(reversed(counts))))


def example_1(seed: int, n_rows: int = 200) -> Task:
    """Draw the paper's Example 1: two known classes and a new one, in 2 of 10 dimensions."""
    rng = np.random.default_rng(seed)

    def sample(*classes: str) -> Dataset:
        y = np.repeat(classes, n_rows)
        X = rng.normal(size=(len(y), 10))
        X[y == "2", 0] = 3 + 0.5 * X[y == "2", 0]
        X[y == "R", 1] += 3
        return Dataset(X, y)

    return Task(sample("1", "2"), sample("1", "2", "R"))


def held_out_digits(seed: int) -> Task:
    """Draw from scikit-learn's bundled 8 by 8 digits: 0 to 6 are known, 7 to 9 are new."""
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True, as_frame=True)
    protocol = Protocol(dict.fromkeys(range(7), 110), dict.fromkeys(range(10), 65))
    return protocol.draw(Dataset(X, y.to_numpy()), seed)


def intrusions(data: Dataset, n_rows: int = 500) -> Protocol:
    """Know the eight commonest kinds of connection; add at most 30 rows of each other kind."""
    counts = pd.Series(data.y).value_counts()
    known = dict.fromkeys(counts.index[:8], n_rows)
    return Protocol(known, known | counts.iloc[8:].clip(upper=30).to_dict())


def x_rays(n_rows: int = 500) -> Protocol:
    """Know normal and bacterial lungs; add viral ones to the batch."""
    return Protocol(dict.fromkeys(range(2), n_rows), dict.fromkeys(range(3), n_rows))
