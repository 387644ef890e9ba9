"""What earlier releases pickled still loads and works."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import csforest
from csforest import metrics
from csforest.methods.catalogue import PAPER_METHODS

STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def stored():
    """Models of two Gaussian classes, and their results on a batch with a third."""
    return pickle.loads(gzip.decompress((STORED / "release1.pickle.gz").read_bytes()))


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_a_fitted_estimator_predicts(stored, method):
    model, known = stored["models"][method], stored["truth"] < 2
    assert (model.predict(stored["batch"]) == stored["truth"])[known].mean() >= 0.9
    assert metrics.evaluate(stored["truth"], model.predict_batch(stored["batch"])).type_i <= 0.15
    assert clone(model).get_params() == model.get_params()


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_a_result_answers_its_questions(stored, method):
    result = stored["results"][method]
    np.testing.assert_array_equal(result.at(0.05).sets, stored["sets"][method])
    assert result.to_frame().shape == (30, 4)
    assert result.prevalence()["share"].sum() == pytest.approx(1)
    assert len(result.drift()) == 2
    assert "30 rows" in result._repr_html_()


@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_a_frozen_model_gives_its_p_values(stored, calibration, tmp_path):
    stored["frozen"][calibration].save(tmp_path / "model")
    for model in (stored["frozen"][calibration], csforest.load(tmp_path / "model")):
        found = model.predict_p(stored["fresh"])
        np.testing.assert_array_equal(found, stored["frozen_p"][calibration])
