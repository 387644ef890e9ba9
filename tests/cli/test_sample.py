import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

from csforest.io.output.writing import write_table
from tests.helpers import traffic

KNOWN = ["web", "mail", "scan"]
LOOP = ["predict", "train.csv", "batch.csv", "--label", "label", "--coverage", "overall"]


def read_sheet(path):
    header, *rows = CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python()
    return pd.DataFrame(rows, columns=header)


def missed(path, truth):
    sets = pd.read_csv(path)["labels"].fillna("").str.split("|")
    return np.mean([label not in own for label, own in zip(truth, sets, strict=True) if label])


@pytest.fixture
def truth(tmp_path):
    """Write a drifted pair, with values that a careless sheet would change."""
    rng, frames = np.random.default_rng(0), []
    for at, kinds in enumerate([KNOWN, [*KNOWN, "worm"]]):
        frame = traffic(500, kinds, at).assign(n=np.arange(500) * 3 + 9000 * at)
        frame["rate"] += 3 * at + rng.random(500) / 7
        frames.append(frame.assign(sign=rng.choice(["=a", "+", "007"], 500)))
    frames[0].to_csv(tmp_path / "train.csv", index=False)
    frames[1].drop(columns="label").to_csv(tmp_path / "batch.csv", index=False)
    return frames[1].set_index("n")["label"]


@pytest.mark.parametrize("name", ["sheet.xlsx", "sheet.csv", "sheet.parquet"])
def test_the_loop(name, run, truth):
    outcome = run("sample", "batch.csv", "-n", 120, "-o", name)
    assert f"--calibrate-on {name} --coverage overall" in outcome.err
    kind = name.partition(".")[2]
    reader = {"xlsx": read_sheet, "csv": lambda p: pd.read_csv(p, dtype=str)}.get(
        kind, pd.read_parquet
    )
    sheet = reader(name)
    assert sheet.columns.tolist() == ["label", *pd.read_csv("batch.csv").columns, "row"]
    assert kind != "xlsx" or sheet["bytes"].dtype.kind in "if"
    assert "No recent row has a label" in run(*LOOP, "--calibrate-on", name).err

    sheet["label"] = truth[sheet["n"].astype(int)].to_numpy()
    write_table(sheet, Path(name))
    err = run(*LOOP, "--trees", 100, "--calibrate-on", name, "-o", "out.csv").err
    n_new = (sheet["label"] == "worm").sum()
    assert f"{120 - n_new} of the {120 - n_new} recent rows" in err
    assert f"'worm' ({n_new})" in err
    assert "'n' (a row counter)" in err
    assert "Warning" not in err
    assert missed("out.csv", truth.replace("worm", "")) < 0.13

    before = Path(name).read_bytes()
    assert "would be lost" in run("sample", "batch.csv", "-o", name).err
    assert Path(name).read_bytes() == before


def test_other_sources(run, files):
    Path("parts").mkdir()
    files[1].to_parquet("parts/0.parquet")
    from_folder, from_file = (run("sample", source, "-n", 9) for source in ("parts", "batch.csv"))
    assert "has a column 'label' already" in from_file.err
    first, second = (
        [row.split(",")[:2] for row in o.out.split("\n")] for o in (from_folder, from_file)
    )
    assert first == second
    assert {row[0] for row in first[1:]} == {""}
    assert run("sample", "batch.csv", "-o", "batch.csv").status == 2
    Path("bare.csv").write_text("1,2\n3,4\n")
    assert sorted(run("sample", "bare.csv", "--no-header").out.split()) == ["1,2,", "3,4,"]
    assert sorted(run("sample", "bare.csv", "--no-header", "--label", 1).out.split()) == [
        ",1,2",
        ",3,4",
    ]


def test_coverage_reaches_each_method_and_the_frozen_model(predict, run):
    for method in ("csforest", "crf", "bcops", "dc"):
        assert "Coverage is overall" in predict("--coverage", "overall", "--method", method).err
    assert "Drop --coverage" in predict("--coverage", "pooled", "--method", "acrf").err
    line = ["train.csv", "batch.csv", "--label", "label", "--trees", 50, "--coverage", "overall"]
    assert "Coverage is overall" in run("freeze", *line, "-o", "model").err


@pytest.mark.slow
def test_the_pancreas_cells_of_another_laboratory(run, data_folder):
    cells = pd.read_parquet(data_folder / "tables" / "pancreas.parquet")
    train, batch = (cells[cells["group"] == name].drop(columns="group") for name in ("xin", "wang"))
    train.to_csv("train.csv", index=False)
    batch.drop(columns="label").assign(id=range(len(batch))).to_csv("batch.csv", index=False)
    assert run("sample", "batch.csv", "-n", 150, "-o", "sheet.xlsx").status == 0
    sheet = read_sheet("sheet.xlsx")
    sheet["label"] = batch["label"].to_numpy()[sheet["id"].astype(int)]
    write_table(sheet, Path("sheet.xlsx"))
    err = run(*LOOP, "--trees", 300, "--calibrate-on", "sheet.xlsx", "-o", "out.csv").err
    known = batch["label"].isin(train["label"]).to_numpy()
    assert re.search(r"too: (\d+) of the \1 recent", err)
    assert missed("out.csv", batch["label"].where(known, "")) < 0.1
    assert (pd.read_csv("out.csv")["status"][~known] == "novel").mean() > 0.8


@pytest.mark.parametrize("kind", ["durations", "libsvm"])
def test_sheets_of_other_sources_come_back(kind, run):
    rng, y = np.random.default_rng(0), np.arange(100) % 2
    for name in ("train", "batch"):
        x = rng.integers(1000, size=100) + 2000 * y
        if kind == "durations":
            pd.DataFrame({"t": pd.to_timedelta(x, "s"), "label": y}).to_parquet(name)
        else:
            last = " 2:1" * (name == "train")
            Path(name).write_text(
                "".join(f"{k} 1:{v}.5{last * int(v % 9 == 0)}\n" for k, v in zip(y, x, strict=True))
            )
    run("sample", "batch", "-n", 40, "-o", "sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(label=(sheet.iloc[:, 1] > sheet.iloc[:, 1].max() / 2) * 1).to_csv(
        "sheet.csv", index=False
    )
    words = [
        "--label",
        "label",
        "--trees",
        50,
        "--coverage",
        "overall",
        "--calibrate-on",
        "sheet.csv",
    ]
    assert re.search(r"too: 40 of the 40", run("predict", "train", "batch", *words).err)


def test_the_next_command_keeps_the_reading_options(run):
    Path("bare.csv").write_text("1,2\n3,4\n")
    assert (
        "--no-header --missing -9 --calibrate-on"
        in run("sample", "bare.csv", "--no-header", "--missing", -9).err
    )


def test_the_row_numbers_of_a_sheet_that_joins_the_training_file_are_no_feature(
    predict, run, files
):
    run("sample", "batch.csv", "-n", 40, "-o", "sheet.csv")
    joined = pd.concat([files[0], pd.read_csv("sheet.csv").assign(label="web")])
    joined.to_csv("train.csv", index=False)
    assert "'row' (a row counter)" in predict().err
    joined.assign(row=np.arange(190) % 3).to_csv("train.csv", index=False)
    assert "lacks the column 'row'" in predict().err
