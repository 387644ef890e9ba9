"""What earlier releases pickled still loads and works."""

import gzip
import html
import importlib
import inspect
import json
import pickle
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import csforest
from csforest import metrics
from csforest.estimators.catalogue import PAPER_METHODS
from tests.helpers import blob_task, traffic_pair

STORED = Path(__file__).parents[1] / "stored"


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
    assert result.verdict in html.unescape(result._repr_html_())
    assert result.findings().columns[0] == "kind"
    assert sorted(result.novelty_rank) == list(range(1, 31))


@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_a_frozen_model_gives_its_p_values(stored, calibration, tmp_path):
    stored["frozen"][calibration].save(tmp_path / "model")
    for model in (stored["frozen"][calibration], csforest.load(tmp_path / "model")):
        found = model.predict_p(stored["fresh"])
        np.testing.assert_array_equal(found, stored["frozen_p"][calibration])


RELEASED = json.loads((STORED / "release1.json").read_text())


def written(parameter):
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return parameter.name + "*" * (parameter.kind is parameter.KEYWORD_ONLY) + default


def test_released_calls_mean_what_they_meant():
    for name, signature in RELEASED["signatures"].items():
        old, parameters = (
            signature.split(" | "),
            inspect.signature(attrgetter(name)(csforest)).parameters,
        )
        new, by_position = list(map(written, parameters.values())), [p for p in old if "*" not in p]
        assert new[: len(by_position)] == by_position, name
        assert set(old) <= set(new), name
        assert all("=" in added for added in set(new) - set(old)), name
    for name, attributes in RELEASED["attributes"].items():
        assert set(attributes.split()) <= set(dir(getattr(csforest, name)))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_are_still_taken(command, run):
    assert set(RELEASED["flags"][command].split()) <= set(
        re.findall(r"--?[a-z-]+", run(command, "--help").out)
    )


def test_released_output_columns(run):
    for frame, name in zip(traffic_pair(), ("train.csv", "batch.csv"), strict=True):
        frame.assign(key=[f"k{at}" for at in range(150)]).to_csv(name, index=False)
    files = ["train.csv", "batch.csv", "--label", "label", "--trees", 50]
    columns = "key,status,labels,p_mail,p_scan,p_web"
    assert run("predict", *files, "--fdr", 0.2).out.startswith(f"{columns},group,discovery\n")
    run("freeze", *files, "-o", "model")
    assert run("score", "model", "batch.csv").out.startswith(f"{columns}\n")
    header = run("compare", *files, "--method", "crf").out.splitlines()[0]
    assert re.split("  +", header) == [
        "method",
        "type I",
        "type II",
        "type II known",
        "type II new",
        "set size",
        "empty",
    ]


@pytest.mark.parametrize("base", [csforest.CSForest, csforest.CRF])
def test_a_subclass_may_pass_its_arguments_on_and_have_a_name(base):
    class Own(base):
        def __init__(self, tag="a", **others):
            super().__init__(**others)
            self.tag = self._name = tag

    train, batch = blob_task([50, 50], [20, 20])
    result = Own(n_estimators=60, random_state=0).fit(*train).predict_batch(batch.X)
    assert result.settings == {"method": "Own", "tag": "a", "random_state": 0}


@pytest.fixture(scope="module")
def second():
    """The same from the second release, on a frame with gaps, categories and times."""
    stored = pickle.loads(gzip.decompress((STORED / "release2.pickle.gz").read_bytes()))
    for name in ("batch", "fresh"):
        frame = pd.DataFrame(stored[name])
        stored[name] = frame.assign(day=pd.to_datetime(frame["day"], unit="D"))
    return stored


@pytest.mark.findings(
    "few_groups", "few_trees", "groups", "new_classes", "recent", "small_class", "unexplained"
)
@pytest.mark.parametrize("name", [*PAPER_METHODS, "own classifier", "recent", "groups"])
def test_the_second_releases_estimators_and_results(second, name):
    model, old, known = second["models"][name], second["results"][name], second["truth"] < 2
    np.testing.assert_array_equal(old.at(0.05).sets, second["sets"][name])
    assert old.verdict and old.promise and old.prevalence()["share"].sum() == pytest.approx(1)
    for each in (model, pickle.loads(pickle.dumps(model))):
        new = each.predict_batch(second["batch"])
        assert (new.n_recent, str(new.settings)) == (old.n_recent, str(old.settings))
        assert (new.most_plausible == second["truth"])[known].mean() >= 0.85
    if name in ("CRF", "DC", "ACRF", "own classifier"):  # these were fitted whole
        # Releases of NumPy may differ in the last bit of a logarithm.
        np.testing.assert_allclose(new.scores, old.scores, rtol=1e-15)
        np.testing.assert_array_equal(new.sets, old.sets)
    assert second["novel_groups"].to_frame()["size"].sum() > 0


