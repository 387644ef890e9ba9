"""Save a frozen model as an MLflow pyfunc, and load it again. It needs the extra `mlflow`.

The MLflow model holds csforest's own model file, and no pickle.

Its signature names the columns, but leaves their types to csforest, which accepts whole numbers and
gaps in any column of numbers. It does not watch its stream for flagged rows.
"""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import pandas as pd

from csforest.conformal.pools import DEFAULT_ALPHA
from csforest.decisions.accepting import decide
from csforest.decisions.summary import DEFAULT_MAX_ERROR
from csforest.diagnostics.result import class_names
from csforest.errors import InputError, extra_module
from csforest.estimators.frozen import FrozenCSForest, load
from csforest.runtime.atomic import PathLike
from csforest.workflows.requests import RowReader, image_of

__all__ = ["load_model", "log_model", "save_model"]

_FILE = "model.csforest"
_PARAMETERS = {"alpha": DEFAULT_ALPHA, "max_error": DEFAULT_MAX_ERROR}


def _mlflow(part: str) -> Any:
    return extra_module(f"mlflow.{part}", "mlflow")


class _Pyfunc:
    """What `mlflow.pyfunc.load_model` wraps."""

    def __init__(self, frozen: FrozenCSForest) -> None:
        self._frozen = frozen
        self._reader = RowReader(frozen)

    def get_raw_model(self) -> FrozenCSForest:
        return self._frozen

    def predict(self, rows: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        levels = _PARAMETERS | (params or {})
        fields = [field for field in self._reader.fields if field.key in rows]
        X = rows[[field.key for field in fields]].set_axis([field.name for field in fields], axis=1)
        for name in (field.name for field in fields if field.kind == "image"):
            X = X.copy()
            X[name] = X[name].map(image_of, na_action="ignore")
        subject = self._reader.how.group
        groups = subject if subject is not None and subject in X else None
        result = self._frozen._prediction(X, levels["alpha"], groups)
        # These rows are no sample of anything, so only the model's own findings count.
        findings = self._frozen._model.findings
        decided = decide(result, result._guesses, findings, levels["max_error"]).to_frame(
            rows.index
        )
        decided["best_guess"] = pd.Index(class_names(result.classes))[result._guesses.classes]
        return pd.concat([result.to_frame().set_axis(rows.index), decided], axis=1)


def _load_pyfunc(path: str) -> _Pyfunc:
    """MLflow calls this by its name."""
    return _Pyfunc(load(path))


def _signature(frozen: FrozenCSForest) -> Any:
    """Name the columns, but leave their types to csforest.

    MLflow would refuse whole numbers in a column of floats, and gaps in one of whole numbers.
    """
    types = _mlflow("types.schema")
    inputs = [
        types.ColSpec(types.AnyType(), field.key, required=field.role != "subject")
        for field in RowReader(frozen).fields
    ]
    outputs = {
        "status": "string",
        "labels": "string",
        **{f"p_{name}": "double" for name in class_names(frozen.classes_)},
        "best_guess": "string",
        "confidence": "double",
        "accepted": "boolean",
    }
    return _mlflow("models").ModelSignature(
        types.Schema(inputs),
        types.Schema([types.ColSpec(kind, name) for name, kind in outputs.items()]),
        types.ParamSchema(
            [types.ParamSpec(name, "double", own) for name, own in _PARAMETERS.items()]
        ),
    )


def _requirements() -> list[str]:
    """Say where this csforest was installed from. Its bare name could be anyone's on PyPI."""
    origin = json.loads(distribution("csforest").read_text("direct_url.json") or "{}")
    if "url" not in origin:
        raise InputError(
            "It is not recorded where csforest was installed from. Pass pip_requirements, with "
            "its git URL or the path of its wheel."
        )
    address = origin["url"]
    if control := origin.get("vcs_info"):
        address = f"{control['vcs']}+{address}@{control['commit_id']}"
    return [f"csforest[mlflow] @ {address}"]


@contextmanager
def _arguments(model: FrozenCSForest | PathLike, options: dict[str, Any]) -> Iterator[Any]:
    frozen = model if isinstance(model, FrozenCSForest) else load(model)
    ours = {"loader_module": __name__, "signature": _signature(frozen)}
    if not {"pip_requirements", "conda_env"} & options.keys():
        ours["pip_requirements"] = [*_requirements(), *options.pop("extra_pip_requirements", ())]
    with tempfile.TemporaryDirectory() as scratch:
        frozen.save(path := Path(scratch, _FILE))
        yield ours | {"data_path": str(path)} | options


def save_model(model: FrozenCSForest | PathLike, path: PathLike, **options: Any) -> None:
    """Write an MLflow model, which `mlflow.pyfunc.load_model` reads.

    Its `predict` takes a frame, and the parameters `alpha` and `max_error`. It returns the columns
    of `Prediction.to_frame` and of `Prediction.decide`, with the best guess as text.

    Parameters
    ----------
    model : FrozenCSForest, or the path of a model file
    path : str or path
        A folder that does not exist yet, or is empty.
    **options
        For `mlflow.pyfunc.save_model`. By default, `pip_requirements` names the place from which
        csforest was installed.
    """
    with _arguments(model, options) as arguments:
        _mlflow("pyfunc").save_model(str(path), **arguments)


def log_model(model: FrozenCSForest | PathLike, name: str, **options: Any) -> Any:
    """Log the same to the current MLflow run.

    Parameters
    ----------
    model : FrozenCSForest, or the path of a model file
    name : str
        The model's name in MLflow.
    **options
        For `mlflow.pyfunc.log_model`.

    Returns
    -------
    mlflow.models.model.ModelInfo
    """
    with _arguments(model, options) as arguments:
        return _mlflow("pyfunc").log_model(name=name, **arguments)


def load_model(model_uri: PathLike, encoder: Any = None) -> FrozenCSForest:
    """Read the frozen model itself out of an MLflow model.

    Parameters
    ----------
    model_uri : str or path
        A folder, or an address of MLflow's such as "models:/name/1".
    encoder : optional
        As for `csforest.load`.

    Returns
    -------
    FrozenCSForest
    """
    folder = Path(_mlflow("artifacts").download_artifacts(str(model_uri)))
    if not (path := folder / "data" / _FILE).is_file():
        raise InputError(f"{model_uri} holds no csforest model. Give one that `save_model` wrote.")
    return load(path, encoder)
