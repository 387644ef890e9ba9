"""What the baselines share: the split into halves, and the classifier that gives probabilities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from csforest.analysis.batch import Analysis
from csforest.conformal.adaptive import DECIMALS
from csforest.conformal.jackknife import MAX_MEMBERS
from csforest.conformal.pools import (
    Coverage,
    Pool,
    calibration_sizes,
    check_coverage,
    cohorts,
    pooled_classes,
)
from csforest.conformal.proofs import Proof
from csforest.conformal.split import LabelledScores, hold_out
from csforest.core.inputs import read_training, with_vectorizer
from csforest.data.annotated import matrix_name
from csforest.data.encoding import Design, Encoder, Framing
from csforest.data.table import Table
from csforest.data.units import Units
from csforest.decisions.guessing import check_guesses
from csforest.diagnostics.checks import check_inputs
from csforest.diagnostics.result import Inputs
from csforest.errors import InputError
from csforest.estimators.base import Estimator
from csforest.findings import announce
from csforest.forest.bags import Bags, new_seeds
from csforest.forest.growing import TreeParameters, grow_forest
from csforest.forest.records import Rules
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Floats, Indices
from csforest.runtime.parallel import Threads
from csforest.runtime.parameters import (
    RandomState,
    bad_parameter,
    check_count,
    check_jobs,
    n_candidates,
)
from csforest.runtime.progress import showing
from csforest.scorers.own import (
    OwnModel,
    as_named,
    check_classifier,
    is_frozen,
    on_refitting,
    seeded_clone,
)
from csforest.scorers.trees import Rows, ScoringForest, SupervisedBaseline

_MIN_NODE_SIZE = 10  # ranger's default for probability trees


class _FittedForest(NamedTuple):
    trees: ScoringForest
    threads: Threads

    def probabilities(self, codes: Array) -> Floats:
        shares = self.trees.shares(Rows(codes), self.threads)
        total = np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        return np.round(shares / total, DECIMALS)


class _FittedClassifier(NamedTuple):
    classifier: Any  # None if there was only one class to learn
    framing: Framing | None = None

    def probabilities(self, matrix: Array) -> Floats:
        model = self.classifier
        if model is None:
            return np.ones((len(matrix), 1))
        matrix = self.framing.frame(matrix) if self.framing else matrix
        if hasattr(model, "predict_proba"):
            return np.round(model.predict_proba(matrix).astype(np.float64), DECIMALS)
        if not hasattr(model, "decision_function"):
            return np.asarray(model.predict(matrix)[:, None] == model.classes_, np.float64)
        margins = model.decision_function(matrix)
        margins = np.column_stack([0 * margins, margins]) if margins.ndim == 1 else margins
        return np.round(softmax(margins, axis=1), DECIMALS)


Fitted = _FittedForest | _FittedClassifier


@dataclass(frozen=True)
class ForestLearner:
    """Fits a random forest of probability trees."""

    encoder: Encoder
    n_trees: int
    threads: Threads

    def fit(
        self, codes: Array, labels: Array, rng: np.random.Generator, names: Array | None = None
    ) -> Fitted:
        """Learn `labels`, which hold every number from 0 to their largest."""
        order, last, n = np.argsort(labels, kind="stable"), int(labels.max()), len(labels)
        data = self.encoder.binned(codes[order], labels[order], rng)
        rules = Rules(n_candidates("sqrt", codes.shape[1]), _MIN_NODE_SIZE, 0, last, -1)
        bags = Bags.plain(new_seeds(rng, self.n_trees), n)
        trees = TreeParameters(data, rules, bags, new_seeds(rng, self.n_trees))
        forest = grow_forest(trees, self.threads, "Growing a forest")
        return _FittedForest(ScoringForest(forest, np.arange(last + 1)), self.threads)


def names_columns(estimator: Any) -> bool:
    """Say whether a classifier chooses columns in a way that needs a frame."""
    from sklearn.compose import ColumnTransformer

    steps = (
        step for step in estimator.get_params().values() if isinstance(step, ColumnTransformer)
    )
    chosen = (columns for step in steps for _, _, columns in step.transformers)
    return any(
        callable(own) or any(isinstance(name, str) for name in np.ravel(np.array(own, object)))
        for own in chosen
    )


@dataclass(frozen=True)
class ClassifierLearner:
    """Fits a clone of the user's classifier."""

    encoder: Design | Framing
    estimator: Any

    def fit(
        self, matrix: Array, labels: Array, rng: np.random.Generator, names: Array | None = None
    ) -> Fitted:
        """Do the same. Where its parameters mention classes, it gets them by their `names`."""
        if labels.max() == 0:
            return _FittedClassifier(None)
        model = seeded_clone(self.estimator, rng)
        framing = self.encoder if isinstance(self.encoder, Framing) else None
        rows = framing.frame(matrix) if framing else matrix
        return _FittedClassifier(model.fit(rows, as_named(labels, names, model)), framing)


