"""The modules and names of earlier releases, for their pickles. Importing this is cheap.

When a pickled class moves, is renamed or changes its fields, enter its old name here.
"""

import re
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import Any

# Each old module, and those that now hold its names.
_MODULES = {
    "conformal.hierarchy": "conformal.cells",
    "evidence.(blend|committee|kernels|voice|kinds.[a-z]+)": "",
    "evidence.(projection|space)": "scorers.space",
    "features.(design|encoding)": "data.kinds.numbers data.kinds.categories data.encoding",
    "features.(columns|framing)": "",
    "features.(keys|table)": "data.keys data.table",
    "insight.(drift|prevalence|regions)": "diagnostics.shares",
    "insight.findings": "findings",
    "insight.(groups|traits)": "discovery.groups discovery.reasons",
    "methods.baselines.(acrf|acrf_shift|bcops|crf|dc)": "estimators.baselines.methods",
    "methods.baselines.learners": "estimators.baselines.base",
    "methods.catalogue": "estimators.catalogue",
    "methods.csforest": "estimators.csforest",
    "methods.ensemble.(outcome|panel|partitions|register|scorer)": "scorers.trees core.index",
    "methods.frozen.model": "estimators.frozen",
    "methods.(pipelines|recent)": "estimators.functions",
    "evidence|evidence.kinds|features|insight|methods|methods.(baselines|ensemble|frozen)": "",
}
_RENAMED = {
    "_Indicators": "Indicators",
    "_MatrixColumns": "MatrixColumns",
    "_Measurement": "Measurement",
    "Family": "Bootstraps",
    "Grove": "ScoringForest",
    "WeightedRanks": "HeldOutRanks",
}
# Records whose fields have changed, and what stands for each in `old_records.py`.
_CHANGED = {
    **{name: f"Old{name}" for name in ("Numbers", "Categories", "Framing", "Affine", "Landmarks")},
    **{name: f"Old{name}" for name in ("Nearest", "Discriminant", "Relevant", "Ellipsoid")},
    **{name: f"Old{name}" for name in ("Linear", "Crowding")},
    **dict.fromkeys(("Outcome", "Scorer", "Voice"), "OldTuple"),
    **dict.fromkeys(("Blend", "Panel", "Register", "Schema", "Space"), "OldRecord"),
    "Committee": "OldBagged",
}


def moved(homes: str) -> Callable[[str], Any]:
    """Return the `__getattr__` for a module that has lost a pickled class to `homes`."""
    return partial(_find, homes)


def _find(homes: str, name: str) -> Any:
    if name in _CHANGED:
        homes, name = "storage.old_records", _CHANGED[name]
    for home in homes.split() if not name.startswith("__") else ():
        if found := getattr(import_module(f"csforest.{home}"), _RENAMED.get(name, name), None):
            return found
    raise AttributeError(name)


class _OldModules:
    """Tells Python's import system of the old modules, which pickle asks for by name."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        for pattern, homes in _MODULES.items() if package == "csforest" else ():
            if re.fullmatch(pattern, rest):
                return ModuleSpec(name, self, loader_state=homes, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = partial(_find, module.__spec__.loader_state)


def serve_old_modules() -> None:
    """Make the old modules importable."""
    sys.meta_path.append(_OldModules())
