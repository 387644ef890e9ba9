"""The part of a model file that describes the labelled rows, and holds their scores."""

from typing import Any

import numpy as np

from csforest.conformal.pools import Pool
from csforest.conformal.proofs import JACKKNIFE, ONE_SPLIT
from csforest.conformal.record import CalibrationRecord
from csforest.conformal.rows import ScoredRows, Subgroups
from csforest.conformal.selection import CheckedGuesses
from csforest.conformal.split import LabelledScores
from csforest.runtime.arrays import Array, require, within
from csforest.storage.parts import is_jackknife
from csforest.storage.schema import Arrays, plain, restored


def describe_record(record: CalibrationRecord) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a description and its arrays."""
    description = {
        "settings": {name: plain(value) for name, value in record.settings.items()},
        "n_training": record.n_training.tolist(),
        "n_recent": record.n_recent,
        "n_sampled": record.n_sampled,
        "few_groups_factor": record.few_groups_factor,
        "taught": None if record.taught is None else np.flatnonzero(record.taught).tolist(),
        "subgroups": record.within and record.within.names,
    }
    arrays = {
        "reference/scores": record.reference.scores,
        "reference/labels": record.reference.labels,
        "reference/evidence": record.reference_evidence,
        "reference/groups": record.reference_groups,
        "reference/subgroups": record.within.of_rows if record.within else None,
        "learned": record.learned,
        "lifts": record.lifts,
    }
    for place, part in {
        "pool": record.pool,
        "checked": record.checked,
        "older": record.older,
    }.items():
        arrays |= {f"{place}/{name}": own for name, own in part._asdict().items()} if part else {}
    present = {name: own for name, own in arrays.items() if own is not None}
    return description, {
        name: np.ascontiguousarray(own, "i8" if own.dtype.kind == "i" else None)
        for name, own in present.items()
    }


def _read_subgroups(description: dict[str, Any], arrays: Arrays) -> Subgroups | None:
    if not (names := description.get("subgroups")):
        return None
    require(within(arrays["reference/subgroups"], 0, len(names)), "subgroups")
    columns = tuple(map(str, restored(description["within"])))
    return Subgroups(columns, tuple(map(str, names)), arrays["reference/subgroups"])


def _read_older(arrays: Arrays, n_classes: int) -> ScoredRows | None:
    if "older/labels" not in arrays:
        return None
    require(within(arrays["older/labels"], 0, n_classes), "older rows")
    scores, fit, labels, subgroups = (
        arrays[f"older/{name}"] for name in ("scores", "fit", "labels", "subgroups")
    )
    return ScoredRows(scores, fit, labels, arrays.get("older/groups"), subgroups)


def _read_checked(arrays: Arrays, n_classes: int) -> CheckedGuesses | None:
    if "checked/labels" not in arrays:
        return None
    require(within(arrays["checked/labels"], -1, n_classes), "checked guesses")
    return CheckedGuesses(*(arrays[f"checked/{name}"] for name in CheckedGuesses._fields))


def read_record(description: dict[str, Any], arrays: Arrays, classes: Array) -> CalibrationRecord:
    """Undo `describe_record`."""
    labels = arrays["reference/labels"]
    require(within(labels, 0, len(classes)), "labels")
    pool = Pool(arrays["pool/classes"], arrays["pool/rows"]) if "pool/classes" in arrays else None
    stored = description["settings"]
    settings = dict(zip(stored, restored(list(stored.values())), strict=True))
    taught = description.get("taught")
    return CalibrationRecord(
        classes,
        reference=LabelledScores(arrays["reference/scores"], labels),
        reference_evidence=arrays["reference/evidence"] if description["ensemble"] else None,
        reference_groups=arrays.get("reference/groups"),
        pool=pool,
        n_training=np.array(description["n_training"], np.intp).reshape(len(classes)),
        n_recent=int(description["n_recent"]),
        n_sampled=description.get("n_sampled"),
        learned=arrays.get("learned"),
        taught=np.isin(np.arange(len(classes)), taught) if taught else None,
        checked=_read_checked(arrays, len(classes)),
        within=_read_subgroups(description, arrays),
        older=_read_older(arrays, len(classes)),
        lifts=arrays.get("lifts"),
        few_groups_factor=int(description["few_groups_factor"]),
        proof=JACKKNIFE if is_jackknife(arrays) else ONE_SPLIT,
        settings=settings,
    )
