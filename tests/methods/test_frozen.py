import json
import pickle
import zipfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import CSForest, CSForestWarning, InputError
from csforest.methods.frozen import archive, file
from tests.helpers import blob_task, blobs, margin, misses, traffic, traffic_pair

STORED = Path(__file__).parents[1] / "stored"
TRAIN, BATCH = traffic_pair()
FRESH = traffic(40, ["web", "worm"], 5)


def model(**parameters):
    return CSForest(80, random_state=0, **parameters).fit(TRAIN.iloc[:, :-1], TRAIN["label"])


def test_rows_are_scored_independently_and_the_reference_out_of_bag():
    frozen = model().freeze(BATCH)
    one_by_one = np.vstack([frozen.predict_p(FRESH[i : i + 1]) for i in range(len(FRESH))])
    np.testing.assert_array_equal(one_by_one, frozen.predict_p(FRESH))
    np.testing.assert_array_equal(frozen.reference_.p_values, model().predict_p(BATCH))


@pytest.mark.parametrize("rows", [slice(None, None, -1), slice(1, None), slice(7, 8)])
def test_reference_rows_get_their_own_results_in_any_order_and_number(rows, tmp_path):
    frozen = model().freeze(BATCH)
    frozen.save(tmp_path / "model")
    mixed = pd.concat([BATCH[rows], FRESH]).iloc[:, ::-1].astype({"bytes": float})
    expected = np.vstack([frozen.reference_.p_values[rows], frozen.predict_p(FRESH)])
    for each in (frozen, csforest.load(tmp_path / "model")):
        with pytest.warns(CSForestWarning, match="reference rows"):
            np.testing.assert_array_equal(each.predict_p(mixed), expected)


def test_reference_rows_of_a_sampled_batch_get_their_own_results(small_caps):
    batch = traffic(2000, ["web", "mail", "worm"], 3)
    frozen = model().freeze(dd.from_pandas(batch, npartitions=3))
    with pytest.warns(CSForestWarning, match="reference rows"):
        np.testing.assert_array_equal(
            frozen.predict_p(batch[::-1])[::-1], frozen.reference_.p_values
        )


def test_the_exact_mode_does_not_call_its_reference_rows_novel():
    train, batch = blob_task([400, 400], [200, 200])
    frozen = CSForest(200, calibration="exact", random_state=0).fit(*train).freeze(batch.X)
    with pytest.warns(CSForestWarning, match="reference rows"):
        assert frozen.predict_batch(batch.X[::-1]).is_novel.mean() < 0.1


def test_coverage_holds_for_fresh_rows_with_categories_never_seen():
    missed, caught = [], []
    for seed in range(35):
        rng = np.random.default_rng(seed)
        parts = [blobs(n, rng, gap=3) for n in ([79, 59], [60, 20, 40], [20, 100, 40])]
        train, reference, fresh = (
            pd.DataFrame(X).assign(word=rng.zipf(1.4, len(y)).astype(str)) for X, y in parts
        )
        frozen = CSForest(300, random_state=seed).fit(train, parts[0].y).freeze(reference)
        result = frozen.predict_batch(fresh, 0.101)
        missed.append(misses(result, parts[2].y))
        caught.append(result.is_novel[parts[2].y == 2].mean())
    assert (np.abs(np.mean(missed, axis=0) - 0.1) <= margin(missed)).all()
    assert np.mean(caught) > 0.6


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


@pytest.mark.parametrize("path", sorted(STORED.glob("*.csforest")), ids=lambda path: path.name)
def test_files_of_every_released_version_open_and_give_their_p_values(path):
    rows = pd.read_csv(path.with_suffix(".csv"))
    np.testing.assert_allclose(csforest.load(path).predict_p(rows), rows.filter(regex="^p_"), 1e-12)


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
        ({"version": archive.VERSION + 1}, "newer.*Upgrade"),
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
def test_every_index_is_checked_even_under_a_valid_checksum(array, at, value, message, tmp_path):
    contents = file.read_model(STORED / "version1.csforest")
    getattr(contents.scorer.panels[0].grove.forest, array)[at] = value
    file.write_model(contents, tmp_path / "model")
    with pytest.raises(InputError, match=message):
        csforest.load(tmp_path / "model")


@pytest.mark.parametrize("path", sorted(STORED.glob("*.csforest")), ids=lambda path: path.name)
def test_arrays_of_the_wrong_form_are_refused(path, tmp_path):
    description, arrays = archive.read_archive(path)
    for name, array in list(arrays.items()):
        if name.startswith("committee1/"):
            continue  # the first stands for all
        for wrong in (array[..., :-1], array.astype(np.complex64), array[None]):
            if name.endswith("roots") and wrong.shape != array.shape and wrong.ndim == array.ndim:
                wrong = array[..., :1]  # fewer trees than the calibration refers to
            archive.write_archive(description, {**arrays, name: wrong}, tmp_path / "model")
            with pytest.raises(InputError, match="not a whole"):
                csforest.load(tmp_path / "model")


def test_coverage_holds_for_fresh_rows_with_hundreds_of_rare_categories():
    missed, sizes = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        y = np.arange(2700) % 2
        X = pd.DataFrame({"word": (rng.integers(200, size=2700) * 2 + y).astype(str)})
        frozen = CSForest(200, random_state=seed).fit(X[:1600], y[:1600]).freeze(X[1600:1700])
        result = frozen.predict_batch(X[1700:])
        missed.append(np.mean(misses(result, y[1700:])))
        sizes.append(result.sets.sum(axis=1).mean())
    assert np.mean(missed) <= 0.05 + margin(missed)
    assert np.mean(sizes) < 1.2


def test_a_dask_frame_is_matched_by_name():
    frozen, frame = model().freeze(BATCH), dd.from_pandas(FRESH.iloc[:, ::-1], npartitions=3)
    pd.testing.assert_frame_equal(*(frozen.predict_batch(X).to_frame() for X in (frame, FRESH)))
