"""Cells whose files differ in names, preparation or layout."""

import io

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

import csforest
from csforest import CSForest, InputError
from csforest.data.names import renamed
from csforest.io.grid import Reading
from csforest.io.opening import read_grids
from tests.helpers import cells

pytestmark = pytest.mark.filterwarnings("ignore::csforest.errors.CSForestWarning")
OPTIONS = "--label", "type", "--trees", 100


@pytest.fixture
def pair():
    return cells(3, range(60), 0), cells(4, range(60), 1)


def fitted(train, **options):
    return CSForest(100, random_state=0).fit(train, "type", **options)


def names(values):
    return pd.Index(list(values), dtype=object)


def test_a_frame_in_obsm_is_matched_by_name(pair):
    train, batch = pair
    arrays = fitted(train, use_rep="X_pca")
    expected = arrays.predict_p(batch)
    for data in pair:
        data.obsm["X_pca"] = pd.DataFrame(data.obsm["X_pca"], data.obs_names, list("abcd"))
    assert np.array_equal(arrays.predict_p(batch), expected)  # by position, as it has no names
    model = fitted(train, use_rep="X_pca")
    batch.obsm["X_pca"] = batch.obsm["X_pca"][list("dcab")]
    assert np.array_equal(model.predict_p(batch), expected)
    batch.obsm["X_pca"].columns = list("wxyz")
    with pytest.raises(InputError, match="No feature"):
        model.predict_p(batch)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["case", "ids in the batch", "ids in training"])
def test_other_names_for_the_genes_are_matched_and_said(change, pair, run, tmp_path):
    train, batch = pair
    expected, ids = fitted(train).predict_p(batch), [f"ENSG{at:011}" for at in range(60)]
    frozen_before = fitted(train).freeze(batch).predict_p(cells(3, range(60), 2))
    later = cells(3, range(60), 2)
    if change == "ids in training":
        train.var["gene_ids"] = np.array(ids, object)
    plain = batch.copy()
    for data in (batch, later):
        if change == "ids in the batch":
            data.var["symbol"] = np.array(data.var_names, object)
        data.var_names = names(
            data.var_names.str.upper() if change == "case" else [f"{n}.7" for n in ids]
        )
    result = fitted(train).predict_batch(batch[:, ::-1])
    assert np.array_equal(result.p_values, expected)
    assert "Features were matched by" in " ".join(result.notes)
    fitted(train).freeze(plain).save(tmp_path / "model")
    assert np.array_equal(csforest.load(tmp_path / "model").predict_p(later), frozen_before)
    train.write_h5ad("train.h5ad")
    batch.write_h5ad("batch.h5ad")
    outcome = run("predict", "train.h5ad", "batch.h5ad", *OPTIONS)
    assert "60 are used" in outcome.err
    assert "is taken for 'g0'" in outcome.err
    assert "is taken for 'g0'" in run("score", "model", "batch.h5ad").err


def test_names_that_collide_once_cleaned_are_not_matched():
    assert renamed(["ABC", "abc", "X"], {}, ["Abc", "x"], {}).names == ["ABC", "abc", "x"]
    assert renamed(["a", "A"], {}, ["A", "a", "b"], {}) == (["a", "A"], "")


def test_repeated_gene_names_are_said(pair):
    for data in pair:
        data.var_names = names(["g1", *data.var_names[1:]])
    assert "Several features are named 'g1'" in fitted(pair[0]).predict_batch(pair[1]).notes[0]


def per_total(counts, total):
    return counts / counts.sum(axis=1, keepdims=True) * total


@pytest.mark.parametrize(
    ("prepare", "words"),
    [
        (lambda c: ((v := np.log1p(per_total(c, 100))) - v.mean(0)) / v.std(0), "z-scores"),
        (lambda c: per_total(c, 1e6), "another total"),
        (lambda c: np.log1p(per_total(c, 1e6)), "another total"),
        (lambda c: per_total(c, 100), "logarithms"),
        (lambda c: np.log1p(per_total(c, 100)), None),
    ],
)
def test_another_normalisation_is_named_and_not_called_drift(prepare, words, pair):
    train, batch = pair
    train.X, batch.X = np.log1p(per_total(train.X.toarray(), 100)), prepare(batch.X.toarray())
    found = fitted(train).predict_batch(batch).findings().set_index("kind")["text"]
    assert "drift" not in found
    assert words in found["normalisation"] if words else "normalisation" not in found


