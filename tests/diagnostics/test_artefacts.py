import warnings

import numpy as np
import pandas as pd
import pytest

from csforest import BCOPS, ACRFShift, ArtefactWarning, CSForest
from csforest.experiments.datasets import load_dataset
from csforest.experiments.protocols import outliers
from tests.helpers import blob_task, traffic_pair

TRAIN, BATCH = traffic_pair(300)
Y = TRAIN.pop("label")
NAMES = [f"name {i}" for i in range(600)]


@pytest.mark.findings("new_value")
@pytest.mark.parametrize(
    ("train", "batch", "evidence"),
    [
        (np.arange(300), np.arange(300, 600), "from 0 to 299.*from 300 to 599"),
        (np.arange(300) % 9 * 2, np.arange(300) % 9 * 2 + 1, "from 0 to 16.*from 1 to 17"),
        (1.5, np.nan, "always 1.5.*always missing"),
        (np.nan, "text", "always missing.*'text'"),
        ("tcp", "TCP", "'tcp'.*'TCP'"),
        (["tcp", "udp"] * 150, ["TCP", "udp"] * 150, "'tcp' in training but 'TCP'"),
        (NAMES[:300], NAMES[300:], "'name 0'.*'name 300'"),
    ],
    ids=range(7),
)
def test_the_column_is_named_with_its_evidence(train, batch, evidence):
    model = CSForest(50, random_state=0).fit(TRAIN.assign(odd=train), Y)
    with pytest.warns(ArtefactWarning, match=f"Column 'odd'.*{evidence}") as said:
        result = model.predict_batch(BATCH.assign(odd=batch))
    (text,) = (str(warning.message) for warning in said if warning.category is ArtefactWarning)
    assert text in result.notes


@pytest.mark.findings("new_value")
@pytest.mark.parametrize("kind", [CSForest, BCOPS, ACRFShift])
def test_every_method_that_learns_from_the_batch_warns(kind):
    with pytest.warns(ArtefactWarning, match="'bytes'"):
        kind(n_estimators=50, random_state=0).fit(TRAIN, Y).predict(
            BATCH.assign(bytes=BATCH["bytes"] + 10_000)
        )


@pytest.mark.parametrize("counts", [[0, 0, 300], [1, 1, 0, 1], [100, 100, 100, 300]])
def test_label_shift_tiny_batches_and_new_classes_are_not_artefacts(counts):
    train, batch = blob_task([900, 900, 40], counts, gap=12, n_features=200)
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "Coverage may not hold")  # drift has its own test
        assert CSForest(50, random_state=0).fit(*train).predict_batch(batch.X).notes == ()


@pytest.mark.slow
def test_mnist_raises_no_warning(data_folder):
    train, batch = outliers().draw(load_dataset("MNIST", data_folder), 0)
    assert CSForest(50, random_state=0).fit(*train).predict_batch(batch.X).notes == ()


@pytest.mark.parametrize("seed", range(8))
def test_a_gap_is_found_where_a_class_is_piled_up_at_its_edge(seed):
    rng, y = np.random.default_rng(seed), np.arange(1800) % 6
    train, batch = np.where(y == 0, 511, rng.integers(512, size=(2, 1800)))[:, :, None]
    with pytest.warns(ArtefactWarning, match="to 511.*from 1000"):
        CSForest(50, random_state=0).fit(train, y).predict(batch + 10_000)


@pytest.mark.slow
def test_every_shifted_intrusion_column_is_named(data_folder):
    train, batch = (pd.read_csv(data_folder / f"intrusion_{n}.csv") for n in ("train", "batch"))
    model = CSForest(50, evidence="forest", random_state=0)
    model.fit(train.drop(columns="label"), train["label"])
    for name in batch.select_dtypes("number").columns.drop(["src_bytes", "dst_bytes", "duration"]):
        with pytest.warns(ArtefactWarning, match=f"Column '{name}' alone"):
            model.predict(batch.assign(**{name: batch[name] + 10_000}))
