"""One pass as a call of torch's fused attention kernel."""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from flowlayers._ops.tiles import Sums, tiled_sums


def fused_sums(queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums:
    """As `tiled_sums`. Squared weights are the weights of doubled logits, so cost a second call."""
    width = -(-max(queries.shape[-1], values.shape[-1]) // 8) * 8
    q, k, v = (F.pad(t, (0, width - t.shape[-1]))[:, None] for t in (queries, keys, values))
    mean, log_mass = _attention(q, k, v, 1.0)
    size = None
    if squares:
        size = (2 * log_mass - _attention(q, k, v, 2.0)[1]).exp().clamp(1, keys.shape[1])
    return Sums(log_mass, mean[..., : values.shape[-1]], size)


@cache
def has_fused(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the kernel exists here and agrees with tiles: its entry points are private."""
    if device.type not in ("cpu", "cuda"):
        return False
    points = torch.arange(15, device=device, dtype=dtype).sin().view(1, 5, 3)
    try:
        ours = fused_sums(points, points, points, False)
    except (AttributeError, RuntimeError, TypeError):
        return False
    theirs = tiled_sums(points, points, points, False)
    return torch.allclose(ours.log_mass, theirs.log_mass, atol=1e-2) and torch.allclose(
        ours.mean, theirs.mean, atol=1e-2
    )


def _attention(q: Tensor, k: Tensor, v: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """The kernels behind `scaled_dot_product_attention`, which also give the log-normaliser."""
    name = "efficient_attention" if q.is_cuda else "flash_attention_for_cpu"
    attention = getattr(torch.ops.aten, f"_scaled_dot_product_{name}")
    options = (None, True) if q.is_cuda else ()
    result = attention(q.contiguous(), k.contiguous(), v.contiguous(), *options, scale=scale)
    return result[0][:, 0], result[1][:, 0, : q.shape[2]]
