"""Looking for a mode that no chain has found."""

import math

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._flows.density.hamiltonian import Chains
from flowlayers._posterior.density import Density
from flowlayers._posterior.metric import Metric
from flowlayers._posterior.sampler import Sampler

_CLIMB = 24  # steps
_FARTHEST = 100.0  # deviations
_LIGHT = 7.0  # in log mass: a mode with under a thousandth of it is ignored
_VALLEY = 3.0  # in log-density; chains cross a shallower one by themselves
_PEAKS = 3  # that are weighed, the remotest first
_WIDEST_HESSIAN = 512  # In more dimensions a peak counts, however narrow it is.
_NUDGE = 0.01  # deviations, for the Hessian's differences


def another_mode(sampler: Sampler, draws: Chains) -> Tensor | None:
    """A peak of some mass, (1, d), that a restart climbs to across a valley from the nearest draw.

    Restarts set out from the start, from where chains were given up, and from up to 100 deviations
    away. Finding nothing proves nothing.
    """
    density, metric, points = sampler.density, sampler.metric, draws.points[-1]
    n, d = points.shape
    noise = torch.randn(n, d, generator=sampler.generator, dtype=torch.float32, device="cpu").to(
        points
    )
    distance = torch.logspace(0.3, math.log10(_FARTHEST), n).to(points)[:, None]
    odd = torch.arange(n, device=points.device)[:, None] % 2 == 1
    known = odd | (sampler.trailheads != density.model.start).any(1, keepdim=True)
    restarts = density(sampler.trailheads.where(known, points + metric.velocity(distance * noise)))
    restarts = _climbed(density, restarts, metric)

    spread, mean = torch.std_mean(draws.points, (0, 1))
    least = (draws.log_p.mean() + d / 2).minimum(restarts.log_p.max()) - _LIGHT
    peaks = _may_weigh(density, restarts, metric, noise, least)
    visited, fractions = draws.points.flatten(0, 1), torch.linspace(0, 1, n).to(points)[:, None]

    def distances(rows: Tensor, centre: Tensor) -> Tensor:
        return ((rows - centre) / spread).nan_to_num(0).norm(dim=1)

    remoteness = distances(restarts.points, mean)
    for _ in range(_PEAKS):
        best = remoteness.where(peaks, -1).argmax(0, keepdim=True)
        found = restarts.points[best]
        nearest = visited[distances(visited, found).argmin(0, keepdim=True)]
        path = density(nearest.lerp(found, fractions)).log_p
        if not peaks.any() & (path.min() < path[0].minimum(path[-1]) - _VALLEY):
            return None
        if d > _WIDEST_HESSIAN or path[-1] + _log_volume(density, found, metric, n) > least:
            return found
        peaks &= distances(restarts.points, found) > remoteness[best] / 4
    return None


def _log_volume(density: Density, peak: Tensor, metric: Metric, rows: int) -> Tensor:
    """Of the Gaussian that fits `peak`, over that of the chains. The density takes `rows` a call.

    A non-centred hierarchical model is highest at a large scale, but far too narrow there to count.
    """
    nudges = metric.velocity(_NUDGE * torch.eye(peak.shape[1]).to(peak))
    parts = (peak + torch.cat([-nudges, nudges])).split(rows)
    before, after = metric.force(torch.cat([density(part).scores for part in parts])).chunk(2)
    hessian = widened(before - after) / (2 * _NUDGE)
    curvatures = torch.linalg.eigvalsh((hessian + hessian.T).cpu() / 2).to(peak)
    return -curvatures.abs().clamp_min(1e-6).log().sum() / 2


def _may_weigh(
    density: Density, restarts: Chains, metric: Metric, noise: Tensor, least: Tensor
) -> Tensor:
    """Which restarts rest on a peak whose log mass, by a generous guess, is above `least`."""
    d, force = noise.shape[1], metric.force(restarts.scores)
    aside = metric.force(density(restarts.points + metric.velocity(noise)).scores)
    curvature = ((force - aside) * noise).sum(1) / noise.square().sum(1)
    width = 1 / curvature.clamp_max(1)  # a variance; only a wider peak gets credit for its own
    # In a funnel's neck the density rises for ever but holds no mass, and the slope stays steep.
    resting = force.square().sum(1) * width < d
    mass = restarts.log_p + d / 2 * width.log()
    return resting & (mass > least)


def _climbed(density: Density, restarts: Chains, metric: Metric) -> Chains:
    """Gradient ascent, each restart with its own rate, set by the curvature along its last step."""
    rate = torch.full_like(restarts.points[:, :1], 0.5)
    for _ in range(_CLIMB):
        force = metric.force(restarts.scores)
        trial = density(restarts.points + rate * metric.velocity(force))
        kept = (force * metric.force(trial.scores)).sum(1, True) / force.square().sum(1, True)
        better = trial.log_p > restarts.log_p
        growth = (1 / (1 - kept).clamp(0.25, 100)).nan_to_num(1)
        rate = rate * growth.where(better[:, None], growth.clamp_max(0.3))
        restarts = trial.where(better, restarts)
    return restarts
