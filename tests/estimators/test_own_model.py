"""The user's own classifier: refitted inside CSForest, or fitted already."""

import pickle
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC

from csforest import BCOPS, CRF, CSForest, CSForestWarning, InputError, metrics
from tests.helpers import adapt, blob_task, blobs, margin, misses, patients, tickets, traffic

pytestmark = pytest.mark.findings("known_only", "new_value")
TRAIN, BATCH = blob_task([80, 80], [60, 60, 30])


class Spy(ClassifierMixin, BaseEstimator):
    """Notes what it is given, and knows nothing."""

    calls: ClassVar[list] = []

    def fit(self, X, y):
        self.classes_, self.rows_ = np.unique(y), X
        return self

    def predict(self, X):
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def predict_proba(self, X):
        self.calls.append((self.rows_, X))
        return np.full((X.shape[0], len(self.classes_)), 1 / len(self.classes_))


@pytest.fixture
def calls():
    Spy.calls.clear()
    return Spy.calls


def forest(estimator, seed=0, **options):
    return CSForest(200, estimator=estimator, random_state=seed, **options)


def mixed(n_rows, kinds, seed):
    table = traffic(n_rows, kinds, seed).astype({"protocol": "category", "city": "category"})
    return table.drop(columns="label"), table["label"]


def test_it_is_given_a_frame_with_its_types_and_gaps(calls):
    rng = np.random.default_rng(0)
    X, y = mixed(200, ["web", "mail"], 0)
    X = (
        X.assign(
            key=np.arange(200),
            size=pd.Categorical(rng.choice([30, 10, 20], 200), [30, 10, 20], ordered=True),
            word=pd.array(rng.choice(["a", "b", None], 200), "string"),
            count=pd.array(rng.choice([1, 2, None], 200), "Int64"),
            small=rng.random(200, np.float32),
            day=pd.to_datetime(rng.integers(0, 99, 200), unit="D", utc=True).tz_convert(
                "Asia/Tokyo"
            ),
        )
        .astype({"day": "datetime64[us, Asia/Tokyo]"})
        .sample(frac=1, random_state=0)
    )
    model = forest(Spy(), n_neighbors=5).fit(X[:120], y[X.index][:120])
    model.predict_batch(X[120:][X.columns[::-1]])
    for rows in calls[-1]:
        pd.testing.assert_frame_equal(rows, X.loc[rows["key"]].reset_index(drop=True))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_it_is_given_a_matrix_as_such_even_if_the_table_is_reduced(calls, form, narrow_is_wide):
    train, batch = blob_task([60, 60], [40, 40], n_features=300, gap=9)
    assert adapt(forest(Spy()).fit(form(train.X), train.y), form(batch.X)).reduction
    for rows in calls[-1]:
        assert type(rows) is type(form(train.X)) and rows.shape[1] == 300


@pytest.mark.findings("repeats", "few_groups", "groups")
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_no_copy_is_asked_about_a_subject_that_it_was_fitted_on(calls, calibration):
    rng = np.random.default_rng(0)
    train, batch = (patients([30, 30], rng, 4, first) for first in (0, 40))  # 20 are in both
    X, new = (np.c_[part.X, part.groups] for part in (train, batch))
    model = forest(Spy(), calibration=calibration).fit(X, train.y, groups=train.groups)
    adapt(model, new, batch.groups)
    assert len(calls) > 10
    assert not any(np.isin(asked[:, -1], fitted[:, -1]).any() for fitted, asked in calls)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
def test_coverage_with_a_classifier_that_learns_its_rows_by_heart():
    missed, single = [], []
    for seed in range(25):
        train, batch = blob_task([80, 80], [150, 100], seed, gap=1.5)
        result = forest(KNeighborsClassifier(25, weights="distance"), seed).fit(*train)
        result = result.predict_batch(batch.X, 0.1)
        missed.append(misses(result, batch.y))
        single.append((result.status == "single").mean())
    assert (np.mean(missed, axis=0) <= 0.1 + margin(missed)).all() and np.mean(single) > 0.7


