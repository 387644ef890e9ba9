"""Check whether the known classes have moved, or only seem to because rows come in clusters.

What could not be checked is said too.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import betaln

from csforest.conformal.pools import rows_needed
from csforest.conformal.split import choose_in_each
from csforest.data.geometry import layout
from csforest.data.table import Table
from csforest.diagnostics.columns import rate_columns
from csforest.diagnostics.result import Inputs, Result
from csforest.diagnostics.shares import check_drift
from csforest.errors import listing
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Array, Indices, Mask, distinct_rows, sample_rows
from csforest.runtime.neighbours import nearest_rows
from csforest.runtime.text import counted, percent

FEWEST_ROWS = 30  # a smaller batch shows nothing of where classes lie
RELABEL = (
    "Run `csforest sample BATCH -n 150 -o to-label.xlsx`, label those rows, and predict again with "
    "`--calibrate-on to-label.xlsx --coverage overall` (in Python, `sample` and `calibrate`)."
)
_MANY_FLAGGED, _MOSTLY_NEW, _FEW_IN_PLACE = 0.2, 0.5, 0.1  # shares of the batch
_A_TRACE = 0.25  # of a class's share in training
_FEWEST_GROUPS = 20  # in the batch
_FEWEST_OF_A_CLASS = 10  # calibration rows, or groups
_FAR_MORE, _LEVEL = 0.07, 0.01  # than alpha, as a share of the batch
DRIFT = FindingKind(
    "drift",
    "a known class may have moved",
    unreliable_cause="the known classes have moved",
    voids_proof=True,
    at_any_level=True,
    counts_rows=True,
    needs_sample=True,
)
UNEXPLAINED = FindingKind(
    "unexplained",
    "many rows are flagged, and nothing shows that they are new",
    at_any_level=True,
    counts_rows=True,
    needs_sample=True,
)
ABSENT = FindingKind(
    "absent",
    caveat="A class seems absent, which cannot be told from its having moved onto another.",
    counts_rows=True,
)
BESIDE_NEW = FindingKind("beside_new")
UNCHECKED = FindingKind("unchecked", caveat="{text}")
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


def has_moved(result: Result) -> bool:
    """Say whether much of the batch fits no class, and hardly any class is where it was.

    New classes also fit none, but they leave the known ones in place.
    """
    if len(result) < FEWEST_ROWS:
        return False
    drift, (*known, new) = result.drift_test, np.nan_to_num(result.shares.share)
    many = result.is_novel.mean() >= result.alpha + _MANY_FLAGGED
    # Once a class is seen to have moved, one that is too small to test cannot vouch for the rest.
    untested = untested_classes(result)
    in_place = ~drift.suspect & ~(untested & (drift.suspect & ~untested).any())
    if np.dot(known, in_place) < _FEW_IN_PLACE:
        return bool(many or (new >= _MOSTLY_NEW and result.reference.counts().all()))
    return bool(many and (drift.suspect & ~drift.absent).sum() > max(len(known) / 2, 1))


def displaced(result: Result) -> tuple[Mask, Mask]:
    """Mark the classes that may have moved, and those that are merely absent.

    A class that has moved right away looks absent, but leaves many flagged rows beside it.
    """
    drift, training = result.drift_test, result.n_training / result.n_training.sum()
    nearest = (scores[result.is_novel].argmax(axis=1) for scores in (result.fit, result.scores))
    beside = np.max([np.bincount(k, minlength=len(training)) for k in nearest], axis=0) / len(
        result
    )
    has_trace = beside >= np.maximum(_A_TRACE * training, 2 * result.alpha)
    is_gone = result.shares.high[:-1] < _A_TRACE * np.minimum(training, 2 * beside)
    absent = drift.absent & ~has_trace
    suspect = drift.suspect if result.beside_new is None else drift.suspect & ~result.beside_new
    return (suspect & ~absent) | (is_gone & has_trace & (not result.n_recent)), absent


def explained_classes(result: Result, rest: Indices, beside: Mask) -> Mask:
    """Mark the suspect classes that pass the drift test on the `rest`: the rows outside new groups.

    `beside` marks the classes that accept any of those groups' rows. A class that has moved away
    forms a group too, but then leaves too little of itself behind.
    """
    sizes = result.sample_sizes
    sizes = sizes._replace(n_rows=len(rest), batch=sizes.batch * len(rest) / len(result))
    again = check_drift(result.scores[rest], result.reference, sizes)
    return np.asarray(
        result.drift_test.suspect & ~result.drift_test.absent & beside & ~again.suspect
    )


def flagged_shares(result: Result) -> str:
    """Set the share that is flagged beside that of a method which ignores the batch."""
    other = result.supervised_share
    beside = (
        ""
        if other is None
        else f", where a plain classifier that ignores the batch would flag {percent(other)}"
    )
    flagged, new = float(result.is_novel.mean()), float(result.shares.share[-1])
    if flagged < result.alpha + _MANY_FLAGGED and new >= _MOSTLY_NEW:
        strange = f"about {percent(new)} of the rows lie where no class did"
        return f"{strange}, though only {percent(flagged)} are flagged"
    return f"{percent(flagged)} of the rows are flagged{beside}"


def on_drift(result: Result) -> Iterator[Finding]:
    """Name the classes that have moved, unless a plainer cause is known; and the absent ones."""
    if any(found.severity == "unreliable" for found in result.raised):
        return
    if len(result) < FEWEST_ROWS:
        yield from _on_unexplained(result)
        return
    if has_moved(result):
        text = (
            "The known classes have moved, or nearly all of the batch is new: "
            f"{flagged_shares(result)}. Coverage may not hold for any class."
        )
        yield DRIFT("unreliable", text, RELABEL)
        return
    suspect, absent = displaced(result)
    if suspect.any():
        yield DRIFT(
            "warning",
            f"Coverage may not hold for {listing(result.classes[suspect])}. The batch rows that "
            "resemble such a class fit it less well than its labelled rows do. Either it has "
            "drifted, or a new class is very like it.",
            RELABEL,
        )
    if result.beside_new is not None and result.beside_new.any():
        yield BESIDE_NEW(
            "note",
            f"New groups lie close to {listing(result.classes[result.beside_new], 5)}. Some of "
            "their rows are not flagged, and get such a class. Apart from those groups, the class "
            "lies where it did in training.",
            "Name the groups and learn them (--review, then --learn).",
        )
    if absent.any():
        text = f"The batch seems to have no rows of {listing(result.classes[absent])}."
        yield ABSENT(
            "note",
            f"{text} A class that has moved onto another would look just the same, and its rows "
            "would be missed. The two cannot be told apart without labels.",
            "If you expected such rows, label some of the batch (csforest sample).",
        )
    if not suspect.any():
        yield from _on_unexplained(result)


def why_batch_is_untested(result: Result) -> str | None:
    """Return why this batch cannot show where its classes lie, or None if it can."""
    if len(result) < FEWEST_ROWS:
        return f"the batch has fewer than {FEWEST_ROWS} rows"
    if (n_independent := result.sample_sizes.batch) < 1.5:
        return "all rows of the batch count as one subject"
    if n_independent < _FEWEST_GROUPS:
        worth = counted(round(n_independent), "independent row")
        return f"so many rows share a subject, or are copies, that the batch is worth only {worth}"
    return None


def untested_classes(result: Result) -> Mask:
    """Mark the classes that the drift test can say nothing about."""
    has_few = result.sample_sizes.reference < _FEWEST_OF_A_CLASS
    return np.asarray(has_few | bool(why_batch_is_untested(result)))


def on_unchecked(result: Result) -> Iterator[Finding]:
    """Name what was not checked, so that it does not pass for having been."""
    if reason := why_batch_is_untested(result):
        yield UNCHECKED("note", f"Drift could not be checked: {reason}.")
    elif (untested := untested_classes(result)).any():
        units = "rows" if result.reference_groups is None else "subjects"
        picked = "" if result.learned is None else " For a learned class, only random rows count."
        yield UNCHECKED(
            "note",
            f"Drift could not be checked for {listing(result.classes[untested], 3)}: that needs "
            f"{_FEWEST_OF_A_CLASS} labelled {units} of a class to calibrate on.{picked}",
        )
    if result.is_frozen:
        text = "The columns could not be checked: a frozen model has no table to compare with."
        yield UNCHECKED("note", text)


def exceeds_chance(result: Result, share: float) -> bool:
    """Say whether `share` of the batch is far more than alpha, and not by chance.

    A threshold is itself drawn from a few calibration rows, so the count is beta-binomial.
    """
    if share < result.alpha + _FAR_MORE:
        return False
    n = len(result) if why_batch_is_untested(result) else round(result.sample_sizes.batch)
    enough = result.n_calibration[result.n_calibration >= rows_needed(result.alpha)]
    size = enough.min() + 1 if len(enough) else 1 / result.alpha
    k, a, b = np.arange(round(share * n), n + 1), result.alpha * size, (1 - result.alpha) * size
    logarithms = betaln(k + a, n - k + b) - betaln(a, b) - betaln(k + 1, n - k + 1) - np.log(n + 1)
    return bool(np.exp(logarithms).sum() < _LEVEL)


def _on_unexplained(result: Result) -> Iterator[Finding]:
    """Warn if far more than alpha is flagged, unless the known classes are seen to be in place."""
    flagged = result.is_novel
    if not len(result) or not exceeds_chance(result, flagged.mean()):
        return
    untested, nearest = untested_classes(result), result.fit.argmax(axis=1)
    beside = flagged & untested[nearest]
    if reason := why_batch_is_untested(result):
        reason = f"Drift would do the same, and could not be checked: {reason}."
    elif exceeds_chance(result, beside.mean()):
        sizes = np.bincount(nearest[beside])
        names = listing(result.classes[np.flatnonzero(sizes >= sizes.max() / 2)], 3)
        reason = (
            f"Many of them lie nearest to {names}, which has too few labelled rows to show "
            "whether it has grown or moved."
        )
    elif result.shares.share[-1] < (flagged.mean() - result.alpha) / 2:
        reason = "The estimated shares of the known classes leave little room for a new one."
    elif result.shares.low[-1] <= 0 and (unseen := result.shares.low[:-1] <= 0).any():
        reason = (
            f"Too few rows fit {listing(result.classes[unseen], 3)} to rule out that it has "
            "drifted."
        )
    else:
        return
    yield UNEXPLAINED(
        "warning",
        f"{percent(flagged.mean())} of the rows are flagged, where about {100 * result.alpha:g}% "
        f"would be by chance, and nothing shows that a new class is the cause. {reason}",
        f"Look at the flagged rows. If they are of known classes: {RELABEL}",
    )


def on_clusters(result: Result, inputs: Inputs) -> Iterator[Finding]:
    """If known rows are being lost and no plainer cause is known, see if rows come in clusters."""
    training, batch = inputs.training, inputs.batch.as_given(with_vectors=True)
    if len(result) < FEWEST_ROWS or training.table.groups or batch.groups or result.n_recent:
        return
    if any(found.severity == "unreliable" for found in result.raised):
        return
    moved, suspect = has_moved(result), displaced(result)[0]
    # If the training rows are in the batch too, every class seems to be in place.
    is_resent = inputs.baseline is None and inputs.units.is_resent
    if moved or (result.is_novel.mean() > 2 * result.alpha and (is_resent or suspect.any())):
        # An absent class has only its own rows for neighbours, clustered or not.
        asked = (suspect & ~result.drift_test.absent) | is_resent | moved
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
