"""The plot of how many rows can be accepted at each error."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from csforest.core.inputs import require_prediction
from csforest.decisions.summary import DEFAULT_MAX_ERROR, wrong_guesses
from csforest.errors import InputError
from csforest.prediction import Prediction
from csforest.report.rendering import BLUE, GREY, VERMILION, axes_or_new, legend_above

_LARGEST_ERROR, _N_POINTS = 0.2, 80


def plot_decisions(
    result: Prediction,
    y_true: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    max_error: float = DEFAULT_MAX_ERROR,
) -> Axes:
    """Draw the share of rows that `decide` accepts, against the error that it is allowed.

    Parameters
    ----------
    result : Prediction
    y_true : array-like of shape (n_rows,), optional
        With these, dots show the error that each share really has.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    max_error : float
        This error is marked.

    Returns
    -------
    matplotlib.axes.Axes
    """
    require_prediction(result)
    decisions = result._decisions(max_error)
    if y_true is not None and len(np.atleast_1d(np.asarray(y_true, object))) != len(result):
        raise InputError(f"Give one true label for each of the result's {len(result):,} rows.")
    levels = np.linspace(0, max(_LARGEST_ERROR, 1.2 * max_error), _N_POINTS + 1)
    shares = [decisions.accepted_at(level).mean() for level in levels]
    ax = axes_or_new(ax)
    ax.plot(levels, shares, color=BLUE, label="at the error allowed")
    if y_true is not None:
        has_label, is_wrong = wrong_guesses(decisions.guesses, result.classes, y_true)
        judged = (decisions.accepted_at(level) & has_label for level in levels)
        errors = [is_wrong[rows].mean() if rows.any() else np.nan for rows in judged]
        ax.plot(errors, shares, color=VERMILION, marker="o", ms=3, lw=0, label="at the true error")
    ax.axvline(max_error, color=GREY, lw=1, zorder=0)
    ax.set(xlabel="error among the accepted rows", ylabel="rows accepted")
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend_above(ax)
    return ax
