"""--within, --align, --clusters and --parents."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import cells, traffic

KNOWN = ["web", "mail", "scan"]
QUICK = "--trees", 60


@pytest.fixture
def files(run):
    for name, seed in (("train", 1), ("batch", 2)):
        rows = traffic(450, KNOWN, seed)
        rows.assign(Site=np.where(np.arange(450) % 3, "north", "")).to_csv(
            f"{name}.csv", index=False
        )
    return "train.csv", "batch.csv"


def test_coverage_by_subgroup_is_shown_and_a_frozen_model_keeps_it(run, files):
    more = "--within", "site", *QUICK
    done = run(
        "predict", *files, *more, "-o", "out.csv", "--summary", "s.json", "--report", "r.html"
    )
    assert done.status == 0 and "within each value of 'Site'" in done.err
    errors = pd.DataFrame(json.loads(Path("s.json").read_text())["subgroup_errors"])
    assert 'id="subgroup-errors"' in Path("r.html").read_text()
    assert errors.groupby("subgroup")["rows"].sum().to_dict() == {"(missing)": 150, "north": 300}
    assert run("freeze", *files, *more, "-o", "m.csforest", "--results", "own.csv").status == 0
    assert run("score", "m.csforest", "batch.csv", "-o", "again.csv").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("own.csv"))
    pd.read_csv("batch.csv").drop(columns="Site").to_csv("bare.csv", index=False)
    for command in (
        ("score", "m.csforest", "bare.csv"),
        ("predict", "train.csv", "bare.csv", *more),
    ):
        failed = run(*command)
        assert failed.status == 2 and "'Site'" in failed.err


def test_subgroups_go_with_sheets_and_with_a_parquet_folder(run, files, tmp_path):
    batch = pd.read_csv("batch.csv")
    batch[:200].to_csv("recent.csv", index=False)
    (tmp_path / "parts").mkdir()
    batch.to_parquet("parts/0.parquet")
    more = "--within", "Site", "--calibrate-on", "recent.csv", "--coverage", "overall", *QUICK
    more += ("--details",)
    first, second = (run("predict", "train.csv", own, *more) for own in ("batch.csv", "parts"))
    assert first.status == 0 and first.out == second.out and "labelled rows missed" in first.err


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (("--within", "label"), "is the label or the subject"),
        (("--within", "Site", "--method", "crf"), "csforest only"),
        (("--align", "--method", "crf"), "csforest only"),
        (("--clusters", "nothing"), "--clusters"),
        (("--parents", "batch.csv"), "two parents"),
    ],
)
def test_bad_options_are_named(run, files, more, words):
    failed = run("predict", *files, *more)
    assert failed.status == 2 and words in failed.err


def test_tickets_get_parents_too(run, files, tmp_path):
    (tmp_path / "parents.csv").write_text("class,parent\nweb,benign\nmail,benign\n")
    assert (
        run(
            "predict", *files, "--parents", "parents.csv", "--alpha", 0.01, *QUICK, "-o", "o.csv"
        ).status
        == 0
    )
    named = pd.read_csv("o.csv").groupby("labels")["parent"].first()
    assert named["mail|web"] == "benign" and named["scan"] == "scan"
    assert (
        "would overwrite"
        in run("predict", *files, "--parents", "parents.csv", "-o", "parents.csv").err
    )


def test_cells_of_another_laboratory_are_aligned_and_their_clusters_labelled(run):
    anndata = pytest.importorskip("anndata")
    train, batch = cells(3, range(60), 0), cells(4, range(60), 1)
    batch.X = batch.X.toarray() + np.random.default_rng(0).poisson(
        2.0 * (np.arange(60) > 45), batch.shape
    )
    batch.obs["leiden"] = np.arange(320) % 4
    with anndata.settings.override(allow_write_nullable_strings=True):
        train.write_h5ad("reference.h5ad"), batch.write_h5ad("query.h5ad")
    command = "predict", "reference.h5ad", "query.h5ad", "--label", "type", "--strict", *QUICK
    assert run(*command).status == 3
    done = run(*command, "--align", "--clusters", "leiden", "-o", "out.h5ad")
    assert done.status == 0 and "guesses that agree" in done.err
    obs = anndata.read_h5ad("out.h5ad").obs
    assert obs["csforest_cluster_label"][:4].tolist() == ["B", "T/NK", "mono", ""]
    assert obs["csforest_accepted"].mean() > 0.5 and "csforest_best_guess" in obs
