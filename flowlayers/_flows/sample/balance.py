"""Weights under which every target row pulls equally hard, by one Sinkhorn update a step."""

import torch
from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset
from flowlayers._estimators.base import Estimator
from flowlayers._ops.lattice import on_lattice
from flowlayers._ops.local import LocalMoments
from flowlayers._ops.pairs import Queries, rows_of

_COARSER = 3.0  # A potential is smooth, so its lattice may be this much coarser than a fit's.
_LARGEST = 20.0  # of a potential. More would chase lone outliers, and underflow other weights.


def balanced(
    estimator: Estimator,
    particles: Cloud,
    target: Cloud,
    potentials: Tensor,
    bandwidth: Tensor,
    ranks: Ranks,
) -> tuple[Cloud, Cloud, Tensor]:
    """Both samples with new weights, and the particles' next `potentials`, (batch, n, 2).

    The first potential is that of the transport from the particles to the target. A row that few
    particles are near gains weight by it until enough have come. The second is that of the
    transport from the particles to themselves, so that equal samples stay at rest.
    """

    def answer(cloud: Cloud, others: Cloud) -> Tensor:
        """The potential at the rows of `cloud`."""
        values = -_log_mass(estimator, others, cloud, bandwidth, ranks)
        return (values - cloud.average(values)).clamp(-_LARGEST, _LARGEST)

    across, within = potentials.split(1, -1)
    target = _tilted(target, answer(target, _tilted(particles, across)))
    within = (within + answer(particles, _tilted(particles, within))) / 2  # Else it oscillates.
    potentials = torch.cat([answer(particles, target), within], -1)
    return _tilted(particles, within), target, potentials


def _tilted(cloud: Cloud, potential: Tensor) -> Cloud:
    return cloud.reweighed(potential[..., 0].exp())


def _log_mass(
    estimator: Estimator, cloud: Cloud, at: Cloud, bandwidth: Tensor, ranks: Ranks
) -> Tensor:
    """log Σ weight · kernel at the rows of `at`, (batch, k, 1), by the fit's own short cuts."""
    cloud = subset(cloud, estimator.subset)[0] if estimator.subset else cloud
    shares = ranks.shares(at.points.shape[1])
    queries = at.points[:, shares[ranks.rank]]
    values = queries[..., :1]
    if queries.shape[1]:
        group = on_lattice(Group(cloud, at, queries, bandwidth), _COARSER * bandwidth)
        unit = bandwidth[:, None, None]
        rows = rows_of(group.particles._replace(points=group.particles.points / unit))
        around = LocalMoments(Queries(group.queries / unit), rows, backend=estimator.backend)
        values = around.log_mass[..., None]
        values = values if group.read is None else group.read(values)
    return ranks.all_gather(values, shares)
