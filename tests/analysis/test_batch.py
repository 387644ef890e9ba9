"""One analysis serves Python, the command and the report; and findings reach only their caller."""

import gc
import io
import json
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from csforest import CRF, CSForest, report
from csforest.cli.app import main
from csforest.discovery import groups as grouping
from csforest.findings import listening, warn
from csforest.runtime.parallel import Threads
from tests.helpers import blob_task

TRAIN, BATCH = blob_task([100, 100], [100, 100, 60], gap=5)


def as_files(train, batch, folder=Path()):
    frames = [pd.DataFrame(part.X.round(4)).add_prefix("x") for part in (train, batch)]
    frames[0].assign(label=train.y).to_csv(folder / "train.csv", index=False)
    frames[1].to_csv(folder / "batch.csv", index=False)
    return frames


@pytest.fixture
def calls(monkeypatch):
    """Count the clusterings."""
    seen, cluster = [], grouping.communities
    monkeypatch.setattr(grouping, "communities", lambda *a: seen.append("groups") or cluster(*a))
    return seen


def beside_a_class():
    """The new class lies so near a known one that the drift check needs the groups."""
    train, batch = blob_task([300, 300], [300, 300, 400], gap=6)
    batch.X[600:] += [6, 0, -4, 0, 0]
    return train, batch


@pytest.mark.slow
@pytest.mark.findings("drift")
@pytest.mark.parametrize("task", [(TRAIN, BATCH), beside_a_class()], ids=["apart", "beside"])
@pytest.mark.parametrize("method", [CSForest, CRF])
def test_the_command_and_the_library_agree(run, task, method):
    train, batch = as_files(*task)
    options = "--label", "label", "--trees", 200, "--seed", 3, "--method", method.__name__
    out = run("predict", "train.csv", "batch.csv", *options, "--summary", "s.json").out
    summary = json.loads(Path("s.json").read_text())
    model = method(n_estimators=200, random_state=3).fit(train, task[0].y)
    result = model.predict_batch(batch)
    assert summary["verdict"] == result.verdict
    assert summary["findings"] == result.findings().to_dict("records")
    groups = model.novel_groups(batch, result)
    assert [own["name"] for own in summary["groups"]] == [own.name for own in groups.groups]
    np.testing.assert_array_equal(pd.read_csv(io.StringIO(out))["group"].fillna(0), groups.labels)
    assert method is CRF or "likely new" in result.verdict


@pytest.mark.parametrize("task", [(TRAIN, BATCH), beside_a_class()], ids=["apart", "beside"])
def test_a_batch_is_clustered_once_whatever_is_asked(task, calls, tmp_path):
    train, (X, y) = task
    model = CSForest(200, random_state=0).fit(*train)
    result = model.predict_batch(X)
    assert calls == ["groups"] * (result.beside_new is not None)
    assert (result.beside_new is not None) == (len(y) == 1000)
    for _ in range(2):
        assert "likely new" in result.verdict == result.at(0.05).verdict
        model.novel_groups(X, result).labels[:] = 0
        model.explain(X, result)["reason"] = ""
        model.to_review(X, result)
        model.top_columns(X, result)
    report.write_report(result, tmp_path / "page.html", model=model, X=X)
    assert calls == ["groups"]
    assert model.novel_groups(X, result).labels.any() and model.explain(X, result)["reason"].any()


def test_the_command_clusters_once(run, calls):
    as_files(*beside_a_class())
    outputs = "--details", "--report", "page.html", "--review", "sheet.csv"
    assert not run("predict", "train.csv", "batch.csv", "--trees", 200, *outputs).status
    assert calls == ["groups"]


@pytest.mark.findings("small_class", "learned")
def test_another_level_or_a_changed_model_is_analysed_anew(calls):
    model = CSForest(100, random_state=0).fit(*TRAIN)
    result = model.predict_batch(BATCH.X)
    assert model.novel_groups(BATCH.X, result).labels.any()
    strict = result.at(0.001)
    assert not model.novel_groups(BATCH.X, strict).labels[:200].any()
    assert "likely new" not in strict.verdict
    model.learn(BATCH.X[:9], BATCH.y[:9]).novel_groups(BATCH.X, result)
    assert calls == ["groups", "groups"]


def test_a_pickle_keeps_the_verdict_and_none_of_the_rows():
    result = CSForest(100, random_state=0).fit(*TRAIN).predict_batch(BATCH.X)
    stored = pickle.dumps(result)
    assert pickle.loads(stored).verdict == result.verdict and "likely new" in result.verdict
    assert not any(rows[0, 0].tobytes() in stored for rows in (TRAIN.X, BATCH.X))


def test_the_rows_are_freed_with_their_result():
    gc.disable()
    try:
        result = CSForest(100, random_state=0).fit(*TRAIN).predict_batch(BATCH.X)
        rows = weakref.ref(result._analysis.batch)
        assert result.verdict and rows()
        del result
        assert rows() is None
    finally:
        gc.enable()


def test_a_verdict_does_without_groups_if_the_files_are_gone(tmp_path):
    train, batch = (pd.DataFrame(part.X).add_prefix("x") for part in (TRAIN, BATCH))
    batch.to_parquet(path := tmp_path / "batch.parquet")
    model = CSForest(100, random_state=0).fit(train, TRAIN.y)
    assert "likely new" in model.predict_batch(path).verdict
    result = model.predict_batch(path)
    path.unlink()
    assert "Something is new" in result.verdict and "likely new" not in result.verdict


def with_small_class(at):
    train, batch = blob_task([60, 60, 4], [40, 40], at)
    return train._replace(y=np.array(["a", "b", f"small{at}"])[train.y]), batch


def test_eight_threads_each_hear_only_their_own_findings():
    together = threading.Barrier(8, timeout=120)

    def predict(at):
        (train, batch), heard = with_small_class(at), []
        with listening(heard.append):
            together.wait()
            result = CSForest(60, random_state=0).fit(*train).predict_batch(batch.X)
            Threads(2).map(lambda _, piece: warn(f"small{at}"), None, range(4))
            together.wait()
        return heard, result.all_findings()

    with ThreadPoolExecutor(8) as pool:
        outcomes = list(pool.map(predict, range(8)))
    for at, (heard, found) in enumerate(outcomes):
        assert [finding.text for finding in heard[-4:]] == [f"small{at}"] * 4
        for findings in (heard[:-4], found):
            named = {k for k in range(8) for finding in findings if f"small{k}" in finding.text}
            assert named == {at}


def test_eight_commands_in_one_process_each_sum_up_only_their_own_findings(tmp_path, capsys):
    def predict(at):
        (folder := tmp_path / str(at)).mkdir()
        as_files(*blob_task([60, 60], [40, 40], at), folder)
        train = pd.read_csv(folder / "train.csv")
        train.loc[:at, "label"] = None
        train.to_csv(folder / "train.csv", index=False)
        files = [folder / "train.csv", folder / "batch.csv", "--summary", folder / "s.json"]
        with pytest.raises(SystemExit):
            main(["predict", "--label", "label", "--trees", "60", *map(str, files)])
        found = json.loads((folder / "s.json").read_text())["findings"]
        return [own["text"] for own in found if "left out" in own["text"]]

    with ThreadPoolExecutor(8) as pool:
        for at, (text,) in enumerate(pool.map(predict, range(8))):
            assert f"left out {at + 1} row" in text
