"""Sets of plausible classes, with a coverage guarantee for each class, and empty for the new."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from csforest.storage.old_names import serve_old_modules
from csforest.version import __version__ as __version__

if TYPE_CHECKING:
    from csforest import metrics, report
    from csforest.errors import ArtefactWarning, CSForestWarning, InputError, SmallClassWarning
    from csforest.estimators.baselines.methods import ACRF, BCOPS, CRF, DC, ACRFShift
    from csforest.estimators.csforest import CSForest
    from csforest.estimators.frozen import FrozenCSForest, load
    from csforest.estimators.functions import predict_batch, sample
    from csforest.prediction import Prediction
    from csforest.workspace.space import Workspace

__all__ = [
    "ACRF",
    "BCOPS",
    "CRF",
    "DC",
    "ACRFShift",
    "ArtefactWarning",
    "CSForest",
    "CSForestWarning",
    "FrozenCSForest",
    "InputError",
    "Prediction",
    "SmallClassWarning",
    "Workspace",
    "load",
    "metrics",
    "predict_batch",
    "report",
    "sample",
]

# Names are imported on first use, so that `csforest --help` does not wait for Numba.
_MODULES = {
    "errors": "ArtefactWarning CSForestWarning InputError SmallClassWarning",
    "estimators.baselines.methods": "ACRF ACRFShift BCOPS CRF DC",
    "estimators.csforest": "CSForest",
    "estimators.frozen": "FrozenCSForest load",
    "estimators.functions": "predict_batch sample",
    "prediction": "Prediction",
    "workspace.space": "Workspace",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

serve_old_modules()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"csforest.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"csforest.{name}")
    raise AttributeError(f"module 'csforest' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
