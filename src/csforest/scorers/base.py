"""The interface of a scorer, and the scaling that turns its nonconformity into a penalty."""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from csforest.runtime.arrays import Array, Floats, Indices, Matrix, has_form, require

_FEWEST_ROWS = 3  # for a median
_KEPT = 0.9  # a scorer is judged by the wrong rows it lets in while it keeps this many right
_HALF_WEIGHT = 0.2  # the share of wrong rows at which its weight is halved
_BEYOND = 0.5  # a row is far out at this many tails past the worst validation row
_SHORTEST_TAIL = 0.1


class Constants(NamedTuple):
    """The numbers that scoring needs beside what was fitted. Each model keeps its own."""

    most_indicators: int = 100  # for one categorical column; rarer categories share one more
    indicator: float = 2  # a category counts as much as two standard deviations
    furthest: float = 1e6  # in a column's own spread; squares of this are still far from overflow
    offset: float = 0.5  # in the logarithm: being much nearer than usual is little evidence
    pool_weight: float = 0.25  # a distance is relative to its class, so it says less in a pool
    contrast: float = 0.25  # the weight of another class's being nearer
    sharpness: float = 20  # of that comparison
    least_share: float = 0.05  # in that comparison
    abstains: bool = True  # on a pooled class that a bag lacks


class Points(NamedTuple):
    """Rows in a bag's two spaces, each of a few dozen dimensions at most; and any embedding."""

    values: Matrix  # from standardised columns
    ranks: Matrix  # from ranked columns
    vectors: Matrix  # centred and of unit length, with all their dimensions; there may be none

    def take(self, rows: Any) -> "Points":
        """Select rows."""
        return Points(self.values[rows], self.ranks[rows], self.vectors[rows])


class Bag(NamedTuple):
    """All that a scorer may know."""

    labelled: Points
    labels: Indices  # ascending; a class may have no row
    n_classes: int
    batch: Points  # may have no row
    is_wide: bool  # the dimensions are principal components, not the columns themselves


class Weight(NamedTuple):
    """How much a kind of scorer counts, beside the logarithm of the trees' score."""

    strength: float
    is_distance: bool = True  # to a class; it counts less, the worse it tells the classes apart
    reach: float = 0  # added strength far out, for each length of the tail of a class's own rows
    is_classifier: bool = False  # it gets the whole bag, and counts in full in a pool
    has_one_scale: bool = False  # for all classes: a loose one is no more likely for being loose


class Scorer(Protocol):
    """A dataclass that is fitted on one bag, and measures how badly rows fit each class.

    One that sets `READS_VECTORS` reads the embedding, and `check` is given its dimensions.
    """

    NAME: ClassVar[str]  # in model files
    WEIGHT: ClassVar[Weight]
    # For each field in turn: its name in model files, and its type, which must be `Affine`,
    # `Landmarks` or `Matrix` (a float32 array of any shape, also for a single number).
    STORED: ClassVar[dict[str, Any]]

    @classmethod
    def fit(cls, bag: Bag) -> Self | None:
        """Return a fitted scorer, or None where this kind would not help."""

    def nonconformity(self, points: Points) -> Matrix:
        """Return numbers from 0 up, of shape (n_rows, n_classes), or (n_rows, 1) for all classes.

        A row's numbers must not depend on the other rows, even by rounding. Infinity stands for a
        class of which nothing is known. Any constant that is used here belongs in a field.
        """

    def check(self, n_values: int, n_ranks: int) -> int:
        """Raise ValueError unless this fits points of these dimensions; return its columns."""


def class_means(points: Array, labels: Indices) -> tuple[Array, Array]:
    """Return the mean of each class that has rows, and each row less its own. Labels ascend."""
    _, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
    means = np.add.reduceat(points, starts, dtype=np.float64) / sizes[:, None]
    return means, points - np.repeat(means, sizes, axis=0)


def softmax(logits: Array) -> Array:
    """Turn each row into shares, none of which is so small as to be slow or zero."""
    powers = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -40))
    return np.asarray(powers / powers.sum(axis=1, keepdims=True))


def whitening(covariance: Floats, shrinkage: float) -> Floats:
    """Return the matrix that gives unit variance, once `covariance` is shrunk towards a sphere."""
    variances, axes = np.linalg.eigh(covariance)
    variances = (1 - shrinkage) * variances.clip(0) + shrinkage * variances.mean()
    return np.asarray(axes / np.sqrt(variances + 1e-6))


