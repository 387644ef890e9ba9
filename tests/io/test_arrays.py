"""A column of arrays, as databases of vectors and encoders' scripts write it."""

import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import csforest
from csforest import CSForest, InputError
from csforest.data.geometry import embedding_columns
from csforest.data.table import read_table
from tests.helpers import embedded
from tests.workflows.test_service import body, p_values, service_of

OPTIONS = "--label", "label", "--trees", 40


@pytest.fixture
def pair():
    rng = np.random.default_rng(0)
    frames = []
    for counts in ([60, 60], [40, 40, 40]):
        X, y = embedded(counts, rng, width=16, gap=8)
        size = rng.integers(9, size=len(y))
        frames.append(pd.DataFrame({"size": size, "e": list(X.astype("f4")), "label": y}))
    return frames


def test_arrays_beside_other_columns_are_an_embedding(pair):
    table = read_table(pair[0][["size", "e"]])
    assert table.names[:3] == ["size", "e[0]", "e[1]"]
    assert embedding_columns([table]) == range(1, 17)


@pytest.mark.findings("repeats")
def test_every_way_to_give_rows_takes_arrays(pair, tmp_path):
    train, batch = pair[0], pair[1].drop(columns="label")
    model = CSForest(60, random_state=0).fit(train[["size", "e"]], train["label"])
    assert model.predict_batch(batch).is_novel[80:].mean() > 0.9
    model.freeze(batch).save(tmp_path / "model")
    frozen = csforest.load(tmp_path / "model")
    expected = frozen.predict_p(batch[:3])
    rows = json.loads(batch[:3].to_json(orient="records", double_precision=15))
    for given in (rows, pl.from_pandas(batch[:3]), pd.DataFrame(rows).to_dict("list")):
        np.testing.assert_array_equal(frozen.predict_p(given), expected)
    np.testing.assert_array_equal(frozen.predict_p(rows[0]), expected[:1])
    service = service_of(frozen)
    answer, refusal = service.answer([body(rows), body([rows[0] | {"e": [1, 2]}])])
    np.testing.assert_array_equal(p_values(answer), expected)
    assert "rows[0], column 'e': send a list of 16" in str(refusal)


def test_a_gap_is_missing_and_another_length_is_refused():
    frame = pd.DataFrame({"e": [None, [1.0, 2.0], []]})
    assert [column.missing.tolist() for column in read_table(frame)] == [[True, False, True]] * 2
    with pytest.raises(InputError, match=r"'e' holds arrays of 2 numbers, but its row 2"):
        read_table(pd.DataFrame({"e": [[1, 2], [1, 2, 3]]}))
    with pytest.raises(InputError, match="holds lists"):
        read_table(pd.DataFrame({"e": [[[1], [1, 2]], None]}))


@pytest.mark.slow
def test_files_of_arrays_from_a_sheet_to_a_frozen_model_and_a_workspace(pair, run):
    for frame, name in zip(pair, ("train", "batch"), strict=True):
        frame.to_parquet(f"{name}.parquet")
        frame.to_json(f"{name}.jsonl", orient="records", lines=True, double_precision=15)
        frame.to_csv(f"{name}.csv", index=False)  # in NumPy's form, over several lines
    for ending in ("parquet", "jsonl", "csv"):
        outcome = run("predict", "train.parquet", f"batch.{ending}", *OPTIONS, "--review", "s.csv")
        assert (pd.read_csv(io.StringIO(outcome.out))["status"][80:] == "novel").mean() > 0.9
    line = "train.jsonl", "batch.parquet", *OPTIONS
    sheet = pd.read_csv("s.csv")
    sheet["review_name"] = np.where(sheet["review_part"] == "group", "2", "")
    sheet.to_csv("s.csv", index=False)
    assert "p_2" in run("predict", *line, "--learn", "s.csv").out
    assert run("sample", "batch.parquet", "-n", 60, "-o", "drawn.csv").status == 0
    drawn = pd.read_csv("drawn.csv")
    drawn.assign(label=pair[1]["label"].to_numpy()[drawn["row"] - 1]).to_csv("d.csv", index=False)
    assert run("predict", *line, "--calibrate-on", "d.csv", "--coverage", "overall").status == 0
    assert run("predict", *line, "--ignore", "e").status == 0

    assert run("freeze", *line, "-o", "model").status == 0
    scored = [run("score", "model", f"batch.{ending}").out for ending in ("parquet", "jsonl")]
    assert scored[0] == scored[1] != ""
    assert run("init", "space", "train.parquet", *OPTIONS).status == 0
    assert run("add", "space", "batch.jsonl").status == 0
