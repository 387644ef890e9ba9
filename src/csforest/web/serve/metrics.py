"""Count what the endpoint does, for Prometheus."""

from collections import Counter as Tally
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from csforest.diagnostics.result import STATUSES
from csforest.runtime.text import as_unicode
from csforest.workflows.service import Service

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SECONDS = 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10


class Metrics:
    """The counts of one service. Each has a line from the start, so that rates can be taken."""

    def __init__(self, service: Service) -> None:
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        own: dict[str, Any] = {"namespace": "csforest", "registry": self._registry}
        self._requests = Counter("requests", "Requests to /predict.", ["code"], **own)
        self._seconds = Histogram(
            "request_seconds", "The time of an answered request.", buckets=_SECONDS, **own
        )
        self._rows = Counter("rows", "Rows that were scored.", ["status"], **own)
        self._guesses = Counter("guesses", "Rows by best guess.", ["class", "accepted"], **own)
        self._requests.labels(200)
        for status in STATUSES:
            self._rows.labels(status)
        for name in service.frozen.classes_.tolist():
            self._guesses.labels(as_unicode(name), "true")
            self._guesses.labels(as_unicode(name), "false")
        watch = service.watch
        gauges = {
            "watch_warned": ("1 once far too many rows were flagged.", lambda: bool(service.alarm)),
            "watch_warned_at_row": ("The row at which that was.", lambda: watch.warned_at or 0),
            "watch_rows": ("Rows that the watch could use.", lambda: watch.n_counted),
        }
        if keeper := service.keeper:
            gauges["kept_rows"] = "Rows that were written to --keep.", lambda: keeper.n_kept
            gauges["unkept_rows"] = "Rows that could not be written.", lambda: keeper.n_lost
        for name, (words, read) in gauges.items():
            Gauge(name, words, **own).set_function(read)

    def count_refusal(self, code: int) -> None:
        """Count a request that got no rows back."""
        self._requests.labels(code).inc()

    def count_answer(self, rows: list[dict[str, Any]], seconds: float) -> None:
        """Count a request, and its rows."""
        self._requests.labels(200).inc()
        self._seconds.observe(seconds)
        for status, n_rows in Tally(row["status"] for row in rows).items():
            self._rows.labels(status).inc(n_rows)
        guesses = Tally((row["best_guess"], row["accepted"]) for row in rows)
        for (name, accepted), n_rows in guesses.items():
            self._guesses.labels(as_unicode(name), "true" if accepted else "false").inc(n_rows)

    def text(self) -> bytes:
        """Write them all."""
        return generate_latest(self._registry)
