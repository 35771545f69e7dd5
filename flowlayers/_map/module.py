"""A flow, kept as a map that carries new rows."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from flowlayers._base.devices import exact, readable, result_dtype, working_dtype
from flowlayers._base.fitted import FittedModule, synchronise
from flowlayers._base.gathering import pooled
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Samples, as_samples, check_pair, require_finite, row_dtype
from flowlayers._features.space import features_of
from flowlayers._legacy.maps import old_carried, old_matched, upgraded_attributes, upgraded_map
from flowlayers._map.fitting import fitted_parts
from flowlayers._map.transport import carried, matched

_TILE = 2048  # rows at a time


class FlowMap(FittedModule):
    """A map from one batch onto another: fit it once, then carry new rows.

        y = affine(curves(x)),    then for each step,    y ← y + Σₘ kₘ(y) · shiftₘ

    The fit first settles which clusters correspond. On those, `curves` bends single columns,
    `affine` matches means and covariances, and steps at landmarks follow the paper's field.
    Held-out rows choose which of these run. With no evidence of a difference, none does.

    The map is continuous, treats each row alone, and passes gradients to its input. It stays in
    float32 or wider when its model is halved. Its state holds no row, and loads into a new map.

    Args:
        keep_shares: every row stays in its cluster, whatever the clusters' proportions in each
            batch, and one that the target lacks stays apart. False matches the whole distribution.
        feature_map: a module from rows to features, among which the steps are fitted. A
            `DensityRatioPreservingMap` that has no fit gets one, on what the affine map leaves.

    Example:
        >>> target = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
        >>> transport = FlowMap().fit(3 * target + 10, target)
        >>> transport(torch.tensor([13.0, 4.0])).round(decimals=1)
        tensor([ 1., -2.])
    """

    def __init__(self, keep_shares: bool = True, feature_map: nn.Module | None = None) -> None:
        super().__init__()
        if not isinstance(keep_shares, bool):
            raise TypeError(f"keep_shares must be True or False; got {type(keep_shares).__name__}.")
        if not (feature_map is None or isinstance(feature_map, nn.Module)):
            raise TypeError(
                f"feature_map must be None or a torch.nn.Module; got {type(feature_map).__name__}. "
                "Wrap a function in a module's forward."
            )
        self.keep_shares = keep_shares
        self.feature_map = feature_map

    @torch.compiler.disable
    @torch.no_grad()
    def fit(
        self,
        source: Tensor | Samples,
        target: Tensor | Samples,
        *,
        gather: bool = True,
        process_group: Any = None,
        progress: bool = False,
    ) -> "FlowMap":
        """Learn the map, on the samples' device, and return the module itself.

        Args:
            source: (n, d), or `Samples`. Labels on both sides are the clusters; new rows need none.
            target: (m, d), or `Samples`. Its rows need not correspond to the source's.
            gather: in a distributed run, fit the rows of all ranks, which must all call `fit`.
            process_group: the ranks to fit with, if not all.
            progress: show a progress bar.
        """
        samples = {"source": as_samples("source", source), "target": as_samples("target", target)}
        device = samples["source"].points.device
        with Ranks.of(gather, process_group).guarded(device) as ranks, exact(device):
            samples = {name: pooled(name, sample, ranks) for name, sample in samples.items()}
            for name, sample in samples.items():
                require_batch(name, sample)
            ours, theirs = check_pair(samples["source"], samples["target"], "source")
            self.to(device)
            parts = fitted_parts(ours, theirs, self.keep_shares, self.feature_map, progress)
            self._keep(parts, ranks)
            if self.feature_map is not None:
                synchronise(self.feature_map, ranks)
        return self

    def forward(self, rows: Tensor) -> Tensor:
        """Carry `rows`, (d,) or (..., d), and return them in their own shape and dtype."""
        return self._by_tiles(carried, old_carried, rows).reshape(rows.shape)

    def matched(self, rows: Tensor) -> Tensor:
        """From 0 to 1 for each source row, (..., d) to (...): has the target rows of its cluster?

        It is 0 too for a row that is unlike any that `fit` saw.
        """
        return self._by_tiles(matched, old_matched, rows).reshape(rows.shape[:-1])

    def extra_repr(self) -> str:
        width = f"width={self._example.shape[-1]}" if self.is_fitted else "not fitted"
        return f"{width}, keep_shares={self.keep_shares}"

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        if self.is_fitted and self.feature_map is None:
            parts = self._parts
            if "columns" in parts:
                needs_features = parts["frame"] is not None
            else:
                needs_features = parts["centres"].shape[1] != parts["end"].shape[1]
            if needs_features:
                raise ValueError("This map was fitted with a feature_map. Build it with one, too.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_attributes(state))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FlowMap":
        """The steps stand among the feature map's features, so that is not halved either."""

        def unhalved(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return tensor.to(result.device) if result.itemsize < 4 <= tensor.itemsize else result

        return super()._apply(unhalved, recurse)

    def _migrate(self, old: dict[str, Any], version: int) -> dict[str, Any] | None:
        return upgraded_map(old)

    @property
    def _example(self) -> Tensor:
        """A part with the width and the dtype of the fitted rows."""
        parts = self._parts
        return parts["columns"]["unit"] if "columns" in parts else parts["end"]

    def _by_tiles(self, work: Callable, old_work: Callable, rows: Tensor) -> Tensor:
        self._check(rows)
        flat = rows.reshape(-1, rows.shape[-1])
        if not len(flat):
            return flat.to(result_dtype(rows))
        dtype = torch.promote_types(row_dtype(rows), working_dtype(self._example))
        parts = tree_map_only(
            Tensor, lambda t: t.to(dtype) if t.is_floating_point() else t, self._parts
        )
        if "columns" in parts:
            work = partial(work, parts, feature_map=self.feature_map)
        else:
            work = partial(old_work, parts, features=self._old_features)

        with exact(rows.device):
            require_finite("rows", flat)
            if torch.compiler.is_compiling() or len(flat) <= _TILE:
                return work(flat.to(dtype)).to(result_dtype(rows))
            tiles = (work(tile.to(dtype)).to(result_dtype(rows)) for tile in flat.split(_TILE))
            first = next(tiles)
            if first.requires_grad or not readable(first):
                return torch.cat([first, *tiles])
            result = first.new_empty(len(flat), *first.shape[1:])  # Joining would hold it twice.
            for place, tile in zip(result.split(_TILE), chain([first], tiles), strict=True):
                place.copy_(tile)
            return result

    def _old_features(self, rows: Tensor) -> Tensor:
        if self.feature_map is None:
            return rows
        return features_of(self.feature_map, "rows", rows).points.to(rows.dtype)

    def _check(self, rows: Any) -> None:
        width = self._example.shape[-1]
        if not isinstance(rows, Tensor):
            raise TypeError(
                f"rows must be a tensor; got {type(rows).__name__}. For arrays and data frames, "
                "use flowlayers.sklearn.FlowCorrector."
            )
        if rows.shape[-1:] != (width,):
            raise ValueError(
                f"rows must have shape (..., {width}), as the source had; got {tuple(rows.shape)}."
            )
        if rows.device != self._device:
            raise ValueError(
                f"rows is on {rows.device}, but the map on {self._device}. Move it with .to()."
            )


def require_batch(name: str, sample: Samples) -> None:
    """Refuse a sample that no map can be fitted to."""
    if sample.points.ndim != 2 or len(sample.points) < 2:
        raise ValueError(
            f"{name} must have shape (n, d), with two rows or more; got "
            f"{tuple(sample.points.shape)}. For one column, pass it as (n, 1). For a batch of "
            "problems, fit one FlowMap for each pair of samples."
        )
    if not readable(sample.points):
        raise ValueError("fit reads its samples, and meta tensors hold none.")
