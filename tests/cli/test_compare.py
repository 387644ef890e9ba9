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
