"""Means, spreads and shares, as several kinds of member need them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def class_means(
    points: NDArray[Any], labels: NDArray[np.intp]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the mean of each class that has rows, and each row less its own. Labels ascend."""
    _, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
    means = np.add.reduceat(points, starts, dtype=np.float64) / sizes[:, None]
    return means, points - np.repeat(means, sizes, axis=0)


def softmax(logits: NDArray[Any]) -> NDArray[Any]:
    """Turn each row into shares, none of which is so small as to be slow or zero."""
    powers = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -40))
    return np.asarray(powers / powers.sum(axis=1, keepdims=True))


def whitening(covariance: NDArray[np.float64], shrinkage: float) -> NDArray[np.float64]:
    """Return the matrix that gives unit variance, once `covariance` is shrunk towards a sphere."""
    variances, axes = np.linalg.eigh(covariance)
    variances = (1 - shrinkage) * variances.clip(0) + shrinkage * variances.mean()
    return np.asarray(axes / np.sqrt(variances + 1e-6))
