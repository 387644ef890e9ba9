"""Give each of the user's own clusters a label, or call it new or mixed. It has no guarantee."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from csforest.data.labels import label_array
from csforest.diagnostics.result import Result, class_names
from csforest.errors import InputError
from csforest.labelling.parents import Parents
from csforest.runtime.arrays import Indices, Mask

NEW, MIXED, LABELLED = "new", "mixed", "labelled"
_NEARLY_ALL = 0.8  # of a cluster's best guesses must agree
_MOSTLY_NEW, _PARTLY_NEW = 0.5, 0.3  # shares of flagged rows, beyond alpha


def _label(guesses: Indices, lines: list[list[str]]) -> tuple[str, float]:
    """Return the narrowest name that nearly all guesses fall under, and its share of them."""
    sizes = np.bincount(guesses)
    votes: Counter[str] = Counter()
    for k in np.flatnonzero(sizes):
        votes.update(dict.fromkeys(lines[k], int(sizes[k])))
    for name in dict.fromkeys(name for k in np.argsort(-sizes) for name in lines[k]):
        if votes[name] >= _NEARLY_ALL * len(guesses):
            return name, votes[name] / len(guesses)
    return "", float(sizes.max() / len(guesses))


def label_clusters(
    result: Result, guesses: Indices, is_flagged: Mask, clusters: Any, parents: Parents | None
) -> tuple[pd.DataFrame, Indices]:
    """Return a row for each cluster, and each batch row's place there; -1 if it is in none."""
    given = label_array(clusters)
    if len(given) != len(result):
        raise InputError(
            f"clusters has {len(given):,} entries but the result has {len(result):,} rows. Give "
            "each row's cluster."
        )
    places, names = pd.factorize(given)
    lines = parents.lines if parents else [[name] for name in class_names(result.classes)]
    found = []
    for rows in pd.Series(places).groupby(places).indices.values():
        if places[rows[0]] < 0:
            continue
        flagged = float(is_flagged[rows].mean())
        label, agreed = _label(guesses[rows], lines)
        if flagged > _MOSTLY_NEW + result.alpha:
            status, label = NEW, ""
        elif flagged > _PARTLY_NEW + result.alpha or not label:
            status, label = MIXED, ""
        else:
            status = LABELLED
        found.append((len(rows), status, label, agreed, flagged))
    columns = ["rows", "status", "label", "agreed", "flagged"]
    return pd.DataFrame(found, pd.Index(names, name="cluster", dtype=object), columns), places
