"""Registering an operation with torch, so that autograd, compilers and `torch.func` all know it.

An operation is a function of tensors, numbers and words, or of named tuples of those. Every tensor
has a leading batch dimension, unless its name is "table". Inside, tensors are plain: no gradient
is tracked, neither autocast nor TF32 applies, and `readable` says whether a loop may read them.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_type_hints

import torch
from torch import Tensor

from flowlayers._base.devices import exact, traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_TYPES: dict[Any, str] = {Tensor: "Tensor", Tensor | None: "Tensor?"}
_TYPES |= {kind: kind.__name__ for kind in (bool, int, float, str)}
_PLAIN = Tensor, torch.nn.Parameter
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

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        hints = get_type_hints(function)
        result, name = hints.pop("return"), function.__name__
        fields, count = list(_fields(hints)), len(result._fields)
        places = [[field for field, _ in fields].index(field) for field in differentiable]

        def nested(flat: Sequence[Any]) -> list[Any]:
            return _nested(hints, iter(flat))

        def backward_shapes(*flat: Any) -> list[Tensor]:
            nothing = next(t for t in flat if isinstance(t, Tensor))
            return [
                flat[place].new_empty(flat[place].shape)
                if flat[-1] >> bit & 1
                else nothing.new_empty(len(nothing), 0)
                for bit, place in enumerate(places)
            ]

        def backward_values(*flat: Any) -> list[Tensor]:
            assert backward is not None
            wanted = {field for bit, field in enumerate(differentiable) if flat[-1] >> bit & 1}
            results, grads = flat[len(fields) : -count - 1], flat[-count - 1 : -1]
            found = backward(result(*results), result(*grads), wanted, *nested(flat))
            return [
                found[field].to(blank.dtype)
                if field in found and field in wanted
                else blank.zero_()
                for field, blank in zip(differentiable, backward_shapes(*flat), strict=True)
            ]

        def pull(saved: list[Any], grads: Sequence[Any], needs: Sequence[bool]) -> list[Any]:
            mask = sum(needs[place] << bit for bit, place in enumerate(places))
            found = dict(zip(places, pulled(*saved, *grads, mask), strict=True))
            return [found.get(place) if needs[place] else None for place in range(len(fields))]

        if backward is not None:
            more = [(f"{kind}{i}", "Tensor?") for kind in ("result", "grad") for i in range(count)]
            more.append(("wanted", "int"))
            pulled = _define(
                f"{name}_backward", fields + more, len(places), backward_values, backward_shapes
            )
        run = _define(
            name,
            fields,
            count,
            lambda *flat: function(*nested(flat)),
            lambda *flat: shapes(*nested(flat)),
            pull,
        )

        @wraps(function)
        def call(*arguments: Any) -> Any:
            flat = _flat(arguments)
            tracked = backward and torch.is_grad_enabled()
            if _unwatched(flat) and not (
                tracked and any(getattr(t, "requires_grad", 0) for t in flat)
            ):
                with torch.no_grad(), exact(flat[0].device):
                    return function(*arguments)
            if backward is None:
                flat = [item.detach() if isinstance(item, Tensor) else item for item in flat]
            return result(*run(*flat))

        return call

    return register


def _refuse(*_: Any) -> list[Any]:
    raise RuntimeError(NO_SECOND_DERIVATIVE)


def _define(
    name: str,
    fields: list[tuple[str, str]],
    count: int,
    values: Callable[..., Sequence[Tensor]],
    shapes: Callable[..., Sequence[Tensor]],
    pull: Callable[..., list[Any]] = _refuse,
) -> Callable[..., Sequence[Tensor]]:
    """One operator on flat arguments, with its rules for shapes, gradients and `vmap`."""
    parameters = ", ".join(f"{kind} {field.replace('.', '_')}" for field, kind in fields)
    tensors = [i for i, (_, kind) in enumerate(fields) if kind.startswith("Tensor")]
    batched = [i for i in tensors if not fields[i][0].endswith("table")]

    def packed(results: Sequence[Tensor]) -> Any:
        return results[0] if count == 1 else tuple(results)

    def unpacked(results: Any) -> Sequence[Tensor]:
        return (results,) if count == 1 else results

    def run(*flat: Any) -> Any:
        with torch.no_grad(), exact(flat[tensors[0]].device):
            return packed(_unshared(values(*flat), [flat[i] for i in tensors]))

    def save(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.options = [None if i in tensors else item for i, item in enumerate(inputs)]
        ctx.save_for_backward(*(inputs[i] for i in tensors), *unpacked(output))

    def differentiate(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        saved = iter(ctx.saved_tensors)
        inputs = [next(saved) if i in tensors else item for i, item in enumerate(ctx.options)]
        return tuple(pull([*inputs, *saved], grads, ctx.needs_input_grad))

    def fold(info: Any, dims: Sequence[int | None], *flat: Any) -> Any:
        """The mapped dimension joins the batch."""
        items, size = list(flat), info.batch_size
        for i in batched:
            if (item := items[i]) is not None:
                item = (
                    item.expand(size, *item.shape) if dims[i] is None else item.movedim(dims[i], 0)
                )
                items[i] = item.flatten(0, 1)
        results = [t.unflatten(0, (size, -1)) for t in unpacked(operator(*items))]
        return packed(results), 0 if count == 1 else (0,) * count

    schema = f"({parameters}) -> ({', '.join(['Tensor'] * count)})"
    definition = torch.library.custom_op(f"flowlayers::{name}", run, mutates_args=(), schema=schema)
    definition.register_fake(lambda *flat: packed(shapes(*flat)))
    definition.register_autograd(differentiate, setup_context=save)
    definition.register_vmap(fold)
    operator = getattr(torch.ops.flowlayers, name).default

    class Function(torch.autograd.Function):
        """The same gradient for eager calls. `torch.func` cannot use an operator's own."""

        generate_vmap_rule = True
        setup_context = staticmethod(save)
        backward = staticmethod(differentiate)

        @staticmethod
        def forward(*flat: Any) -> Any:
            return operator(*flat)

    class Direct(torch.autograd.Function):
        """The same again without the dispatcher, which costs as much as twenty small kernels."""

        backward = staticmethod(differentiate)

        @staticmethod
        def forward(ctx: Any, *flat: Any) -> Any:
            save(ctx, flat, output := run(*flat))
            return output

    def call(*flat: Any) -> Sequence[Tensor]:
        if torch.compiler.is_compiling():
            return unpacked(operator(*flat))
        return unpacked((Direct if _unwatched(flat) else Function).apply(*flat))

    return call


