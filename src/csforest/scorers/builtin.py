"""The scorers that come with the package: four distances to a class, and two that see the batch."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from csforest.runtime.arrays import Floats, Indices, Matrix, has_form, require
from csforest.scorers.base import Bag, Points, Weight, class_means, softmax, whitening
from csforest.scorers.kernels import Affine, Landmarks

_NEIGHBOURS = 3
_WITHIN_SHRINKAGE = 0.05
_OTHER_DIRECTIONS = 0.15  # their weight: a new class may differ where the known ones do not
_BANDS = 8
_SHRINKAGE = 0.005
_MOST_OUTPUTS = 1_500  # classes times dimensions; the cost of a row grows with it
_PENALTY = 3.0
_BATCH_AS_CLASSES = 6  # a batch that outweighs more classes than this hides their differences
_STEPS = 30
_LEAST_PROBABILITY = 5e-4
_PARTS = 3  # a distance is a mean over this many parts of the batch, which steadies it
_FEWEST_ROWS = 30


def _spacing(points: Matrix) -> Matrix:
    """Return each point's mean distance to its nearest few, or NaN for a point that is alone."""
    if len(points) == 1:
        return np.full(1, np.nan, np.float32)
    squares = np.square(points).sum(axis=1)
    between = np.sort(squares[:, None] + squares - 2 * points @ points.T, axis=1)
    spacing = np.sqrt(between[:, 1 : _NEIGHBOURS + 1].clip(0)).mean(axis=1)
    return np.asarray(spacing + 0.3 * spacing.mean() + 1e-2)  # drawn towards its mean


@dataclass(frozen=True, eq=False)
class Nearest:
    """A distance on standardised columns, over the root of the spacing at the nearest row."""

    landmarks: Landmarks

    NAME: ClassVar[str] = "nearest"
    WEIGHT: ClassVar[Weight] = Weight(strength=2.5, reach=6)
    STORED: ClassVar[dict[str, Any]] = {"landmarks": Landmarks}

    @classmethod
    def fit(cls, bag: Bag) -> "Nearest":
        """Keep the labelled rows."""
        points = bag.labelled.values
        classes = np.split(points, np.flatnonzero(np.diff(bag.labels)) + 1)
        spacing = np.concatenate([_spacing(own - own[0]) for own in classes])
        # A class's only row says nothing of spacing, so it takes that of the other classes.
        is_alone = np.isnan(spacing)
        spacing[is_alone] = 1 if is_alone.all() else np.median(spacing[~is_alone])
        return cls(Landmarks.of(points, bag.labels, bag.n_classes, 1 / spacing))

    def nonconformity(self, points: Points) -> Matrix:
        """Return the distances."""
        return self.landmarks.nearest(points.values)

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        return self.landmarks.check(n_values)


@dataclass(frozen=True, eq=False)
class Discriminant:
    """A distance on ranked columns, whitened within classes and stretched between them."""

    metric: Affine
    landmarks: Landmarks

    NAME: ClassVar[str] = "discriminant"
    WEIGHT: ClassVar[Weight] = Weight(strength=2)
    STORED: ClassVar[dict[str, Any]] = {"metric": Affine, "landmarks": Landmarks}

    @classmethod
    def fit(cls, bag: Bag) -> "Discriminant":
        """Find Fisher's discriminants, and keep the labelled rows."""
        means, residuals = class_means(bag.labelled.ranks, bag.labels)
        white = whitening(residuals.T @ residuals / len(residuals), _WITHIN_SHRINKAGE)
        apart = (means - means.mean(axis=0)) @ white
        between, axes = np.linalg.eigh(apart.T @ apart / len(apart))
        share = between.clip(0) / (1 + between.clip(0))
        metric = Affine.of(white @ axes * np.sqrt(share + _OTHER_DIRECTIONS))
        return cls(metric, Landmarks.of(metric(bag.labelled.ranks), bag.labels, bag.n_classes))

    def nonconformity(self, points: Points) -> Matrix:
        """Return the distances."""
        return self.landmarks.nearest(self.metric(points.ranks))

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        return self.landmarks.check(self.metric.check(n_ranks))


