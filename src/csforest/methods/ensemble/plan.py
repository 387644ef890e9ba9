"""Which forests to grow, how many trees each has, and what each tree draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from csforest.forest.bags import Bags, Units


def draw_tree_counts(
    n_estimators: int, out: NDArray[np.float64], rng: np.random.Generator
) -> NDArray[np.int64]:
    """Draw each class's B ~ Binomial(B~, out), whose mean is `n_estimators`.

    `out` is the chance that a tree leaves out one of the class's calibration units. So B is the
    number of bootstraps, out of B~ from the class *and* a batch unit, that miss the batch unit.
    It makes that unit exchangeable with the class's own, as the theorem requires.
    """
    return rng.binomial(np.rint(n_estimators / out).astype(np.int64), out)


@dataclass(frozen=True)
class Plan:
    """The bootstraps of Algorithm 1. Strata are runs of training rows, then the batch."""

    sizes: NDArray[np.intp]  # (n_strata,): rows in each stratum
    rates: NDArray[np.float64]  # (n_strata,): a row's mean draws in a full bootstrap
    labels: NDArray[np.intp]  # (n_strata - 1,): the class of each training stratum
    other_draws: float  # ceil(w * n_te)
    together: NDArray[np.bool_]  # (n_classes,): their scores are compared, so they need one forest
    n_trees: NDArray[np.int64]  # (n_classes,)
    n_voting: NDArray[np.float64]  # (n_classes,): trees expected to leave out a calibration row
    units: Units  # of each row
    seeds: NDArray[np.uint64]  # tree b of every forest leaves out the same units

    @property
    def _share_of_others(self) -> NDArray[np.float64]:
        """For each class, how much of a full bootstrap of the other classes its trees draw."""
        own = np.bincount(self.labels, np.rint(self.sizes * self.rates)[:-1])
        others = own.sum() - own
        in_full = self.together | (self.other_draws >= others)
        return np.where(in_full, 1, self.other_draws / np.maximum(others, 1))

    def forests(self) -> Iterator[NDArray[np.intp]]:
        """Yield the classes that each forest serves.

        Classes whose trees draw a full bootstrap of all other classes would get forests with one
        distribution, so they share one. Each other class has its own.
        """
        shared = self._share_of_others == 1
        if shared.any():
            yield np.flatnonzero(shared)
        yield from np.flatnonzero(~shared)[:, None]

    def bags(self, classes: NDArray[np.intp]) -> Bags:
        """Return the bootstraps of the forest for `classes`."""
        rates = self.rates.copy()
        rates[:-1][self.labels != classes[0]] *= self._share_of_others[classes[0]]
        return Bags.of(self.seeds[: self.n_trees[classes].max()], self.units, self.sizes, rates)
