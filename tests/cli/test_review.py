"""The loop of review and learning, by command."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from csforest.io import review
from tests.helpers import cells, tickets, traffic

KNOWN, FEW = ["web", "mail", "scan"], ("--trees", 150)
PREDICT = "predict", "train.csv", "batch.csv", *FEW


@pytest.fixture
def truth(run):
    for seed, name in enumerate(["train", "batch", "later"]):
        table = traffic(400, KNOWN + ["worm"] * (seed > 0), seed)
        table.assign(id=[f"{name}-{at}" for at in range(400)]).to_csv(f"{name}.csv", index=False)
    return pd.read_csv("batch.csv", index_col="id")["label"]


def filled(sheet, truth, key="id", random=True):
    """Name each group after most of its rows, as a person would; and label the random rows."""
    labels, sheet = (
        sheet[key].map(truth),
        sheet.astype({"review_name": object, "review_skip": object}),
    )
    usual = labels.groupby(sheet["review_group"]).agg(lambda own: own.mode()[0])
    sheet.loc[sheet["review_part"] == "group", "review_name"] = sheet["review_group"].map(usual)
    sheet.loc[(sheet["review_part"] == "random") & random, "review_name"] = labels
    return sheet


def later(run, *extra, files=("train.csv", "later.csv")):
    outcome = run("predict", *files, *FEW, "--summary", "s.json", *extra)
    assert outcome.status == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out)), json.loads(Path("s.json").read_text())


def share_right(table, label="worm", name="later.csv"):
    return (table["labels"] == label)[pd.read_csv(name)["label"] == label].mean()


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_sheet_is_learned_without_its_batch_whatever_a_spreadsheet_does(run, truth, ending):
    name, read = f"sheet.{ending}", pd.read_csv if ending == "csv" else pd.read_excel
    assert "--learn" in run(*PREDICT, "--review", name).err
    sheet = read(name)
    assert sheet["review_part"].iloc[[0, 1, -1]].tolist() == ["group", "example", "random"]
    assert "label" not in sheet and (sheet["review_part"] == "random").sum() == 150
    (sheet := filled(sheet, truth)).to_csv("plain.csv", index=False)
    Path("batch.csv").unlink()
    expected, summary = later(run, "--learn", "plain.csv")
    assert share_right(expected) > 0.85 and summary["errors"]["type_i"] < 0.1
    assert summary["promise"].startswith("Coverage is overall") and summary["novel_count"] == 0
    shuffled = sheet.sample(frac=1, random_state=0).iloc[:, ::-1]
    getattr(shuffled, "to_csv" if ending == "csv" else "to_excel")(name, index=False)
    pd.testing.assert_frame_equal(later(run, "--learn", name)[0], expected)
    pd.testing.assert_frame_equal(later(run, "--learn", name, "--learn", name)[0], expected)
    refused = run("predict", "train.csv", "later.csv", "--review", name)
    assert refused.status == 2 and "would be lost" in refused.err
    run("freeze", "train.csv", "later.csv", *FEW, "--learn", name, "-o", "model")
    assert share_right(pd.read_csv(io.StringIO(run("score", "model", "later.csv").out))) > 0.85


def test_groups_alone_are_useful_and_the_promise_leaves_them_out(run, truth):
    run(*PREDICT, "--review", "sheet.csv")
    assert "nothing is learned" in run(*PREDICT, "--learn", "sheet.csv").err
    assert run(*PREDICT, "--review", "sheet.csv").status == 0  # a blank one may be replaced
    sheet = filled(pd.read_csv("sheet.csv"), truth, random=False)
    sheet.loc[1, "review_name"] = "wrom"
    sheet.to_csv("sheet.csv", index=False)
    table, summary = later(run, "--learn", "sheet.csv")
    assert share_right(table) > 0.7 and "p_wrom" not in table
    assert "for each class" in summary["promise"] and "the learned 'worm'" in summary["promise"]
    assert "'wrom'. Did you mean 'worm'?" in str([f["text"] for f in summary["findings"]]).replace(
        "\\", ""
    )


def test_how_names_are_handed_to_rows(run):
    Path("s.csv").write_text(
        "review_name,review_part,review_group,review_skip,review_line,x\n"
        "a,group,1,,1,\n,example,1,,2,1\n,example,1,x,3,2\nweb,example,1,,4,3\n"
        "a,group,2,,5,\n,example,2.0,,6,4\n,group,3,,7,\n,example,3,,8,5\n"
        "b,single,,,9,6\n,single,,,10,7\n,random,,,12,9\nc,Random,,,11,8\n"
    )
    picked, random = review.read_sheet(Path("s.csv"), review.Reading(), "label")
    assert [c.to_pylist() for c in picked.columns] == [["a", "web", "a", "b"], ["1", "3", "4", "6"]]
    assert [c.to_pylist() for c in random.columns] == [["c", ""], ["8", "9"]]


def test_text_and_a_parquet_folder(run):
    rng = np.random.default_rng(0)
    for name, counts in (("train", [80, 80]), ("batch", [60] * 4), ("later", [40] * 4)):
        texts, y = tickets(counts, rng)
        pd.DataFrame({"text": [f"={t}" for t in texts], "label": y}).to_csv(
            f"{name}.csv", index=False
        )
    Path("parts").mkdir()
    (batch := pd.read_csv("batch.csv")).to_parquet("parts/0.parquet")
    run("predict", "train.csv", "parts", *FEW, "--review", "sheet.csv")
    truth = batch.set_index("'" + batch["text"])["label"]
    filled(pd.read_csv("sheet.csv"), truth, "text").to_csv("sheet.csv", index=False)
    table = later(run, "--learn", "sheet.csv")[0]
    assert (table["labels"].astype(str).str[0] == np.repeat(list("0123"), 40)).mean() > 0.85


@pytest.mark.parametrize("most", [2000, 10])
def test_cells_carry_their_genes(run, monkeypatch, most):
    monkeypatch.setattr(review, "_MOST_COLUMNS", most)
    for seed, name in enumerate(["train", "batch", "later"]):
        (data := cells(3 + (seed > 0), range(60), seed)).write_h5ad(f"{name}.h5ad")
        if name == "batch":
            truth = data.obs["type"].astype(str)
    run("predict", "train.h5ad", "batch.h5ad", "--label", "type", *FEW, "--review", "sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    assert ("g1" in sheet) != Path("sheet.features.npz").exists() == (most == 10)
    assert "high g3" in sheet["review_note"][0]
    filled(sheet, truth, sheet.columns[6]).to_csv("sheet.csv", index=False)
    table = later(
        run, "--label", "type", "--learn", "sheet.csv", files=("train.h5ad", "later.h5ad")
    )[0]
    assert (table["labels"][3::4] == "new").mean() > 0.8


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_gives_the_same_sheet_with_names(run, truth):
    run(*PREDICT, "--review", "sheet.csv", "--report", "page.html")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(Path("page.html").resolve().as_uri())
        card = page.locator("article").first
        card.locator("input[type=text]").fill('=a "worm", 虫')
        card.get_by_text("Strike out rows").click()
        card.locator("input[type=checkbox]").nth(1).check()
        with page.expect_download() as download:
            page.click("#sheet")
        download.value.save_as("named.csv")
    named, blank = pd.read_csv("named.csv"), pd.read_csv("sheet.csv")
    assert named.pop("review_name").dropna().to_dict() == {0: '\'=a "worm", 虫'}
    assert named.pop("review_skip").dropna().to_dict() == {2: "x"}
    pd.testing.assert_frame_equal(named, blank[named.columns])
    assert 'p_=a "worm", 虫' in later(run, "--learn", "named.csv")[0]


def test_three_random_rows_of_a_learned_class_calibrate(run, truth):
    run(*PREDICT, "--review", "sheet.csv")
    sheet = filled(pd.read_csv("sheet.csv"), truth)
    is_worm = (sheet["review_part"] == "random") & (sheet["review_name"] == "worm")
    sheet = sheet[~is_worm | (is_worm.cumsum() <= 3)]
    # Three examples are too few for a class, but the three random rows make up the number.
    is_example = (sheet["review_part"] == "example") & (sheet["id"].map(truth) == "worm")
    sheet = sheet[(sheet["review_part"] == "random") | (is_example & (is_example.cumsum() <= 3))]
    sheet.assign(review_name=sheet["id"].map(truth)).to_csv("sheet.csv", index=False)
    summary = later(run, "--learn", "sheet.csv")[1]
    assert "worm" in summary["shares"] and "leaves out" not in summary["promise"]
    assert "No recent row" not in str(summary["findings"])


def test_a_later_sheet_corrects_an_earlier_one(run, truth):
    run(*PREDICT, "--review", "sheet.csv")
    sheet = filled(pd.read_csv("sheet.csv"), truth)
    Path("first.csv").write_text(sheet.to_csv(index=False).replace("worm", "wrom"), "utf-8")
    sheet.to_csv("second.csv", index=False)
    both, alone = (
        later(run, "--learn", "first.csv", "--learn", "second.csv"),
        later(run, "--learn", "second.csv"),
    )
    pd.testing.assert_frame_equal(both[0], alone[0])
