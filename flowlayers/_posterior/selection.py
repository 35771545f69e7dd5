"""Choosing one draw of each chain, so that together they stand for all the draws."""

import torch
from torch import Tensor

_BLOCKS, _SWEEPS = 48, 3  # More of either gains little, and each block of a sweep is a step.


def representative(z: Tensor) -> Tensor:
    """For standardised draws (kept, n, m), which one each chain contributes, (n,).

    Independent draws would miss each mean by 1/√n deviations, and a heavy tail's deviation by much
    more. Here the chains form blocks, and each block in turn takes the moment in time that brings
    the first two moments of the whole closest to those of all the draws. No draw is altered.
    """
    kept, n, _ = z.shape
    blocks = min(n, _BLOCKS)
    block = torch.arange(n, device=z.device) % blocks
    shares = (block == torch.arange(blocks, device=z.device)[:, None]).to(z) / n
    squares = z.square()
    parts = torch.cat([shares @ z, shares @ (squares - squares.mean((0, 1))) / 2], -1)
    options = parts.transpose(0, 1).unbind()  # for each block, (kept, 2 m)

    chosen = [block.new_full((1,), kept - 1)] * blocks
    error = parts[-1].sum(0, keepdim=True)
    for _ in range(_SWEEPS):
        for index, option in enumerate(options):
            errors = error - option[chosen[index]] + option
            # Fourth powers attend to the worst column.
            chosen[index] = errors.square().square().sum(1).argmin(0, keepdim=True)
            error = errors[chosen[index]]
    return torch.cat(chosen)[block]
