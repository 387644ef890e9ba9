"""Keep a batch's result, so that it can be read again without a forest."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from csforest.conformal.proofs import Proof
from csforest.conformal.record import CalibrationRecord
from csforest.data.labels import label_array
from csforest.diagnostics.result import Mix
from csforest.findings import Finding
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array
from csforest.storage.record import describe_record, read_record
from csforest.storage.schema import plain, restored
from csforest.workspace.files import RESULTS, read_arrays, write_arrays

_ARRAYS = ["p_values", "scores", "evidence", "chances", "n_calibration"]
_ARRAYS += ["near_copies", "beside_new", "unread"]
_VALUES = "alpha", "may_align", "n_new_groups", "supervised_share", "n_independent"


def write_result(folder: Path, token: str, result: Prediction, more: dict[str, Array]) -> None:
    """Write a result, and `more` arrays that go with it."""
    if (estimator := result.settings.get("estimator")) is not None:  # a workspace holds no code
        result = replace(result, settings={**result.settings, "estimator": repr(estimator)})
    description, arrays = describe_record(result)
    description |= {name: plain(getattr(result, name)) for name in _VALUES}
    description |= {
        "classes": list(map(plain, result.classes.tolist())),
        "ensemble": result.reference_evidence is not None,
        "within": result.within and result.within.columns,
        "proof": result.proof,
        "sites": result.sites,
        "raised": result.raised,
        "mix": result.mix and result.mix[:2],
    }
    arrays |= {name: own for name in _ARRAYS if (own := getattr(result, name)) is not None}
    if result.mix:
        arrays |= {"mix/labelled": result.mix.labelled, "mix/batch": result.mix.batch}
    if result.subgroups is not None:
        arrays["subgroups"], names = pd.factorize(result.subgroups)
        description["batch_subgroups"] = names.tolist()
    write_arrays(folder, f"{RESULTS}/{token}", description, arrays | more)


def read_result(folder: Path, token: str, index: pd.Index) -> tuple[Prediction, dict[str, Array]]:
    """Undo `write_result`."""
    description, arrays = read_arrays(folder, f"{RESULTS}/{token}")
    record = read_record(description, arrays, label_array(restored(description["classes"])))
    own: dict[str, Any] = {
        each.name: getattr(record, each.name) for each in fields(CalibrationRecord)
    }
    own |= {name: arrays.get(name) for name in _ARRAYS} | {
        name: description[name] for name in _VALUES
    }
    own["proof"] = Proof(*description["proof"])
    if mix := description["mix"]:
        own["mix"] = Mix(mix[0], mix[1], arrays["mix/labelled"], arrays["mix/batch"])
    if "subgroups" in arrays:
        own["subgroups"] = np.array(description["batch_subgroups"], object)[arrays["subgroups"]]
    raised = tuple(Finding(*finding) for finding in description["raised"])
    return Prediction(**own, index=index, sites=tuple(description["sites"]), raised=raised), arrays
