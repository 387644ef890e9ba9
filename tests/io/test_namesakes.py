"""Columns and genes that share a name, and ids that two files spell differently."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

from csforest import InputError
from csforest.data.names import distinct_names, renamed, repeats_in
from csforest.io.columns import NamedColumns
from csforest.io.grid import Reading
from csforest.io.tables import read_tables


def matched(train, batch, with_ids=False):
    """Each gene is its symbol and then its id, as in "a1"."""
    sides = []
    for genes in (batch.split(), train.split()):
        symbols = [gene[0] for gene in genes]
        names = distinct_names(symbols)
        ids = {"ids": dict(zip(names, genes, strict=True))} if with_ids else {}
        sides += [names, ids | repeats_in(symbols)]
    return renamed(*sides)


@pytest.mark.parametrize(
    ("train", "batch", "by_order", "by_id"),
    [
        ("a1 a2 b1", "a2 b1", ["a (unmatched)", "b"], ["a-1", "b"]),
        ("a2 b1", "a1 a2 b1", ["a (unmatched)", "a-1", "b"], ["a (unmatched)", "a", "b"]),
        ("a1 a2 b1", "b1 a2 a1", ["b", "a", "a-1"], ["b", "a-1", "a"]),
        ("a1 a2 b1", "b1 c1", ["b", "c"], ["b", "c"]),
    ],
)
def test_genes_of_one_symbol_are_matched_only_where_that_is_safe(train, batch, by_order, by_id):
    names, note = matched(train, batch)
    assert names == by_order and ("left out" in note) == ("a (unmatched)" in names)
    assert matched(train, batch, with_ids=True).names == by_id


@pytest.mark.parametrize(("ids", "kept"), [("xy", ["a-1", "b"]), ("aa", ["b"])])
def test_the_same_in_10x_folders(said, ids, kept):
    genes = [f"{ids[0]}\ta", f"{ids[1]}\ta", "z\tb"]
    for name, first in (("train", 0), ("batch", 1)):
        Path(name).mkdir()
        mmwrite(f"{name}/matrix.mtx", sparse.coo_matrix([[1, 1], [2, 2], [3, 3]][first:]))
        Path(name, "barcodes.tsv").write_text(f"{name}1\n{name}2\n")
        Path(name, "features.tsv").write_text("\n".join(genes[first:]))
    Path("labels").write_text("cell,label\ntrain1,p\ntrain2,q\n")
    roles = NamedColumns("label", label_files=[Path("labels")])
    train, batch = read_tables([Path("train"), Path("batch")], roles, Reading())
    assert train.X.names == batch.X.names == kept
    assert train.X.matrix.toarray().tolist() == batch.X.matrix.toarray().tolist()


def features(train, batch):
    Path("train").write_text(train)
    Path("batch").write_text(batch)
    tables = read_tables([Path("train"), Path("batch")], NamedColumns("label"), Reading())
    return tables[1].X.columns.tolist()


def test_columns_of_one_name(said):
    once, twice = "a,b,label\n5,3,x\n6,4,y\n", "a,a,b,label\n1,5,3,x\n2,6,4,y\n"
    assert features(twice, twice) == ["a", "a.1", "b"]
    assert features(twice, twice.replace("a,a", "a,a.1")) == ["a", "a.1", "b"]
    assert features(once, "a,a,b\n5,5,3\n") == ["a", "b"]
    assert "left out" not in said()
    assert features(twice, once) == features(once, twice) == ["b"]
    assert "number of columns named 'a'" in said()


def test_a_frozen_model_does_not_choose_among_them(run):
    X = np.random.default_rng(0).normal(size=(60, 2))
    pd.DataFrame(X, columns=["a", "b"]).assign(label=X[:, 0] > 0).to_csv("train", index=False)
    assert run("freeze", "train", "train", "--trees", 20, "-o", "model").status == 0
    Path("rows").write_text("a,a,b\n1,5,3\n")
    assert "more columns named 'a'" in run("score", "model", "rows").err


def joined(ids, listed):
    pd.DataFrame({"id": ids, "x": 0.5}).to_csv("train", index=False)
    pd.DataFrame({"id": listed, "label": ["one", "two"]})[::-1].to_csv("labels", index=False)
    roles = NamedColumns("label", ["id"], label_files=[Path("labels")])
    return read_tables([Path("train")], roles, Reading())[0].y.tolist()


@pytest.mark.parametrize(
    ("ids", "listed"),
    [
        (["007", "012"], ["7", "12"]),
        (["7", "12"], ["7.0", "12.0"]),
        (["AAC-1", "GGT-1"], ["AAC.1", "GGT.1"]),
        (["10a", "11 b"], ["X10a", "X11.b"]),
        (["Zoé", "Bob"], ["zoe\N{COMBINING ACUTE ACCENT}", "Bob"]),
    ],
)
def test_ids_that_were_respelt(said, ids, listed):
    assert joined(ids, listed) == ["one", "two"]
    assert "differently" in said()


def test_a_spelling_that_could_mean_two_ids_means_neither(said):
    assert joined(["07", "007", "b"], ["7", "b"]) == [None, None, "two"]
    with pytest.raises(InputError, match="No id in labels"):
        joined(["7", "8"], ["07", "007"])
