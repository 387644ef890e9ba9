"""Estimate the batch's class shares, and test for drift, without its labels.

Each class has a region of high scores. If the batch is a mixture of the known classes with shares
s, plus new rows that fall in no region, then `batch = by_class @ s`. Both rest on this. Where rows
have subgroups it holds within each, so each is a stratum that is worked out by itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from csforest.conformal.pools import effective_size
from csforest.conformal.split import LabelledScores
from csforest.runtime.arrays import Array, Floats, Indices, Mask

_RIDGE = 1e-6  # two classes that cannot be told apart get huge intervals rather than an error
# Scores learned from the batch tie its rows to the calibration rows. On random resplits of real
# data, that made errors up to this many times what independent rows would give.
_COUPLING = 1.25
# A region's edge is a ramp this wide, relative to the score there. Copies of one row differ by
# the noise of their out-of-bag trees, or not at all if no tree drew them; a sharp edge would
# cut through the first kind and miss the second.
_SOFTNESS = 0.04
# Leaving out more of a class keeps look-alike new rows out of its region, but adds noise.
_TAIL = 0.2
_ACCEPTED_TAIL, _CORE_TAIL = 0.05, 0.5
_LEVEL = 0.01  # for all classes together
_SMALLEST_GAP = 0.05  # in the core share: in a huge batch, less is significant but harmless
_VANISHED = 0.1  # of the class's share in training


class Regions(NamedTuple):
    """One region for each class."""

    members: Floats  # (n_reference, n_classes): how far inside each labelled row is
    by_class: Floats  # [j, k]: the share of class k's rows inside region j
    batch: Floats  # the share of the batch inside each region

    @classmethod
    def above(cls, tail: float, scores: Floats, reference: LabelledScores) -> "Regions":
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

    def unmixing(self) -> Floats:
        """Return the matrix that turns shares of regions into shares of classes."""
        return np.asarray(np.linalg.inv(self.by_class + _RIDGE * np.eye(len(self.batch))), float)


class SampleSizes(NamedTuple):
    """How many independent rows the two samples are worth. A group is worth one."""

    n_rows: int  # in the batch
    batch: float
    reference: Floats  # for each class

    @classmethod
    def of(
        cls,
        n_rows: int,
        n_independent: float | None,
        reference: LabelledScores,
        groups: Indices | None,
    ) -> "SampleSizes":
        """Count the labelled rows, or their `groups`."""
        sizes = reference.counts().astype(np.float64)
        if groups is not None:
            sizes[:] = [effective_size(groups[reference.labels == k]) for k in range(len(sizes))]
        return cls(n_rows, n_independent or n_rows, sizes)


class Samples(NamedTuple):
    """The scores of some batch rows, and of the labelled rows that they are compared with."""

    scores: Floats
    reference: LabelledScores
    sizes: SampleSizes


def _over_strata(strata: Sequence[Samples], parts: Sequence[Sequence[Floats]]) -> list[Floats]:
    """Add up the strata's statistics, each by its share of the batch.

    The last two statistics are standard errors, so it is their squares that add up.
    """
    shares = np.array([own.sizes.n_rows for own in strata], float)
    shares /= shares.sum()
    *means, first, second = map(np.array, zip(*parts, strict=True))
    errors = (np.sqrt(np.square(shares) @ np.square(own)) for own in (first, second))
    return [*(shares @ own for own in means), *errors]


def standard_errors(effects: Floats, labels: Indices, shares: Floats, sizes: SampleSizes) -> Floats:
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


class Shares(NamedTuple):
    """One value for each known class, and a last one for new rows."""

    share: Floats
    low: Floats
    high: Floats


def _nonnegative_fit(matrix: Floats, target: Floats) -> Array:
    """Return the least squares solution without a negative entry. Mostly the plain one has none."""
    plain, _, rank, _ = np.linalg.lstsq(matrix, target)
    if rank == len(plain) and plain.min() > 1e-9:
        return np.asarray(plain)
    from scipy.optimize import nnls

    return np.asarray(nnls(matrix, target, maxiter=50 * len(target))[0])


def _unmixed(samples: Samples, tail: float) -> list[Floats]:
    """Return the classes' shares, their standard errors, and that of their sum."""
    scores, reference, sizes = samples
    regions = Regions.above(tail, scores, reference)
    known = _nonnegative_fit(regions.by_class, regions.batch)
    effects = regions.members @ regions.unmixing().T
    effects = np.column_stack([effects, effects.sum(axis=1)])
    errors = standard_errors(effects, reference.labels, np.minimum(known, 1), sizes)
    return [known, errors[:-1], errors[-1:]]


def estimate_shares(strata: Sequence[Samples], confidence: float, tail: float = _TAIL) -> Shares:
    """Unmix the batch. A class without labelled rows gets NaN, and its rows count as new."""
    known, *errors = _over_strata(strata, [_unmixed(own, tail) for own in strata])
    known /= max(known.sum(), 1)
    share = np.append(known, max(1 - known.sum(), 0))
    share[:-1][sum(own.reference.counts() for own in strata) == 0] = np.nan
    reach = ndtri((1 + confidence) / 2) * np.concatenate(errors)
    return Shares(share, np.maximum(share - reach, 0), np.minimum(share + reach, 1))


def region_sizes(samples: Samples) -> Floats:
    """Return the share of the batch that lies in each class's region."""
    return Regions.above(_TAIL, samples.scores, samples.reference).batch


class Drift(NamedTuple):
    """One value for each class."""

    accepted: Indices  # batch rows above the class's 5th percentile
    core_share: Floats  # of those, the share above its median
    expected: Floats  # what that share would be without drift
    p_value: Floats
    absent: Mask
    suspect: Mask


def _cores(samples: Samples) -> list[Floats]:
    """Return the shares that are accepted, in the cores, expected there, and of each class.

    Then come the standard errors of the cores' shortfall, and of the classes' shares.
    """
    scores, reference, sizes = samples
    wide, core = (Regions.above(t, scores, reference) for t in (_ACCEPTED_TAIL, _CORE_TAIL))
    unmixing = wide.unmixing()
    shares = unmixing @ wide.batch
    own = wide.members @ unmixing.T
    effects = np.hstack([core.members - own @ core.by_class.T, own])
    errors = standard_errors(effects, reference.labels, shares.clip(0, 1), sizes)
    return [wide.batch, core.batch, core.by_class @ shares, shares, *np.split(errors, 2)]


def check_drift(strata: Sequence[Samples], usual: Floats) -> Drift:
    """Unmix the accepted rows into classes, and ask whether the cores hold what they should.

    `usual` holds the classes' shares among the calibration rows.
    """
    parts = [_cores(own) for own in strata]
    accepted, core, expected, shares, gap_error, share_error = _over_strata(strata, parts)
    gap = expected - core  # one-sided: a core that is too full costs no coverage
    p_value = ndtr(-gap / gap_error)
    misplaced = (p_value < _LEVEL / len(usual)) & (gap > _SMALLEST_GAP * accepted)

    # A class that has drifted right away accepts nothing, and looks just like an absent one.
    absent = (shares <= 2 * share_error) & (shares + 2 * share_error < _VANISHED * usual)
    absent &= sum(own.reference.counts() for own in strata) > 0
    n_accepted = np.rint(accepted * sum(own.sizes.n_rows for own in strata)).astype(np.intp)
    accepted = np.where(accepted > 0, accepted, np.nan)
    expected = (expected / accepted).clip(0, 1)
    return Drift(n_accepted, core / accepted, expected, p_value, absent, misplaced | absent)
