"""Run CSForest on a batch in any form that users give: to analyse it, or to freeze a model."""

from dataclasses import replace
from importlib import import_module
from typing import Any

from joblib import effective_n_jobs
from threadpoolctl import threadpool_limits

from csforest.analysis.aligning import after_aligning, not_aligned, why_not_align
from csforest.analysis.batch import Analysis
from csforest.conformal.pools import DEFAULT_ALPHA
from csforest.conformal.proofs import ALIGNED_FILES
from csforest.core import method
from csforest.core.alignment import Alignment
from csforest.core.inputs import read_batch, with_vectors
from csforest.core.model import Model
from csforest.core.partitions import Partitions
from csforest.core.scoring import Scored
from csforest.core.settings import Settings
from csforest.data.geometry import with_neighbours
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.diagnostics.checks import check_inputs
from csforest.diagnostics.encoders import on_frozen_ngrams
from csforest.diagnostics.losses import strange_rows
from csforest.diagnostics.stream import reference_sample
from csforest.discovery.reasons import profile_of
from csforest.errors import InputError, extra_module
from csforest.findings import kind_of
from csforest.prediction import Prediction
from csforest.runtime.blas import blas_threads

Rows = Table | Partitions


def _both_files(
    training: Training, X: Any, groups: Any, freezing: bool = False
) -> tuple[Training, Rows]:
    """Read the batch, and give both files the vectors of any texts and images."""
    return with_vectors(training, read_batch(training.schema, X, "CSForest", groups), freezing)


def _adapt(training: Training, batch: Rows, settings: Settings) -> method.Adapted:
    """Run the method, with neighbour features if the settings ask for them."""
    unknown = training.unknown_rows()
    if not settings.n_neighbors:
        return method.adapt(training, batch, settings, unknown=unknown)
    if isinstance(batch, Partitions):
        raise InputError(
            "Neighbour features need the whole batch in memory. Give it as one frame or file, or "
            "do without them."
        )
    import_module("sklearn.neighbors")  # a limit on threads reaches only loaded libraries
    n_threads = effective_n_jobs(settings.n_jobs)
    tables = [training.table, batch] if unknown is None else [training.table, batch, unknown]
    with blas_threads(n_threads), threadpool_limits(n_threads, "openmp"):
        table, batch, *rest = with_neighbours(tables, settings.n_neighbors, training.seed)
    unknown = rest[0] if rest else None
    return method.adapt(replace(training, table=table), batch, settings, unknown=unknown)


def _checked(adapted: method.Adapted) -> method.Adapted:
    """Give the model what the checks find in the rows themselves."""
    return adapted._replace(model=replace(adapted.model, findings=check_inputs(adapted.inputs)))


def _result(batch: Any, adapted: method.Adapted, n_jobs: int | None, alpha: float) -> Prediction:
    model, scored, _ = adapted
    return model.prediction(scored or batch.score(model, n_jobs), alpha)


def _analysis(
    training: Training, batch: Any, adapted: method.Adapted, n_jobs: int | None, alpha: float
) -> Analysis:
    analysis = Analysis(training, batch, _result(batch, adapted, n_jobs, alpha), n_jobs)
    analysis.explain_losses(adapted.inputs)
    return analysis


def _aligned_if_need_be(
    training: Training, batch: Rows, adapted: method.Adapted, settings: Settings, alpha: float
) -> Analysis:
    """Align the files and score again, but only if most of the known classes have moved."""
    result = _result(batch, adapted, settings.n_jobs, alpha)
    inputs, alignment = adapted.inputs, None
    reason = why_not_align(result, inputs, batch)
    if reason is None:
        alignment = Alignment.fit(
            training.table, inputs.batch, len(training.classes), training.seed
        )
    if alignment:
        again = method.adapt(
            training, batch, settings, unknown=training.unknown_rows(), alignment=alignment
        )
        aligned = _result(batch, again, settings.n_jobs, alpha)
        if strange_rows(aligned).sum() < strange_rows(result).sum():
            result = aligned.with_findings(after_aligning(result), proof=ALIGNED_FILES)
        else:
            alignment, reason = None, "it was tried, and no more rows fitted a class than before"
    if not alignment:
        result = result.with_findings([not_aligned(reason)])
    analysis = Analysis(training, batch, result, settings.n_jobs, alignment)
    analysis.explain_losses(inputs)
    return analysis


