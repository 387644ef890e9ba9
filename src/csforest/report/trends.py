"""The page of a workspace's trends."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from csforest.errors import InputError
from csforest.findings import Finding
from csforest.report.rendering import (
    CLASS_COLOURS,
    MARKERS,
    axes_or_new,
    legend_above,
    literal,
    picture,
)
from csforest.report.templating import write_page
from csforest.runtime.atomic import PathLike
from csforest.workspace.space import Workspace
from csforest.workspace.status import status_of

_MOST_LINES, _MOST_TICKS = 6, 8
_HEIGHT = 3.3  # inches
Lines = Mapping[str, Sequence[float]]


def _draw(batches: Sequence[str], lines: Lines, what: str, ax: Axes) -> None:
    axes_or_new(ax)
    styles = zip(lines.values(), CLASS_COLOURS, MARKERS, strict=False)
    drawn = [ax.plot(own, color=colour, marker=mark, ms=4)[0] for own, colour, mark in styles]
    ticks = range(len(batches) - 1, -1, -math.ceil(len(batches) / _MOST_TICKS))
    ax.set_xticks(ticks, [literal(batches[at], 12) for at in ticks], rotation=30, ha="right")
    ax.set(ylabel=what, ylim=(0, None), xlim=(-0.3, len(batches) - 0.7))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend_above(ax, drawn, [literal(name, 18) for name in lines])


def _largest(shares: Sequence[Mapping[Any, float]], absent: float, prefix: str = "") -> Lines:
    """Return the lines of the names that reach the highest shares."""
    names = dict.fromkeys(name for own in shares for name in own)
    ranked = sorted(names, key=lambda name: -max(own.get(name, 0) for own in shares))
    return {
        f"{prefix}{name}": [own.get(name, absent) for own in shares]
        for name in ranked[:_MOST_LINES]
    }


def _figures(batches: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """Return each plot that has something to show, with its caption."""

    def column(name: str) -> list[Any]:
        return [own[name] for own in batches]

    plots = {
        "Rows that were accepted, and rows that fitted no class, as delivered.": (
            {"accepted": column("accepted"), "flagged": column("flagged")},
            "share of the batch",
        ),
        "Accepted rows that random labels later showed to be wrong. Few rows stand behind each.": (
            {"wrong": column("error")} if any(column("checked")) else {},
            "share of the checked rows",
        ),
        "The largest classes.": (_largest(column("classes"), math.nan), "estimated share"),
        "The largest groups that were likely new on delivery.": (
            _largest(column("groups"), 0, "group "),
            "share of the batch",
        ),
    }
    return [
        (picture(partial(_draw, column("batch"), lines, what), _HEIGHT), caption)
        for caption, (lines, what) in plots.items()
        if lines
    ]


def write_trends(workspace: Workspace, path: PathLike) -> None:
    """Write one self-contained page of a workspace's batches, classes and groups over time.

    Parameters
    ----------
    workspace : Workspace
    path : str or path
    """
    if not isinstance(workspace, Workspace):
        raise InputError(f"Expected a Workspace, not {type(workspace).__name__}.")
    status = status_of(workspace)
    findings = [Finding(**own) for own in status["latest"]["findings"]] if status["latest"] else []
    write_page(
        "trends.html",
        path,
        **status,
        warnings=[found for found in findings if found.severity != "note"],
        figures=_figures(status["batches"]) if status["batches"] else [],
        command="csforest status FOLDER --report PAGE.html",
        notices=[],
    )
