import numpy as np
import pandas as pd
import pytest

from tests.helpers import traffic


@pytest.fixture
def compare(run, files):
    traffic(600, ["web", "mail", "scan"], 0).to_csv("all.csv", index=False)

    def compare(*arguments):
        outcome = run("compare", *arguments, "--label", "label", "--trees", 100, "-o", "table.csv")
        return outcome, pd.read_csv("table.csv") if outcome.status == 0 else None

    return compare


def test_two_files_give_a_row_for_each_method(compare):
    outcome, table = compare("all.csv", "batch.csv")
    assert table["method"].tolist()[:6] == ["CSForest", "BCOPS", "DC", "CRF", "ACRF", "ACRFShift"]
    missed = table.set_index("method")["type II new"]
    assert missed["CSForest"] < 0.2
    assert missed["ACRF"] == 1
    assert len(outcome.out.splitlines()) == len(table) + 1


def test_each_class_held_out_in_turn(compare):
    _, table = compare("all.csv", "--hold-out-each", "--method", "csforest", "--repeats", 2)
    assert table["held out"].tolist() == ["mail", "scan", "web"]
    mean, _ = table["type II new"].str.split(" ± ", expand=True).astype(float).T.to_numpy()
    assert (mean < 0.3).all()


def test_classes_held_out_together(compare):
    _, table = compare("all.csv", "--hold-out", "web", "--hold-out", "scan", "--method", "crf")
    assert table["held out"].tolist() == ["web, scan"]
    outcome, _ = compare("all.csv", "--hold-out", "web", "--classes", "web")
    assert "holds out every class" in outcome.err


def test_a_dash_is_standard_output_not_a_file(run, files, tmp_path):
    outcome = run("compare", "train.csv", "--label", "label", "--method", "dc", "-o", "-")
    assert "DC" in outcome.out
    assert not (tmp_path / "-").exists()


def drifting(n_rows=400):
    rng, label = np.random.default_rng(0), np.arange(n_rows) % 2
    walk = np.linspace(0, 30, n_rows)[:, None] + rng.normal(size=(n_rows, 3))
    frame = (
        pd.DataFrame(walk).rename(columns="x{}".format).assign(y=rng.normal(8 * label), label=label)
    )
    return frame.assign(when=pd.date_range("2024-01-01", periods=n_rows, freq="h"))


def missed(outcome):
    return float(next(s for s in outcome.out.splitlines() if s.startswith("CSForest ")).split()[1])


ONLY = "--method", "csforest", "--trees", 100


@pytest.mark.parametrize("column", ["when", "row"])
def test_a_split_by_time_is_advised_and_shows_the_loss(column, run):
    frame = drifting()
    frame.drop(columns=["when"] * (column == "row")).to_csv("train.csv", index=False)
    halves = run("compare", "train.csv", *ONLY, "--repeats", 2)
    later = run("compare", "train.csv", *ONLY, "--split-by", column)
    assert f"Add --split-by {column}" in halves.err
    assert missed(halves) < 0.12 < 0.6 < missed(later)
    assert "tested on the 200 later ones" in later.err
    assert "CSForest missed" in later.err
    frame.sample(frac=1, random_state=0).to_csv("train.csv", index=False)
    assert "--split-by" not in run("compare", "train.csv", *ONLY, "--repeats", 1).err


def test_a_split_by_site_tests_each_in_turn(run):
    frame = drifting(600).drop(columns="when").assign(site=np.repeat(list("abc"), 200))
    frame.to_csv("train.csv", index=False)
    outcome = run("compare", "train.csv", *ONLY, "--split-by", "site")
    assert "3 repeats" in outcome.err
    assert "Column 'site'" not in outcome.err  # it is no feature
    assert missed(outcome) > 0.3
    assert (
        "--split-by: train.csv has no column" in run("compare", "train.csv", "--split-by", "x").err
    )


def test_the_options_of_predict_give_its_result(run, files):
    run("sample", "batch.csv", "-n", 100, "-o", "sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(label=files[1]["label"].to_numpy()[sheet["row"] - 1]).to_csv(
        "sheet.csv", index=False
    )
    for more in (
        ["--evidence", "forest", "--neighbors"],
        ["--calibrate-on", "sheet.csv"],
        ["--calibration", "exact"],
    ):
        line = "train.csv", "batch.csv", *ONLY, "--coverage", "overall", "--alpha", 0.2, *more
        said, compared = run("predict", *line).err, run("compare", *line)
        assert f"(true class missed): {missed(compared):.3f}" in said
        assert "covers overall" in compared.err
