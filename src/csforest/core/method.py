"""Algorithm 1 of the paper, with this package's additions. `adapt` is the whole of it.

Every step serves one aim: whatever a tree or a scorer knows when it compares a batch row with a
calibration row, it would know just the same had the two rows changed places.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csforest.conformal.selection import CheckedGuesses
from csforest.core import bags, sampling
from csforest.core.alignment import Alignment
from csforest.core.calibration import LabelledRows, calibrate
from csforest.core.index import InBagIndex
from csforest.core.memory import check_memory
from csforest.core.model import Model
from csforest.core.own import OwnEnsemble
from csforest.core.plain import Further, grow_plain_forest
from csforest.core.records import blank_record, grown_classes, with_scores
from csforest.core.reduction import Reduction, reduced
from csforest.core.sampling import Codes, Sample
from csforest.core.scoring import Batch, Coded, Scored, Scorers, View, score_as_grown
from csforest.core.settings import Settings
from csforest.data.encoding import Encoder
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.decisions.guessing import RowScores, check_guesses, check_rows
from csforest.diagnostics.result import Inputs
from csforest.runtime.arrays import Floats, Indices
from csforest.runtime.parallel import Threads, Workers, choose_workers
from csforest.runtime.progress import stage


class Adapted(NamedTuple):
    """What comes of fitting against one batch."""

    model: Model
    scored: Scored | None  # None for a batch in partitions, or when freezing in the exact mode
    inputs: Inputs  # for the checks


def adapt(
    training: Training,
    batch: RowSource,
    settings: Settings,
    freezing: bool = False,
    unknown: Table | None = None,
    alignment: Alignment | None = None,
) -> Adapted:
    """Fit against one batch, and score it. `unknown` holds any recent rows of no known class."""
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
        has_estimator = settings.estimator is not None
        scorer_bags = bags.draw_scorer_bags(
            split, unlabelled, sample.units.unit, settings.n_estimators, rng, has_estimator
        )
        bootstraps.append(scorer_bags.bootstraps)
    n_bags = len(scorer_bags.splits) if scorer_bags else 0
    check_memory(n_classes, len(split.calibrating), n_bags, len(batch) * (not freezing))

    # 4. Bins, and the components of a very wide table, come from training and batch rows together
    #    and use no label, so a swap keeps them. Aligning knows each row's file, so it has no proof.
    seen, reduction = sample, None
    if alignment:
        seen = alignment.of_sample(sample)
    elif scorer_bags and not freezing:
        seen, reduction = reduced(sample, for_bins, scorer_bags.each(training), rng, threads)
    view = alignment or reduction
    with stage("Making bins"):
        encoder = _bins(seen.tables(for_bins), reduction, n_classes)
        codes = Codes.of(seen, encoder, first=np.append(split.fitting, unlabelled))
        labels = np.append(training.labels[split.fitting], np.full(len(unlabelled), n_classes))
        n_features = encoder.starts[seen.batch.n_given if reduction else -1]
        data = codes.for_trees(labels, for_bins, n_features, rng)

    # 5. Each scorer learns from one bag, and so does the user's classifier. Coordinates, like the
    #    bins, use no label. The plain forest serves the best guess, and adds to no score.
    apart = np.random.default_rng([training.seed, 5])
    further = _further(sample, split, codes, view, unknown)
    plain, their_chances = grow_plain_forest(data, plan, codes, further, apart, workers)
    ensemble = own = None
    if scorer_bags:
        ensemble = bags.fit_ensemble(
            seen, codes, for_bins, scorer_bags, plan.together, reduction, threads
        )
        if settings.estimator is not None:
            own = OwnEnsemble.fit(sample, split, scorer_bags, data, codes, settings, apart)
    record = blank_record(sample.training, settings, split)
    scorers = Scorers(ensemble, own, plain, n_classes, record.within.names if record.within else ())

    # 6. A row is scored only by the bags that left out its unit. The index finds them from its
    #    values, and a held-out row is looked up there just as a batch row is.
    index = InBagIndex.of(sample, bootstraps, unlabelled)
    if freezing:
        index = index.with_rounding(encoder, sample.tables(np.sort(unlabelled))[1])
    older, picked = sampling.other_rows(sample, apart)
    known = np.concatenate([split.calibrating, older, picked])
    rows = _coded_training(sample, seen, codes, known)
    if settings.exact:
        drawn = index.find(rows.given).drawn
    else:
        drawn = [each.of(sample.units.unit[known]) for each in bootstraps]
    prepared = scorers.prepare(rows, np.arange(len(known)), drawn, workers)
    labelled = LabelledRows(prepared.rows, training.labels[known], record)

    # 7. The trees learn the classes, and the batch as one class more.
    forests = bags.grow_forests(data, n_features, plan, settings, rng)

    # 8. A p-value is a batch row's rank among the calibration rows, by the bags that drew neither.
    asked = None
    if isinstance(batch, Table) and not (freezing and settings.exact):
        asked = Batch.of(_coded_batch(batch, seen, codes, view), index.find(batch), scorers)
    calibrated = (calibrate(each, labelled, plan, settings.exact, workers) for each in forests)
    keeping = freezing or unknown is not None
    kept, scores, scored = score_as_grown(calibrated, asked, keeping, workers)
    assert prepared.chances is not None
    chances = prepared.chances[: len(split.calibrating)]
    has_grown = grown_classes(sample, record, codes, plain, chances, workers)
    record = with_scores(
        record,
        scores,
        prepared.chances,
        sample.training,
        older,
        picked,
        has_grown,
        settings.has_ensemble,
    )
    model = Model(
        training.schema,
        encoder,
        index,
        ensemble,
        kept,
        record,
        reduction=view,
        plain=plain,
        own=own,
    )

    # 9. The guesses are checked on the labelled rows. One of no known class is always wrong.
    checked = _checked(model, chances, their_chances, unknown, workers)
    if training.n_sampled is not None and training.learned is not None:
        # A learned class that has no calibration rows yet is checked on the rows that it has.
        labels = labelled.labels
        waits = training.learned[labels] & (record.reference.counts() == 0)[labels]
        places = prepared.rows.subgroups
        theirs = RowScores(scores[0], scores[1], prepared.chances, places).take(waits)
        checked = checked.joined(check_rows(record, theirs, labels[waits], np.ones(waits.sum())))
    record = replace(record, checked=checked)
    inputs = Inputs(
        sample.training,
        sample.batch,
        len(batch),
        sample.units,
        encoder=None if view else encoder,
        n_trees=settings.n_estimators,
        scored=np.append(split.calibrating, older),
    )
    return Adapted(replace(model, record=record), scored, inputs)


def _bins(tables: list[Table], reduction: Reduction | None, n_classes: int) -> Encoder:
    return reduction.encoder(tables) if reduction else Encoder.fit(*tables, n_classes=n_classes)


def _further(
    sample: Sample,
    split: sampling.CalibrationSplit,
    codes: Codes,
    view: View | None,
    unknown: Table | None,
) -> Further | None:
    """Return the recent rows that are held out, and then those of no known class."""
    training, parts = sample.training, []
    if training.n_recent and len(split.held):
        rows = split.calibrating
        parts.append(Further.of(training.table.take(rows), codes.at(rows), training.labels[rows]))
    if unknown is not None:
        own = Coded.of(unknown, codes.encoder, view).codes
        parts.append(Further.of(unknown, own, np.full(len(unknown), len(training.classes))))
    return Further.stacked(parts)


def _checked(
    model: Model, chances: Floats | None, further: Floats, unknown: Table | None, workers: Workers
) -> CheckedGuesses:
    """Check the guesses. `further` has the chances of the rows that `_further` returned."""
    n_held = len(further) - (0 if unknown is None else len(unknown))
    others = None
    if unknown is not None:
        scored = model.score(unknown, workers)
        _, mean, evidence, _ = scored.scores
        others = RowScores(mean, evidence, further[n_held:], model.record._places(scored.subgroups))
    return check_guesses(model.record, further[:n_held] if n_held else chances, others)


def _coded_training(sample: Sample, seen: Sample, codes: Codes, rows: Indices) -> Coded:
    given = sample.training.table.take(rows)
    table = given if seen is sample else seen.training.table.take(rows)
    return Coded(given, table, codes.at(rows))


def _coded_batch(batch: Table, seen: Sample, codes: Codes, view: View | None) -> Coded:
    """Encode the batch, unless all of it was sampled, and so has been."""
    if len(batch) > len(seen.batch):
        return Coded.of(batch, codes.encoder, view)
    return Coded(batch, seen.batch, codes.at(seen.units.n_train + np.arange(len(batch))))
