"""A kind of column, a scorer and a finding each take one definition and one line that lists it."""

import ipaddress
import json
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import CSForest, CSForestWarning, InputError
from csforest.data import kinds
from csforest.diagnostics import checks
from csforest.findings import FindingKind
from csforest.runtime.arrays import Matrix
from csforest.scorers import ensemble
from csforest.scorers.base import Weight
from tests.helpers import blob_task


class Addresses(kinds.Numbers):
    """IPv4 addresses, which are near one another if their numbers are."""

    kind = "address"

    @classmethod
    def recognise(cls, series, content, name):
        try:
            return cls.conform(kinds.Categories.recognise(series, content, name), name)
        except InputError:
            return None

    @classmethod
    def conform(cls, column, name, levels=()):
        if isinstance(column, cls):
            return column
        codes, words = column.spelt((), name)
        try:
            numbers = [int(ipaddress.IPv4Address(word)) for word in words]
        except ValueError as error:
            raise InputError(f"Column {name!r} holds addresses, but {error}.") from error
        return cls(np.array([*numbers, 0])[codes], codes < 0)

    def show(self, value):
        return str(ipaddress.IPv4Address(int(value)))


def hosts(networks, seed):
    y = np.repeat(networks, 60)
    ends = np.random.default_rng(seed).integers(250, size=(len(y), 2))
    return pd.DataFrame(
        {"host": [f"10.{k}.{a}.{b}" for k, (a, b) in zip(y, ends, strict=True)], "y": y}
    )


@pytest.fixture
def with_addresses():
    usual = dict(kinds.KINDS)
    kinds.KINDS.clear()
    kinds.KINDS.update({"address": Addresses, **usual})
    yield
    del kinds.KINDS["address"]


@pytest.mark.findings("leak", "repeats")
def test_a_kind_of_column(with_addresses, run):
    train, batch = hosts([1, 2], 0), hosts([1, 2, 9], 1)
    model = CSForest(100, random_state=0).fit(train[["host"]], train["y"])
    result = model.predict_batch(batch)
    assert result.is_novel[120:].all() and result.counts()["single"] > 100
    assert model.explain(batch, result)["reason"].iloc[-1].startswith("host is 10.9.")
    model.freeze(batch).save("model")
    np.testing.assert_array_equal(csforest.load("model").predict_p(batch), result.p_values)
    train.to_csv("train.csv", index=False)
    batch.to_csv("batch.csv", index=False)
    predict = "predict", "train.csv", "batch.csv", "--label", "y", "--trees", 100, "--keep", "host"
    for command in (predict, ("score", "model", "batch.csv")):
        run(*command, "-o", "out.csv")
        np.testing.assert_allclose(pd.read_csv("out.csv")[["p_1", "p_2"]], result.p_values)
    assert "180 got several" in run(*predict, "--text", "host").err  # declared to be categories


@pytest.mark.findings("leak")
def test_a_batch_of_the_new_kind_finds_its_values_among_plain_categories(with_addresses):
    X = pd.DataFrame({"host": ["10.0.0.1", "10.0.0.2"] * 40})
    model = CSForest(60, random_state=0).fit(X.mask(X.index.to_frame().values == 0, "?"), X["host"])
    assert (model.predict(X) == X["host"]).all()


@pytest.mark.findings("leak")
def test_a_reader_may_declare_a_kind():
    X = pd.DataFrame({"port": [80, 443] * 30})
    X.attrs[kinds.DECLARED] = {"port": "category"}
    assert CSForest(50).fit(X, X["port"]).freeze(X[:9]).columns_ == {"port": ["80", "443"]}
    X.attrs[kinds.DECLARED] = {"port": "colour"}
    with pytest.raises(InputError, match="cannot be a 'colour'"):
        CSForest().fit(X, X["port"])


@dataclass(frozen=True, eq=False)
class Length:
    """How far a row is from the middle of all classes."""

    centre: Matrix
    NAME: ClassVar = "length"
    WEIGHT: ClassVar = Weight(strength=3, is_distance=False)
    STORED: ClassVar = {"centre": Matrix}

    @classmethod
    def fit(cls, bag):
        return cls(bag.labelled.values.mean(axis=0, keepdims=True))

    def nonconformity(self, points):
        return np.abs(points.values - self.centre).max(axis=1, keepdims=True)

    def check(self, n_values, n_ranks):
        return 1


@pytest.mark.findings("repeats")
def test_a_scorer(monkeypatch, tmp_path):
    train, batch = blob_task([80, 80], [50, 50, 30])
    model = CSForest(60, random_state=0).fit(*train)
    without = model.predict_p(batch.X)
    monkeypatch.setitem(ensemble.SCORERS, Length.NAME, Length)
    model.freeze(batch.X).save(tmp_path / "model")
    found = csforest.load(tmp_path / "model").predict_p(batch.X)
    np.testing.assert_array_equal(found, model.predict_p(batch.X))
    assert (found != without).any()
    monkeypatch.setattr(Length, "fit", classmethod(lambda cls, bag: cls(1.5)))
    with pytest.raises(TypeError, match="centre must be a float32 array"):
        model.freeze(batch.X).save(tmp_path / "model")


def test_a_finding(monkeypatch, run):
    narrow = FindingKind("narrow", "there are few columns")

    def on_width(inputs):
        yield narrow("warning", f"There are {len(inputs.batch.names)} columns.", "Add some.")

    monkeypatch.setattr(checks, "INPUT_CHECKS", [*checks.INPUT_CHECKS, on_width])
    train, batch = blob_task([80, 80], [50, 50])
    with pytest.warns(CSForestWarning, match="There are 5 columns. Add some."):
        CSForest(60).fit(*train).predict_batch(batch.X)
    for name, part in (("train.csv", train), ("batch.csv", batch)):
        pd.DataFrame(part.X).add_prefix("x").assign(y=part.y).to_csv(name, index=False)
    outputs = "--summary", "s.json", "--report", "r.html"
    told = run("predict", "train.csv", "batch.csv", "--label", "y", "--trees", 60, *outputs).err
    assert told.startswith("Use these sets with care: there are few columns.")
    assert json.loads(Path("s.json").read_text())["findings"][0]["kind"] == "narrow"
    assert "There are 5 columns." in Path("r.html").read_text()
