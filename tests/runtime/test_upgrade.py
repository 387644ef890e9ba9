"""An upgrade replaces the changed sources and leaves the compile cache where it is."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import csforest
from csforest.runtime import jit

PACKAGE = Path(csforest.__file__).parent

# One split on "code > 0" sends code 1 to a leaf that scores 7 or 9. `goes_right` is inlined.
PROGRAM = """
import numpy as np
from csforest.forest import records, traversal
nodes, entries = np.int32([[0, 0, ~1, ~2]]), np.int32([0, 7, 9])
forest = records.Forest(np.int32([0]), nodes, records.cut_tests(), entries)
scores = traversal.tree_scores(forest, 1, np.uint8([[1]]), np.ones((1, 1), bool))
print(scores.total[0, 0], "cached" if traversal._score.stats.cache_hits else "compiled")
"""


@pytest.fixture
def installed(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PACKAGE, tmp_path / "csforest", ignore=ignored)


def score(installed):
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.check_output(command, cwd=installed.parent, env=settings, text=True).strip()


def edit(path, old, new):
    source = path.read_text("utf-8")
    assert old in source
    path.write_text(source.replace(old, new), "utf-8")


@pytest.mark.slow
def test_a_changed_step_runs_after_an_upgrade(installed):
    assert [score(installed), score(installed)] == ["9 compiled", "9 cached"]
    edit(installed / "forest/splitting.py", "(code & 7)) & 1", "(code & 7)) & 1 ^ 1")
    old = set(installed.rglob("*.nb[ic]"))
    assert score(installed) == "7 compiled"
    assert old
    assert not any(path.exists() for path in old)


@pytest.mark.slow
def test_a_cache_without_a_digest_is_not_opened_after_a_record_is_renamed(installed):
    """The first release named its cache files after the kernel alone."""
    edit(installed / "runtime/jit.py", "function.__qualname__ +=", "_ =")
    users = [f"forest/{name}.py" for name in ("records", "traversal", "bitsets")]
    for name in users:
        edit(installed / name, "TreeScores", "FormerScores")
    assert score(installed) == "9 compiled"
    for name in ("runtime/jit.py", *users):
        shutil.copyfile(PACKAGE / name, installed / name)
    assert score(installed) == "9 compiled"


def test_the_digest_covers_every_file_with_compiled_code():
    sources = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    compiled = [path for path, text in sources.items() if "@kernel" in text or "@step" in text]
    assert compiled
    assert {path.relative_to(PACKAGE).parts[0] for path in compiled} <= set(jit.KERNEL_PARTS)
