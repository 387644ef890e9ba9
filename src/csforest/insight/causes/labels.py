"""Find true labels that are meant to be classes, but are spelt otherwise."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from csforest.insight.findings import Finding
from csforest.runtime.text import folded

_MOST_SHOWN = 3


def _bare(label: object) -> str:
    """Drop the type, the case, and any quotes or full stop around a label."""
    return re.sub(r"\.0+$", "", folded(str(label)).removeprefix("b'").strip("'\". "))


def _shown(labels: list[Any]) -> str:
    return ", ".join(map(repr, labels[:_MOST_SHOWN])) + ", ..." * (len(labels) > _MOST_SHOWN)


def on_true_labels(
    others: NDArray[Any], classes: NDArray[Any], any_match: bool
) -> Iterator[Finding]:
    """Check the labels `others`, which are none of the `classes`."""
    strange, known = pd.Series(others).drop_duplicates().tolist(), classes.tolist()
    spellings = {_bare(label): label for label in known}
    twins = [label for label in strange if _bare(label) in spellings]
    if not twins and (any_match or not strange):
        return
    meant = [spellings[_bare(label)] for label in twins] or known
    start = (
        "Some true labels nearly match a class" if any_match else "No true label matches a class"
    )
    yield Finding(
        "labels",
        "warning",
        f"{start}: they are spelt {_shown(twins or strange)}, and the classes {_shown(meant)}. "
        "The error rates count such rows as new.",
        "Unless they are new, give both the same spelling and type.",
    )
