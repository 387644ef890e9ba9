"""A calm verdict is earned: what went wrong, or could not be checked, is said."""

import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import CRF, DC, CSForest, InputError
from tests.helpers import blob_task, blobs, margin, patients

pytestmark = pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
CALM = "No check found a problem"


def model(seed=0, **options):
    return CSForest(200, random_state=seed, **options)


def kinds(result):
    return {found.kind: found for found in reversed(result.all_findings())}


def warnings_of(result):
    return {found.kind for found in result.all_findings() if found.severity != "note"}


def missed(result, y):
    return 1 - result.sets[y[:, None] == result.classes].mean()


def test_a_small_batch_says_that_drift_was_not_checked():
    train, batch = blob_task([100] * 3, [9] * 3)
    result = model().fit(*train).predict_batch(batch.X)
    assert not warnings_of(result) and CALM not in result.verdict
    assert "Drift could not be checked: the batch has fewer than 30 rows." in result.verdict


@pytest.mark.parametrize("n_rows", [4, 29])
def test_a_small_batch_that_is_flagged_is_a_warning(n_rows):
    train, batch = blob_task([100] * 3, [n_rows], gap=7)
    batch.X[:, 0] -= 7  # no one column shows it
    assert warnings_of(model().fit(*train).predict_batch(batch.X)) == {"unexplained"}


def test_small_clean_batches_seldom_get_that_warning():
    train, batch = blob_task([60] * 3, [1000] * 3)
    frozen = model().fit(*train).freeze(batch.X[::20] + 0.1)
    pieces = np.random.default_rng(0).permutation(batch.X).reshape(200, 15, 5)
    assert sum(bool(warnings_of(frozen.predict_batch(piece))) for piece in pieces) <= 4
    assert "The columns could not be checked" in frozen.predict_batch(batch.X).verdict


def test_one_site_cannot_show_drift():
    train, batch = blob_task([160] * 3, [100] * 3)
    fitted = model().fit(*train, groups=np.arange(480) % 40)
    result = fitted.predict_batch(batch.X, groups=[99] * 300)
    assert not warnings_of(result) and "count as one subject" in result.verdict
    batch.X[batch.y == 0, 3:] += 5
    assert warnings_of(fitted.predict_batch(batch.X, groups=[99] * 300)) & {"unexplained", "drift"}


def test_groups_in_the_batch_alone_are_a_warning():
    rng = np.random.default_rng(0)
    train, batch = patients([30] * 2, rng), patients([30] * 2, rng, first=99)
    result = model().fit(train.X, train.y).predict_batch(batch.X, groups=batch.groups)
    assert "the training rows do not" in kinds(result)["groups"].text
    assert "groups" in warnings_of(result)


def test_flagged_rows_beside_a_tiny_pooled_class_are_not_taken_for_new():
    train, batch = blob_task([600, 40, 40, 6], [100, 20, 20, 60])
    result = model(coverage="overall", calibration="exact").fit(*train).predict_batch(batch.X)
    assert missed(result, batch.y) > 0.15
    assert "nearest to '3'" in kinds(result)["unexplained"].text
    assert result.fdr_status.startswith("observed, not proved, since classes share")


def test_large_groups_that_fit_badly_are_named():
    rng = np.random.default_rng(0)
    sizes = np.where(np.arange(150) % 12 == 0, 30, 2)
    train, batch = (patients([75, 75], rng, sizes, first) for first in (0, 999))
    calm = model().fit(*train[:2], groups=train.groups).predict_batch(batch.X, 0.05, batch.groups)
    assert "unequal_groups" not in kinds(calm)
    for part in (train, batch):
        part.X[:] += (2.5 * rng.normal(size=(150, 5)) * (sizes > 2)[:, None]).repeat(sizes, axis=0)
    result = model().fit(*train[:2], groups=train.groups).predict_batch(batch.X, 0.05, batch.groups)
    assert "unequal_groups" in warnings_of(result)