@pytest.mark.findings("groups")
@pytest.mark.parametrize("name", ["pool and groups", "exact", "wide"])
def test_the_second_releases_frozen_models_and_files(second, name, tmp_path):
    rows = [second["wide"]] if name == "wide" else [second["fresh"], second["fresh_groups"]]
    (tmp_path / "old").write_bytes(second["files"][name])
    for model in (second["frozen"][name], csforest.load(tmp_path / "old")):
        model.save(tmp_path / "new")
        for each in (model, csforest.load(tmp_path / "new")):
            np.testing.assert_allclose(each.predict_p(*rows), second["frozen_p"][name], 1e-12)


def test_an_old_module_gives_todays_names_and_no_others():
    assert (
        importlib.import_module("csforest.methods.catalogue").METHODS["CSForest"][0]
        is csforest.CSForest
    )
    with pytest.raises(AttributeError):
        _ = importlib.import_module("csforest.methods.csforest").Nothing
    with pytest.raises(ImportError):
        importlib.import_module("csforest.methods.nothing")


def test_attributes_that_are_set_after_fit_are_followed():
    train, batch = blob_task([50, 50], [20, 20])
    model = csforest.CSForest(50, random_state=0).fit(*train)
    model.classes_, model.seed_ = np.array(["cat", "dog"]), 7
    result, same = model.predict_batch(batch.X), csforest.CSForest(50, random_state=7).fit(*train)
    assert result.classes.tolist() == ["cat", "dog"]
    np.testing.assert_array_equal(result.p_values, same.predict_p(batch.X))


@pytest.fixture(scope="module")
def third():
    """The same from the third release, with learned classes, recent rows and text."""
    return pickle.loads(gzip.decompress((STORED / "release3.pickle.gz").read_bytes()))


@pytest.mark.findings("few_trees", "learned", "new_classes")
@pytest.mark.parametrize("name", [*PAPER_METHODS, "exact", "learned", "recent", "both"])
def test_the_third_releases_estimators_and_results(third, name):
    model, old = third["models"][name], third["results"][name]
    np.testing.assert_array_equal(old.at(0.05).sets, third["sets"][name])
    assert (old.promise, old.fdr_status) == third["words"][name] and old.verdict
    for each in (model, pickle.loads(pickle.dumps(model))):
        new = each.predict_batch(third["batch"])
        np.testing.assert_array_equal(new.p_values, old.p_values)
        np.testing.assert_array_equal(new.sets, old.sets)
        assert (new.promise, new.notes) == (old.promise, old.notes)
    assert third["novel_groups"].to_frame()["size"].sum() > 0


@pytest.mark.findings("few_trees", "learned")
@pytest.mark.parametrize("name", ["learned", "recent", "both"])
def test_the_third_releases_estimators_go_on_learning(third, name):
    model = pickle.loads(pickle.dumps(third["models"][name]))
    result = (
        model.learn(third["picked"], [2] * 10)
        .calibrate(*third["recent"])
        .predict_batch(third["batch"])
    )
    assert result.n_training.tolist() == [85, 85, 35] and result.n_recent == 75
    assert result.learned.tolist() == [False, False, True]


@pytest.mark.findings("groups", "unexplained")
@pytest.mark.parametrize("name", ["plain", "both", "exact", "exact with subjects", "text"])
def test_the_third_releases_frozen_models(third, name, tmp_path):
    third["frozen"][name].save(tmp_path / "model")
    for model in (third["frozen"][name], csforest.load(tmp_path / "model")):
        result = model.predict_batch(third["fresh"][name])
        np.testing.assert_array_equal(result.p_values, third["frozen_p"][name])
        assert name == "both" or result.promise == third["frozen_promise"][name]


def test_a_subclass_has_the_promise_of_its_method():
    class Own(csforest.CRF):
        pass

    train, batch = blob_task([50, 50], [20, 20])
    result = Own(n_estimators=30, random_state=0).fit(*train).predict_batch(batch.X)
    assert result.promise.endswith("At least 95% is proved.") and result.fdr_status == "proved"
