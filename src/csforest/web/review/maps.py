"""Send the map of a batch: each row's place and colour."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from csforest.errors import InputError
from csforest.report.rendering import CLASS_COLOURS, GREY, INK
from csforest.workflows.views import Search, View
from csforest.workspace.actions import unspelt
from csforest.workspace.labels import JUNK

_OTHER = "#D8CFC0"
_MOST_NUMBERS = 12


class Legend(NamedTuple):
    """What the colours mean, and where the groups lie."""

    names: list[str]  # as the database spells them; those of the first colours
    entries: list[tuple[str, object]]  # each colour, with its meaning
    groups: list[tuple[int, float, float]]
    n_mapped: int


def _names(view: View) -> list[str]:
    """Return the commonest names in the batch, in a steady order."""
    counts = Counter(view.names.tolist())
    del counts[JUNK]
    return sorted(name for name, _ in counts.most_common(len(CLASS_COLOURS)))


def legend_of(view: View) -> Legend:
    """Describe a map that has been drawn."""
    places = view.contents.places
    assert places is not None
    is_mapped = ~np.isnan(places[:, 0])
    names = _names(view)
    entries: list[tuple[str, object]] = list(zip(CLASS_COLOURS, map(unspelt, names), strict=False))
    entries += [(_OTHER, "any other"), (GREY, "multiple"), (INK, "novel")]
    groups = []
    for group in [own for own in view.scoring.groups if own.likely_new][:_MOST_NUMBERS]:
        if len(own := places[is_mapped & (view.numbers == group.number)]):
            x, y = np.median(own, axis=0).tolist()
            groups.append((group.number, x, y))
    return Legend(names, entries, groups, int(is_mapped.sum()))


def points_of(view: View, search: Search) -> bytes:
    """Return four float32 for each row: x, y, its place in the legend, and whether it matches."""
    if (places := view.contents.places) is None:
        raise InputError("The map has not been drawn yet.")
    names = _names(view)
    colours = np.full(len(places), len(names))
    for at, name in enumerate(names):
        colours[view.names == name] = at
    is_unlabelled = np.ones(len(places), bool)
    is_unlabelled[view.labels.table.index] = False
    colours[is_unlabelled & (view.statuses == "multiple")] = len(names) + 1
    colours[is_unlabelled & (view.statuses == "novel")] = len(names) + 2
    matches = np.zeros(len(places), bool)
    matches[view.find(search._replace(region=None))] = True
    points = np.column_stack([places, colours, matches]).astype("<f4")
    return points[~np.isnan(places[:, 0])].tobytes()