def test_padded_genes_are_named_but_not_the_markers_of_an_absent_type(pair):
    train, batch = pair
    counts = batch.X.toarray()
    counts[:, [0, 1, 12, 23, 50]] = 0
    batch.X = sparse.csr_matrix(counts)
    found = fitted(train).predict_batch(batch).findings().set_index("kind")
    assert "drift" not in found.index
    assert all(f"'g{at}'" in found["text"]["artefact"] for at in (0, 1, 12, 23, 50))
    assert "--ignore g12" in found["remedy"]["artefact"]
    counts = train.X.toarray()
    counts[train.obs["type"] != "B", :2] = 0
    train.X = sparse.csr_matrix(counts)
    others = train[train.obs["type"] != "B"]
    assert "artefact" not in fitted(train).predict_batch(others).findings()["kind"].tolist()


@pytest.mark.filterwarnings("ignore:Writing zarr v2 data")
def test_a_sparse_dask_matrix_and_a_zarr_store(pair, run):
    import dask.array

    train, batch = pair
    expected = fitted(train).predict_p(batch)
    train.write_zarr("train.zarr")
    batch.write_zarr("batch.zarr")
    batch.X = dask.array.from_array(batch.X, chunks=(100, 60), asarray=False)
    assert np.array_equal(fitted(train).predict_p(batch), expected)
    assert run("predict", "train.zarr", "batch.zarr", *OPTIONS, "-o", "out.h5ad").status == 0
    out = anndata.read_h5ad("out.h5ad")
    assert np.array_equal(out.obs["csforest_p_B"], expected[:, 0])
    assert "log" in out.layers