def _relevance(points: Matrix, bag: Bag) -> Matrix:
    """Return each column's gain in Gini purity when it is cut into bands, beyond chance."""
    n_rows, n_columns = points.shape
    span = np.ptp(points, axis=0) * 1.001 + 1e-6
    bands = ((points - points.min(axis=0)) / span * _BANDS).astype(np.intp)
    cells = (np.arange(n_columns) * _BANDS + bands) * bag.n_classes + bag.labels[:, None]
    counts = np.bincount(cells.ravel(), minlength=n_columns * _BANDS * bag.n_classes)
    counts = counts.reshape(n_columns, _BANDS, -1)
    sizes = counts.sum(axis=2)
    agree = ((counts * (counts - 1)).sum(axis=2) / np.maximum(sizes - 1, 1)).sum(axis=1) / n_rows
    by_chance = np.square(np.bincount(bag.labels) / n_rows).sum()
    return np.asarray((agree - by_chance).clip(0), np.float32)


@dataclass(frozen=True, eq=False)
class Relevant:
    """A distance on ranked columns, each weighted by its relevance."""

    weights: Matrix
    landmarks: Landmarks

    NAME: ClassVar[str] = "relevant"
    WEIGHT: ClassVar[Weight] = Weight(strength=1.5)
    STORED: ClassVar[dict[str, Any]] = {"weights": Matrix, "landmarks": Landmarks}

    @classmethod
    def fit(cls, bag: Bag) -> "Relevant | None":
        """Weigh the columns, and keep the labelled rows."""
        relevance = _relevance(bag.labelled.ranks, bag)
        if not relevance.any() or bag.is_wide:
            return None
        weights = (relevance / relevance.max()) ** np.float32(1.5) + np.float32(0.01)
        return cls(weights, Landmarks.of(bag.labelled.ranks * weights, bag.labels, bag.n_classes))

    def nonconformity(self, points: Points) -> Matrix:
        """Return the distances."""
        return self.landmarks.nearest(points.ranks * self.weights)

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        require(has_form(self.weights, np.float32, n_ranks), "weights of columns")
        return self.landmarks.check(n_ranks)


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """Each class has its own covariance, shrunk towards the common one the fewer its rows."""

    whiten: Affine  # for one class after another

    NAME: ClassVar[str] = "ellipsoid"
    WEIGHT: ClassVar[Weight] = Weight(strength=0.5)
    STORED: ClassVar[dict[str, Any]] = {"whiten": Affine}

    @classmethod
    def fit(cls, bag: Bag) -> "Ellipsoid | None":
        """Estimate the covariances."""
        n_dimensions = bag.labelled.values.shape[1]
        if bag.n_classes * n_dimensions > _MOST_OUTPUTS:
            return None
        means, residuals = class_means(bag.labelled.values, bag.labels)
        common = residuals.T @ residuals / len(residuals)
        matrix = np.zeros((n_dimensions, bag.n_classes, n_dimensions))
        offset = np.full((bag.n_classes, n_dimensions), np.inf)
        for k, mean in zip(np.unique(bag.labels), means, strict=True):
            own = residuals[bag.labels == k]
            borrowed = n_dimensions / (n_dimensions + len(own)) / 4
            covariance = (1 - borrowed) * own.T @ own / len(own) + borrowed * common
            matrix[:, k] = whitening(covariance, _SHRINKAGE)
            offset[k] = -mean @ matrix[:, k]
        return cls(Affine.of(matrix.reshape(n_dimensions, -1), offset.ravel()))

    def nonconformity(self, points: Points) -> Matrix:
        """Return the distances."""
        n_rows, n_dimensions = points.values.shape
        n_classes = self.whiten.offset.shape[-1] // n_dimensions
        white = self.whiten(points.values).reshape(n_rows, n_classes, n_dimensions)
        return np.asarray(np.sqrt(np.square(white).sum(axis=2)))

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        n_classes, rest = divmod(self.whiten.check(n_values), n_values)
        require(not rest, "covariances")
        return n_classes


def logistic_coefficients(points: Matrix, labels: Indices, n_classes: int) -> Matrix:
    """Return a column for each class; the last row holds the intercepts."""
    from scipy.optimize import minimize

    design = np.column_stack([points, np.ones(len(points), np.float32)])
    penalty = np.append(np.full(points.shape[1], _PENALTY), 0.01)[:, None]
    own = np.arange(len(labels)), labels

    def loss(flat: Floats) -> tuple[float, Floats]:
        weights = flat.reshape(-1, n_classes)
        logits = weights.T.astype(np.float32) @ design.T  # NumPy reduces short rows slowly
        errors = softmax(logits.T)
        total = (penalty * weights**2).sum() / 2 - np.log(errors[own]).sum(dtype=np.float64)
        errors[own] -= 1
        return total, (design.T @ errors + penalty * weights).ravel()

    start = np.zeros(design.shape[1] * n_classes)
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS})
    return np.asarray(found.x.reshape(-1, n_classes), np.float32)


