"""What the baselines share: the split into halves, and the choice of classifier."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from csforest.conformal.jackknife import MAX_MEMBERS
from csforest.conformal.pools import Coverage, Pool, calibration_sizes, cohorts, pooled_classes
from csforest.conformal.split import LabelledScores, hold_out
from csforest.errors import InputError
from csforest.features.annotated import matrix_name
from csforest.features.design import Design
from csforest.features.encoding import Encoder
from csforest.features.framing import Framing
from csforest.features.table import Table
from csforest.insight.findings import Finding, announce
from csforest.methods.baselines.learners import (
    ClassifierLearner,
    ForestLearner,
    Learner,
    names_columns,
)
from csforest.methods.ensemble.census import Census, Training
from csforest.methods.ensemble.remarks import on_columns
from csforest.methods.estimator import SetClassifier
from csforest.methods.parameters import (
    RandomState,
    bad_parameter,
    check_count,
    check_coverage,
    check_jobs,
)
from csforest.prediction import Prediction
from csforest.runtime.parallel import Threads
from csforest.runtime.progress import showing


class SplitClassifier(SetClassifier):
    """Splits each class in two: one half to fit on, and one to calibrate."""

    n_jobs: int | None
    verbose: bool
    coverage: Coverage = "class"
    _pool: Pool | None = None
    _learns_from_batch = False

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
        with self._all_or_nothing():
            self._check_parameters()
            self._keep(X, y, matrix=matrix_name(layer, use_rep))
            self._refit()
        return self

    def _refit(self) -> None:
        self._check_parameters()
        rng = np.random.default_rng(self.seed_)
        held = hold_out(self._labels, 0.5, rng)
        sizes = np.bincount(self._labels[held], minlength=len(self.classes_))
        if (pooled := pooled_classes(self.coverage, sizes)).any():
            held = hold_out(cohorts(self._labels, pooled), 0.5, rng)
        self._fitting, self._calibrating = np.flatnonzero(~held), np.flatnonzero(held)
        self._pool = Pool.of(pooled, self._labels[held], rng)
        with showing(bool(self.verbose)):
            self._fit_half(rng)

    def _check_parameters(self) -> None:
        check_jobs(self.n_jobs)
        check_coverage(self.coverage)

    def _fit_half(self, rng: np.random.Generator) -> None:
        """Fit on the rows `_fitting`. A method that needs the batch first does nothing here."""

    def _score_calibration(self, score: Callable[[Table], NDArray[np.float64]]) -> LabelledScores:
        rows = self._calibrating
        scores = score(self._train.take(rows)) if len(rows) else np.zeros((0, len(self.classes_)))
        return LabelledScores(scores, self._labels[rows])

    def _read(self, X: Any, groups: Any) -> tuple[Table, tuple[Finding, ...]]:
        """Return the batch, and warn of what may break the promise."""
        self._check_fitted()
        name = type(self).__name__
        if groups is not None:
            raise InputError(f"{name} takes rows to be independent. For groups, use CSForest.")
        batch = self._schema.read(X, name)
        training = Training(self._train, self._labels, self._labels >= 0)
        found = [*self._on_features, *on_columns(training, batch, learns=self._learns_from_batch)]
        census = Census.of(training, batch)
        if copies := census.repeats.summary(census.n_train, len(batch)):
            risk = f"{name} counts every copy as a row, so its error rates may not hold."
            remedy = "Drop the copies, or use CSForest."
            found.append(Finding("repeats", "warning", f"{copies} {risk}", remedy))
        return batch, announce(found)

    def _result(
        self,
        batch: Table,
        p_values: NDArray[np.float64] | None,
        alpha: float,
        scores: NDArray[np.float64],
        reference: LabelledScores,
        raised: tuple[Finding, ...],
        **more: Any,
    ) -> Prediction:
        sizes = calibration_sizes(self._labels[self._calibrating], len(self.classes_), self._pool)
        more = {"n_calibration": sizes, "pool": self._pool} | more
        more |= {"index": batch.index, "scores": scores, "reference": reference}
        more |= {"notes": tuple(map(str, raised)), "raised": raised}
        more["n_training"] = np.bincount(self._labels)
        result = Prediction(self.classes_, p_values, alpha, settings=self._settings(), **more)
        return self._diagnosis.with_causes(result, batch)

    def _batch_rng(self) -> np.random.Generator:
        """Return a generator for the work on a batch, independent of the one that `fit` used."""
        return np.random.default_rng([self.seed_, 1])


class ForestBaseline(SplitClassifier):
    """A baseline that is built on class probabilities."""

    def _configure(
        self,
        estimator: Any,
        n_estimators: int,
        n_jobs: int | None,
        random_state: RandomState,
        verbose: bool,
    ) -> None:
        self.estimator = estimator
        self.n_estimators = n_estimators
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __init__(
        self,
        estimator: Any = None,
        *,
        n_estimators: int = 500,
        coverage: Coverage = "class",
        n_jobs: int | None = -1,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self._configure(estimator, n_estimators, n_jobs, random_state, verbose)
        self.coverage = coverage

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_count("n_estimators", self.n_estimators, MAX_MEMBERS)
        usable = all(hasattr(self.estimator, name) for name in ("fit", "predict", "get_params"))
        if self.estimator is not None and not usable:
            raise bad_parameter("estimator", self.estimator, "a scikit-learn classifier or None")

    def _learner(self, *tables: Table) -> Learner:
        """Return a learner whose encoding of the columns comes from `tables`."""
        if self.estimator is None:
            return ForestLearner(Encoder.fit(*tables), self.n_estimators, Threads(self.n_jobs))
        wants_frame = tables[0].named and names_columns(self.estimator)
        return ClassifierLearner((Framing if wants_frame else Design).fit(*tables), self.estimator)


class ProbabilityBaseline(ForestBaseline):
    """Learns the classes from the fitting half alone."""

    def _fit_half(self, rng: np.random.Generator) -> None:
        half = self._train.take(self._fitting)
        learner = self._learner(half)
        self._encoder = learner.encoder
        learned, labels = np.unique(self._labels[self._fitting], return_inverse=True)
        self._model = learner.fit(self._encoder.encode(half), labels, rng, self.classes_[learned])
        self._reference = self._score_calibration(self._probabilities)

    def _probabilities(self, table: Table) -> NDArray[np.float64]:
        """Give zero to a pooled class whose rows all calibrate."""
        found = np.zeros((len(table), len(self.classes_)))
        learned = np.unique(self._labels[self._fitting])
        found[:, learned] = self._model.probabilities(self._encoder.encode(table))
        return found


def halves(n_rows: int, rng: np.random.Generator) -> list[tuple[NDArray[np.intp], ...]]:
    """Split a batch at random; return each half that has rows, paired with the other half."""
    first, second = np.array_split(rng.permutation(n_rows), 2)
    return [pair for pair in ((first, second), (second, first)) if len(pair[0])]
