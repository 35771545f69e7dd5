"""Domain adaptation as a scikit-learn transformer."""

from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from flowlayers._applications.adaptation.new_rows import interpolate, nearest_labels
from flowlayers._applications.adaptation.shift import shift_score
from flowlayers._applications.adaptation.transport import (
    LABELLERS,
    UNKNOWN,
    Labeller,
    LabellerMaker,
    adapt,
)
from flowlayers._base.checks import count, one_of, positive
from flowlayers._base.devices import exact
from flowlayers._base.samples import Cloud
from flowlayers._legacy.tables import upgraded_adapter
from flowlayers._stats.outliers import Fences, fences, without_outliers
from flowlayers._stats.scales import column_scales
from flowlayers.sklearn._callers import (
    require_last_step,
    require_target_scoring,
    require_transformed_target,
)
from flowlayers.sklearn._labels import (
    FOREIGN,
    as_labels,
    encode,
    find_classes,
    read_known,
    require_classes,
)
from flowlayers.sklearn._shared import TableTransformer, checked_rows, ordered, seed_of
from flowlayers.sklearn._tables import with_names, write_rows


class FlowAdapter(TableTransformer):
    """Move labelled source rows onto a target domain, so that a classifier can learn there.

    The target's labels are guessed, and each class of the source then flows down KL(q‖p) towards
    the target rows, weighted by their probability of being of that class. The columns may be
    in any units. Only source rows are ever to be transformed: in a `Pipeline`, use
    `FlowClassifier`.

    Args:
        labeller: what guesses the target's labels. "graph" is kernel ridge regression, smoothed
            along the target's neighbours. "jdot" is the paper's choice, and needs the `jdot`
            extra. Any scikit-learn classifier serves too; a clone of it is fitted.
        relabel: guess again before each step, from the rows as they then stand.
        steps: of the flow. 0 only guesses.
        shift_threshold: the rows stay as they are if `shift_score_` is below this and no target
            label is given. None always moves them.
        progress: show a progress bar.
        random_state: seeds the shuffles behind `shift_score_`; nothing else is random.

    Attributes:
        classes_: the source's classes, sorted.
        target_labels_: (m,), each target row's label, as given or else as last guessed.
        target_confidence_: (m,), the weight of that label: 1 if given. It ranks the guesses, but
            is no calibrated probability.
        shift_score_: the evidence that the domains differ in more than their class proportions,
            in standard deviations of chance.
        n_iter_: the steps taken; 0 if the rows stayed.

    Example:
        >>> source = np.random.default_rng(0).normal(size=(200, 2))
        >>> source[100:, 0] += 8
        >>> labels, target = ["cat"] * 100 + ["dog"] * 100, 1.5 * source + 20
        >>> adapter = FlowAdapter(random_state=0)
        >>> moved = adapter.fit_transform(source, labels, target=target)
        >>> moved[100:].mean(0).round().tolist(), adapter.target_labels_[[0, -1]].tolist()
        ([32.0, 20.0], ['cat', 'dog'])
    """

    __metadata_request__fit: ClassVar = {"target": True, "target_labels": True}
    _upgraded = staticmethod(upgraded_adapter)

    def __init__(
        self,
        *,
        labeller: Any = "graph",
        relabel: bool = True,
        steps: int = 8,
        shift_threshold: float | None = 3.0,
        progress: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.labeller = labeller
        self.relabel = relabel
        self.steps = steps
        self.shift_threshold = shift_threshold
        self.progress = progress
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any, *, target: Any = None, target_labels: Any = None
    ) -> "FlowAdapter":
        """Run the flow.

        Args:
            X: the source, (n, d).
            y: its classes, (n,): integers, strings or booleans.
            target: (m, d).
            target_labels: (m,), if any are known. None, NaN or −1 marks a row that has none.
        """
        self.__dict__.pop("_state", None)  # so that a failure leaves it unfitted
        steps, make_labeller = count("steps", self.steps, least=0), self._labeller_maker()
        if not isinstance(self.relabel, bool | np.bool_):
            raise ValueError(f"relabel must be True or False; got {self.relabel!r}.")
        if target is None:
            raise ValueError("The target domain is missing. Pass it as fit(X, y, target=X_target).")
        require_last_step(self)
        require_transformed_target(self)
        require_target_scoring()
        X = checked_rows(self, "X", X, reset=True)
        target = checked_rows(self, "target", target)
        y = as_labels("y", y, len(X), "X")
        self.classes_ = find_classes(y)
        labels = torch.from_numpy(encode(y, self.classes_))
        given, codes = read_known(target_labels, len(target), self.classes_)
        used = codes != FOREIGN
        known = torch.from_numpy(codes[used])

        source, goal = self._standardised(X, target[used])
        with exact(source.device):
            self.shift_score_ = shift_score(source, labels, goal, seed=seed_of(self.random_state))
            self.n_iter_ = steps if self._shifted() or (known != UNKNOWN).any() else 0
            moved, probabilities = adapt(
                source,
                labels,
                goal,
                known,
                make_labeller=make_labeller,
                relabel=self.relabel,
                steps=self.n_iter_,
                progress=self.progress,
            )
        confidence, best = probabilities.max(1)
        guesses = self.classes_[best.numpy()]
        self.target_labels_ = guesses if used.all() else given.astype(object)
        self.target_confidence_ = np.ones(len(target))
        self.target_labels_[used], self.target_confidence_[used] = guesses, confidence.numpy()
        self._state = {"source": source, "labels": labels, "displacements": moved - source}
        return self

    def fit_transform(
        self, X: Any, y: Any, *, target: Any = None, target_labels: Any = None
    ) -> Any:
        """`fit`, and return the moved rows of `X`."""
        self.fit(X, y, target=target, target_labels=target_labels)
        return self._displaced(X, checked_rows(self, "X", X), self._state["displacements"])

    def transform(self, X: Any, y: Any = None) -> Any:
        """Move more *source* rows, each as the fitted rows of its class near it were moved.

        Without `y`, a row counts as of the class of the nearest fitted row.
        """
        check_is_fitted(self)
        array = checked_rows(self, "X", X)
        rows = self._tensor(Fences(*self._fences).filled(_cloud(array).points))
        if y is None:
            row_labels = nearest_labels(rows, self._state["source"], self._state["labels"])
        else:
            y = as_labels("y", y, len(array), "X")
            row_labels = torch.from_numpy(encode(y, self.classes_))
            require_classes("y", y, row_labels.numpy() < 0, self.classes_)
        return self._displaced(X, array, interpolate(rows, row_labels, **self._state))

    def _shifted(self) -> bool:
        if self.shift_threshold is None:
            return True
        return self.shift_score_ >= positive("shift_threshold", self.shift_threshold, zero=True)

    def _labeller_maker(self) -> LabellerMaker:
        if not hasattr(self.labeller, "predict"):
            return LABELLERS[one_of("labeller", self.labeller, LABELLERS, also="a classifier")]

        def make(source: Tensor, labels: Tensor, target: Tensor) -> Labeller:
            return lambda rows, labels: self._classify(rows, labels, target)

        return make

    def _classify(self, rows: Tensor, labels: Tensor, target: Tensor) -> Tensor:
        """The guess of the user's classifier, which sees the user's own units and labels."""
        columns = getattr(self, "feature_names_in_", None)
        X, X_target = (
            with_names(points.numpy().astype(np.float64) * self._unit + self._centre, columns)
            for points in (rows, target)
        )
        model = clone(self.labeller).fit(X, self.classes_[labels.numpy()])
        if hasattr(model, "predict_proba"):
            names, weights = np.asarray(model.classes_), model.predict_proba(X_target)
        else:
            names, places = np.unique(model.predict(X_target), return_inverse=True)
            weights = np.eye(len(names))[places]
        codes = encode(names, self.classes_)
        require_classes("The labeller's output", names, codes < 0, self.classes_)
        probabilities = target.new_zeros(len(target), len(self.classes_))
        probabilities[:, codes] = torch.tensor(weights, dtype=target.dtype)
        if not probabilities.isfinite().all():
            raise ValueError(f"The labeller {model!r} gave NaN probabilities. Use another one.")
        return probabilities

    def _standardised(self, X: np.ndarray, target: np.ndarray) -> tuple[Tensor, Tensor]:
        """Both domains without outliers, in coordinates that it records."""
        found = fences(_cloud(X))
        source = Cloud(found.filled(_cloud(X).points))
        goal = without_outliers(_cloud(target))
        # A shift between the domains must not count as spread, or it would shrink its columns.
        beside = Cloud(goal.points - goal.mean() + source.mean())
        scales = column_scales(source, beside, clean=True)
        self._fences = tuple(found)
        self._centre = scales.centre.flatten().numpy()
        self._unit = scales.scale.flatten().numpy()
        return self._tensor(source.points), self._tensor(goal.points)

    def _tensor(self, points: Tensor) -> Tensor:
        """(1, n, d) to (n, d), centred and scaled in float64, after which float32 is enough."""
        return torch.from_numpy((points[0].numpy() - self._centre) / self._unit).float()

    def _displaced(self, X: Any, rows: np.ndarray, displacements: Tensor) -> Any:
        """The moved rows, in the form of `X`. An outlier stays as it is."""
        moved = rows + displacements.numpy().astype(np.float64) * self._unit
        moved = np.where(Fences(*self._fences).outliers(_cloud(rows).points)[0], rows, moved)
        return write_rows(moved.astype(rows.dtype, copy=False), ordered(self, X), self._library())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _cloud(rows: np.ndarray) -> Cloud:
    return Cloud(torch.from_numpy(np.array(rows, np.float64, order="C"))[None])
