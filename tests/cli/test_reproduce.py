from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.utils import Bunch

from csforest import InputError
from csforest.data.table import read_table
from csforest.experiments import datasets, runs
from csforest.experiments.catalogue import EXPERIMENTS
from tests.helpers import blobs


def test_example_1_needs_no_data_and_resumes(run, monkeypatch):
    first = run("reproduce", "example1", "--quick")
    assert first.status == 0
    assert "CSForest" in Path("results/example1.md").read_text(encoding="utf-8")
    assert Path("results/example1-example1.png").read_bytes().startswith(b"\x89PNG")

    made, make = [], runs.Runner._make
    monkeypatch.setattr(runs.Runner, "_make", lambda *a: made.append(a) or make(*a))
    next(Path("results/runs").iterdir()).write_bytes(b"cut short")
    assert run("reproduce", "example1", "--quick").out == first.out
    assert len(made) == 1


@pytest.mark.slow
def test_every_experiment_runs_from_a_folder(run):
    data = blobs([1000] * 10, np.random.default_rng(0), n_features=10)
    for name in ("mnist.npz", "chest_xray_features.npz"):
        np.savez(name, **data._asdict())
    kinds = [f"kind{k}." for k in data.y]
    pd.DataFrame(data.X).assign(y=kinds).to_csv(
        "kddcup.data_10_percent.gz", header=False, index=False
    )
    status, _, err = run("reproduce", "all", "--data", ".", "--trees", 10, "--repeats", 1)
    assert status == 0
    assert {path.stem for path in Path("results").glob("*.md")} == set(EXPERIMENTS)
    assert len(list(Path("results").glob("*.png"))) == 5
    assert "0.091 ± 0.008" in Path("results/table1.md").read_text(encoding="utf-8")
    assert "Supply cifar10_features.npz" in err


@pytest.mark.parametrize(
    ("name", "message"), [("xray", "Supply chest_xray_features.npz"), ("tabel1", "mean 'table1'")]
)
def test_what_cannot_run_says_why(run, name, message):
    status, _, err = run("reproduce", name)
    assert status == 2
    assert message in err


def test_fetched_data_takes_the_form_of_local_data(monkeypatch, tmp_path):
    pixels, digits = np.uint8([[0, 255, 7, 1], [9, 0, 0, 128]]), np.array([3, 7])
    np.savez(tmp_path / "mnist.npz", X=pixels.reshape(2, 2, 2), y=digits)
    frame = pd.DataFrame({"bytes": [1, 2], "via": ["tcp", "udp"], "labels": ["smurf.", "normal."]})
    frame.to_csv(tmp_path / "kddcup.data_10_percent.gz", header=False, index=False)
    fetched = frame.astype(object).map(lambda v: v.encode() if isinstance(v, str) else v)
    as_fetched = pixels.astype(float), digits.astype(str).astype(object)
    monkeypatch.setattr(datasets, "fetch_openml", lambda **_: as_fetched)
    monkeypatch.setattr(datasets, "fetch_kddcup99", lambda **_: Bunch(frame=fetched))

    for folder in (None, tmp_path):
        X, y = datasets.load_dataset("MNIST", folder)
        np.testing.assert_array_equal(X, pixels, strict=True)
        np.testing.assert_array_equal(y, digits, strict=True)
        X, y = datasets.load_dataset("KDD", folder)
        numbers, words = read_table(X)
        assert (numbers.values.tolist(), words.levels) == ([1, 2], ["tcp", "udp"])
        assert y.tolist() == ["smurf", "normal"]


def test_features_are_made_from_images(monkeypatch, tmp_path):
    from PIL import Image

    for k in range(10):
        (tmp_path / f"class{k}").mkdir()
        Image.new("RGB", (4, 4), (20 * k, 0, 0)).save(tmp_path / f"class{k}" / "a.png")

    class Reds:
        kinds = ("image",)

        def __call__(self, kind, pictures):
            matrix = np.array([[np.asarray(own.opened())[0, 0, 0]] for own in pictures])
            return Bunch(matrix=matrix, is_unread=np.zeros(len(matrix), bool))

    monkeypatch.setattr(datasets, "Pretrained", lambda name: Reds())
    X, y = datasets.encoded_images(tmp_path, "any")
    assert X[:, 0].tolist() == (20 * y).tolist() == list(range(0, 200, 20))
    with pytest.raises(InputError, match="each of 10 classes"):
        datasets.encoded_images(tmp_path / "class0", "any")