def test_a_class_that_moves_onto_another_is_not_called_harmless():
    train, batch = blob_task([200] * 3, [400, 200])
    result = model().fit(*train).predict_batch(batch.X)
    assert "cannot be told apart" in kinds(result)["absent"].text
    assert "moved onto another" in result.verdict


def test_outliers_that_only_an_untestable_class_takes(run):
    train, batch = blob_task([60, 60, 10], [40, 40, 0, 30], gap=12)
    fitted = model().fit(*train)
    result, new = fitted.predict_batch(batch.X), batch.y == 3
    assert not result.is_novel.any() and result.is_unmatched[new].all()
    assert "Nothing can be flagged" in result.verdict
    assert f"{result.is_unmatched.sum()} of 110 rows fit no class that could be" in result.verdict
    assert (fitted.novel_groups(batch.X, result).labels[new] > 0).mean() > 0.8
    assert fitted.explain(batch.X, result)["reason"][new].str.startswith("fits no class").all()
    for name, part in (("train.csv", train), ("batch.csv", batch)):
        pd.DataFrame(part.X).add_prefix("x").assign(y=part.y).to_csv(name, index=False)
    outcome = run("predict", "train.csv", "batch.csv", "--label", "y", "--trees", 99, "--strict")
    assert outcome.status == 3 and "rows that fit no testable class form" in outcome.err


@pytest.mark.parametrize(("gap", "severity"), [(0, "warning"), (4, "note")])
def test_ids_that_are_allotted_in_blocks_by_class(gap, severity):
    rng = np.random.default_rng(0)
    train, batch = blob_task([70, 70], [50, 50], gap=gap)
    X, new = (
        pd.DataFrame(p.X).assign(sku=4000 * p.y + rng.integers(3000, size=len(p.y)))
        for p in (train, batch)
    )
    result = model().fit(X, train.y).predict_batch(new)
    assert (kinds(result)["leak"].severity, CALM in result.verdict) == (severity, False)
    assert "--ignore sku" in kinds(result)["leak"].remedy
    X["sku"] = rng.permutation(X["sku"])
    assert "leak" not in kinds(model().fit(X, train.y).predict_batch(new))


@pytest.mark.parametrize("n_names", [60, 700, 2000, 10**7])
def test_names_from_one_population_are_no_artefact(n_names):
    rng = np.random.default_rng(0)
    train, batch = blob_task([150, 150], [100, 100], gap=6)
    X, new = (
        pd.DataFrame(p.X).assign(user=[f"u{i}" for i in rng.integers(n_names, size=len(p.y))])
        for p in (train, batch)
    )
    assert not warnings_of(model().fit(X, train.y).predict_batch(new))


def test_columns_whose_gaps_were_filled_in_are_named():
    train, batch = blob_task([150, 150], [100, 100])
    train.X[np.arange(300) % 10 < 7, 3:] = np.nan
    found = model().fit(*train).predict_batch(batch.X).all_findings()
    assert [f.text[:70] for f in found if f[:2] == ("artefact", "unreliable")] == [
        f"Column {at} is missing in 70% of the training rows, but in 0% of the batch"[:70]
        for at in (3, 4)
    ]


def test_gaps_that_follow_the_class_may_shift_with_it():
    train, batch = blob_task([240, 60], [10, 200])
    train.X[train.y == 0, 4] = batch.X[batch.y == 0, 4] = np.nan
    assert "artefact" not in kinds(model().fit(*train).predict_batch(batch.X))


def few_shots(n_each, seed, **options):
    rng = np.random.default_rng(seed)
    centres, y, truth = 1.5 * rng.normal(size=(30, 16)), np.arange(30 * n_each), np.arange(300)
    X, batch = (centres[k % 30] + rng.normal(size=(len(k), 16)) for k in (y, truth))
    fitted = model(seed, coverage="pooled", **options).fit(X, y % 30)
    return fitted, batch, truth % 30


