"""Registering an operation with torch, so that autograd, compilers and `torch.func` all know it.

An operation is a function of tensors, numbers and strings, or of named tuples of those. Every
tensor has a leading batch dimension, unless its name is "table". Inside, tensors are plain: no
gradient is tracked, neither autocast nor TF32 applies, and `readable` says whether a loop may read.

Torch's operators take no tuples. So arguments are flattened on the way in, and nested again inside.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import update_wrapper
from typing import Any, ParamSpec, TypeVar, cast, get_type_hints

import torch
from torch import Tensor

from flowlayers._base.devices import exact, traced
from flowlayers._base.linalg import cast_like

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SCHEMA_TYPES: dict[Any, str] = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    bool: "bool",
    int: "int",
    float: "float",
    str: "str",
}
NO_SECOND_DERIVATIVE = (
    "flowlayers has no second derivative: the gradient of a field, a flow or a distance cannot be "
    "differentiated again, as a gradient penalty or a Hessian would. Detach the first gradient, or "
    "take finite differences of it."
)


def operation(
    shapes: Callable[..., Sequence[Tensor]],
    backward: Callable[..., dict[str, Tensor]] | None = None,
    differentiable: Sequence[str] = (),
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make an annotated function, which returns a named tuple of tensors, `torch.ops.flowlayers.*`.

    Args:
        shapes: takes the function's arguments, and returns empty tensors like its results.
        backward: takes the results, their gradients, the set of names whose gradients are wanted,
            and then the function's arguments. Returns gradients by name; a missing one is zero.
            Without it, the results carry no gradient.
        differentiable: the names that can be wanted. A member of a tuple is "argument.member".
    """

    def register(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        return cast(Any, _Operation(function, shapes, backward, differentiable))

    return register


class _Operator:
    """A torch operator on flat arguments, with its rules for shapes, gradients and `vmap`.

    Args:
        parameters: the schema's type for each argument, by name.
        count: how many tensors it returns.
    """

    def __init__(self, name: str, parameters: dict[str, str], count: int) -> None:
        self.parameters = parameters
        self.count = count
        self.is_tensor = [kind.startswith("Tensor") for kind in parameters.values()]
        inputs = ", ".join(f"{kind} {key.replace('.', '_')}" for key, kind in parameters.items())
        schema = f"({inputs}) -> ({', '.join(['Tensor'] * count)})"
        definition = torch.library.custom_op(
            f"flowlayers::{name}", self.run, mutates_args=(), schema=schema
        )
        definition.register_fake(lambda *flat: self._pack(self.empty_results(flat)))
        definition.register_autograd(self.differentiate, setup_context=self.save)
        definition.register_vmap(self._vmap)
        self.overload = getattr(torch.ops.flowlayers, name).default

    def compute(self, flat: Sequence[Any]) -> Sequence[Tensor]:
        """The results."""
        raise NotImplementedError

    def empty_results(self, flat: Sequence[Any]) -> Sequence[Tensor]:
        """Tensors with the results' shapes, for tracing."""
        raise NotImplementedError

    def gradients(self, saved: list[Any], grads: Sequence[Any], needs: Sequence[bool]) -> list[Any]:
        """One gradient or None for each argument. `saved` is the arguments, then the results."""
        raise RuntimeError(NO_SECOND_DERIVATIVE)

    def apply(self, flat: Sequence[Any]) -> Sequence[Tensor]:
        """Call the operator, by the cheapest route that the current mode allows."""
        if torch.compiler.is_compiling():
            return self._unpack(self.overload(*flat))
        function = _Direct if _unwatched(flat) else _Dispatched
        return self._unpack(function.apply(*flat, self))

    def run(self, *flat: Any) -> Any:
        """The operator's kernel."""
        tensors = [item for item in flat if isinstance(item, Tensor)]
        with torch.no_grad(), exact(tensors[0].device):
            return self._pack(_unshared(self.compute(flat), tensors))

    def save(self, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        """Keep the arguments and results for `differentiate`."""
        marked = list(zip(inputs, self.is_tensor, strict=True))
        ctx.options = [item for item, is_tensor in marked if not is_tensor]
        tensors = [item for item, is_tensor in marked if is_tensor]
        ctx.save_for_backward(*tensors, *self._unpack(output))

    def differentiate(self, ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        """Autograd's backward pass."""
        tensors = iter(ctx.saved_tensors)
        options = iter(ctx.options)
        inputs = [next(tensors if is_tensor else options) for is_tensor in self.is_tensor]
        return tuple(self.gradients([*inputs, *tensors], grads, ctx.needs_input_grad))

    def _vmap(self, info: Any, dims: Sequence[int | None], *flat: Any) -> Any:
        """The mapped dimension joins the batch."""
        folded = []
        for name, item, dim in zip(self.parameters, flat, dims, strict=True):
            if not isinstance(item, Tensor) or name.endswith("table"):
                folded.append(item)
            elif dim is None:
                folded.append(item.expand(info.batch_size, *item.shape).flatten(0, 1))
            else:
                folded.append(item.movedim(dim, 0).flatten(0, 1))
        results = self._unpack(self.overload(*folded))
        results = [result.unflatten(0, (info.batch_size, -1)) for result in results]
        return self._pack(results), self._pack([0] * self.count)

    def _pack(self, results: Sequence[Any]) -> Any:
        """Torch wants a single result bare."""
        return results[0] if self.count == 1 else tuple(results)

    def _unpack(self, results: Any) -> Sequence[Tensor]:
        return (results,) if self.count == 1 else results


class _Operation(_Operator):
    """What `operation` makes of a function. It is called with the function's own arguments."""

    def __init__(
        self,
        function: Callable[..., Any],
        shapes: Callable[..., Sequence[Tensor]],
        backward: Callable[..., dict[str, Tensor]] | None,
        differentiable: Sequence[str],
    ) -> None:
        update_wrapper(self, function)
        self.function = function
        self.shapes = shapes
        self.hints = get_type_hints(function)
        self.result_type = self.hints.pop("return")
        parameters = dict(_flat_parameters(self.hints))
        super().__init__(function.__name__, parameters, len(self.result_type._fields))
        self.backward = None
        if backward is not None:
            self.backward = _Backward(self, backward, differentiable)

    def __call__(self, *arguments: Any) -> Any:
        flat = _flatten(arguments)
        if self.backward is None:
            flat = [item.detach() if isinstance(item, Tensor) else item for item in flat]
        tracked = torch.is_grad_enabled() and any(getattr(t, "requires_grad", False) for t in flat)
        if _unwatched(flat) and not tracked:
            with torch.no_grad(), exact(flat[0].device):
                return self.function(*arguments)
        return self.result_type(*self.apply(flat))

    def nest(self, flat: Sequence[Any]) -> list[Any]:
        """The function's arguments, from the first of the flat ones."""
        return _nest(self.hints, iter(flat))

    def compute(self, flat: Sequence[Any]) -> Sequence[Tensor]:
        return self.function(*self.nest(flat))

    def empty_results(self, flat: Sequence[Any]) -> Sequence[Tensor]:
        return self.shapes(*self.nest(flat))

    def gradients(self, saved: list[Any], grads: Sequence[Any], needs: Sequence[bool]) -> list[Any]:
        assert self.backward is not None
        places = self.backward.places
        wanted = sum(needs[place] << bit for bit, place in enumerate(places))
        found = dict(zip(places, self.backward.apply([*saved, *grads, wanted]), strict=True))
        return [found.get(place) if needs[place] else None for place in range(len(self.parameters))]


class _Backward(_Operator):
    """An operation's backward pass, as an operator of its own, so that it can be traced too.

    It takes the operation's arguments, its results, their gradients, and an integer with one bit
    for each of the `differentiable` names. It returns a gradient for each; empty if not wanted.
    """

    def __init__(
        self,
        forward: _Operation,
        function: Callable[..., dict[str, Tensor]],
        differentiable: Sequence[str],
    ) -> None:
        self.forward = forward
        self.function = function
        self.names = differentiable
        self.places = [list(forward.parameters).index(name) for name in differentiable]
        results = {f"result{i}": "Tensor?" for i in range(forward.count)}
        grads = {f"grad{i}": "Tensor?" for i in range(forward.count)}
        parameters = forward.parameters | results | grads | {"wanted": "int"}
        super().__init__(f"{forward.function.__name__}_backward", parameters, len(differentiable))

    def compute(self, flat: Sequence[Any]) -> Sequence[Tensor]:
        forward = self.forward
        *outputs, bits = flat[len(forward.parameters) :]
        results = forward.result_type(*outputs[: forward.count])
        grads = forward.result_type(*outputs[forward.count :])
        wanted = {name for bit, name in enumerate(self.names) if bits >> bit & 1}
        found = self.function(results, grads, wanted, *forward.nest(flat))
        return [
            cast_like(found[name], empty) if name in wanted and name in found else empty.zero_()
            for name, empty in zip(self.names, self.empty_results(flat), strict=True)
        ]

    def empty_results(self, flat: Sequence[Any]) -> Sequence[Tensor]:
        first = next(item for item in flat if isinstance(item, Tensor))
        results = []
        for bit, place in enumerate(self.places):
            if flat[-1] >> bit & 1:
                results.append(flat[place].new_empty(flat[place].shape))
            else:
                results.append(first.new_empty(len(first), 0))
        return results


class _Dispatched(torch.autograd.Function):
    """The operator's gradient for eager calls, since `torch.func` cannot use a registered one.

    The last argument is the `_Operator`.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        *flat, operator = arguments
        return operator.overload(*flat)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        *flat, ctx.operator = inputs
        ctx.operator.save(ctx, flat, output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        return *ctx.operator.differentiate(ctx, *grads), None


class _Direct(torch.autograd.Function):
    """The same without torch's dispatcher, which costs as much as twenty small kernels."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        *flat, ctx.operator = arguments
        output = ctx.operator.run(*flat)
        ctx.operator.save(ctx, flat, output)
        return output

    backward = staticmethod(_Dispatched.backward)


def _unwatched(flat: Sequence[Any]) -> bool:
    """Whether the tensors are plain, and nothing needs to see the operator."""
    if traced() or torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack():  # noqa: SLF001
        return False
    if torch.autograd.forward_ad._current_level >= 0:  # noqa: SLF001
        return False
    tensors = (item for item in flat if isinstance(item, Tensor))
    return all(type(t) in (Tensor, torch.nn.Parameter) and not t.is_meta for t in tensors)


def _unshared(results: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Contiguous tensors with memory of their own, which torch expects of an operator."""
    taken = {tensor.untyped_storage().data_ptr() for tensor in inputs}
    own = []
    for result in results:
        shared = result.numel() and result.untyped_storage().data_ptr() in taken
        if shared or result.storage_offset() or not result.is_contiguous():
            result = result.clone(memory_format=torch.contiguous_format)
        taken.add(result.untyped_storage().data_ptr())
        own.append(result)
    return own


def _flat_parameters(hints: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, hint in hints.items():
        if hint in _SCHEMA_TYPES:
            yield prefix + name, _SCHEMA_TYPES[hint]
        else:
            yield from _flat_parameters(hint.__annotations__, f"{prefix}{name}.")


def _nest(hints: dict[str, Any], flat: Iterator[Any]) -> list[Any]:
    return [
        next(flat) if hint in _SCHEMA_TYPES else hint(*_nest(hint.__annotations__, flat))
        for hint in hints.values()
    ]


def _flatten(arguments: Sequence[Any]) -> list[Any]:
    flat = []
    for item in arguments:
        flat.extend(_flatten(item) if isinstance(item, tuple) else [item])
    return flat
