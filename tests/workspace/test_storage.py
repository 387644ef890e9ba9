"""A workspace holds everything, and loses nothing."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import sparse

from csforest import CSForest, InputError, Workspace
from csforest.workspace import files
from tests.helpers import cells, patients, tickets, traffic_pair

pytestmark = pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
STORED = Path(__file__).parents[1] / "stored"


def table(_):
    train, batch = traffic_pair()
    for frame in (train, batch):
        frame["day"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(frame["bytes"] % 7, "D")
    batch.index = [f"flow {at}" for at in batch.index]
    return train.drop(columns="label"), train["label"], batch, batch["label"].to_numpy(), {}


def subgroups(folder):
    return *table(folder)[:4], {"within": "open"}


def subjects(_):
    rng = np.random.default_rng(0)
    frames = [patients(n, rng, 3, first) for n, first in [([25] * 2, 0), ([15] * 3, 99)]]
    X, batch = (pd.DataFrame(own.X).rename(columns=str).assign(who=own.groups) for own in frames)
    return X, frames[0].y, batch, frames[1].y, {"groups": "who"}


def texts(_):
    rng = np.random.default_rng(0)
    return *tickets([50] * 3, rng), *tickets([30] * 4, rng), {}


def counts(_):
    X, batch = cells(3, range(60), 0), cells(4, range(5, 70), 1)
    return X, "type", batch, batch.obs["type"].to_numpy(), {"layer": "log"}


def matrix(_):
    X, batch = cells(3, range(60), 0), cells(4, range(60), 1)
    y, truth = (own.obs["type"].to_numpy() for own in (X, batch))
    return sparse.csr_array(X.X), y, sparse.csr_array(batch.X), truth, {}


def images(folder):
    rng, y, paths = np.random.default_rng(0), np.r_[np.arange(80) % 2, np.arange(90) % 3], []
    for at, k in enumerate(y):
        pixels = rng.integers(80, size=(4, 4, 3)) + 150 * np.eye(3)[k]
        paths.append(folder / f"{at}.png")
        Image.fromarray(pixels.astype("u1")).save(paths[-1])
    return paths[:80], y[:80], paths[80:], y[80:], {}


def colours(pictures):
    return np.array([np.asarray(Image.open(own), float).mean(axis=(0, 1)) for own in pictures])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [table, subgroups, subjects, texts, counts, matrix, images])
def test_each_kind_of_data_is_scored_as_by_the_model_and_needs_no_file_again(kind, tmp_path):
    (given := tmp_path / "given").mkdir()
    X, y, rows, truth, more = kind(given)
    encoder = colours if kind is images else None
    model = CSForest(100, encoder=encoder, random_state=0)
    first = Workspace.create(tmp_path / "first", X, y, model, **more).add(rows).result
    expected = model.fit(X, y, **more).predict_batch(rows)
    pd.testing.assert_frame_equal(first.to_frame(), expected.to_frame(), check_index_type=False)

    shutil.rmtree(given)
    moved = (tmp_path / "first").rename(tmp_path / "a ?new #place%20")
    batch = Workspace(moved, encoder=encoder)[-1]
    asked = batch.to_label(50)
    batch.label(asked, truth[asked])
    assert set(batch.result.classes) == set(truth)
    assert (batch.decide()["best_guess"] == truth).mean() > 0.8
    assert {path.suffix for path in moved.rglob("*.*")} <= {".sqlite", ".parquet", ".png"}


def test_the_first_format_opens_whole(tmp_path):
    with zipfile.ZipFile(STORED / "workspace1.zip") as packed:
        packed.extractall(tmp_path)
    space, stored = Workspace(tmp_path), pd.read_csv(STORED / "workspace1.csv")
    batch = space["April"]
    assert space.batches == ["March", "April"]
    assert space.history()["labelled"].tolist() == [31, 0]
    assert space.groups()["labels"].iloc[0] == ["virus"]
    np.testing.assert_allclose(batch.result.p_values, stored.filter(regex="^p_"))
    assert batch.decide()["accepted"].tolist() == stored["accepted"].tolist()
    assert space.undo().startswith("Added the batch 'April'")
    assert space.undo() == "Renamed 'worm' to 'virus'"
    assert "worm" in space["March"].result.classes


def contents(space):
    return {path: path.read_bytes() for path in space.folder.rglob("*") if path.is_file()}


def test_a_batch_that_is_refused_changes_nothing(space, draw):
    X, _ = draw(40, 40, 40)
    space.add(X, "March")
    before = contents(space)
    for rows, name, message in [
        (X[::-1], "April", "already, as the batch 'March'"),
        (X + 1, "March", "another name"),
        (X[:, :3], None, "has 3 features"),
        (X + 1, " ", "cannot be blank"),
    ]:
        with pytest.raises(InputError, match=message):
            space.add(rows, name)
    assert contents(space) == before


def test_nothing_is_made_over_other_files(space, draw, tmp_path):
    with pytest.raises(InputError, match="is a workspace already"):
        Workspace.create(space.folder, *draw(30, 30))
    with pytest.raises(InputError, match="not empty"):
        Workspace.create(tmp_path, *draw(30, 30))
    with pytest.raises(InputError, match="is not a workspace"):
        Workspace(tmp_path)


def test_a_newer_workspace_is_refused(space):
    with closing(sqlite3.connect(space.folder / "workspace.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        Workspace(space.folder)


@pytest.mark.slow
@pytest.mark.parametrize("harm", [lambda raw: raw[: len(raw) // 2], lambda raw: b"", None])
def test_damage_to_any_file_is_told_in_words(space, draw, tmp_path, harm):
    space.add(draw(40, 40, 40)[0])
    for at, (path, raw) in enumerate(contents(space).items()):
        copy = shutil.copytree(space.folder, tmp_path / str(at))
        own = copy / path.relative_to(space.folder)
        own.write_bytes(harm(raw)) if harm else own.unlink()
        with pytest.raises(InputError, match=r"is damaged|is not a workspace"):
            batch = Workspace(copy)[-1]
            batch.label(batch.to_label(1), "ant")
            batch.decide()


def test_a_full_disk_loses_no_label_and_leaves_no_half_batch(space, draw, monkeypatch):
    batch = space.add(draw(40, 40, 40)[0])
    batch.label(0, "ant")
    before, connect, write = set(contents(space)), sqlite3.connect, files.pq.write_table

    def full_database(*given, **more):
        db = connect(*given, **more)
        db.execute("PRAGMA max_page_count = 1")  # or as many as it has
        return db

    def full_folder(table, file, **more):
        if "results" in file.name:
            raise OSError(28, "No space left on device")
        write(table, file, **more)

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", full_database)
        patch.setattr(files.pq, "write_table", full_folder)
        with pytest.raises(InputError, match="nothing was changed"):
            batch.label(np.arange(120), "a long name " * 50)
        with pytest.raises(InputError, match="No space left"):
            space.add(draw(40, 40, 40)[0])
    assert set(contents(space)) == before
    assert (len(space), batch.labels.dropna().tolist()) == (1, ["ant"])


WRITER = """
import sys, warnings
import numpy as np
from csforest import Workspace

