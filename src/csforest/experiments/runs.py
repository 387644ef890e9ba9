"""Run methods on a protocol, keep what has been run, and set the results beside the paper's."""

import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd

from csforest.estimators.catalogue import PAPER_METHODS, make_method
from csforest.estimators.csforest import CSForest
from csforest.experiments import protocols
from csforest.experiments.datasets import encoded_images, load_dataset
from csforest.experiments.protocols import Dataset, Task
from csforest.findings import listening
from csforest.metrics import HEADINGS, Rates, evaluate
from csforest.runtime.arrays import Array, Mask
from csforest.runtime.atomic import replacing
from csforest.version import __version__

Figure = tuple[float, float | None]
# In the order of PAPER_METHODS: type I, its sd, type II, its sd.
_TABLES = {
    ("MNIST", "outliers"): """.049 .006 .091 .008  .048 .004 .237 .019  .049 .008 .890 .021
                              .048 .007 .338 .035  .046 .006 .430 .003  .046 .006 .432 .009""",
    ("MNIST", "shift"): """.048 .016 .291 .038  .042 .007 .556 .040  .046 .016 .968 .022
                           .046 .018 .428 .082  .025 .011 .884 .012  .055 .013 .828 .015""",
    ("CIFAR-10", "outliers"): """.051 .008 .000 .000  .049 .006 .001 .000  .046 .007 .048 .091
                                 .049 .008 .003 .000  .003 .001 .402 .001  .003 .001 .069 .003""",
    ("CIFAR-10", "shift"): """.049 .013 .009 .035  .042 .009 .029 .006  .039 .010 .071 .115
                              .047 .015 .000 .000  .040 .009 .221 .023  .046 .007 .230 .035""",
    ("Fashion-MNIST", "outliers"): """.050 .005 .266 .018  .050 .007 .381 .020  .051 .007 .666 .033
        .051 .006 .514 .021  .051 .006 .537 .013  .046 .005 .481 .019""",
    ("Fashion-MNIST", "shift"): """.038 .009 .311 .040  .038 .009 .311 .040  .038 .013 .584 .066
        .038 .014 .804 .080  .054 .009 .835 .020  .072 .021 .814 .039""",
    ("KDD", "outliers"): """.048 .013 .0001 .000  .047 .014 .0006 .000  .049 .010 .261 .049
                            .030 .004 .467 .104  .000 .000 .857 .000  .001 .001 .019 .004""",
    ("X-ray", "outliers"): """.056 .003 .566 .002  .059 .005 .576 .004  .062 .010 .728 .013
                              .039 .033 .793 .178  .067 .046 .922 .005  .039 .049 .885 .057""",
}
RANDOMIZED_METHODS = ("ACRF-randomized", "ACRFShift-randomized", "ACRF", "ACRFShift")
_RANDOMIZED = {
    ("MNIST", "outliers"): """.049 .007 .702 .017  .053 .007 .681 .014
                              .047 .006 .431 .003  .036 .009 .439 .009""",
    ("MNIST", "shift"): """.025 .007 .884 .014  .055 .013 .828 .015
                           .171 .024 .313 .067  .080 .026 .630 .127""",
}
# For each w: type I, inlier type II and outlier type II, each with its sd. From 2 up all are equal.
WEIGHTS = ("0", "LOG", "1", "1.5", "2", "5", "10", "100")
_SWEEP = {
    "MNIST": """.057 .018 .251 .033 .314 .068  .053 .016 .224 .031 .315 .061
        .058 .014 .119 .018 .346 .065  .055 .016 .106 .014 .349 .068
        .056 .018 .099 .016 .373 .072""",
    "CIFAR-10": """.045 .015 .001 .001 .000 .000  .043 .016 .000 .001 .000 .000
        .043 .016 .000 .001 .000 .000  .043 .014 .000 .001 .000 .000
        .043 .016 .000 .001 .000 .000""",
    "Fashion-MNIST": """.049 .011 .421 .001 .406 .045  .048 .012 .391 .047 .399 .043
        .046 .012 .287 .028 .403 .037  .047 .010 .272 .029 .408 .038
        .048 .012 .262 .032 .410 .034""",
}
_FIVE_ROWS: dict[str, Figure] = {"type_ii_inlier": (0.42, None), "type_ii_outlier": (0.60, None)}
ALPHA = 0.05


