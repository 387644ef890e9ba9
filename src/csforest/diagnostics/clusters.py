"""See whether known rows look new only because they come in clusters: of one patient or day."""

from collections.abc import Iterator

import numpy as np

from csforest.conformal.split import choose_in_each
from csforest.data.geometry import layout
from csforest.data.table import Table
from csforest.diagnostics.columns import rate_columns
from csforest.diagnostics.losses import Losses
from csforest.diagnostics.result import Inputs, Result
from csforest.errors import listing
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Array, Indices, Mask, distinct_rows, sample_rows
from csforest.runtime.neighbours import nearest_rows
from csforest.runtime.text import percent

_MOST_ROWS, _MOST_VALUES = 10_000, 4_000_000  # of each file
_ASKED = 300  # rows of each class
_FURTHER = slice(20, 40)
_TIGHT = 0.65  # the distance to the nearest row, over that to the nearest of the other file
_SHIFT = 0.2
_NEARLY_ALWAYS, _SMALLEST_GAP, _ERRORS = 0.8, 0.2, 4
CLUSTERED = FindingKind(
    "clustered",
    "the rows are not independent",
    first_step=(
        "Name each row's patient or site with --subject, drop any synthetic rows, or label some "
        "rows"
    ),
    voids_proof=True,
)


def on_clusters(result: Result, losses: Losses, inputs: Inputs) -> Iterator[Finding]:
    """If known rows are being lost and no subjects were named, look for clusters."""
    training, batch = inputs.training, inputs.batch.as_given(with_vectors=True)
    if training.table.groups or batch.groups or result.n_recent:
        return
    # If the training rows are in the batch too, every class seems to be in place.
    is_resent = inputs.baseline is None and inputs.units.is_resent
    is_losing = result.is_novel.mean() > 2 * result.alpha and (is_resent or losses.moved.any())
    if losses.is_general or is_losing:
        # An absent class has only its own rows for neighbours, clustered or not.
        asked = (losses.moved & ~result.drift_test.absent) | is_resent | losses.is_general
        yield from _find_clusters(
            training.table.as_given(True), training.labels, result.classes, batch, asked
        )


def _find_clusters(
    train: Table, labels: Indices, classes: Array, batch: Table, suspect: Mask
) -> Iterator[Finding]:
    """Look for clusters in the training rows of the `suspect` classes, and in the batch.

    Among independent rows, a row's nearest neighbour is from its own file about as often as its
    thirtieth is, whatever has shifted or drifted. Siblings, and interpolated rows, are not.
    """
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
    distances, neighbours = nearest_rows(points, _FURTHER.stop, points[asked])
    alike = in_batch[neighbours] == in_batch[asked, None]
    across = np.where(alike, distances[:, -1:], distances).min(axis=1)
    nearest, further = alike[:, 1], alike[:, _FURTHER].mean(axis=1)

    def is_clustered(rows: Mask) -> bool:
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
    yield CLUSTERED(
        "warning" if has_shifted else "unreliable",
        f"Many rows closely resemble a few others of their own file, in {' and in '.join(places)}. "
        f"A row's nearest neighbour is from its own file {percent(nearest[rows].mean())} of the "
        f"time, where {percent(further[rows].mean())} would be expected. Rows of one patient, site "
        "or day do that, and so do synthetic ones (SMOTE). Known rows then look new.",
        "Pass --subject COLUMN (also called --group-by; groups= in Python) with the column that "
        "names the patient, site or day. Or train on the original rows, without oversampling.",
    )
