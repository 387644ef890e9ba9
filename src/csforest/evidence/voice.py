"""Turn a member's misfits into evidence, with a weight that it has earned."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.evidence.kernels import Matrix
from csforest.evidence.member import Manner
from csforest.forest.validation import has_form, require

_FEWEST_ROWS = 3  # for a median
_OFFSET = np.float32(0.5)  # being much nearer than usual is little evidence
_KEPT = 0.9  # a member is judged by the wrong rows that it lets in while it keeps this many right
_HALF_WEIGHT = 0.2  # the share of wrong rows at which its weight is halved
_BEYOND = 0.5  # a row is far out at this many tails past the worst of the judges
_SHORTEST_TAIL = 0.1


def _quantiles(own: Matrix, labels: NDArray[np.intp], n_classes: int, level: float) -> Matrix:
    """Return a quantile of each class's values, or NaN where it has too few."""
    sizes = np.bincount(labels, minlength=n_classes)
    places = np.cumsum(sizes) - sizes + np.rint(level * (sizes - 1)).astype(np.intp)
    found = own[np.lexsort((own, labels))].take(places, mode="clip")
    return np.where(sizes >= _FEWEST_ROWS, found, np.float32(np.nan))


def _logarithms(misfit: Matrix, usual: Matrix) -> Matrix:
    """Nothing is held against a class of which nothing is known."""
    logarithms = np.log(misfit / usual + _OFFSET)
    logarithms[~np.isfinite(misfit)] = 0
    return np.asarray(logarithms)


def _share_let_in(ratios: Matrix, labels: NDArray[np.intp]) -> float:
    """Return how often a row is within the bound that holds most of another class's own rows."""
    n_rows, n_classes = ratios.shape
    own = ratios[np.arange(n_rows), labels]
    bounds = _quantiles(own, labels, n_classes, _KEPT)
    inside = ratios <= np.where(np.isnan(bounds), np.sort(own)[int(_KEPT * n_rows)], bounds)
    inside[np.arange(n_rows), labels] = False
    others = n_rows - np.bincount(labels, minlength=n_classes)
    return float((inside.sum(axis=0) / np.maximum(others, 1)).mean())


class Voice(NamedTuple):
    """The penalty for a misfit m is `weight * log(m / usual + 1/2)`, and more far out."""

    usual: Matrix  # (n_classes,) or (1,): the median misfit of a class's own rows
    terms: Matrix  # the weight; the logarithm from which a row is far out; the added weight there

    @classmethod
    def fit(cls, misfit: Matrix, labels: NDArray[np.intp], manner: Manner) -> "Voice | None":
        """Judge a member on labelled rows that it was not fitted on. None if they are too few."""
        labels = labels * (misfit.shape[1] > 1)
        own = misfit[np.arange(len(labels)), labels]
        known = np.isfinite(own)
        if known.sum() < _FEWEST_ROWS:
            return None
        misfit, labels, own = misfit[known], labels[known], own[known]
        # In discrete data a median distance may be 0.
        overall = np.float32(max(np.sort(own)[len(own) // 2], own.mean() / 10, 1e-3))
        medians = _quantiles(own, labels, misfit.shape[1], 0.5)
        usual = np.where(np.isnan(medians), overall, np.maximum(medians, overall / 10))
        wrong = _share_let_in(misfit / usual, labels) if manner.is_distance else 0
        weight = manner.strength / (1 + (wrong / _HALF_WEIGHT) ** 2)
        # The lighter the judges' tail, the sooner and the more it means to be past it.
        worst = _logarithms(own, usual[labels]).max()
        tail = max(worst - np.log(1 + _OFFSET), _SHORTEST_TAIL)
        terms = weight, worst + _BEYOND * tail, manner.reach / tail
        return cls(usual, np.array(terms, np.float32))

    def logarithms(self, misfit: Matrix) -> Matrix:
        """Put misfits on one scale."""
        return _logarithms(misfit, self.usual)

    def penalty(self, logarithms: Matrix, volume: Matrix | float = 1) -> Matrix:
        """Return what is taken from each score. `volume` scales it, except for being far out."""
        weight, far, reach = self.terms.tolist()
        penalty = weight * volume * logarithms
        return np.asarray(penalty + reach * np.maximum(logarithms - far, 0) if reach else penalty)

    def check(self) -> int:
        """Raise ValueError unless the arrays are sound; return the number of columns."""
        require(has_form(self.usual, np.float32, None) and (self.usual > 0).all(), "medians")
        require(has_form(self.terms, np.float32, 3) and np.isfinite(self.terms).all(), "weights")
        return len(self.usual)
