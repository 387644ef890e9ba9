"""Plots of a prediction. Each function draws on the given axes, or new ones, and returns them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from csforest.core.inputs import batch_rows
from csforest.data.vectors import Vectorizer
from csforest.discovery.groups import NovelGroups
from csforest.discovery.maps import flat_map
from csforest.metrics import HEADINGS, Rates, evaluate, per_class
from csforest.prediction import Prediction
from csforest.report.rendering import (
    BLUE,
    CLASS_COLOURS,
    GREY,
    INK,
    MOST_CLASSES,
    STATUS_COLOURS,
    VERMILION,
    axes_or_new,
    height_for,
    legend_above,
    literal,
    name_rows,
)
from csforest.runtime.arrays import Array, Indices
from csforest.runtime.text import percent

_LARGEST_SIZE = 6  # larger sets share one bar
_MOST_MAPPED, _MOST_NUMBERS = 1_000, 8
_LABEL = np.array([0.07, 0.08])  # the room that a number takes, as a share of the axes


def plot_classes(
    result: Prediction | ArrayLike,
    y_true: ArrayLike,
    ax: Axes | None = None,
    *,
    classes: ArrayLike | None = None,
    alpha: float | None = None,
) -> Axes:
    """Draw the paper's bars: for each true class, only the right label, more than it, or missed.

    For a class that is new, the right answer is the empty set.

    Parameters
    ----------
    result : Prediction, or bool array of shape (n_rows, n_classes)
    y_true : array-like of shape (n_rows,)
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    classes : array-like, optional
        The label of each column, if `result` is an array.
    alpha : float, optional
        For the line at 1 - alpha, if `result` is an array.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = per_class(y_true, result, classes)
    table = table[table["rows"].rank(method="first", ascending=False) <= MOST_CLASSES]
    ax = axes_or_new(ax, height_for(len(table)))
    right = table["only_right"].where(table["known"], table["empty"])
    more = table["right_and_more"]
    rows, left = np.arange(len(table)), np.zeros(len(table))
    for share, colour, label in [
        (right, BLUE, "right only"),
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
    """Draw the share of rows with each number of classes in their set.

    Parameters
    ----------
    result : Prediction, or bool array of shape (n_rows, n_classes)
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    sets = np.asarray(result.sets if isinstance(result, Prediction) else result)
    sizes, top = sets.sum(axis=1), min(sets.shape[1], _LARGEST_SIZE)
    shares = np.bincount(np.minimum(sizes, top), minlength=top + 1) / len(sizes)
    colours = [STATUS_COLOURS["novel"], STATUS_COLOURS["single"], *[GREY] * (top - 1)]
    ax = axes_or_new(ax)
    bars = ax.bar(range(top + 1), shares, color=colours)
    ax.bar_label(bars, [percent(share) if share else "" for share in shares], fontsize="small")
    ax.set_xticks(range(top + 1), [*map(str, range(top)), f"{top}{'+' * (top < sets.shape[1])}"])
    ax.set(xlabel=f"classes in the set (mean {sizes.mean():.2f})", ylabel="share of rows")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.margins(y=0.1)
    return ax


def _largest_classes(result: Prediction) -> Indices:
    return np.sort(np.argsort(-result.sets.sum(axis=0), kind="stable")[:MOST_CLASSES])


def plot_p_values(result: Prediction, ax: Axes | None = None) -> Axes:
    """Draw for each class a histogram of the p-values of the rows that it accepts.

    A class's own rows give a flat one. A heap on the left is drift, or another class nearby.

    Parameters
    ----------
    result : Prediction
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    shown, p_values = _largest_classes(result), result.defined_p_values
    ax = axes_or_new(ax, height_for(1.6 * len(shown)))
    edges, suspect = np.linspace(result.alpha, 1, 11), result.drift()["suspect"].to_numpy()
    for row, k in enumerate(shown):
        counts = np.histogram(p_values[:, k], edges)[0]
        base, colour = row + 0.4, VERMILION if suspect[k] else BLUE
        heights = 0.8 * counts / max(counts.max(), 1)
        ax.stairs(base - heights, edges, baseline=base, fill=True, color=colour)
        ax.hlines(base, 0, 1, color=GREY, lw=0.5)
    name_rows(ax, (literal(result.classes[k]) + " (suspect)" * int(suspect[k]) for k in shown))
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.6), xlabel="p-value of the accepted rows")
    return ax


