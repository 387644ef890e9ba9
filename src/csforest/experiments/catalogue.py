"""Each of the paper's experiments, as a list of lines to measure."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

from matplotlib.figure import Figure

from csforest.estimators.catalogue import PAPER_METHODS
from csforest.experiments import figures
from csforest.experiments.runs import RANDOMIZED_METHODS, WEIGHTS, Line, Results

IMAGES = ("MNIST", "Fashion-MNIST", "CIFAR-10")
SETTINGS = ("outliers", "shift")

_ERRORS = ("type_i", "type_ii")
_ERRORS_APART = ("type_i", "type_ii_inlier", "type_ii_outlier")


class Experiment(NamedTuple):
    """What to run, and what to show of it."""

    title: str
    lines: list[Line]
    measures: tuple[str, ...]
    figure: Callable[[Results], Figure] | None = None  # drawn for each data set
    repeats: int = 10


def _lines(
    data: Sequence[str],
    settings: Sequence[str] = ("outliers",),
    methods: Sequence[str] = PAPER_METHODS,
    sizes: Sequence[tuple[int, int]] = ((500, 500),),
) -> list[Line]:
    return [Line(d, s, *n, m) for d, s, n, m in product(data, settings, sizes, methods)]


_TABLE_1 = _lines(IMAGES, SETTINGS)
_SIZES = sorted({pair for pairs in figures.SIZE_SWEEPS.values() for pair in pairs})

EXPERIMENTS = {
    "example1": Experiment(
        "Example 1: two known classes and a new one",
        _lines(["Example 1"], methods=PAPER_METHODS[:4], sizes=[(200, 200)]),
        _ERRORS_APART,
        figures.example,
        repeats=20,
    ),
    "table1": Experiment("Table 1: outliers, and label shift", _TABLE_1, _ERRORS),
    "randomized": Experiment(
        "Randomized against derandomized ACRF",
        _lines(["MNIST"], SETTINGS, RANDOMIZED_METHODS),
        _ERRORS,
    ),
    "intrusion": Experiment("Network intrusion", _lines(["KDD"]), _ERRORS),
    "xray": Experiment("Chest X-ray", _lines(["X-ray"]), _ERRORS),
    "per-class": Experiment("Quality for each class", _TABLE_1, _ERRORS_APART, figures.classes),
    "set-length": Experiment("Length of the sets", _TABLE_1, ("mean_size",), figures.set_sizes),
    "sizes": Experiment(
        "Varying sample sizes", _lines(IMAGES, sizes=_SIZES), _ERRORS_APART, figures.sample_sizes
    ),
    "five-rows": Experiment(
        "Five batch rows of each class",
        _lines(["MNIST"], methods=["CSForest w=1", *PAPER_METHODS], sizes=[(200, 5)]),
        _ERRORS_APART,
        figures.errors_by_method,
        repeats=100,
    ),
    "w": Experiment(
        "The weight w",
        _lines(IMAGES, methods=[f"CSForest w={w}" for w in WEIGHTS], sizes=[(200, 50)]),
        _ERRORS_APART,
    ),
}
