"""The base class of modules that hold the result of a fit."""

import copy
import inspect
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel
from torch.utils._pytree import tree_map, tree_map_only
from typing_extensions import Self

from flowlayers._base.devices import working_dtype
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._base.samples import Samples
from flowlayers._base.state import (
    FORMAT_VERSION,
    VersionedModule,
    check_version,
    is_placeholder,
    sealed,
    unsealed,
)

_KEY = "_extra_state"
# The copies that `AveragedModel` has made of each module.
_averages: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class FittedModule(VersionedModule):
    """A module whose fitted tensors are neither parameters nor buffers.

    So optimisers, DDP, FSDP, weight averaging and half precision leave them alone. They follow the
    module's device, and its casts to float32 and float64. They are in its state dict and its
    pickles, and load into a new module whatever their shapes.

    A subclass calls `_keep` at the end of `fit` and reads `_parts`. If earlier releases stored it,
    it overrides `_migrate`.

    A deep copy is independent, with one exception. A fit cannot be averaged, so the copy inside a
    `torch.optim.swa_utils.AveragedModel` takes each new fit of the module that it was made from.

    Example:
        >>> class Centring(FittedModule):
        ...     def fit(self, rows):
        ...         self._keep({"mean": rows.mean(0)})
        ...         return self
        ...     def forward(self, rows):
        ...         return rows - self._parts["mean"]
        >>> Centring().fit(torch.tensor([[1000.0], [1001.0]])).bfloat16()(torch.tensor([1001.0]))
        tensor([0.5000])
    """

    _anchor: Tensor  # An empty buffer. FSDP moves buffers directly, so this tells the device.
    _fit: Any = None  # None before a fit. It is replaced, and never changed in place.
    _fit_device: torch.device | None = None
    _original: "FittedModule | None" = None  # of a copy that `AveragedModel` made
    _original_fit: Any = None  # the last fit that the copy has seen there

    def __init__(self) -> None:
        super().__init__()
        self._place_anchor(torch.empty(0).device)
        self._hold(None)

    @property
    def is_fitted(self) -> bool:
        """Whether a fit has been made or loaded."""
        return self._current_fit() is not None

    @property
    def _device(self) -> torch.device:
        return self._anchor.device

    @property
    def _parts(self) -> Any:
        """What `_keep` was given, on the module's device. Do not change it in place."""
        parts = self._current_fit()
        if parts is None:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted. Call fit, or load a state dict."
            )
        return parts

    def _keep(
        self, parts: dict[str, Any], ranks: Ranks = ALONE, device: torch.device | None = None
    ) -> None:
        """Replace the fit by a copy of `parts`.

        Args:
            parts: tensors, numbers, strings and None, in plain dicts and lists of any depth.
            ranks: all of them get the first one's parts.
            device: where the module moves first, such as the device of the fitted rows.
        """
        with torch.inference_mode(False):
            if device is not None:
                self.to(device)
            self._hold(tree_map(_owned, ranks.broadcast_object(parts)))
        for average in _averages.get(self, ()):  # A fit may have set parameters too.
            pairs = zip(average.parameters(), self.parameters(), strict=True)
            for theirs, ours in pairs:
                theirs.data.copy_(ours.data)

    def _migrate(self, old: dict[str, Any], version: int) -> dict[str, Any] | None:
        """The parts for state of an earlier format `version`, or None if it held no fit.

        `old` has this module's own stored parameters and buffers by name, and what its extra state
        held. It is the same for a pickle, a state dict and a sharded checkpoint.
        """
        raise NotImplementedError

    def get_extra_state(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "parts": sealed(self._current_fit())}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_version(state, type(self).__name__)
        if state["format_version"] == FORMAT_VERSION:
            parts = unsealed(state["parts"])
        else:
            old = {key: value for key, value in state.items() if key != "format_version"}
            old |= unsealed(old.pop("parts", sealed({})))
            parts = self._migrate(old, state["format_version"])
        self._hold(tree_map(_owned, parts))

    def named_buffers(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, Tensor]]:
        """From a single file, `ModelParallelStrategy` loads only the entries that this names."""
        yield from super().named_buffers(prefix, recurse, remove_duplicate)
        if not recurse:
            yield (f"{prefix}.{_KEY}" if prefix else _KEY), self._anchor

    def named_parameters(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Parameter]]:
        """DDP waits for a gradient of each parameter that this names, and a fit gives none.

        So it is told of none, and any gradient that does come is averaged by a hook.
        """
        named = list(super().named_parameters(prefix, recurse, remove_duplicate))
        ddp = None if recurse or not named else _being_built(DistributedDataParallel)
        if ddp is None or ddp.find_unused_parameters or not _trains_other_modules(ddp):
            return iter(named)
        average = partial(_average_gradient, Ranks(True, ddp.process_group))
        for _, parameter in named:
            if parameter.requires_grad:
                hook = parameter.register_post_accumulate_grad_hook(average)
                weakref.finalize(ddp, hook.remove)
        return iter(())

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for name in ("_fit", "_fit_device", "_original_fit"):
            state.pop(name, None)
        return state | {"_stored": self.get_extra_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        stored = state.pop("_stored", None)
        if stored is not None:
            state["format_version"] = stored["format_version"]
        super().__setstate__(state)
        if "_anchor" not in self._buffers:  # Formats 1 to 3 kept a fit in buffers.
            old: dict[str, Any] = {**self._parameters, **self._buffers}
            self._buffers.clear()
            stored = stored or old | {"format_version": state["format_version"]}
            tensors = (value for value in stored.values() if isinstance(value, Tensor))
            self._place_anchor(next(tensors, torch.empty(0)).device)
        self.set_extra_state(stored)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        self._current_fit()
        other = memo[id(self)] = object.__new__(type(self))
        own: dict[str, Any] = vars(self) | {
            "_warned": set(),
            "_original": None,
            "_original_fit": None,
        }
        own.pop("_compiled_call_impl", None)  # It is bound to this module.
        with torch.inference_mode(False):
            vars(other).update(copy.deepcopy(own, memo))
        if _being_built(AveragedModel) is not None:
            vars(other).update(_original=self, _original_fit=self._fit)
            _averages.setdefault(self, weakref.WeakSet()).add(other)
        elif self._original is not None and id(self._original) in memo:
            vars(other).update(_original=memo[id(self._original)])
        return other

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def converted(tensor: Tensor) -> Tensor:
            probe = fn(tensor.new_empty(0))
            if probe.dtype in (torch.float32, torch.float64) and tensor.is_floating_point():
                return _moved(tensor, probe.device, probe.dtype)
            return _moved(tensor, probe.device, tensor.dtype)

        fit = _mapped(converted, self._current_fit())
        super()._apply(fn, recurse)
        self._place_anchor(self._device)
        self._fit = fit
        self._fit_device = self._device
        return self

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: Any, *rest: Any
    ) -> None:
        if is_placeholder(state.get(prefix + _KEY)):
            state[prefix + _KEY] = self.get_extra_state()
        names = [key.removeprefix(prefix) for key in state if key.startswith(prefix)]
        entries = {name: state[prefix + name] for name in names if "." not in name}
        entries = tree_map(_read, entries)
        extra = entries.pop(_KEY, None)
        if extra is None and "format_version" in entries:  # Some formats had it as a buffer.
            extra = {"format_version": entries["format_version"]}
        if isinstance(extra, dict) and isinstance(extra.get("format_version"), Tensor):
            extra["format_version"] = int(extra["format_version"])
        if extra is not None:
            check_version(extra, type(self).__name__)
            if extra["format_version"] < FORMAT_VERSION:
                extra = entries | extra
                for name in entries.keys() - self._parameters.keys() - self._buffers.keys():
                    del state[prefix + name]
            state[prefix + _KEY] = extra
        if self._anchor.is_meta and metadata.get("assign_to_params_buffers"):
            self._place_anchor(torch.device("cpu"))
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _hold(self, fit: Any) -> None:
        self._fit = _mapped(lambda tensor: _moved(tensor, self._device, tensor.dtype), fit)
        self._fit_device = self._device
        if self._original is not None:
            self._original_fit = vars(self._original).get("_fit")

    def _current_fit(self) -> Any:
        original = self._original
        if original is not None and original._fit is not self._original_fit:  # noqa: SLF001
            self._hold(original._fit)  # noqa: SLF001
        elif self._fit_device != self._device:
            self._hold(self._fit)
        return self._fit

    def _place_anchor(self, device: torch.device) -> None:
        with torch.inference_mode(False):
            self.register_buffer("_anchor", torch.empty(0, device=device), persistent=False)


