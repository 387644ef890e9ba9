import numpy as np
import pytest

from csforest import CSForest, Workspace
from tests.helpers import blobs

NAMES = np.array(["ant", "bee", "cat", "dog", "eel"])


@pytest.fixture
def draw():
    """Draw well-parted classes, of which the first three are known."""
    rng = np.random.default_rng(0)

    def draw(*counts):
        X, y = blobs(counts, rng, gap=7)
        return X, NAMES[y]

    return draw


@pytest.fixture
def space(tmp_path, draw):
    model = CSForest(150, random_state=0, n_jobs=1)
    return Workspace.create(tmp_path / "space", *draw(70, 70, 70), model)
