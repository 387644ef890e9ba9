"""Logistic regression on principal components, with the batch as one more class."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.evidence.kernels import Affine, Matrix
from csforest.evidence.member import Bag, Manner, Points
from csforest.evidence.scatter import softmax

MANNER = Manner(strength=0.15, is_distance=False, is_classifier=True)
_PENALTY = 3.0
_BATCH_AS_CLASSES = 6  # a batch that outweighs more classes than this hides their differences
_STEPS = 30
_LEAST_PROBABILITY = 5e-4


def _coefficients(points: Matrix, labels: NDArray[np.intp], n_classes: int) -> Matrix:
    """Return a column for each class; the last row holds the intercepts."""
    from scipy.optimize import minimize

    design = np.column_stack([points, np.ones(len(points), np.float32)])
    penalty = np.append(np.full(points.shape[1], _PENALTY), 0.01)[:, None]
    own = np.arange(len(labels)), labels

    def loss(flat: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        weights = flat.reshape(-1, n_classes)
        logits = weights.T.astype(np.float32) @ design.T  # NumPy reduces short rows slowly
        errors = softmax(logits.T)
        total = (penalty * weights**2).sum() / 2 - np.log(errors[own]).sum(dtype=np.float64)
        errors[own] -= 1
        return total, (design.T @ errors + penalty * weights).ravel()

    start = np.zeros(design.shape[1] * n_classes)
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS})
    return np.asarray(found.x.reshape(-1, n_classes), np.float32)


class Linear(NamedTuple):
    """It helps where the signal is spread over many columns, of which a tree reads few."""

    logits: Affine  # of the classes, and then of the batch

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
        found = _coefficients(((points - centre) * scale).clip(-30, 30), labels, bag.n_classes + 1)
        weights = found[:-1] * scale[:, None]
        return cls(Affine.of(weights, found[-1] - centre @ weights))

    def misfit(self, points: Points) -> Matrix:
        """Return one over each class's probability."""
        return 1 / (softmax(self.logits(points.values))[:, :-1] + np.float32(_LEAST_PROBABILITY))

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        return self.logits.check(n_values) - 1
