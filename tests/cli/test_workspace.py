"""The commands of a workspace, and its sheet."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import Workspace
from tests.helpers import cells, tickets, traffic, write_image_folders

KNOWN = ["web", "mail", "scan"]


def ok(outcome):
    assert outcome.status == 0, outcome.err
    return outcome


@pytest.fixture
def truth(run):
    """Make a workspace with one batch, and return its labels by id."""
    train, batch = traffic(240, KNOWN, 1), traffic(200, [*KNOWN, "worm"], 2)
    train.assign(flow=[f"t{at}" for at in train.index]).to_csv("train.csv", index=False)
    batch = batch.assign(flow=[f"{at:05d}" for at in batch.index])
    batch.drop(columns="label").to_csv("march.csv", index=False)
    ok(run("init", "ws", "train.csv", "--id", "flow", "--trees", 150))
    ok(run("add", "ws", "march.csv", "--name", "2026-03", "-o", "first.csv"))
    return batch.set_index("flow")["label"]


def read(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def filled(run, truth, n_rows=40):
    ok(run("export", "ws", "--to-label", n_rows, "-o", "sheet.csv"))
    sheet = read("sheet.csv")
    return sheet.assign(label=truth[sheet["flow"]].to_numpy())


def test_the_share_of_a_learned_class_and_what_its_frozen_model_promises(run, truth):
    filled(run, truth, 50).to_csv("sheet.csv", index=False)
    ok(run("label", "ws", "sheet.csv"))
    said = ok(run("export", "ws", "-o", "now.csv")).err
    assert f"{pd.read_csv('now.csv')['accepted'].sum()} of 200 rows are accepted" in said
    share = Workspace("ws").history()["share_worm"].iloc[-1]
    assert share == pytest.approx((truth == "worm").mean(), abs=0.04)
    assert "For later rows, the error covers only" in ok(run("freeze", "ws", "-o", "model")).err
    said = ok(run("score", "model", "march.csv", "--max-error", 0.05)).err
    assert "to the workspace as a batch" in said and "--to-label" not in said


def test_from_files_to_a_learned_class_and_a_frozen_model(run, truth):
    ok(run("predict", "train.csv", "march.csv", "--id", "flow", "--trees", 150, "-o", "once.csv"))
    once = read("once.csv").drop(columns="group")
    pd.testing.assert_frame_equal(read("first.csv")[once.columns], once)
    Path("train.csv").unlink()

    filled(run, truth).to_csv("sheet.csv", index=False)
    assert "Recorded 40 labels" in ok(run("label", "ws", "sheet.csv")).err
    assert "Nothing was changed" in ok(run("label", "ws", "sheet.csv")).err
    ok(run("export", "ws", "-o", "now.csv"))
    now = read("now.csv")
    assert (now["best_guess"] == truth.to_numpy()).mean() > 0.95
    assert (now["label"] != "").sum() == 40
    ok(run("export", "ws", "--delivered", "-o", "then.csv"))
    pd.testing.assert_frame_equal(read("then.csv"), read("first.csv").drop(columns="label"))

    ok(run("freeze", "ws", "-o", "model", "--results", "own.csv"))
    ok(run("score", "model", "march.csv", "-o", "scored.csv"))
    assert {"flow", "p_worm"} <= set(read("scored.csv")) & set(read("own.csv"))


def test_the_summary_counts_the_rows_that_the_output_accepts(run, truth):
    filled(run, truth).to_csv("sheet.csv", index=False)
    ok(run("label", "ws", "sheet.csv"))
    traffic(200, [*KNOWN, "worm"], 3).to_csv("april.csv", index=False)
    outcome = ok(run("add", "ws", "april.csv", "-o", "out.csv", "--summary", "out.json"))
    summary = json.loads(Path("out.json").read_text())
    assert summary["decisions"]["accepted"] == pd.read_csv("out.csv")["accepted"].sum() > 100
    assert "By the true labels" in outcome.err
    assert Workspace("ws")[-1].labels.count() == 0


def test_a_sheet_may_come_back_as_a_spreadsheet_leaves_it(run, truth):
    sheet = filled(run, truth)
    sheet["flow"] = sheet["flow"].astype(int)
    sheet["label"] = sheet["label"].str.title().replace("Worm", "Wörm") + " "
    sheet["junk"] = "FALSE"
    sheet.loc[39, ["label", "junk"]] = "", "TRUE"
    changed = sheet.drop(columns="rate").rename(columns=str.upper).sort_values("FLOW")
    changed = changed.rename(columns={"ROW_KEY": "Row Key"})
    changed.to_csv("back.csv", sep=";", index=False, encoding="cp1252")
    ok(run("label", "ws", "back.csv"))
    batch = Workspace("ws")[0]
    expected = truth.iloc[sheet["flow"][:39]].replace("worm", "Wörm")
    assert batch.labels[sheet["flow"][:39]].tolist() == expected.tolist()
    assert batch._read()[1].junk.tolist() == [sheet["flow"][39]]


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda own: own.drop(columns="row_key"), "lacks the column 'row_key'"),
        (lambda own: own.assign(label=""), "has no labels"),
        (lambda own: own.assign(junk="x"), "has a label and is marked as junk"),
        (lambda own: pd.concat([own, own[:1].assign(label="other")]), "another label"),
        (lambda own: pd.concat([own, own[:1].assign(row_key="row1of" + "0" * 10)]), "no row of"),
    ],
)
def test_a_sheet_that_is_amiss_records_nothing(run, truth, harm, message):
    harm(filled(run, truth)).to_csv("sheet.csv", index=False)
    outcome = run("label", "ws", "sheet.csv")
    assert (outcome.status, message in outcome.err) == (2, True)
    assert Workspace("ws")[0].labels.count() == 0


def test_a_sheet_does_not_fit_the_same_rows_in_another_order(run, truth):
    filled(run, truth).to_csv("sheet.csv", index=False)
    read("march.csv")[::-1].to_csv("sorted.csv", index=False)
    ok(run("edit", "ws", "--remove", "2026-03"))
    ok(run("add", "ws", "sorted.csv"))
    assert "names no row" in run("label", "ws", "sheet.csv").err


def test_a_filled_sheet_is_replaced_only_once_it_has_been_read(run, truth):
    filled(run, truth).to_csv("sheet.csv", index=False)
    for path in ("sheet.csv", "march.csv"):
        assert "would be lost" in run("export", "ws", "--to-label", 5, "-o", path).err
        assert "would be lost" in run("export", "ws", "-o", "sheet.csv").err
    ok(run("label", "ws", "sheet.csv"))
    ok(run("edit", "ws", "--rename", "worm", "virus"))
    assert "Nothing was changed" in ok(run("label", "ws", "sheet.csv")).err
    assert len(filled(run, truth, 5)) == 5


def test_edits_and_their_list(run, truth):
    number = Workspace("ws")[0].novel_groups().groups[0].number
    ok(run("edit", "ws", "--name-group", number, "worm"))
    ok(run("edit", "ws", "--rename", "worm", "Worm"))
    assert "Worm" in Workspace("ws").classes().index
    ok(run("edit", "ws", "--undo"))
    ok(run("edit", "ws", "--undo"))
    ok(run("edit", "ws", "--dismiss-group", number, "--batch", "2026-03"))
    assert Workspace("ws").groups().loc[number, "dismissed"]
    ok(run("edit", "ws", "--remove", "2026-03"))
    assert ok(run("edit", "ws")).out.count("(undone)") == 2
    assert "no batch yet" in ok(run("status", "ws", "--report", "page.html")).out


def test_the_status_keeps_text_as_text(run, truth):
    name = "_<script>$\\x$\x1b[2J"
    ok(run("edit", "ws", "--rename", "web", name))
    assert "\x1b" not in ok(run("status", "ws", "--report", "page.html")).out
    page = Path("page.html").read_text()
    assert ("&lt;script&gt;" in page, page.count("<script>"), page.count("<figure>")) == (
        True,
        1,
        3,
    )
    status = json.loads(ok(run("status", "ws", "--json")).out)
    (batch,) = status["batches"]
    assert (batch["batch"], batch["reliable"], batch["error"]) == ("2026-03", True, None)
    assert batch["classes"][name] == pytest.approx((truth == "web").mean(), abs=0.06)
    assert status["groups"][0]["first_seen"] == "2026-03"


def test_strict_fails_after_the_batch_is_kept(run, truth):
    rows = traffic(200, KNOWN, 4)
    rows.assign(bytes=rows["bytes"] * 1000).to_csv("odd.csv", index=False)
    outcome = run("add", "ws", "odd.csv", "--strict")
    assert (outcome.status, len(Workspace("ws"))) == (3, 2)
    assert "--to-label 150" in outcome.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("add ws march.csv", "in the workspace already"),
        ("add ws first.csv", "lacks the columns"),
        ("add nowhere march.csv", "is not a workspace"),
        ("init ws train.csv", "is a workspace already"),
        ("init other train.csv --learn march.csv", "asks for its own labels"),
        ("export ws -o ws/rows/out.csv", "part of the input"),
        ("export ws --batch 2026-3", "2026-03"),
        ("export ws --delivered --to-label 3", "only one of"),
        ("status ws --report ws/workspace.sqlite", "would overwrite"),
        ("edit ws --undo --remove 2026-03", "one change at a time"),
        ("freeze ws -o model --trees 9", "keeps the options"),
        ("freeze train.csv -o model", "Give a BATCH"),
    ],
)
def test_bad_commands_change_nothing(run, truth, line, message):
    outcome = run(*line.split())
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert len(Workspace("ws").changes()) == 1


def write_cells(seed):
    data = cells(3 + seed, range(5 * seed, 60 + seed), seed)
    data.write_h5ad(path := f"{seed}.h5ad")
    return path, data.obs["type"].to_numpy(), ["--label", "type", "--subject", "donor"]


def write_texts(seed):
    X, y = tickets([50] * (3 + seed), np.random.default_rng(seed))
    pd.DataFrame({"text": X, "label": y}).to_json(
        path := f"{seed}.jsonl", lines=True, orient="records"
    )
    return path, y, []


def write_without_header(seed):
    rows = traffic(200, KNOWN + ["worm"] * seed, seed)
    rows.iloc[:, : 7 - seed].to_csv(path := f"{seed}.csv", header=False, index=False, sep="|")
    return path, rows["label"].to_numpy(), ["--no-header", "--label", "-1", "--separator", "|"]


@pytest.mark.slow
@pytest.mark.parametrize("write", [write_cells, write_texts, write_without_header])
def test_other_kinds_of_file_need_their_options_only_once(run, write):
    (train, _, options), (batch, y, _) = write(0), write(1)
    ok(run("init", "ws", train, "--trees", 100, *options))
    ok(run("add", "ws", batch))
    ok(run("export", "ws", "--to-label", 50, "-o", "sheet.xlsx"))
    sheet = pd.read_excel("sheet.xlsx")
    rows = sheet["row_key"].str.extract(r"row(\d+)of")[0].astype(int) - 1
    sheet.assign(label=y[rows]).to_excel("sheet.xlsx", index=False)
    ok(run("label", "ws", "sheet.xlsx"))
    ok(run("export", "ws", "-o", "out.parquet"))
    assert (pd.read_parquet("out.parquet")["best_guess"] == y).mean() > 0.85


@pytest.mark.findings("known_only")
def test_the_command_takes_a_workspace_that_python_made(run):
    train, batch = traffic(200, KNOWN, 1), traffic(150, KNOWN, 2).drop(columns="label")
    model = csforest.CSForest(100, random_state=0)
    space = Workspace.create("ws", train.drop(columns="label"), train["label"], model)
    space.add(batch.set_axis(pd.Index([f"f{at}" for at in batch.index], name="flow")))
    assert ok(run("export", "ws")).out.startswith("flow,status")
    batch[:100].to_csv("batch.csv", index=False)
    assert ok(run("add", "ws", "batch.csv")).err.startswith("No check found a problem")


@pytest.mark.slow
def test_the_sheet_shows_the_workspaces_own_copies_of_images(run):
    write_image_folders()
    ok(run("init", "ws", "train", "--trees", 100))
    ok(run("add", "ws", "batch"))
    for folder in ("train", "batch"):
        shutil.rmtree(folder)
    ok(run("export", "ws", "--to-label", 30, "-o", "sheet.csv"))
    sheet = read("sheet.csv")
    assert [Path(own).name for own in sheet["image"] if Path(own).is_file()] == list(sheet["path"])
    sheet["label"] = [f"class {int(name[:2]) // 30}" for name in sheet["path"]]
    sheet.to_csv("sheet.csv", index=False)
    ok(run("label", "ws", "sheet.csv"))
    ok(run("export", "ws", "-o", "out.csv"))
    assert (read("out.csv")["best_guess"][60:] == "class 2").mean() > 0.9