def stripes(n_rows, rng):
    """Trees cannot learn these classes from so few rows, but the right formula can."""
    X = rng.normal(size=(n_rows, 6))
    return X, (np.sin(5 * X.sum(axis=1)) > 0).astype(int)


def wave(X):
    return 5 * np.sin(5 * X.sum(axis=1, keepdims=True))


def test_a_good_classifier_counts_and_a_useless_one_does_not():
    rng = np.random.default_rng(0)
    train, (X, y) = stripes(300, rng), stripes(300, rng)
    result = forest(make_pipeline(FunctionTransformer(wave), LogisticRegression()))
    result = result.fit(*train).predict_batch(X)
    assert (result.status == "single").mean() > 0.85 and (result.best_guess == y).mean() > 0.97
    assert result.decide()["accepted"].mean() > 0.85
    useless = make_pipeline(FunctionTransformer(wave), KNeighborsClassifier(2))
    bags = adapt(forest(useless).fit(*TRAIN), BATCH.X).own.bags
    assert np.mean([bag.weight for bag in bags]) < 0.2 * np.mean([bag.rival_weight for bag in bags])


def test_its_vote_fades_where_much_of_the_batch_is_new():
    train, batch = blob_task([200, 200], [400, 100, 150])
    model = forest(LogisticRegression()).fit(*train)
    shifted, new = (adapt(model, X).own.strengths.mean() for X in (batch.X[:500], batch.X))
    assert new < 0.2 * shifted and shifted > 2


@pytest.mark.parametrize(
    "estimator",
    [
        HistGradientBoostingClassifier(max_iter=15),
        LGBMClassifier(n_estimators=15, verbose=-1, n_jobs=1, class_weight={"web": 2}),
    ],
    ids=["scikit-learn", "LightGBM"],
)
@pytest.mark.findings("learned", "recent", "new_classes")
def test_boosted_models_on_categories_and_gaps_with_added_rows(estimator):
    kinds = ["web", "mail", "scan"]
    train, picked, (X, y) = (
        mixed(300, kinds, 0),
        mixed(30, ["worm"], 1),
        mixed(300, [*kinds, "worm"], 2),
    )
    model = forest(estimator, coverage="overall").fit(*train).learn(*picked)
    first, second = (model.calibrate(X[:90], y[:90]).predict_batch(X) for _ in range(2))
    np.testing.assert_array_equal(first.p_values, second.p_values)
    assert (first.best_guess == y).mean() > 0.9 and metrics.evaluate(y, first).type_i < 0.15
    assert not hasattr(estimator, "classes_")


@pytest.mark.findings("encoder")
def test_a_text_pipeline_is_given_texts():
    rng = np.random.default_rng(0)
    train, batch = tickets([60, 60], rng), tickets([30, 30], rng)
    model = forest(make_pipeline(TfidfVectorizer(), LogisticRegression())).fit(*train)
    assert (model.predict_batch(batch.X).best_guess == batch.y).all()


@pytest.mark.findings("repeats")
def test_a_frozen_model_with_one_is_pickled_but_not_saved(tmp_path):
    frozen = forest(LogisticRegression()).fit(*TRAIN).freeze(BATCH.X)
    fresh = blobs([20, 20], np.random.default_rng(9)).X
    p_values = pickle.loads(pickle.dumps(frozen)).predict_p(fresh)
    np.testing.assert_array_equal(p_values, frozen.predict_p(fresh))
    np.testing.assert_array_equal(p_values[:1], frozen.predict_p(fresh[:1]))
    with pytest.raises(InputError, match=r"holds no code.*pickle"):
        frozen.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


