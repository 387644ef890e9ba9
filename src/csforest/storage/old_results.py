"""Bring the pickled results of earlier releases up to date. `Prediction` calls this as it loads."""

from typing import Any

from csforest.conformal.proofs import ESTIMATED_WEIGHTS, HELD_OUT, JACKKNIFE, ONE_SPLIT, Proof
from csforest.findings import OTHER_KIND

_PROOFS = {
    "CRF": ONE_SPLIT,
    "DC": ONE_SPLIT,
    "BCOPS": HELD_OUT,
    "ACRF": HELD_OUT,
    "ACRFShift": ESTIMATED_WEIGHTS,
}


def proof_in(settings: Any) -> Proof:
    """Tell the proof from the settings, for a result or a model that does not name it."""
    if settings.get("calibration") == "exact":
        return ONE_SPLIT
    return _PROOFS.get(settings.get("method"), JACKKNIFE)


def result_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return what a pickled result of any release would hold today."""
    if "proof" in state:
        return state
    state = dict(state)
    raised = state.get("raised", ())
    told = set(map(str, raised))  # the first release had only the texts
    bare = [OTHER_KIND("warning", note) for note in state.pop("notes", ()) if note not in told]
    return state | {"raised": (*raised, *bare), "proof": proof_in(state.get("settings", {}))}
