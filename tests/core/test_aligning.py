"""Cells of another laboratory, aligned without labels."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from csforest import CSForest, InputError
from csforest.core.alignment import BATCH, Alignment
from csforest.data.table import read_table
from tests.helpers import blob_task

pytestmark = pytest.mark.findings("aligned", "artefact", "drift", "known_only", "normalisation")
GENES = [f"g{at}" for at in range(200)]


def counts(sizes, rng, laboratory=0.0):
    """Each type has twenty marker genes. A laboratory reads each gene more or less well."""
    y = np.repeat(np.arange(len(sizes)), sizes)
    factors = np.exp(laboratory * np.random.default_rng(7).normal(size=200))
    return rng.poisson((1 + 4 * (np.arange(200) // 20 == y[:, None])) * factors), y


def laboratories(seed=0):
    rng = np.random.default_rng(seed)
    return counts([150, 150, 100], rng), counts([100, 150, 80, 70], rng, 0.6)


def rates(result, y):
    own = y[:, None] == result.classes
    return (
        1 - result.sets[own].mean(),
        (result.sets == own).all(1)[y < 3].mean(),
        result.is_novel[y == 3].mean(),
    )


@pytest.mark.slow
def test_aligning_restores_the_known_classes_and_keeps_the_new_one():
    found = []
    for seed in range(4):
        train, (X, y) = laboratories(seed)
        result = CSForest(150, align=True, random_state=seed).fit(*train).predict_batch(X)
        found.append(rates(result, y))
    missed, alone, caught = np.mean(found, axis=0)
    assert missed < 0.15 and alone > 0.8 and caught > 0.8
    assert "not proved, since the two files were aligned" in result.promise
    assert result.verdict.startswith("Use these sets with care: the two files were aligned")
    assert "aligned" in result.fdr_status or "exact" in result.fdr_status


def test_without_the_option_it_is_offered():
    train, (X, y) = laboratories()
    result = CSForest(100, random_state=0).fit(*train).predict_batch(X)
    assert rates(result, y)[0] > 0.8
    assert "should not be used" in result.verdict and "--align" in result.verdict
    train, batch = blob_task([100, 100], [100, 100])
    assert "--align" not in CSForest(100).fit(*train).predict_batch(batch.X + 3).verdict


def test_without_drift_nothing_is_aligned():
    rng = np.random.default_rng(0)
    train, (X, _) = counts([150, 150, 100], rng), counts([30, 150, 80, 120], rng)
    plain, asked = (
        CSForest(100, align=a, random_state=0).fit(*train).predict_batch(X) for a in (False, True)
    )
    np.testing.assert_array_equal(asked.p_values, plain.p_values)
    assert asked.promise == plain.promise and "were not aligned" in asked.notes[-1]


def test_groups_reasons_and_decisions_speak_of_the_users_genes(tmp_path):
    from csforest.report import write_report

    (X, y), (batch, truth) = laboratories()
    X, batch = (pd.DataFrame(own, columns=GENES) for own in (X, batch))
    model = CSForest(150, align=True, random_state=0).fit(X, y)
    result = model.predict_batch(batch)
    groups = model.novel_groups(batch, result)
    (group,) = (own for own in groups.groups if own.likely_new)
    assert np.mean(truth[groups.labels == group.number] == 3) > 0.9
    assert all(60 <= int(name.removeprefix("high g")) < 80 for name in group.name.split(", "))
    assert model.explain(batch, result)["reason"][result.is_novel].str.contains(r"g\d+ is").all()
    decided = result.decide()
    assert decided["accepted"].mean() > 0.6 and "aligned" in decided.attrs["promise"]
    assert np.mean((decided["best_guess"] != truth)[decided["accepted"]]) < 0.05
    write_report(result, tmp_path / "page.html", model=model, X=batch)
    assert group.name in (tmp_path / "page.html").read_text()


@pytest.mark.slow
@pytest.mark.findings("small_subgroup")
@pytest.mark.parametrize("form", ["sparse", "partitions", "own model", "subgroups and gaps"])
def test_it_works_with_other_forms_and_options(form):
    (X, y), (batch, truth) = laboratories()
    model, within = CSForest(100, align=True, random_state=0), None
    if form == "sparse":
        X, batch = sparse.csr_array(X), sparse.csr_array(batch)
    elif form == "own model":
        model.set_params(estimator=LogisticRegression(max_iter=500))
    else:
        X, batch = (pd.DataFrame(np.log1p(own), columns=GENES) for own in (X, batch))
    if form == "partitions":
        batch = pytest.importorskip("dask.dataframe").from_pandas(batch, 3)
    if form == "subgroups and gaps":
        for own in (X, batch):
            own["site"], own["kind"] = (
                np.arange(400) % 2,
                np.array(["a", "b"]).repeat(2).tolist() * 100,
            )
            own.loc[::9, "g0"] = np.nan
        within = "site"
    missed, _, caught = rates(model.fit(X, y, within=within).predict_batch(batch), truth)
    assert missed < 0.25 and caught > 0.7


def test_a_row_is_aligned_alike_in_any_company():
    train, batch = (read_table(X) for X, _ in laboratories())
    alignment = Alignment.fit(train, batch, 3, 0)
    some = alignment.points(batch.take(np.arange(5)), BATCH)
    np.testing.assert_allclose(some, alignment.points(batch, BATCH)[:5], atol=1e-4)


def test_what_cannot_align_says_so():
    train, (X, _) = laboratories()
    with pytest.raises(InputError, match="cannot be frozen"):
        CSForest(align=True).fit(*train).freeze(X)
    with pytest.raises(InputError, match="Drop --neighbors"):
        CSForest(align=True, n_neighbors=5).fit(*train)
    with pytest.raises(InputError, match="True or False"):
        CSForest(align="yes").fit(*train)
    train, batch = blob_task([100, 100], [100, 100])
    result = (
        CSForest(60, align=True).fit(train.X[:, :1], train.y).predict_batch(batch.X[:, :1] + 20)
    )
    assert "two columns of numbers" in result.notes[-1] and "should not be used" in result.verdict
