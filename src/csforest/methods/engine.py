"""From labelled rows and a batch to a result or a frozen model.

The command uses this without scikit-learn, whose import would be a third of a short run.
"""

from dataclasses import fields
from functools import partial
from importlib import import_module
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from csforest.conformal.levels import check_level
from csforest.conformal.pools import Coverage
from csforest.errors import InputError, extra_module
from csforest.features.annotated import Annotated, is_anndata, matrix_name
from csforest.features.joining import given_once, joined
from csforest.features.neighbours import with_neighbours
from csforest.features.table import Schema, Table
from csforest.insight.causes.repeats import find_oversampling
from csforest.insight.findings import Finding, announce
from csforest.methods.base import SetLearner
from csforest.methods.ensemble import remarks
from csforest.methods.ensemble.adaptation import Adaptation
from csforest.methods.ensemble.census import Training
from csforest.methods.ensemble.outcome import Outcome
from csforest.methods.ensemble.panel import Scores
from csforest.methods.ensemble.partitions import Partitions
from csforest.methods.ensemble.scorer import Scored, Scorer
from csforest.methods.ensemble.settings import Settings
from csforest.methods.frozen.model import FrozenCSForest
from csforest.methods.parameters import RandomState, check_jobs, check_mask
from csforest.methods.predicting import DEFAULT_ALPHA, PValuePredictor
from csforest.methods.recent import read_recent
from csforest.prediction import Prediction
from csforest.runtime.cluster import choose_workers
from csforest.runtime.parallel import Threads
from csforest.runtime.progress import showing

_LASTING = "repeats", "groups", "unlabelled", "leak"  # findings that bear on any later rows too


