"""The back end whose plain sums are calls of torch's fused attention kernel."""

import math
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from flowlayers._ops.backends.optional import agree
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.tiles import LOG2E, Sums, logit_tiles, tiled_sums

_ALIGNMENT = 8  # The kernel needs widths that are multiples of this.


class Fused(Tiled):
    """Fused attention where torch has it and no pair is left out; tiles elsewhere."""

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums:
        if has_fused(queries.device, queries.dtype):
            return fused_sums(queries, keys, values, squares)
        return super()._attend(queries, keys, values, squares)


def fused_sums(queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums:
    """softmax(queries @ keys.mT) @ values.

    Squared weights are the weights of doubled logits, so cost a second call.
    """
    width = math.ceil(max(queries.shape[-1], values.shape[-1]) / _ALIGNMENT) * _ALIGNMENT
    q, k, v = (F.pad(t, (0, width - t.shape[-1]))[:, None] for t in (queries, keys, values))
    mean, log_mass = _attention(q, k, v, 1.0)
    size = None
    if squares:
        size = (2 * log_mass - _attention(q, k, v, 2.0)[1]).exp().clamp(1, keys.shape[1])
    return Sums(log_mass, mean[..., : values.shape[-1]], size)


@cache
def has_fused(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the kernel exists here and agrees with tiles: its entry points are private."""
    if device.type != "cpu" and (device.type, dtype) != ("cuda", torch.float32):
        return False
    points = torch.arange(12, device=device, dtype=dtype).sin().view(1, 4, 3)
    try:
        ours = fused_sums(points, points, points, False)
    except (AttributeError, RuntimeError, TypeError):
        return False
    theirs = tiled_sums(logit_tiles(points * LOG2E, points), points, False)
    return agree(ours[:2], theirs[:2])


def _attention(q: Tensor, k: Tensor, v: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """The kernels behind `scaled_dot_product_attention`, which also give the log-normaliser."""
    inputs = q.contiguous(), k.contiguous(), v.contiguous()
    if q.is_cuda:
        attention = torch.ops.aten._scaled_dot_product_efficient_attention  # noqa: SLF001
        result = attention(*inputs, None, True, scale=scale)  # no bias; with the log-normaliser
    else:
        attention = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu  # noqa: SLF001
        result = attention(*inputs, scale=scale)
    return result[0][:, 0], result[1][:, 0, : q.shape[2]]
