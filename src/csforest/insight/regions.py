"""How often the rows of each class, and the batch, fall in each class's region of high scores.

If the batch is a mixture of the known classes with shares s, plus new rows that fall in no
region, then `batch = by_class @ s`. Both class shares and the drift test rest on this.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.hierarchy import effective_size
from csforest.conformal.split import LabelledScores

_RIDGE = 1e-6  # two classes that cannot be told apart get huge intervals rather than an error
# Scores learned from the batch tie its rows to the calibration rows. On random resplits of real
# data, that made errors up to this many times what independent rows would give.
_COUPLING = 1.25
# A region's edge is a ramp this wide, relative to the score there. Copies of one row differ by
# the noise of their out-of-bag trees, or not at all if no tree drew them; a sharp edge would
# cut through the first kind and miss the second.
_SOFTNESS = 0.04


class Regions(NamedTuple):
    """One region for each class."""

    members: NDArray[np.float64]  # (n_reference, n_classes): how far inside each labelled row is
    by_class: NDArray[np.float64]  # [j, k]: the share of class k's rows inside region j
    batch: NDArray[np.float64]  # the share of the batch inside each region

    @classmethod
    def above(
        cls, tail: float, scores: NDArray[np.float64], reference: LabelledScores
    ) -> "Regions":
        """Let each region leave out the lowest `tail` of its class's own scores."""
        n_classes, counts = scores.shape[1], reference.counts()
        own = [reference.own(k) for k in range(n_classes)]
        cuts = np.array([s[int(tail * len(s))] if len(s) else np.inf for s in own])
        width = np.maximum(_SOFTNESS * cuts.clip(0, 1), np.finfo(float).eps)
        members, inside = (
            ((s - cuts) / width + 0.5).clip(0, 1) for s in (reference.scores, scores)
        )
        totals = np.zeros((n_classes, n_classes))
        np.add.at(totals, reference.labels, members)
        return cls(members, totals.T / np.maximum(counts, 1), inside.mean(axis=0))

    def unmixing(self) -> NDArray[np.float64]:
        """Return the matrix that turns shares of regions into shares of classes."""
        return np.asarray(np.linalg.inv(self.by_class + _RIDGE * np.eye(len(self.batch))), float)


class SampleSizes(NamedTuple):
    """How many independent rows the two samples are worth. A group is worth one."""

    n_rows: int  # in the batch
    batch: float
    reference: NDArray[np.float64]  # for each class

    @classmethod
    def of(
        cls,
        n_rows: int,
        n_independent: float | None,
        reference: LabelledScores,
        groups: NDArray[np.intp] | None,
    ) -> "SampleSizes":
        """Count the calibration rows, or their `groups`."""
        sizes = reference.counts().astype(np.float64)
        if groups is not None:
            sizes[:] = [effective_size(groups[reference.labels == k]) for k in range(len(sizes))]
        return cls(n_rows, n_independent or n_rows, sizes)


def standard_errors(
    effects: NDArray[np.float64],
    labels: NDArray[np.intp],
    shares: NDArray[np.float64],
    sizes: SampleSizes,
) -> NDArray[np.float64]:
    """Return the standard errors of statistics that are means over the batch's rows.

    `effects`, of shape (n_reference, n_statistics), is what each labelled row would contribute.
    Each class adds the noise of its batch rows, and that of its calibration rows.
    """
    variance = np.full(effects.shape[1], 1 / sizes.n_rows**2)  # never surer than one row
    for k in np.unique(labels):
        own = effects[labels == k]
        spread = own.var(axis=0) + 1 / (len(own) + 1) ** 2
        variance += spread * (shares[k] / sizes.batch + shares[k] ** 2 / sizes.reference[k])
    return np.asarray(_COUPLING * np.sqrt(variance))
