"""Files going through the commands."""

import gzip
import io
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from csforest import CSForest
from tests.cli.test_predict import p_columns


def test_a_repeated_date_is_not_the_only_key(predict, run, files):
    for frame, name in zip(files, ("train.csv", "batch.csv"), strict=True):
        frame.assign(day=[f"2024-01-{at % 9 + 1:02}" for at in range(150)]).to_csv(
            name, index=False
        )
    assert predict().out.startswith("row,day,status")
    run("freeze", "train.csv", "batch.csv", "--label", "label", "--trees", 50, "-o", "model")
    assert run("score", "model", "batch.csv").out.startswith("row,day,status")


@pytest.mark.findings("new_value")
@pytest.mark.parametrize("writer", ["polars", "pandas", "bare"])
def test_parquet_folders_in_the_command_and_in_python(writer, predict, files):
    train, batch = files
    if writer == "polars":
        pl.from_pandas(batch).write_parquet("parts", partition_by="protocol")
    elif writer == "pandas":
        batch.to_parquet("parts", partition_cols="protocol", index=False)
    else:
        Path("parts").mkdir()
        for at in range(3):
            batch[50 * at : 50 * at + 50].to_parquet(f"parts/{at:05}", index=False)
    Path("parts/README.md").write_text("About these files")
    found = CSForest(100, random_state=0).fit(train.iloc[:, :-1], train["label"]).predict_p("parts")
    assert found.shape == (150, 3)
    assert p_columns(predict(batch="parts").out).to_numpy() == pytest.approx(found)


@pytest.mark.parametrize(("separator", "header"), [(",", False), (" ", True), (" ", False)])
def test_a_frozen_model_reads_rows_as_its_files_were(separator, header, run, files):
    for frame, name in zip(files, ("train.csv", "batch.csv"), strict=True):
        frame.to_csv(name, sep=separator, header=header, index=False, na_rep="NA")
    words = ["--label", "label"] if header else ["--label", -1, "--no-header"]
    run(
        "freeze",
        "train.csv",
        "batch.csv",
        *words,
        "--trees",
        50,
        "-o",
        "model",
        "--results",
        "own.csv",
    )
    assert run("score", "model", "batch.csv").out == Path("own.csv").read_text()


def test_an_archive_stores_the_outputs_name(predict):
    predict("-o", "out.csv.gz")
    raw = Path("out.csv.gz").read_bytes()
    assert raw[10:18] == b"out.csv\0"
    assert len(pd.read_csv(io.BytesIO(gzip.decompress(raw)))) == 150


def test_a_result_that_cannot_replace_the_old_one_is_kept(predict, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(Path, "replace", refuse)
    outcome = predict("-o", "out.csv")
    (kept,) = Path().glob("out-*.csv")
    assert (outcome.status, kept.name in outcome.err, len(pd.read_csv(kept))) == (2, True, 150)
    assert Path("out.csv").read_text() == "old"


def test_a_file_of_labels_is_an_input(predict, files):
    files[0].drop(columns="label").assign(id=range(150)).to_csv("train.csv", index=False)
    files[0][["label"]].rename_axis("id")[::-1].to_csv("labels.csv")
    with_file = predict("--labels", "labels.csv")
    assert predict("--labels", "labels.csv", "-o", "labels.csv").status == 2
    files[0].to_csv("train.csv", index=False)
    assert with_file.out == predict().out
