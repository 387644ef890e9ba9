"""Plots of a prediction. Each function draws on the given axes, or new ones, and returns them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from csforest.metrics import per_class
from csforest.prediction import Prediction
from csforest.report.style import (
    BLUE,
    GREY,
    INK,
    STATUS_COLOURS,
    VERMILION,
    axes_or_new,
    height_for,
    legend_above,
    literal,
    name_rows,
)

_LARGEST_SIZE = 6  # larger sets share one bar


def plot_classes(
    result: Prediction | ArrayLike,
    y_true: ArrayLike,
    ax: Axes | None = None,
    *,
    classes: ArrayLike | None = None,
    alpha: float | None = None,
) -> Axes:
    """Draw the paper's bars: for each true class, only the right label, more than it, or missed.

    For a class that is new, the right answer is the empty set. `result` may also be an array of
    sets, with its `classes` and, for the line at 1 - alpha, its `alpha`.
    """
    table = per_class(y_true, result, classes)
    ax = axes_or_new(ax, height_for(len(table)))
    right = table["only_right"].where(table["known"], table["empty"])
    more = table["right_and_more"]
    rows, left = np.arange(len(table)), np.zeros(len(table))
    for share, colour, label in [
        (right, BLUE, "right answer only"),
        (more, GREY, "right and more"),
        (1 - right - more, VERMILION, "missed"),
    ]:
        ax.barh(rows, share, left=left, color=colour, label=label)
        left = left + share.to_numpy()
    alpha = result.alpha if isinstance(result, Prediction) else alpha
    if alpha is not None:
        ax.vlines(1 - alpha, -0.5, table["known"].sum() - 0.5, color=INK, linestyle="--", lw=1)
    name_rows(ax, (literal(k) + ("" if known else " (new)") for k, known in table["known"].items()))
    ax.set(xlim=(0, 1), xlabel="share of the class's rows")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    legend_above(ax)
    return ax


def plot_set_sizes(result: Prediction | ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw the share of rows with each number of classes in their set."""
    sets = np.asarray(result.sets if isinstance(result, Prediction) else result)
    sizes, top = sets.sum(axis=1), min(sets.shape[1], _LARGEST_SIZE)
    shares = np.bincount(np.minimum(sizes, top), minlength=top + 1) / len(sizes)
    colours = [STATUS_COLOURS["novel"], STATUS_COLOURS["single"], *[GREY] * (top - 1)]
    ax = axes_or_new(ax)
    bars = ax.bar(range(top + 1), shares, color=colours)
    ax.bar_label(bars, [f"{share:.0%}" if share else "" for share in shares], fontsize="small")
    ax.set_xticks(range(top + 1), [*map(str, range(top)), f"{top}{'+' * (top < sets.shape[1])}"])
    ax.set(xlabel=f"classes in the set (mean {sizes.mean():.2f})", ylabel="share of rows")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.margins(y=0.1)
    return ax
