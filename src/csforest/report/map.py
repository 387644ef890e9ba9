"""The batch in two dimensions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray
from sklearn.manifold import TSNE

from csforest.features.geometry import layout
from csforest.insight.groups import NovelGroups
from csforest.methods.base import batch_rows
from csforest.prediction import Prediction
from csforest.report.style import CLASS_COLOURS, GREY, INK, axes_or_new, legend_above, literal

_MOST_MAPPED, _MOST_NUMBERS = 1_000, 8
_LABEL = np.array([0.07, 0.08])  # the room that a number takes, as a share of the axes


def _flat(points: NDArray[np.float32]) -> NDArray[np.float64]:
    """Return the points in the unit square."""
    if points.shape[1] > 2 and len(points) > 10:
        # With long steps and a mild exaggeration, each of the two phases has settled by its first
        # check, after 50 steps; no gradient is too large to stop there.
        flatten = TSNE(
            perplexity=min(30, len(points) / 4),
            early_exaggeration=4,
            learning_rate=max(len(points) / 5, 50),
            min_grad_norm=1e9,
            angle=0.8,
            random_state=0,
        )
        points = flatten.fit_transform(points)
    flat = np.pad(points, ((0, 0), (0, 1)))[:, :2].astype(np.float64)
    return np.asarray((flat - flat.min(axis=0)) / np.maximum(np.ptp(flat, axis=0), 1e-12))


def _free_place(beside: NDArray[Any], taken: list[NDArray[Any]]) -> NDArray[Any]:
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
    points = _flat(layout([batch_rows(X, result).take(rows)], seed=0)[0].values)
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
    numbers, taken = groups.labels[rows] if groups else np.zeros(0, int), list[NDArray[Any]]()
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
