"""Labelling a few random rows of a drifted batch."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from csforest import CSForest, CSForestWarning, InputError, sample
from tests.helpers import blobs, margin, traffic

ALPHA = 0.1


def drifted(seed):
    """The classes have moved and changed their shares, and a fourth has come."""
    rng = np.random.default_rng(seed)
    train, (X, y) = blobs([100, 100, 100], rng), blobs([300, 90, 10, 60], rng)
    return train, pd.DataFrame(X + np.array([-2, -2, -2, 0, 4])), y


def kinds(result):
    return {finding.kind: finding for finding in result.raised}


@pytest.mark.slow
@pytest.mark.findings(
    "artefact", "new_classes", "odd_rows", "recent", "uneven", "unexplained", "uninformative"
)
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_overall_coverage_comes_back_while_the_rows_stay_in_the_batch(calibration):
    missed, single, caught, alarms = [], [], [], 0
    for seed in range(20):
        train, batch, y = drifted(seed)
        rows = sample(batch, 80, random_state=seed).index
        model = CSForest(100, coverage="overall", calibration=calibration, random_state=seed)
        model.set_params(n_jobs=1).fit(*train).calibrate(batch.loc[rows], y[rows])
        result = model.predict_batch(batch, ALPHA)
        known, labelled = y < 3, batch.index.isin(rows)
        covered = result.sets[np.arange(len(y)), y.clip(max=2)]
        missed.append([1 - covered[known & own].mean() for own in (~labelled, labelled)])
        single.append((result.status[known] == "single").mean())
        caught.append(result.is_novel[~known].mean())
        alarms += any(f.severity != "note" for f in result.raised) or bool(result.drift_note)
    assert ALPHA / 2 < np.mean(missed, axis=0)[0] <= ALPHA + margin(missed)[0]
    assert np.mean(missed, axis=0)[1] <= ALPHA + margin(missed)[1]
    assert np.mean(single) > (0.5 if calibration == "exact" else 0.7)  # it learns from none of them
    assert np.mean(caught) > 0.5
    assert alarms <= 1
    assert model.fit(*train).predict_batch(batch, ALPHA).is_novel[known].mean() > 0.7


@pytest.mark.findings("new_classes", "recent")
def test_rows_that_a_spreadsheet_rounded_are_still_recognised():
    train, batch, y = drifted(0)
    rows = sample(batch, 80, random_state=0).index
    model = CSForest(60, coverage="overall", random_state=0)
    exact, rounded = (
        model.fit(*train).calibrate(X, y[rows]).predict_batch(batch)
        for X in (batch.loc[rows], batch.loc[rows].map(lambda value: float(f"{value:.11g}")))
    )
    np.testing.assert_array_equal(exact.p_values, rounded.p_values)
    n_known = (y[rows] < 3).sum()
    assert f"{n_known} of the {n_known} recent rows" in kinds(rounded)["recent"].text


@pytest.mark.findings("recent", "unexplained")
@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray, sparse.csr_array])
def test_it_equals_marking_rows_in_fit(form):
    (X, y), batch, truth = drifted(1)
    recent, labels = batch.to_numpy()[:400:5], truth[:400:5]
    both, marks = np.vstack([X, recent]), np.arange(380) >= 300
    model = CSForest(50, coverage="overall", random_state=0)
    expected = model.fit(both, np.append(y, labels), marks).predict_p(batch)
    found = model.fit(form(X), y).calibrate(form(recent), labels).predict_p(batch)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.findings("artefact", "new_classes", "new_value", "unlabelled")
def test_blanks_and_new_classes_are_counted():
    train, batch = traffic(200, ["web", "mail"], 0), traffic(200, ["web", "mail", "worm"], 1)
    sheet = sample(batch.assign(city="Oslo"), 100, random_state=0)
    assert sheet.columns.tolist() == ["label", *train.columns[:-1]]
    assert sheet["label"].isna().all()
    sheet["label"] = batch["label"][sheet.index[:80]]
    model = CSForest(50, coverage="overall").fit(train.iloc[:, :-1], train["label"])
    found = kinds(model.calibrate(sheet, sheet["label"]).predict_batch(batch))
    n_new = (sheet["label"] == "worm").sum()
    assert f"'worm' ({n_new}). That is {n_new} of 80" in found["new_classes"].text
    assert (found["unlabelled"].severity, model.classes_.tolist()) == ("note", ["mail", "web"])
    sheet.iloc[3, 0] = " "
    with pytest.warns(CSForestWarning, match="21 of 100 recent rows.*promise is broken"):
        result = model.calibrate(sheet, sheet["label"]).predict_batch(batch)
    assert result.n_recent == sheet["label"].isin(["web", "mail"]).sum()


@pytest.mark.findings("artefact")
@pytest.mark.parametrize(
    ("y", "groups", "message"),
    [
        ([None] * 3, None, "No recent row has a label"),
        (["0", "1", "1"], None, "the first label is '0', and the first class 0"),
        ([0, 1], None, "3 rows but y has 2"),
        ([0, 1, 1], [1, 2, 3], "both have subjects"),
    ],
)
def test_a_refusal_leaves_the_model_as_it_was(y, groups, message):
    train, batch, _ = drifted(0)
    model = CSForest(50, random_state=0).fit(*train)
    with pytest.raises(InputError, match=message):
        model.calibrate(batch[:3], y, groups)
    assert model.predict_batch(batch[:9]).n_calibration.tolist() == [100] * 3


def test_every_row_is_as_likely_to_come_first():
    firsts = [sample(np.eye(4), 2, random_state=seed).index[0] for seed in range(400)]
    assert np.bincount(firsts).min() > 70
    with pytest.warns(CSForestWarning, match="only 4 rows"):
        assert sorted(sample(np.eye(4)).index) == [0, 1, 2, 3]


@pytest.mark.findings("new_classes", "recent", "unexplained")
def test_a_sheet_from_an_array_goes_back_as_it_is():
    train, batch, y = drifted(0)
    sheet = sample(batch.to_numpy(), 50, random_state=0)
    sheet["label"] = y[sheet.index]
    model = CSForest(50, coverage="overall").fit(*train).calibrate(sheet, sheet["label"])
    assert model.predict_batch(batch.to_numpy()).n_recent == (y[sheet.index] < 3).sum()
