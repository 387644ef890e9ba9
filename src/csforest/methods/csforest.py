"""The conformalized semi-supervised random forest."""

from dataclasses import fields
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from csforest.conformal.split import LabelledScores
from csforest.errors import warn
from csforest.methods.base import PValuePredictor, SetClassifier
from csforest.methods.ensemble.adaptation import Adaptation
from csforest.methods.ensemble.settings import Settings
from csforest.methods.parameters import RandomState, check_jobs
from csforest.prediction import Prediction
from csforest.runtime.parallel import Threads
from csforest.runtime.progress import showing

_FEW_TREES = 50  # below this, more than one pair in a thousand has no tree in common


class CSForest(PValuePredictor, SetClassifier):
    """Sets of plausible classes for a batch that may hold classes never seen in training.

    `fit` only checks and keeps the labelled rows. Each predict call grows a forest against the
    batch that it is given, so a row's result depends on the other rows of its batch.

    A row of a known class has that class in its set with probability at least 1 - 2 alpha,
    whatever the class shares and whatever else is in the batch, provided that the class itself
    has not changed. About 1 - alpha is what one observes.

    Parameters
    ----------
    n_estimators : int
        The expected number of trees for each class. About one in seven takes part in any
        one comparison.
    w : "auto" or float
        A tree for one class draws at most `w` rows of the other classes for each batch row.
        Larger values favour telling known classes apart, and smaller ones finding new classes.
        "auto" is 1 for a batch of 1,000 rows or more, and 1000 / n_rows for a smaller one.
    max_features : "sqrt", "log2", int, float or None
        The number, or share, of the features that are tried at each node.
    min_node_size : int
        A node with this many draws or fewer is not split.
    n_jobs : int or None
        The number of threads; -1 is one for each core. It never changes a result.
    random_state : int, NumPy generator or None
    verbose : bool
        Show progress on standard error.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    seed_ : int
        The `random_state` that repeats this model's results.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Present if all training columns had text names.

    References
    ----------
    Han, Xu and Guan (2024). Conformalized Semi-supervised Random Forest for Classification and
    Abnormality Detection. AISTATS.
    """

    def __init__(
        self,
        n_estimators: int = 3000,
        *,
        w: Literal["auto"] | float = "auto",
        max_features: Literal["sqrt", "log2"] | float | None = "sqrt",
        min_node_size: int = 10,
        n_jobs: int | None = -1,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self.n_estimators = n_estimators
        self.w = w
        self.max_features = max_features
        self.min_node_size = min_node_size
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _checked(self) -> Settings:
        check_jobs(self.n_jobs)
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Check and keep the labelled rows.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_rows, n_features)
            Numbers, booleans, times, text or categories. Values may be missing.
        y : array-like of shape (n_rows,)
            Labels of any type.
        """
        self._checked()
        self._keep(X, y)
        return self

    def _cautions(self, n_batch: int) -> list[str]:
        notes = []
        if self.n_estimators < _FEW_TREES:
            notes.append(
                f"{self.n_estimators} trees are too few: a comparison uses only one tree in "
                f"seven, so the sets will be noisy. Use at least {_FEW_TREES}, and 1,000 or more "
                "for results that matter."
            )
        if n_batch == 1:
            notes.append(
                "With a batch of one row the trees cannot learn what is new, so novelty "
                "detection is weak. Coverage still holds. Score more rows together."
            )
        for note in notes:
            warn(note)
        return notes

    def _predict(self, X: Any, alpha: float) -> Prediction:
        batch, threads = self._read(X), Threads(self.n_jobs)
        notes = self._cautions(len(batch))
        p_values, scores = np.empty((2, len(batch), len(self.classes_)))
        with showing(bool(self.verbose)):
            adaptation = Adaptation(self._train, self._labels, batch, self._checked(), self.seed_)
            notes += self._artefacts(batch, adaptation.encoder)
            reference = np.empty((len(self._labels), len(self.classes_)))
            for panel, means in adaptation.panels(threads):
                own = panel.grove.classes
                scored = panel.score(adaptation.batch_rows, threads, "Scoring the batch")
                p_values[:, own], scores[:, own], reference[:, own] = *scored, means
        labelled = LabelledScores(reference, np.sort(self._labels))
        return self._result(batch.index, p_values, alpha, scores, labelled, notes=tuple(notes))
