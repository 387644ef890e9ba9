"""Test, without labels, whether the rows that a class accepts sit where its own rows do."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from csforest.conformal.split import LabelledScores
from csforest.insight.regions import Regions, SampleSizes, standard_errors

_ACCEPTED_TAIL, _CORE_TAIL = 0.05, 0.5
_LEVEL = 0.01  # for all classes together
_SMALLEST_GAP = 0.05  # in the core share: in a huge batch, less is significant but harmless
_VANISHED = 0.1  # of the class's share in training


class Drift(NamedTuple):
    """One value for each class."""

    accepted: NDArray[np.intp]  # batch rows above the class's 5th percentile
    core_share: NDArray[np.float64]  # of those, the share above its median
    expected: NDArray[np.float64]  # what that share would be without drift
    p_value: NDArray[np.float64]
    absent: NDArray[np.bool_]
    suspect: NDArray[np.bool_]


def check_drift(
    scores: NDArray[np.float64], reference: LabelledScores, sizes: SampleSizes
) -> Drift:
    """Unmix the accepted rows into classes, and ask whether the cores hold what they should."""
    n_rows, counts = len(scores), reference.counts()
    wide, core = (Regions.above(t, scores, reference) for t in (_ACCEPTED_TAIL, _CORE_TAIL))
    unmixing = wide.unmixing()
    shares = unmixing @ wide.batch
    expected = core.by_class @ shares

    own = wide.members @ unmixing.T
    effects = np.hstack([core.members - own @ core.by_class.T, own])
    errors = standard_errors(effects, reference.labels, shares.clip(0, 1), sizes)
    gap_error, share_error = np.split(errors, 2)
    gap = expected - core.batch  # one-sided: a core that is too full costs no coverage
    p_value = ndtr(-gap / gap_error)
    misplaced = (p_value < _LEVEL / len(counts)) & (gap > _SMALLEST_GAP * wide.batch)

    # A class that has drifted right away accepts nothing, and looks just like an absent one.
    vanished = _VANISHED * counts / max(counts.sum(), 1)
    absent = (shares <= 2 * share_error) & (shares + 2 * share_error < vanished)
    accepted = np.where(wide.batch > 0, wide.batch, np.nan)
    return Drift(
        np.rint(wide.batch * n_rows).astype(np.intp),
        core.batch / accepted,
        (expected / accepted).clip(0, 1),
        p_value,
        absent,
        misplaced | absent,
    )
