"""Put the review app together: its routes, behind its guards."""

import re
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from csforest.errors import InputError
from csforest.findings import Finding, listening
from csforest.report.items import reduced
from csforest.runtime.text import visible
from csforest.web.guards import BodyLimit, OnlyThisComputer
from csforest.web.review.access import KeyGuard, Keys
from csforest.web.review.asked import Asked
from csforest.web.review.changes import CHANGES
from csforest.web.review.maps import points_of
from csforest.web.review.pages import PAGES
from csforest.web.review.rendering import page_response, refusal, state_of
from csforest.workflows.reviewing import Reviewing
from csforest.workflows.uploads import MOST_FILES

_LARGEST_FORM = 100_000  # bytes
_SMALL, _LARGE = 320, 1_280  # pixels
_FORMATS = "csv", "xlsx", "parquet"
_SCRIPTS = "app.js", "names.js", "adding.js", "map.js"


def _asked(request: Request, form: Any = ()) -> Asked:
    return Asked(request.app.state.session, {**request.query_params, **dict(form)})


def _page(request: Request) -> Response:
    asked = _asked(request)
    gather = PAGES[request.scope["path"]]
    stamp = state_of(asked.session)["stamp"]  # before the rest, so that no change is missed
    return page_response(asked, f"{gather.__name__}.html", stamp, gather(asked))


def _changed(asked: Asked, path: str) -> Response:
    """Make a change, and say what it was, with any question about it."""
    findings: list[Finding] = []
    with asked.session.changing() as made, listening(findings.append):
        address, words = CHANGES[path](asked)
    said = [*(f"{own.text}." for own in made), words]
    return JSONResponse(
        {
            "said": visible(" ".join(filter(None, said))),
            "question": visible(" ".join(map(str, findings))),
            "action": made[0].id if made else None,
            "address": address,
        }
    )


async def _change(request: Request) -> Response:
    async with request.form(max_files=0) as form:
        return await run_in_threadpool(_changed, _asked(request, form), request.scope["path"])


async def _add(request: Request) -> Response:
    async with request.form(max_files=MOST_FILES) as form:
        asked = _asked(request, form)
        sent = [own for own in form.getlist("files") if isinstance(own, UploadFile)]
        named = [(own.filename, own.file) for own in sent if own.filename]
        key = await run_in_threadpool(asked.session.add, named, asked.text("typed").strip())
    return JSONResponse({"address": f"/?adding={key}"})


def _state(request: Request) -> Response:
    return JSONResponse(state_of(request.app.state.session))


def _map(request: Request) -> Response:
    asked = _asked(request)
    return Response(points_of(asked.view(), asked.search), media_type="application/octet-stream")


def _picture(request: Request) -> Response:
    """Send a picture's pixels, and never its file's own bytes."""
    asked = _asked(request)
    picture = asked.session.contents(asked.batch).picture(asked.row, asked.number("column"))
    content = picture and reduced(picture, _LARGE if asked.text("large") else _SMALL, quality=85)
    if not content:
        raise HTTPException(404, "That picture cannot be read.")
    return Response(content, media_type="image/jpeg")


def _download(request: Request) -> Response:
    asked = _asked(request)
    if (ending := asked.text("format") or _FORMATS[0]) not in _FORMATS:
        raise InputError(f"The format must be one of {', '.join(_FORMATS)}.")
    delivered = bool(asked.text("delivered"))
    path = asked.session.export(asked.batch, ending, delivered)
    stem = re.sub(r"[^\w-]+", "-", asked.batch.name)[:80].strip("-")
    name = f"{stem}-{'delivered' if delivered else 'results'}.{ending}"
    return FileResponse(path, filename=name, background=BackgroundTask(Path.unlink, path))


def _asset(media_type: str, *parts: Any) -> Callable[[Request], Response]:
    content = b"\n".join(part.read_bytes() for part in parts)
    return lambda request: Response(content, media_type=media_type)


def _assets() -> list[Route]:
    """Return the routes of the style and the scripts. No address is ever looked up on the disk."""
    ours = files("csforest.web.review") / "static"
    style = _asset("text/css", files("csforest.report") / "templates/page.css", ours / "app.css")
    scripts = [Route(f"/{name}", _asset("text/javascript", ours / name)) for name in _SCRIPTS]
    return [Route("/app.css", style), *scripts]


def _in_words(request: Request, error: Exception) -> Response:
    if isinstance(error, InputError | ClientDisconnect):
        return refusal(request.scope, 400, str(error))
    if isinstance(error, HTTPException):
        words = "There is no such page." if error.detail == "Not Found" else error.detail
        return refusal(request.scope, error.status_code, words)
    words = f"csforest failed with {error!r}. All earlier changes are saved. Please report this."
    return refusal(request.scope, 500, words)


def review_app(session: Reviewing, keys: Keys, largest_upload: int) -> ASGIApp:
    """Return the app. When it stops, it closes the session."""

    @asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        yield
        session.close()

    form_limit = Middleware(BodyLimit, _LARGEST_FORM, "Type less.")
    remedy = "Use `csforest add`, or start the app with a higher --max-upload."
    upload_limit = Middleware(BodyLimit, largest_upload, remedy)
    routes = [
        *(Route(path, _page) for path in PAGES),
        *(Route(path, _change, methods=["POST"], middleware=[form_limit]) for path in CHANGES),
        Route("/do/add", _add, methods=["POST"], middleware=[upload_limit]),
        Route("/state", _state),
        Route("/map", _map),
        Route("/picture", _picture),
        Route("/download", _download),
        *_assets(),
    ]
    errors = InputError, ClientDisconnect, HTTPException, Exception
    app = Starlette(
        routes=routes, exception_handlers=dict.fromkeys(errors, _in_words), lifespan=lifespan
    )
    app.router.redirect_slashes = False
    app.state.session = session
    return OnlyThisComputer(KeyGuard(app, keys, refusal), refusal)
