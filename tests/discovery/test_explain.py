import re

import numpy as np
import pandas as pd
import pytest

from csforest import CRF, CSForest, CSForestWarning, InputError, metrics
from csforest.data.table import read_table
from csforest.diagnostics.columns import association, rate_columns
from tests.helpers import blob_task, traffic


@pytest.mark.parametrize("model", [CSForest(200), CRF(n_estimators=50)])
def test_the_reason_names_the_column_that_was_moved(model):
    train, batch = blob_task([150] * 3, [150] * 3, n_features=12)
    rng = np.random.default_rng(0)
    rows, columns = rng.choice(450, 60, replace=False), rng.integers(12, size=60)
    batch.X[rows, columns] += rng.choice([-15, 15], 60)
    X, new = (pd.DataFrame(p.X * 10.0 ** np.arange(-4, 8)).add_prefix("c") for p in (train, batch))
    new.index = new.index[::-1] + 7
    result = model.set_params(random_state=0).fit(X, train.y).predict_batch(new)
    table = model.explain(new, result)
    assert table.index.equals(new.index)
    assert ((table["reason"] != "") == result.is_novel).all()
    named = table["reason"].str.split().str[0].to_numpy()[rows] == [f"c{at}" for at in columns]
    assert named[result.is_novel[rows]].mean() >= 0.95
    assert (np.diff(result.novelty[table["novelty_rank"].argsort()]) <= 0).all()


def test_reasons_are_in_the_users_terms():
    train, batch = (traffic(400, ["web", "mail"], seed).assign(port=8080) for seed in range(2))
    batch.loc[:9, "port"], batch.loc[10:19, "city"], batch.loc[20:29, "rate"] = (
        49152,
        "Oslo",
        np.nan,
    )
    model = CSForest(100, random_state=0).fit(train.drop(columns="label"), train["label"])
    reasons = model.explain(batch, model.predict_batch(batch, 0.5))["reason"]
    usual = [reasons[start : start + 10].replace("", None).mode()[0] for start in (0, 10, 20)]
    assert usual[0] == "port is 49152; in training it is always 8080"
    assert usual[1].startswith("city is 'Oslo'; in training it is most often")
    assert usual[2].startswith("rate is missing; in training it is usually")


def contradictions(reasons):
    """Return the reasons whose value is among those that they call usual."""
    ranges = (
        reasons.str.extract(r" is (-?\d\S*); .* usually (\S+) to (\S+)$").dropna().astype(float)
    )
    found = reasons[ranges.index[ranges[0].between(ranges[1], ranges[2])]].tolist()
    return found + [own for own in reasons if re.search(r" is (\S+); .* \1( or .*)?$", own)]


def test_a_reason_never_gives_a_usual_value():
    train, batch = (traffic(400, ["web", "mail", "scan"], seed) for seed in range(2))
    model = CSForest(100, random_state=0).fit(train.drop(columns="label"), train["label"])
    reasons = model.explain(batch, model.predict_batch(batch, 0.9))["reason"]
    assert contradictions(pd.Series(["a is 0.26; in class b it is usually 0.25 to 1"]))
    assert contradictions(reasons) == []
    assert reasons.str.contains("usually").sum() > 100
    assert (reasons == "no single value explains it").sum() > 10


@pytest.mark.slow
def test_no_reason_contradicts_itself_on_the_intrusions(data_folder):
    train, batch = (pd.read_csv(data_folder / f"intrusion_{own}.csv") for own in ("train", "batch"))
    model = CSForest(300, random_state=0).fit(train.drop(columns="label"), train["label"])
    reasons = model.explain(batch, model.predict_batch(batch))["reason"]
    assert reasons.str.contains("usually").sum() > 100
    assert contradictions(reasons) == []


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
def test_the_best_guess_does_not_learn_from_the_batch():
    train, batch = blob_task([150] * 3, [100] * 3)
    model, moved = CSForest(100, random_state=0).fit(*train), batch.X + 8 * np.eye(5)[4]
    whole, part = (
        model.explain(X, model.predict_batch(X))["best_guess"] for X in (moved, moved[:9])
    )
    assert whole[:9].equals(part)
    assert (whole == batch.y).mean() > 0.9


def test_columns_are_rated_for_the_classes_and_for_the_batch():
    train, batch = (traffic(600, ["web", "scan"], seed) for seed in range(2))
    tables = [
        read_table(t.drop(columns="label")) for t in (train, batch.assign(wait=batch["wait"] + 5))
    ]
    table = rate_columns(tables[0], pd.factorize(train["label"])[0], tables[1])
    assert table["type"].tolist() == ["number"] * 3 + ["categories"] * 2 + ["yes or no"]
    assert (table["classes"] > 0.8).tolist() == [True] + [False] * 5
    assert (table["batch"] > 0.8).tolist() == [False, False, True] + [False] * 3
    assert table.loc["city", ["classes", "batch"]].max() < 0.02


def test_many_codes_earn_nothing_by_chance():
    rng = np.random.default_rng(0)
    assert association(rng.integers(500, size=1000), rng.integers(2, size=1000)) < 0.1
    assert association(np.arange(8) // 2, np.arange(8) // 4) == 1


def test_rows_in_another_order_are_not_given_the_results_of_others():
    train, batch = (traffic(100, ["web", "mail"], seed) for seed in range(2))
    model = CSForest(50, random_state=0).fit(train.iloc[:, :-1], train["label"])
    result, other = model.predict_batch(batch), batch.sort_values("rate")
    for method in (model.explain, model.novel_groups):
        with pytest.raises(InputError, match="another order"):
            method(other, result)
    with pytest.warns(CSForestWarning, match="another order"):
        metrics.evaluate(other["label"], result)
    assert len(model.explain(other.reset_index(drop=True), model.predict_batch(other))) == 100
