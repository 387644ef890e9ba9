"""Check whether the known classes have moved."""

from collections.abc import Iterator

from csforest.errors import listing
from csforest.insight.findings import Finding
from csforest.insight.result import Result


def on_drift(result: Result) -> Iterator[Finding]:
    """Name the classes that the drift test suspects."""
    if len(suspects := result.classes[result.drift_test.suspect]):
        yield Finding(
            "drift",
            "warning",
            f"Coverage may not hold for {listing(suspects)}. Each has drifted, or has a new class "
            "beside it, or is absent from the batch.",
            "If it has drifted, label a few random rows of the batch (csforest sample), and pass "
            "them with --calibrate-on.",
        )
