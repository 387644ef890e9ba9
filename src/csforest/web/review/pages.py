"""The app's pages. Each function gathers what its template shows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from csforest.discovery.groups import CAVEAT, UNGROUPED, Group
from csforest.report.items import Shown
from csforest.runtime.arrays import Indices
from csforest.web.review.asked import Asked
from csforest.web.review.maps import legend_of
from csforest.workflows.contents import Value
from csforest.workflows.guidance import Gains, Progress
from csforest.workflows.reviewing import ROUND
from csforest.workflows.views import View, digest_of_rows
from csforest.workspace.actions import spelt, unspelt

Values = dict[str, Any]
KEYS = "1234567890ABCDEFGHIJKLMN"
_N_LIKELY = 9  # classes that are offered, where there are more than keys
_COLUMNS_OF_A_GROUP, _COLUMNS_OF_A_ROW = 6, 4
_MOST_GROUPS = 60  # on the list; each batch has far fewer that are likely new


def _shown(asked: Asked, view: View, row: int, value: Value) -> Shown:
    if value.kind == "image" and value.text:
        return Shown(value.text, asked.address("/picture", row=row, column=value.column))
    if value.kind == "text":
        return Shown.of_text(value.text, view.contents.excerpts)
    return Shown(value.text)


def _lines(asked: Asked, view: View, rows: Indices, columns: Sequence[int]) -> list[Values]:
    """Return each row's answer, its texts and images, and its other values."""
    return [
        _line(asked, view, row, values)
        for row, values in zip(rows.tolist(), view.contents.values(rows, columns), strict=True)
    ]


def _line(asked: Asked, view: View, row: int, values: list[Value]) -> Values:
    items = view.contents.items
    return {
        "answer": view.answer(row),
        "pieces": [_shown(asked, view, row, own) for own in values if own.column in items],
        "cells": [own for own in values if own.column not in items],
    }


def _whole_row(asked: Asked, view: View, row: int) -> Values:
    return _line(asked, view, row, view.contents.whole_row(row)) | {
        "is_wide": view.contents.is_wide
    }


def _fresh_view(asked: Asked, after: int = 1) -> tuple[View, Values]:
    """Take the last scoring, and have the batch scored again if labels have come since."""
    job = asked.session.rescore(asked.batch, after)
    view = asked.view()
    return view, {"jobs": [job], "n_unknown": asked.session.n_unknown(view.scoring)}


def overview(asked: Asked) -> Values:
    """Say whether a batch can be trusted, what is new and what to do; and then the trends."""
    session = asked.session
    adding = session.background.job(asked.text("adding"))
    if adding and adding.ended.is_set() and not adding.error:
        asked.any_batch = session.batch(adding.value)
    batch = asked.any_batch  # before the status, which must have it
    values = {"status": session.status(), "adding": adding}
    if batch is None:
        return values | {"scoring": None}
    view, freshness = _fresh_view(asked)
    findings = view.scoring.findings
    delivered = session.delivered(batch)
    return {
        **values,
        **freshness,
        "scoring": view.scoring,
        "progress": Progress.of(view, delivered),
        "gains": Gains.of(view, delivered, session.max_error),
        "usable": session.usable_batches(),
        "warnings": [found for found in findings if found.severity != "note"],
        "remarks": [found for found in findings if found.severity == "note"],
    }


def _about(view: View, group: Group, trends: dict[int, Values]) -> Values:
    return {
        "group": group,
        "trend": trends.get(group.number),
        "labels": view.labels_in(group.number),
        "is_dismissed": group.number in view.dismissed,
        "nearest": unspelt(view.renames.latest(spelt(group.nearest_class), view.scoring.revision)),
    }


def _trends(asked: Asked) -> dict[int, Values]:
    return {own["number"]: own for own in asked.session.status()["groups"]}


def groups(asked: Asked) -> Values:
    """List a batch's groups, and those that it had when it was added."""
    view, freshness = _fresh_view(asked)
    trends = _trends(asked)
    cards = []
    for group in view.scoring.groups[:_MOST_GROUPS]:
        lines = _lines(asked, view, np.array(group.typical, np.intp), view.contents.items)
        typical = [piece for line in lines for piece in line["pieces"]]
        cards.append(_about(view, group, trends) | {"typical": typical})
    present = {group.number for group in view.scoring.groups}
    first = asked.session.delivered(asked.batch).groups
    return freshness | {
        "cards": cards,
        "n_groups": len(present),
        "earlier": [trends[own.number] for own in first if own.number in trends.keys() - present],
        "is_reliable": view.scoring.summary["reliable"],
        "caveat": CAVEAT,
    }


