"""Rows that come in groups: the promise is for a row from a new group."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import csforest
from csforest import CRF, CSForest, CSForestWarning, InputError
from tests.helpers import margin, patients

pytestmark = pytest.mark.filterwarnings("ignore::csforest.errors.Notice")


def fitted(train, seed=0, trees=200, **parameters):
    return CSForest(trees, random_state=seed, **parameters).fit(*train[:2], groups=train.groups)


def outcome(result, batch):
    """The mean over groups of the share missed, and the share of new rows caught."""
    known = batch.y < len(result.classes)
    missed = pd.Series(~result.sets[known, batch.y[known]]).groupby(batch.groups[known]).mean()
    return missed.mean(), result.is_novel[~known].mean()


def check(outcomes, alpha, caught):
    missed, found = np.transpose(outcomes)
    assert missed.mean() <= alpha + margin(missed)
    assert found.mean() > caught
    return missed.mean()


@pytest.mark.slow
@pytest.mark.findings("clustered")
def test_sixty_patients_a_class_are_covered_only_with_their_groups():
    given, withheld = [], []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        train, batch = patients([60, 60], rng), patients([40, 40, 30], rng, first=999)
        given.append(outcome(fitted(train, seed).predict_batch(batch.X, 0.05, batch.groups), batch))
        if seed < 3:
            plain = CSForest(200, random_state=seed).fit(*train[:2])
            withheld.append(outcome(plain.predict_batch(batch.X), batch)[0])
    assert check(given, 0.05, caught=0.8) <= 0.06
    assert np.mean(withheld) > 0.4


@pytest.mark.slow
@pytest.mark.findings("unequal_groups")
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
@pytest.mark.parametrize("mixed", [False, True])
def test_groups_of_unequal_size_and_of_one_class_or_many(calibration, mixed):
    outcomes = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        shape = {"sizes": lambda n, rng=rng: rng.geometric(0.2, n), "mixed": mixed}
        train, batch = (
            patients([70, 70], rng, **shape),
            patients([40, 15, 25], rng, first=999, **shape),
        )
        result = fitted(train, seed, calibration=calibration).predict_batch(
            batch.X, 0.1, batch.groups
        )
        assert result.few_groups_note is None
        outcomes.append(outcome(result, batch))
    check(outcomes, 0.1, caught=0.7)


@pytest.mark.findings("drift", "unexplained")
def test_one_large_easy_group_does_not_outvote_the_others():
    outcomes = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        train, batch = patients([40], rng, [900] + [2] * 39), patients([60, 30], rng, 2, 999)
        train.X[:900] = [4, 0, 0, 0, 0] + train.X[:900] / 1000
        outcomes.append(
            outcome(fitted(train, seed).predict_batch(batch.X, 0.1, batch.groups), batch)
        )
    check(outcomes, 0.1, caught=0.7)


@pytest.mark.slow
@pytest.mark.findings("unexplained")
@pytest.mark.parametrize("way", ["one group", "no groups", "frozen"])
def test_a_batch_that_the_trees_do_not_draw(way):
    outcomes = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        train, batch = patients([40, 40], rng, 5, gap=6), patients([30] * 3, rng, 5, 999, gap=6)
        model, groups = fitted(train, seed), ["site"] * 450 if way == "one group" else None
        if way == "frozen":
            reference = patients([20] * 3, rng, 5, 5000, gap=6)
            model = model.freeze(reference.X, reference.groups)
        result = model.predict_batch(batch.X, 0.1, groups)
        outcomes.append(outcome(result, batch))
    check(outcomes, 0.1, caught=0.4)
    assert way == "frozen" or "one" in result.notes[0]


@pytest.mark.slow
def test_a_group_in_both_files_is_scored_as_a_new_one():
    outcomes = []
    for seed in range(20):
        both = patients([40, 40, 20], np.random.default_rng(seed))
        first = (np.arange(1000) % 2 == 0) & (both.y < 2)
        train, batch = (both._make(part[rows] for part in both) for rows in (first, ~first))
        with pytest.warns(CSForestWarning, match="80 subjects in common: '0', '1', '2' and 77"):
            result = fitted(train, seed).predict_batch(batch.X, 0.1, batch.groups.astype(float))
        outcomes.append(outcome(result, batch))
    check(outcomes, 0.1, caught=0.8)


def test_a_group_that_is_sent_again_under_another_name_is_not_novel():
    rng = np.random.default_rng(0)
    train, batch = patients([60, 60], rng, 4), patients([40, 40], rng, 4, 999)
    groups = np.concatenate([batch.groups + 1000 * again for again in range(5)])
    once = fitted(train).predict_batch(batch.X, 0.05, batch.groups)
    result = fitted(train).predict_batch(np.tile(batch.X, (5, 1)), 0.05, groups)
    np.testing.assert_array_equal(result.p_values, np.tile(once.p_values, (5, 1)))


@pytest.mark.slow
@pytest.mark.findings("unexplained")
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_few_groups_give_an_approximate_result_and_say_so(calibration):
    outcomes = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        train, batch = patients([12, 16], rng, gap=7), patients([20] * 3, rng, first=99, gap=7)
        with pytest.warns(CSForestWarning, match="approximate, not proved.*20 subjects"):
            result = fitted(train, seed, calibration=calibration).predict_batch(
                batch.X, 0.05, batch.groups
            )
        outcomes.append(outcome(result, batch))
    check(outcomes, 0.12, caught=0.6)


@pytest.mark.filterwarnings("ignore:Coverage is approximate")
def test_another_level_may_need_the_approximation_or_not():
    rng = np.random.default_rng(0)
    train, batch = patients([12, 30], rng), patients([9, 9], rng, first=99)
    results = {a: fitted(train).predict_batch(batch.X, a, batch.groups) for a in (0.1, 0.05, 0.02)}
    assert [r.n_calibration.tolist() for r in results.values()] == [[12, 30], [40, 30], [100, 100]]
    assert results[0.1].few_groups_note is None
    assert "but '0' has 12." in results[0.05].few_groups_note
    for alpha, expected in results.items():
        np.testing.assert_allclose(results[0.05].at(alpha).p_values, expected.p_values)


def test_a_class_of_one_group_does_not_enter_every_set():
    rng = np.random.default_rng(0)
    train, batch = patients([30, 1], rng, [5] * 30 + [100]), patients([30], rng, 5, 99)
    with pytest.warns(CSForestWarning, match="'1' has 1.*A class with one subject"):
        assert fitted(train).predict_set(batch.X, 0.05, batch.groups)[:, 1].mean() < 0.05


@pytest.mark.slow
def test_shares_and_drift_count_groups():
    covered, alarms, widths = [], [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        train, batch = patients([40, 40], rng, 15), patients([45, 15], rng, 15, 999)
        result = fitted(train, seed, 100).predict_batch(batch.X, 0.05, batch.groups)
        _, low, high = result.prevalence().to_numpy()[:2].T
        covered.append((low <= [0.75, 0.25]) & (high >= [0.75, 0.25]))
        alarms.append(result.drift()["suspect"].any())
        widths.append(high - low)
    assert np.mean(covered) > 0.9
    assert np.mean(alarms) <= 0.07
    assert np.mean(widths) < 0.4


RNG = np.random.default_rng(0)
TRAIN, BATCH = patients([25, 25], RNG, 3), patients([9, 9], RNG, 3, 99)
FRAMES = [pd.DataFrame(p.X).add_prefix("x").assign(patient=p.groups) for p in (TRAIN, BATCH)]


def test_a_column_of_groups_is_never_a_feature_and_is_remembered(tmp_path):
    expected, (train, batch) = fitted(TRAIN).predict_p(BATCH.X, BATCH.groups), FRAMES
    for groups in ("patient", train["patient"]):
        model = CSForest(200, random_state=0).fit(train, TRAIN.y, groups=groups)
        assert model.n_features_in_ == 5
        for given in (None, "patient", [f"p{g}" for g in BATCH.groups]):
            np.testing.assert_array_equal(model.predict_p(batch, given), expected)
    model.freeze(batch).save(tmp_path / "model")
    loaded = csforest.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict_p(batch), expected)
    siblings = batch.assign(x4=batch["x4"] + 0.01)
    with pytest.warns(CSForestWarning, match="subjects that the trees were grown on"):
        assert loaded.predict_batch(siblings).is_novel.mean() < 0.25


def test_metadata_routing():
    with sklearn.config_context(enable_metadata_routing=True):
        model = CSForest(200, random_state=0).set_fit_request(groups=True)
        pipeline = make_pipeline(FunctionTransformer(), model.set_predict_request(groups=True))
        pipeline.fit(*TRAIN[:2], groups=TRAIN.groups)
        assert (pipeline.predict(BATCH.X, groups=BATCH.groups) == BATCH.y).mean() > 0.9
    expected = fitted(TRAIN).predict_p(BATCH.X, BATCH.groups)
    np.testing.assert_array_equal(pipeline[-1].predict_p(BATCH.X, BATCH.groups), expected)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([1, 2], "150 rows but groups has the shape"),
        (np.zeros((150, 2)), "shape"),
        (0.5, "shape"),
        ([1] * 149 + [None], "missing in 1 of 150 rows, first at row position 149"),
        ("patients", "mean 'patient'"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(InputError, match=message):
        CSForest().fit(FRAMES[0], TRAIN.y, groups=groups)


def test_a_feature_cannot_become_the_groups_and_a_baseline_takes_none():
    with pytest.raises(InputError, match="was a feature in training"):
        CSForest().fit(FRAMES[0], TRAIN.y).predict_p(FRAMES[1], "patient")
    with pytest.raises(InputError, match="use CSForest"):
        CRF(n_estimators=9).fit(*TRAIN[:2]).predict_p(BATCH.X, BATCH.groups)
