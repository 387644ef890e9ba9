import re

import numpy as np
import pandas as pd
import pytest

from csforest import CSForest, InputError
from csforest.discovery import groups as grouping
from csforest.discovery.communities import shared_neighbours
from csforest.runtime import neighbours
from tests.helpers import TOPICS, blob_task, tickets


def table(counts, seed):
    y, rng = np.repeat(list(counts), list(counts.values())), np.random.default_rng(seed)
    X = pd.DataFrame({"size": rng.normal(100 + 900 * np.isin(y, ["big", "odd"]), 5).round()})
    X["fragments"] = np.where(y == "broken", 3, 0)
    X["kind"] = np.where(y == "odd", "icmp", "tcp")
    return X, y


@pytest.mark.findings("new_value", "repeats")
@pytest.mark.parametrize("most_clustered", [4000, 50])
def test_groups_are_found_and_described_in_the_users_terms(most_clustered, monkeypatch):
    monkeypatch.setattr(grouping, "_MOST_CLUSTERED", most_clustered)
    X, y = table({"small": 100, "big": 100, "broken": 60, "odd": 40}, 1)
    model = CSForest(300, random_state=0).fit(*table({"small": 200, "big": 200}, 0))
    result = model.predict_batch(X)
    groups = model.novel_groups(X, result)
    assert not groups.labels[~result.is_novel].any()
    assert (groups.labels[200:] > 0).mean() > 0.7
    assert not set(groups.labels[y == "broken"]) & set(groups.labels[y == "odd"]) - {0}
    described = {
        y[g.typical[0]]: (g.nearest_class, g.traits[0].text)
        for g in groups.groups[::-1]
        if g.traits
    }
    assert described["broken"] == ("small", "fragments is 3; in training it is always 0")
    assert described["odd"] == ("big", "kind is 'icmp'; in training it is always 'tcp'")
    assert groups.to_frame()["size"].tolist() == np.bincount(groups.labels)[1:].tolist()
    assert "no guarantee" in repr(groups)


def test_too_few_flagged_rows_form_no_group():
    train, batch = blob_task([200, 200], [10, 10])
    model = CSForest(100, random_state=0).fit(*train)
    result = model.predict_batch(batch.X)
    assert model.novel_groups(batch.X, result).to_frame().empty
    with pytest.raises(InputError, match="Give its batch"):
        model.novel_groups(batch.X[1:], result)


@pytest.mark.slow
def test_intrusion_groups_match_the_attack_types(data_folder):
    train, batch = (
        pd.read_csv(data_folder / f"intrusion_{name}.csv") for name in ("train", "batch")
    )
    model = CSForest(1000, random_state=0).fit(train.drop(columns="label"), train["label"])
    result = model.predict_batch(batch)
    numbers = model.novel_groups(batch, result).labels
    counts = pd.crosstab(numbers, batch["label"]).drop(0).to_numpy()
    assert len(counts) >= 8
    assert counts.sum() >= 0.7 * result.is_novel.sum()
    assert counts.max(axis=1).sum() >= 0.8 * counts.sum()


@pytest.mark.parametrize("n_features", [3, 10])
def test_one_new_class_is_one_group_and_two_are_two(n_features):
    train, batch = blob_task([200, 200], [100, 100, 300], gap=9, n_features=n_features)
    model = CSForest(200, random_state=0).fit(*train)
    for n_new in (1, 2):
        batch.X[350:, 2] += 20 * (n_new - 1)
        groups = model.novel_groups(batch.X, model.predict_batch(batch.X))
        assert set(groups.labels[200:]) - {0} == {1, n_new}
        assert all(group.likely_new for group in groups.groups[:n_new])
        assert np.isin(groups.labels[200:], [1, n_new]).mean() > 0.75
    assert groups.true_labels(1, batch.y).startswith("2 (1")


