import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import CSForest, CSForestWarning
from tests.helpers import blob_task, blobs, margin, misses, traffic, traffic_pair

TRAIN, BATCH = traffic_pair()
FRESH = traffic(40, ["web", "worm"], 5)


def model(**parameters):
    return CSForest(80, random_state=0, **parameters).fit(TRAIN.iloc[:, :-1], TRAIN["label"])


@pytest.mark.findings("drift", "new_value")
def test_rows_are_scored_independently_and_the_reference_out_of_bag():
    frozen = model().freeze(BATCH)
    one_by_one = np.vstack([frozen.predict_p(FRESH[i : i + 1]) for i in range(len(FRESH))])
    np.testing.assert_array_equal(one_by_one, frozen.predict_p(FRESH))
    np.testing.assert_array_equal(frozen.reference_.p_values, model().predict_p(BATCH))


@pytest.mark.findings("drift", "new_value")
@pytest.mark.parametrize("rows", [slice(None, None, -1), slice(1, None), slice(7, 8)])
def test_reference_rows_get_their_own_results_in_any_order_and_number(rows, tmp_path):
    frozen = model().freeze(BATCH)
    frozen.save(tmp_path / "model")
    mixed = pd.concat([BATCH[rows], FRESH]).iloc[:, ::-1].astype({"bytes": float})
    expected = np.vstack([frozen.reference_.p_values[rows], frozen.predict_p(FRESH)])
    for each in (frozen, csforest.load(tmp_path / "model")):
        with pytest.warns(CSForestWarning, match="reference rows"):
            np.testing.assert_array_equal(each.predict_p(mixed), expected)


@pytest.mark.findings("clustered", "drift", "new_value")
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


@pytest.mark.slow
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


@pytest.mark.findings("drift", "new_value")
def test_a_dask_frame_is_matched_by_name():
    frozen, frame = model().freeze(BATCH), dd.from_pandas(FRESH.iloc[:, ::-1], npartitions=3)
    pd.testing.assert_frame_equal(*(frozen.predict_batch(X).to_frame() for X in (frame, FRESH)))


@pytest.mark.findings("artefact", "drift", "new_value", "repeats")
@pytest.mark.parametrize("gap", [pd.NaT, np.nan])
def test_a_column_that_is_empty_in_training_takes_its_kind_from_the_reference(gap):
    batch = BATCH.assign(seen=pd.date_range("2024-01-01", periods=len(BATCH)))
    fitted = CSForest(50, random_state=0).fit(TRAIN.iloc[:, :-1].assign(seen=gap), TRAIN["label"])
    frozen = fitted.freeze(batch)
    np.testing.assert_array_equal(frozen.predict_p(batch), frozen.reference_.p_values)


def test_a_frozen_model_explains_its_flagged_rows(tmp_path):
    train, batch = (traffic(400, ["web", "mail"], seed).assign(port=80) for seed in range(2))
    model = CSForest(100, random_state=0).fit(train.drop(columns="label"), train["label"])
    model.freeze(batch).save(tmp_path / "model")
    frozen, rows = csforest.load(tmp_path / "model"), traffic(20, ["web"], 3).assign(port=80)
    rows = rows.assign(rate=np.where(rows.index < 2, 99.5, rows["rate"])).set_axis(rows.index + 7)
    result = frozen.predict_batch(rows)
    table = frozen.explain(rows, result)
    assert table.columns.equals(model.explain(batch, model.predict_batch(batch)).columns)
    assert table.index.equals(rows.index) and ((table["reason"] != "") == result.is_novel).all()
    assert table["reason"][7].startswith("rate is 99.5; in training it is usually")
    assert (
        frozen.explain(rows.iloc[0].to_dict() | {"port": "ssh"})["reason"][0] == table["reason"][7]
    )
    assert frozen.explain([]).empty
    with pytest.raises(csforest.InputError, match="Give its batch"):
        frozen.explain(rows[:3], result)
