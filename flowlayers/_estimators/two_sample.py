"""The library's two-sample statistic: how well the other rows predict the side that a row is on.

The agreement is Σ mass · side · prediction, with sides of ±1. It is near 0 for two samples of one
distribution. The prediction is a kernel mean, which estimates (r − 1) / (r + 1) for the ratio r.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import picked, pool, row_numbers, subset
from flowlayers._estimators.survey import Survey
from flowlayers._ops.local import LocalMoments

_PROBES = 512  # rows of each side at which the samples are compared
_MOST_ROWS = 8192  # of each side that a probe is compared with
_BANDWIDTHS = 5
_NARROWEST = 0.35  # in spacings: a kernel that sees little but the nearest row


class Agreement(NamedTuple):
    """In each of several views of the rows."""

    terms: Tensor  # (batch, rows, views), each row's part
    error: Tensor  # (batch, views): the standard error of their sum, for samples that are alike

    def scores(self) -> Tensor:
        """(batch, views), in standard errors."""
        return self.terms.sum(1) / self.error.clamp_min(1e-30)


def local_sides(
    both: Cloud, sides: Tensor, bandwidth: Tensor, rows: Tensor | None = None
) -> LocalMoments:
    """The kernel mean of `sides`, (batch, n, ·), at these `rows` or all, each without itself."""
    both = both._replace(points=(both.points - both.mean()) / bandwidth[:, None, None])
    at = both if rows is None else picked(both, rows)
    skip = row_numbers(both.points) if rows is None else rows
    return LocalMoments(at.points, both, sides, skip=skip, labels=at.labels)


def local_agreement(first: Cloud, second: Cloud, bandwidths: Tensor, probes: int) -> Agreement:
    """At so many rows of each side, for `bandwidths`, (batch, views). Labels must be integers.

    Each row's kernel is normalised, so a rare mode counts by its share, and not by the square of it
    as in a kernel discrepancy.
    """
    both, n = pool(first, second), first.points.shape[1]
    if first.labels is not None and second.labels is not None:
        both = both._replace(labels=torch.cat([first.labels, second.labels], 1))
    sides = torch.ones_like(both.points[..., :1])
    sides[:, n:] = -1
    (ours, own), (theirs, other) = (subset(cloud, probes) for cloud in (first, second))
    rows = torch.cat([own, other + n], 1)
    masses = torch.cat([ours.masses(), -theirs.masses()], 1) / 2
    # A heavy row may be drawn as several probes, whose errors are then one error.
    counts = torch.zeros_like(sides[..., 0]).scatter_add(1, rows, masses).gather(1, rows)
    fits = [local_sides(both, sides, bandwidth, rows) for bandwidth in bandwidths.unbind(1)]
    variances = [(2 * masses * counts / fit.effective_size).sum(-1) for fit in fits]
    terms = masses[..., None] * torch.cat([fit.mean for fit in fits], -1)
    return Agreement(terms, torch.stack(variances, -1).sqrt())


@torch.no_grad()
def discrepancy(particles: Cloud, target: Survey) -> Tensor:
    """How far apart the samples are, in standard errors, at the bandwidth that shows most."""
    ours, theirs = (subset(cloud, _MOST_ROWS)[0] for cloud in (particles, target.rows))
    widest = (pool(ours, theirs).variance().sum((1, 2)) / 2).sqrt().clamp_min(1e-12)
    narrowest = _NARROWEST * target.spacing / (1 + 3 * target.discrete)
    steps = torch.linspace(0, 1, _BANDWIDTHS, dtype=widest.dtype, device=widest.device)
    bandwidths = widest[:, None] * (narrowest / widest).clamp(1e-4, 1)[:, None] ** steps
    return local_agreement(ours, theirs, bandwidths, _PROBES).scores().amax(1)


def size_of(particles: Cloud, target: Cloud) -> Tensor:
    """The harmonic mean of the two samples' effective numbers of rows, (batch,)."""
    ours, theirs = (cloud.masses().detach().square().sum(-1) for cloud in (particles, target))
    return 2 / (ours + theirs)