def group(asked: Asked) -> Values:
    """Show one group with its rows. The page keeps to one scoring, so that they stay in place."""
    number = asked.number("group")
    view = asked.view(number)
    own = view.group(number)
    members = view.members(number)
    page = asked.page_of(members)
    pin = {"group": number, "scoring": view.scoring.id}
    latest = asked.session.view(asked.batch).scoring
    return _about(view, own, _trends(asked)) | {
        "page": page,
        "lines": _lines(asked, view, page.rows, view.contents.telling([own], _COLUMNS_OF_A_GROUP)),
        "pin": pin,
        "here": asked.address("/group", **pin, page=page.number),
        "digest": digest_of_rows(members),
        "n_kept": int((view.numbers[members] != UNGROUPED).sum()),
        "is_reliable": view.scoring.summary["reliable"],
        "is_outdated": latest.id != view.scoring.id,
        "is_gone": all(other.number != number for other in latest.groups),
    }


def with_keys(names: Sequence[Any]) -> dict[str, Any]:
    """Give each name a key, which it keeps as names are added. A class such as 7 gets its own."""
    own = {str(name).upper(): name for name in names if str(name).upper() in set(KEYS)}
    keys = {spelt(name): key for key, name in own.items()}
    free = (key for key in KEYS if key not in own)
    return {keys.get(spelt(name)) or next(free): name for name in names}


def label(asked: Asked) -> Values:
    """Offer the next row. Nothing shows whether it is a random one, or what the guess is."""
    view, freshness = _fresh_view(asked, ROUND)
    session, batch = asked.session, asked.batch
    delivered = session.delivered(batch)
    values = freshness | {
        "progress": Progress.of(view, delivered),
        "gains": Gains.of(view, delivered, session.max_error),
        "round": ROUND,
        "undoable": session.last_answer(batch),
    }
    if not len(rows := batch.to_label(1)):
        return values | {"line": None}
    row = int(rows[0])
    names = session.space._names()
    if len(names) > len(KEYS):
        names = view.likely_names(row, names, _N_LIKELY)
    return values | {
        "line": _whole_row(asked, view, row),
        "offered": with_keys(names),
        "was_skipped": row in view.labels.passed,
    }


def rows(asked: Asked) -> Values:
    """Find rows, and show them beside the map."""
    view, freshness = _fresh_view(asked)
    session, search = asked.session, asked.search
    found = view.find(search)
    page = asked.page_of(found)
    columns = view.contents.telling(view.scoring.groups, _COLUMNS_OF_A_ROW)
    lines = _lines(asked, view, page.rows, columns)
    for line, row in zip(lines, page.rows.tolist() if view.contents.is_wide else (), strict=False):
        line["cells"] = view.contents.highest(row, _COLUMNS_OF_A_ROW)
    drawing = session.draw(asked.batch, view)
    return freshness | {
        "jobs": [*freshness["jobs"], session.explain(asked.batch, view), drawing],
        "page": page,
        "lines": lines,
        "search": search,
        "fields": asked.search_fields,
        "scoring": view.scoring,
        "digest": digest_of_rows(found),
        "legend": None if drawing else legend_of(view),
        "has_texts": view.contents.has_texts,
    }


def row(asked: Asked) -> Values:
    """Show all of one row, with its answer."""
    view, freshness = _fresh_view(asked)
    return freshness | {
        "jobs": [*freshness["jobs"], asked.session.explain(asked.batch, view)],
        "line": _whole_row(asked, view, asked.row),
        "has_own_label": asked.row in view.labels.answered,
    }


def classes(asked: Asked) -> Values:
    """List the classes with their promises, and all changes."""
    changes = asked.session.changes()
    page = asked.page_of(np.arange(len(changes)))
    return {
        "status": asked.session.status(),
        "page": page,
        "changes": [changes[at] for at in page.rows],
        "last": asked.session.stamp().action,
    }


PAGES: dict[str, Callable[[Asked], Values]] = {
    "/": overview,
    **{f"/{page.__name__}": page for page in (groups, group, label, rows, row, classes)},
}
