"""With scikit-learn's wrappers, Dask's settings, threads and open files."""

import io
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GroupKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

import csforest
from csforest import CSForest, InputError
from csforest.runtime.blas import blas_threads
from tests.helpers import blob_task, patients

pytestmark = pytest.mark.filterwarnings("ignore::csforest.errors.CSForestWarning")
TRAIN, BATCH = blob_task([60, 60], [40, 40])


def model():
    return CSForest(50, random_state=0)


def test_cross_validation_with_routed_groups():
    X, y, groups = patients([30, 30], np.random.default_rng(0), sizes=4)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = model().set_fit_request(groups=True).set_score_request(groups=True)
        found = cross_validate(routed, X, y, cv=GroupKFold(2), params={"groups": groups})
    assert found["test_score"].min() > 0.9


def test_frozen_estimator_wraps_a_model_a_frozen_one_and_a_pipeline():
    fitted = model().fit(*TRAIN)
    pipeline = make_pipeline(StandardScaler(), model()).fit(*TRAIN)
    for own in (fitted, fitted.freeze(BATCH.X), pipeline):
        wrapped = FrozenEstimator(own).fit(*BATCH)
        results = [csforest.predict_batch(each, BATCH.X).p_values for each in (own, wrapped)]
        assert np.array_equal(*results)
        assert cross_val_score(wrapped, *BATCH, cv=2).min() > 0.9


@pytest.mark.parametrize("groups", [None, np.arange(80) // 2])
def test_dasks_scheduler_is_obeyed_and_a_partition_is_computed_twice_at_most(groups):
    frame, calls, graphs = pd.DataFrame(BATCH.X), [], []

    def costly(part):
        calls.append(part)
        return frame[40 * part :][:40]

    def scheduler(*given, **options):
        graphs.append(given)
        return dask.get(*given, **options)

    parts = [dask.delayed(costly)(part) for part in range(2)]
    batch, fitted = dask.dataframe.from_delayed(parts, meta=frame[:0]), model().fit(*TRAIN)
    with dask.config.set(scheduler=scheduler):
        found = fitted.predict_p(batch, groups)
    assert graphs
    assert sorted(calls) == [0, 0, 1, 1]
    assert np.array_equal(found, fitted.predict_p(frame, groups))


def blas():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_threads_that_overlap_leave_blas_as_it_was():
    first_is_in, second_is_in = threading.Event(), threading.Event()

    def first():
        with blas_threads(1):
            first_is_in.set()
            second_is_in.wait()

    fitted = model().fit(*TRAIN)
    expected = fitted.predict_p(BATCH.X)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before, leaving = blas(), pool.submit(first)
        first_is_in.wait()
        with blas_threads(1):
            second_is_in.set()
            leaving.result()
            assert blas() == {1}
        assert all(np.array_equal(p, expected) for p in pool.map(fitted.predict_p, [BATCH.X] * 8))
        assert blas() == before


def test_load_takes_bytes_and_open_files(tmp_path):
    frozen = model().fit(*TRAIN).freeze(BATCH.X)
    frozen.save(path := tmp_path / "model")
    with path.open("rb") as file:
        for source in (path.read_bytes(), io.BytesIO(path.read_bytes()), file):
            assert np.array_equal(
                csforest.load(source).predict_p(BATCH.X), frozen.predict_p(BATCH.X)
            )
    with pytest.raises(InputError, match="The content given is not a whole csforest model"):
        csforest.load(path.read_bytes()[:100])
    with path.open() as file, pytest.raises(InputError, match="rb"):
        csforest.load(file)