class Broken(Spy):
    def predict_proba(self, X):
        return np.full((len(X), 2), np.nan)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (forest(SVC()), "no probabilities.*CalibratedClassifierCV"),
        (forest("boosted"), "estimator must be"),
        (forest(LogisticRegression), "estimator must be"),
        (forest(LogisticRegression(), evidence="forest"), "takes no estimator"),
        (forest(LogisticRegression()), "LogisticRegression failed to fit.*NaN"),
        (forest(Broken()), "one number from 0 to 1"),
        (BCOPS(FrozenEstimator(Spy().fit(*TRAIN))), "cannot take a FrozenEstimator"),
        (CRF(FrozenEstimator(Spy().fit(TRAIN.X, TRAIN.y + 5))), "has the classes '5', '6'"),
    ],
)
def test_an_estimator_that_cannot_be_used(model, message):
    X = np.where(np.eye(*TRAIN.X.shape, dtype=bool) | (TRAIN.X > 2), np.nan, TRAIN.X)
    with pytest.raises(InputError, match=message):
        model.fit(X, TRAIN.y).predict_batch(BATCH.X)


@pytest.mark.parametrize("method", [CRF, lambda own: CSForest(estimator=own)])
def test_a_fitted_classifier_is_not_refitted_in_silence(method):
    with pytest.warns(CSForestWarning, match="fitted anew.*FrozenEstimator"):
        method(LogisticRegression().fit(*TRAIN)).fit(*TRAIN)


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@pytest.mark.parametrize(
    "kind", [HistGradientBoostingClassifier, lambda: LGBMClassifier(verbose=-1)]
)
def test_a_fitted_model_is_calibrated_on_all_held_out_rows(kind):
    kinds = ["web", "mail", "scan"]
    own = kind().fit(*mixed(300, kinds, 0))
    (held, labels), (X, y) = mixed(400, kinds, 1), mixed(900, kinds, 2)
    result = CRF(FrozenEstimator(own)).fit(held, labels).predict_batch(X, 0.1)
    np.testing.assert_allclose(result.scores, own.predict_proba(X), atol=1e-6)
    np.testing.assert_array_equal(result.best_guess, own.predict(X))
    assert result.n_calibration.sum() == 400 and metrics.evaluate(y, result).type_i < 0.15
    two = labels != "scan"  # the held-out rows lack a class
    assert CRF(FrozenEstimator(own)).fit(held[two], labels[two]).predict_p(X).shape == (900, 2)
    inside = forest(FrozenEstimator(own)).fit(held, labels).predict_batch(X, 0.1)
    assert metrics.evaluate(y, inside).type_i < 0.15


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@pytest.mark.parametrize("scores", ["probabilities", "logarithms", "one column"])
def test_scores_of_the_training_rows_are_named_and_those_of_held_out_rows_are_not(scores):
    rng = np.random.default_rng(0)
    train, held, batch = (blobs([200] * 3, rng, gap=2) for _ in range(3))
    own = RandomForestClassifier(60, random_state=0).fit(*train)

    def with_scores(X):
        p = pd.DataFrame(own.predict_proba(X)).add_prefix("p")
        p = {"logarithms": np.log(p + 0.01), "one column": p[["p1"]]}.get(scores, p)
        return pd.DataFrame(X).add_prefix("x").join(p)

    def found(rows):
        result = forest(None).fit(with_scores(rows.X), rows.y).predict_batch(with_scores(batch.X))
        return [own.text for own in result.all_findings() if own.kind == "model_scores"]

    (text,) = found(train)
    assert "'p1'" in text and "'x" not in text and not found(held)


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
def test_a_grid_search_by_set_size_finds_the_better_estimator():
    X, y = stripes(400, np.random.default_rng(0))
    good = make_pipeline(FunctionTransformer(wave), LogisticRegression())
    pipeline = make_pipeline(StandardScaler(with_std=False, with_mean=False), forest(None))
    grid = {"csforest__estimator": [None, good]}
    search = GridSearchCV(pipeline, grid, scoring=metrics.set_size_scorer(0.1), cv=2).fit(X, y)
    worse, better = search.cv_results_["mean_test_score"]
    assert -2 <= worse < -1.5 and -1.1 < better <= -1
    assert pickle.loads(pickle.dumps(search)).score(*stripes(200, np.random.default_rng(1))) > -1.1
