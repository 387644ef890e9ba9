"""Draw figures in one style, as images that a page can hold."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csforest.runtime.text import visible

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PURPLE, GREY, INK = "#56B4E9", "#CC79A7", "#B0B0B0", "#222222"
SERIES = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
CLASS_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, "#882255", "#999933", "#44AA99", "#DDCC33")
MOST_CLASSES = 60  # a plot with one line for each class shows the largest
MARKERS = "os^DvPX"
STATUS_COLOURS = {"single": BLUE, "multiple": GREY, "novel": VERMILION}
_WIDTH = 4.9  # inches: still legible when a phone shrinks it
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "csforest", "text.usetex": False}


def literal(text: object, longest: int = 28) -> str:
    """Return users' text so that Matplotlib does not read it as mathematics."""
    return visible(text, longest).replace("$", r"\$")


def axes_or_new(ax: Axes | None, height: float = 3.5) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure, without the top and right frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(6.4, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def height_for(n_rows: float) -> float:
    """Return the inches that a plot with one line for each class needs."""
    return 1.3 + 0.24 * n_rows


def name_rows(ax: Axes, names: Iterable[str]) -> None:
    """Label the lines of such a plot, first at the top."""
    labels = list(names)
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def legend_above(ax: Axes, *entries: Any, **more: Any) -> None:
    """Put the legend where it hides no data."""
    ax.legend(
        *entries,
        loc="lower right",
        handlelength=1.4,
        handletextpad=0.4,
        bbox_to_anchor=(1, 1),
        borderaxespad=0.1,
        ncols=3,
        frameon=False,
        fontsize="small",
        columnspacing=1,
        **more,
    )


def picture(draw: Callable[[Axes], object], height: float) -> str:
    """Return a plot as the address of an image. Its text stays text, in the reader's fonts."""
    buffer = io.BytesIO()
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((_WIDTH, height), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
