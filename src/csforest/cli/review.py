"""`csforest review`."""

import sys
from typing import Annotated

from typer import Option

from csforest.cli import options
from csforest.cli.terminal import say

_PORT, _N_PORTS = 8421, 50


def review(
    folder: options.Folder,
    port: Annotated[
        int | None,
        Option(
            min=0, max=65535, metavar="N", help=f"By default {_PORT}, or the next one that is free."
        ),
    ] = None,
    no_browser: Annotated[
        bool, Option("--no-browser", help="Only print the address, and open no browser.")
    ] = False,
    max_upload: Annotated[
        int, Option(min=1, metavar="MB", help="The largest batch that may be added in the browser.")
    ] = 1000,
) -> None:
    """Open a workspace in the browser, to see what is new and to label it."""
    import threading
    import webbrowser
    from contextlib import closing

    from csforest.web.review.access import Keys
    from csforest.web.review.app import review_app
    from csforest.web.running import LOOPBACK, address_of, listening_socket, run_until_stopped
    from csforest.workflows.reviewing import Reviewing
    from csforest.workspace.space import Workspace

    space = Workspace(folder)
    wanted = (_PORT, _N_PORTS) if port is None else (port, 1)
    with listening_socket(LOOPBACK, *wanted) as listener, closing(Reviewing(space)) as session:
        if batch := session.batch(None):
            session.warm(batch)
        keys = Keys()
        app = review_app(session, keys, max_upload * 10**6)
        say(f"Reviewing {folder}. Each change is saved at once. To stop, press Ctrl-C. Open:")
        say(f"{address_of(listener)}/?key={keys.lasting}", sys.stdout)
        if not no_browser:
            address = f"{address_of(listener)}/?key={keys.single}"
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        run_until_stopped(app, listener, patience=2)
