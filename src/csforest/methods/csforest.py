"""The conformalized semi-supervised random forest."""

from typing import Any

from csforest.methods.engine import Engine
from csforest.methods.estimator import SetClassifier


class CSForest(Engine, SetClassifier):
    """Sets of plausible classes for a batch that may hold classes never seen in training.

    `fit` only checks and keeps the labelled rows. Each predict call grows a forest against the
    batch that it is given, so a row's result depends on the other rows of its batch.

    A row of a known class has that class in its set with probability at least 1 - 2 alpha,
    whatever the class shares and whatever new classes are in the batch. About 1 - alpha is what
    one observes. The class itself must not have changed, and rows must be independent, but for
    exact copies, which are recognised, and rows that share a group, which `groups` declares.

    Parameters
    ----------
    n_estimators : int
        The expected number of trees for each class. About one in seven takes part in any
        one comparison.
    w : "auto" or float
        A tree for one class draws at most `w` rows of the other classes for each batch row.
        Larger values favour telling known classes apart, and smaller ones finding new classes.
        "auto" is 1 for a batch of 1,000 rows or more, and 1000 / n_rows for a smaller one.
        With more than 10 classes it is infinite, so that they all share one forest.
    max_features : "sqrt", "log2", int, float or None
        The number, or share, of the features that are tried at each node. With more than 256
        features it is rounded up a little.
    min_node_size : int
        A node with this many draws or fewer is not split.
    max_samples : "auto", int or None
        The most draws that a tree takes from the batch and from each class. "auto" is 20,000 and
        1,000 to 5,000, which makes time linear in rows; it also caps a class's calibration rows.
    n_neighbors : int or None
        If given (10 is a good value), add features from the neighbour graph of the training and
        batch rows. They shrink the sets much on images, and little on most tables.
    calibration : "jackknife" or "exact"
        "exact" holds out a quarter of each class. Coverage is then at least 1 - alpha, and the
        false discovery rate of `Prediction.discoveries` is controlled, but sets are larger.
    evidence : "auto" or "forest"
        "auto" blends the trees with distances and, on wide data, a linear model. That catches
        rare and far-off rows, with the same guarantee. "forest" is the paper's Algorithm 1.
    coverage : "class", "pooled" or "overall"
        Whom the promise is for. "pooled" keeps it for each class of 60 calibration rows or more,
        and makes one for all smaller classes together. "overall" makes one for all known rows
        together. Such a promise is an average, and needs the same mix of its classes in the batch.
    n_jobs : int or None
        The number of threads; -1 is one for each core. An active Dask client is used instead.
        Neither changes a result.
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

    Examples
    --------
    >>> import numpy as np
    >>> from csforest import CSForest
    >>> rng, y = np.random.default_rng(0), np.arange(200) % 2
    >>> X = rng.normal(size=(200, 3)) + 8 * np.eye(3)[y]
    >>> batch = rng.normal(size=(90, 3)) + 8 * np.eye(3)[np.arange(90) % 3]  # class 2 is new
    >>> result = CSForest(300, random_state=0).fit(X, y).predict_batch(batch)
    >>> result.sets.shape
    (90, 2)
    >>> bool(result.is_novel[2::3].all())
    True

    References
    ----------
    Han, Xu and Guan (2024). Conformalized Semi-supervised Random Forest for Classification and
    Abnormality Detection. AISTATS.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A model pickled before a parameter existed goes on as it did then.
        super().__setstate__({"evidence": "forest", "coverage": "class", **state})
