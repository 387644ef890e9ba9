import json
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import CSForest, InputError
from csforest.scorers.base import Constants, Weight
from csforest.scorers.ensemble import SCORERS
from csforest.storage import model_file, parts, schema
from tests.helpers import blob_task, traffic, traffic_pair

STORED = Path(__file__).parents[1] / "stored"
TRAIN, BATCH = traffic_pair()
FRESH = traffic(40, ["web", "worm"], 5)


def model(**parameters):
    return CSForest(80, random_state=0, **parameters).fit(TRAIN.iloc[:, :-1], TRAIN["label"])


@pytest.mark.findings("drift", "new_value")
@pytest.mark.parametrize("w", ["auto", 0.2])
def test_save_and_load(w, tmp_path):
    frozen = model(w=w).freeze(BATCH)
    frozen.save(tmp_path / "model")
    for copy in (csforest.load(tmp_path / "model"), pickle.loads(pickle.dumps(frozen))):
        pd.testing.assert_frame_equal(*(m.predict_batch(FRESH).to_frame() for m in (copy, frozen)))


@pytest.mark.parametrize("names", [(3, 4), (1, "1"), ((1, 2), b"x"), (False, True)])
@pytest.mark.parametrize("dtype", [np.float32, np.longdouble, object])
def test_labels_and_precision_survive_the_file(names, dtype, tmp_path):
    train, batch = blob_task([30, 30], [9, 9], gap=9)
    X, new = ((part.X * 100).astype(int).astype(dtype) for part in (train, batch))
    if dtype is object:
        X, new = X + 10**30, new + 10**30
    CSForest(50, random_state=0).fit(X, [names[k] for k in train.y]).freeze(X).save(tmp_path / "m")
    assert csforest.load(tmp_path / "m").predict(new).tolist() == [names[k] for k in batch.y]


@pytest.mark.findings("groups", "repeats", "unexplained")
@pytest.mark.parametrize("path", sorted(STORED.glob("*.csforest")), ids=lambda path: path.name)
def test_files_of_every_released_version_open_and_give_their_p_values(path):
    rows = pd.read_csv(path.with_suffix(".csv"))
    np.testing.assert_allclose(csforest.load(path).predict_p(rows), rows.filter(regex="^p_"), 1e-12)


@pytest.mark.findings("drift")
def test_truncated_or_altered_bytes_never_give_another_result(tmp_path):
    whole, path = (STORED / "version1.csforest").read_bytes(), tmp_path / "model"
    expected, refused = csforest.load(STORED / "version1.csforest").predict_p(FRESH), 0
    for at in np.linspace(0, len(whole) - 1, 150).astype(int):
        path.write_bytes(whole[:at])
        with pytest.raises(InputError, match="not a whole csforest model"):
            csforest.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:  # the zip format has bytes that mean nothing
            np.testing.assert_array_equal(csforest.load(path).predict_p(FRESH), expected)
        except InputError:
            refused += 1
    assert refused > 130


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": schema.VERSION + 1}, "newer.*Upgrade"),
        ({"model": {}}, "checksum"),
        ({"format": "x"}, "format"),
    ],
)
def test_a_changed_header_is_refused(change, message, tmp_path):
    with (
        zipfile.ZipFile(STORED / "version1.csforest") as old,
        zipfile.ZipFile(tmp_path / "model", "w") as new,
    ):
        new.writestr("model.json", json.dumps(json.loads(old.read("model.json")) | change))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    with pytest.raises(InputError, match=message):
        csforest.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("array", "at", "value", "message"),
    [
        ("roots", 0, 10**8, "root index"),
        ("nodes", (3, 0), 6, "feature index"),
        ("nodes", (3, 0), -1, "feature index"),
        ("nodes", (3, 1), 10**7, "test index"),
        ("nodes", (3, 2), 3, "order of nodes"),
        ("nodes", (3, 3), 10**8, "child index"),
        ("nodes", (3, 3), -(10**8), "child index"),
        ("entries", 1, 3 << 9, "leaf entry"),
        ("entries", -1, 1 << 8, "leaf entry"),
    ],
)
def test_every_index_is_checked_even_under_a_valid_checksum(array, at, value, message, monkeypatch):
    forest = model_file.read_model(STORED / "version1.csforest")[0].forests[0].trees.forest
    getattr(forest, array)[at] = value
    monkeypatch.setattr(parts, "read_trees", lambda *_: forest)
    with pytest.raises(InputError, match=message):
        csforest.load(STORED / "version1.csforest")


