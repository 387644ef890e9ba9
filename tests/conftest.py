import os
import random
import uuid
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import pytest
from hypothesis import settings

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores, and idle BLAS threads spin
    os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Fail a test that issues a finding whose kind its `findings` marks do not name."""
    with warnings.catch_warnings(record=True) as caught:
        outcome = yield
    expected = {kind for mark in item.iter_markers("findings") for kind in mark.args}
    found = (getattr(own.message, "finding", None) for own in caught)
    unexpected = {own.kind: own.text for own in found if own and own.kind not in expected}
    assert not unexpected, f"Unexpected warnings: {unexpected}"
    return outcome


pytest_runtest_setup = pytest_runtest_call  # fixtures are held to the same


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("CSFOREST_DATA", "no such folder"))
    if not folder.is_dir():
        pytest.skip("set CSFOREST_DATA to the folder of real data sets")
    return folder.resolve()


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path_factory):
    """Keep vectors out of the user's cache, and out of other tests'."""
    monkeypatch.setenv("CSFOREST_CACHE", str(tmp_path_factory.getbasetemp() / uuid.uuid4().hex))


@pytest.fixture(autouse=True)
def same_fresh_seeds(monkeypatch):
    """Let models without a `random_state` draw the same seeds, and so warn alike, in every run."""
    from csforest.runtime import parameters

    source = SimpleNamespace(randbits=random.Random(0).getrandbits)
    monkeypatch.setattr(parameters, "secrets", source)


@pytest.fixture
def small_caps(monkeypatch):
    """Make a few hundred rows count as a large input."""

    from csforest.core import settings

    monkeypatch.setattr(settings, "_AUTO_BATCH_DRAWS", 60)
    monkeypatch.setattr(settings, "_AUTO_CLASS_DRAWS", (49, 49))


@pytest.fixture
def grown(monkeypatch):
    """Record each forest that is grown, with its parameters."""

    from csforest.core import bags

    forests, real = [], bags.grow_forest

    def spy(order, *rest):
        forests.append((order, real(order, *rest)))
        return forests[-1][1]

    monkeypatch.setattr(bags, "grow_forest", spy)
    return forests


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    from csforest.cli.app import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Outcome(ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def narrow_is_wide(monkeypatch):
    """Make a small table of a few hundred columns count as very wide."""
    from csforest.scorers import wide

    monkeypatch.setattr(wide, "_FEWEST_COLUMNS", 200)
    monkeypatch.setattr(wide, "_FEWEST_VALUES", 0)
