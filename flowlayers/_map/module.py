"""A flow, kept as a map that carries new rows."""

import copy
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from flowlayers._base.deferred import checking
from flowlayers._base.devices import exact, readable, result_dtype, working_dtype
from flowlayers._base.gathering import gather_samples
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Samples, as_samples, check_pair, require_finite
from flowlayers._base.state import FORMAT_VERSION, VersionedModule, check_version, sealed, unsealed
from flowlayers._map.fitting import fitted_parts
from flowlayers._map.parts import Parts

_TILE = 2048  # rows at a time
_WIDE = (torch.float32, torch.float64)


class FlowMap(VersionedModule):
    """A map from one batch onto another: fit it once, then carry new rows.

        y = affine(curves(x)),    map(x) = y + Σ height · bump(|y − centre|)

    `curves` bends single columns, `affine` matches means and covariances, and the bumps hold some
    steps along the paper's field. Held-out rows choose which of these run, and how far. Counts
    keep their zeros and bounds.

    The map is continuous, treats each row alone, and passes gradients to its input. It stays in
    float32 or wider when its model is halved. Its state dict loads into a new `FlowMap()`.

    Args:
        keep_shares: every row stays of its kind, whatever the kinds' shares in each batch, and a
            kind that the target lacks stays apart. False matches the whole distribution.
        feature_map: a module from rows to features, among which the steps are fitted. A
            `DensityRatioPreservingMap` that has no fit gets one, on what the affine map leaves.

    Example:
        >>> target = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
        >>> transport = FlowMap().fit(3 * target + 10, target)
        >>> transport(torch.tensor([13.0, 4.0])).round(decimals=1)
        tensor([ 1., -2.])
    """

    end: Tensor
    _fitted: bool
    _present: Tensor  # above 0 once a fit has arrived, also by a copy from buffer to buffer

    def __init__(self, keep_shares: bool = True, feature_map: nn.Module | None = None) -> None:
        super().__init__()
        if not isinstance(keep_shares, bool):
            raise TypeError(f"keep_shares must be True or False; got {type(keep_shares).__name__}.")
        if not (feature_map is None or isinstance(feature_map, nn.Module)):
            raise TypeError(
                f"feature_map must be None or a torch.nn.Module; got {type(feature_map).__name__}. "
                "Wrap a function in a module's forward."
            )
        self.keep_shares, self.feature_map = keep_shares, feature_map
        self._copies: WeakSet[FlowMap] = WeakSet()
        self._hold({}, torch.empty(0).device)

    @torch.compiler.disable
    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(
        self,
        source: Tensor | Samples,
        target: Tensor | Samples,
        *,
        gather: bool = False,
        progress: bool = False,
    ) -> "FlowMap":
        """Learn the map, on the samples' device, and return the module itself.

        Args:
            source: (n, d), or `Samples`. Labels on both sides are the kinds; new rows need none.
            target: (m, d), or `Samples`. Its rows need not correspond to the source's.
            gather: use the rows of all ranks, which must all call `fit`, and get the same map.
                Otherwise each fits its own rows, and DDP spreads the first rank's map.
            progress: show a progress bar.
        """
        samples: dict[str, Any] = {"source": source, "target": target}
        samples = {name: as_samples(name, sample) for name, sample in samples.items()}
        device = samples["source"].points.device
        with Ranks(gather).guarded(device) as ranks, exact(device):
            for name, sample in samples.items():
                samples[name] = gather_samples(name, sample, ranks)[0] or sample
                if samples[name].points.ndim != 2 or len(samples[name].points) < 2:
                    raise ValueError(
                        f"{name} must have shape (n, d), with two rows or more; got "
                        f"{tuple(sample.points.shape)}. For one column, pass it as (n, 1). "
                        "For a batch, fit one FlowMap for each pair of samples."
                    )
                if not readable(sample.points):
                    raise ValueError("fit reads its samples, and meta tensors hold none.")
            with checking():
                ours, theirs = check_pair(samples["source"], samples["target"], "source")
            if self.feature_map is not None:
                self.feature_map.to(device)
            parts = fitted_parts(ours, theirs, self.keep_shares, self.feature_map, progress)
            self._hold({k: ranks.broadcast(t) for k, t in parts._asdict().items()}, device)
        return self

    def forward(self, rows: Tensor) -> Tensor:
        """Carry `rows`, (d,) or (..., d), and return them in their own shape and dtype."""
        return self._by_tiles(Parts.carried, rows).reshape(rows.shape)

    def matched(self, rows: Tensor) -> Tensor:
        """From 0 to 1 for each source row, (..., d) to (...): has the target rows of its kind?

        It is 0 too for a row that is unlike any that `fit` saw.
        """
        if self.end.numel() and not self.get_buffer("marks").numel():
            raise RuntimeError("An earlier release stored this map. For matched, call fit again.")
        return self._by_tiles(Parts.matched, rows).reshape(rows.shape[:-1])

    def extra_repr(self) -> str:
        width = f"width={self.end.shape[-1]}" if self._fitted else "not fitted"
        return f"{width}, keep_shares={self.keep_shares}"

    def get_extra_state(self) -> dict[str, Any]:
        parts = self._parts()._asdict() if self._has_fit() else {}
        return {"format_version": FORMAT_VERSION, "parts": sealed(parts)}

    def set_extra_state(self, state: Any) -> None:
        check_version(state, "FlowMap")
        parts = unsealed(state["parts"])
        if (
            self.feature_map is None
            and parts
            and parts["centres"].shape[1] != parts["end"].shape[1]
        ):
            raise ValueError("This map was fitted with a feature_map. Build it with one, too.")
        self._hold(parts, self.end.device)

    def _by_tiles(self, work: Callable[..., Tensor], rows: Tensor) -> Tensor:
        self._check(rows)
        flat, dtype = rows.reshape(-1, rows.shape[-1]), working_dtype(rows, self.end)
        parts = Parts(*(part.to(dtype) for part in self._parts()))
        with exact(rows.device), checking():
            require_finite("rows", flat)
            if torch.compiler.is_compiling() or 0 < len(flat) <= _TILE:
                return work(parts, flat.to(dtype), self.feature_map).to(result_dtype(rows))
            if not len(flat):
                return flat.to(result_dtype(rows))
            tiles = (work(parts, t.to(dtype), self.feature_map) for t in flat.split(_TILE))
            first = next(tiles).to(result_dtype(rows))
            if first.requires_grad or not readable(first):
                return torch.cat([first, *(tile.to(first) for tile in tiles)])
            result = first.new_empty(len(flat), *first.shape[1:])  # Joining would hold it twice.
            result[:_TILE] = first
            for place, tile in zip(result.split(_TILE)[1:], tiles, strict=True):
                place.copy_(tile)
            return result

    def _parts(self) -> Parts:
        return Parts(*(getattr(self, name) for name in Parts._fields))

    def _has_fit(self) -> bool:
        if not self._fitted and self.end.numel() and readable(self._present):
            self._fitted = bool(self._present > 0)
        return self._fitted

    def _hold(self, parts: dict[str, Tensor], device: torch.device, fitted: bool = True) -> None:
        """Copies that have no fit get buffers of these shapes, for `AveragedModel` to fill."""
        self._fitted = fitted and bool(parts) and parts["end"].numel() > 0
        parts = parts | {"_present": torch.tensor(float(self._fitted))}
        with torch.inference_mode(False):
            for name in (*Parts._fields, "_present"):
                part = parts.get(name, torch.empty(0)).detach()
                part = part.to(device, working_dtype(part), copy=True).contiguous()
                self.register_buffer(name, part, persistent=False)
        for other in self._copies:
            if not other._has_fit():  # noqa: SLF001
                other._hold(parts, other.end.device, fitted=False)  # noqa: SLF001

    def _check(self, rows: Any) -> None:
        if not self._has_fit():
            raise RuntimeError(
                "This FlowMap is not fitted. Call fit(source, target), or load a state dict."
            )
        if not isinstance(rows, Tensor):
            raise TypeError(
                f"rows must be a tensor; got {type(rows).__name__}. For arrays and data frames, "
                "use flowlayers.sklearn.FlowCorrector."
            )
        if rows.shape[-1:] != self.end.shape[-1:]:
            raise ValueError(
                f"rows must have shape (..., {self.end.shape[-1]}), as the source had; got "
                f"{tuple(rows.shape)}."
            )
        if rows.device != self.end.device:
            raise ValueError(
                f"rows is on {rows.device}, but the map on {self.end.device}. Move it with .to()."
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FlowMap":
        """Half precision would round the knots onto each other."""
        before: dict[str, Any] = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, old in before.items():
            if (new := self.get_buffer(name)).dtype not in _WIDE:
                self._buffers[name] = old.to(new.device)
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "knots" in state:  # Format versions 1 and 2 had an entry for each part.
            version = state.pop(prefix + "format_version", None)
            names = [name for name in Parts._fields if prefix + name in state]
            parts = {name: state.pop(prefix + name) for name in names}
            state[prefix + "_extra_state"] = {
                "format_version": None if version is None else int(version),
                "parts": sealed(parts if parts["end"].numel() else {}),
            }
        super()._load_from_state_dict(state, prefix, *rest)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_copies"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._copies = WeakSet()
        if "keep_shares" not in state:  # format versions 1 and 2
            self.keep_shares, self.feature_map = True, None
            del self._buffers["format_version"]
            self._hold({name: self.get_buffer(name) for name in self._buffers}, self.end.device)

    def __deepcopy__(self, memo: dict) -> "FlowMap":
        other = memo[id(self)] = object.__new__(type(self))
        other.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        self._copies.add(other)
        return other
