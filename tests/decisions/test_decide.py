"""What `decide` returns and says, for every kind of model and input."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import CSForest, CSForestWarning, InputError, report
from csforest.estimators.catalogue import METHODS, make_method
from tests.helpers import blob_task, cells, pictures, tickets, traffic

pytestmark = pytest.mark.findings("known_only", "new_classes", "recent")
TRAIN, BATCH = blob_task([120, 120], [100, 100, 50], gap=5)
ORDER = np.random.default_rng(0).permutation(250)


@pytest.fixture(scope="module")
def result():
    return CSForest(200, random_state=0).fit(*TRAIN).predict_batch(BATCH.X)


def check_useful(decided, y, n_classes=2):
    known = np.asarray(y) < n_classes
    assert decided.columns.tolist() == ["best_guess", "confidence", "accepted"]
    assert decided["confidence"].between(0, 1).all() and decided["accepted"].dtype == bool
    assert (decided["best_guess"] == y)[known].mean() > 0.9
    assert decided["accepted"][known].mean() > 0.7


def test_without_labels_new_rows_are_left_and_the_promise_says_what_it_lacks(result):
    with pytest.warns(CSForestWarning, match="new class is wrong too.*csforest sample"):
        decided = result.decide()
    check_useful(decided, BATCH.y)
    assert not decided["accepted"][result.is_novel].any()
    assert "5% of the accepted rows of known classes" in decided.attrs["promise"]
    assert (
        decided["confidence"][decided["accepted"]].min()
        > decided["confidence"][~decided["accepted"]].max()
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).decide(), decided)


@pytest.mark.findings("none_accepted")
def test_a_larger_error_accepts_all_that_a_smaller_one_does(result):
    accepted = np.array([result.decide(level)["accepted"] for level in (0.001, 0.01, 0.05, 0.3)])
    assert (accepted[1:] >= accepted[:-1]).all() and not accepted[0].any() and accepted[1].any()


@pytest.mark.parametrize("neighbours", [None, 10])
@pytest.mark.parametrize("is_in_batch", [True, False])
def test_recent_rows_of_a_new_class_count_as_errors(neighbours, is_in_batch):
    model = CSForest(200, coverage="overall", n_neighbors=neighbours, random_state=0).fit(*TRAIN)
    recent, rest = BATCH.take(ORDER[:90]), BATCH.take(ORDER[0 if is_in_batch else 90 :])
    result = model.calibrate(*recent).predict_batch(rest.X)
    assert len(result.checked.labels) == 90
    assert result.checked.is_wrong[result.checked.labels < 0].sum() == (recent.y == 2).sum()
    check_useful(decided := result.decide(), rest.y)
    assert "new classes included" in decided.attrs["promise"]


def test_recent_rows_without_the_batchs_new_class_cannot_vouch_for_it():
    model = CSForest(200, coverage="overall", random_state=0).fit(*TRAIN)
    result = model.calibrate(*BATCH.take(ORDER[ORDER < 200][:90])).predict_batch(BATCH.X)
    decided = result.decide()
    assert "rows of known classes" in decided.attrs["promise"]
    assert not decided["accepted"][result.is_novel].any()
    assert "new classes included" in model.predict_batch(BATCH.X[:200]).decide().attrs["promise"]


def test_labels_may_be_a_series_on_part_of_the_index():
    names = pd.Index([f"row{at}" for at in range(250)])
    result = CSForest(200, random_state=0).fit(*TRAIN).predict_batch(pd.DataFrame(BATCH.X, names))
    labels = pd.Series(BATCH.y, names).iloc[ORDER[:90]]
    decided = result.decide(labels=labels)
    assert "That is proved" in decided.attrs["promise"] and decided.index.equals(names)
    assert decided["accepted"].sum() > 100 and not decided["accepted"][labels.index].any()
    pd.testing.assert_frame_equal(decided, result.decide(labels=labels.reindex(names).tolist()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(([bad], "max_error must lie strictly") for bad in (0, 1, 5, -0.1, np.nan, "0.05", None)),
        ([0.05, [0, 1]], "2 entries but the result has 250"),
        ([0.05, [None] * 250], "No row has a label"),
        ([0.05, ["0"] * 250], "No label is of a known class"),
        ([0.05, pd.Series([0], ["other"])], "does not name rows"),
    ],
)
def test_bad_arguments(result, arguments, message):
    with pytest.raises(InputError, match=message):
        result.decide(*arguments)


def test_too_strict_an_error_says_how_many_labels_it_needs(result):
    with pytest.warns(CSForestWarning, match=r"0.1% needs about 1,\d\d\d or more"):
        assert not result.decide(0.001)["accepted"].any()


@pytest.mark.findings("drift", "artefact", "none_accepted")
def test_after_drift_nothing_is_accepted_but_the_guess_stands_and_labels_help():
    moved = BATCH.X[:200] + np.array([0, 0, 0, 6, 6])
    result = CSForest(200, random_state=0).fit(*TRAIN).predict_batch(moved)
    decided = result.decide(0.5)
    assert (
        "should not be used" in result.verdict and "should not be used" in decided.attrs["promise"]
    )
    assert not decided["accepted"].any() and (decided["best_guess"] == BATCH.y[:200]).mean() > 0.95
    labels = np.where(np.arange(200) % 3, None, BATCH.y[:200])
    assert result.decide(0.1, labels)["accepted"].sum() > 100


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@pytest.mark.parametrize("name", METHODS)
def test_every_method_decides_with_one_best_guess(name):
    model = make_method(name, 100, random_state=0).fit(*TRAIN)
    result = model.predict_batch(BATCH.X)
    check_useful(decided := result.decide(), BATCH.y)
    np.testing.assert_array_equal(decided["best_guess"], result.best_guess)
    np.testing.assert_array_equal(model.explain(BATCH.X, result)["best_guess"], result.best_guess)


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@pytest.mark.parametrize("make", [tickets, pictures])
def test_texts_and_images_with_recent_rows_and_frozen(make, tmp_path):
    rng = np.random.default_rng(0)
    train, recent, batch = (make(sizes, rng) for sizes in ([60, 60], [30, 30, 10], [40, 40, 14]))
    model = CSForest(150, coverage="overall", random_state=0).fit(*train).calibrate(*recent)
    model.freeze(batch.X).save(tmp_path / "model")
    for each in (model, csforest.load(tmp_path / "model")):
        check_useful(decided := each.predict_batch(batch.X).decide(), batch.y)
        assert "new classes included" in decided.attrs["promise"]


def test_cells_get_the_guess_and_the_decision():
    train, batch = cells(3, range(60), 0), cells(3, range(60), 1)
    result = CSForest(150, random_state=0).fit(train, "type").predict_batch(batch)
    result.annotate(batch, max_error=0.3)
    assert batch.obs["csforest_accepted"].tolist() == result.decide(0.3)["accepted"].tolist()
    result.annotate(batch)
    assert batch.obs["csforest_best_guess"].tolist() == result.best_guess.tolist()
    assert batch.obs["csforest_accepted"].tolist() == result.decide(0.05)["accepted"].tolist()
    assert batch.obs["csforest_accepted"].mean() > 0.8


def test_partitions_get_the_decisions_of_one_frame(tmp_path):
    train, batch = (pd.DataFrame(part.X).add_prefix("x") for part in (TRAIN, BATCH))
    batch.to_parquet(tmp_path / "batch.parquet")
    model = CSForest(150, coverage="overall", random_state=0).fit(train, TRAIN.y)
    model.calibrate(batch.iloc[ORDER[:90]], BATCH.y[ORDER[:90]])
    whole, parts = (model.predict_batch(X).decide() for X in (batch, tmp_path / "batch.parquet"))
    pd.testing.assert_frame_equal(whole, parts)


@pytest.mark.findings("repeats", "unexplained")
def test_a_frozen_model_decides_each_row_by_itself_and_so_does_its_file(tmp_path):
    frozen = CSForest(150, random_state=0).fit(*TRAIN).freeze(BATCH.X)
    frozen.save(tmp_path / "model")
    later = blob_task([1], [30, 30, 10], seed=5, gap=5)[1]
    check_useful(whole := frozen.predict_batch(later.X).decide(), later.y)
    stored = csforest.load(tmp_path / "model")
    single = pd.concat([stored.predict_batch([row]).decide() for row in later.X], ignore_index=True)
    pd.testing.assert_frame_equal(single, whole)
    assert stored.predict_batch(later.X[:0]).decide().shape == (0, 3)


@pytest.fixture
def files(run):
    kinds = ["web", "mail", "scan"]
    traffic(400, kinds, 1).to_csv("train.csv", index=False)
    traffic(300, [*kinds, "worm"], 2).assign(confidence=1).to_csv("batch.csv", index=False)
    return "train.csv", "batch.csv", "--trees", 150


def test_the_command_writes_and_sums_up_the_decisions(run, files):
    extra = "--details", "--with-columns", "--summary", "s.json", "--report", "page.html"
    outcome = run("predict", *files, "--max-error", 0.1, *extra)
    table, summary = pd.read_csv(io.StringIO(outcome.out)), json.loads(Path("s.json").read_text())
    assert {"best_guess", "reason", "confidence", "accepted", "input_confidence"} <= set(table)
    accepted = table[table["accepted"]]
    assert summary["decisions"]["accepted"] == len(accepted) > 150
    assert summary["decisions"]["error"] == (accepted["best_guess"] != accepted["label"]).mean()
    headline = f"10% among known classes, the best guess can be accepted for {len(accepted)} rows"
    assert headline in outcome.err and headline in Path("page.html").read_text("utf-8")
    assert "new class is wrong too" in outcome.err and "--calibrate-on" in outcome.err
    plain = run("predict", *files)
    assert "accepted" not in plain.out and "--max-error 0.05 marks them" in plain.err
    assert "needs about" in run("predict", *files, "--max-error", 0.001).err


def test_a_stream_gets_the_decisions_of_its_frozen_model(run, files):
    run("freeze", *files, "-o", "model", "--results", "own.csv", "--max-error", 0.1)
    assert pd.read_csv("own.csv")["accepted"].mean() > 0.5
    (later := traffic(200, ["web", "mail", "scan"], 3)).to_csv("later.csv", index=False)
    outcome = run("score", "model", "later.csv", "--max-error", 0.1, "--details")
    table = pd.read_csv(io.StringIO(outcome.out))
    expected = csforest.load("model").predict_batch(later).decide(0.1)
    pd.testing.assert_frame_equal(table[expected.columns], expected, check_dtype=False)
    assert f"Accepted {expected['accepted'].sum()} rows" in outcome.err
    later.assign(bytes=later["bytes"] + 1500 * (later.index % 5 > 0) * 9).to_csv("later.csv")
    outcome = run("score", "model", "later.csv", "--max-error", 0.1, "--summary", "s.json")
    warned_at = json.loads(Path("s.json").read_text())["warned_at"]
    assert not pd.read_csv(io.StringIO(outcome.out))["accepted"][warned_at - 1 :].any()


def test_compare_sets_the_decisions_beside_a_plain_classifiers(run, files):
    options = "--method", "csforest", "--max-error", 0.1, "-o", "out.csv", "--report", "page.html"
    outcome = run("compare", *files, *options)
    table = pd.read_csv("out.csv", index_col="method")
    errors = table["wrong among those"].str.rstrip("%").astype(float)
    assert errors["CSForest"] < 10 < errors["plain classifier"]
    assert "plain classifier" in outcome.out and "plain classifier" in Path("page.html").read_text()


@pytest.mark.parametrize("command", ["predict", "freeze", "compare", "score"])
def test_a_bad_error_on_the_command_line(run, command):
    outcome = run(command, "a.csv", "b.csv", "-o", "out.csv", "--max-error", 5)
    assert outcome.status == 2 and "--max-error must lie strictly between" in outcome.err


def test_the_plot_shows_the_share_at_each_error(result):
    allowed, true, _ = report.plot_decisions(result, BATCH.y).lines
    level, share = allowed.get_xydata()[20]
    assert share == result.decide(level)["accepted"].mean() > 0.5
    assert np.nanmax(true.get_xdata()) < 0.05
    with pytest.raises(InputError, match="one true label"):
        report.plot_decisions(result, BATCH.y[:9])
