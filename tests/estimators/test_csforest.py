"""CSForest as an estimator: parameters, seeds, warnings."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from csforest import CSForest, CSForestWarning, InputError, SmallClassWarning
from csforest.core.settings import Settings
from tests.helpers import blob_task

TRAIN, BATCH = blob_task([40, 40], [20, 20, 20])
ROWS_DEPEND = dict.fromkeys(
    ["check_methods_subset_invariance", "check_methods_sample_order_invariance"],
    "a row's result depends on the rest of its batch",
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@parametrize_with_checks([CSForest(60)], expected_failed_checks=lambda _: ROWS_DEPEND)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_clone_pickle_and_pipeline_give_the_same_result():
    model = CSForest(80, random_state=3).fit(*TRAIN)
    p = model.predict_p(BATCH.X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_p(BATCH.X), p)
    pipeline = make_pipeline(StandardScaler(), clone(model)).fit(*TRAIN)
    np.testing.assert_array_equal(pipeline.predict(BATCH.X), model.predict(BATCH.X))
    assert not hasattr(model, "predict_proba")


def test_one_seed_gives_one_result_whatever_the_threads():
    train, batch = blob_task([300, 300], [400, 400, 400])
    one, three, other = (
        CSForest(700, n_jobs=jobs, random_state=seed).fit(*train).predict_p(batch.X)
        for jobs, seed in [(1, 0), (3, 0), (1, 1)]
    )
    np.testing.assert_array_equal(one, three)
    assert (one != other).any()


def test_no_seed_leaves_the_global_generator_alone_and_can_be_repeated():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    model = CSForest(50).fit(*TRAIN)
    p = model.predict_p(BATCH.X)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
    again = CSForest(50, random_state=model.seed_).fit(*TRAIN)
    np.testing.assert_array_equal(again.predict_p(BATCH.X), p)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_estimators", value) for value in (0, 2.5, True, "many")],
        *[("w", value) for value in (-1, "log", np.nan, None)],
        *[("max_features", value) for value in (0, 1.5, "all")],
        ("min_node_size", 0),
        ("n_jobs", 0),
        ("random_state", -1),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(InputError, match=f"{name} must be"):
        CSForest(**{name: value}).fit(*TRAIN)


@pytest.mark.parametrize("alpha", [0, 1, -0.1, 5, np.nan, "0.05", None])
def test_alpha_must_lie_between_0_and_1(alpha):
    with pytest.raises(InputError, match="alpha must lie"):
        CSForest().fit(*TRAIN).predict_batch(BATCH.X, alpha)


def test_predicting_needs_a_fit():
    with pytest.raises(NotFittedError):
        CSForest().predict_p(BATCH.X)


def test_a_class_of_19_is_in_every_set_and_one_of_20_is_not():
    train, batch = blob_task([20, 19], [5, 5, 30])
    model = CSForest(300, random_state=0).fit(*train)
    with pytest.warns(
        SmallClassWarning, match="at least 20 .* but '1' has 19.*raise alpha"
    ) as said:
        sets = model.predict_set(batch.X)
    assert said[0].filename == __file__
    assert sets[:, 1].all()
    assert not sets[:, 0].all()


def test_too_few_trees_and_a_lone_row_are_warned_of():
    with pytest.warns(CSForestWarning, match="10 trees are too few"):
        CSForest(10).fit(*TRAIN).predict_p(BATCH.X)
    with pytest.warns(CSForestWarning, match="one row.*less likely to be flagged"):
        CSForest(50).fit(*TRAIN).predict_p(BATCH.X[:1])


def test_one_known_class_is_novelty_detection():
    train, batch = blob_task([100], [100, 50])
    novel = CSForest(200, random_state=0).fit(*train).predict_batch(batch.X).is_novel
    assert novel[:100].mean() < 0.15
    assert novel[100:].mean() > 0.9


@pytest.mark.slow
def test_300_classes():
    rng = np.random.default_rng(0)
    centres, y = rng.normal(size=(300, 6)) * 5, np.arange(1500) % 300
    X, batch = centres[y] + rng.normal(size=(2, 1500, 6)) / 2
    model = CSForest(400, random_state=0).fit(X, y)
    assert (model.predict(batch) == y).mean() > 0.9


@pytest.mark.parametrize("n_rare", [1, 2, 5])
def test_a_rare_class_does_not_take_over_predict(n_rare):
    train, batch = blob_task([200, 200, n_rare], [100, 100], gap=6)
    assert CSForest(300, random_state=0).fit(*train).score(*batch) > 0.97


def test_the_command_and_the_estimator_have_the_same_defaults():
    assert CSForest()._settings() == Settings()
