"""Coverage within subgroups, however their mix changes."""

import pickle

import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import CSForest, InputError, metrics
from tests.helpers import cells, margin


def people(n_women, n_men, rng, new=0):
    """Two classes. Women lie apart from men, and spread wider. A third class is `new`."""
    sex = np.repeat(["f", "m", "f"], [n_women, n_men, new])
    y = np.append(rng.integers(2, size=n_women + n_men), np.full(new, 2))
    X = rng.normal(size=(len(y), 4)) * np.where(sex == "f", 1.3, 0.8)[:, None] + 5 * np.eye(4)[y]
    X[:, 3] += 2.5 * (sex == "f")
    return pd.DataFrame(X, columns=list("abcd")).assign(sex=sex), y


def missed(result, X, y):
    table = metrics.per_subgroup(y, result, X["sex"])
    return table["type_i"][table["known"]].to_numpy()


def one_run(seed, how, within="sex"):
    rng = np.random.default_rng(seed)
    (X, y), (batch, truth) = people(200, 700, rng), people(400, 100, rng)
    options = {"exact": {"calibration": "exact"}, "overall": {"coverage": "overall"}}.get(how, {})
    model, groups = CSForest(100, random_state=seed, **options), None
    if how == "subjects":
        groups, X["id"], batch["id"] = "id", np.arange(900) // 2, 999 + np.arange(500) // 2
    model.fit(X, y, groups=groups, within=within)
    if how == "recent":
        model.calibrate(*people(100, 100, rng))
    if how == "frozen":
        model = model.freeze(batch.iloc[::2])
        batch, truth = people(400, 100, rng)
    result = model.predict_batch(batch, alpha=0.1)
    return missed(result, batch, truth), np.mean(result.status == "single"), result.novel_count()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@pytest.mark.parametrize("how", ["jackknife", "exact", "overall", "subjects", "recent", "frozen"])
def test_each_class_is_covered_in_each_subgroup_whatever_the_mix(how):
    misses, singles, counts = map(np.array, zip(*(one_run(s, how) for s in range(12)), strict=True))
    if how == "overall":
        misses = misses.reshape(-1, 2, 2).mean(axis=2)
    assert (misses.mean(axis=0) <= 0.1 + margin(misses)).all()
    assert misses.mean() > 0.05 and singles.mean() > 0.8
    assert (counts > 0).sum() <= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
def test_without_subgroups_the_same_rows_are_missed():
    misses = np.mean([one_run(seed, "jackknife", None)[0] for seed in range(3)], axis=0)
    assert misses.max() > 0.25


@pytest.fixture(scope="module")
def shifted():
    rng = np.random.default_rng(0)
    return people(200, 700, rng), people(600, 100, rng)


@pytest.mark.findings("changed_mix", "known_only")
def test_a_changed_mix_is_named_and_is_no_new_class(shifted):
    (X, y), (batch, _) = shifted
    model = CSForest(200, random_state=0).fit(X, y)
    result = model.predict_batch(batch)
    (found,) = result.all_findings()
    assert found.kind == "changed_mix" and "'f' has gone from 22% of the rows to 86%" in found.text
    assert "--within sex" in result.verdict and "no known class" not in result.verdict
    assert result.novel_count() == 0 and result.prevalence()["low"].iloc[-1] == 0
    assert not any(group.likely_new for group in model.novel_groups(batch, result).groups)
    assert "not proved" in result.promise


def test_shares_and_the_count_allow_for_the_mix(shifted):
    batch, truth = people(600, 100, np.random.default_rng(1), new=150)
    result = CSForest(200, random_state=0).fit(*shifted[0], within="sex").predict_batch(batch)
    assert result.verdict.startswith("No check found a problem")
    assert 70 <= result.novel_count() <= 150 and result.n_new_groups == 1
    np.testing.assert_allclose(result.prevalence()["share"], np.bincount(truth) / 850, atol=0.08)
    assert "within each value of 'sex'" in result.promise and "is proved" in result.promise


