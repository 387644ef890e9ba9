"""Let in only a browser that has been given the key, and keep its pages to themselves."""

import secrets

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from csforest.web.guards import Refusal, is_key

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_NO_KEY = (
    "This page needs its key. Open the whole address that `csforest review` printed. It is a new "
    "one each time that the app is started."
)


class Keys:
    """The key of the printed address, and one that opens the app only once.

    The second is for starting the browser, since other users of a computer can read a command line.
    """

    def __init__(self) -> None:
        self.lasting = secrets.token_urlsafe(24)
        self.single = secrets.token_urlsafe(24)

    def admit(self, given: str | None) -> bool:
        """Say whether this is one of them."""
        if is_key(given, self.single):
            self.single = secrets.token_urlsafe(24)
            return True
        return is_key(given, self.lasting)


class KeyGuard:
    """Takes the key from the address, and gives a cookie for the requests that follow."""

    def __init__(self, app: ASGIApp, keys: Keys, refusal: Refusal) -> None:
        self._app = app
        self._keys = keys
        self._refusal = refusal

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Check the request, and add to the answer's headers."""
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        request = HTTPConnection(scope)
        cookie = f"csforest-{request.url.port}"  # all ports of a host share their cookies
        has_key = self._keys.admit(request.query_params.get("key"))
        # For the same reason, a page on another port could send our cookie along.
        is_ours = request.headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        has_cookie = is_ours and is_key(request.cookies.get(cookie), self._keys.lasting)

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-store")
                if has_key:
                    value = f"{cookie}={self._keys.lasting}; Path=/; HttpOnly; SameSite=Strict"
                    headers.append("Set-Cookie", value)
            await send(message)

        is_public = scope["path"] == "/app.css"  # so that a refusal can be read
        is_admitted = has_key or has_cookie or is_public
        answer = self._app if is_admitted else self._refusal(scope, 403, _NO_KEY)
        await answer(scope, receive, with_headers)
