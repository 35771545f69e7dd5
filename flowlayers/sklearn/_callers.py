"""Refusing the pipelines and searches in which an estimator with a `target` would go wrong.

Scikit-learn tells an estimator nothing about what encloses it, and the rows cannot show whether an
earlier step has seen the target. So the enclosing objects are read from the call stack.
"""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

_PASSED_OVER = ("flowlayers", "sklearn", "joblib")


def require_transformed_target(estimator: BaseEstimator) -> None:
    """Refuse a `Pipeline` whose earlier steps change X, but not the target."""
    for pipeline, before, _ in _places(estimator):
        if before and "target" not in (pipeline.transform_input or ()):
            raise ValueError(
                f"The Pipeline's step {before[0]!r} changes X but not the target, so the two are "
                'no longer comparable. Build the Pipeline with transform_input=["target"], call '
                "sklearn.set_config(enable_metadata_routing=True), and pass fit(X, y, target=...)."
            )


def require_last_step(estimator: BaseEstimator) -> None:
    """Refuse a `Pipeline` that goes on after the adapter."""
    for _, _, after in _places(estimator):
        if after:
            raise ValueError(
                f"FlowAdapter cannot stand before the step {after[0]!r} of a Pipeline, since "
                "predict would move the target's rows as if they were the source's. Use "
                "FlowClassifier(estimator, adapter=...) in the place of both."
            )


def require_target_scoring() -> None:
    """Refuse a search or a cross-validation that scores an adapted model on source rows."""
    for frame in _frames():
        if not frame.f_globals["__name__"].startswith("sklearn.model_selection"):
            continue
        scorer = frame.f_locals.get("scorer")
        scorers = getattr(scorer, "_scorers", {"": scorer}).values()
        if all(type(one).__module__.startswith("sklearn.") for one in scorers):
            raise ValueError(
                "This scoring judges held-out source rows, but an adapted model is meant for the "
                "target, so it would favour no adaptation. Pass scoring=ReverseValidation(target), "
                "or a function (model, X, y) that scores labelled target rows."
            )


def _places(estimator: BaseEstimator) -> Iterator[tuple[Pipeline, list[str], list[str]]]:
    """Each enclosing pipeline, with the names of its steps before and after `estimator`."""
    inner: Any = estimator
    for frame in _frames():
        owner = frame.f_locals.get("self")
        if owner is inner or not isinstance(owner, BaseEstimator):
            continue
        if isinstance(owner, Pipeline):
            steps = {name: step for name, step in owner.steps if step not in (None, "passthrough")}
            # A pipeline that caches its steps fits clones of them.
            alike = [name for name, step in steps.items() if type(step) is type(inner)]
            name = next((name for name in alike if steps[name] is inner), None)
            if alike:
                place = list(steps).index(name or alike[0])
                yield owner, list(steps)[:place], list(steps)[place + 1 :]
        inner = owner


def _frames() -> Iterator[FrameType]:
    """The calls between here and the user's own code, the innermost first."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        yield frame
        frame = frame.f_back
