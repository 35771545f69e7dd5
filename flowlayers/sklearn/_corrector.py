"""Batch correction as a scikit-learn transformer."""

from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from flowlayers._base.samples import Samples
from flowlayers._legacy.tables import upgraded_corrector
from flowlayers._map.integration import integrate
from flowlayers._map.module import FlowMap
from flowlayers.sklearn._labels import as_labels, is_missing
from flowlayers.sklearn._shared import TableTransformer, checked_rows, ordered
from flowlayers.sklearn._tables import Table, positions_of, write_rows
from flowlayers.sklearn._text import respellings


class FlowCorrector(TableTransformer):
    """Correct batch effects: map many batches into one space, or one batch onto a reference.

    It fits an `fl.FlowMap` for each batch, and needs no labels and no paired rows.

    Args:
        keep_shares: every row stays in its cluster, whatever the clusters' proportions in each
            batch. False matches the whole distribution.
        passthrough: names or positions of columns that come back untouched, such as ids and text.
            A `target` has them too.
        progress: show a progress bar.

    Attributes:
        maps_: after a fit with `batches`, a dict from each batch to its `fl.FlowMap`, in float64.
        map_: after a fit without them, the one map.

    Example:
        >>> rows = np.random.default_rng(0).normal(size=(300, 2))
        >>> corrector = FlowCorrector().fit(2 * rows + 5, target=rows)
        >>> corrector.transform([[7.0, 1.0]]).round(1).tolist()
        [[1.0, -2.0]]
        >>> days = ["Monday"] * 300 + ["Tuesday"] * 300
        >>> both = FlowCorrector().fit_transform(np.vstack([rows, rows + 5]), batches=days)
        >>> np.allclose(both[:300], both[300:], atol=0.05)
        True
    """

    __metadata_request__fit: ClassVar = {"target": True, "batches": True}
    __metadata_request__transform: ClassVar = {"batches": True}

    _upgraded = staticmethod(upgraded_corrector)

    def __init__(
        self, keep_shares: bool = True, *, passthrough: Any = None, progress: bool = False
    ) -> None:
        self.keep_shares = keep_shares
        self.passthrough = passthrough
        self.progress = progress

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        batches: Any = None,
        target: Any = None,
        target_labels: Any = None,
        weights: Any = None,
    ) -> "FlowCorrector":
        """Learn the maps of the rows `X`, (n, d).

        Args:
            y: each row's cluster, by number or text. Beside a `target` it counts only with
                `target_labels`, (m,). Continuous values are ignored.
            batches: each row's batch, (n,). Without it, `X` is one batch.
            target: a reference batch, (m, d). Without it, a large, varied batch stays as it is.
            weights: of the rows of `X`, (n,).
        """
        for fitted in ("map_", "maps_"):  # so that a failure leaves it unfitted
            self.__dict__.pop(fitted, None)
        if target is None and batches is None:
            raise ValueError(
                "The reference batch is missing. Pass it as fit(X, target=reference), or name each "
                "row's batch with fit(X, batches=ids)."
            )
        if target is None and target_labels is not None:
            raise ValueError("target_labels needs a target. For the labels of X, pass y alone.")
        self._passed = []
        if self.passthrough is not None:
            self._passed = sorted({*positions_of("passthrough", self.passthrough, Table(X).names)})
        rows = _tensor(checked_rows(self, "X", X, reset=True, passed=self._passed))
        weights = None if weights is None else _tensor(weights)
        labels = reference = None
        if target is not None:
            theirs = _tensor(checked_rows(self, "target", target, passed=self._passed))
            if min(len(rows), len(theirs)) < 2:
                raise ValueError("X and target need at least two rows each; got 1 sample.")
            labels, their_labels = _clusters(y, target_labels, len(rows), len(theirs))
            reference = Samples(theirs, labels=their_labels)
        elif y is not None and not _is_continuous(y):
            labels = _numbered(_complete("y", y, len(rows), "X"))
        source = Samples(rows, weights=weights, labels=labels)

        if batches is None:
            assert reference is not None
            self.map_ = FlowMap(self.keep_shares).fit(source, reference, progress=self.progress)
        else:
            self.maps_ = self._integrated(source, _rows_by_batch(batches, len(rows)), reference)
        return self

    def transform(self, X: Any, batches: Any = None) -> Any:
        """The corrected rows of fitted `batches`. Each depends on no other row."""
        check_is_fitted(self, ["map_", "maps_"], all_or_any=any)
        if (batches is None) == hasattr(self, "maps_"):
            raise ValueError(
                "Pass batches to both fit and transform, or to neither. In a Pipeline, that takes "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        given = checked_rows(self, "X", X, passed=self._passed)
        rows = _tensor(given)
        if batches is None:
            rows = self.map_(rows)
        else:
            for batch, index in _rows_by_batch(batches, len(rows), list(self.maps_)).items():
                rows[index] = self.maps_[batch](rows[index])
        corrected = rows.numpy().astype(given.dtype, copy=False)
        return write_rows(corrected, ordered(self, X), self._library(), self._passed)

    def fit_transform(self, X: Any, y: Any = None, *, batches: Any = None, **options: Any) -> Any:
        """`fit`, and then `transform` of the same rows."""
        named = {} if batches is None else {"batches": batches}
        return self.fit(X, y, **named, **options).transform(X, **named)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _integrated(
        self, source: Samples, batches: dict[Any, torch.Tensor], reference: Samples | None
    ) -> dict[Any, FlowMap]:
        samples = {name: source.map(lambda part, i=i: part[i]) for name, i in batches.items()}  # type: ignore[misc]
        if reference is not None:
            samples[_TARGET] = reference
        key = None if reference is None else _TARGET
        maps = integrate(samples, key, keep_shares=self.keep_shares, progress=self.progress)
        return {name: maps[name] for name in batches}


_TARGET = ("target",)  # the reference among the batches, whose own names are numbers or text


def _rows_by_batch(batches: Any, size: int, known: list[Any] | None = None) -> dict[Any, Any]:
    """Each batch's rows. Names that differ only in case, spaces or Unicode form are one batch."""
    names = _complete("batches", batches, size, "X")
    distinct = list(dict.fromkeys(names))
    spellings = respellings(distinct, distinct if known is None else known)
    rows: dict[Any, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(spellings.get(name, name), []).append(row)
    if known is not None and (new := [name for name in rows if name not in known]):
        raise ValueError(
            f"The batch {new[0]!r} was not among those of fit, {known}. To add a batch, map it "
            "onto the corrected rows: FlowCorrector().fit(new_batch, target=corrected)."
        )
    return {name: torch.tensor(index) for name, index in rows.items()}


def _clusters(y: Any, target_labels: Any, n: int, m: int) -> tuple[Any, Any]:
    """Both sides' labels as integers, with one numbering."""
    if target_labels is None:
        return None, None
    if y is None:
        raise ValueError("target_labels needs the labels of X too. Pass them as fit(X, y, ...).")
    labels = _complete("y", y, n, "X") + _complete("target_labels", target_labels, m, "target")
    return _numbered(labels).split([n, m])


def _is_continuous(y: Any) -> bool:
    """A pipeline hands on the answers of a regression, too."""
    values = np.asarray(y)
    return values.dtype.kind == "f" and bool((values % 1 > 0).any())


def _numbered(labels: list[Any]) -> torch.Tensor:
    distinct = list(dict.fromkeys(labels))
    numbers = {label: number for number, label in enumerate(distinct)}
    numbers |= {label: numbers[usual] for label, usual in respellings(distinct, distinct).items()}
    return torch.tensor([numbers[label] for label in labels])


def _complete(name: str, labels: Any, size: int, owner: str) -> list[Any]:
    values = as_labels(name, labels, size, owner)
    if (missing := is_missing(values)).any():
        raise ValueError(f"{name} has no label in row {missing.argmax()}. Label or drop such rows.")
    return values.tolist()


def _tensor(rows: Any) -> torch.Tensor:
    return torch.from_numpy(np.array(rows, dtype=np.float64, order="C"))
