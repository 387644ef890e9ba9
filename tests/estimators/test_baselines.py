from typing import ClassVar

import numpy as np
import pytest
from crepes import ConformalClassifier
from mapie.classification import SplitConformalClassifier
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from csforest import ACRF, BCOPS, CRF, DC, ACRFShift, InputError, SmallClassWarning, metrics
from csforest.estimators.baselines.methods import bandwidths
from csforest.estimators.catalogue import METHODS, make_method
from tests.estimators.test_csforest import ROWS_DEPEND
from tests.helpers import blob_task, margin, misses, traffic_pair

BASELINES = [name for name in METHODS if not name.startswith("CSForest")]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@parametrize_with_checks(
    [make_method(name, 30) for name in BASELINES[:5]],
    expected_failed_checks=lambda model: ROWS_DEPEND if isinstance(model, BCOPS) else {},
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BCOPS", "CRF", "DC"])
def test_each_class_is_covered_under_label_shift(name):
    missed, wrong = [], []
    for seed in range(80):
        train, batch = blob_task([120, 40], [15, 80], seed, gap=2.5)
        result = make_method(name, 60, random_state=seed).fit(*train).predict_batch(batch.X, 0.1)
        missed.append(misses(result, batch.y))
        wrong.append(metrics.evaluate(batch.y, result).type_ii)
    assert (np.abs(np.mean(missed, axis=0) - [6 / 61, 2 / 21]) <= margin(missed)).all()
    assert np.mean(wrong) < 0.4


@pytest.mark.slow
@pytest.mark.findings("uninformative")
@pytest.mark.parametrize("name", [name for name in BASELINES if name.startswith("ACRF")])
def test_adaptive_sets_cover_overall(name):
    rates = []
    for seed in range(60):
        train, batch = blob_task([200] * 3, [60] * 3, seed, gap=1.5)
        result = make_method(name, 60, random_state=seed).fit(*train).predict_batch(batch.X, 0.1)
        rates.append(metrics.evaluate(batch.y, result))
    mean = metrics.Rates(*np.mean(rates, axis=0))
    assert abs(mean.type_i - 0.1) <= margin(rates)[0]
    assert mean.mean_size < 2


def noisier_to_the_right(n_rows, centre, rng):
    X = rng.normal([centre, 0], size=(n_rows, 2))
    return X, (rng.logistic(size=n_rows) < 4 * X[:, 1] * np.exp(-X[:, 0])).astype(int)


def test_acrf_shift_covers_under_covariate_shift_where_acrf_does_not():
    missed = {ACRF: [], ACRFShift: []}
    for seed in range(15):
        rng = np.random.default_rng(seed)
        train, (X, y) = noisier_to_the_right(1500, 0, rng), noisier_to_the_right(500, 1, rng)
        for kind, found in missed.items():
            model = kind(LogisticRegression(), random_state=seed).fit(*train)
            found.append(metrics.evaluate(y, model.predict_batch(X, 0.1)).type_i)
    assert np.mean(missed[ACRF]) > 0.15
    assert abs(np.mean(missed[ACRFShift]) - 0.1) <= margin(missed[ACRFShift])


def test_acrf_shift_gives_far_rows_the_empty_set():
    train, batch = blob_task([100, 100], [50, 50, 100], gap=10)
    assert ACRFShift(random_state=0).fit(*train).predict_batch(batch.X).is_novel[100:].mean() > 0.9


def halves_of(model, train):
    return train.take(model._fitting), train.take(model._calibrating)


def test_crf_agrees_with_crepes():
    train, batch = blob_task([90, 70, 50], [40] * 4, gap=1.5)
    model = CRF(GaussianNB(), random_state=0).fit(*train)
    fitting, held = halves_of(model, train)
    fitted = GaussianNB().fit(*fitting)
    own = 1 - fitted.predict_proba(held.X)[np.arange(len(held.y)), held.y]
    peer, new = ConformalClassifier().fit(own, bins=held.y), 1 - fitted.predict_proba(batch.X)
    expected = [peer.predict_p(new, bins=np.full(160, k), smoothing=False)[:, k] for k in range(3)]
    np.testing.assert_allclose(model.predict_p(batch.X), np.transpose(expected))


@pytest.mark.findings("uninformative")
def test_randomized_acrf_agrees_with_mapie():
    differences = []
    for seed in range(8):
        train, batch = blob_task([400] * 5, [300] * 5, seed, gap=1)
        model = ACRF(GaussianNB(), randomized=True, random_state=seed).fit(*train)
        fitting, held = halves_of(model, train)
        peer = SplitConformalClassifier(GaussianNB().fit(*fitting), 0.9, "aps", random_state=seed)
        _, sets = peer.conformalize(*held).predict_set(
            batch.X, conformity_score_params={"include_last_label": "randomized"}
        )
        ours = metrics.evaluate(batch.y, model.predict_batch(batch.X, 0.1))
        theirs = metrics.evaluate(batch.y, sets[:, :, 0], range(5))
        differences.append([ours.type_i - theirs.type_i, ours.mean_size / theirs.mean_size - 1])
    assert (np.abs(np.mean(differences, axis=0)) < [0.01, 0.02]).all()


def test_bandwidths_are_those_of_r():
    columns = [[1, 2, 3, 4, 10], [0, 0, 0, 0, 5], [-0.3] * 5, [0] * 5]
    from_r = [0.9735846, 1.458591, 0.1956905, 0.6523017]
    np.testing.assert_allclose(bandwidths(np.transpose(columns)), from_r, rtol=1e-6)


@pytest.mark.findings("unexplained")
def test_dc_equals_a_literal_product_of_kernels():
    train, batch = blob_task([50, 50], [5, 5, 5])
    model = DC(random_state=0).fit(*train)
    (fitting, held), found = halves_of(model, train), model.predict_p(batch.X)
    for k in range(2):
        own = fitting.X[fitting.y == k]
        theirs, new = (
            np.array([stats.norm.pdf(x, own, bandwidths(own)).prod(axis=1).mean() for x in rows])
            for rows in (held.X[held.y == k], batch.X)
        )
        assert found[:, k].tolist() == [(1 + sum(theirs <= value)) / 26 for value in new]


class Recorder(GaussianNB):
    fitted: ClassVar[list] = []

    def fit(self, X, y):
        Recorder.fitted.append((X, y))
        return super().fit(X, y)


def test_bcops_ranks_each_row_among_rows_that_its_classifier_never_saw():
    train, batch = blob_task([40, 50], [10, 10, 11], gap=2)
    Recorder.fitted.clear()
    found = BCOPS(Recorder(), random_state=0).fit(*train).predict_p(batch.X)
    expected = np.full(found.shape, np.nan)
    for X, y in Recorder.fitted:
        seen, in_batch = np.isin(train.X[:, 0], X[:, 0]), np.isin(batch.X[:, 0], X[:, 0])
        (k,) = set(train.y[seen])
        model = GaussianNB().fit(X, y)
        theirs = model.predict_proba(train.X[~seen & (train.y == k)])[:, 0].round(12)
        new = model.predict_proba(batch.X[~in_batch])[:, 0].round(12)
        expected[~in_batch, k] = [(1 + sum(theirs <= value)) / (1 + len(theirs)) for value in new]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@pytest.mark.parametrize("name", BASELINES)
def test_mixed_tables_a_lone_row_and_tiny_classes(name):
    train, batch = traffic_pair(300)
    train.loc[0, "label"] = "once"
    model = make_method(name, 50, random_state=0).fit(train.drop(columns="label"), train["label"])
    result = model.predict_batch(batch)
    assert metrics.evaluate(batch["label"], result).type_i < 0.15
    np.testing.assert_array_equal(result.at(0.2).sets, model.predict_set(batch, 0.2))
    assert model.predict_batch(batch[:1]).to_frame().shape == (1, 6)


@pytest.mark.parametrize("kind", [BCOPS, CRF, ACRF, ACRFShift])
def test_a_classifier_without_probabilities(kind):
    train, batch = blob_task([60, 60], [40, 40], gap=6)
    assert (kind(LinearSVC(), random_state=0).fit(*train).predict(batch.X) == batch.y).mean() > 0.9


def test_acrf_has_no_p_values():
    train, batch = blob_task([60, 60], [4, 4])
    model = ACRF(n_estimators=20).fit(*train)
    assert not hasattr(model, "predict_p")
    with pytest.raises(InputError, match="ACRF gives sets but no p-values"):
        _ = model.predict_batch(batch.X).novelty_p


def test_too_few_rows_for_a_shared_threshold():
    train, batch = blob_task([15, 15], [40, 40])
    with pytest.warns(SmallClassWarning, match="only 14 calibration rows"):
        assert ACRF(n_estimators=20).fit(*train).predict_set(batch.X).all()
