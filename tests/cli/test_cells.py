"""Single cells, in Python and through the command."""

import json
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

import csforest
from csforest import CRF, CSForest, InputError
from tests.helpers import cells

pytestmark = pytest.mark.filterwarnings("ignore::csforest.errors.Notice")


@pytest.fixture
def pair(tmp_path):
    found = cells(3, range(60), 0), cells(4, range(69, 1, -1), 1)
    for data, name in zip(found, ("train", "batch"), strict=True):
        data.copy().write_h5ad(tmp_path / f"{name}.h5ad")
    return found


def right(result, batch):
    truth = batch.obs["type"].replace("new", "")
    return (result.to_frame()["labels"] == truth).mean()


@pytest.mark.parametrize("options", [{}, {"layer": "log", "groups": "donor"}, {"use_rep": "X_pca"}])
def test_genes_are_matched_by_name_and_results_go_into_obs(options, pair):
    train, batch = pair
    model = CSForest(100, random_state=0).fit(train, "type", **options)
    result = model.predict_batch(batch)
    assert right(result, batch) > 0.85
    if "use_rep" not in options:
        assert "58 are used, of 60 in training and 68 in the batch" in result.notes[0]
        assert sparse.issparse(model._training.table.matrix)
    assert (result.reference_groups is not None) == ("groups" in options)
    result.annotate(batch)
    assert batch.obs["csforest_status"].tolist() == result.status.tolist()
    assert "csforest_p_T_NK" in batch.obs
    assert model.explain(batch, result).index.equals(batch.obs_names)
    assert model.novel_groups(batch, result).groups[0].likely_new


def test_baselines_frozen_models_and_recent_cells(pair, tmp_path):
    train, batch = pair
    assert (
        CRF(n_estimators=30, random_state=0)
        .fit(train, "type")
        .score(batch[batch.obs["type"] != "new"], "type")
        > 0.9
    )
    model = CSForest(60, random_state=0, coverage="overall").fit(train, "type", layer="log")
    model.freeze(batch).save(tmp_path / "model")
    frozen = csforest.load(tmp_path / "model")
    np.testing.assert_array_equal(frozen.predict_p(batch), model.predict_p(batch))
    with pytest.raises(InputError, match="lack 38 of the model's 58 features"):
        frozen.predict(batch[:, 48:])
    recent = batch[csforest.sample(batch, 100, random_state=0).index]
    assert right(model.calibrate(recent, "type").predict_batch(batch), batch) > 0.85


def test_what_is_wrong_with_cells_is_named(pair):
    train, batch = pair
    for arguments, message in [
        ({"y": "Type"}, "no column 'Type' in obs. Did you mean 'type'"),
        ({"y": "type", "layer": "counts"}, "no layers/counts.*'log'"),
    ]:
        with pytest.raises(InputError, match=message):
            CSForest().fit(train, **arguments)
    model, batch.X = CSForest(50, random_state=0).fit(train, "type"), batch.layers["log"]
    with pytest.warns(csforest.CSForestWarning, match="raw counts in the training rows"):
        assert "not normalised in the same way" in model.predict_batch(batch).verdict
    batch.var_names = "ENSG" + batch.var_names
    with pytest.raises(InputError, match="by symbol or by Ensembl id"):
        model.predict(batch)


LINE = ["--label", "type", "--trees", 100]


def test_h5ad_in_and_out(run, pair):
    before = Path("batch.h5ad").read_bytes()
    outcome = run(
        "predict",
        "train.h5ad",
        "batch.h5ad",
        *LINE,
        "--layer",
        "log",
        "--details",
        "-o",
        "out.h5ad",
    )
    assert "58 are used" in outcome.err
    written = anndata.read_h5ad("out.h5ad")
    expected = (
        CSForest(100, random_state=0).fit(pair[0], "type", layer="log").predict_batch(pair[1])
    )
    np.testing.assert_array_equal(written.obs.filter(like="csforest_p_"), expected.p_values)
    assert {"csforest_reason", "csforest_group", "donor"} <= set(written.obs)
    assert (written.X != pair[1].X).nnz == 0
    assert run("predict", "train.h5ad", "batch.h5ad", *LINE, "-o", "batch.h5ad").status == 2
    assert Path("batch.h5ad").read_bytes() == before


def test_a_matrix_folder_through_the_other_commands(run, pair):
    batch = pair[1]
    Path("run").mkdir()
    mmwrite("run/matrix.mtx", batch.X.T)
    Path("run/features.tsv").write_text(
        "".join(f"id{g}\t{g}\tGene Expression\n" for g in batch.var_names)
    )
    Path("run/barcodes.tsv").write_text("\n".join(batch.obs_names))
    first, second = (
        run("predict", "train.h5ad", name, *LINE).out for name in ("run", "batch.h5ad")
    )
    assert first.startswith("barcode,status")
    assert first.splitlines()[1:] == second.splitlines()[1:]
    assert (
        run("freeze", "train.h5ad", "run", *LINE, "-o", "model", "--results", "own.csv").status == 0
    )
    assert run("score", "model", "run").out == Path("own.csv").read_text()

    run("sample", "run", "-n", 90, "--label", "type", "-o", "sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(type=batch.obs["type"][sheet["barcode"]].to_numpy()).to_csv(
        "sheet.csv", index=False
    )
    err = run(
        "predict",
        "train.h5ad",
        "run",
        *LINE,
        "--calibrate-on",
        "sheet.csv",
        "--coverage",
        "overall",
        "-o",
        "out.h5ad",
    ).err
    assert "Confirmed new classes, which training lacks: 'new'" in err
    assert anndata.read_h5ad("out.h5ad").obs_names.equals(batch.obs_names)


@pytest.mark.slow
def test_two_protocols_from_their_published_files(run, data_folder):
    counts, labels = (
        [data_folder / "cells" / f"sc_{name}.{kind}.csv.gz" for name in ("celseq2", "dropseq")]
        for kind in ("count", "metadata")
    )
    files = [*counts, "--transpose", "--labels", labels[0], "--labels", labels[1]]
    run(
        "predict",
        *files,
        "--label",
        "cell_line_demuxlet",
        "--trees",
        100,
        "--no-groups",
        "--summary",
        "s.json",
    )
    summary = json.loads(Path("s.json").read_text())
    assert summary["errors"]["type_i"] > 0.5
    assert summary["verdict"].startswith(
        "These sets should not be used: the known classes have moved"
    )


def test_results_go_only_to_their_own_cells_and_replace_older_ones(pair, tmp_path):
    train, batch = pair
    result = CSForest(50, random_state=0).fit(train, "type").predict_batch(batch)
    with pytest.raises(InputError, match="another order"):
        result.annotate(batch[::-1].copy())
    with pytest.raises(InputError, match="to_memory"):
        result.annotate(anndata.read_h5ad(tmp_path / "batch.h5ad", backed="r")[:])
    batch.obs["csforest_reason"] = batch.obs["csforest_p_old"] = batch.obs["csforest_mine"] = 1
    result.annotate(batch)
    assert {"csforest_reason", "csforest_p_old", "csforest_mine"} & set(batch.obs) == {
        "csforest_mine"
    }


def test_a_frozen_model_remembers_to_transpose(run, pair):
    for data, name in zip(pair, ("train.csv", "batch.csv"), strict=True):
        data.to_df().assign(type=data.obs["type"]).T.to_csv(name)
    run(
        "freeze",
        "train.csv",
        "batch.csv",
        *LINE,
        "--transpose",
        "-o",
        "model",
        "--results",
        "own.csv",
    )
    assert run("score", "model", "batch.csv").out == Path("own.csv").read_text()
