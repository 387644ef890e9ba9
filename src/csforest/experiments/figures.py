"""The paper's figures, each drawn from the results on one data set."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csforest.experiments.protocols import example_1
from csforest.experiments.runs import ALPHA, Line, Results, Run
from csforest.metrics import evaluate
from csforest.report.plots import plot_classes, plot_methods, plot_set_sizes
from csforest.report.rendering import BLUE, GREEN, MARKERS, SERIES, VERMILION, axes_or_new

_STEPS = (50, 100, 150, 200)
SIZE_SWEEPS = {  # (training rows, batch rows) of each class
    "both vary": [(n, n) for n in _STEPS],
    "training varies, batch 200": [(n, 200) for n in _STEPS],
    "batch varies, training 200": [(200, n) for n in _STEPS],
}
_TYPE_II = {"type_ii_inlier": "type II, inliers", "type_ii_outlier": "type II, outliers"}


def _pooled(runs: Sequence[Run]) -> Run:
    labels, sets, classes = zip(*runs, strict=True)
    return Run(np.concatenate(labels), np.vstack(sets), classes[0])


def _mean_and_sd(runs: Sequence[Run], measure: str) -> tuple[float, float]:
    values = [getattr(evaluate(*run), measure) for run in runs]
    return float(np.mean(values)), float(np.std(values, ddof=min(1, len(values) - 1)))


def _figure(n_rows: int, n_columns: int, width: float, height: float, **share: Any) -> Any:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False, **share)


def _share_legend(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    if labels:
        figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)


def _class_bars(run: Run, ax: Axes) -> None:
    plot_classes(run.sets, run.y_true, ax, classes=run.classes, alpha=ALPHA).legend().remove()


def _panels(results: Results, draw: Callable[[Run, Axes], object], height: float) -> Figure:
    """Draw one panel for each setting (down) and method (across)."""
    n_settings = len({line.setting for line in results})
    shape = n_settings, len(results) // n_settings
    figure, grid = _figure(*shape, 13, height * n_settings, sharey="row")
    for ax, (line, runs) in zip(grid.flat, results.items(), strict=True):
        draw(_pooled(runs), ax)
        ax.set_title(f"{line.method}, {line.setting}", fontsize="medium")
        ax.xaxis.label.set_fontsize("small")
    for ax in grid[:, 1:].flat:
        ax.set_ylabel("")
    figure.suptitle(next(iter(results)).data)
    _share_legend(figure, grid[0, 0])
    return figure


def classes(results: Results) -> Figure:
    """Draw each method's bars for each class."""
    return _panels(results, _class_bars, 3)


def set_sizes(results: Results) -> Figure:
    """Draw each method's distribution of set sizes."""
    return _panels(results, lambda run, ax: plot_set_sizes(run.sets, ax).set_ylim(0, 1.08), 2.5)


def example(results: Results) -> Figure:
    """Draw a batch of Example 1, and each method's bars."""
    figure, grid = _figure(1, 1 + len(results), 13, 3)
    batch, first = example_1(0).batch, axes_or_new(grid[0, 0])
    for label, colour, marker in zip("12R", (GREEN, BLUE, VERMILION), MARKERS, strict=False):
        rows = batch.X[batch.y == label]
        first.scatter(rows[:, 0], rows[:, 1], 6, colour, marker=marker, label=label)
    first.set(xlabel="$X_1$", ylabel="$X_2$")
    first.legend(loc="upper right", fontsize="small", handletextpad=0)
    for ax, (line, runs) in zip(grid[0, 1:], results.items(), strict=True):
        _class_bars(_pooled(runs), ax)
        ax.set_title(line.method)
    _share_legend(figure, grid[0, 1])
    return figure


def sample_sizes(results: Results) -> Figure:
    """Draw type II against the number of rows, with one standard deviation."""
    figure, grid = _figure(2, 3, 11, 6, sharex=True, sharey=True)
    data, methods = next(iter(results)).data, dict.fromkeys(line.method for line in results)
    for axes, (measure, name) in zip(grid, _TYPE_II.items(), strict=True):
        for ax, (title, sizes) in zip(axes, SIZE_SWEEPS.items(), strict=True):
            for method, colour, marker in zip(methods, SERIES, MARKERS, strict=False):
                lines = [Line(data, "outliers", *size, method) for size in sizes]
                mean, sd = np.transpose([_mean_and_sd(results[line], measure) for line in lines])
                ax.errorbar(_STEPS, mean, sd, color=colour, marker=marker, ms=4, label=method)
            axes_or_new(ax).set(
                title=title, xticks=_STEPS, xlabel="rows of each class", ylabel=name
            )
            ax.label_outer()
    figure.suptitle(data)
    _share_legend(figure, grid[0, 0])
    return figure


def errors_by_method(results: Results) -> Figure:
    """Draw each method's errors."""
    figure, grid = _figure(1, 1, 6.5, 4.5)
    rates = {line.method: [evaluate(*run) for run in runs] for line, runs in results.items()}
    plot_methods(rates, grid[0, 0])
    return figure