class Engine(PValuePredictor, SetLearner):
    """All that `CSForest` does, without being a scikit-learn estimator."""

    _on_recent: tuple[Finding, ...] = ()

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
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _method_name(self) -> str:
        return "CSForest" if type(self) is Engine else super()._method_name()

    def _checked(self) -> Settings:
        check_jobs(self.n_jobs)
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        calibrate_on: ArrayLike | None = None,
        groups: Any = None,
        *,
        layer: str | None = None,
        use_rep: str | None = None,
    ) -> Self:
        """Check and keep the labelled rows.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_rows, n_features)
            Numbers, booleans, times, text or categories. Values may be missing.
        y : array-like of shape (n_rows,)
            Labels of any type.
        calibrate_on : bool array-like of shape (n_rows,), optional
            Only the marked rows calibrate; all rows train. Mark labelled rows that were drawn at
            random from the batch's period, and coverage holds however far the others have drifted.
        groups : array-like of shape (n_rows,), or the name of a column of `X`, optional
            The subject, site or day that each row came from. The promise is then for a row from
            a new group. Such a column is never a feature, and gives a batch its groups too.
        layer, use_rep : str, optional
            If `X` is an AnnData object, the layer (or "raw") or the key of `obsm` to use instead of
            its `X`, in batches too. `y` and `groups` may then name columns of `obs`.

        Returns
        -------
        self
        """
        self._checked()
        with self._all_or_nothing():
            self._keep(X, y, groups, matrix_name(layer, use_rep))
            if is_anndata(X) and isinstance(calibrate_on, str):
                calibrate_on = Annotated.of(X, self._schema.matrix)[calibrate_on]
            marked = check_mask("calibrate_on", calibrate_on, len(self._labels))
            self._mark(self._train, self._labels, marked, np.zeros_like(marked))
            self._on_recent = ()
        return self

    def _mark(
        self,
        table: Table,
        labels: NDArray[np.intp],
        marked: NDArray[np.bool_],
        earlier: NDArray[np.bool_],
    ) -> None:
        rows = given_once(table, labels, marked, earlier)
        self._train, self._labels, self._marked = table.take(rows), labels[rows], marked[rows]

    def calibrate(self, X: Any, y: ArrayLike, groups: Any = None) -> Self:
        """Add labelled rows from the batch's own period, and calibrate on them alone.

        If they are a random sample, as `csforest.sample` gives, coverage holds whatever has
        drifted. A few rows do not go round the classes, so use `coverage="overall"`. The rows may
        stay in the batch. After a further call, these rows only train. A row that the model has
        already, from `fit` or from an earlier call, counts once.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_rows, n_features)
            With the training columns; other columns of a frame are ignored. For a sheet of
            cells, give `batch[sheet.index]`.
        y : array-like of shape (n_rows,)
            Rows without a label, and those of a class that training lacks, are left out. The next
            result counts both.
        groups : array-like of shape (n_rows,), or the name of a column of `X`, optional
            Needed if, and only if, `fit` had groups.

        Returns
        -------
        CSForest
            This model.
        """
        model = self._suited_to(X)
        if not self._schema.named and isinstance(X, pd.DataFrame) and isinstance(y, pd.Series):
            X = X.drop(
                columns=[y.name] if isinstance(y.name, str) else [], errors="ignore"
            )  # a sheet from `sample`
        table = model._schema.read(X, self._method_name(), groups)
        y = model._schema.as_rows(X)[y] if is_anndata(X) and isinstance(y, str) else y
        if (table.groups is None) != (self._train.groups is None):
            raise InputError(
                "The training rows and the recent rows must both have groups, or neither."
            )
        rows, labels, self._on_recent = read_recent(y, len(table), self.classes_)
        marked = np.repeat([False, True], [len(self._labels), len(rows)])
        earlier = np.pad(self._marked & ~self._marked.all(), (0, len(rows)))
        self._mark(
            joined(model._train, table.take(rows)), np.append(self._labels, labels), marked, earlier
        )
        self._schema = Schema.of(self._train, self._schema.group_column, self._schema.matrix)
        return self

    def _inputs(self, X: Any, groups: Any) -> tuple[Training, Table | Partitions]:
        """Return the training rows and the batch, with any neighbour features."""
        batch, train = self._rows(X, groups), self._train
        if n_neighbors := self._checked().n_neighbors:
            if isinstance(batch, Partitions):
                raise InputError(
                    "Neighbour features need the whole batch in memory. Give it as one frame or "
                    "file, or do without them."
                )
            import_module("sklearn.neighbors")  # a limit reaches only the libraries that are loaded
            with threadpool_limits(effective_n_jobs(self.n_jobs)):
                train, batch = with_neighbours(train, batch, n_neighbors, self.seed_)
        return Training(train, self._labels, self._marked), batch

    def _adapt(
        self, training: Training, batch: Table | Partitions, mix: bool = True
    ) -> tuple[Adaptation, Outcome]:
        """Prepare the forests for a batch, and warn of whatever weakens them."""
        raised = announce(
            [*self._on_features, *self._on_recent, *remarks.on_sizes(self.n_estimators, len(batch))]
        )
        threads = Threads(self.n_jobs)
        adaptation = Adaptation(training, batch, self._checked(), self.seed_, threads, mix)
        census, sample = adaptation.census, adaptation.sample
        raised += announce(
            [
                *remarks.on_copies(census, len(batch)),
                *find_oversampling(census.values, census.repeats, self._labels, self.classes_),
                *remarks.on_recent(census, training.marked),
                *(() if adaptation.sites else remarks.on_groups(training.table, sample)),
                *remarks.on_columns(training, sample, adaptation.encoder),
            ]
        )
        outcome = Outcome(
            self.classes_,
            adaptation.reference,
            np.bincount(self._labels),
            self._settings(),
            raised,
            adaptation.reference_groups,
            adaptation.reference_evidence if adaptation.blend else None,
            adaptation.pool,
            0 if self._marked.all() else int(self._marked.sum()),
            adaptation.sites,
        )
        return adaptation, outcome

    def _grown(self, adaptation: Adaptation) -> Scorer:
        panels = list(adaptation.panels(choose_workers(self.n_jobs)))
        return Scorer(
            self._schema, adaptation.encoder, panels, adaptation.register, adaptation.blend
        )

    def _score(
        self, batch: Table | Partitions, adaptation: Adaptation, scorer: Scorer | None = None
    ) -> Scored:
        """Score the batch. Without `scorer`, each forest is dropped as soon as it has been used."""
        if isinstance(batch, Partitions):
            return batch.score(scorer or self._grown(adaptation), self.n_jobs)
        workers, codes = choose_workers(self.n_jobs), adaptation.codes_of(batch)
        panels = scorer.panels if scorer else adaptation.panels(workers)
        scorer = Scorer(self._schema, adaptation.encoder, [], adaptation.register, adaptation.blend)
        return scorer.score_with(panels, len(self.classes_), batch, codes, workers)

    def _predict(self, X: Any, alpha: float, groups: Any) -> Prediction:
        with showing(bool(self.verbose)):
            training, batch = self._inputs(X, groups)
            adaptation, outcome = self._adapt(training, batch)
            result = outcome.prediction(self._score(batch, adaptation), alpha)
        return self._diagnosis.with_causes(result, adaptation.sample, adaptation.census.is_resent)

    def predict_partitions(self, X: Any, alpha: float = DEFAULT_ALPHA, groups: Any = None) -> Any:
        """Grow the forests now, and score a large batch lazily.

        `predict_batch` takes such a batch too, but gathers its result in memory.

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
        alpha, (training, batch) = check_level(alpha), self._suited_to(None)._inputs(X, groups)
        if not isinstance(batch, Partitions):
            raise InputError("Give a Dask frame or a Parquet folder, or else use predict_batch.")
        with showing(bool(self.verbose)):
            adaptation, outcome = self._adapt(training, batch)
            scorer = self._grown(adaptation)
        blank = Scores(*np.ones((3, 1, len(self.classes_))))
        one_row = Scored.of_strangers(adaptation.sample.take(np.arange(1)), blank)
        example = outcome.prediction(one_row, alpha).at(alpha)
        tasks = batch.tasks(scorer, self.n_jobs, partial(outcome.frame, alpha))
        dask_frames = extra_module("dask.dataframe", "dask")
        return dask_frames.from_delayed(tasks, meta=example.to_frame()[:0], verify_meta=False)

    def freeze(self, X_batch: Any, groups: Any = None) -> FrozenCSForest:
        """Adapt once to a reference batch, and return a model that scores rows one by one.

        Parameters
        ----------
        X_batch : array, sparse matrix, frame or AnnData of shape (n_rows, n_features)
            Rows like those to come. Power is aimed at any new class among them.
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
        return self._suited_to(X_batch)._frozen(X_batch, groups)

    def _frozen(self, X_batch: Any, groups: Any) -> FrozenCSForest:
        if self.n_neighbors is not None:
            raise InputError(
                "A model with neighbour features cannot be frozen: they come from a graph of all "
                "the rows together, so a later row would not be treated as the calibration rows "
                "were. Freeze without them."
            )
        training, batch = self._inputs(X_batch, groups)
        with showing(bool(self.verbose)):
            # Fresh rows are in no bag, so the exact mode's held-out rows must be in none either;
            # the reference rows then need a forest of their own.
            adaptation, outcome = self._adapt(training, batch, mix=False)
            scorer = self._grown(adaptation)
            if self.calibration == "exact":
                own = self._predict(X_batch, DEFAULT_ALPHA, groups)
            else:
                own = outcome.prediction(self._score(batch, adaptation, scorer), DEFAULT_ALPHA)
                own = self._diagnosis.with_causes(
                    own, adaptation.sample, adaptation.census.is_resent
                )
        frozen = scorer._replace(schema=scorer.encoder.schema(self._schema))
        lasting = tuple(f for f in outcome.raised if f.kind in _LASTING and f.severity != "note")
        return FrozenCSForest(
            frozen, outcome._replace(raised=lasting), [0, 0], own, n_jobs=self.n_jobs
        )
