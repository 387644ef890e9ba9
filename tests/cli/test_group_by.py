import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from csforest import CSForest
from tests.cli.test_predict import error_rates, p_columns
from tests.helpers import patients

COMMON = ["--label", "label", "--trees", 150, "--group-by", "patient"]


@pytest.fixture
def frames(tmp_path):
    rng, frames = np.random.default_rng(0), []
    for name, counts, first in [("train", [50, 50], 0), ("batch", [20, 20, 20], 100)]:
        X, y, groups = patients(counts, rng, 6, first)
        frames.append(pd.DataFrame(X.round(4)).add_prefix("x").assign(patient=groups, label=y))
        frames[-1].to_csv(tmp_path / f"{name}.csv", index=False)
    return frames


def test_predict_equals_the_library_and_copies_the_column(run, frames):
    train, batch = frames
    status, out, err = run("predict", "train.csv", "batch.csv", *COMMON, "--fdr", 0.2)
    model = CSForest(150, random_state=0).fit(
        train.iloc[:, :5], train["label"], groups=train["patient"]
    )
    table = pd.read_csv(io.StringIO(out))
    assert (status, table.columns.tolist()[:3]) == (0, ["row", "patient", "status"])
    assert table["patient"].tolist() == batch["patient"].tolist()
    np.testing.assert_allclose(p_columns(out), model.predict_p(batch, batch["patient"]))
    assert "not proved, since rows share subjects" in err

    Path("parts").mkdir()
    batch.astype({"patient": float}).to_parquet("parts/0.parquet")
    from_folder = run("predict", "train.csv", "parts", *COMMON, "--report", "page.html")
    pd.testing.assert_frame_equal(p_columns(from_folder.out), p_columns(out))


@pytest.mark.parametrize(("lacking", "note"), [(1, "Note: The batch does not name"), (0, "")])
def test_one_file_may_lack_the_column(run, frames, lacking, note):
    frames[lacking].drop(columns="patient").to_csv(["train.csv", "batch.csv"][lacking], index=False)
    status, _, err = run("predict", "train.csv", "batch.csv", *COMMON)
    assert status == 0
    assert note in err
    assert "alone separates" not in err


def test_a_frozen_model_knows_its_groups_and_its_reference_rows(run, frames):
    assert (
        run("freeze", "train.csv", "batch.csv", *COMMON, "-o", "m", "--results", "own.csv").status
        == 0
    )
    again = run("score", "m", "batch.csv")
    assert again.out == Path("own.csv").read_text()
    assert again.err.count("reference rows") == 1
    frames[1].drop(columns="patient")[::-1].to_csv("bare.csv", index=False)
    np.testing.assert_allclose(
        p_columns(run("score", "m", "bare.csv").out)[::-1], p_columns(again.out)
    )


def test_recent_rows_bring_their_groups(run, frames):
    frames[1][:120].to_csv("rest.csv", index=False)
    recent = frames[0].assign(patient=frames[0]["patient"] + 500, x4=frames[0]["x4"][::-1].values)
    recent.to_csv("recent.csv", index=False)
    line = ["predict", "train.csv", "rest.csv", *COMMON, "--calibrate-on", "recent.csv"]
    assert error_rates(run(*line).err)[0] < 0.2
    recent.drop(columns="patient").to_csv("recent.csv", index=False)
    assert "must both have the column 'patient'" in run(*line).err


def test_compare_splits_by_group(run, frames, monkeypatch):
    shared, real = [], CSForest.predict_batch

    def spy(model, X, alpha, groups):
        shared.append(set(model._training.table.groups.counts()) & set(X[groups]))
        return real(model, X, alpha, groups)

    monkeypatch.setattr(CSForest, "predict_batch", spy)
    methods = ["--method", "csforest", "--method", "bcops"]
    assert run("compare", "train.csv", *COMMON, *methods, "-o", "table.csv").status == 0
    missed = pd.read_csv("table.csv")["type I"].str[:5].astype(float)
    assert shared == [set()] * 5
    assert missed[0] < 0.1 < missed[1]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--group-by", "patiant"], "mean 'patient'"),
        (["--group-by", "label"], "name one column"),
        (["--method", "crf"], "csforest only"),
        (["--missing", "101"], "batch.csv, line 8, column 'patient': '101' is no subject"),
    ],
)
def test_mistakes(run, frames, extra, message):
    status, _, err = run("predict", "train.csv", "batch.csv", *COMMON, *extra)
    assert status == 2
    assert message in err


def test_frog_calls_split_by_recording(run, data_folder):
    table = pd.read_parquet(data_folder / "tables" / "anuran.parquet")
    recordings = table.groupby("group")["label"].first()
    later = recordings.index[recordings.groupby(recordings).cumcount() % 3 == 2]
    table[~table["group"].isin(later)].to_parquet("train.parquet", index=False)
    table[table["group"].isin(later)].to_parquet("batch.parquet", index=False)
    status, out, err = run("predict", "train.parquet", "batch.parquet", *COMMON[:-1], "group")
    assert (status, out[:19]) == (0, "row,id_group,status")
    assert "approximate, not proved" in err
    assert error_rates(err)[0] < 0.2