def _quantiles(own: Matrix, labels: Indices, n_classes: int, level: float) -> Matrix:
    """Return a quantile of each class's values, or NaN where it has too few."""
    sizes = np.bincount(labels, minlength=n_classes)
    places = np.cumsum(sizes) - sizes + np.rint(level * (sizes - 1)).astype(np.intp)
    found = own[np.lexsort((own, labels))].take(places, mode="clip")
    return np.where(sizes >= _FEWEST_ROWS, found, np.float32(np.nan))


def _logarithms(nonconformity: Matrix, usual: Matrix, offset: float) -> Matrix:
    """Nothing is held against a class of which nothing is known."""
    logarithms = np.log(nonconformity / usual + np.float32(offset))
    logarithms[~np.isfinite(nonconformity)] = 0
    return np.asarray(logarithms)


def _share_let_in(ratios: Matrix, labels: Indices) -> float:
    """Return how often a row is within the bound that holds most of another class's own rows."""
    n_rows, n_classes = ratios.shape
    own = ratios[np.arange(n_rows), labels]
    bounds = _quantiles(own, labels, n_classes, _KEPT)
    inside = ratios <= np.where(np.isnan(bounds), np.sort(own)[int(_KEPT * n_rows)], bounds)
    inside[np.arange(n_rows), labels] = False
    others = n_rows - np.bincount(labels, minlength=n_classes)
    return float((inside.sum(axis=0) / np.maximum(others, 1)).mean())


class Scaling(NamedTuple):
    """The penalty for a nonconformity m is `weight * log(m / usual + offset)`, and more far out."""

    usual: Matrix  # (n_classes,) or (1,): the median nonconformity of a class's own rows
    terms: Matrix  # the weight; the logarithm from which a row is far out; the added weight there
    is_distance: bool  # these two are as in `Weight`
    is_classifier: bool

    @classmethod
    def fit(
        cls, nonconformity: Matrix, labels: Indices, weight: Weight, offset: float
    ) -> "Scaling | None":
        """Judge a scorer on labelled rows that it was not fitted on. None if they are too few."""
        labels = labels * (nonconformity.shape[1] > 1)
        own = nonconformity[np.arange(len(labels)), labels]
        known = np.isfinite(own)
        if known.sum() < _FEWEST_ROWS:
            return None
        nonconformity, labels, own = nonconformity[known], labels[known], own[known]
        # In discrete data a median distance may be 0.
        overall = np.float32(max(np.sort(own)[len(own) // 2], own.mean() / 10, 1e-3))
        medians = _quantiles(own, labels, nonconformity.shape[1], 0.5)
        usual = np.where(np.isnan(medians), overall, np.maximum(medians, overall / 10))
        if weight.has_one_scale:
            usual[:] = overall
        wrong = _share_let_in(nonconformity / usual, labels) if weight.is_distance else 0
        earned = weight.strength / (1 + (wrong / _HALF_WEIGHT) ** 2)
        # The lighter the validation rows' tail, the sooner and the more it means to be past it.
        worst = _logarithms(own, usual[labels], offset).max()
        tail = max(worst - np.log(1 + np.float32(offset)), _SHORTEST_TAIL)
        terms = earned, worst + _BEYOND * tail, weight.reach / tail
        return cls(usual, np.array(terms, np.float32), weight.is_distance, weight.is_classifier)

    def logarithms(self, nonconformity: Matrix, offset: float) -> Matrix:
        """Put nonconformity on one scale."""
        return _logarithms(nonconformity, self.usual, offset)

    def penalty(self, logarithms: Matrix, share: Matrix | float = 1) -> Matrix:
        """Return what is taken from each score. `share` scales it, except for being far out."""
        weight, far, reach = self.terms.T[..., None]
        penalty = weight * share * logarithms
        return np.asarray(
            penalty + reach * np.maximum(logarithms - far, 0) if reach.any() else penalty
        )

    def check(self) -> int:
        """Raise ValueError unless the arrays are sound; return the number of columns."""
        require(has_form(self.usual, np.float32, None) and (self.usual > 0).all(), "medians")
        require(has_form(self.terms, np.float32, 3) and np.isfinite(self.terms).all(), "weights")
        return len(self.usual)
