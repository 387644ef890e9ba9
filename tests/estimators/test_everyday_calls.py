"""Ways of calling the library that ought to work, or else to say why not."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

import csforest
from csforest import BCOPS, CRF, CSForest, InputError, metrics
from csforest.data import geometry
from tests.helpers import blob_task, traffic_pair

pytestmark = pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
(X, Y), (B, TRUTH) = blob_task([60, 60], [30, 30], gap=2)
TRAIN, BATCH = traffic_pair()


def new():
    return CSForest(50, evidence="forest", random_state=0)


def test_decimals_with_an_integer_among_them_are_numbers():
    mixed = pd.DataFrame({"x": [1, *(Decimal(str(v)) for v in X[1:, 0].round(2))]})
    found, expected = (
        new().fit(f, Y).predict_p(pd.DataFrame({"x": B[:, 0]}))
        for f in (mixed, mixed.astype(float))
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("text_in_training", [False, True])
def test_dates_as_text_on_one_side(text_in_training, tmp_path):
    times = [
        pd.DataFrame({"day": pd.Timestamp("2024-01-01") + pd.to_timedelta(y, "D")})
        for y in (Y, TRUTH)
    ]
    texts = [frame.astype(str) for frame in times]
    train, batch = (texts[0], times[1]) if text_in_training else (times[0], texts[1])
    model = new().fit(train, Y)
    model.freeze(train).save(tmp_path / "model")
    for each in (model, csforest.load(tmp_path / "model")):
        np.testing.assert_array_equal(each.predict_set(batch), TRUTH[:, None] == [0, 1])
    with pytest.raises(InputError, match="holds times in the training rows, but the text '1/2/24'"):
        new().fit(times[0], Y).predict(pd.DataFrame({"day": ["1/2/24"]}))
    with pytest.raises(InputError, match="holds numbers in the training rows, but times"):
        new().fit(pd.DataFrame({"day": Y}), Y).predict(times[1])


def test_a_column_is_found_whatever_the_type_of_its_name():
    model, frame = new().fit(pd.DataFrame(X), Y), pd.DataFrame(B)
    np.testing.assert_array_equal(
        model.predict_p(frame.rename(columns=str).iloc[:, ::-1]), model.predict_p(B)
    )


@pytest.mark.parametrize(
    "labels",
    [
        np.ma.masked_array([0, 1, 1], [0, 0, 1]),
        pa.array(["a", "b", None]).dictionary_encode(),
        pl.Series([True, False, None]),
        pd.Categorical(["a", "b", None]),
        np.array(["a", "b", None], np.dtypes.StringDType(na_object=None)),
    ],
    ids=range(5),
)
def test_missing_labels_in_any_container(labels):
    with pytest.raises(InputError, match=r"missing label .* in 1 training row"):
        new().fit(np.eye(3), labels)
    assert metrics.per_class(labels, np.ones((3, 1), bool), ["z"])["rows"].sum() == 2


def test_class_weights_go_to_the_class_that_they_name():
    means = [
        CRF(LogisticRegression(class_weight={k: 1000}), random_state=0)
        .fit(X, Y + 1)
        .predict_batch(B)
        .scores.mean(axis=0)
        for k in (1, 2)
    ]
    assert means[0][0] > 0.55 < means[1][1]


@pytest.mark.parametrize("method", [CRF, BCOPS])
def test_a_classifier_that_names_columns_gets_a_frame(method):
    columns = make_column_transformer(
        (StandardScaler(), ["bytes", "rate"]),
        (OneHotEncoder(handle_unknown="ignore"), ["protocol"]),
    )
    model = method(make_pipeline(columns, LogisticRegression()), random_state=0)
    guesses = model.fit(TRAIN.iloc[:, :-1], TRAIN["label"]).predict(BATCH)
    assert (guesses == BATCH["label"])[BATCH["label"] != "worm"].mean() > 0.85


def test_a_score_for_any_labels():
    assert (
        new().fit(X, list(Y > 0)).score(B, list(TRUTH > 0)) == new().fit(X, Y).score(B, TRUTH) > 0.8
    )


@pytest.mark.parametrize("model", [new(), CRF(n_estimators=20)])
def test_a_refused_fit_leaves_the_old_model(model):
    expected = model.fit(X, Y).predict_p(B)
    with pytest.raises(InputError):
        model.fit(X[:9, :2], Y[:8])
    if isinstance(model, CSForest):
        with pytest.raises(InputError):
            model.fit(X[:70], Y[:70], calibrate_on=[True])
    np.testing.assert_array_equal(model.predict_p(B), expected)


@pytest.mark.parametrize("method", [CSForest, CRF, BCOPS])
def test_parameters_that_are_set_after_fit_are_followed(method):
    later = {"n_estimators": 60, "random_state": 5, "coverage": "overall"}
    found = method(n_estimators=50, random_state=0).fit(X, Y).set_params(**later).predict_batch(B)
    expected = method(**later).fit(X, Y).predict_batch(B)
    np.testing.assert_array_equal(found.p_values, expected.p_values)
    assert found.settings == expected.settings


def test_a_frozen_model_takes_records_and_no_rows():
    frozen, rows = new().fit(TRAIN.iloc[:, :-1], TRAIN["label"]).freeze(BATCH[9:]), BATCH[:9]
    expected = frozen.predict_p(rows)
    for many in (rows.to_dict("records"), rows.to_dict("list")):
        np.testing.assert_array_equal(frozen.predict_p(many), expected)
    for one in (rows.iloc[0], rows.iloc[0].to_dict()):
        np.testing.assert_array_equal(frozen.predict_p(one), expected[:1])
    for none in (rows[:0], []):
        result = frozen.predict_batch(none)
        assert (result.to_frame().shape, len(frozen.predict(none))) == ((0, 5), 0)
        assert "0 rows" in result.verdict


@pytest.mark.parametrize("model", [new(), CRF(n_estimators=20)])
def test_the_wrong_kind_of_argument(model, tmp_path):
    model.fit(X, Y)
    (tmp_path / "b.csv").write_text("a,b\n1,2\n")
    for wrong in (
        str(tmp_path / "b.csv"),
        tmp_path / "none",
        tmp_path,
        None,
        3,
        {1, 2},
        iter(B),
        model,
    ):
        with pytest.raises(InputError):
            model.predict_batch(wrong)
    for call in (
        lambda: model.explain(B, B),
        lambda: csforest.load(3),
        lambda: csforest.report.write_report(B, "page"),
    ):
        with pytest.raises(InputError, match="Expected"):
            call()


def test_neighbours_obey_the_number_of_threads(monkeypatch):
    seen, real = [], geometry.neighbour_features
    monkeypatch.setattr(
        geometry, "neighbour_features", lambda *a: seen.extend(threadpool_info()) or real(*a)
    )
    with threadpool_limits(2):
        new().set_params(n_neighbors=5, n_jobs=1).fit(X, Y).predict(B)
    assert {pool["num_threads"] for pool in seen} == {1}


def test_sets_from_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), make_pipeline(new())).fit(pd.DataFrame(X), Y)
    result = csforest.predict_batch(
        pipeline, batch := pd.DataFrame(B, index=np.arange(60) + 7), 0.1
    )
    np.testing.assert_array_equal(result.most_plausible, pipeline.predict(batch))
    assert (result.index.equals(batch.index), result.alpha) == (True, 0.1)
    with pytest.raises(InputError, match="not StandardScaler"):
        csforest.predict_batch(pipeline[:1], B)
