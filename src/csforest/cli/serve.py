"""`csforest serve`."""

import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from csforest.cli import options
from csforest.cli.terminal import say, show_finding
from csforest.errors import InputError

_KEY = "CSFOREST_KEY"
_PATIENCE = 60  # seconds, for the requests that have begun when the server is stopped


def _check_access(host: str, key: str | None, no_key: bool) -> None:
    from csforest.web.guards import is_loopback

    if key and no_key:
        raise InputError(f"--no-key was given, and also a key. Drop one; {_KEY} may hold the key.")
    if key is not None and not (key.isascii() and key.isprintable() and key == key.strip() != ""):
        raise InputError("The key must be ASCII text, and not blank or padded with spaces.")
    if not (key or no_key or is_loopback(host)):
        raise InputError(
            f"On {host}, other computers could use the model. Put a key into the environment "
            f"variable {_KEY}, or pass --no-key to let anyone in."
        )


def serve(
    model: options.Model,
    host: Annotated[
        str,
        Option(metavar="H", help="The address to listen on. Any but this computer's needs a key."),
    ] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="0 is any free one.")] = 8000,
    key: Annotated[
        str | None,
        Option(
            "--key",
            metavar="KEY",
            help=f"What clients must send. It is safer in the environment variable {_KEY}.",
        ),
    ] = None,
    no_key: Annotated[
        bool, Option("--no-key", help="Let in anyone who can reach the address.")
    ] = False,
    keep: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Keep the scored rows here, as a batch for `csforest add`."),
    ] = None,
    max_body: Annotated[int, Option(min=1, metavar="MB", help="The largest request.")] = 10,
    max_error: Annotated[
        float, Option(metavar="E", help="The share of the accepted rows that may be wrong.")
    ] = 0.05,
    alpha: options.Alpha = 0.05,
    ids: options.Ids = None,
    encoder: options.OwnEncoder = None,
    jobs: options.Jobs = -1,
) -> None:
    """Answer rows over HTTP with a frozen model."""
    import gc

    from csforest.conformal.pools import check_levels
    from csforest.estimators.frozen import load
    from csforest.runtime.parameters import check_jobs
    from csforest.runtime.progress import showing
    from csforest.web.running import address_of, listening_socket, run_until_stopped
    from csforest.web.serve.app import endpoint_app
    from csforest.workflows.keeping import Keeper
    from csforest.workflows.service import Service

    check_levels(alpha=alpha, max_error=max_error)
    check_jobs(jobs)
    key = (os.environ.get(_KEY) or None) if key is None else key  # typer 0.26 would not read it
    _check_access(host, key, no_key)
    frozen = load(model, encoder)
    frozen.n_jobs = jobs
    with listening_socket(host, port) as listener:
        with showing(bars=False):
            service = Service(frozen, alpha, max_error, ids or [], show_finding)
        if keep:
            service.keeper = Keeper(keep, service.reader, lambda words: say(f"Warning: {words}"))
        app = endpoint_app(service, model.name, max_body * 10**6, key, no_key)
        gc.freeze()  # a collection would otherwise stop the requests, to look at all that is loaded
        gc.collect()  # Python spaces its full collections by the size of the last one
        say(f"Serving {model}. POST rows to /predict; this page lists their columns:")
        say(address_of(listener), sys.stdout)
        try:
            run_until_stopped(app, listener, _PATIENCE)
        finally:
            if service.keeper:
                service.keeper.close()
                say(f"Kept {service.keeper.n_kept:,} of {service.watch.n_rows:,} rows in {keep}.")