Learner = ForestLearner | ClassifierLearner


def tell_apart(learner: Learner, first: Array, second: Array, rng: np.random.Generator) -> Fitted:
    """Fit a classifier of the rows `first` (label 0) against the rows `second` (label 1)."""
    labels = np.repeat([0, 1], [len(first), len(second)])
    return learner.fit(np.vstack([first, second]), labels, rng)


class SplitClassifier(Estimator):
    """Splits each class in two: one half to fit on, and one to calibrate."""

    coverage: Coverage = "class"
    _pool: Pool | None = None
    _learns_from_batch = False
    _proof: Proof

    def fit(
        self, X: Any, y: ArrayLike, *, layer: str | None = None, use_rep: str | None = None
    ) -> Self:
        """Split the labelled rows and fit whatever does not depend on the batch.

        Parameters
        ----------
        X, y, layer, use_rep
            As for `CSForest.fit`.

        Returns
        -------
        self
        """
        self._check_parameters()
        announce(on_refitting(getattr(self, "estimator", None)))
        how = matrix_name(layer, use_rep), self.encoder, self.free_text
        self._keep(read_training(X, y, self.random_state, None, None, *how))
        return self

    def _refit(self, batch: Table | None = None) -> None:
        self._check_parameters()
        rng, labels = np.random.default_rng(self.seed_), self._training.labels
        is_fixed = self._needs_no_rows()
        held = np.ones(len(labels), bool) if is_fixed else hold_out(labels, 0.5, rng)
        sizes = np.bincount(labels[held], minlength=len(self.classes_))
        pooled = pooled_classes(self.coverage, sizes)
        if pooled.any() and not is_fixed:
            held = hold_out(cohorts(labels, pooled), 0.5, rng)
        self._fitting, self._calibrating = np.flatnonzero(~held), np.flatnonzero(held)
        self._pool = Pool.of(pooled, labels[held], rng)
        with showing(bool(self.verbose)):
            # N-grams come from the fitting half alone, or from all rows of both files alike.
            table = self._training.table
            own = table if is_fixed else table.take(self._fitting)
            seen = [own] if batch is None else [table, batch]
            self._training = with_vectorizer(self._training, seen)
            self._fit_half(rng)

    def _check_parameters(self) -> None:
        check_jobs(self.n_jobs)
        check_coverage(self.coverage)

    def _needs_no_rows(self) -> bool:
        """Say whether the classifier is fitted already, so that all rows can calibrate."""
        return False

    def _fit_half(self, rng: np.random.Generator) -> None:
        """Fit on the rows `_fitting`. A method that needs the batch first does nothing here."""

    def _score_calibration(self, score: Callable[[Table], Floats]) -> LabelledScores:
        rows = self._training.take(self._calibrating)
        scores = score(rows.table) if len(rows.labels) else np.zeros((0, len(self.classes_)))
        return LabelledScores(scores, rows.labels)

    def _prediction(self, X: Any, alpha: float, groups: Any) -> Prediction:
        return self._analyse(X, alpha, groups).result

    def _analyse(self, X: Any, alpha: float, groups: Any = None) -> Analysis:
        name = type(self).__name__
        model = self._suited_to(X)
        if groups is not None:
            raise InputError(f"{name} takes rows to be independent. For subjects, use CSForest.")
        batch = model._training.schema.read(X, name)
        vectorizer = model._training.schema.vectorizer
        if self._learns_from_batch and vectorizer and vectorizer.has_ngrams:
            model._refit(batch)
            batch = model._training.schema.read(X, name)
        training = model._training
        inputs = Inputs(
            training,
            batch,
            len(batch),
            Units.of(training, batch),
            baseline=name,
            learns_from_batch=self._learns_from_batch,
        )
        labels = training.labels[model._calibrating]
        common: dict[str, Any] = {
            "p_values": None,
            "index": batch.index,
            "pool": model._pool,
            "n_calibration": calibration_sizes(labels, len(self.classes_), model._pool),
            "n_training": np.bincount(training.labels),
            "proof": self._proof,
            "raised": check_inputs(inputs),
            "settings": self._recorded() | training.encoder_record,
        }
        own = model._predict(batch)
        chances, held_out = model._chances(batch, own, own.pop("rows", model._calibrating))
        result = Prediction(self.classes_, alpha=alpha, chances=chances, **common | own)
        result = replace(result, checked=check_guesses(result, held_out))
        analysis = Analysis(training, batch, result, self.n_jobs)
        analysis.explain_losses(inputs)
        return analysis

    def _predict(self, batch: Table) -> dict[str, Any]:
        """Return the fields of the result that depend on the method.

        `rows` may name the training rows behind `reference`, if they are not `_calibrating`.
        """
        raise NotImplementedError

    def _chances(self, batch: Table, own: dict[str, Any], rows: Indices) -> tuple[Floats, Floats]:
        """Return the probabilities of the classes, for the batch and for the training `rows`."""
        forest = SupervisedBaseline.fit(self._training, Threads(self.n_jobs))
        return forest.scores(batch), forest.held_out_scores(self._training.table, rows)

    def _batch_rng(self) -> np.random.Generator:
        """Return a generator for the work on a batch, independent of the one that `fit` used."""
        return np.random.default_rng([self.seed_, 1])


