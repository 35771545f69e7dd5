"""The default field of `FlowLoss`: kernel means in which every row pulls equally hard."""

import torch
from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._base.samples import Cloud
from flowlayers._kernels.distributed import even_shares, gather_rows, own
from flowlayers._kernels.local import Kernel, in_bandwidths


def balanced_displacement(group: Group, bandwidths: Tensor, shared: bool) -> Tensor:
    """The mean of m_p − m_q over `bandwidths`, (scales, batch), at the queries: (batch, k, d).

    Each row's weight is divided by the particles' kernel mass at it. So a target row that no
    particle is near pulls as hard as any other, and no mode is forgotten.
    """
    scales = len(bandwidths)
    stacked = Group(
        _repeated(group.particles, scales),
        _repeated(group.target, scales),
        group.queries.repeat(scales, 1, 1),
        group.mass,
    )
    local = in_bandwidths(stacked, bandwidths.flatten())
    particles, target = local.particles, local.target

    rows = torch.cat([target.points, particles.points], 1)
    shares = even_shares(rows.shape[1], shared)
    rows = rows[:, own(shares)]
    log_mass = rows[..., 0]
    if rows.shape[1]:
        log_mass = Kernel(particles).average(rows, particles.points[..., :0]).log_mass
    factors = (-gather_rows(log_mass, shares)).tensor_split([target.points.shape[1]], 1)
    if not group.queries.shape[1]:
        return group.queries

    m_p, m_q = (
        Kernel(cloud, log_factors=factor).average(local.queries).mean
        for cloud, factor in zip((target, particles), factors, strict=True)
    )
    pulls = (m_p - m_q).unflatten(0, (scales, -1)) * bandwidths[..., None, None]
    return pulls.mean(0).to(group.queries.dtype)


def _repeated(cloud: Cloud, times: int) -> Cloud:
    weights = None if cloud.weights is None else cloud.weights.repeat(times, 1)
    return Cloud(cloud.points.repeat(times, 1, 1), weights)
