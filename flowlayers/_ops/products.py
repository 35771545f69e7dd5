"""Products of local covariances with vectors, for samples too wide to form them."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from flowlayers._base.devices import exact
from flowlayers._ops.matmul import inner_products
from flowlayers._ops.tiles import logit_tiles, weight_tiles


def covariance_product(
    weights: Tensor, y: Tensor, mean: Tensor, v: Tensor, buffer: Tensor | None = None
) -> Tensor:
    """C v = Σ a (y − mean) ((y − mean) · v) for one tile of weights, in two matrix products."""
    along = inner_products(v, y, buffer).sub_((mean * v).sum(-1, keepdim=True))
    along = along * weights if torch.is_grad_enabled() else along.mul_(weights)
    return inner_products(along, y.mT) - along.sum(-1, keepdim=True) * mean


def product_gradient(
    queries: Tensor, keys: Tensor, skip: Tensor | None, y: Tensor, mean: Tensor, v: Tensor
) -> Tensor:
    """Zeros that have the gradient of C v in the queries, the keys and y, for a fixed v.

    Implicit differentiation needs only that, and it costs half of what autograd's would.
    """
    return _ProductGradient.apply(queries, keys, y, skip, mean.detach(), v.detach())


class _ProductGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        return torch.zeros_like(tensors[-1])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, u: Tensor) -> tuple[Tensor | None, ...]:
        """uᵀC v = Σ a s t, with s = (y − mean) · u and t = (y − mean) · v."""
        queries, keys, y, skip, mean, v = ctx.saved_tensors
        d_queries = torch.empty_like(queries)
        d_keys, d_y = keys.new_zeros(keys.mT.shape), y.new_zeros(y.mT.shape)
        lifted = torch.cat([y, torch.ones_like(y[..., :1])], -1)
        offsets = (torch.cat([w, -(mean * w).sum(-1, keepdim=True)], -1) for w in (u, v))
        tiles = weight_tiles(queries, keys, skip), *(logit_tiles(w, lifted) for w in offsets)
        with exact(u.device):
            for (rows, a), (_, s), (_, t) in zip(*tiles, strict=True):
                d_y += inner_products(v[:, rows].mT, s.mul_(a).mT)
                d_logits = s.mul_(t)
                d_y += inner_products(u[:, rows].mT, t.mul_(a).mT)
                d_logits.addcmul_(a, d_logits.sum(-1, keepdim=True), value=-1)
                d_queries[:, rows] = inner_products(d_logits, keys.mT)
                d_keys += inner_products(queries[:, rows].mT, d_logits.mT)
        return d_queries, d_keys.mT, d_y.mT, None, None, None