warnings.simplefilter("ignore")
space, start, stop, seed = Workspace(sys.argv[1]), *map(int, sys.argv[2:])
rng = np.random.default_rng(seed)
for row in range(start, stop):
    space[0].label(row, "ant")
    print(row, flush=True)
    if row % 10 == 5:
        space.add(rng.normal(size=(60, 5)) + 7 * np.eye(5)[np.arange(60) % 3])
        space[0].result
"""


def writer(space, start, stop, seed):
    line = [sys.executable, "-c", WRITER, *map(str, [space.folder, start, stop, seed])]
    return subprocess.Popen(line, stdout=subprocess.PIPE, text=True)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_confirmed_label_survives_a_kill_at_any_point(space, draw):
    space.add(draw(400, 40, 40)[0])
    rng, confirmed = np.random.default_rng(0), []
    for turn in range(5):
        with writer(space, 80 * turn, 80 * turn + 80, turn) as process:
            confirmed += [int(process.stdout.readline()) for _ in range(rng.integers(1, 18))]
            time.sleep(rng.uniform(0, 0.5) * (turn % 2))
            process.send_signal(signal.SIGKILL)
            confirmed += map(int, process.stdout.read().split())
        again = Workspace(space.folder)
        assert set(again[0].labels[confirmed]) == {"ant"}
        assert all(len(batch.delivered) == len(batch) for batch in again)
    assert len(again[0].decide()) == 480


@pytest.mark.slow
def test_two_writers_at_once_lose_nothing(space, draw):
    space.add(draw(60, 40, 40)[0])
    with writer(space, 0, 30, 0) as first, writer(space, 30, 60, 1) as second:
        first.communicate(), second.communicate()
    assert (first.returncode, second.returncode) == (0, 0)
    assert space[0].labels.count() == 60
    assert space.batches == [f"batch {number}" for number in range(1, 8)]
