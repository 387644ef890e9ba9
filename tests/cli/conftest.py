import pytest

from tests.helpers import traffic_pair


@pytest.fixture
def files(tmp_path):
    """Write train.csv and batch.csv, and return their frames."""
    frames = traffic_pair()
    for frame, name in zip(frames, ("train.csv", "batch.csv"), strict=True):
        frame.to_csv(tmp_path / name, index=False)
    return frames


@pytest.fixture
def predict(run, files):
    def predict(*extra, train="train.csv", batch="batch.csv"):
        return run("predict", train, batch, "--label", "label", "--trees", 100, *extra)

    return predict
