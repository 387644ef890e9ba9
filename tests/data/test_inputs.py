"""Every form of the same rows gives the same p-values."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from csforest import CSForest, InputError
from csforest.data.encoding import Encoder
from csforest.data.table import read_table
from tests.helpers import blob_task, traffic_pair

TRAIN, BATCH = traffic_pair()
Y = TRAIN.pop("label")
del BATCH["label"]


def predict(X, y, batch):
    return CSForest(100, random_state=0).fit(X, y).predict_batch(batch)


@pytest.mark.findings("new_value")
@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).cast({"city": pl.Categorical}).lazy(),
        lambda frame: pl.from_pandas(frame).cast({"bytes": pl.Int128}),
        lambda frame: dd.from_pandas(frame.iloc[:, ::-1], npartitions=2),
        pa.Table.from_pandas,
        pd.DataFrame.convert_dtypes,
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"city": "category", "bytes": "uint16", "open": float}),
        lambda frame: frame.to_numpy(),
        lambda frame: frame.to_numpy().tolist(),
    ],
)
def test_tables(convert):
    expected = predict(TRAIN, Y, BATCH).p_values
    np.testing.assert_array_equal(predict(convert(TRAIN), Y, BATCH).p_values, expected)
    np.testing.assert_array_equal(predict(TRAIN, Y, convert(BATCH)).p_values, expected)


@pytest.mark.parametrize(
    "convert",
    [
        sparse.csr_matrix,
        sparse.coo_array,
        pd.DataFrame,
        np.float32,
        np.ndarray.tolist,
        lambda X: np.ma.masked_array(X, dtype=np.float32),
    ],
)
@pytest.mark.filterwarnings("error")
def test_matrices(convert):
    train, batch = blob_task([40, 40], [20, 20, 20])
    X, new = (np.maximum(part.X.round(1), 0) for part in (train, batch))
    expected = predict(X, train.y, new).p_values
    np.testing.assert_array_equal(predict(convert(X), train.y, new).p_values, expected)
    np.testing.assert_array_equal(predict(X, train.y, convert(new)).p_values, expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("evidence", "tolerance"), [("forest", 0), ("auto", 1.01 / 41)])
def test_half_floats_keep_every_order_and_nearly_every_distance(evidence, tolerance):
    train, batch = blob_task([40, 40], [20, 20, 20])
    X, new = (np.maximum(part.X.round(1), 0) for part in (train, batch))
    model = CSForest(100, evidence=evidence, random_state=0)
    expected = model.fit(X, train.y).predict_p(new)
    for own, other in [(np.float16(X), new), (X, np.float16(new))]:
        found = model.fit(own, train.y).predict_p(other)
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.findings("new_value")
def test_frames_match_by_name_and_read_by_position():
    index = pd.Index(["a", "b", "a"] * 50, name="key")
    batch = BATCH.iloc[:, ::-1].assign(extra=np.inf).set_axis(index)
    frame = predict(TRAIN, Y.set_axis(Y.index[::-1]), batch).to_frame()
    pd.testing.assert_frame_equal(frame, predict(TRAIN, Y, BATCH).to_frame().set_axis(index))


def test_fit_copies_its_rows():
    train, batch = blob_task([40, 40], [20, 20])
    for X in (np.asfortranarray(train.X), pd.DataFrame(train.X.copy())):
        model = CSForest(50, random_state=0).fit(X, train.y)
        before = model.predict_p(batch.X)
        X[:] = 0.0
        np.testing.assert_array_equal(model.predict_p(batch.X), before)


@pytest.mark.findings("artefact", "leak", "new_value", "unexplained")
@pytest.mark.parametrize(
    "values",
    [
        np.array([2**62, 2**62 + 1, 2**62 + 2]),
        np.array([2**64 - 3, 2**64 - 2, 2**64 - 1], np.uint64),
        np.array([10**30, 10**30 + 1, 10**30 + 2], object),
        np.array([1e300, 2e300, 3e300]),
        pd.array([2**62, 2**62 + 1, None], "Int64"),
        np.array([1.0, 2.0, np.nan]),
        np.array(["a", "b", "only in the batch"], object),
        np.array(["a", "b", None], object),
        pd.to_datetime(["2020-01-01", "2020-01-02", None], utc=True).array,
        np.array([datetime.date(1, 1, 1), datetime.date(2000, 1, 1), datetime.date(9999, 1, 1)]),
    ],
)
def test_a_third_value_is_novel_whatever_its_type(values):
    y, truth = np.arange(80) % 2, np.arange(90) % 3
    result = predict(pd.DataFrame({"x": values[y]}), y, pd.DataFrame({"x": values[truth]}))
    np.testing.assert_array_equal(result.sets, truth[:, None] == [0, 1])


def test_hundreds_of_categories_keep_their_identities():
    tables = [read_table(pd.DataFrame({"x": [f"{s}{i}" for i in range(400)] * 4})) for s in "ab"]
    encoder = Encoder.fit(*tables)
    assert len(np.unique(np.vstack([encoder.encode(t) for t in tables]), axis=0)) == 800


@pytest.mark.findings("leak")
def test_numbers_find_the_categories_that_spell_them():
    y = np.arange(60) % 2
    result = predict(
        pd.DataFrame({"x": np.array(["007", "8"])[y]}), y, pd.DataFrame({"x": y + 7.0})
    )
    np.testing.assert_array_equal(result.sets, y[:, None] == [0, 1])


@pytest.mark.parametrize(
    "names",
    [(-1, 0, 7), ("novel", "", "None"), (0.5, 1.5, 2.0), (1, "1", (2, 3)), (b"a", b"b", b"c")],
)
def test_labels_of_any_type_come_back_unchanged(names):
    train, batch = blob_task([30] * 3, [10] * 3, gap=12)
    result = predict(train.X, [names[k] for k in train.y], batch.X)
    assert result.most_plausible.tolist() == [names[k] for k in batch.y]
    assert result.to_frame().shape == (30, 5)


@pytest.mark.parametrize(
    ("X", "y", "batch", "message"),
    [
        (TRAIN[:0], Y[:0], BATCH, "no rows"),
        (TRAIN, Y, BATCH[:0], "no rows"),
        (TRAIN, Y[:-1], BATCH, "150 rows but y has 149"),
        (TRAIN, Y.mask(Y.index == 4), BATCH, "missing label.*position 4"),
        (TRAIN, TRAIN["rate"], BATCH, "looks continuous"),
        (TRAIN, Y, BATCH.assign(rate=-np.inf), "'rate' has an infinite value"),
        (np.array([[1, 2], [3, np.inf]]), [0, 1], BATCH, "Column 1 .* position 1"),
        (sparse.csr_array([[1, 2], [np.inf, 0]]), [0, 1], BATCH, "Column 0 .* position 1"),
        (TRAIN, Y, BATCH.rename(columns={"rate": "rates"}), "lacks.*'rate'.*mean 'rates'"),
        (TRAIN, Y, BATCH.assign(rate="fast"), "'rate' holds numbers.*'fast'"),
        (TRAIN, Y, pd.concat([BATCH, BATCH["rate"]], axis=1), "'rate' occurs twice"),
        (TRAIN, Y, BATCH.to_numpy()[:, 1:], "5 features"),
    ],
)
def test_bad_input_names_its_cause(X, y, batch, message):
    with pytest.raises(InputError, match=message):
        predict(X, y, batch)


@pytest.mark.findings("leak")
@pytest.mark.parametrize(
    ("values", "convert"),
    [
        (pd.Series([0.1, 0.2]), lambda column: column.astype("float32").astype("category")),
        (pd.Series(pd.to_datetime(["2020-01-01", "2021-01-01"])), lambda c: c.astype("category")),
        (pd.Series(pd.to_timedelta([1, 2], "h")), lambda column: column.astype(object)),
    ],
)
def test_the_same_values_in_another_dtype_are_not_novel(values, convert):
    y = np.arange(60) % 2
    plain, other = values[y].to_frame("x"), convert(values[y]).to_frame("x")
    for train, batch in [(plain, other), (other, plain)]:
        np.testing.assert_array_equal(predict(train, y, batch).sets, y[:, None] == [0, 1])