@dataclass(frozen=True, eq=False)
class Linear:
    """It helps where the signal is spread over many columns, of which a tree reads few."""

    logits: Affine  # of the classes, and then of the batch
    floor: Matrix  # one number, added to each probability

    NAME: ClassVar[str] = "linear"
    WEIGHT: ClassVar[Weight] = Weight(strength=0.15, is_distance=False, is_classifier=True)
    STORED: ClassVar[dict[str, Any]] = {"logits": Affine, "floor": Matrix}

    @classmethod
    def fit(cls, bag: Bag) -> "Linear | None":
        """Fit on half-whitened components."""
        if not bag.is_wide:
            return None
        batch = bag.batch.values
        most = _BATCH_AS_CLASSES * len(bag.labels) // bag.n_classes + 1
        if len(batch) > most:
            batch = batch[np.arange(most) * len(batch) // most]
        points = np.vstack([bag.labelled.values, batch])
        labels = np.append(bag.labels, np.full(len(batch), bag.n_classes))
        spread = bag.labelled.values.std(axis=0) + np.float32(1e-3)
        scale, centre = 1 / np.sqrt(spread * spread.mean()), bag.labelled.values.mean(axis=0)
        found = logistic_coefficients(
            ((points - centre) * scale).clip(-30, 30), labels, bag.n_classes + 1
        )
        weights = found[:-1] * scale[:, None]
        return cls(
            Affine.of(weights, found[-1] - centre @ weights),
            np.full(1, _LEAST_PROBABILITY, np.float32),
        )

    def nonconformity(self, points: Points) -> Matrix:
        """Return one over each class's probability."""
        return np.reciprocal(softmax(self.logits(points.values))[:, :-1] + self.floor)

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        require(has_form(self.floor, np.float32, 1), "floor")
        return self.logits.check(n_values) - 1


def _directions(points: Matrix) -> Matrix:
    lengths = np.sqrt(np.square(points).sum(axis=1, keepdims=True))
    return np.asarray(points / (lengths + np.float32(1e-6)))


@dataclass(frozen=True, eq=False)
class Crowding:
    """One over the distance to the batch, on ranked columns: both by place and by direction."""

    scale: Matrix  # half whitens the components, and drops the length of what they leave out
    places: Landmarks
    directions: Landmarks
    floors: Matrix  # half of a labelled row's two distances

    NAME: ClassVar[str] = "crowding"
    WEIGHT: ClassVar[Weight] = Weight(strength=4.5, is_distance=False)
    STORED: ClassVar[dict[str, Any]] = {
        "scale": Matrix,
        "places": Landmarks,
        "directions": Landmarks,
        "floors": Matrix,
    }

    @classmethod
    def fit(cls, bag: Bag) -> "Crowding | None":
        """Keep the batch rows."""
        if len(bag.batch.ranks) < _FEWEST_ROWS:
            return None
        known = bag.labelled.ranks
        scale = 1 / np.sqrt(known.std(axis=0) + np.float32(known.std() / 10 + 1e-3))
        scale[-1] = 0
        points, parts = bag.batch.ranks * scale, np.arange(len(bag.batch.ranks)) % _PARTS
        order = np.argsort(parts, kind="stable")
        landmarks = (
            Landmarks.of(p[order], parts[order], _PARTS) for p in (points, _directions(points))
        )
        scorer = cls(scale, next(landmarks), next(landmarks), np.zeros(2, np.float32))
        scorer.floors[:] = scorer._distances(known[::4]).mean(axis=1) / 2 + 1e-3
        return scorer

    def _distances(self, ranks: Matrix) -> Matrix:
        points = ranks * self.scale
        both = self.places.nearest(points), self.directions.nearest(_directions(points))
        return np.add.reduce(both, axis=2) / np.float32(both[0].shape[1])  # type: ignore[no-any-return]

    def nonconformity(self, points: Points) -> Matrix:
        """Return one number for all classes."""
        by_place, by_direction = (self._distances(points.ranks).T + self.floors).T
        return np.asarray(1 / np.sqrt(by_place * by_direction)[:, None])

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        require(self.places.check(n_ranks) == self.directions.check(n_ranks) > 0, "batch")
        require(has_form(self.scale, np.float32, n_ranks), "scale")
        require(has_form(self.floors, np.float32, 2), "floors")
        return 1


# Their `nonconformity` also works with a first axis on each field, for the row.
STACKABLE = Nearest, Discriminant, Relevant, Ellipsoid, Linear, Crowding