def _row(table: str, at: int, measures: tuple[str, ...]) -> dict[str, Figure]:
    numbers = [float(word) for word in table.split()][2 * len(measures) * at :]
    return {name: (numbers[2 * i], numbers[2 * i + 1]) for i, name in enumerate(measures)}


def reported(experiment: str, data: str, setting: str, method: str) -> dict[str, Figure]:
    """Return what the paper reports for one line of an experiment, by measure."""
    errors = ("type_i", "type_ii")
    if experiment in ("table1", "intrusion", "xray"):
        return _row(_TABLES[data, setting], PAPER_METHODS.index(method), errors)
    if experiment == "randomized":
        return _row(_RANDOMIZED[data, setting], RANDOMIZED_METHODS.index(method), errors)
    if experiment == "w":
        at = min(WEIGHTS.index(method.rpartition("=")[2]), WEIGHTS.index("2"))
        return _row(_SWEEP[data], at, ("type_i", "type_ii_inlier", "type_ii_outlier"))
    if experiment == "five-rows" and method == "CSForest w=1":
        return _FIVE_ROWS
    return {}


class Line(NamedTuple):
    """One line of a table."""

    data: str
    setting: str  # "outliers" or "shift"
    n_train: int  # rows of each class; under "shift", of each common class
    n_batch: int
    method: str  # a name from the catalogue; " w=..." may follow "CSForest"


class Run(NamedTuple):
    """What one repeat gave, in the order that `metrics` takes."""

    y_true: Array
    sets: Mask
    classes: Array


Results = dict[Line, list[Run]]


@dataclass
class Runner:
    """Makes runs, or reads them from `folder`."""

    folder: Path
    data_folder: Path | None = None
    trees: int | None = None
    n_jobs: int = -1
    cifar: tuple[Path, str] | None = None  # its images and their encoder, in place of features
    _loaded: dict[str, tuple[Dataset, str]] = field(default_factory=dict)

    def load(self, name: str) -> str:
        """Load a data set, and return a digest of its content."""
        if name == "Example 1":
            return ""
        if name not in self._loaded:
            if name == "CIFAR-10" and self.cifar:
                data = encoded_images(*self.cifar)
            else:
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
        with listening(lambda _: None):  # the protocol is not the user's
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


def _written(mean: float, sd: float | None) -> str:
    if np.isnan(mean):
        return "-"
    centre = f"{mean:.4f}" if 0 < mean < 0.001 else f"{mean:.3f}"
    return centre if sd is None else f"{centre} ± {sd:.3f}"


def summarised(repeats: Sequence[Rates], measures: Sequence[str]) -> dict[str, str]:
    """Return "mean ± sd" of each measure, under its heading."""
    frame = pd.DataFrame(repeats)
    return {
        HEADINGS[name]: _written(
            frame[name].mean(), frame[name].std() if frame[name].count() > 1 else None
        )
        for name in measures
    }


def beside_the_paper(experiment: str, results: Results, measures: Sequence[str]) -> pd.DataFrame:
    """Return one row for each line, with the paper's figures where it has any."""
    rows = []
    for line, runs in results.items():
        row = {"data": line.data, "setting": line.setting}
        row |= {"train, batch": f"{line.n_train}, {line.n_batch}", "method": line.method}
        row |= {"repeats": str(len(runs))} | summarised([evaluate(*run) for run in runs], measures)
        theirs = reported(experiment, line.data, line.setting, line.method)
        rows.append(row | {f"paper: {HEADINGS[m]}": _written(*theirs[m]) for m in theirs})
    table = pd.DataFrame(rows).fillna("-")
    return table.drop(columns=[c for c in ("setting", "train, batch") if table[c].nunique() == 1])


def markdown(table: pd.DataFrame) -> str:
    """Write a table of our own text as Markdown."""
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
