import json
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import traffic


@pytest.mark.parametrize(
    ("kinds", "shift", "more", "step"),
    [
        (["worm"], 0, [], "--review"),
        (["worm"], 0, ["--review", "s.csv"], "--learn s.csv"),
        ([], 0, [], "--max-error"),
        ([], 0, ["--max-error", 0.05], "best_guess"),
        ([], 9000, ["--review", "s.csv"], "--ignore"),
    ],
)
def test_the_summary_fits_a_screen_and_ends_with_the_next_step(predict, kinds, shift, more, step):
    batch = traffic(300, ["web", "mail", "scan", *kinds], 5)
    batch.assign(bytes=batch["bytes"] + shift).to_csv("batch.csv", index=False)
    brief, whole = (predict(*more, *own).err.splitlines() for own in ([], ["--details"]))
    assert sum(len(textwrap.wrap(line, 80)) or 1 for line in brief) <= 24
    assert (brief[0], brief[-1]) == (whole[0], whole[-1])
    assert brief[-1].startswith("Next: ") and step in brief[-1]
    assert [any("estimated share" in line for line in own) for own in (brief, whole)] == [0, 1]


def test_the_verdict_comes_first_and_the_files_last(predict, files):
    files[1].assign(n=range(150)).to_csv("batch.csv", index=False)
    status, _, err = predict("-o", "out.csv", "--summary", "s.json", "--strict")
    summary, lines = json.loads(Path("s.json").read_text()), err.splitlines()
    assert (status, lines[0]) == (0, summary["verdict"])
    assert lines[-3:-1] == ["Wrote the sets to out.csv.", "Wrote the summary to s.json."]
    assert "identifier" in [found["kind"] for found in summary["findings"]]
    assert all(err.count(found["text"]) == 1 for found in summary["findings"])
    assert (
        summary["counts"]
        == pd.read_csv("out.csv")["status"]
        .value_counts()
        .reindex(summary["counts"], fill_value=0)
        .to_dict()
    )
    assert summary["groups"][0]["likely_new"]
    assert predict("--summary", "batch.csv").status == 2


@pytest.mark.parametrize("command", ["predict", "freeze"])
def test_strict_fails_after_writing(command, run, files):
    files[1].assign(bytes=files[1]["bytes"] + 10**6).to_csv("batch.csv", index=False)
    line = [command, "train.csv", "batch.csv", "--label", "label", "--trees", 60, "-o", "out"]
    outcome = run(*line, "--strict", "--summary", "s.json")
    assert (outcome.status, run(*line).status) == (3, 0)
    assert outcome.err.startswith("These sets should not be used: a column differs")
    assert "--ignore bytes" in outcome.err
    assert Path("out").exists()
    assert json.loads(Path("s.json").read_text(), parse_constant=pytest.fail)["reliable"] is False


def test_notes_on_reading_come_before_an_error(predict, files):
    files[0].assign(n=range(150)).to_csv("train.csv", index=False)
    lines = predict("--classes", "nothing").err.splitlines()
    assert [line.split(":")[0] for line in lines] == ["Note", "Error"]


@pytest.mark.parametrize("batch", ["batch.csv", "parts"])
def test_details_and_columns(batch, predict, files):
    frame = files[1].assign(status="=open", reason="007")
    frame.to_csv("batch.csv", index=False)
    Path("parts").mkdir()
    frame.to_parquet("parts/0.parquet")
    assert predict("--details", "--with-columns", "-o", "out.csv", batch=batch).status == 0
    table = pd.read_csv("out.csv", dtype={"input_reason": str})
    assert table.columns[7:].tolist() == [
        *["novelty_rank", "best_guess", "reason", *files[1].columns, "input_status", "input_reason"]
    ]
    pd.testing.assert_frame_equal(table[files[1].columns], files[1], check_dtype=False)
    assert table.loc[0, ["input_status", "input_reason"]].tolist() == ["'=open", "007"]
    assert (table["reason"].notna() == (table["status"] == "novel")).all()
    assert (table["best_guess"] == table["label"])[table["label"] != "worm"].mean() > 0.9


def test_true_labels_in_another_spelling_are_in_the_verdict(predict, files):
    files[1].assign(label=files[1]["label"] + ".").to_csv("batch.csv", index=False)
    err = predict().err
    assert "the true labels do not match the classes" in err.splitlines()[0]
    assert "'web.'" in err


def test_infinite_values_are_beyond_all_others(predict, files):
    for frame, name in zip(files, ("train.csv", "batch.csv"), strict=True):
        rate = frame["rate"].astype(str).mask(frame["label"] == "scan", "-Infinity")
        frame.assign(rate=rate.mask(frame["label"] == "worm", "inf")).to_csv(name, index=False)
    outcome = predict("--details", "-o", "out.csv", "--report", "page.html")
    table, is_new = pd.read_csv("out.csv"), files[1]["label"] == "worm"
    assert "'rate' has infinite values" in outcome.err
    assert (table["status"][is_new] == "novel").mean() > 0.9
    assert table["reason"][is_new].str.startswith("rate is inf;").any()
    assert np.mean(table["labels"][files[1]["label"] == "scan"] == "scan") > 0.8


def test_compare_blames_its_own_halving_first(run):
    frame = pd.concat([traffic(300, ["web", "mail"], 0), traffic(24, ["scan"], 1)])
    frame.to_csv("all.csv", index=False)
    words = ["--label", "label", "--repeats", 1, "--trees", 60, "--report", "page.html"]
    err = run("compare", "all.csv", *words, "--method", "csforest", "--method", "crf").err
    assert "'scan' has 24 rows, but the comparison's own halving leaves 12" in err.splitlines()[0]
    assert "CRF: a supervised forest" in err
    assert "own halving" in Path("page.html").read_text("utf-8").partition('class="lead"')[0]


def test_a_class_that_bears_the_misses_is_shown(run):
    rng = np.random.default_rng(0)
    for name, n_rare in (("train.csv", 8), ("batch.csv", 12)):
        y = np.repeat(["a", "b", "rare"], [300, 300, n_rare])
        X = (
            rng.normal(size=(len(y), 3)) * np.where(y == "rare", 6, 1)[:, None]
            + 5 * (y == "b")[:, None]
        )
        pd.DataFrame(X).rename(columns="x{}".format).assign(label=y).to_csv(name, index=False)
    options = "--coverage", "overall", "--summary", "s.json", "--report", "r.html", "-o", "out.csv"
    said = run("predict", "train.csv", "batch.csv", "--trees", 100, *options).err
    n = (~pd.read_csv("out.csv")["labels"][-12:].fillna("").str.contains("rare")).sum()
    assert f"Missed far more often than alpha: rare ({n} of 12)." in said
    worst = json.loads(Path("s.json").read_text())["class_errors"][0]
    assert (worst["class"], worst["rows"], worst["missed"]) == ("rare", 12, n)
    page = Path("r.html").read_text()
    assert f"rare: missed far more often than alpha</td><td>12</td><td>{n} (" in page
    assert "What sets each class apart" in page


def test_true_labels_that_show_a_loss_change_the_verdict(predict, files):
    assert predict().err.startswith("No check found a problem")
    files[1].assign(label=files[1]["label"].replace("web", "mail")).to_csv("batch.csv", index=False)
    assert "the true labels show that far too many" in predict().err.splitlines()[0]
