import io
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from csforest import CSForest
from csforest.core import method
from tests.helpers import traffic


def error_rates(summary):
    return [float(rate) for rate in re.findall(r"Type I+ error[^:]*: ([\d.]+)", summary)]


@pytest.mark.findings("new_value")
def test_the_table_goes_to_standard_output_and_equals_the_library(predict, files):
    status, out, err = predict("--seed", 4)
    table = pd.read_csv(io.StringIO(out))
    train, batch = files
    model = CSForest(100, random_state=4).fit(train.drop(columns="label"), train["label"])
    assert status == 0
    assert table.columns.tolist() == [
        "row",
        "status",
        "labels",
        "p_mail",
        "p_scan",
        "p_web",
        "group",
    ]
    np.testing.assert_allclose(p_columns(out), model.predict_p(batch))
    assert "Up to about 5% of known-class rows" in predict("--details").err
    assert len(error_rates(err)) == 2


def test_batch_labels_are_never_a_feature(predict, files):
    files[1].drop(columns="label").to_csv("bare.csv", index=False)
    bare, labelled = predict(batch="bare.csv"), predict()
    assert (bare.status, labelled.status) == (0, 0)
    assert p_columns(bare.out).shape == (150, 3)
    assert bare.out == labelled.out
    assert error_rates(labelled.err)
    assert not error_rates(bare.err)


def test_an_input_is_not_overwritten(predict):
    before = Path("batch.csv").read_bytes()
    status, _, err = predict("-o", "batch.csv")
    assert (status, Path("batch.csv").read_bytes()) == (2, before)
    assert "would overwrite" in err


def test_demo_catches_the_unseen_digits(run):
    status, out, _ = run("demo", "--trees", 400)
    caught = [float(share) for share in re.findall(r"never seen.* ([\d.]+)%", out)]
    assert status == 0
    assert len(caught) == 3
    assert np.mean(caught) > 70


@pytest.mark.slow
def test_intrusion_pair(run, data_folder):
    pair = [data_folder / f"intrusion_{name}.csv" for name in ("train", "batch")]
    status, _, err = run("predict", *pair, "--label", "label", "-o", "out.csv")
    type_i, type_ii = error_rates(err)
    assert (status, len(pd.read_csv("out.csv"))) == (0, 5025)
    assert type_i <= 0.06
    assert type_ii <= 0.02
    assert "Warning" not in err


def p_columns(out):
    return pd.read_csv(io.StringIO(out)).filter(regex="^p_")


def test_identifiers_are_set_aside_and_carried(predict, files):
    clean = predict()
    for frame, start, name in zip(files, (0, 150), ("train.csv", "batch.csv"), strict=True):
        when = pd.to_datetime(np.arange(start, start + 150), unit="m")
        frame.assign(p_n=[f"{start + i:05}" for i in range(150)], when=when).to_csv(
            name, index=False
        )
    _, out, err = predict()
    pd.testing.assert_frame_equal(p_columns(out), p_columns(clean.out))
    assert out.splitlines()[1].startswith("00150,1970-01-01 02:30:00,")
    assert "'p_n' (a row counter), 'when' (timestamps)" in err
    assert "Column 'when' alone separates" in predict("--keep", "when").err


def test_rare_classes_and_unlabelled_rows(predict, files):
    train = files[0]
    train.loc[:2, "label"], train.loc[3:6, "label"] = "rare", None
    train.to_csv("train.csv", index=False)
    err = predict().err
    assert "4 rows with no label" in err
    assert re.search("(?s)'rare' has 3.*\nNext: .*--min-class-size", err)
    assert list(p_columns(predict("--min-class-size", 20).out)) == ["p_mail", "p_scan", "p_web"]
    assert list(p_columns(predict("--classes", "web,MAIL").out)) == ["p_mail", "p_web"]


READERS = {
    "out.csv.gz": lambda name: pd.read_csv(name, dtype=str),
    "out.tsv": lambda name: pd.read_csv(name, sep="\t", dtype=str),
    "out.parquet": pd.read_parquet,
    "out.jsonl": lambda name: pd.read_json(name, lines=True, dtype=False),
    "out.xlsx": lambda name: pd.read_excel(name, dtype=str, engine="openpyxl"),
}


@pytest.mark.parametrize("name", READERS)
def test_each_format_keeps_ids_and_runs_no_formula(predict, files, name):
    ids = ["007", "-5", "NA\rx", "=1+1", "@SUM(A1)"] * 30
    files[1].assign(key=ids).to_csv("batch.csv", index=False, quoting=1)
    assert predict("--id", "key", "-o", name).status == 0
    table = READERS[name](name)
    guard = "'" if "sv" in name else ""
    assert table["key"][[0, 1, 3, 4]].tolist() == ["007", "-5", guard + "=1+1", guard + "@SUM(A1)"]
    found = table.filter(regex="^p_").astype(float)
    np.testing.assert_allclose(found, p_columns(predict().out))


@pytest.mark.parametrize("method", ["bcops", "crf", "dc", "acrf", "acrf-shift"])
def test_each_method_writes_the_same_columns(predict, method):
    status, out, _ = predict("--method", method)
    assert (status, out.splitlines()[0]) == (0, "row,status,labels,p_mail,p_scan,p_web,group")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["-o", "nowhere/out.csv"], "Cannot write nowhere"),
        (["-o", "out.doc"], "Cannot tell the format"),
        (["-o", "."], "folder|overwrite"),
        (["--alpha", "5"], "--alpha must lie"),
        (["--method", "bcop"], "mean 'BCOPS'"),
        (["--ignore", "rates"], "--ignore.*mean 'rate'"),
        (["--classes", "wob"], "mean 'web'"),
        (["--min-class-size", "999"], "No class is left"),
    ],
)
def test_mistakes_are_reported_before_the_work(predict, monkeypatch, extra, message):
    monkeypatch.setattr("csforest.core.method.adapt", lambda *_: pytest.fail("the work started"))
    status, out, err = predict(*extra)
    assert (status, out) == (2, "")
    assert re.search(message, err)


