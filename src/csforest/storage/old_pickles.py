"""Bring the pickled estimators and frozen models of earlier releases up to date.

Each is brought to the form of the third release first, and from there to today's.
"""

from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from csforest.conformal.cells import Calibration, HeldOutRanks, OutOfBagRanks, cells_of
from csforest.conformal.jackknife import Jackknife
from csforest.conformal.record import CalibrationRecord
from csforest.core.calibration import CalibratedForest
from csforest.core.index import Bootstraps, InBagIndex
from csforest.core.model import Model
from csforest.data.keys import RowHasher
from csforest.data.kinds import Times
from csforest.data.labelled import GIVEN, PICKED, RANDOM, Labelled
from csforest.data.labels import positions_in
from csforest.data.schema import Schema
from csforest.data.training import Training
from csforest.scorers.base import Constants
from csforest.scorers.ensemble import Ensemble
from csforest.scorers.space import Space
from csforest.storage.first_release import with_old_habits
from csforest.storage.old_results import proof_in
from csforest.storage.schema import CONSTANTS
from csforest.storage.upgrades import (
    OLD_CONSTANTS,
    OLD_FEW_GROUPS_FACTOR,
    OLD_LEAF_FLOOR,
    empty_index,
)


def _known_to(kind: Any, old: Any) -> dict[str, Any]:
    """Return those attributes of an old record that are fields of the dataclass `kind`."""
    return {own.name: vars(old)[own.name] for own in fields(kind) if own.name in vars(old)}


def _of_schema(old: Any) -> tuple[Any, str]:
    return getattr(old, "group_column", None), getattr(old, "matrix", "X")


def _third_training(state: dict[str, Any]) -> Any:
    """Take the training rows out of an estimator of the first two releases."""
    table = state.pop("_train")
    labels = state.pop("_labels")
    return SimpleNamespace(
        table=table,
        labels=labels,
        marked=state.pop("_marked", labels >= 0),
        classes=state["classes_"],
        schema=Schema.of(table, *_of_schema(state.pop("_schema"))),
        seed=state["seed_"],
        findings=state.pop("_on_recent", ()),
        picked=None,
        learned=None,
    )


def _training(old: Any) -> Training:
    """Work out the table of labelled rows. The rows keep their order, and so their p-values."""
    picked = np.zeros_like(old.marked) if old.picked is None else old.picked
    recent = old.marked & ~(old.marked | picked).all()
    learned = np.zeros(len(old.classes), bool) if old.learned is None else old.learned
    labelled = Labelled(
        old.table.as_given(),
        old.labels,
        how=np.select([recent, picked], [RANDOM, PICKED], GIVEN),
        batch=np.select([recent, picked], [2, 1], 0),
        given_names=old.classes[~learned],
        later_names=tuple(old.classes[learned].tolist()),
        calibrating=2 if recent.any() else None,
    )
    labelled = replace(labelled, labels=positions_in(labelled.names, old.classes)[old.labels])
    # A learned class's recent rows may have been picked too, and must keep it a class.
    again = np.flatnonzero(recent & learned[old.labels])
    rows = np.arange(len(old.labels))
    labelled = labelled.take(np.append(rows, again))
    labelled.how[len(rows) :], labelled.batch[len(rows) :] = PICKED, 1
    schema = Schema(**_known_to(Schema, old.schema))
    changed: dict[str, Any] = {"labelled": labelled, "rows": rows, "schema": schema}
    changed["is_as_released"] = True
    return Training(**_known_to(Training, old) | changed)


def estimator_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return what a pickled estimator of any release would hold today."""
    # A model from before a parameter existed goes on as it did then.
    state = {"encoder": None, "free_text": "auto", **state}
    if "calibration" in state:
        state = {"evidence": "forest", "coverage": "class", "estimator": None, **state}
        state = {"align": False, **state}
    old = _third_training(state) if "_train" in state else state.get("_training")
    if old is None or "labelled" in vars(old):
        return state
    return state | {"_training": _training(old)}


def _index(old: Any, n_columns: int, n_trees: int) -> InBagIndex:
    if old:
        rows = old.hasher, old.keys, old.kinds, old.units
        return InBagIndex(*rows, old.families, old.expects_groups)
    sizes, keys, kinds, units, out, seeds = empty_index(n_columns, n_trees).values()
    return InBagIndex(RowHasher(list(sizes)), keys, kinds, units, [Bootstraps(out, seeds)], False)


def _ensemble(old: Any, encoder: Any) -> Ensemble:
    constants = Constants(*(OLD_CONSTANTS[name] for name in CONSTANTS))
    own = old.space
    space = Space(encoder, own.order, own.axes, own.is_signal, own.entries_per_row, constants)
    return Ensemble(space, old.committees, old.pooled)


def _third_model(state: dict[str, Any]) -> Any:
    """Take the model out of one of the first two releases. The first's tuples lack some fields."""
    scorer = state.pop("_scorer")
    old, encoder, old_forests, index, ensemble = scorer + (None,) * (5 - len(scorer))
    outcome = state.pop("_outcome")
    outcome += ((), None, None, None, 0)[len(outcome) - 4 :]
    classes, reference, n_training, settings, _, groups, evidence, pool, n_recent = outcome
    times = vars(old).get("times")
    kinds = [Times.kind if at in (times or ()) else None for at in range(len(old.names))]
    schema = encoder.schema(Schema(old.names, old.named, kinds, {}, *_of_schema(old)))
    forests = [
        SimpleNamespace(
            trees=replace(each.grove, floor=OLD_LEAF_FLOOR if ensemble else 0),
            calibrations=each.calibrations,
            shared=vars(each).get("shared"),
        )
        for each in old_forests
    ]
    n_trees = max(len(own.trees.forest.roots) for own in forests)
    return SimpleNamespace(
        schema=SimpleNamespace(**vars(schema), knows_times=times is not None),
        encoder=encoder,
        index=_index(index, len(old.names), n_trees),
        ensemble=ensemble and _ensemble(ensemble, encoder),
        forests=forests,
        classes=classes,
        reference=reference,
        reference_evidence=evidence,
        reference_groups=groups,
        pool=pool,
        n_training=n_training,
        n_recent=n_recent,
        settings=settings,
        few_groups_factor=OLD_FEW_GROUPS_FACTOR,
        fingerprint=tuple(state.pop("_fingerprint")),
    )


def _calibration(old: Any) -> Calibration:
    if isinstance(old, Jackknife):
        return OutOfBagRanks(old)
    return HeldOutRanks.of(old) if isinstance(old, np.ndarray) else old


def _forest(old: Any, record: CalibrationRecord) -> CalibratedForest:
    cells = cells_of(old.trees.classes, record.reference.labels, record.pool)
    ranks = [_calibration(own) for own in [*old.calibrations, old.shared] if own is not None]
    return CalibratedForest(old.trees, list(zip(cells, ranks, strict=True)))


def _model(old: Any) -> Model:
    record = CalibrationRecord(**_known_to(CalibrationRecord, old), proof=proof_in(old.settings))
    changed: dict[str, Any] = {
        "record": record,
        "schema": Schema(**_known_to(Schema, old.schema)),
        "forests": [_forest(forest, record) for forest in old.forests],
    }
    model = Model(**_known_to(Model, old) | changed)
    return with_old_habits(model, old.fingerprint, old.schema.knows_times)


def frozen_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return what a pickled frozen model of any release would hold today."""
    state = dict(state)
    old = _third_model(state) if "_scorer" in state else state["_model"]
    return state if "record" in vars(old) else state | {"_model": _model(old)}