@pytest.mark.findings("new_subgroup", "small_subgroup")
def test_a_small_or_new_subgroup_falls_back_with_a_finding():
    rng = np.random.default_rng(0)
    (X, y), (batch, truth) = people(0, 400, rng), people(0, 300, rng)
    X["sex"] = np.where(np.arange(400) < 16, "x", "m")
    batch["sex"] = np.repeat(["m", "x", None], 100)
    result = CSForest(150, random_state=0).fit(X, y, within="sex").predict_batch(batch)
    texts = {found.kind: found.text for found in result.all_findings()}
    assert "'(missing)'" in texts["new_subgroup"] and "'0' in 'x'" in texts["small_subgroup"]
    assert "for 2 of 4 pairs" in result.promise
    assert missed(result, batch, truth).max() < 0.2 and np.mean(result.status == "single") > 0.85


@pytest.mark.findings("repeats")
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_subgroups_survive_the_file_a_pickle_and_partitions(shifted, calibration, tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    (X, y), (batch, _) = shifted
    X, batch = (own.assign(old=np.arange(len(own)) % 2) for own in (X, batch))
    model = CSForest(60, calibration=calibration, coverage="overall", random_state=0)
    frozen = model.fit(X, y, within=["sex", "old"]).freeze(batch)
    frozen.save(tmp_path / "model")
    expected = frozen.predict_batch(batch)
    assert set(expected.subgroups) == {"f / 0", "f / 1", "m / 0", "m / 1"}
    for other in (csforest.load(tmp_path / "model"), pickle.loads(pickle.dumps(frozen))):
        np.testing.assert_array_equal(other.predict_p(batch), expected.p_values)
    np.testing.assert_array_equal(frozen.predict_p(dask.from_pandas(batch, 3)), expected.p_values)
    np.testing.assert_array_equal(frozen.predict_p(batch.iloc[0].to_dict()), expected.p_values[:1])


@pytest.mark.findings("few_groups", "small_class")
def test_another_level_counts_the_subjects_of_each_subgroup(shifted):
    (X, y), (batch, _) = shifted
    X, batch = X.assign(id=np.arange(900) // 3), batch.assign(id=999 + np.arange(700))
    model = CSForest(60, random_state=0).fit(X, y, groups="id", within="sex")
    direct = model.predict_batch(batch, alpha=0.01).p_values
    np.testing.assert_allclose(model.predict_batch(batch).at(0.01).p_values, direct, atol=1e-9)


def test_equal_rows_of_two_subgroups_get_their_own_p_values(shifted):
    frozen = CSForest(60, random_state=0).fit(*shifted[0], within="sex").freeze(shifted[1][0])
    rows = pd.DataFrame([[5, 0, 0, 1.5]] * 2, columns=list("abcd")).assign(sex=["f", "m"])
    together = frozen.predict_p(rows)
    assert together[0, 0] != together[1, 0] == frozen.predict_p(rows[1:])[0, 0]


def test_cells_take_their_subgroups_from_obs():
    train, batch = cells(3, range(60), 0), cells(3, range(60), 1)
    for own in (train, batch):
        own.obs["tissue"] = np.arange(240) % 2
    result = CSForest(100, random_state=0).fit(train, "type", within="tissue").predict_batch(batch)
    assert metrics.per_subgroup(batch.obs["type"], result).shape[0] == 6


def test_bad_subgroups_are_refused_in_words(shifted):
    (X, y), (batch, _) = shifted
    for within, words in (("Sex", "Did you mean 'sex'"), (X["sex"].to_numpy(), "name of a column")):
        with pytest.raises(InputError, match=words):
            CSForest().fit(X, y, within=within)
    with pytest.raises(InputError, match="both the subject and the subgroup"):
        CSForest().fit(X, y, groups="sex", within="sex")
    model = CSForest().fit(X, y, within=X["sex"])
    for rows in (batch.drop(columns="sex"), batch.drop(columns="sex").to_numpy()):
        with pytest.raises(InputError, match="within each value of 'sex'"):
            model.predict_batch(rows)