@pytest.mark.slow
def test_classes_of_eight_rows_give_small_sets_with_any_seed():
    rates, sizes = np.zeros((2, 5, 3))
    for data, seed in np.ndindex(5, 3):
        fitted, batch, truth = few_shots(8, data)
        result = fitted.set_params(random_state=seed).predict_batch(batch)
        rates[data, seed], sizes[data, seed] = missed(result, truth), result.sets.sum(axis=1).mean()
    assert rates.mean() <= 0.05 + margin(rates.mean(axis=1))
    assert sizes.mean() < 1.5 and np.ptp(sizes, axis=1).max() < 0.5


def test_a_bag_of_scorers_abstains_on_a_class_that_it_lacks(tmp_path):
    fitted, batch, _ = few_shots(3, 0)
    frozen = fitted.freeze(batch[:99])
    ensemble, table = frozen._model.ensemble, frozen._model.schema.read(batch[:1], "")
    rows = ensemble.space.place(table, frozen._model.encoder.encode(table))
    for bagged in [c for c in ensemble.bags if c.scorers and c.scorers[0][0].NAME == "nearest"]:
        lacks = np.diff(bagged.scorers[0][0].landmarks.ends) == 0
        scores = bagged.scores(rows, ensemble.pooled, ensemble.space.constants)
        assert lacks.any() and (np.isnan(scores[0]) == lacks).all()
    frozen.save(tmp_path / "model")
    found = csforest.load(tmp_path / "model").predict_p(batch)
    np.testing.assert_array_equal(found, frozen.predict_p(batch))


def test_full_sets_from_tiny_classes_are_not_blamed_on_the_columns():
    fitted, batch, _ = few_shots(2, 0)
    result = fitted.predict_batch(batch)
    assert "uninformative" not in kinds(result)
    assert "fewer than 10 training rows" in kinds(result)["small_class"].text


@pytest.mark.parametrize(
    ("estimator", "proved", "fdr"),
    [
        (model(), "90%", "observed"),
        (model(calibration="exact"), "95%", "proved"),
        (model(calibration="exact", coverage="overall"), "95%", "observed"),
        (CRF(n_estimators=20), "95%", "proved"),
        (DC(coverage="overall"), "95%", "observed"),
    ],
)
def test_the_promise_follows_the_method(estimator, proved, fdr):
    train, batch = blob_task([100, 100], [20, 20])
    result = estimator.fit(*train).predict_batch(batch.X)
    assert result.promise.endswith(f"At least {proved} is proved.")
    assert result.fdr_status.partition(",")[0] == fdr


def test_the_promise_and_the_bound_on_borrowing_speak_of_groups():
    rng = np.random.default_rng(0)
    train, batch = patients([70, 5], rng, [1] * 70 + [6] * 5), patients([9, 9], rng, 2, 999)
    fitted = model(coverage="pooled").fit(train.X, train.y, groups=train.groups)
    result = fitted.predict_batch(batch.X, 0.05, batch.groups)
    assert "only 5 labelled subjects between them" in result.promise
    assert "30 of another class are used too. For that reason up to 30.0%" in result.promise
    assert "average over new subjects" in result.promise
    assert result.fdr_status.endswith("rows share subjects")
    fitted.set_params(coverage="overall")
    assert "all known rows" not in fitted.predict_batch(batch.X, 0.05, batch.groups).promise


@pytest.mark.slow
def test_recent_rows_of_the_batchs_one_site_give_a_promise_for_its_rows(tmp_path):
    rates, single = [], []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        train, (X, y) = blobs([160] * 3, rng), blobs(rng.multinomial(450, [1 / 3] * 3), rng)
        X, y, rows = X + 2, (y + 1) % 3, rng.permutation(450)[:150]
        fitted = model(seed, coverage="overall").fit(*train, groups=np.arange(480) % 40)
        result = fitted.calibrate(X[rows], y[rows], ["Oslo"] * 150).predict_batch(
            X, groups=["Oslo"] * 450
        )
        rates.append(missed(result, y))
        single.append(result.counts()["single"] / 450)
    assert np.mean(rates) <= 0.05 + margin(rates) and np.mean(single) > 0.7
    assert "for the rows of 'Oslo', and for no other subject" in result.promise
    assert not warnings_of(result)
    fitted.freeze(X, ["Oslo"] * 450).save(tmp_path / "model")
    frozen = csforest.load(tmp_path / "model")
    np.testing.assert_array_equal(frozen.predict_p(X, ["Oslo"] * 450), result.p_values)
    assert "groups" in warnings_of(frozen.predict_batch(X, groups=["Bergen"] * 450))
    assert not fitted.predict_batch(X, groups=["Bergen"] * 450).sites


