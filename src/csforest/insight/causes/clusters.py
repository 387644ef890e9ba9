"""Find rows that come in clusters which stay within one file.

Among independent rows, a row's nearest neighbour is from its own file about as often as its
thirtieth is, whatever has shifted or drifted. Siblings, and rows made by interpolation, are not.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.split import choose_in_each
from csforest.errors import listing
from csforest.features.geometry import layout
from csforest.features.table import Table
from csforest.insight.findings import Finding
from csforest.insight.ratings import rate_columns
from csforest.runtime.rows import distinct_rows, sample_rows
from csforest.runtime.text import percent

_MOST_ROWS, _MOST_VALUES = 10_000, 4_000_000  # of each file
_ASKED = 300  # rows of each class
_FURTHER = slice(20, 40)
_TIGHT = 0.65  # the distance to the nearest row, over that to the nearest of the other file
_SHIFT = 0.2
_NEARLY_ALWAYS, _SMALLEST_GAP, _ERRORS = 0.8, 0.2, 4


def find_clusters(
    train: Table,
    labels: NDArray[np.intp],
    classes: NDArray[Any],
    batch: Table,
    suspect: NDArray[np.bool_],
) -> Iterator[Finding]:
    """Look for clusters in the training rows of the `suspect` classes, and in the batch."""
    from sklearn.neighbors import NearestNeighbors

    rng, most = np.random.default_rng(0), min(_MOST_ROWS, _MOST_VALUES // len(train.names))
    own, new = (sample_rows(len(table), max(most, 500), rng) for table in (train, batch))
    points = np.vstack([part.values for part in layout([train.take(own), batch.take(new)], 0)])
    strata = np.append(labels[own], np.full(len(new), len(classes)))
    # Equal rows are another matter, so only the first is kept.
    in_batch = strata == len(classes)
    kept = distinct_rows((points.round(5) + 0).astype(np.float32, order="C").view(np.uint8))[0]
    points, strata, in_batch = points[kept], strata[kept], in_batch[kept]
    if len(points) < 4 * _FURTHER.stop:
        return
    quota = np.append(suspect, True) * min(_ASKED, 10 * _ASKED // max(int(suspect.sum()), 1))
    asked = np.flatnonzero(choose_in_each(strata, quota, rng))
    search = NearestNeighbors(n_neighbors=_FURTHER.stop, algorithm="brute").fit(points)
    distances, neighbours = search.kneighbors(points[asked])
    alike = in_batch[neighbours] == in_batch[asked, None]
    across = np.where(alike, distances[:, -1:], distances).min(axis=1)
    nearest, further = alike[:, 1], alike[:, _FURTHER].mean(axis=1)

    def is_clustered(rows: NDArray[np.bool_]) -> bool:
        gaps = nearest[rows] - further[rows]
        if len(gaps) < _FURTHER.start or nearest[rows].mean() < _NEARLY_ALWAYS:
            return False
        if np.median(distances[rows, 1] / np.maximum(across[rows], 1e-12)) > _TIGHT:
            return False
        return bool(gaps.mean() >= max(_SMALLEST_GAP, _ERRORS * gaps.std() / np.sqrt(len(gaps))))

    found = [k for k in np.unique(strata[asked]) if is_clustered(strata[asked] == k)]
    if not found:
        return
    rows, named = np.isin(strata[asked], found), classes[[k for k in found if k < len(classes)]]
    places = [f"the training rows of {listing(named, 5)}"] * bool(len(named))
    places += ["the batch"] * (len(classes) in found)
    # Clusters leave each column as it was. If one has changed, drift is the larger cause.
    has_shifted = rate_columns(train, labels, batch)["batch"].max() > _SHIFT
    yield Finding(
        "clustered",
        "warning" if has_shifted else "unreliable",
        f"Rows come in tight clusters, in {' and in '.join(places)}. A row's nearest neighbour is "
        f"from its own file {percent(nearest[rows].mean())} of the time, against "
        f"{percent(further[rows].mean())} a little further out. Rows of one patient, site or day "
        "do that, and so do synthetic ones (SMOTE). Known rows then look new.",
        "Pass --group-by COLUMN (groups= in Python) with the column that names the clusters; or "
        "train on the original rows, without oversampling.",
    )
