"""Whatever the shape, the container and the options, a run ends in a result or in InputError."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from csforest import CSForest, CSForestWarning, InputError

VALUES = [
    lambda X: X,
    lambda X: (X / 3).round(),
    lambda X: X > 1,
    lambda X: np.exp(X * 3),
    lambda X: np.where(np.sin(X * 99) > 0.6, np.nan, X),
    lambda X: np.eye(*X.shape) + (X.mean() > 4),
    lambda X: X.clip(0, 9).astype(np.uint8),
]
CONTAINERS = [
    np.asarray,
    np.asfortranarray,
    sparse.csr_array,
    sparse.dok_array,
    pd.DataFrame,
    lambda X: pd.DataFrame(X).assign(word=np.where(X[:, 0] > 0, "up", "down")).rename(columns=str),
]


def odd_task(seed):
    rng = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    n_classes, width = any_of(1, 2, 3, 12), any_of(1, 2, 5, 60)
    sizes = [any_of(1, 3, 25, 60, 60, 120) for _ in range(n_classes)]
    y = np.repeat(np.arange(n_classes), sizes)
    truth = rng.integers(n_classes + any_of(0, 1), size=any_of(1, 7, 60, 200))
    centres = rng.normal(size=(n_classes + 1, width)) * any_of(0, 3)
    X, batch = (centres[own] + rng.normal(size=(len(own), width)) for own in (y, truth))
    batch = batch + any_of(0, 0, 1.5, 8)
    values, container = any_of(*VALUES), any_of(*CONTAINERS)
    groups = any_of(None, None, 3, 40)
    return (
        CSForest(
            30,
            calibration=any_of("jackknife", "exact"),
            evidence=any_of("auto", "auto", "forest"),
            coverage=any_of("class", "pooled", "overall"),
            n_neighbors=any_of(None, None, None, 5),
            random_state=seed,
        ),
        (container(values(X)), y, None, groups and rng.integers(groups, size=len(y))),
        container(values(batch)),
        groups and any_of(None, rng.integers(2 * groups, size=len(truth))),
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_an_odd_task_gets_a_whole_result(seed):
    model, train, batch, groups = odd_task(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", CSForestWarning)
        result = model.fit(*train).predict_batch(batch, groups=groups)
        assert ((result.p_values > 0) & (result.p_values <= 1)).all()
        assert np.isfinite(result.novelty).all() and result.verdict
        assert len(model.explain(batch, result)) == len(result) == batch.shape[0]
        assert not model.novel_groups(batch, result).labels[~result.is_unmatched].any()
        if model.n_neighbors:
            with pytest.raises(InputError, match="neighbour features"):
                model.freeze(batch, groups)
        elif seed % 3 == 0:
            assert len(model.freeze(batch, groups).predict_batch(batch)) == len(result)


def test_wide_rows_that_have_all_moved():
    with pytest.warns(CSForestWarning):
        result = CSForest(50, random_state=0).fit(np.eye(60), np.arange(60) % 2)
        result = result.predict_batch(np.eye(60) + 1)
    assert "unreliable" in result.findings()["severity"].tolist()