def _unwatched(flat: Sequence[Any]) -> bool:
    """Whether the tensors are plain, and nothing needs to see the operator."""
    if traced() or torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack():  # noqa: SLF001
        return False
    if torch.autograd.forward_ad._current_level >= 0:  # noqa: SLF001
        return False
    return all(type(t) in _PLAIN and not t.is_meta for t in flat if isinstance(t, Tensor))


def _unshared(results: Sequence[Tensor], inputs: Sequence[Tensor | None]) -> list[Tensor]:
    """Contiguous tensors with memory of their own, which torch expects of an operator."""
    taken = {t.untyped_storage().data_ptr() for t in inputs if t is not None}
    own = []
    for result in results:
        shared = result.numel() and result.untyped_storage().data_ptr() in taken
        if shared or result.storage_offset() or not result.is_contiguous():
            result = result.clone(memory_format=torch.contiguous_format)
        taken.add(result.untyped_storage().data_ptr())
        own.append(result)
    return own


def _fields(hints: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, kind in hints.items():
        if kind in _TYPES:
            yield prefix + name, _TYPES[kind]
        else:
            yield from _fields(kind.__annotations__, f"{prefix}{name}.")


def _nested(hints: dict[str, Any], flat: Iterator[Any]) -> list[Any]:
    return [
        next(flat) if kind in _TYPES else kind(*_nested(kind.__annotations__, flat))
        for kind in hints.values()
    ]


def _flat(arguments: Sequence[Any]) -> list[Any]:
    flat = []
    for item in arguments:
        flat.extend(_flat(item) if isinstance(item, tuple) else [item])
    return flat
