"""The scorers for embeddings. They read every dimension, and compare rows by their directions."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from csforest.runtime.arrays import Indices, Matrix, has_form, require, within
from csforest.runtime.jit import kernel
from csforest.runtime.parallel import blocks
from csforest.scorers.base import Bag, Points, Weight, softmax
from csforest.scorers.builtin import logistic_coefficients
from csforest.scorers.kernels import Affine

_LENGTH = 6  # given to each vector, which sets how far the regression's penalty holds it back
_LEAST_PROBABILITY = 1e-4
_OF_A_CLASS, _OF_THE_BATCH = 3, 5  # neighbours
_LEAST_DISTANCE = 0.02  # a copy is hardly more evidence than a close paraphrase
_FEWEST_ROWS = 10
_ROWS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class Logistic:
    """A logistic regression, with the batch as one class more."""

    logits: Affine
    floor: Matrix  # one number, added to each probability

    NAME: ClassVar[str] = "logistic"
    READS_VECTORS: ClassVar[bool] = True
    WEIGHT: ClassVar[Weight] = Weight(
        0.75, is_distance=False, is_classifier=True, has_one_scale=True
    )
    STORED: ClassVar[dict[str, Any]] = {"logits": Affine, "floor": Matrix}

    @classmethod
    def fit(cls, bag: Bag) -> "Logistic":
        """Fit it."""
        points = np.vstack([bag.labelled.vectors, bag.batch.vectors]) * np.float32(_LENGTH)
        labels = np.append(bag.labels, np.full(len(bag.batch.vectors), bag.n_classes))
        found = logistic_coefficients(points, labels, bag.n_classes + 1)
        return cls(
            Affine.of(found[:-1] * _LENGTH, found[-1]), np.array([_LEAST_PROBABILITY], np.float32)
        )

    def nonconformity(self, points: Points) -> Matrix:
        """Return one over each class's probability."""
        return np.reciprocal(softmax(self.logits(points.vectors))[:, :-1] + self.floor)

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        require(has_form(self.floor, np.float32, 1), "floor")
        return self.logits.check(n_values) - 1


@kernel
def mean_of_largest(values: Matrix, ends: Indices, counts: Indices, out: Matrix) -> None:
    """Average the `counts` largest values in each run of columns. An empty run gives -infinity."""
    best = np.empty(counts.max(), np.float32)
    for row in range(len(values)):
        for run in range(len(counts)):
            best[:], last = -np.inf, counts[run] - 1  # descending
            for column in range(ends[run], ends[run + 1]):
                value, at = values[row, np.uint64(column)], last
                if value > best[at]:
                    while at and value > best[at - 1]:
                        best[at] = best[at - 1]
                        at -= 1
                    best[at] = value
            n = max(min(counts[run], ends[run + 1] - ends[run]), 1)
            out[row, run] = best[:n].sum() / n


@dataclass(frozen=True, eq=False)
class Cosine:
    """The cosine distance to a class's few nearest rows, over that to the batch's.

    BLAS may be used here: the vectors are rounded so that their products are exact.
    """

    vectors: Matrix  # of each class in turn, and then of the batch
    sizes: Matrix  # of those parts
    neighbours: Matrix  # how many are averaged in each
    floor: Matrix  # one number, added to each distance

    NAME: ClassVar[str] = "cosine"
    READS_VECTORS: ClassVar[bool] = True
    WEIGHT: ClassVar[Weight] = Weight(6, is_classifier=True, has_one_scale=True)
    STORED: ClassVar[dict[str, Any]] = dict.fromkeys(
        ("vectors", "counts", "neighbours", "floor"), Matrix
    )

    @classmethod
    def fit(cls, bag: Bag) -> "Cosine":
        """Keep the rows. A few batch rows would only add noise."""
        batch = bag.batch.vectors[: None if len(bag.batch.vectors) >= _FEWEST_ROWS else 0]
        sizes = [*np.bincount(bag.labels, minlength=bag.n_classes), len(batch)]
        numbers = sizes, [_OF_A_CLASS] * bag.n_classes + [_OF_THE_BATCH], [_LEAST_DISTANCE]
        return cls(np.vstack([bag.labelled.vectors, batch]), *(np.array(n, "f4") for n in numbers))

    def nonconformity(self, points: Points) -> Matrix:
        """Return the ratios."""
        ends, counts = (
            np.append(0, self.sizes.astype(np.intp).cumsum()),
            self.neighbours.astype(np.intp),
        )
        similarity = np.empty((len(points.vectors), len(self.sizes)), np.float32)
        for some in blocks(len(similarity), _ROWS_AT_ONCE):
            mean_of_largest(points.vectors[some] @ self.vectors.T, ends, counts, similarity[some])
        distances = (1 - similarity).clip(0) + self.floor
        return np.asarray(distances[:, :-1] / (distances[:, -1:] if self.sizes[-1] else 1))

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        sizes, counts = self.sizes, self.neighbours
        require(has_form(sizes, np.float32, None) and (sizes >= 0).all(), "sizes of classes")
        require(has_form(self.vectors, np.float32, sizes.astype(int).sum(), n_values), "vectors")
        require(has_form(counts, np.float32, len(sizes)) and within(counts, 1, 1000), "neighbours")
        require(has_form(self.floor, np.float32, 1), "floor")
        return len(sizes) - 1
