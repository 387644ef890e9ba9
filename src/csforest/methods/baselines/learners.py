"""Class probabilities, from our own probability forest or from a scikit-learn classifier."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.base import clone
from sklearn.utils.multiclass import type_of_target

from csforest.conformal.adaptive import DECIMALS
from csforest.features.design import Design
from csforest.features.encoding import Encoder
from csforest.features.framing import Framing
from csforest.forest.bags import Bags, new_seeds
from csforest.forest.growing import Order, grow_forest
from csforest.forest.records import Rules
from csforest.methods.ensemble.panel import Grove, Rows
from csforest.methods.parameters import n_candidates
from csforest.runtime.parallel import Threads

_MIN_NODE_SIZE = 10  # ranger's default for probability trees


class _FittedForest(NamedTuple):
    grove: Grove
    threads: Threads

    def probabilities(self, codes: NDArray[Any]) -> NDArray[np.float64]:
        shares = self.grove.shares(Rows(codes), self.threads)
        total = np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        return np.round(shares / total, DECIMALS)


class _FittedClassifier(NamedTuple):
    classifier: Any  # None if there was only one class to learn
    framing: Framing | None = None

    def probabilities(self, matrix: NDArray[Any]) -> NDArray[np.float64]:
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
        self,
        codes: NDArray[Any],
        labels: NDArray[Any],
        rng: np.random.Generator,
        names: NDArray[Any] | None = None,
    ) -> Fitted:
        """Learn `labels`, which hold every number from 0 to their largest."""
        order, last, n = np.argsort(labels, kind="stable"), int(labels.max()), len(labels)
        data = self.encoder.binned(codes[order], labels[order], rng)
        rules = Rules(n_candidates("sqrt", codes.shape[1]), _MIN_NODE_SIZE, 0, last, -1)
        bags = Bags.plain(new_seeds(rng, self.n_trees), n)
        trees = Order(data, rules, bags, new_seeds(rng, self.n_trees))
        forest = grow_forest(trees, self.threads, "Growing a forest")
        return _FittedForest(Grove(forest, np.arange(last + 1)), self.threads)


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


def _as_named(labels: NDArray[Any], names: NDArray[Any] | None, model: Any) -> NDArray[Any]:
    """Use the names only where they may matter, as some classifiers take only 0, 1, 2."""
    given = [name for name, value in model.get_params().items() if value is not None]
    by_class = any(name.endswith(("class_weight", "constant")) for name in given)
    if names is None or not by_class or len(set(map(type, names.tolist()))) > 1:
        return labels
    own = np.array(names.tolist())
    return np.asarray(own[labels]) if type_of_target(own) in ("binary", "multiclass") else labels


@dataclass(frozen=True)
class ClassifierLearner:
    """Fits a clone of the user's classifier."""

    encoder: Design | Framing
    estimator: Any

    def fit(
        self,
        matrix: NDArray[Any],
        labels: NDArray[Any],
        rng: np.random.Generator,
        names: NDArray[Any] | None = None,
    ) -> Fitted:
        """Do the same. Where its parameters mention classes, it gets them by their `names`."""
        if labels.max() == 0:
            return _FittedClassifier(None)
        model = clone(self.estimator)
        unseeded = [
            name
            for name, value in model.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        model.set_params(**{name: int(rng.integers(2**31)) for name in unseeded})
        framing = self.encoder if isinstance(self.encoder, Framing) else None
        rows = framing.frame(matrix) if framing else matrix
        return _FittedClassifier(model.fit(rows, _as_named(labels, names, model)), framing)


Learner = ForestLearner | ClassifierLearner


def tell_apart(
    learner: Learner, first: NDArray[Any], second: NDArray[Any], rng: np.random.Generator
) -> Fitted:
    """Fit a classifier of the rows `first` (label 0) against the rows `second` (label 1)."""
    labels = np.repeat([0, 1], [len(first), len(second)])
    return learner.fit(np.vstack([first, second]), labels, rng)
