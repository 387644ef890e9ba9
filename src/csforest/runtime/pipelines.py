"""Reach the csforest estimator at the end of a scikit-learn pipeline or search."""

from typing import Any

from csforest.errors import InputError


def _unwrapped(model: Any) -> Any:
    """Return the model inside any search or `FrozenEstimator`."""
    from sklearn.frozen import FrozenEstimator

    inner = model.estimator if isinstance(model, FrozenEstimator) else model
    inner = getattr(inner, "best_estimator_", inner)
    return model if inner is model else _unwrapped(inner)


def last_step(model: Any, X: Any) -> tuple[Any, Any]:
    """Return that estimator, and `X` as the steps before it leave it."""
    from sklearn.pipeline import Pipeline  # a command that needs none must not wait for it

    while isinstance(model := _unwrapped(model), Pipeline):
        X = model[:-1].transform(X) if len(model) > 1 else X
        model = model[-1]
    if not hasattr(model, "predict_batch"):
        raise InputError(f"The last step must be one of csforest's, not {type(model).__name__}.")
    return model, X