@blas_threads()
def analyse(training: Training, X: Any, groups: Any, settings: Settings, alpha: float) -> Analysis:
    """Score a batch, and check the result."""
    training, batch = _both_files(training, X, groups)
    adapted = _checked(_adapt(training, batch, settings))
    if settings.align:
        return _aligned_if_need_be(training, batch, adapted, settings, alpha)
    return _analysis(training, batch, adapted, settings.n_jobs, alpha)


@blas_threads()
def predict_lazily(
    training: Training, X: Any, groups: Any, settings: Settings, alpha: float
) -> tuple[Any, Prediction]:
    """Grow the forests now, and return a Dask frame of the results of a batch in partitions.

    Also return a result of one blank row, which has the findings that need no scores.
    """
    training, batch = _both_files(training, X, groups)
    if not isinstance(batch, Partitions):
        raise InputError("Give a Dask frame or a Parquet folder, or else use predict_batch.")
    if settings.align:
        raise InputError(
            "Whether to align depends on the scores of the whole batch, so they cannot be left "
            "for later. Use predict_batch, which takes such a batch too."
        )
    model, _, inputs = _checked(_adapt(training, batch, settings))
    blank = model.prediction(Scored.blank(inputs.batch.index[:1], len(training.classes)), alpha)
    tasks = batch.tasks(model, settings.n_jobs, alpha)
    frames = extra_module("dask.dataframe", "dask")
    return frames.from_delayed(tasks, blank.to_frame()[:0], verify_meta=False), blank


@blas_threads()
def freeze(training: Training, X: Any, groups: Any, settings: Settings) -> tuple[Model, Prediction]:
    """Return a model for later rows, and the result of the batch that it was fitted against."""
    if settings.n_neighbors is not None:
        raise InputError(
            "A model with neighbour features cannot be frozen: they come from a graph of all the "
            "rows together, so a later row would not be treated as the calibration rows were. "
            "Freeze without them."
        )
    if settings.align:
        raise InputError(
            "A model that aligns cannot be frozen: each batch needs a correction of its own. Drop "
            "--align (align=True). If the rows have drifted, calibrate on random ones first."
        )
    read, batch = _both_files(training, X, groups, freezing=True)
    unknown = read.unknown_rows()
    adapted = _checked(method.adapt(read, batch, settings, freezing=True, unknown=unknown))
    model, _, inputs = adapted
    vectorizer = model.schema.vectorizer
    if settings.exact or (vectorizer and vectorizer.has_ngrams):
        # The batch's rows are in the bags or the n-grams, and the calibration rows are not.
        analysis = analyse(training, X, groups, settings, DEFAULT_ALPHA)
    else:
        analysis = _analysis(read, batch, adapted, settings.n_jobs, DEFAULT_ALPHA)
    on_ngrams = tuple(on_frozen_ngrams(inputs))
    # A frozen model is kept for long, and must not hold on to the rows.
    result = analysis.result.with_findings(on_ngrams, _analysis=None)
    lasting = [f for f in model.findings if kind_of(f).outlasts_batch and f.severity != "note"]
    # A column that is empty in training takes the kind that it has in the batch.
    kinds = [kind or inputs.batch.columns[at].kind for at, kind in enumerate(model.schema.kinds)]
    frozen = replace(
        model,
        schema=model.encoder.schema(replace(model.schema, kinds=kinds)),
        findings=(*lasting, *on_ngrams),
        reference_novelty=reference_sample(result, batch),
        profile=profile_of(read),
    )
    return frozen, result
