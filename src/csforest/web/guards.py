"""Refuse requests before any route sees them: from other sites, or with too large a body."""

import ipaddress
import secrets
from collections.abc import Callable
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

Refusal = Callable[[Scope, int, str], Response]  # answers with a status, and the cause in words


def is_loopback(host: str | None) -> bool:
    """Say whether a name or an address can only mean this computer."""
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def is_key(given: str | None, key: str) -> bool:
    """Compare them in a time that tells nothing of the key."""
    return secrets.compare_digest((given or "").encode(errors="replace"), key.encode())


def _host_name(host: str) -> str | None:
    try:
        return urlsplit(f"//{host}").hostname
    except ValueError:
        return None


class OnlyThisComputer:
    """Keep out what other sites make a browser send, which does come from this computer.

    A site may give its own name our address, or ask for ours by its number.
    """

    def __init__(self, app: ASGIApp, refusal: Refusal) -> None:
        self._app = app
        self._refusal = refusal

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Check the request's host and origin."""
        answer = self._app
        if scope["type"] == "http":
            headers = Headers(scope=scope)
            host = headers.get("host", "")
            if "@" in host or not is_loopback(_host_name(host)):
                words = "csforest answers only to 127.0.0.1 and localhost. Use one of those."
                answer = self._refusal(scope, 403, words)
            elif headers.get("origin", f"http://{host}") != f"http://{host}":
                answer = self._refusal(scope, 403, "csforest takes no request from another site.")
        await answer(scope, receive, send)


def in_bytes(n_bytes: int) -> str:
    """Write a limit in the largest unit that divides it."""
    for unit, size in (("MB", 10**6), ("kB", 10**3)):
        if n_bytes % size == 0:
            return f"{n_bytes // size:,} {unit}"
    return f"{n_bytes:,} bytes"


class BodyLimit:
    """Stop reading a body once it is past the limit, or before, if it says that it will be."""

    def __init__(self, app: ASGIApp, most: int, remedy: str) -> None:
        self._app = app
        self._most = most
        self._words = f"That is over the limit of {in_bytes(most)}. {remedy}"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Count what the route reads."""
        stated = Headers(scope=scope).get("content-length", "")
        size = 0

        async def counted() -> Message:
            nonlocal size
            if stated.isdecimal() and int(stated) > self._most:
                raise HTTPException(413, self._words)
            message = await receive()
            size += len(message.get("body", b""))
            if size > self._most:
                raise HTTPException(413, self._words)
            return message

        await self._app(scope, counted, send)