def test_sheets_of_cells_whose_names_repeat(pair, run, monkeypatch):
    train, batch = pair
    truth = batch.obs.pop("type").to_numpy()
    batch.obs_names = names(f"cell{at % 7}" for at in range(320))
    train.write_h5ad("train.h5ad")
    batch.write_h5ad("batch.h5ad")
    run("sample", "batch.h5ad", "--label", "type", "-o", "sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    sheet.assign(type=truth[sheet["row"] - 1]).to_csv("sheet.csv", index=False)
    monkeypatch.setattr("csforest.io.review._MOST_COLUMNS", 10)
    line = "predict", "train.h5ad", "batch.h5ad", *OPTIONS, "--coverage", "overall"
    out = pd.read_csv(
        io.StringIO(run(*line, "--calibrate-on", "sheet.csv", "--review", "r.csv").out)
    )
    assert (out["labels"].fillna("new") == truth).mean() > 0.85
    review = pd.read_csv("r.csv", dtype=str)
    review.loc[0, "review_name"] = "new"
    review[::-1].to_csv("r.csv", index=False)
    out = pd.read_csv(io.StringIO(run(*line, "--learn", "r.csv").out))
    assert (out["labels"] == truth)[truth == "new"].mean() > 0.7
    chosen = csforest.sample(batch, 5, random_state=0)
    assert batch[chosen.index.to_numpy()].obs["donor"].tolist() == chosen["donor"].tolist()


def write_matrix(folder, start, name, counts, genes="abc"):
    mmwrite(folder / f"{start}{name}.mtx", sparse.coo_matrix(np.array(counts).T))
    (folder / f"{start}barcodes.tsv").write_text("".join(f"c{at}\n" for at in range(len(counts))))
    (folder / f"{start}features.tsv").write_text("".join(f"id{g}\t{g}\n" for g in genes))


def test_all_samples_of_a_10x_folder_are_read(tmp_path):
    write_matrix(tmp_path, "GSM1_", "matrix", [[1, 2, 3], [4, 5, 6]])
    write_matrix(tmp_path, "GSM2_", "matrix", [[9, 8, 7]], genes="cba")
    (grid,) = read_grids([tmp_path], Reading())
    assert grid.block.matrix.toarray().tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    assert grid.columns[0].to_pylist() == ["GSM1_c0", "GSM1_c1", "GSM2_c0"]
    assert grid.columns[grid.find("sample")].to_pylist() == ["GSM1", "GSM1", "GSM2"]


def test_cells_of_several_samples_keep_their_sample_in_the_output(pair, run, tmp_path):
    pair[0].write_h5ad("train.h5ad")
    (folder := tmp_path / "runs").mkdir()
    counts = pair[1].X.toarray()
    for start, own in (("A_", counts[:50]), ("B_", counts[50:])):
        write_matrix(folder, start, "matrix", own, pair[1].var_names)
    line = "predict", "train.h5ad", "runs", "--label", "type", "--trees", 40, "-o", "out.h5ad"
    assert run(*line).status == 0
    obs = anndata.read_h5ad("out.h5ad").obs
    assert obs["sample"].tolist() == ["A"] * 50 + ["B"] * (len(counts) - 50)
    assert [name for name in obs if not name.startswith("csforest_")] == ["sample"]


@pytest.mark.parametrize("has_own_barcodes", [False, True])
def test_the_layers_of_a_10x_folder_need_a_choice(has_own_barcodes, tmp_path):
    for at, layer in enumerate(["spliced", "unspliced", "ambiguous"], start=1):
        where = (f"{layer}.", "") if has_own_barcodes else ("", layer)
        write_matrix(tmp_path, *where, [[at, 0, 0]])
    for path in tmp_path.glob("*..mtx"):
        path.rename(str(path).replace("..mtx", ".mtx"))
    with pytest.raises(InputError, match=r"'ambiguous', 'spliced', 'unspliced'.*--layer"):
        read_grids([tmp_path], Reading())
    (grid,) = read_grids([tmp_path], Reading(matrix="layers/unspliced"))
    assert grid.block.matrix.toarray().tolist() == [[2, 0, 0]]


def test_a_frozen_model_says_what_to_do_about_lacking_genes(pair):
    with pytest.raises(InputError, match=r"lack 2 of .*'g0', 'g1'.*Freeze again with these cells"):
        fitted(pair[0]).freeze(pair[1]).predict_batch(pair[1][:, 2:])


def test_results_destroy_no_column_of_the_users(pair):
    train, batch = pair
    train.obs["type"] = train.obs["type"].replace("B", "T_NK").astype(object)
    batch.obs["status"], batch.obs["group"], batch.obs["p_value"] = "ill", "a", 0.5
    result = fitted(train).predict_batch(batch)
    for _ in range(2):
        result.annotate(batch, prefix="")
    assert batch.obs[["input_status", "group", "p_value"]].iloc[0].tolist() == ["ill", "a", 0.5]
    assert batch.obs["status"].tolist() == result.status.tolist()
    assert np.array_equal(batch.obs[["p_T_NK", "p_T_NK-1", "p_mono"]], result.p_values)
    assert batch.obs.shape[1] == 15


def test_marker_genes_come_first(pair):
    train, batch = pair
    model = fitted(train)
    top = model.top_columns(batch, model.predict_batch(batch), n=10).groupby(
        ["kind", "name"], sort=False
    )
    for owner, first in [(("class", "B"), 0), (("class", "mono"), 20), (("group", 1), 30)]:
        assert set(top.get_group(owner)["column"]) == {f"g{first + at}" for at in range(10)}
        assert set(top.get_group(owner)["pattern"]) == {"high"}


def test_other_names_do_not_overturn_the_names_unless_those_are_a_counter():
    wrong = {"the column 'size'": {"a": "x", "b": "y", "c": "z"}}
    theirs = {"the column 'size'": {"a": "y", "b": "z", "d": "x"}}
    assert renamed(["a", "b", "c"], wrong, ["a", "b", "d"], theirs).names == ["a", "b", "c"]
    own, theirs = ({"symbol": dict(zip("01", genes, strict=True))} for genes in ("ab", "ba"))
    assert renamed(["0", "1"], own, ["0", "1"], theirs).names == ["1", "0"]


def test_sparse_counts_are_not_taken_for_z_scores():
    rng = np.random.default_rng(0)
    train, batch = (sparse.csr_array(rng.poisson(0.02, (400, 300)).astype(float)) for _ in "ab")
    result = (
        CSForest(20, evidence="forest", random_state=0)
        .fit(train, np.arange(400) % 2)
        .predict_batch(batch)
    )
    assert not {"normalisation", "artefact"} & set(result.findings()["kind"])


def test_a_sheet_keeps_its_cells_when_a_later_batch_spells_the_genes_otherwise(pair, run):
    train, batch = pair
    later = cells(4, range(60), 2)[::-1].copy()
    later.obs_names, later.var_names = batch.obs_names, names(later.var_names.str.upper())
    for name, data in {"train": train, "batch": batch, "later": later}.items():
        data.write_h5ad(f"{name}.h5ad")
    run("predict", "train.h5ad", "batch.h5ad", *OPTIONS, "--review", "r.csv")
    review = pd.read_csv("r.csv", dtype=str)
    review.loc[0, "review_name"] = "new"
    review.to_csv("r.csv", index=False)
    out = run("predict", "train.h5ad", "later.h5ad", *OPTIONS, "--learn", "r.csv").out
    assert (pd.read_csv(io.StringIO(out))["labels"] == later.obs["type"].to_numpy()).mean() > 0.85
