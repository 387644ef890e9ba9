"""The lower bound on new rows, rows that are far out, and the verdict that joins them."""

from dataclasses import replace

import numpy as np
import pytest

from csforest import CRF, CSForest
from tests.helpers import blob_task, patients

pytestmark = pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")


def draw(case, seed, n_new):
    model, rng = CSForest(50, random_state=seed, n_jobs=1), np.random.default_rng(seed)
    if case == "groups":
        train, batch = patients([40, 40], rng, 4), patients([50, 10, n_new // 4], rng, 4, first=999)
        return model.fit(train.X, train.y, groups=train.groups).predict_batch(
            batch.X, groups=batch.groups
        )
    # In the pool, the class that is rare in training, and so is served worst, fills the batch.
    train, batch = blob_task([120, 12 if case == "pool" else 60], [40, 200, n_new], seed)
    model.set_params(coverage="overall" if case == "pool" else "class")
    return model.fit(*train).predict_batch(batch.X)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["classes", "pool", "groups"])
def test_the_count_holds_its_level_under_label_shift(case):
    n_new = np.arange(48) % 3 // 2 * 160
    counts = np.array([draw(case, seed, n).novel_count(0.9) for seed, n in enumerate(n_new)])
    assert (counts > n_new).mean() <= 0.1 + 3 * np.sqrt(0.09 / len(counts))
    assert counts[n_new > 0].mean() > 0.45 * 160


def test_more_confidence_claims_no_more_and_a_baseline_counts_too():
    train, batch = blob_task([150, 150], [100, 100, 100])
    result = CSForest(100, random_state=0).fit(*train).predict_batch(batch.X)
    assert 50 < result.novel_count(0.999) <= result.novel_count() <= result.novel_count(0.5)
    assert f"Something is new: at least {result.novel_count()} rows" in result.verdict
    assert CRF(random_state=0).fit(*train).predict_batch(batch.X).novel_count() <= 100


def test_a_few_far_rows_are_new_though_ranks_cannot_show_it():
    train, batch = blob_task([100, 100], [700, 700, 8])
    batch.X[-8:, 2] += 30
    model = CSForest(200, random_state=0).fit(*train)
    result = model.predict_batch(batch.X)
    assert result.is_far.nonzero()[0].tolist() == list(range(1400, 1408))
    assert "Something is new" in result.verdict and "8 rows lie far beyond" in result.verdict
    groups = model.novel_groups(batch.X, result)
    assert groups.groups[0].likely_new and (groups.labels[-8:] == 1).all()


def test_a_new_class_beside_a_known_one_is_no_drift_but_a_shift_is():
    kinds = []
    for seed in range(6):
        train, batch = blob_task([400, 400], [300, 300, 300], seed)
        beside, moved = batch.X.copy(), batch.X[:600].copy()
        beside[600:] = beside[600:] / 2 + [4, 0, 0.6, 0, 0]
        moved[:300, 2] += 1.5
        model = CSForest(100, random_state=seed).fit(*train)
        kinds.append([set(model.predict_batch(X).findings()["kind"]) for X in (beside, moved)])
    assert sum("drift" in beside for beside, _ in kinds) <= 1
    assert all("drift" in moved for _, moved in kinds)


def test_a_group_alone_is_no_proof_that_something_is_new():
    train, batch = blob_task([100, 100], [100, 100])
    result = CSForest(100, random_state=0).fit(*train).predict_batch(batch.X)
    assert "Something may be new: 1 group" in replace(result, n_new_groups=1).verdict
