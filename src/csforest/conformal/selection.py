"""Accept the surest guesses, so that few of those accepted are wrong.

This is conformal selection (Jin and Candes, 2023), as used for labelling in arXiv 2510.14581. A
row's p-value is (1 + the checked rows that are wrong and at least as confident) / (1 + all checked
rows), and Benjamini and Hochberg's rule picks among the rows.
"""

from typing import NamedTuple

import numpy as np

from csforest.runtime.arrays import Floats, Indices, Mask


class CheckedGuesses(NamedTuple):
    """The guesses for labelled rows, made as if their labels were unknown."""

    confidence: Floats
    is_wrong: Mask
    labels: Indices  # positions among the classes; -1 for a row of none, which is always wrong
    novelty_p: Floats
    weights: Floats  # how many independent rows each is worth

    def joined(self, other: "CheckedGuesses") -> "CheckedGuesses":
        """Put other rows after these."""
        return CheckedGuesses._make(map(np.append, self, other))


def _weight_from(limits: Floats, confidence: Floats, weights: Floats) -> Floats:
    """Add up, for each limit, the weights of the rows that are at least so confident."""
    order = np.argsort(-confidence, kind="stable")
    totals = np.append(0, np.cumsum(weights[order]))
    return np.asarray(totals[(-confidence[order]).searchsorted(-limits, side="right")])


class ErrorCurve(NamedTuple):
    """What it would mean to accept all rows down to each limit of confidence."""

    limits: Floats  # descending, and above 0
    share: Floats  # of the rows, that is accepted
    n_wrong: Floats  # among the checked rows, likewise
    n_checked: float

    @classmethod
    def of(cls, checked: CheckedGuesses, confidence: Floats | None) -> "ErrorCurve":
        """Take the limits from the rows that are to be decided.

        Without them, the checked rows stand in, so that one limit serves rows that come one by one.
        """
        total = float(checked.weights.sum())
        own = checked.confidence if confidence is None else confidence
        limits = np.unique(own[own > 0])[::-1]
        if confidence is None:
            share = (1 + _weight_from(limits, own, checked.weights)) / (1 + total)
        else:
            share = _weight_from(limits, own, np.ones(len(own))) / max(len(own), 1)
        n_wrong = _weight_from(limits, checked.confidence, checked.weights * checked.is_wrong)
        return cls(limits, share, n_wrong, total)

    @property
    def errors(self) -> Floats:
        """The least `max_error` at which each limit is reached."""
        estimates = (1 + self.n_wrong) / (1 + self.n_checked) / self.share
        return np.asarray(np.minimum.accumulate(estimates[::-1])[::-1])

    def limit(self, max_error: float) -> float:
        """Return the lowest confidence that is accepted; infinity if none is."""
        return float(self.limits[self.errors <= max_error * (1 + 1e-12)].min(initial=np.inf))

    def checks_needed(self, max_error: float) -> int | None:
        """Return how many checked rows would let some be accepted, if they erred as these do.

        None if no number would.
        """
        allowed = max_error * self.share
        room = allowed - self.n_wrong / max(self.n_checked, 1e-9)
        if not (room > 0).any():
            return None
        return int(np.ceil(((1 - allowed[room > 0]) / room[room > 0]).min()))
