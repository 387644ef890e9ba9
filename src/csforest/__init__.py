"""Sets of plausible classes, with a coverage guarantee for each class, and empty for the new."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from csforest.version import __version__ as __version__

if TYPE_CHECKING:
    from csforest import metrics, report
    from csforest.errors import ArtefactWarning, CSForestWarning, InputError, SmallClassWarning
    from csforest.methods.baselines.acrf import ACRF
    from csforest.methods.baselines.acrf_shift import ACRFShift
    from csforest.methods.baselines.bcops import BCOPS
    from csforest.methods.baselines.crf import CRF
    from csforest.methods.baselines.dc import DC
    from csforest.methods.csforest import CSForest
    from csforest.methods.frozen.model import FrozenCSForest, load
    from csforest.methods.pipelines import predict_batch
    from csforest.methods.recent import sample
    from csforest.prediction import Prediction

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
    "load",
    "metrics",
    "predict_batch",
    "report",
    "sample",
]

# Names are imported on first use, so that `csforest --help` does not wait for Numba.
_HOMES = {
    "ACRF": "methods.baselines.acrf",
    "ACRFShift": "methods.baselines.acrf_shift",
    "BCOPS": "methods.baselines.bcops",
    "CRF": "methods.baselines.crf",
    "DC": "methods.baselines.dc",
    "ArtefactWarning": "errors",
    "CSForest": "methods.csforest",
    "CSForestWarning": "errors",
    "FrozenCSForest": "methods.frozen.model",
    "load": "methods.frozen.model",
    "predict_batch": "methods.pipelines",
    "sample": "methods.recent",
    "InputError": "errors",
    "Prediction": "prediction",
    "SmallClassWarning": "errors",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"csforest.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"csforest.{name}")
    raise AttributeError(f"module 'csforest' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
