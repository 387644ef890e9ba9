"""Options and kinds of data, drawn together: coverage holds, or a warning says why not.

Set CSFOREST_DRAWS for a longer run.
"""

import os
import warnings

import numpy as np
import pandas as pd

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

    own = batch.y.to_numpy()[:, None] == result.classes
    known = own.any(axis=1)
    missed = pd.Series(~(result.sets & own).any(axis=1))[known].groupby(batch["group"]).mean()
    return case | {
        "missed": missed.mean(),
        "single": (result.sets[known].sum(axis=1) == 1).mean(),
        "warnings": [f.kind for f in result.all_findings() if f.severity != "note"],
    }


def check(runs):
    quiet = runs[runs["warnings"].map(len) == 0]
    assert quiet["missed"].max() < 4 * ALPHA, quiet.loc[quiet["missed"].idxmax()]
    for name in CHOICES:
        for choice, own in quiet.groupby(name)["missed"]:
            # Choices are many, and what is observed is only about alpha.
            assert len(own) < 5 or own.mean() <= ALPHA + 0.005 + margin(own), (name, choice)
    assert quiet["single"].mean() > 0.85
    assert len(quiet) > 0.6 * len(runs)
    clean = runs[(runs["copies"] == "none") & ~runs["tiny"]]
    assert (clean["warnings"].map(len) > 0).mean() <= 0.03


def test_coverage_holds_or_a_warning_says_why_not_and_clean_data_gets_none():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        check(pd.DataFrame(map(run, range(N_DRAWS))))
