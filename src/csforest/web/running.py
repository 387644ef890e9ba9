"""Listen on an address, and run an app there until it is told to stop."""

import errno
import signal
import socket
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from csforest.errors import InputError

LOOPBACK = "127.0.0.1"
_BACKLOG = 1024


def listening_socket(host: str, port: int, n_tries: int = 1) -> socket.socket:
    """Take `port`, or the first free one of the next few. Port 0 is any that is free."""
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        found = socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) != errno.EADDRINUSE:
            raise InputError(
                f"Cannot listen on {host}, port {port}: {getattr(error, 'strerror', error)}. Give "
                "an address of this computer, and a port above 1023."
            ) from error
        if n_tries > 1:
            return listening_socket(host, port + 1, n_tries - 1)
        raise InputError(f"Port {port} is in use. Give another with --port.") from error
    # Without this, the second part of an answer waits 40 ms for the first to be acknowledged.
    found.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return found


def address_of(listener: socket.socket) -> str:
    """Return the address as a browser takes it."""
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def run_until_stopped(app: ASGIApp, listener: socket.socket, patience: int) -> None:
    """Serve until Ctrl-C or SIGTERM. Requests that have begun then get `patience` seconds."""
    config = uvicorn.Config(
        app,
        log_level="error",
        access_log=False,  # an address may hold the key, or what a user searched for
        server_header=False,
        proxy_headers=False,
        ws="none",
        lifespan="on",
        timeout_graceful_shutdown=patience,
    )
    server = uvicorn.Server(config)

    def stop(*_: Any) -> None:
        server.should_exit = True

    # Uvicorn raises the signal again when it has stopped, which would end the caller abruptly.
    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        server.run([listener])
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
