"""Noticing when a flow to a density has not arrived, and bringing back stranded particles."""

import torch
from torch import Tensor

from flowlayers._base.deferred import unless
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import take

_MARGIN, _SPREADS = 20.0, 10.0  # in log density; and in the gap from its median to its top decile
_MISFIT = 4.0  # the factor by which Stein's identity may be off


def rescued(particles: Cloud, log_p: Tensor, change: Tensor, draw: int) -> Tensor:
    """`change`, except that particles of negligible density go between two of the better half.

    In a funnel, such as that of a mean and a log scale, a few can be thrown where the score is too
    faint to return them. They then spoil the covariance by which all the others step.
    """
    present = particles.masses() > 0
    levels, order = torch.where(present, log_p.detach(), -torch.inf).sort(-1, descending=True)
    count = present.sum(-1, keepdim=True)
    median, top = levels.gather(1, count // 2), levels.gather(1, count // 10)
    lost = present & (log_p < median - _MARGIN - _SPREADS * (top - median))

    moved = particles.points + change
    turn = lost.cumsum(-1) + draw
    first, second = (take(moved, order.gather(1, (turn + i) % (count // 2 + 1))) for i in (0, 1))
    return torch.where(lost[..., None], first.lerp(second, 0.3) - particles.points, change)


def warn_if_unsettled(particles: Cloud, scores: Tensor) -> None:
    """Under the target, Stein's identity gives E[(mean − x) ∇log p] = 1 in each column."""
    _, n, d = scores.shape
    if n <= 10 * d:  # So few particles cannot show it.
        return
    stein = particles.average((particles.mean() - particles.points) * scores).detach()
    message = (
        "The flow has ended, but the particles' spread does not fit the target density. Take "
        "more steps, or start them nearer to it, such as around its mode."
    )
    unless((stein >= 1 / _MISFIT) & (stein <= _MISFIT), lambda: warn("unsettled", message))
