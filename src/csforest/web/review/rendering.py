"""Turn a page's values into HTML, and an error into words."""

from collections.abc import Sequence
from typing import Any

from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.types import Scope

from csforest.diagnostics.remedies import ASKING, IN_A_WORKSPACE
from csforest.report.templating import templates
from csforest.runtime.text import as_unicode
from csforest.web.review.asked import Asked
from csforest.workflows.reviewing import Reviewing
from csforest.workspace.actions import spelt

_WIDTH, _HEIGHT, _MARGIN = 96, 24, 3  # of a sparkline, in pixels
_PAGES = templates(["csforest.web.review"])
_WORDS = _PAGES.filters["words"]


def _for_the_app(message: object, longest: int = 1_200) -> Any:
    """Write one of our messages, with the app's way to label in place of the command's."""
    text = str(message).replace(IN_A_WORKSPACE, "Label the rows that the page Label offers.")
    return _WORDS(text.replace(ASKING, "the page Label"), longest)


def _sparkline(values: Sequence[float]) -> list[tuple[float, float]]:
    """Return the points of a small plot whose axis starts at zero."""
    top = max(values, default=0) or 1
    step = (_WIDTH - 2 * _MARGIN) / max(len(values) - 1, 1)
    rise = (_HEIGHT - 2 * _MARGIN) / top
    return [
        (round(_MARGIN + at * step, 1), round(_HEIGHT - _MARGIN - value * rise, 1))
        for at, value in enumerate(values)
    ]


_PAGES.filters |= {"words": _for_the_app, "sparkline": _sparkline, "spelt": spelt}


def state_of(session: Reviewing) -> dict[str, Any]:
    """Return what an open page asks for again and again: has anything changed, and what runs."""
    job = session.background.running
    n_ended = session.background.n_ended
    action, scoring = session.stamp()
    work = job and {"title": job.title, "stage": job.stage, "share": job.share}
    return {"stamp": f"{action and action.id} {scoring} {n_ended}", "work": work}


def _html(template: str, values: dict[str, Any], status: int = 200) -> Response:
    page = _PAGES.get_template(template).render(**values)
    return HTMLResponse(page.encode(errors="backslashreplace"), status)


def page_response(asked: Asked, template: str, stamp: str, values: dict[str, Any]) -> Response:
    """Fill a page, and the frame around it."""
    space = asked.session.space
    frame = {
        "stamp": stamp,
        "workspace": space.folder.name,
        "token": space._records.setup.stored["token"],
        "batch": asked.any_batch,
        "batches": [(own._entry.id, own.name) for own in space][::-1],
        "names": space._names(),
        "to": asked.address,
        "jobs": [],
        "n_unknown": 0,
        "here": None,
    }
    return _html(template, frame | values)


def refusal(scope: Scope, status: int, words: str) -> Response:
    """Answer in words: as a page if the browser is going there, and otherwise for the script."""
    accepted = dict(scope["headers"]).get(b"accept", b"")
    if b"text/html" in accepted:
        return _html("error.html", {"words": words, "is_admitted": status != 403}, status)
    return JSONResponse({"error": as_unicode(words)}, status)