def test_a_frozen_model_misses_its_groups():
    rng = np.random.default_rng(0)
    train, batch = patients([30] * 2, rng, 3), patients([9] * 2, rng, 3, 99)
    frozen = model().fit(train.X, train.y, groups=train.groups).freeze(batch.X, batch.groups)
    assert "name no subject" in kinds(frozen.predict_batch(batch.X + 0.1))["groups"].text


@pytest.mark.parametrize(
    "y", [pd.Series([[1], [2]] * 5), [[1], [1, 2]] * 5, [{1}, {2}] * 5, [(1, [2]), (2, [1])] * 5]
)
def test_labels_that_are_containers(y):
    with pytest.raises(InputError, match="A label cannot be a list"):
        CSForest().fit(np.eye(10), y)


def test_compare_names_the_method_behind_a_finding(run):
    X, y = blobs([100, 100], np.random.default_rng(0), gap=0)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv("train.csv", index=False)
    outcome = run("compare", "train.csv", "--label", "y", "--method", "dc", "--repeats", 1)
    assert "Warning: DC: The columns do not tell" in outcome.err


def test_replicates_in_a_transposed_file_keep_their_groups(run):
    rng = np.random.default_rng(0)
    for name, first in (("train.csv", 0), ("batch.csv", 100)):
        X, y, groups = patients([25, 25], rng, 2, first)
        pd.DataFrame(X, groups).assign(label=y).T.rename_axis("Sample").to_csv(name)
    options = ["--label", "label", "--transpose", "--group-by", "Sample", "--trees", 60]
    outcome = run("predict", "train.csv", "batch.csv", *options)
    assert outcome.out.count(",100,") == 2
    assert "average over new subjects" in outcome.err and "100.1" not in outcome.out


def test_clusters_are_found_when_the_whole_table_is_scored():
    rng = np.random.default_rng(0)
    train, rest = patients([25] * 3, rng), patients([25] * 3, rng)
    result = model().fit(*train[:2]).predict_batch(np.vstack([train.X, rest.X]))
    assert "clustered" in warnings_of(result)
    assert "not proved, since the rows are not independent" in result.promise


def test_an_absent_class_beside_a_new_one_is_not_clustered():
    for seed in range(8):
        train, batch = blob_task([150] * 3, [100, 100, 0, 100], seed, n_features=6)
        assert "clustered" not in kinds(model(seed).fit(*train).predict_batch(batch.X))


def test_a_frozen_model_keeps_the_warnings_about_its_calibration(tmp_path):
    train, batch = blob_task([100, 4], [50, 50])
    fitted = model().fit(*train.take(np.r_[0:100, [100, 101, 102, 103] * 25]))
    fitted.freeze(batch.X).save(tmp_path / "model")
    frozen = csforest.load(tmp_path / "model")
    result = frozen.predict_batch(batch.X + 0.1, groups=np.arange(100) // 5)
    assert {"repeats", "groups"} <= warnings_of(result) and "not proved" in result.promise
    empty = frozen.predict_batch(batch.X[:0])
    assert empty.is_frozen and not empty.discoveries().size and empty.drift_note is None
    with pytest.raises(InputError, match="no rows"):
        empty.prevalence()


def test_whole_numbers_that_measure_something_are_no_ids():
    rng, y = np.random.default_rng(0), np.arange(300) % 2
    X = np.column_stack([rng.normal(size=300), rng.normal(9000 * y, 900).round()])
    assert "leak" not in kinds(model().fit(X[:200], y[:200]).predict_batch(X[200:]))
