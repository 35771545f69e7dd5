"""The engine's one primitive: softmax-weighted sums over all keys, in linear memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from flowlayers._base.devices import exact, on_host
from flowlayers._ops.backends.compiled import compiled_sums
from flowlayers._ops.backends.fused import fused_sums, has_fused
from flowlayers._ops.matmul import inner_products
from flowlayers._ops.tiles import (
    LOG2E,
    Sums,
    exponentiate,
    logit_tiles,
    tiled_sums,
    weighted_sum,
)

BACKENDS = ("auto", "fused", "tiled", "compiled")
_NARROW = 32  # Up to this width, tiles beat the fused kernel on a processor.

Path = Callable[[Tensor, Tensor, Tensor, bool, Tensor | None], Sums]


def attend(
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    squares: bool = False,
    skip: Tensor | None = None,
    path: Path | None = None,
) -> Sums:
    """softmax(queries @ keys.mT) @ values, with its log-normaliser; differentiable once.

    Args:
        queries: (batch, n, k).
        keys: (batch, m, k).
        values: (batch, m, c).
        squares: also find the effective size of each query's weights.
        skip: (batch, n), a key that each query leaves out, or -1.
        path: what does the forward pass; by default the fastest stock one.
    """
    with exact(queries.device):
        return Sums(*_Attend.apply(queries, keys, values, squares, skip, path or path_of("auto")))


def path_of(backend: str) -> Path:
    """The forward pass that `backend` names. Tiles do whatever that one cannot."""

    def path(q: Tensor, k: Tensor, v: Tensor, squares: bool, skip: Tensor | None) -> Sums:
        if skip is None and backend == "compiled":
            sums = compiled_sums(q, k, v, squares)
            if sums is not None:
                return sums
        narrow = max(q.shape[-1], v.shape[-1]) <= _NARROW
        lopsided = v.shape[-1] > 2 * q.shape[-1] or q.shape[-1] > 2 * v.shape[-1]  # gets padded
        tiles_win = on_host(q) and (squares or narrow or lopsided)
        wanted = backend == "fused" or (backend != "tiled" and not tiles_win)
        if wanted and skip is None and has_fused(q.device, q.dtype):
            return fused_sums(q, k, v, squares)
        return tiled_sums(q, k, v, squares, skip)

    return path


class _Attend(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, q: Tensor, k: Tensor, v: Tensor, squares: bool, skip: Tensor | None, path: Path
    ) -> tuple[Tensor | None, ...]:
        sums = path(q.detach(), k.detach(), v.detach(), squares, skip)
        ctx.save_for_backward(q, k, v, skip, *sums)
        return tuple(sums)

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Any, d_log_mass: Tensor, d_mean: Tensor, d_size: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        """The gradient of logit ij is a_ij (d_mean_i · v_j + offset_i − bend_i a_ij)."""
        q, k, v, skip, log_mass, mean, size = ctx.saved_tensors
        offset = d_log_mass - (d_mean * mean).sum(-1)
        if size is not None:
            offset = offset + 2 * size * d_size
            bend = (2 * size.square() * d_size)[..., None]
        ones = torch.ones_like(k[..., :1])
        left, right = torch.cat([d_mean, offset[..., None]], -1), torch.cat([v, ones], -1)
        shifted = torch.cat([q, -log_mass[..., None]], -1) * LOG2E

        d_q, d_k, d_v = torch.empty_like(q), k.new_zeros(k.mT.shape), v.new_zeros(v.mT.shape)
        key_columns = k.mT.contiguous()
        tiles = logit_tiles(shifted, torch.cat([k, ones], -1), skip), logit_tiles(left, right)
        with exact(q.device):
            for (rows, weights), (_, d_logits) in zip(*tiles, strict=True):
                exponentiate(weights)
                if size is not None:
                    d_logits.addcmul_(weights, bend[:, rows], value=-1)
                d_logits.mul_(weights)
                if ctx.needs_input_grad[0]:
                    d_q[:, rows] = weighted_sum(d_logits, key_columns)
                if ctx.needs_input_grad[1]:
                    d_k += inner_products(q[:, rows].mT, d_logits.mT)
                if ctx.needs_input_grad[2]:
                    d_v += inner_products(d_mean[:, rows].mT, weights.mT)
        return d_q if ctx.needs_input_grad[0] else None, d_k.mT, d_v.mT, None, None, None
