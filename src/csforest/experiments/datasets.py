"""The paper's data sets, from a local folder or through scikit-learn's cache."""

import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import fetch_kddcup99, fetch_openml

from csforest.embedding.encoders import Pretrained
from csforest.embedding.pictures import Picture
from csforest.errors import InputError
from csforest.experiments.protocols import Dataset
from csforest.io.formats.images import image_paths

_N_CLASSES = 10


class Source(NamedTuple):
    """Where a data set comes from."""

    file: str
    content: str
    openml_id: int | None = None


SOURCES = {
    "MNIST": Source("mnist.npz", "X of raw pixels, y of the digits 0 to 9", 554),
    "Fashion-MNIST": Source("fashion_mnist.npz", "X of raw pixels, y from 0 to 9", 40996),
    "CIFAR-10": Source("cifar10_features.npz", "X of network features, y from 0 to 9"),
    "X-ray": Source(
        "chest_xray_features.npz", "X of network features, y of 0 normal, 1 bacterial, 2 viral"
    ),
    "KDD": Source("kddcup.data_10_percent.gz", "the KDD Cup 1999 file as published"),
}


def _connections(table: pd.DataFrame) -> Dataset:
    labels = table.iloc[:, -1].map(lambda v: v.decode() if isinstance(v, bytes) else v)
    return Dataset(table.iloc[:, :-1], labels.str.rstrip(".").to_numpy(str))


def _read(path: Path) -> Dataset:
    if path.suffix == ".gz":
        return _connections(pd.read_csv(path, header=None))
    with np.load(path, allow_pickle=False) as arrays:
        return Dataset(arrays["X"].reshape(len(arrays["y"]), -1), arrays["y"])


def _fetch(name: str) -> Dataset | None:
    if name == "KDD":
        return _connections(fetch_kddcup99(as_frame=True).frame)
    if SOURCES[name].openml_id is None:
        return None
    X, y = fetch_openml(data_id=SOURCES[name].openml_id, return_X_y=True, as_frame=False)
    return Dataset(X.astype(np.uint8), y.astype(int))


def encoded_images(path: Path, encoder: str) -> Dataset:
    """Encode a folder or a zip archive with a subfolder for each class, numbered by their names."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = path
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                archive.extractall(folder := Path(scratch))
        paths = image_paths(folder) if folder.is_dir() else []
        names, y = np.unique([own.parent.name for own in paths], return_inverse=True)
        if len(names) != _N_CLASSES:
            raise InputError(f"{path} must hold the images in a subfolder for each of 10 classes.")
        embedder = Pretrained(encoder)
        if "image" not in embedder.kinds:
            raise InputError(f"The encoder {encoder} does not read images. Choose one that does.")
        found = embedder("image", [Picture.of(folder / own) for own in paths])
    return Dataset(found.matrix, y).take(np.flatnonzero(~found.is_unread))


def load_dataset(name: str, folder: Path | None) -> Dataset:
    """Read a data set from `folder`, or fetch it if no folder is given."""
    source = SOURCES[name]
    remedy = f"Supply {source.file} ({source.content}) in the folder given by --data."
    try:
        data = _fetch(name) if folder is None else _read(folder / source.file)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        verb = "fetched" if folder is None else "read"
        raise InputError(f"{name} could not be {verb}: {error}. {remedy}") from error
    if data is None:
        raise InputError(f"{name} cannot be fetched. {remedy}")
    return data
