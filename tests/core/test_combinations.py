"""Options and kinds of data, drawn together: the promise holds, or a warning names the cause.

Set CSFOREST_DRAWS for a longer run.
"""

import os
import re

import numpy as np
import pandas as pd
import pytest

from csforest import CSForest
from tests.helpers import margin

ALPHA, N_DRAWS = 0.05, int(os.environ.get("CSFOREST_DRAWS", 120))
CHOICES = {
    "coverage": ["class", "pooled", "overall"],
    "calibration": ["jackknife", "jackknife", "exact"],
    "evidence": ["auto", "auto", "forest"],
    "groups": ["none", "none", "none", "equal", "unequal"],
    "recent": ["none", "none", "once", "twice"],
    "scoring": ["batch", "batch", "frozen", "neighbours"],
    "copies": ["none", "none", "none", "join", "oversampled", "resent", "whole table"],
    "values": ["measured", "measured", "measured", "rounded", "discrete", "point mass"],
    "tiny": [False, False, False, True],
    "new class": [False, True],
}
# When each kind of warning has a cause.
CAUSES = {
    "small_class": lambda case: case["tiny"] and case["coverage"] == "class",
    "few_groups": lambda case: case["tiny"] and case["groups"] != "none",
    "repeats": lambda case: case["copies"] != "none",
    "unequal_groups": lambda case: case["groups"] == "unequal",
}


def rows_of(case, n_units, rng, first, is_batch):
    """Three large classes, perhaps three tiny ones, and in a batch perhaps a new one."""
    shares = np.array([1, 1, 1, *[0.04 * case["tiny"]] * 3, 0.6 * (is_batch and case["new class"])])
    sizes = np.ones(n_units, int)
    if case["groups"] != "none":
        n_units = 2 * n_units // 3
        sizes = np.full(n_units, 3) if case["groups"] == "equal" else rng.geometric(0.35, n_units)
    unit = np.repeat(np.arange(n_units), sizes)
    y = rng.choice(7, n_units, p=shares / shares.sum())[unit]
    X = rng.normal(size=(n_units, 7))[unit] + 5 * np.eye(7)[y]
    X += 0.3 * rng.normal(size=X.shape) * (case["groups"] != "none")
    if case["values"] == "point mass":
        X[(y == 2) & (rng.random(len(y)) < 0.25)] = -3
    X = {"rounded": X.round(1), "discrete": (X / 2.5).round()}.get(case["values"], X)
    return pd.DataFrame(X).add_prefix("x").assign(y=y, group=unit + first)


def joined(table, rng):
    return table.loc[table.index.repeat(np.where(rng.random(len(table)) < 0.5, 3, 1))]


def with_copies(how, train, batch, rng):
    if how == "oversampled":
        train = pd.concat([train, train[train.y == 1].sample(300, replace=True, random_state=rng)])
    if how == "resent":
        batch = pd.concat([batch, *[batch[:8]] * 12])
    if how in ("join", "whole table"):
        train, batch = joined(train, rng), joined(batch, rng)
    if how == "whole table":
        batch = pd.concat([batch, train.assign(y=-1)])
    return train.reset_index(drop=True), batch.reset_index(drop=True)


def run(seed):
    rng = np.random.default_rng(seed)
    case = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
    parts = (rows_of(case, 400, rng, 1000 * at, at > 0) for at in range(4))
    train, batch, recent, reference = parts
    train, batch = with_copies(case["copies"], train, batch, rng)

    def given(table):
        groups = None if case["groups"] == "none" else table["group"].to_numpy()
        return table.filter(like="x"), groups

    options = {name: case[name] for name in ("coverage", "calibration", "evidence")}
    neighbours = 10 if case["scoring"] == "neighbours" else None
    model = CSForest(150, n_neighbors=neighbours, n_jobs=1, random_state=seed, **options)
    model.fit(given(train)[0], train.y, groups=given(train)[1])
    for _ in range(["none", "once", "twice"].index(case["recent"])):
        model.calibrate(given(recent)[0], recent.y, given(recent)[1])
    if case["scoring"] == "frozen":
        model = model.freeze(*given(reference))
    result = model.predict_batch(given(batch)[0], ALPHA, given(batch)[1])

    findings = result.all_findings()
    known = batch.y.isin(result.classes).to_numpy()
    return case | {
        "missed": missed_by_promise(result, batch),
        "single": (result.sets[known].sum(axis=1) == 1).mean(),
        "warnings": {finding.kind for finding in findings if finding.severity != "note"},
        "allowed": {kind for kind, has_cause in CAUSES.items() if has_cause(case)},
    }


def missed_by_promise(result, batch):
    """The share missed of each class that has its own promise, and of the pool as a whole.

    Each subject counts once. Where the promise names a looser bound, the share is scaled to alpha.
    """
    own = batch.y.to_numpy()[:, None] == result.classes
    rows = batch.assign(missed=~(result.sets & own).any(axis=1))[own.any(axis=1)]
    pooled = result.classes[result.pool.classes] if result.pool else []
    cell = rows.y.astype(str).where(~rows.y.isin(pooled), "pool")
    missed = rows.groupby([cell, "group"])["missed"].mean().groupby(level=0).agg(["mean", "size"])
    if looser := re.search(r"up to ([\d.]+)% of their rows may be missed", result.promise):
        missed.loc[missed.index == "pool", "mean"] *= ALPHA / float(looser[1]) * 100
    return missed


def check(runs):
    # A warning excuses a run only if what it names was done to that run.
    is_excused = np.array([bool(own.warnings & own.allowed) for own in runs.itertuples()])
    judged = runs[~is_excused]
    cells = pd.concat(judged["missed"].to_dict(), names=["run", "cell"]).reset_index()
    cells = cells.join(judged[list(CHOICES)], on="run")
    large = cells[cells["size"] >= 50]
    assert large["mean"].max() < 5 * ALPHA, large.loc[large["mean"].idxmax()]
    for name in CHOICES:
        for choice, own in cells.groupby([name, "cell"])["mean"]:
            # Choices are many, and what is observed is only about alpha.
            assert len(own) < 10 or own.mean() <= ALPHA + 0.005 + margin(own), (name, choice)
    assert runs["single"][runs["warnings"].map(len) == 0].mean() > 0.85
    assert len(judged) > 0.6 * len(runs)
    is_false = [bool(own.warnings - own.allowed) for own in runs.itertuples()]
    assert np.mean(is_false) <= 0.05, runs[is_false].drop(columns="missed").to_string()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
def test_the_promise_holds_or_a_warning_names_the_cause_and_other_warnings_are_rare():
    check(pd.DataFrame(map(run, range(N_DRAWS))))
