"""Bringing back particles that a flow to a density has stranded."""

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import take


def rescued(
    particles: Cloud, log_p: Tensor, change: Tensor, draw: int, margin: float, spreads: float
) -> Tensor:
    """`change`, except that particles of negligible density go between two of the better half.

    In a funnel, such as that of a mean and a log scale, a few can be thrown where the score is too
    faint to return them. They then spoil the covariance by which all the others step.
    """
    present = particles.masses() > 0
    levels, order = torch.where(present, log_p.detach(), -torch.inf).sort(-1, descending=True)
    count = present.sum(-1, keepdim=True)
    median, top = levels.gather(1, count // 2), levels.gather(1, count // 10)
    lost = present & (log_p < median - margin - spreads * (top - median))

    moved = particles.points + change
    turn = lost.cumsum(-1) + draw
    first, second = (take(moved, order.gather(1, (turn + i) % (count // 2 + 1))) for i in (0, 1))
    return torch.where(lost[..., None], first.lerp(second, 0.3) - particles.points, change)
