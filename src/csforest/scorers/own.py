"""Fit and ask a classifier that the user brought."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from csforest.data.labels import positions_in
from csforest.errors import InputError, listing
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Array, Floats, Indices
from csforest.runtime.parameters import bad_parameter

REFITTED = FindingKind("refitted")
_DECIMALS = 6  # so that equal rows tie, however the classifier's sums were rounded


def is_frozen(estimator: Any) -> bool:
    """Say whether a classifier is to be used as it is, without fitting."""
    from sklearn.frozen import FrozenEstimator

    return isinstance(estimator, FrozenEstimator)


def check_classifier(estimator: Any) -> None:
    """Refuse anything that cannot be cloned, fitted and asked for probabilities."""
    if isinstance(estimator, type) or not all(hasattr(estimator, n) for n in ("fit", "get_params")):
        allowed = "a scikit-learn classifier or pipeline, such as LogisticRegression(), or None"
        raise bad_parameter("estimator", estimator, allowed)
    if not hasattr(estimator, "predict_proba"):
        raise InputError(
            f"The estimator {type(estimator).__name__} gives no probabilities (predict_proba). "
            "Wrap it in sklearn.calibration.CalibratedClassifierCV, or choose another."
        )


def on_refitting(estimator: Any) -> list[Finding]:
    """Say so if a classifier is fitted already, since only unfitted copies of it are used."""
    if estimator is None or is_frozen(estimator) or not hasattr(estimator, "classes_"):
        return []
    text = (
        f"The estimator {type(estimator).__name__} is fitted already, but only its parameters are "
        "used: copies of it are fitted anew."
    )
    remedy = (
        "To use it as it is, wrap it in sklearn.frozen.FrozenEstimator, and give `fit` labelled "
        "rows that it has not seen."
    )
    return [REFITTED("note", text, remedy)]


def seeded_clone(estimator: Any, rng: np.random.Generator) -> Any:
    """Return an unfitted copy, with a seed wherever it has none."""
    from sklearn.base import clone

    model = clone(estimator)
    unseeded = [
        name
        for name, value in model.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return model.set_params(**{name: int(rng.integers(2**31)) for name in unseeded})


def as_named(labels: Array, names: Array | None, model: Any) -> Array:
    """Use the names only where they may matter, as some classifiers take only 0, 1, 2."""
    from sklearn.utils.multiclass import type_of_target

    given = [name for name, value in model.get_params().items() if value is not None]
    by_class = any(name.endswith(("class_weight", "constant")) for name in given)
    if names is None or not by_class or len(set(map(type, names.tolist()))) > 1:
        return labels
    own = np.array(names.tolist())
    return np.asarray(own[labels]) if type_of_target(own) in ("binary", "multiclass") else labels


@contextmanager
def _blamed(estimator: Any, action: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # it may fail in any way
        raise InputError(
            f"The estimator {type(estimator).__name__} failed to {action} "
            f"({type(error).__name__}: {error}). It is given the rows as you gave them, with any "
            "categories and gaps. Check that it works on them alone, or put it in a pipeline that "
            "prepares them."
        ) from error


class OwnModel(NamedTuple):
    """The user's classifier, fitted."""

    model: Any
    classes: Indices  # of its columns, as positions among ours; -1 for one that we lack
    n_classes: int

    @classmethod
    def fit(
        cls, estimator: Any, rows: Any, labels: Indices, names: Array, rng: np.random.Generator
    ) -> "OwnModel":
        """Fit a copy on `rows`, whose `labels` are positions in `names`."""
        if is_frozen(estimator):
            return cls.of_fitted(estimator, names)
        present, numbers = np.unique(labels, return_inverse=True)
        with _blamed(estimator, "fit"):
            model = seeded_clone(estimator, rng)
            taught = as_named(np.arange(len(present)), names[present], model)
            model.fit(rows, taught[numbers])
            columns = np.asarray(getattr(model, "classes_", np.sort(taught)))
        return cls(model, present[positions_in(taught, columns)], len(names))

    @classmethod
    def of_fitted(cls, estimator: Any, names: Array) -> "OwnModel":
        """Take a classifier as it is. It must know some of the classes `names`."""
        with _blamed(estimator, "name its classes"):
            own = np.asarray(estimator.classes_)
        if ((classes := positions_in(names, own)) < 0).all():
            raise InputError(
                f"The fitted estimator has the classes {listing(own, 3)}, and the labels are "
                f"{listing(names, 3)}. Give the labels as it was given them."
            )
        return cls(estimator, classes, len(names))

    def probabilities(self, rows: Any, n_rows: int) -> Floats:
        """Return each row's probability of each of our classes."""
        with _blamed(self.model, "predict"):
            own = np.asarray(self.model.predict_proba(rows), np.float64)
        is_sound = own.shape == (n_rows, len(self.classes)) and np.isfinite(own).all()
        if not is_sound or own.min(initial=0) < 0 or own.max(initial=0) > 1 + 1e-6:
            raise InputError(
                f"predict_proba of {type(self.model).__name__} must give one number from 0 to 1 "
                "for each row and class, and it did not. Mend it, or choose another estimator."
            )
        found = np.zeros((n_rows, self.n_classes))
        found[:, self.classes[self.classes >= 0]] = own[:, self.classes >= 0]
        return found.round(_DECIMALS)
