"""Draw up the record of a model's calibration rows: first who they are, and then their scores."""

from dataclasses import replace

import numpy as np

from csforest.conformal.record import CalibrationRecord, own_score
from csforest.conformal.rows import ScoredRows, Subgroups
from csforest.conformal.split import LabelledScores
from csforest.core.sampling import CalibrationSplit, Codes, Sample
from csforest.core.settings import Settings
from csforest.data.subgroups import places_among
from csforest.data.training import Training
from csforest.runtime.arrays import Floats, Indices, Mask, sample_rows
from csforest.runtime.parallel import Workers
from csforest.scorers.trees import Rows, ScoringForest

_GROWN, _ROWS_FOR_SHARES = 1.5, 2_000
_LOW = 0.1  # a quantile, since a class's very lowest rows may have been named wrongly


def _subgroups(training: Training, rows: Indices) -> Subgroups | None:
    subgroups = training.table.subgroups
    names = () if subgroups is None else tuple(sorted(subgroups.counts()))
    if (places := places_among(subgroups, names)) is None:
        return None
    return Subgroups(tuple(map(str, training.schema.within)), names, places[rows])


def _groups(training: Training, rows: Indices) -> Indices | None:
    return None if training.table.groups is None else training.table.groups.codes[rows]


def blank_record(
    training: Training, settings: Settings, split: CalibrationSplit
) -> CalibrationRecord:
    """Return all that is known of the calibration rows before they are scored."""
    rows = split.calibrating
    return CalibrationRecord(
        training.classes,
        reference=LabelledScores(np.zeros((len(rows), 0)), training.labels[rows]),
        reference_groups=_groups(training, rows),
        within=_subgroups(training, rows),
        pool=split.pool,
        n_training=np.bincount(training.labels),
        n_recent=training.n_recent,
        n_sampled=training.n_sampled,
        learned=training.learned,
        taught=training.taught,
        proof=settings.proof,
        settings=settings.record(training.seed) | training.encoder_record,
    )


def _lifts(
    record: CalibrationRecord, scored: LabelledScores, chances: Floats, has_grown: Mask
) -> Floats | None:
    """Return what makes the lowest labelled rows of a grown class score as its pool's do.

    The batch's rows outvote such a class's few labelled ones. All its rows then score low, its
    labelled rows too, and the pool's threshold alone would miss them. Other classes get NaN.
    """
    if not record.pool or not (has_grown := has_grown & record.pool.classes).any():
        return None
    pooled = scored.of_own_class()[np.flatnonzero(record.pool.rows)]
    usual = np.quantile(pooled, _LOW, method="higher")
    labelled = LabelledScores(own_score(scored.scores, chances), scored.labels)
    lifts = np.full(len(record.classes), np.nan)
    for k in np.flatnonzero(has_grown).tolist():
        if len(own := labelled.own(k)):
            lifts[k] = usual - np.quantile(own, _LOW, method="lower")
    return lifts


def grown_classes(
    sample: Sample,
    record: CalibrationRecord,
    codes: Codes,
    plain: ScoringForest,
    chances: Floats,
    workers: Workers,
) -> Mask:
    """Mark the learned classes that are far commoner in the batch than among the calibration rows.

    The plain forest judges both, and `chances` are what it gave the calibration rows.
    """
    training = sample.training
    if training.learned is None or training.is_as_released or not len(chances):
        return np.zeros(len(training.classes), bool)
    rows = sample_rows(len(sample.batch), _ROWS_FOR_SHARES, np.random.default_rng(0))
    in_batch = plain.shares(Rows(codes.at(sample.units.n_train + rows)), workers).mean(axis=0)
    is_lacking = np.bincount(record.reference.labels, minlength=len(training.classes)) == 0
    is_commoner = in_batch[: len(training.classes)] > _GROWN * chances.mean(axis=0)
    return np.asarray(training.learned & (is_commoner | is_lacking))


def with_scores(
    record: CalibrationRecord,
    scores: Floats,
    chances: Floats,
    training: Training,
    older: Indices,
    picked: Indices,
    has_grown: Mask,
    has_evidence: bool,
) -> CalibrationRecord:
    """Fill in the `scores` of the calibration rows, the `older` ones and the `picked` ones."""
    mean, evidence = scores
    labels = np.append(record.reference.labels, training.labels[np.append(older, picked)])
    own = slice(len(record.reference.labels))
    theirs = slice(own.stop, own.stop + len(older))
    within = _subgroups(training, older)
    subgroups = within.of_rows if within else np.zeros(len(older), np.intp)
    groups = _groups(training, older)
    older_rows = ScoredRows(mean[theirs], evidence[theirs], labels[theirs], groups, subgroups)
    return replace(
        record,
        reference=LabelledScores(mean[own], labels[own]),
        reference_evidence=evidence[own] if has_evidence else None,
        older=older_rows if len(older) else None,
        lifts=_lifts(record, LabelledScores(evidence, labels), chances, has_grown),
    )
