"""The routes of the endpoint, behind its guards."""

import asyncio
import base64
import json
import time
from contextlib import suppress
from functools import cached_property
from typing import Any

from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from csforest.errors import InputError
from csforest.web.guards import BodyLimit, OnlyThisComputer, is_key
from csforest.web.serve.metrics import CONTENT_TYPE, Metrics
from csforest.web.serve.openapi import description_of, example_request
from csforest.web.serve.waiting import Queue
from csforest.workflows.requests import BadRow, TooLarge
from csforest.workflows.service import Service

_PATIENCE = 60  # seconds, for a body to arrive
_HUNG_UP = 499  # nobody gets this status; it is nginx's for the same case


def _json(content: Any, status: int = 200) -> Response:
    """Answer in ASCII, which can hold any text that a user has."""
    return Response(json.dumps(content, separators=(",", ":")), status, None, "application/json")


def _refusal(scope: Scope, status: int, words: str) -> Response:
    return _json({"error": words}, status)


def _in_words(error: Exception) -> Response:
    if isinstance(error, BadRow):
        return _json({"error": str(error), "row": error.row, "column": error.column}, 422)
    if isinstance(error, HTTPException):
        return _json({"error": error.detail}, error.status_code)
    if isinstance(error, TimeoutError):
        return _json({"error": f"The body took over {_PATIENCE} seconds to arrive."}, 408)
    if isinstance(error, ClientDisconnect):
        return _json({"error": "The client has hung up."}, _HUNG_UP)
    return _json({"error": str(error)}, 413 if isinstance(error, TooLarge) else 400)


class KeyGuard:
    """Asks for the key, as a bearer token or as a browser's password. A probe needs none."""

    def __init__(self, app: ASGIApp, key: str) -> None:
        self._app = app
        self._key = key

    def _has_key(self, scope: Scope) -> bool:
        scheme, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
        if scheme.lower() == "basic":
            with suppress(ValueError):
                given = base64.b64decode(given).decode().partition(":")[2]
        return is_key(given.strip(), self._key)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Check the request."""
        answer = self._app
        if scope["type"] == "http" and scope["path"] != "/health" and not self._has_key(scope):
            answer = _refusal(scope, 401, "Send the key, in the header Authorization: Bearer KEY.")
            answer.headers["WWW-Authenticate"] = 'Basic realm="csforest"'
        await answer(scope, receive, send)


class Endpoint:
    """The routes of one service. The others are answered while rows are being scored."""

    def __init__(self, service: Service, api: dict[str, Any]) -> None:
        self._service = service
        self._api = api
        self._metrics = Metrics(service)
        self._queue = Queue(service)

    def _refused(self, error: Exception) -> Response:
        if not isinstance(error, InputError | HTTPException | TimeoutError | ClientDisconnect):
            self._metrics.count_refusal(500)
            raise error
        response = _in_words(error)
        self._metrics.count_refusal(response.status_code)
        return response

    async def predict(self, request: Request) -> Response:
        """Score the rows of a request."""
        start = time.perf_counter()
        try:
            async with asyncio.timeout(_PATIENCE):
                body = await request.body()
        except (HTTPException, TimeoutError, ClientDisconnect) as error:
            return self._refused(error)
        if isinstance(lines := await self._queue.answer(request, body), Exception):
            return self._refused(lines)
        alarm = self._service.alarm
        response = _json({"rows": lines, "warning": alarm and str(alarm)})
        self._metrics.count_answer(lines, time.perf_counter() - start)
        return response

    async def health(self, request: Request) -> Response:
        """Say that the model is ready. A warning is no reason to restart it, so that is 200 too."""
        return _json({"status": "ready", "warned_at": self._service.watch.warned_at})

    async def metrics(self, request: Request) -> Response:
        """Give the counts."""
        return Response(self._metrics.text(), media_type=CONTENT_TYPE)

    def openapi(self, request: Request) -> Response:
        """Describe the endpoint for programs."""
        return _json(self._api)

    @cached_property
    def _page(self) -> bytes:
        from csforest.report.templating import templates

        example = json.dumps(example_request(self._service), ensure_ascii=False)
        template = templates(["csforest.web.serve"]).get_template("endpoint.html")
        page = template.render(api=self._api, classes=self._service.class_names, example=example)
        return page.encode(errors="backslashreplace")

    def docs(self, request: Request) -> Response:
        """Describe it for people."""
        return HTMLResponse(self._page)


def endpoint_app(
    service: Service,
    name: str,
    largest_body: int,
    key: str | None,
    is_open: bool,
) -> ASGIApp:
    """Return the app. Without a key it answers only this computer, unless it `is_open`."""
    endpoint = Endpoint(service, description_of(service, name, largest_body, bool(key)))
    limit = Middleware(BodyLimit, largest_body, "Send fewer rows at a time, or raise --max-body.")
    routes = [
        Route("/predict", endpoint.predict, methods=["POST"], middleware=[limit]),
        Route("/health", endpoint.health),
        Route("/metrics", endpoint.metrics),
        Route("/openapi.json", endpoint.openapi),
        Route("/docs", endpoint.docs),
        Route("/", endpoint.docs),
    ]
    handlers: Any = {HTTPException: lambda request, error: _in_words(error)}
    app = Starlette(routes=routes, exception_handlers=handlers)
    if key:
        return KeyGuard(app, key)
    return app if is_open else OnlyThisComputer(app, _refusal)
