"""A value with a gradient that was computed apart from it."""

from typing import Any, NamedTuple

from torch import Tensor

from flowlayers._ops.registry import operation


class _Value(NamedTuple):
    value: Tensor  # (batch,)


def with_gradient(value: Tensor, points: Tensor, gradient: Tensor) -> Tensor:
    """The scalar `value`, whose gradient in `points` is `gradient`. A second derivative raises."""
    return given_gradient(value[None], points[None], gradient.reshape(1, *points.shape)).value[0]


def _backward(
    _: Any, grad: _Value, wanted: set[str], value: Tensor, points: Tensor, gradient: Tensor
) -> dict[str, Tensor]:
    return {"points": grad.value.view(-1, *(1,) * (gradient.ndim - 1)) * gradient}


@operation(lambda value, *_: [value.new_empty(value.shape)], _backward, ("points",))
def given_gradient(value: Tensor, points: Tensor, gradient: Tensor) -> _Value:
    """`with_gradient` for a batch."""
    return _Value(value)