def test_false_alarms_form_groups_that_are_within_chance():
    marks = []
    for seed in range(8):
        train, batch = blob_task([100, 100], [1200, 150], seed, n_features=3)
        model = CSForest(200, random_state=seed).fit(*train)
        marks += [
            g.likely_new for g in model.novel_groups(batch.X, model.predict_batch(batch.X)).groups
        ]
    assert len(marks) >= 8
    assert sum(marks) <= 1


def test_many_new_classes_come_as_one_group_each_and_are_met_in_few_looks():
    train, batch = blob_task([100] * 2, [100] * 2 + [150] + [15] * 17, gap=12, n_features=20)
    model = CSForest(200, random_state=0).fit(*train)
    result = model.predict_batch(batch.X)
    groups = model.novel_groups(batch.X, result)
    likely = [batch.y[group.typical[0]] for group in groups.groups if group.likely_new]
    assert len(set(likely) - {0, 1}) >= 15 and len(likely) <= 22
    looks = model.to_review(batch.X, result, 25)
    assert len(set(looks)) == 25 and len(set(batch.y[looks]) - {0, 1}) >= 17
    assert sorted(model.to_review(batch.X, result, 10_000)) == list(range(len(batch.y)))


@pytest.mark.findings("encoder")
@pytest.mark.parametrize("greeting", ["", "Dear team, I hope that this finds you well. " * 5])
def test_groups_of_texts_are_named_by_a_typical_text(greeting):
    rng = np.random.default_rng(0)
    train, batch = tickets([100, 100], rng), tickets([50] * 4, rng)
    known, texts = ([greeting + text for text in own.X] for own in (train, batch))
    model = CSForest(100, random_state=0).fit(known, train.y)
    groups = model.novel_groups(texts, model.predict_batch(texts))
    assert len(groups) >= 2
    for group in groups.groups[:2]:
        topic = batch.y[group.typical[0]]
        members = np.array(batch.X)[(groups.labels == group.number) & (batch.y == topic)]
        assert topic > 1 and any(text.startswith(group.name.strip("“…”")) for text in members)
        words = re.findall(r"'(\w+)'", group.traits[0].text)
        assert len(words) == 3 and set(words) <= set(TOPICS[topic].split())
        assert "Dear" not in group.traits[1].text


def test_a_group_is_not_called_low_where_its_trait_says_high():
    """A long tail puts the training rows' mean above the group, though most of them are below."""
    rng = np.random.default_rng(0)
    y = np.arange(600) % 2
    train = pd.DataFrame({"size": rng.normal(10, 1, 600), "kind": rng.normal(6 * y)})
    train.loc[:5, "size"] = 1e7
    new = pd.DataFrame({"size": rng.normal(40, 1, 60), "kind": rng.normal(size=60)})
    model, batch = CSForest(100, random_state=0), pd.concat([train[400:], new], ignore_index=True)
    model.fit(train[:400], y[:400])
    group = model.novel_groups(batch, model.predict_batch(batch)).groups[0]
    assert group.name.startswith("high size")


def test_the_graph_equals_the_jaccard_index_of_plain_neighbourhoods():
    points = np.random.default_rng(0).normal(size=(30, 3))
    graph = shared_neighbours(points, 7, False).toarray()
    order = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)
    near = [set(row[:8]) for row in order]
    for i, j in np.ndindex(30, 30):
        linked = i != j and (j in near[i] or i in near[j])
        assert graph[i, j] == pytest.approx(
            linked * len(near[i] & near[j]) / len(near[i] | near[j])
        )


@pytest.mark.parametrize("n_asked", [None, 7])
def test_a_few_points_have_the_neighbours_that_scikit_learn_finds(monkeypatch, n_asked):
    rng = np.random.default_rng(0)
    points, asked = rng.normal(size=(40, 5)), n_asked and rng.normal(size=(n_asked, 5))
    distances, positions = neighbours.nearest_rows(points, 6, asked)
    monkeypatch.setattr(neighbours, "_LITTLE_WORK", 0)
    expected = neighbours.nearest_rows(points, 6, asked)
    assert np.allclose(distances, expected[0])
    assert np.array_equal(positions, expected[1])
