"""Caps, and batches in Dask partitions."""

import os
import sys
import threading

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from csforest import CSForest, InputError, metrics
from csforest.runtime.memory import memory_limit
from tests.helpers import blob_task, margin, misses, traffic, traffic_pair


@pytest.mark.slow
def test_coverage_holds_under_every_cap(small_caps):
    missed, caught = [], []
    for seed in range(45):
        train, batch = blob_task([300, 80], [100, 600, 150], seed, gap=3)
        result = CSForest(200, random_state=seed).fit(*train).predict_batch(batch.X, 0.11)
        missed.append(misses(result, batch.y))
        caught.append(result.is_novel[batch.y == 2].mean())
    assert result.n_calibration.tolist() == [49, 49]
    assert (np.abs(np.mean(missed, axis=0) - 0.1) <= margin(missed)).all()
    assert np.mean(caught) > 0.7


def test_the_automatic_caps_change_nothing_at_the_papers_sizes():
    train, batch = blob_task([500] * 3, [1250] * 4)
    capped, whole, tight = (
        CSForest(50, max_samples=cap, evidence="forest", random_state=0)
        .fit(*train)
        .predict_p(batch.X)
        for cap in ("auto", None, 100)
    )
    np.testing.assert_array_equal(capped, whole)
    assert (capped != tight).any()
    with pytest.raises(InputError, match="max_samples must be"):
        CSForest(max_samples=0.5).fit(*train)


@pytest.fixture
def model():
    train = traffic_pair(300)[0]
    return CSForest(300, random_state=0).fit(train.drop(columns="label"), train["label"])


BATCH = traffic(2000, ["web", "mail", "worm"], 3)


@pytest.mark.findings("new_value")
@pytest.mark.parametrize("n_parts", [1, 13])
def test_partitions_give_the_result_of_the_whole(model, small_caps, n_parts, tmp_path):
    expected = model.predict_batch(BATCH[BATCH.index > 200]).to_frame()
    frame = dd.from_pandas(BATCH, npartitions=n_parts)
    frame = frame.map_partitions(lambda part: part[part.index > 200])  # which empties a partition
    pd.testing.assert_frame_equal(model.predict_batch(frame).to_frame(), expected)
    frame.to_parquet(tmp_path / "in")
    model.predict_partitions(tmp_path / "in").to_parquet(tmp_path / "out")
    written = dd.read_parquet(tmp_path / "out").compute()
    assert written.to_numpy().tolist() == expected.to_numpy().tolist()


def shuffled(frame, n_parts=4):
    """A Dask frame whose rows come in another order each time that it is computed."""
    rng = np.random.default_rng(0)

    def shuffle(part):
        return part.iloc[rng.permutation(len(part))]

    return dd.from_pandas(frame, npartitions=n_parts).map_partitions(shuffle, meta=frame[:0])


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")  # they vary with the order
@pytest.mark.parametrize("capped", [False, True])
def test_partitions_may_change_their_order(model, capped, request):
    if capped:
        request.getfixturevalue("small_caps")
    result = model.predict_batch(shuffled(BATCH))
    rates = metrics.evaluate(BATCH["label"][result.index], result)
    assert not result.index.equals(BATCH.index)
    assert rates.type_i < 0.1
    assert rates.type_ii_outlier < 0.2


@pytest.mark.findings("drift", "new_value")
def test_what_needs_a_steady_order_says_so(model):
    frame = shuffled(BATCH)
    with pytest.raises(InputError, match=r"another order.*Persist"):
        model.novel_groups(frame, model.predict_batch(frame))
    with pytest.raises(InputError, match=r"another order.*name of a column"):
        model.predict_batch(frame, groups=np.arange(len(BATCH)) // 10)
    lengths = iter(range(400, 0, -1))
    shrinking = frame.map_partitions(lambda part: part[: next(lengths)], meta=BATCH[:0])
    with pytest.raises(InputError, match="other rows"):
        model.predict_batch(shrinking)


@pytest.mark.findings("groups", "new_value")
def test_partitions_take_groups_in_every_form(model, small_caps):
    batch = BATCH.assign(site=np.arange(len(BATCH)) % 50)
    expected, frame = model.predict_p(BATCH, batch["site"]), dd.from_pandas(batch, npartitions=7)
    assert (expected != model.predict_p(BATCH)).any()
    for groups in ("site", frame["site"], batch["site"].tolist()):
        np.testing.assert_array_equal(model.predict_p(frame, groups), expected)
    lazy = model.predict_partitions(frame, groups="site")
    np.testing.assert_array_equal(lazy.compute().filter(regex="^p_"), expected)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster:
        yield cluster


@pytest.mark.slow
@pytest.mark.findings("drift", "new_value")
def test_a_cluster_gives_the_local_result_though_a_worker_dies(model, cluster, run):
    expected = model.set_params(n_estimators=2000).predict_p(BATCH)
    with Client(cluster) as client:
        np.testing.assert_array_equal(model.predict_p(BATCH), expected)
        processes, done, killed = client.run(os.getpid), threading.Event(), []

        def kill_a_busy_worker():
            while not (done.wait(0.005) or killed):
                for worker in list(cluster.scheduler.workers.values()):
                    if any("_apply" in str(t.key) for t in list(worker.processing)) and not killed:
                        os.kill(processes[worker.address], 9)
                        killed.append(worker.address)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            found = model.predict_p(dd.from_pandas(BATCH, npartitions=5))
        finally:
            done.set()
            killer.join()
    assert killed
    np.testing.assert_array_equal(found, expected)

    traffic_pair(300)[0].to_csv("train.csv", index=False)
    keyed = BATCH.assign(key=[f"k{i}" for i in range(len(BATCH))])
    keyed.to_csv("batch.csv", index=False)
    dd.from_pandas(keyed, npartitions=12).to_parquet("folder", write_index=False)
    common = ["--label", "label", "--trees", 100]
    local = run("predict", "train.csv", "batch.csv", *common)
    assert run("predict", "train.csv", "folder", *common) == local
    address = cluster.scheduler_address
    run("predict", "train.csv", "folder", *common, "--scheduler", address, "-o", "out.parquet")
    written = pd.read_parquet("out.parquet").astype({"group": "Int64"})
    assert written.to_csv(index=False, lineterminator="\n") == local.out


def test_more_classes_than_the_memory_can_score_are_refused_before_any_tree(monkeypatch):
    assert 1e8 < memory_limit() < np.inf or sys.platform == "win32"
    monkeypatch.setattr("csforest.core.memory.memory_limit", lambda: 6e9)
    monkeypatch.setattr("csforest.core.method.grow_plain_forest", None)
    X = np.random.default_rng(0).normal(size=(15_000, 4))
    model = CSForest(random_state=0).fit(X, np.arange(len(X)) // 3)
    with pytest.raises(InputError, match=r"5,000 classes needs over .* there are 6.0 GB"):
        model.predict_batch(X[:100] + 1)
