"""Batch correction as a scikit-learn transformer."""

from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from flowlayers._base.samples import Samples
from flowlayers._map.module import FlowMap
from flowlayers.sklearn._labels import as_labels, is_missing
from flowlayers.sklearn._shared import TableTransformer, checked_rows, ordered
from flowlayers.sklearn._tables import write_rows


class FlowCorrector(TableTransformer):
    """Correct a batch effect: make the rows of one batch look like those of a reference batch.

    It fits an `fl.FlowMap`, and needs no labels and no paired rows. Transform only rows of the
    batch that it was fitted on, old or new.

    Args:
        keep_shares: every row stays of its kind, whatever the kinds' shares in each batch. False
            matches the whole distribution.
        progress: show a progress bar.

    Attributes:
        map_: the fitted `fl.FlowMap`, in float64.

    Example:
        >>> reference = np.random.default_rng(0).normal(size=(300, 2))
        >>> corrector = FlowCorrector().fit(2 * reference + 5, target=reference)
        >>> corrector.transform([[7.0, 1.0]]).round(1).tolist()
        [[1.0, -2.0]]
    """

    __metadata_request__fit: ClassVar = {"target": True}

    keep_shares = True  # Pickles of format version 2 lack it.

    def __init__(self, keep_shares: bool = True, *, progress: bool = False) -> None:
        self.keep_shares, self.progress = keep_shares, progress

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        target: Any = None,
        target_labels: Any = None,
        weights: Any = None,
    ) -> "FlowCorrector":
        """Learn the map from the batch `X`, (n, d), onto `target`, (m, d).

        `y`, (n,), and `target_labels`, (m,), name each row's kind, by numbers or by text. Without
        `target_labels`, `y` is ignored. `weights`, (n,), weigh the rows of `X`.
        """
        self.__dict__.pop("map_", None)  # so that a failure leaves it unfitted
        if target is None:
            raise ValueError("The reference batch is missing. Pass it as fit(X, target=reference).")
        batches = checked_rows(self, "X", X, reset=True), checked_rows(self, "target", target)
        if min(map(len, batches)) < 2:
            raise ValueError("X and target need at least two rows each; got 1 sample.")
        ours, theirs = _kinds(y, target_labels, *map(len, batches))
        source = Samples(
            _tensor(batches[0]), weights=None if weights is None else _tensor(weights), labels=ours
        )
        reference = Samples(_tensor(batches[1]), labels=theirs)
        self.map_ = FlowMap(self.keep_shares).fit(source, reference, progress=self.progress)
        return self

    def transform(self, X: Any) -> Any:
        """The corrected rows. Each depends on no other row of `X`."""
        check_is_fitted(self, "map_")
        rows = checked_rows(self, "X", X)
        corrected = self.map_(_tensor(rows)).numpy().astype(rows.dtype, copy=False)
        return write_rows(corrected, ordered(self, X), self._library())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _kinds(y: Any, target_labels: Any, n: int, m: int) -> tuple[Any, Any]:
    """Both sides' labels as integers, with one numbering."""
    if target_labels is None:
        return None, None
    if y is None:
        raise ValueError("target_labels needs the labels of X too. Pass them as fit(X, y, ...).")
    numbers: dict[Any, int] = {}
    sides = []
    for name, labels, size, owner in (
        ("y", y, n, "X"),
        ("target_labels", target_labels, m, "target"),
    ):
        values = as_labels(name, labels, size, owner)
        if (missing := is_missing(values)).any():
            raise ValueError(
                f"{name} has no label in row {missing.argmax()}. Fit on the labelled rows, or "
                "leave target_labels out."
            )
        sides.append(
            torch.tensor([numbers.setdefault(value, len(numbers)) for value in values.tolist()])
        )
    return sides[0], sides[1]


def _tensor(rows: Any) -> torch.Tensor:
    return torch.from_numpy(np.array(rows, dtype=np.float64, order="C"))
