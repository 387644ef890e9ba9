"""Algorithm 1 of the paper, with this package's additions. `adapt` is the whole of it.

Every step serves one aim: whatever a tree or a scorer knows when it compares a batch row with a
calibration row, it would know just the same had the two rows changed places.
"""

from typing import NamedTuple

import numpy as np

from csforest.conformal.record import CalibrationRecord
from csforest.conformal.split import LabelledScores
from csforest.core import bags, sampling
from csforest.core.calibration import CalibrationRows, calibrate
from csforest.core.index import InBagIndex
from csforest.core.model import Model
from csforest.core.reduction import Reduction, reduced
from csforest.core.scoring import Batch, Scored, encoded, rows_to_score, score_as_grown
from csforest.core.settings import Settings
from csforest.data.encoding import Encoder
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.diagnostics.checks import check_inputs
from csforest.diagnostics.result import Inputs
from csforest.runtime.arrays import Bytes, Floats
from csforest.runtime.parallel import Threads, choose_workers
from csforest.runtime.progress import stage


class Adapted(NamedTuple):
    """What comes of fitting against one batch."""

    model: Model
    scored: Scored | None  # None for a batch in partitions, or when freezing in the exact mode
    inputs: Inputs  # what the checks saw


def adapt(
    training: Training, batch: RowSource, settings: Settings, freezing: bool = False
) -> Adapted:
    """Fit against one batch, and score it."""
    rng = np.random.default_rng(training.seed)
    n_classes = len(training.classes)
    workers = choose_workers(settings.n_jobs)
    threads = Threads(settings.n_jobs)

    # 1. Training and batch rows are sampled with the same probability. A row's copies, and the rest
    #    of its group, would show which of the two it is, so they enter a bag together, as one unit.
    sample = sampling.read_sample(training, batch, settings.caps(n_classes).batch_rows, rng)
    for_bins = sampling.rows_for_bins(sample, rng)

    # 2. Calibration rows are chosen at random. The exact mode treats them as batch rows: they lose
    #    their labels and join the batch or, like a frozen model's later rows, stay out of all bags.
    split = sampling.split_training(sample, settings, rng)
    joining = split.held[:0] if freezing else split.held
    unlabelled = sampling.unlabelled_rows(sample, joining, rng)

    # 3. Bags depend on counts alone, and their number is binomial, as the paper's theorem needs.
    plan = bags.plan_trees(sample, split, unlabelled, settings, rng)
    bootstraps = [plan.bootstraps]
    scorer_bags = None
    if settings.has_ensemble:
        unit = sample.units.unit
        scorer_bags = bags.draw_scorer_bags(split, unlabelled, unit, settings.n_estimators, rng)
        bootstraps.append(scorer_bags.bootstraps)

    # 4. Bins, and the components of a very wide table, come from training and batch rows together
    #    and use no label, so a swap keeps them.
    seen, reduction = sample, None
    if scorer_bags and not freezing:
        seen, reduction = reduced(sample, for_bins, scorer_bags.each(training), rng, threads)
    with stage("Making bins"):
        encoder = _bins(seen.tables(for_bins), reduction, n_classes)
        codes = sampling.Codes.of(seen, encoder, first=np.append(split.fitting, unlabelled))

    # 5. Each scorer learns from one bag. Its coordinates, like the bins, use no label.
    ensemble = None
    if scorer_bags:
        ensemble = bags.fit_ensemble(
            seen, codes, for_bins, scorer_bags, plan.together, reduction, threads
        )

    # 6. A row is scored only by the bags that left out its unit. The index finds them from its
    #    values, and a held-out row is looked up there just as a batch row is.
    index = InBagIndex.of(sample, bootstraps, unlabelled)
    if freezing:
        index = index.with_rounding(encoder, sample.tables(np.sort(unlabelled))[1])
    if settings.exact:
        drawn = index.find(sample.tables(split.calibrating)[0]).drawn
    else:
        drawn = [each.of(sample.units.unit[split.calibrating]) for each in bootstraps]
    table = seen.tables(split.calibrating)[0]
    calibration = CalibrationRows(
        rows=rows_to_score(table, codes.at(split.calibrating), drawn, ensemble, workers),
        labels=training.labels[split.calibrating],
        groups=None if table.groups is None else table.groups.codes,
        pool=split.pool,
        also_alone=sampling.grown_classes(training, split),
    )

    # 7. The trees learn the classes, and the batch as one class more.
    labels = np.append(training.labels[split.fitting], np.full(len(unlabelled), n_classes))
    n_features = encoder.starts[seen.batch.n_given if reduction else -1]
    data = codes.for_trees(labels, for_bins, n_features, rng)
    forests = bags.grow_forests(data, n_features, plan, settings, rng)

    # 8. A p-value is a batch row's rank among the calibration rows, by the bags that drew neither.
    asked = None
    if isinstance(batch, Table) and not (freezing and settings.exact):
        table, batch_codes = _coded(batch, seen, codes, reduction)
        asked = Batch.of(table, batch_codes, index.find(batch), ensemble)
    calibrated = (calibrate(each, calibration, plan, settings.exact, workers) for each in forests)
    kept, reference, scored = score_as_grown(calibrated, asked, freezing, workers)

    inputs = Inputs(
        sample.training,
        sample.batch,
        len(batch),
        sample.units,
        encoder=None if reduction else encoder,
        n_trees=settings.n_estimators,
    )
    record = _record(training, settings, calibration, reference)
    findings = check_inputs(inputs)
    model = Model(
        training.schema, encoder, index, ensemble, kept, record, findings, reduction=reduction
    )
    return Adapted(model, scored, inputs)


def _bins(tables: list[Table], reduction: Reduction | None, n_classes: int) -> Encoder:
    return reduction.encoder(tables) if reduction else Encoder.fit(*tables, n_classes=n_classes)


def _coded(
    batch: Table, seen: sampling.Sample, codes: sampling.Codes, reduction: Reduction | None
) -> tuple[Table, Bytes]:
    """Return the batch as the scorers and the trees see it. If all was sampled, that is at hand."""
    if len(batch) > len(seen.batch):
        return encoded(batch, codes.encoder, reduction)
    return seen.batch, codes.at(seen.units.n_train + np.arange(len(batch)))


def _record(
    training: Training, settings: Settings, calibration: CalibrationRows, reference: Floats
) -> CalibrationRecord:
    mean, evidence = reference
    return CalibrationRecord(
        training.classes,
        reference=LabelledScores(mean, calibration.labels),
        reference_evidence=evidence if settings.has_ensemble else None,
        reference_groups=calibration.groups,
        pool=calibration.pool,
        n_training=np.bincount(training.labels),
        n_recent=training.n_recent,
        learned=training.learned,
        taught=training.taught,
        proof=settings.proof,
        settings=settings.record(training.seed) | training.encoder_record,
    )
