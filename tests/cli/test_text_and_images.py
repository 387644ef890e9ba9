import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import onnx_text_model, tickets, write_image_folders

PAIR, FEW = ("train.csv", "batch.csv"), ("--trees", 80)


@pytest.fixture
def files(run):
    rng = np.random.default_rng(0)
    for name, counts in zip(PAIR, ([70, 70], [40, 30, 30]), strict=True):
        texts, y = tickets(counts, rng)
        texts[-1] = "=1+1 <script>alert(1)</script> " + texts[-1]
        ids = [f"T-{name[0]}{at}" for at in range(len(y))]
        table = {"id": ids, "text": texts, "age": rng.integers(20, 60, len(y)), "label": y}
        pd.DataFrame(table).to_csv(name, index=False)
    onnx_text_model(Path("encoder"))


def table_of(outcome):
    assert outcome.status == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out))


@pytest.mark.slow
@pytest.mark.parametrize("extra", [(), ("--encoder", "encoder"), ("--method", "bcops")])
def test_text_is_a_feature_and_is_still_copied(run, files, extra):
    outcome = run("predict", *PAIR, *FEW, *extra, "--details", "--report", "r.html")
    table, page = table_of(outcome), Path("r.html").read_text()
    assert table.columns[:3].tolist() == ["id", "text", "status"]
    assert (table["status"][70:] == "novel").mean() > 0.6 and table["text"][99][0] == "'"
    assert ("n-grams" in outcome.err) == ("--encoder" not in extra)
    assert "'id' (nearly unique)" in outcome.err and "'text' (nearly" not in outcome.err
    assert "&lt;script&gt;alert" in page and "<script>alert" not in page and "derived" not in page


def test_the_flags_that_say_what_a_column_is(run, files):
    assert "you probably want --free-text" in run("predict", *PAIR, *FEW, "--text", "text").err
    assert "columns 'id', 'text'" in run("predict", *PAIR, *FEW, "--free-text", "id").err
    assert "n-grams" not in run("predict", *PAIR, *FEW, "--id", "text").err
    outcome = run("predict", *PAIR, "--ignore", "text", "--encoder", "encoder")
    assert outcome.status == 2 and "--free-text" in outcome.err
    pd.read_csv("batch.csv").drop(columns="text").to_csv("batch.csv", index=False)
    assert run("predict", *PAIR, *FEW).status == 0  # as when such a column was never used


@pytest.mark.slow
@pytest.mark.parametrize("extra", [(), ("--encoder", "encoder")])
def test_freeze_score_sample_and_compare(run, files, extra):
    assert run("freeze", *PAIR, *FEW, *extra, "-o", "model").status == 0
    rows = pd.read_csv("batch.csv")[["text", "age"]].to_json(orient="records", lines=True)
    Path("rows.jsonl").write_text(rows + '{"text": 5}\n')
    accepted = table_of(run("score", "model", "rows.jsonl"))["p_0"] >= 0.05
    assert len(accepted) == 101 and accepted[:40].mean() > 0.8 > 0.3 > accepted[40:70].mean()
    run("sample", "batch.csv", "-n", 100, "-o", "sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    sheet["label"] = sheet["id"].map(pd.read_csv("batch.csv", index_col="id")["label"])
    sheet.to_csv("sheet.csv", index=False)
    run("predict", *PAIR, *FEW, *extra, "--calibrate-on", "sheet.csv", "--summary", "s.json")
    assert ("encoder" in json.loads(Path("s.json").read_text())["settings"]) == bool(extra)
    assert run("compare", *PAIR, *FEW, *extra, "-o", "c.csv").status == 0


def test_a_parquet_folder_gives_the_same_result(run, files):
    Path("parts").mkdir()
    for at, rows in enumerate((slice(60), slice(60, None))):
        pd.read_csv("batch.csv")[rows].to_parquet(f"parts/{at}.parquet", index=False)
    both = (
        run("predict", "train.csv", batch, *FEW, "--details") for batch in ("batch.csv", "parts")
    )
    pd.testing.assert_frame_equal(*map(table_of, both))


def test_embed_takes_text(run, files):
    table = table_of(run("embed", "train.csv", "--encoder", "encoder"))
    assert table.columns[:4].tolist() == ["id", "age", "label", "text_0"] and table.shape == (
        140,
        27,
    )
    assert "--encoder" in run("embed", "train.csv").err


@pytest.mark.slow
def test_folders_of_images(run):
    write_image_folders("01\udcff.png")
    outcome = run("predict", "train", "batch", *FEW, "--details", "--report", "r.html")
    table = table_of(outcome)
    assert table["path"][0] == "00.png" and (table["status"][60:] == "novel").mean() > 0.9
    assert "dinov2" in outcome.err and ".png (class " in table["reason"].dropna().iloc[-1]
    assert Path("r.html").read_text().count('class="thumbnail"') > 25
    assert "subfolders" in run("predict", "batch", "train").err
    run("freeze", "train", "batch", *FEW, "-o", "model")
    pd.testing.assert_frame_equal(table_of(run("score", "model", "batch")), table.iloc[:, :5])
    run("sample", "batch", "-n", 90, "-o", "sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(label=[f"class {int(p[:2]) // 30}" for p in sheet["path"]]).to_csv(
        "sheet.csv", index=False
    )
    assert run("predict", "train", "batch", *FEW, "--calibrate-on", "sheet.csv").status == 0