def plot_shares(result: Prediction, ax: Axes | None = None) -> Axes:
    """Draw each class's share in training beside its estimated share in the batch.

    Parameters
    ----------
    result : Prediction
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    shown = np.append(_largest_classes(result), -1)
    table = result.prevalence().iloc[shown]
    training = np.append(result.n_training / result.n_training.sum(), 0)[shown]
    ax, rows = axes_or_new(ax, height_for(1.3 * len(shown))), np.arange(len(shown))
    reach = np.nan_to_num([table["share"] - table["low"], table["high"] - table["share"]])
    table = table.fillna(0)
    ax.barh(rows - 0.2, training, 0.38, color=GREY, label="training")
    ax.barh(rows + 0.2, table["share"], 0.38, xerr=reach, color=BLUE, label="batch (95% interval)")
    name_rows(ax, map(literal, table.index))
    ax.set(xlabel="share of rows", xlim=(0, None))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend_above(ax)
    return ax


def plot_errors(result: Prediction, y_true: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw type I and type II error against alpha. Type I should follow the diagonal.

    Parameters
    ----------
    result : Prediction
    y_true : array-like of shape (n_rows,)
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    alphas = np.geomspace(0.005, max(0.3, result.alpha), 16)
    rates = np.array([evaluate(y_true, replace(result, alpha=alpha))[:2] for alpha in alphas])
    ax = axes_or_new(ax)
    ax.plot(alphas, rates[:, 0], color=BLUE, marker="o", ms=3, label="type I")
    ax.plot(alphas, rates[:, 1], color=VERMILION, marker="s", ms=3, label="type II")
    ax.plot(alphas, alphas, color=INK, linestyle="--", lw=1, label="aim for type I")
    ax.axvline(result.alpha, color=GREY, lw=1, zorder=0)
    ax.set(
        xlabel=f"alpha (this run: {result.alpha:g})", ylabel="error", xlim=(0, None), ylim=(0, None)
    )
    legend_above(ax)
    return ax


def plot_methods(rates: Mapping[str, Sequence[Rates]], ax: Axes | None = None) -> Axes:
    """Draw each method's errors: the mean over its repeats, with one standard deviation.

    Parameters
    ----------
    rates : mapping
        From each method's name to a list of `metrics.Rates`, one for each repeat.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, rows = axes_or_new(ax, height_for(2 * len(rates))), np.arange(len(rates))
    frames = [pd.DataFrame(repeats) for repeats in rates.values()]
    for measure, colour, offset in [
        ("type_i", GREY, -0.27),
        ("type_ii_inlier", BLUE, 0),
        ("type_ii_outlier", VERMILION, 0.27),
    ]:
        mean, sd = np.nan_to_num([[f[measure].mean(), f[measure].std()] for f in frames]).T
        ax.barh(rows + offset, mean, 0.26, xerr=sd, color=colour, label=HEADINGS[measure])
    name_rows(ax, map(literal, rates))
    ax.set(xlim=(0, 1.02), xlabel="error (lower is better)")
    legend_above(ax)
    return ax


def _free_place(beside: Array, taken: list[Array]) -> Array:
    """Return the nearest place for a label that is inside the square, and clear of the others."""
    steps = np.mgrid[-5:6, -5:6].reshape(2, -1).T
    places = beside + _LABEL * (steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")] + 0.5)
    is_free = ((places >= 0) & (places <= 1)).all(axis=1)
    for other in taken:
        is_free &= (np.abs(places - other) >= 0.99 * _LABEL).any(axis=1)
    return np.asarray(places[is_free.argmax()])


def plot_map(
    result: Prediction, X: Any, ax: Axes | None = None, *, groups: NovelGroups | None = None
) -> Axes:
    """Draw a sample of the batch `X` in two dimensions (t-SNE), by class, with group numbers.

    Parameters
    ----------
    result : Prediction
    X : array, sparse matrix, frame or AnnData of shape (n_rows, n_features)
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    groups : NovelGroups, optional
        From `novel_groups`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    rows = np.sort(np.random.default_rng(0).permutation(len(result))[:_MOST_MAPPED])
    table = batch_rows(X, result).take(rows)
    if not table.n_encoded and (vectorizer := Vectorizer.fit(table, None, [table])):
        table = vectorizer(table)
    points = flat_map(table)
    ax, status, sets = axes_or_new(ax, 4.5), result.status[rows], result.sets[rows]
    single = sets & (status == "single")[:, None]
    largest = np.sort(np.argsort(-single.sum(axis=0), kind="stable")[: len(CLASS_COLOURS)])
    layers = [
        (single[:, k], colour, "o", literal(result.classes[k], 18))
        for k, colour in zip(largest, CLASS_COLOURS, strict=False)
    ]
    layers += [
        (single.any(axis=1) & ~single[:, largest].any(axis=1), "#D8CFC0", "o", "another class"),
        (status == "multiple", GREY, "s", "multiple"),
        (status == "novel", INK, "^", "novel"),
    ]
    size = 10 if len(rows) > 500 else 20
    drawn = {
        ax.scatter(
            points[own, 0], points[own, 1], size, colour, marker=marker, lw=0, rasterized=True
        ): name
        for own, colour, marker, name in layers
        if own.any()
    }
    numbers, taken = groups.labels[rows] if groups else np.zeros(0, int), list[Array]()
    for number in np.unique(numbers[numbers > 0])[:_MOST_NUMBERS]:
        own = points[numbers == number]
        centre = own[np.linalg.norm(own - np.median(own, axis=0), axis=1).argmin()]
        taken.append(_free_place(centre, taken))
        style: dict[str, Any] = {
            "weight": "bold",
            "ha": "center",
            "va": "center",
            "color": "#B34700",
        }
        line = {"arrowstyle": "-", "lw": 0.6, "color": "#B34700", "shrinkA": 0, "shrinkB": 0}
        halo = [withStroke(linewidth=2.5, foreground="white")]
        ax.annotate(
            str(number),
            tuple(centre),
            tuple(taken[-1]),
            arrowprops=line,
            path_effects=halo,
            **style,
        )
    ax.set(xticks=[], yticks=[], xlim=(-0.04, 1.04), ylim=(-0.04, 1.04))
    ax.spines[:].set_visible(False)
    legend_above(ax, list(drawn), list(drawn.values()), markerscale=1.5)
    return ax
