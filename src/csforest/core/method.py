"""Algorithm 1 of the paper, with this package's additions. `adapt` is the whole of it.

Every step serves one aim: whatever a tree or a scorer knows when it compares a batch row with a
calibration row, it would know just the same had the two rows changed places.
"""

from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from threadpoolctl import threadpool_limits

from csforest.conformal.pools import DEFAULT_ALPHA
from csforest.conformal.split import LabelledScores
from csforest.core import bags, sampling
from csforest.core.index import InBagIndex
from csforest.core.inputs import read_batch, with_vectors
from csforest.core.model import (
    Batch,
    CalibrationRows,
    Model,
    Scored,
    calibrate,
    encoded,
    rows_to_score,
    score_as_grown,
)
from csforest.core.partitions import Partitions
from csforest.core.reduction import reduced
from csforest.core.settings import Settings
from csforest.data.encoding import Encoder
from csforest.data.geometry import with_neighbours
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.diagnostics.checks import check_inputs
from csforest.diagnostics.encoders import on_frozen_ngrams
from csforest.diagnostics.result import Inputs
from csforest.diagnostics.stream import reference_sample
from csforest.discovery.groups import with_drift_explained
from csforest.discovery.reasons import profile_of
from csforest.errors import InputError, extra_module
from csforest.findings import announce, kind_of
from csforest.prediction import Prediction, with_causes
from csforest.runtime.blas import blas_threads
from csforest.runtime.parallel import Threads, choose_workers
from csforest.runtime.progress import stage

Adapted = tuple[Model, Scored | None, Inputs]


def adapt(
    training: Training, batch: RowSource, settings: Settings, freezing: bool = False
) -> Adapted:
    """Fit against one batch. Return the model, the batch's scores, and what the checks saw.

    There are no scores for a batch in partitions, or when `freezing` in the exact mode.
    """
    rng, n_classes = np.random.default_rng(training.seed), len(training.classes)
    n_trees, workers = settings.n_estimators, choose_workers(settings.n_jobs)
    threads = Threads(settings.n_jobs)

    # 1. Training and batch rows are sampled with the same probability. A row's copies, and the rest
    #    of its group, would show which of the two it is, so they enter a bag together, as one unit.
    sample = sampling.read_sample(training, batch, settings.caps(n_classes).batch_rows, rng)
    inputs = Inputs(sample.training, sample.batch, len(batch), sample.units, None, n_trees)
    for_bins = sampling.rows_for_bins(sample, rng)
    # 2. Calibration rows are chosen at random. The exact mode treats them as batch rows: they lose
    #    their labels and join the batch or, like a frozen model's later rows, stay out of all bags.
    split = sampling.split_training(sample, settings, rng)
    unlabelled = sampling.unlabelled_rows(sample, split.held[:0] if freezing else split.held, rng)
    # 3. Bags depend on counts alone, and their number is binomial, as the paper's theorem needs.
    plan = bags.plan_trees(sample, split, unlabelled, settings, rng)
    chosen, seen, reduction = None, sample, None
    if settings.has_ensemble:
        chosen = bags.draw_scorer_bags(split, unlabelled, sample.units.unit, n_trees, rng)
    # 4. Bins, and the components of a very wide table, come from training and batch rows together
    #    and use no label, so a swap keeps them.
    if chosen and not freezing:
        seen, reduction = reduced(sample, for_bins, chosen.each(training), rng, threads)
    with stage("Making bins"):
        if reduction:
            encoder = reduction.encoder(seen.tables(for_bins))
        else:
            encoder = Encoder.fit(*seen.tables(for_bins), n_classes=n_classes)
        codes = sampling.Codes.of(seen, encoder, first=np.append(split.fitting, unlabelled))
    findings = check_inputs(inputs := inputs._replace(encoder=None if reduction else encoder))
    # 5. Each scorer learns from one bag. Its coordinates, like the bins, use no label.
    ensemble, bootstraps = None, [plan.bootstraps]
    if chosen:
        rest = chosen, plan.together, reduction, threads
        ensemble = bags.fit_ensemble(seen, codes, for_bins, *rest)
        bootstraps.append(chosen.bootstraps)
    # 6. A row is scored only by the bags that left out its unit. The index finds them from its
    #    values, and a held-out row is looked up there just as a batch row is.
    index = InBagIndex.of(sample, bootstraps, unlabelled)
    if freezing:
        index = index.with_rounding(encoder, sample.tables(np.sort(unlabelled))[1])
    table, unit = seen.tables(split.calibrating)[0], sample.units.unit[split.calibrating]
    drawn = [each.of(unit) for each in bootstraps]
    if settings.exact:
        drawn = index.find(sample.tables(split.calibrating)[0]).drawn
    rows = rows_to_score(table, codes.at(split.calibrating), drawn, ensemble, workers)
    groups = None if table.groups is None else table.groups.codes
    calibration = CalibrationRows(rows, training.labels[split.calibrating], groups, split.pool)
    # 7. The trees learn the classes, and the batch as one class more.
    labels = np.append(training.labels[split.fitting], np.full(len(unlabelled), n_classes))
    n_features = encoder.starts[seen.batch.n_given if reduction else -1]
    data = codes.for_trees(labels, for_bins, n_features, rng)
    forests = bags.grow_forests(data, n_features, plan, settings, rng)
    # 8. A p-value is a batch row's rank among the calibration rows, by the bags that drew neither.
    asked = None
    if isinstance(batch, Table) and not (freezing and settings.exact):
        if len(batch) == len(sample.batch):  # its codes are at hand
            coded = seen.batch, codes.at(len(training.labels) + np.arange(len(batch)))
        else:
            coded = encoded(batch, encoder, reduction)
        asked = Batch.of(*coded, index.find(batch), ensemble)
    calibrated = (calibrate(each, calibration, plan, settings.exact, workers) for each in forests)
    kept, (mean, evidence), scored = score_as_grown(calibrated, asked, freezing, workers)

    model = Model(
        schema=training.schema,
        encoder=encoder,
        index=index,
        ensemble=ensemble,
        forests=kept,
        classes=training.classes,
        reference=LabelledScores(mean, calibration.labels),
        reference_evidence=evidence if ensemble else None,
        reference_groups=groups,
        pool=split.pool,
        n_training=np.bincount(training.labels),
        n_recent=training.n_recent,
        learned=training.learned,
        settings=settings.record(training.seed) | training.encoder_record,
        findings=findings,
        reduction=reduction,
    )
    return model, scored, inputs