@pytest.mark.slow
def test_a_run_killed_while_it_writes_leaves_the_earlier_output(files, tmp_path):
    program = """
import os, sys
from csforest.cli.app import main
from csforest.io.output import writing
def die(table, stream, kind, header):
    stream.write("half"), stream.flush(), os._exit(9)
writing.write_text = die
main("predict train.csv batch.csv --label label --method dc -o out.csv".split())
"""
    (tmp_path / "out.csv").write_text("earlier")
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 9
    assert (tmp_path / "out.csv").read_text() == "earlier"


def test_help_imports_nothing_heavy():
    program = "import sys, csforest.cli.app; print({'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b"set()"


def test_a_run_imports_the_larger_modules_only_when_it_needs_them(tmp_path):
    for seed, name in enumerate(["train", "batch"]):
        traffic(150, ["web", "mail", "scan"], seed).to_csv(tmp_path / f"{name}.csv", index=False)
    heavy = {"matplotlib", "rich.progress", "scipy.optimize", "scipy.stats", "sklearn"}
    program = "import atexit, sys; from csforest.cli.app import main"
    program += f"; atexit.register(lambda: print({heavy} & set(sys.modules))); main()"
    line = "predict train.csv batch.csv --label label --trees 200 -o out.csv"
    printed = subprocess.check_output([sys.executable, "-c", program, *line.split()], cwd=tmp_path)
    assert printed.strip() == b"set()" and (tmp_path / "out.csv").exists()


@pytest.mark.slow
def test_jobs_limits_the_threads_of_libraries_that_are_loaded_late(tmp_path):
    traffic(90, ["web", "mail"], 0).to_csv(tmp_path / "rows.csv", index=False)
    program = """
import sys, threadpoolctl
from csforest.cli.app import main
from csforest.analysis import runs
def report(*arguments):
    import sklearn.neighbors
    print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
    sys.exit()
runs.with_neighbours = report
main("predict rows.csv rows.csv --label label --neighbors --jobs 1".split())
"""
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path).strip() == b"{1}"


def test_exact_discoveries_shares_and_drift(predict):
    traffic(1200, ["web", "mail", "scan"], 7).to_csv("large.csv", index=False)
    _, out, err = predict("--calibration", "exact", "--fdr", 0.2, "--details", train="large.csv")
    found, is_new = (
        pd.read_csv(io.StringIO(out))["discovery"],
        pd.read_csv("batch.csv")["label"] == "worm",
    )
    assert found[is_new].mean() > 0.8
    assert found[~is_new].mean() < 0.2
    assert "(proved)" in err
    assert re.search(r"novel +2\d\.\d% +[\d.]+% to", err)
    assert "no class seems to have changed" in err
    assert "observed, not proved" in predict("--fdr", 0.2, "--neighbors").err


def test_calibrating_on_recent_rows(predict, files):
    stale = traffic(900, ["web", "mail", "scan"], 7)
    stale.assign(rate=stale["rate"] + 2).to_csv("stale.csv", index=False)
    traffic(200, ["web", "mail", "scan", "worm"], 8).to_csv("recent.csv", index=False)
    traffic(600, ["web", "mail", "scan", "worm"], 9).to_csv("batch.csv", index=False)
    before = predict(train="stale.csv").err
    after = predict("--calibrate-on", "recent.csv", train="stale.csv").err
    assert "Coverage may not hold" in before
    assert error_rates(before)[0] > 0.3
    assert error_rates(after)[0] < 0.12
    assert "training lacks: 'worm'" in after
    assert predict("--calibrate-on", "recent.csv", "--method", "crf").status == 2


def test_a_parquet_folder(predict, files):
    numbers = {"web": 1, "mail": 2, "scan": 3, "worm": 4}
    train, batch = (frame.assign(label=frame["label"].map(numbers)) for frame in files)
    train.to_csv("train.csv", index=False)
    Path("parts").mkdir()
    batch.assign(label=batch["label"].map("{:.1f}".format)).to_parquet("parts/0.parquet")
    first, second = (predict(batch=name) for name in ("parts", "parts/0.parquet"))
    assert (first.out, error_rates(first.err)) == (second.out, error_rates(second.err))
    assert "part of the input" in predict("-o", "parts/out.parquet", batch="parts").err
    batch.drop(columns="rate").astype({"label": str}).to_parquet("parts/1.parquet")
    assert "differ in the column 'rate'" in predict(batch="parts").err


@pytest.mark.filterwarnings("default:from a library")
@pytest.mark.parametrize(("category", "counts"), [(FutureWarning, False), (RuntimeWarning, True)])
def test_a_librarys_notice_of_later_releases_does_not_change_the_verdict(
    predict, monkeypatch, category, counts
):
    real = method.adapt

    def adapt(*arguments, **options):
        warnings.warn("from a library", category, stacklevel=1)
        return real(*arguments, **options)

    monkeypatch.setattr(method, "adapt", adapt)
    said = predict().err
    assert ("from a library" in said, said.startswith("Use these sets with care")) == (counts,) * 2