@pytest.mark.parametrize("shape", range(10))
def test_trees_whose_shapes_do_not_add_up_are_refused(shape, tmp_path):
    description, arrays, version = schema.read_archive(STORED / "version3-preorder.csforest")
    shapes = np.full_like(arrays["forest0/shapes"], shape)
    schema.write_archive(description, {**arrays, "forest0/shapes": shapes}, tmp_path / "m", version)
    with pytest.raises(InputError, match="shapes of trees"):
        csforest.load(tmp_path / "m")


@pytest.mark.parametrize("path", sorted(STORED.glob("*.csforest")), ids=lambda path: path.name)
def test_saving_a_file_of_any_version_again_keeps_every_node(path, tmp_path):
    csforest.load(path).save(tmp_path / "model")
    old, new = (
        model_file.read_model(own)[0].forests[0].trees.forest for own in (path, tmp_path / "model")
    )
    for before, after in zip(old, new, strict=True):
        np.testing.assert_array_equal(before, after)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(STORED.glob("*.csforest")), ids=lambda path: path.name)
def test_arrays_of_the_wrong_form_are_refused(path, tmp_path):
    description, arrays, version = schema.read_archive(path)
    for name, array in list(arrays.items()):
        if re.match(r"(committee|bag)[1-9]", name):
            continue  # the first stands for all
        if name == "reference/novelty":
            array = array[None]  # it may have any length
        for wrong in (array[..., :-1], array.astype(np.complex64), array[None]):
            if name.endswith("roots") and wrong.shape != array.shape and wrong.ndim == array.ndim:
                wrong = array[..., :1]  # fewer trees than the calibration refers to
            schema.write_archive(description, {**arrays, name: wrong}, tmp_path / "model", version)
            with pytest.raises(InputError, match="not a whole"):
                csforest.load(tmp_path / "model")


@pytest.mark.findings("groups", "new_value", "repeats", "unexplained")
@pytest.mark.parametrize("path", sorted(STORED.glob("*.csforest")), ids=lambda path: path.name)
def test_a_stored_model_keeps_its_p_values_when_the_code_is_retuned(path, monkeypatch):
    def retune():
        defaults = tuple(2 * value for value in Constants())
        monkeypatch.setattr(Constants.__new__, "__defaults__", defaults)
        monkeypatch.setattr("csforest.scorers.trees.LEAF_FLOOR", 0.2)
        monkeypatch.setattr("csforest.scorers.builtin._PARTS", 2)
        monkeypatch.setattr("csforest.scorers.builtin._LEAST_PROBABILITY", 0.2)
        for kind in SCORERS.values():
            monkeypatch.setattr(kind, "WEIGHT", Weight(1, is_distance=False))

    before, rows = model().predict_p(BATCH), pd.read_csv(path.with_suffix(".csv"))
    retune()
    assert (model().predict_p(BATCH) != before).any()
    np.testing.assert_allclose(csforest.load(path).predict_p(rows), rows.filter(regex="^p_"), 1e-12)


def test_the_schema_names_every_constant():
    assert Constants._fields == schema.CONSTANTS


@pytest.mark.findings("drift", "known_only", "new_value", "unexplained")
def test_a_stored_model_keeps_its_decisions_and_an_older_one_has_some():
    rows = pd.read_csv(STORED / "version4.csv")
    decided = csforest.load(STORED / "version4.csforest").predict_batch(rows).decide(0.1)
    pd.testing.assert_frame_equal(decided, rows[decided.columns], check_dtype=False)
    old = csforest.load(STORED / "version1.csforest").predict_batch(FRESH).decide(0.2)
    assert (old["best_guess"] == "web")[FRESH["label"] == "web"].mean() > 0.8
    assert "rows of known classes" in old.attrs["promise"] and old["accepted"].any()
