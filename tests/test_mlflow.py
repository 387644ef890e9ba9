import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import csforest.mlflow
from csforest import CSForest, InputError
from tests.helpers import pictures, traffic, traffic_pair

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:::mlflow", "ignore::DeprecationWarning"),
    pytest.mark.findings("known_only", "encoder", "new_value", "unexplained"),
]


@pytest.fixture(autouse=True)
def mlflow(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "runs").as_uri())
    import mlflow.pyfunc

    return mlflow


@pytest.fixture(scope="module")
def frozen():
    train, batch = traffic_pair(300)
    return (
        CSForest(100, random_state=0).fit(train.drop(columns="label"), train["label"]).freeze(batch)
    )


def test_the_pyfunc_answers_as_the_model_does_and_holds_no_pickle(frozen, mlflow, tmp_path):
    csforest.mlflow.save_model(frozen, tmp_path / "saved")
    model = mlflow.pyfunc.load_model(tmp_path / "saved")
    rows = traffic(25, ["web", "mail", "worm"], 5).drop(columns="label").set_axis(range(50, 75))
    result = frozen.predict_batch(rows, 0.1)
    expected = result.to_frame().join(result.decide(0.02))
    found = model.predict(rows, params={"alpha": 0.1, "max_error": 0.02})
    pd.testing.assert_frame_equal(found, expected)
    signature = model.metadata.signature
    assert signature.inputs.input_names() == rows.columns.tolist()
    assert signature.outputs.input_names() == found.columns.tolist()
    # Whole numbers where training had floats, and a gap where it had whole numbers.
    assert len(model.predict(rows.assign(rate=1, bytes=np.nan))) == 25
    with pytest.raises(mlflow.exceptions.MlflowException, match="bytes"):
        model.predict(rows.drop(columns="bytes"))

    files = [path for path in (tmp_path / "saved").rglob("*") if path.is_file()]
    assert {path.suffix for path in files} <= {"", ".yaml", ".txt", ".csforest"}
    with zipfile.ZipFile(tmp_path / "saved/data/model.csforest") as archive:
        assert {name.rpartition(".")[2] for name in archive.namelist()} == {"json", "npy"}
    assert "csforest[mlflow] @ file://" in (tmp_path / "saved/requirements.txt").read_text()
    code = "import mlflow.pyfunc as p; print(p.load_model('saved').get_raw_model())"
    assert str(frozen) in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_a_logged_model_comes_back_whole(frozen, mlflow, tmp_path):
    frozen.save("model")
    with mlflow.start_run():
        info = csforest.mlflow.log_model("model", "traffic", pip_requirements=["numpy"])
    rows = traffic(5, ["web"], 5)
    np.testing.assert_array_equal(
        csforest.mlflow.load_model(info.model_uri).predict_p(rows), frozen.predict_p(rows)
    )
    assert len(mlflow.pyfunc.load_model(info.model_uri).predict(rows[:1].to_dict("records"))) == 1
    with pytest.raises(InputError, match="holds no csforest model"):
        csforest.mlflow.load_model(tmp_path)


def test_images_are_given_as_bytes(mlflow, tmp_path):
    train, batch = (pictures([40, 40], np.random.default_rng(seed)) for seed in range(2))
    frozen = CSForest(60, random_state=0).fit(*train).freeze(batch.X)
    csforest.mlflow.save_model(frozen, "saved")
    paths = [tmp_path / f"{at}.png" for at in range(4)]
    for image, path in zip(pictures([2, 2], np.random.default_rng(3)).X, paths, strict=True):
        image.save(path)
    rows = pd.DataFrame({"image": [path.read_bytes() for path in paths]})
    found = mlflow.pyfunc.load_model("saved").predict(rows)
    np.testing.assert_array_equal(found[["p_0", "p_1"]], frozen.predict_p(paths))