class ForestBaseline(SplitClassifier):
    """A baseline that is built on class probabilities."""

    def __init__(
        self,
        estimator: Any = None,
        *,
        n_estimators: int = 500,
        coverage: Coverage = "class",
        encoder: Any = None,
        free_text: Any = "auto",
        n_jobs: int | None = -1,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.n_estimators = n_estimators
        self.coverage = coverage
        self.encoder = encoder
        self.free_text = free_text
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_count("n_estimators", self.n_estimators, MAX_MEMBERS)
        usable = all(hasattr(self.estimator, name) for name in ("fit", "predict", "get_params"))
        if self.estimator is not None and not usable:
            raise bad_parameter("estimator", self.estimator, "a scikit-learn classifier or None")
        if self.estimator is not None and is_frozen(self.estimator):
            if self._learns_from_batch:
                raise InputError(
                    f"{type(self).__name__} must fit its classifier against the batch, so it "
                    "cannot take a FrozenEstimator. Use CRF, or give the classifier unfitted."
                )
            check_classifier(self.estimator)

    def _learner(self, *tables: Table) -> Learner:
        """Return a learner whose encoding of the columns comes from `tables`."""
        if self.estimator is None:
            return ForestLearner(Encoder.fit(*tables), self.n_estimators, Threads(self.n_jobs))
        wants_frame = tables[0].named and names_columns(self.estimator)
        return ClassifierLearner((Framing if wants_frame else Design).fit(*tables), self.estimator)


class ProbabilityBaseline(ForestBaseline):
    """Learns the classes from the fitting half alone."""

    _own: OwnModel | None = None  # the user's classifier, if it came fitted

    def _needs_no_rows(self) -> bool:
        return self.estimator is not None and is_frozen(self.estimator)

    def _chances(self, batch: Table, own: dict[str, Any], rows: Indices) -> tuple[Floats, Floats]:
        return own["scores"], own["reference"].scores

    def _fit_half(self, rng: np.random.Generator) -> None:
        self._own = None
        if self._needs_no_rows():
            self._own = OwnModel.of_fitted(self.estimator, self.classes_)
            self._reference = self._score_calibration(self._probabilities)
            return
        half = self._training.table.take(self._fitting)
        learner = self._learner(half)
        self._encoder = learner.encoder
        learned, labels = np.unique(self._training.labels[self._fitting], return_inverse=True)
        self._model = learner.fit(self._encoder.encode(half), labels, rng, self.classes_[learned])
        self._reference = self._score_calibration(self._probabilities)

    def _probabilities(self, table: Table) -> Floats:
        """Give zero to a pooled class whose rows all calibrate."""
        if self._own:
            return self._own.probabilities(self._training.form.rows(table), len(table))
        found = np.zeros((len(table), len(self.classes_)))
        learned = np.unique(self._training.labels[self._fitting])
        found[:, learned] = self._model.probabilities(self._encoder.encode(table))
        return found


def halves(n_rows: int, rng: np.random.Generator) -> list[tuple[Indices, ...]]:
    """Split a batch at random; return each half that has rows, paired with the other half."""
    first, second = np.array_split(rng.permutation(n_rows), 2)
    return [pair for pair in ((first, second), (second, first)) if len(pair[0])]
