"""Run one line of an experiment once, and keep its sets so that no run is made twice."""

import math
import warnings
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.errors import CSForestWarning
from csforest.experiments import protocols
from csforest.experiments.datasets import load_dataset
from csforest.experiments.protocols import Dataset, Task
from csforest.methods.catalogue import make_method
from csforest.methods.csforest import CSForest
from csforest.runtime.atomic import replacing
from csforest.version import __version__

ALPHA = 0.05


class Line(NamedTuple):
    """One line of a table."""

    data: str
    setting: str  # "outliers" or "shift"
    n_train: int  # rows of each class; under "shift", of each common class
    n_batch: int
    method: str  # a name from the catalogue; " w=..." may follow "CSForest"


class Run(NamedTuple):
    """What one repeat gave, in the order that `metrics` takes."""

    y_true: NDArray[Any]
    sets: NDArray[np.bool_]
    classes: NDArray[Any]


Results = dict[Line, list[Run]]


@dataclass
class Runner:
    """Makes runs, or reads them from `folder`."""

    folder: Path
    data_folder: Path | None = None
    trees: int | None = None
    n_jobs: int = -1
    _loaded: dict[str, tuple[Dataset, str]] = field(default_factory=dict)

    def load(self, name: str) -> str:
        """Load a data set, and return a digest of its content."""
        if name == "Example 1":
            return ""
        if name not in self._loaded:
            data = load_dataset(name, self.data_folder)
            is_frame = isinstance(data.X, pd.DataFrame)
            content = pd.util.hash_pandas_object(data.X).to_numpy() if is_frame else data.X
            self._loaded[name] = data, joblib.hash((content, data.y))
        return self._loaded[name][1]

    def _task(self, line: Line, seed: int) -> Task:
        if line.data == "Example 1":
            return protocols.example_1(seed, line.n_train)
        data = self._loaded[line.data][0]
        if line.data == "KDD":
            protocol = protocols.intrusions(data, line.n_train)
        elif line.data == "X-ray":
            protocol = protocols.x_rays(line.n_train)
        elif line.setting == "shift":
            protocol = protocols.shift(line.n_train, line.n_train // 5)
        else:
            protocol = protocols.outliers(line.n_train, line.n_batch)
        return protocol.draw(data, seed)

    def _make(self, line: Line, seed: int) -> Run:
        train, batch = self._task(line, seed)
        name, _, w = line.method.partition(" w=")
        model = make_method(name, self.trees, n_jobs=self.n_jobs, random_state=seed)
        if isinstance(model, CSForest):
            model.set_params(evidence="forest")  # the paper's algorithm
        if w:
            model.set_params(w=1 / (1 + math.log(len(batch.y))) if w == "LOG" else float(w))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CSForestWarning)  # the protocol is not the user's
            sets = model.fit(*train).predict_set(batch.X, ALPHA)
        return Run(batch.y, sets, model.classes_)

    def run(self, line: Line, seed: int) -> Run:
        """Return one repeat. A stored run is used only if its data, trees and release match."""
        key = joblib.hash(repr((*line, seed, self.trees, self.load(line.data), __version__)))
        path = self.folder / f"{key}.npz"
        try:
            with np.load(path) as stored:
                return Run(**stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            run = self._make(line, seed)
        with replacing(path) as draft, draft.open("wb") as file:
            np.savez_compressed(file, **run._asdict())
        return run
