"""Which forests to grow, how many trees each has, and what each tree draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from csforest.forest.bags import Bags, new_seeds


def draw_tree_counts(
    n_estimators: int, sizes: NDArray[np.intp], draws: NDArray[np.intp], rng: np.random.Generator
) -> NDArray[np.int64]:
    """Draw each class's B ~ Binomial(B~, (1 - 1/(n_k + 1))^d), whose mean is `n_estimators`.

    This is the number of bootstraps, out of B~ from the class *and* a batch row, that miss the
    batch row. It makes that row exchangeable with the class's own, as the theorem requires.
    """
    keep = (1 - 1 / (sizes + 1)) ** draws
    return rng.binomial(np.rint(n_estimators / keep).astype(np.int64), keep)


@dataclass(frozen=True)
class Plan:
    """The bootstraps of Algorithm 1. Strata are runs of training rows, then the batch."""

    sizes: NDArray[np.intp]  # (n_strata,): rows in each training stratum
    draws: NDArray[np.intp]  # (n_strata,): draws in a full bootstrap of it
    labels: NDArray[np.intp]  # (n_strata,): its class
    other_draws: float  # ceil(w * n_te)
    n_trees: NDArray[np.int64]  # (n_classes,)
    batch: Bags  # one stratum. Tree b of every forest has the same batch rows.

    @property
    def _sees_everything(self) -> NDArray[np.bool_]:
        own = np.bincount(self.labels, self.draws)
        return np.asarray(self.other_draws >= own.sum() - own)

    def forests(self) -> Iterator[NDArray[np.intp]]:
        """Yield the classes that each forest serves.

        Classes whose trees draw a full bootstrap of all other classes would get forests with one
        distribution, so they share one. Each other class has its own.
        """
        shared = self._sees_everything
        if shared.any():
            yield np.flatnonzero(shared)
        yield from np.flatnonzero(~shared)[:, None]

    def bags(self, classes: NDArray[np.intp], rng: np.random.Generator) -> Bags:
        """Return the bootstraps of the forest for `classes`."""
        n_trees = int(self.n_trees[classes].max())
        draws = np.tile(self.draws, (n_trees, 1))
        if not self._sees_everything[classes[0]]:
            others = (self.labels != classes[0]) & (self.draws > 0)
            shares = self.draws[others] / self.draws[others].sum()
            draws[:, others] = rng.multinomial(int(self.other_draws), shares, n_trees)
        return Bags(
            np.cumsum([0, *self.sizes, self.batch.bounds[-1]], dtype=np.int64),
            np.hstack([draws, self.batch.draws[:n_trees]], dtype=np.int64),
            np.hstack([new_seeds(rng, n_trees, len(self.sizes)), self.batch.seeds[:n_trees]]),
        )