def _with_batch(
    training: Training, X: Any, groups: Any, settings: Settings, freezing: bool = False
) -> tuple[Training, Table | Partitions]:
    """Read the batch, and give both files any vectors and neighbour features."""
    batch = read_batch(training.schema, X, "CSForest", groups)
    training, batch = with_vectors(training, batch, freezing)
    if not settings.n_neighbors:
        return training, batch
    if isinstance(batch, Partitions):
        raise InputError(
            "Neighbour features need the whole batch in memory. Give it as one frame or file, or "
            "do without them."
        )
    import_module("sklearn.neighbors")  # a limit on threads reaches only loaded libraries
    n_threads = effective_n_jobs(settings.n_jobs)
    with blas_threads(n_threads), threadpool_limits(n_threads, "openmp"):
        table, batch = with_neighbours(training.table, batch, settings.n_neighbors, training.seed)
    return replace(training, table=table), batch


def _result(adapted: Adapted, batch: Any, n_jobs: int | None, alpha: float) -> Prediction:
    model, scored, inputs = adapted
    result = model.prediction(scored or batch.score(model, n_jobs), alpha)
    result = with_drift_explained(inputs.training, batch, result)
    return with_causes(result, inputs, Threads(n_jobs))


@blas_threads()
def predict(
    training: Training, X: Any, groups: Any, settings: Settings, alpha: float
) -> Prediction:
    """Return the result for a batch in any form that users give."""
    training, batch = _with_batch(training, X, groups, settings)
    return _result(adapt(training, batch, settings), batch, settings.n_jobs, alpha)


@blas_threads()
def predict_lazily(
    training: Training, X: Any, groups: Any, settings: Settings, alpha: float
) -> Any:
    """Grow the forests now, and return a Dask frame of the results of a batch in partitions."""
    training, batch = _with_batch(training, X, groups, settings)
    if not isinstance(batch, Partitions):
        raise InputError("Give a Dask frame or a Parquet folder, or else use predict_batch.")
    model, _, inputs = adapt(training, batch, settings)
    one_row = Scored.blank(inputs.batch.index[:1], len(model.classes))
    example = model.prediction(one_row, alpha).announced().to_frame()[:0]
    tasks = batch.tasks(model, settings.n_jobs, alpha)
    return extra_module("dask.dataframe", "dask").from_delayed(tasks, example, verify_meta=False)


@blas_threads()
def freeze(training: Training, X: Any, groups: Any, settings: Settings) -> tuple[Model, Prediction]:
    """Return a model for later rows, and the result of the batch that it was fitted against."""
    if settings.n_neighbors is not None:
        raise InputError(
            "A model with neighbour features cannot be frozen: they come from a graph of all the "
            "rows together, so a later row would not be treated as the calibration rows were. "
            "Freeze without them."
        )
    read, batch = _with_batch(training, X, groups, settings, freezing=True)
    model, _, inputs = adapted = adapt(read, batch, settings, freezing=True)
    vectorizer = model.schema.vectorizer
    if settings.exact or (vectorizer and vectorizer.has_ngrams):
        # The batch's rows are in the bags or the n-grams, and the calibration rows are not.
        result = predict(training, X, groups, settings, DEFAULT_ALPHA)
    else:
        result = _result(adapted, batch, settings.n_jobs, DEFAULT_ALPHA)
    lasting = [f for f in model.findings if kind_of(f).outlasts_batch and f.severity != "note"]
    if few := announce(on_frozen_ngrams(inputs)):
        lasting, result = [*lasting, *few], result.with_findings(few)
    # A column that is empty in training takes the kind that it has in the batch.
    kinds = [kind or inputs.batch.columns[at].kind for at, kind in enumerate(model.schema.kinds)]
    schema = model.encoder.schema(replace(model.schema, kinds=kinds))
    model = replace(
        model, reference_novelty=reference_sample(result, batch), profile=profile_of(read)
    )
    return replace(model, schema=schema, findings=tuple(lasting)), result
