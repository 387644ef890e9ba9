"""The watch on a stream: its false alarms, and how soon it warns."""

import io
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from csforest import CSForest
from csforest.diagnostics.stream import _HALF_WAY, _NEW_SHARES, StreamWatch
from tests.helpers import blobs, patients, traffic

pytestmark = pytest.mark.filterwarnings("ignore::csforest.errors.CSForestWarning")


class Rows(SimpleNamespace):
    def __len__(self):
        return len(self.defined_p_values)


def rows(p_values, n):
    p_values = p_values.reshape(len(p_values), -1)
    sizes = dict.fromkeys(["n_groups", "n_calibration"], np.full(p_values.shape[1], n))
    return Rows(defined_p_values=p_values, alpha=0.05, sites=(), pool=None, subjects=None, **sizes)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "n_classes"), [(30, 1), (100, 5), (2_000, 1)])
def test_calm_streams_seldom_warn_whatever_the_calibration_rows_were(n, n_classes):
    """Half way, the stream turns from an even mix to its first class alone."""
    rng, n_warned = np.random.default_rng(n), 0
    for _ in range(100):
        y, p_values = rng.integers(n_classes, size=20_000), np.zeros((20_000, n_classes))
        y[10_000:], watch = 0, StreamWatch(None)
        for k, calibration in enumerate(np.sort(rng.random((n_classes, n)))):
            p_values[y == k, k] = (1 + calibration.searchsorted(rng.random((y == k).sum()))) / (
                n + 1
            )
        watch.update(rows(p_values, n))
        n_warned += bool(watch.warned_at)
    assert n_warned <= 5


def test_the_evidence_is_that_of_a_plain_sum_over_starting_rows():
    p_values, watch = np.random.default_rng(0).random(60) / 8, StreamWatch(None)
    watch._start(rows(p_values, 500))
    for piece in np.split(p_values, [1, 25]):
        watch._crossing(piece)
    for level, bound, found in zip(watch._levels, watch._bounds, watch._evidence, strict=True):
        rate = bound + (1 - bound) * _NEW_SHARES
        ratios = np.where(p_values[:, None] < level, rate / bound, (1 - rate) / (1 - bound))
        weights = [_HALF_WAY / (_HALF_WAY + t) / (_HALF_WAY + t + 1) for t in range(60)]
        assert np.allclose(
            np.exp(found), sum(w * ratios[t:].prod(axis=0) for t, w in enumerate(weights)), atol=0
        )


@pytest.mark.parametrize("new_in_reference", [0, 100])
def test_a_fifth_of_new_rows_is_noticed_within_300(new_in_reference):
    rng = np.random.default_rng(0)

    def shuffled(counts):
        return rng.permutation(blobs(counts, rng, gap=6).X)

    frozen = CSForest(200, random_state=0).fit(*blobs([150] * 2, rng, gap=6))
    frozen = frozen.freeze(shuffled([450, 450, new_in_reference]))
    watch = frozen.watch()
    assert not watch.update(frozen.predict_batch(shuffled([7000, 2000, 10 * new_in_reference])))
    calm, later = watch.n_rows, frozen.predict_batch(shuffled([400, 400, new_in_reference, 225]))
    assert "freeze the model again" in watch.update(later).remedy
    assert watch.warned_at - calm < 300
    assert not watch.update(later)


def test_the_rows_of_one_group_count_once():
    burst, alone, grouped = rows(np.full(200, 0.002), 500), StreamWatch(None), StreamWatch(None)
    assert alone.update(burst)
    assert not grouped.update(burst, np.arange(200) // 100)


def test_score_gives_details_a_summary_and_one_warning(run, monkeypatch):
    known = ["web", "mail", "scan"]
    traffic(400, known, 1).to_csv("train.csv", index=False)
    traffic(400, known, 2).to_csv("reference.csv", index=False)
    stream = pd.concat(
        [traffic(500, known, 3), traffic(500, [*known, "worm"], 4)], ignore_index=True
    )
    stream.to_csv("rows.csv", index=False)
    run("freeze", "train.csv", "reference.csv", "--trees", 100, "-o", "model")
    line = "score", "model", "rows.csv", "--details", "--summary", "s.json", "--strict"
    whole = run(*line)
    monkeypatch.setattr("csforest.io.streaming._BYTES_AT_ONCE", 4_000)
    outcome = run(*line)
    assert (outcome.status, outcome.out) == (3, whole.out)
    assert outcome.err.count("far more rows are being flagged") == 1
    summary, out = json.loads(Path("s.json").read_text()), pd.read_csv(io.StringIO(outcome.out))
    assert 500 < summary["warned_at"] < 800
    assert summary["counts"] == {"multiple": 0} | out["status"].value_counts().to_dict()
    errors = pd.DataFrame(summary["class_errors"]).set_index("class")
    assert errors["rows"].to_dict() == stream["label"].value_counts().to_dict()
    is_worm = stream["label"] == "worm"
    assert errors["wrong"]["worm"] == (out["status"][is_worm] != "novel").sum()
    assert out["reason"].notna().equals(out["status"] == "novel")
    assert out["reason"][is_worm].dropna().str.match("protocol is 'icmp'|bytes is").mean() > 0.9
    assert (out["best_guess"] == stream["label"])[~is_worm].mean() > 0.9
    assert out["novelty"][is_worm].median() > out["novelty"][~is_worm].quantile(0.9)


def test_small_new_groups_in_the_reference_are_allowed_for():
    rng = np.random.default_rng(0)

    def batch(first):
        known, new = (
            patients([30, 30], rng, first=first),
            patients([0, 0, 40], rng, 1, first + 99, gap=9),
        )
        order = np.argsort(
            rng.permutation(999)[(groups := np.append(known.groups, new.groups)) - first],
            kind="stable",
        )
        return np.vstack([known.X, new.X])[order], groups[order]

    X, y, groups = patients([60, 60], rng)
    frozen = CSForest(100, random_state=0).fit(X, y, groups=groups).freeze(*batch(1_000))
    watch = frozen.watch()
    for first in (2_000, 3_000, 4_000):
        X, groups = batch(first)
        result = frozen.predict_batch(X, groups=groups)
        assert not watch.update(result, groups)
    assert result.is_novel[np.unique(groups, return_index=True)[1]].mean() > 0.3


@pytest.mark.findings("few_groups", "unexplained", "drift", "stream")
def test_the_watch_takes_the_subjects_from_the_result():
    rng = np.random.default_rng(0)

    def draw(counts, size, first):
        X, y, who = patients(counts, rng, size, first)
        return pd.DataFrame(X).assign(who=who), y

    model = CSForest(100, random_state=0).fit(*draw([60, 60], 5, 0), groups="who")
    frozen = model.freeze(draw([30, 30], 5, 200)[0])
    by_subject, by_row = [], []
    for stream in range(10):
        result = frozen.predict_batch(draw([15, 15], 60, 1000 * (stream + 1))[0])
        by_subject.append((watch := frozen.watch()).update(result))
        by_row.append(frozen.watch().update(result, range(len(result))))
        assert watch.n_counted == 30
    assert not any(by_subject) and sum(map(bool, by_row)) >= 3
