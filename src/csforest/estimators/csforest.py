"""The conformalized semi-supervised random forest."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, Literal, Self

from numpy.typing import ArrayLike

from csforest.analysis import runs
from csforest.conformal.pools import DEFAULT_ALPHA, Coverage, check_level
from csforest.core.inputs import read_training
from csforest.core.learning import with_picked, with_recent
from csforest.core.settings import Settings
from csforest.data.annotated import matrix_name
from csforest.estimators import predicting
from csforest.estimators.base import Estimator
from csforest.estimators.frozen import FrozenCSForest
from csforest.findings import announce
from csforest.prediction import Prediction
from csforest.runtime.parameters import RandomState
from csforest.runtime.progress import showing
from csforest.scorers.own import on_refitting


class CSForest(Estimator):
    """Sets of plausible classes for a batch that may hold classes never seen in training.

    `fit` only checks and keeps the labelled rows. Each predict call grows a forest against the
    batch that it is given, so a row's result depends on the other rows of its batch.

    A row of a known class has that class in its set with probability at least 1 - 2 alpha,
    whatever the class shares and whatever new classes are in the batch. About 1 - alpha is what
    one observes. The class itself must not have changed, and rows must be independent, but for
    exact copies, which are recognised, and rows that share a subject, which `groups` names.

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
        "auto" joins the trees with distances and, on wide data, a linear model. That catches
        rare and far-off rows, with the same guarantee. "forest" is the paper's Algorithm 1.
    coverage : "class", "pooled" or "overall"
        Whom coverage is promised for. "class" is each class. "pooled" is each class of 60
        calibration rows or more, and all smaller classes together. "overall" is all known rows
        together. Classes that are taken together must keep their shares in the batch.
    estimator : scikit-learn classifier or pipeline, or None
        Your own model, with `predict_proba`. It is given the rows as you gave them, and is fitted
        anew about 70 times for each batch. It votes beside the trees, by how well it does, and
        informs the best guess. The guarantee is unchanged.
    align : bool
        If the checks find that the known classes have moved, correct the difference between the
        two files without labels, and score the batch again. This is for cells of another
        laboratory. It has no proof, and can hide a new class that is like a known one.
    encoder : str, path, function or None
        What turns texts or images into vectors: a Hugging Face name, a local folder, an .onnx file,
        or a function from a list of items to a matrix. A function must not have learned from the
        labels of the training rows. Without one, text gets n-grams and images their pixels.
    free_text : "auto" or list
        The columns that hold free text. "auto" takes those whose values are many, and are phrases
        rather than codes. Any other text is a category.
    n_jobs : int or None
        The number of threads; -1 is one for each core. An active Dask client is used instead.
        Neither changes a result.
    random_state : int, NumPy generator or None
        The same number gives the same result.
    verbose : bool
        Show progress on standard error.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The known classes, in the order of all columns.
    seed_ : int
        The `random_state` that repeats this model's results.
    n_features_in_ : int
        The number of training columns.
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

    predict_p = predicting.predict_p

    def __init__(
        self,
        n_estimators: int = 3000,
        *,
        w: Literal["auto"] | float = "auto",
        max_features: Literal["sqrt", "log2"] | float | None = "sqrt",
        min_node_size: int = 10,
        max_samples: Literal["auto"] | int | None = "auto",
        n_neighbors: int | None = None,
        calibration: Literal["jackknife", "exact"] = "jackknife",
        evidence: Literal["auto", "forest"] = "auto",
        coverage: Coverage = "class",
        estimator: Any = None,
        align: bool = False,
        encoder: Any = None,
        free_text: Any = "auto",
        n_jobs: int | None = -1,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self.n_estimators = n_estimators
        self.w = w
        self.max_features = max_features
        self.min_node_size = min_node_size
        self.max_samples = max_samples
        self.n_neighbors = n_neighbors
        self.calibration = calibration
        self.evidence = evidence
        self.coverage = coverage
        self.estimator = estimator
        self.align = align
        self.encoder = encoder
        self.free_text = free_text
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _settings(self, **more: Any) -> Settings:
        names = (field.name for field in fields(Settings) if field.name != "recorded")
        return Settings(**{name: getattr(self, name) for name in names}, **more)

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        calibrate_on: ArrayLike | None = None,
        groups: Any = None,
        *,
        within: Any = None,
        layer: str | None = None,
        use_rep: str | None = None,
    ) -> Self:
        """Check and keep the labelled rows.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_rows, n_features)
            Numbers, booleans, times, categories, free text or images (`pathlib.Path` objects or PIL
            images). Values may be missing. A flat list of texts or of images is one column.
        y : array-like of shape (n_rows,)
            Labels of any type.
        calibrate_on : bool array-like of shape (n_rows,), optional
            Only the marked rows calibrate; all rows train. Mark labelled rows that were drawn at
            random from the batch's period, and coverage holds however far the others have drifted.
        groups : array-like of shape (n_rows,), or the name of a column of `X`, optional
            Each row's subject: the patient, site or day that it came from. Coverage is then for
            a row of a new subject. Such a column is never a feature, and is read from a batch too.
        within : the name of a column of `X`, or a list of names, optional
            Each row's subgroup, such as its site, sex or age band. Coverage then holds for each
            class within each subgroup, however their mix changes. Every batch needs this column.
            It is no feature: to make it one as well, copy it under another name.
        layer, use_rep : str, optional
            If `X` is an AnnData object, the layer (or "raw") or the key of `obsm` to use instead of
            its `X`, in batches too. `y`, `groups` and `within` may then name columns of `obs`.

        Returns
        -------
        self
        """
        self._settings()
        announce(on_refitting(self.estimator))
        how = matrix_name(layer, use_rep), self.encoder, self.free_text, within
        self._keep(read_training(X, y, self.random_state, groups, calibrate_on, *how))
        return self

    def calibrate(self, X: Any, y: ArrayLike, groups: Any = None) -> Self:
        """Add labelled rows from the batch's own period, and calibrate on them alone.

        If they are a random sample, as `csforest.sample` gives, coverage holds whatever has
        drifted. A few rows are not enough for each class, so use `coverage="overall"`. The rows may
        stay in the batch. After a further call, these rows only train. A row that the model has
        already, from `fit` or from an earlier call, counts once, under its latest label.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_rows, n_features)
            With the training columns; other columns of a frame are ignored. For a sheet of
            cells, give `batch[sheet.index]`.
        y : array-like of shape (n_rows,)
            Rows without a label are left out. So are those of a class that training lacks, until
            `learn` adds that class. The next result counts both.
        groups : array-like of shape (n_rows,), or the name of a column of `X`, optional
            Each row's subject. Needed if, and only if, `fit` was given subjects.

        Returns
        -------
        CSForest
            This model.
        """
        self._training = with_recent(self._suited_to(None)._training, X, y, groups)
        self.classes_ = self._training.classes
        return self

    def learn(self, X: Any, y: ArrayLike, groups: Any = None) -> Self:
        """Add rows that you picked and named, such as those of a novel group.

        Such rows are no random sample of their class, so they train and never calibrate. A new
        name becomes a class once it has five rows, over all calls. That class shares other classes'
        threshold, and has no promise until random rows of it are given to `calibrate`. A row that
        is given again counts once, under its latest name. `fit` forgets all that was learned.

        Parameters
        ----------
        X : array, sparse matrix, frame or list of shape (n_rows, n_features)
            With the training columns; other columns of a frame are ignored.
        y : array-like of shape (n_rows,)
            New names, or known classes for rows that were flagged wrongly. Blanks are skipped.
        groups : array-like of shape (n_rows,), or the name of a column of `X`, optional
            Each row's subject. Needed if, and only if, `fit` was given subjects.

        Returns
        -------
        CSForest
            This model.
        """
        self._training = with_picked(self._suited_to(None)._training, X, y, groups)
        self.classes_ = self._training.classes
        return self

    def _run(self, function: Callable[..., Any], X: Any, groups: Any, *more: Any) -> Any:
        training = self._suited_to(X)._training
        with showing(bool(self.verbose)):
            return function(training, X, groups, self._settings(recorded=self._recorded()), *more)

    def _prediction(self, X: Any, alpha: float, groups: Any) -> Prediction:
        result: Prediction = self._run(runs.analyse, X, groups, alpha).result
        return result

    def predict_partitions(self, X: Any, alpha: float = DEFAULT_ALPHA, groups: Any = None) -> Any:
        """Grow the forests now, and score a large batch lazily.

        `predict_batch` takes such a batch too, but gathers its result in memory. Each partition is
        computed twice, or up to four times if all of them pass 512 MB, so write a costly Dask frame
        to Parquet first. If a partition's rows may come in another order each time, give their
        subjects as a column. The work goes to any active Dask client, or to the scheduler in
        Dask's own settings.

        Parameters
        ----------
        X : dask.dataframe.DataFrame, or the path of Parquet files
        alpha, groups
            As for `predict_batch`.

        Returns
        -------
        dask.dataframe.DataFrame
            With the columns of `Prediction.to_frame`.
        """
        frame, blank = self._run(runs.predict_lazily, X, groups, check_level(alpha))
        predicting.told(blank)
        return frame

    def freeze(self, X_batch: Any, groups: Any = None) -> FrozenCSForest:
        """Adapt once to a reference batch, and return a model that scores rows one by one.

        Parameters
        ----------
        X_batch : array, sparse matrix, frame or AnnData of shape (n_rows, n_features)
            Rows like those to come. A new class among them is caught better than a later one.
        groups : optional
            As for `predict_batch`.

        Returns
        -------
        FrozenCSForest

        Examples
        --------
        >>> import numpy as np
        >>> from csforest import CSForest
        >>> rng, y = np.random.default_rng(0), np.arange(200) % 2
        >>> X = rng.normal(size=(200, 3)) + 8 * np.eye(3)[y]
        >>> batch = rng.normal(size=(90, 3)) + 8 * np.eye(3)[np.arange(90) % 3]  # class 2 is new
        >>> frozen = CSForest(300, random_state=0).fit(X, y).freeze(batch)
        >>> frozen.predict_batch([[8, 0, 0], [0, 0, 8]]).status.tolist()
        ['single', 'novel']
        """
        model, own = self._run(runs.freeze, X_batch, groups)
        announce(own.raised)
        return FrozenCSForest(model, own, n_jobs=self.n_jobs)
