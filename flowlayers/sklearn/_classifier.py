"""A classifier for the target domain, learnt from the source."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin, clone
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from flowlayers._applications.adaptation.new_rows import summary
from flowlayers._base.samples import Cloud
from flowlayers._stats.scales import column_scales
from flowlayers.sklearn._adapter import FlowAdapter
from flowlayers.sklearn._labels import as_labels, encode
from flowlayers.sklearn._shared import Versioned, checked_rows
from flowlayers.sklearn._tables import with_names


def _inner_has(method: str) -> Callable[["FlowClassifier"], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", _or_default(self.estimator)), method)


def _or_default(estimator: Any) -> Any:
    return make_pipeline(ColumnScaler(), SVC(C=10)) if estimator is None else estimator


class ColumnScaler(TransformerMixin, BaseEstimator):
    """The library's column scales, which ignore outliers and keep the geometry of pixels."""

    def fit(self, X: Any, y: Any = None) -> "ColumnScaler":
        scales = column_scales(Cloud(torch.tensor(np.asarray(X, dtype=np.float64))[None]))
        self.centre_ = scales.centre[0].numpy()
        self.scale_ = scales.scale[0].numpy()
        return self

    def transform(self, X: Any) -> np.ndarray:
        return (np.asarray(X, dtype=np.float64) - self.centre_) / self.scale_


class FlowClassifier(ClassifierMixin, Versioned):
    """Move the source onto the target, train on the moved rows, and predict for target rows.

    After other steps of a `Pipeline`, set `transform_input=["target"]`, which needs metadata
    routing. In a search, pass `scoring=ReverseValidation(target)`. Both are refused otherwise.

    Args:
        estimator: the classifier to train, by default `SVC(C=10)` on scaled columns.
        adapter: by default `FlowAdapter(random_state=0)`.

    Attributes:
        estimator_: the fitted clone of `estimator`.
        adapter_: the fitted clone of `adapter`, with the guessed labels. It holds means of source
            rows, and no row.
        classes_: the source's classes, sorted.

    Example:
        >>> source = np.linspace(0, 1, 40)[:, None] + np.repeat([[0], [3]], 20, axis=0)
        >>> model = FlowClassifier().fit(source, ["low"] * 20 + ["high"] * 20, target=source + 9)
        >>> model.predict([[9.2], [12.8]]).tolist()
        ['low', 'high']
    """

    __metadata_request__fit: ClassVar = {"target": True, "target_labels": True}

    def __init__(self, estimator: Any = None, *, adapter: FlowAdapter | None = None) -> None:
        self.estimator = estimator
        self.adapter = adapter

    def fit(
        self, X: Any, y: Any, *, target: Any = None, target_labels: Any = None
    ) -> "FlowClassifier":
        """The arguments are those of `FlowAdapter.fit`. Labelled target rows are trained on too."""
        self.__dict__.pop("estimator_", None)
        adapter = FlowAdapter(random_state=0) if self.adapter is None else clone(self.adapter)
        adapter.set_output(transform="default")
        rows = adapter.fit_transform(X, y, target=target, target_labels=target_labels)
        labels = adapter.classes_[encode(as_labels("y", y, len(rows), "X"), adapter.classes_)]
        if target_labels is not None:
            goal = checked_rows(adapter, "target", target)
            known = as_labels("target_labels", target_labels, len(goal), "target")
            codes = encode(known, adapter.classes_)
            rows = np.vstack([rows, goal[codes >= 0]])
            labels = np.concatenate([labels, adapter.classes_[codes[codes >= 0]]])
        adapter._state = summary(**adapter._state)  # noqa: SLF001
        self.adapter_ = adapter
        self.classes_ = adapter.classes_
        self.estimator_ = clone(_or_default(self.estimator)).fit(self._named(rows), labels)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The classes of rows from the *target* domain."""
        return self._ask("predict", X)

    @available_if(_inner_has("predict_proba"))
    def predict_proba(self, X: Any) -> np.ndarray:
        """Their class probabilities, (rows, classes), if the estimator gives any."""
        return self._ask("predict_proba", X)

    @available_if(_inner_has("decision_function"))
    def decision_function(self, X: Any) -> np.ndarray:
        """Their scores, if the estimator gives any."""
        return self._ask("decision_function", X)

    @property
    def n_features_in_(self) -> int:
        """The source's width."""
        return self.adapter_.n_features_in_

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The source's column names, if it had any."""
        return self.adapter_.feature_names_in_

    def _ask(self, method: str, X: Any) -> np.ndarray:
        check_is_fitted(self, "estimator_")
        return getattr(self.estimator_, method)(self._named(checked_rows(self.adapter_, "X", X)))

    def _named(self, rows: np.ndarray) -> Any:
        return with_names(rows, getattr(self, "feature_names_in_", None))


class ReverseValidation:
    """A scorer for adapting classifiers that needs no target labels (Zhong et al., 2010).

    The fitted model labels the `target`. A clone of it learns from those labels, adapts back to
    the held-out source rows, and is scored by its accuracy on them. So each score costs a fit. A
    model that swaps whole classes on the way there and back again is not found out.

    Example:
        >>> from sklearn.model_selection import GridSearchCV
        >>> source = np.linspace(0, 1, 80)[:, None] + np.repeat([[0], [3]], 40, axis=0)
        >>> model, target = FlowClassifier(adapter=FlowAdapter(random_state=0)), source[1:] + 9
        >>> search = GridSearchCV(
        ...     model, {"adapter__steps": [0, 2]}, scoring=ReverseValidation(target), cv=2
        ... )
        >>> search.fit(source, [0] * 40 + [1] * 40, target=target).best_params_
        {'adapter__steps': 2}
    """

    def __init__(self, target: Any) -> None:
        self.target = target

    def __call__(self, estimator: Any, X: Any, y: Any) -> float:
        guesses = estimator.predict(self.target)
        if len(np.unique(guesses)) < 2:  # Nothing can be learnt from one class but itself.
            return float(np.mean(np.asarray(y).ravel() == guesses[0]))
        return float(clone(estimator).fit(self.target, guesses, target=X).score(X, y))
