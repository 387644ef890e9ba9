"""What a workspace is given once: the model's parameters, the columns and the training rows."""

import json
import os
import shutil
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from csforest.core.settings import Settings
from csforest.data.labelled import Labelled
from csforest.data.labels import label_array
from csforest.data.schema import Schema
from csforest.data.training import Training
from csforest.embedding.encoders import PREFIX, embedder_of
from csforest.errors import InputError
from csforest.storage.schema import plain, restored
from csforest.workspace.database import damaged, transaction
from csforest.workspace.files import ENCODER, ROWS, new_token, read_arrays, write_arrays
from csforest.workspace.tables import read_rows, write_rows

_NOT_STORED = "estimator", "recorded"


def _kept_encoder(folder: Path, encoder: Any) -> dict[str, str] | None:
    """Describe the encoder. One that is in the user's files is copied."""
    if encoder is None:
        return None
    if not isinstance(encoder, str | os.PathLike):
        return {"type": "function"}
    place, mark, prefix = os.fspath(encoder).partition(PREFIX)
    if not (source := Path(place)).exists():
        return {"type": "name", "name": os.fspath(encoder)}
    name = source.resolve().name
    copy = {"type": "copy", "name": name, "suffix": mark + prefix}
    (target := folder / ENCODER / name).parent.mkdir()
    if source.is_dir():
        shutil.copytree(source, target, ignore=shutil.ignore_patterns(".git"))
        return copy
    # An .onnx file may have its weights, its tokenizer and its settings beside it.
    for path in {
        source,
        *source.parent.glob(f"{source.name}*"),
        *source.parent.glob("*config.json"),
        *source.parent.glob("tokenizer.json"),
    }:
        shutil.copy(path, target.parent)
    return copy


def store_settings(
    folder: Path, training: Training, settings: Settings, encoder: Any, more: dict[str, Any]
) -> None:
    """Write all of it. `more` has the levels of error, and how the command reads files."""
    token, schema = new_token(), training.schema
    write_rows(folder, token, training.table)
    names = list(map(plain, training.classes.tolist()))
    write_arrays(folder, f"{ROWS}/{token}.labels", names, {"labels": training.labels})
    parameters = (own.name for own in fields(settings) if own.name not in _NOT_STORED)
    stored = more | {
        "token": token,
        "seed": training.seed,
        "parameters": {name: plain(getattr(settings, name)) for name in parameters},
        "encoder": _kept_encoder(folder, encoder),
        "has_estimator": settings.estimator is not None,
        "group_column": plain(schema.group_column),
        "within": list(map(plain, schema.within)),
        "matrix": schema.matrix,
        "aliases": schema.aliases,
    }
    with transaction(folder, writing=True) as db:
        lines = ((name, json.dumps(value)) for name, value in stored.items())
        db.executemany("INSERT INTO settings VALUES (?, ?)", lines)


@dataclass(eq=False)
class Setup:
    """A workspace's folder and its settings. The last two fields cannot be stored."""

    folder: Path
    stored: dict[str, Any]
    encoder: Any = None
    estimator: Any = None

    @classmethod
    def read(cls, folder: Path, encoder: Any, estimator: Any) -> "Setup":
        """Read the settings; the training rows only when they are needed."""
        with transaction(folder) as db:
            lines = db.execute("SELECT * FROM settings").fetchall()
        try:
            stored = {name: json.loads(value) for name, value in lines}
            Settings(**stored["parameters"])
        except (ValueError, KeyError, TypeError) as error:
            raise damaged(folder, f"its settings: {error!r}") from error
        if encoder is not None and stored["encoder"] is None:
            raise InputError("This workspace was made without an encoder, so it takes none.")
        return cls(folder, stored, encoder, estimator)

    @cached_property
    def given(self) -> tuple[list[Any], Any]:
        """The training rows' names of classes, and each row's position among them."""
        names, arrays = read_arrays(self.folder, f"{ROWS}/{self.stored['token']}.labels")
        return restored(names), arrays["labels"].astype(np.intp)

    @cached_property
    def training(self) -> Training:
        """The first training rows, without their encoder."""
        stored = self.stored
        table = read_rows(self.folder, stored["token"])
        classes, labels = label_array(self.given[0]), self.given[1]
        schema = Schema.of(table, restored([stored["group_column"]])[0], stored["matrix"])
        schema = replace(
            schema, aliases=stored["aliases"], within=tuple(restored(stored["within"]))
        )
        labelled = Labelled.of(table, labels, classes, np.zeros(len(table), bool))
        rows, marked = np.arange(len(table)), np.ones(len(table), bool)
        return Training(labelled, rows, table, labels, marked, classes, schema, stored["seed"])

    def _lacking(self, name: str) -> InputError:
        return InputError(
            f"This workspace was made with an {name} of your own, and holds no code. To score a "
            f"batch, open it in Python with Workspace(folder, {name}=...)."
        )

    @cached_property
    def embedder(self) -> Any:
        """The encoder, ready for use; None if there is none."""
        about = self.stored["encoder"]
        if self.encoder is not None or about is None:
            return embedder_of(self.encoder)
        if about["type"] == "function":
            raise self._lacking("encoder")
        if about["type"] != "copy":
            return embedder_of(about["name"])
        copy = self.folder / ENCODER / Path(about["name"]).name
        return embedder_of(f"{copy}{about.get('suffix', '')}")

    @property
    def settings(self) -> Settings:
        """The parameters of the method."""
        if self.stored["has_estimator"] and self.estimator is None:
            raise self._lacking("estimator")
        return Settings(**self.stored["parameters"], estimator=self.estimator)
