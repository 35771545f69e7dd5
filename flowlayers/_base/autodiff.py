"""Derivatives of a user's function, in every grad mode."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import transformed


def vjp(function: Callable[[Tensor], Any], x: Tensor) -> tuple[Any, Callable[[Tensor], Tensor]]:
    """`function(x)` and the map u -> Jᵀu, also under `no_grad` and inference mode.

    Both are differentiable exactly when `function(x)` would have been, and no `.grad` is touched.
    A function that passes no gradient has J = 0.
    """
    if torch.compiler.is_dynamo_compiling() or transformed():
        output, backward = torch.func.vjp(function, x)[:2]
        return output, lambda u: backward(u)[0]
    if torch.compiler.is_compiling():
        return function(x), lambda u: _exported_pull(function, x, u)
    if torch.is_inference_mode_enabled():
        return _functional_vjp(function, x)
    tracking = torch.is_grad_enabled()
    with torch.enable_grad():
        own_leaf = not (tracking and x.requires_grad)
        x = x.detach().clone().requires_grad_() if own_leaf else x.view_as(x)
        output = function(x)
    connected = isinstance(output, Tensor) and output.requires_grad
    tracking = tracking and connected and (not own_leaf or _has_other_leaf(output, x))

    def pull(u: Tensor) -> Tensor:
        if not connected:
            return torch.zeros_like(x)
        keep = torch.is_grad_enabled() and (tracking or u.requires_grad)
        (gradient,) = torch.autograd.grad(
            output, x, u, retain_graph=True, create_graph=keep, allow_unused=True
        )
        return torch.zeros_like(x) if gradient is None else gradient

    return (output.detach() if connected and not tracking else output), pull


def _exported_pull(function: Callable[[Tensor], Any], x: Tensor, u: Tensor) -> Tensor:
    """`torch.export` loses track of a backward pass. So record that first, and replay it."""
    from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, make_fx

    with disable_proxy_modes_tracing():
        graph = make_fx(lambda x, u: torch.func.vjp(function, x)[1](u)[0])(x, u)
    for node in graph.graph.nodes:  # Autograd detaches the results that it saves.
        if node.target is torch.ops.aten.detach.default:
            node.target = torch.ops.aten.alias.default
    graph.recompile()
    return graph.forward(x, u)


def _functional_vjp(function: Callable[[Tensor], Any], x: Tensor) -> tuple[Any, Any]:
    """`torch.func` alone copes with a function that captures inference tensors."""
    with torch.inference_mode(False):
        output, backward = torch.func.vjp(function, x.clone())[:2]

    def pull(u: Tensor) -> Tensor:
        with torch.inference_mode(False):
            return backward(u.clone(), create_graph=True)[0]

    return output, pull


def _has_other_leaf(output: Tensor, leaf: Tensor) -> bool:
    """Whether anything but `leaf` would get a gradient from `output`."""
    pending: list[Any] = [output.grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        if getattr(node, "variable", leaf) is not leaf:
            return True
        seen.add(node)
        pending.extend(parent for parent, _ in node.next_functions)
    return False
