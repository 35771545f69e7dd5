"""Random numbers, drawn on the CPU so that they are the same on every device."""

from collections.abc import Sequence

import torch
from torch import Tensor


def uniform(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Numbers in [0, 1), with the dtype and device of `like`."""
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(like)


def normal(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normal numbers, with the dtype and device of `like`."""
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(like)


def choose(weights: Tensor, chances: Tensor) -> Tensor:
    """Indices drawn by relative `weights`, (n, m): one for each uniform in `chances`, (n, r).

    >>> choose(torch.tensor([[1.0, 0.0, 3.0]]), torch.tensor([[0.1, 0.3, 0.9]]))
    tensor([[0, 2, 2]])
    """
    total = weights.cumsum(1)
    return torch.searchsorted(total, chances * total[:, -1:], right=True).clamp_max(
        total.shape[1] - 1
    )