@torch.no_grad()
def synchronise(module: nn.Module, ranks: Ranks) -> None:
    """Give every rank the first one's parameters, buffers and fits.

    Sharded parameters are left alone: each rank holds its own part of one shared tensor.
    """
    if ranks.size == 1:
        return
    for tensor in (*module.parameters(), *module.buffers()):
        if tensor.numel() and not is_sharded(tensor):
            tensor.copy_(ranks.broadcast(tensor))
    for part in module.modules():
        if isinstance(part, FittedModule):
            part.set_extra_state(ranks.broadcast_object(part.get_extra_state()))


def is_sharded(tensor: Any) -> bool:
    """By `fully_shard`, by tensor parallelism, or by the older FSDP."""
    marks = ("device_mesh", "_is_flat_param", "_fsdp_flattened")
    return any(hasattr(tensor, mark) for mark in marks)


def _mapped(function: Callable[[Tensor], Tensor], fit: Any) -> Any:
    """`fit` with `function` applied to each of its tensors."""
    fit = tree_map_only(Samples, lambda sample: sample.map(function), fit)
    return tree_map_only(Tensor, function, fit)


def _moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    if tensor.device == device and tensor.dtype == dtype:
        return tensor
    with torch.inference_mode(False):
        if tensor.is_meta:
            return torch.empty_like(tensor, device=device, dtype=dtype)
        return tensor.to(device, dtype)


def _owned(value: Any) -> Any:
    """A copy with a storage of its own, since a slice is saved with all that it was cut from."""
    if isinstance(value, Tensor):
        dtype = working_dtype(value) if value.is_floating_point() else value.dtype
        with torch.inference_mode(False):
            return value.detach().to(dtype, memory_format=torch.contiguous_format, copy=True)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"A checkpoint cannot hold a {type(value).__name__} among the fitted parts.")


def _read(value: Any) -> Any:
    """`FSDPStrategy` loads a single file lazily, and passes stand-ins for its tensors."""
    return value._load_tensor() if hasattr(value, "_load_tensor") else value  # noqa: SLF001


def _being_built(wrapper: type) -> Any:
    """The `wrapper` whose `__init__` has called this, or None. Torch gives no other sign of it."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "__init__" and isinstance(frame.f_locals.get("self"), wrapper):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


def _trains_other_modules(model: nn.Module) -> bool:
    others = (part for part in model.modules() if not isinstance(part, FittedModule))
    return any(p.requires_grad for part in others for p in part.parameters(recurse=False))


def _average_gradient(ranks: Ranks, parameter: Any) -> None:
    parameter.grad.copy_(ranks.all_reduce(parameter.grad)[0] / ranks.size)
