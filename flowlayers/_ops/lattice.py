"""A lattice that stands in for large samples in few dimensions, while the bandwidth is wide.

Each row shares its weight among the corners of its cell, and reads its field back from them.
Unlike a subset this adds no noise, and since it blurs both sides alike, equal samples stay at rest.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import readable
from flowlayers._base.groups import Group
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.pruned import WIDEST

_LARGE = 8192  # Smaller samples are used as they are.
_NODES_IN_KERNEL = 300


class Stencil(NamedTuple):
    """Multilinear interpolation between n rows and the nodes around them."""

    nodes: Tensor  # (1, nodes, d)
    corners: Tensor  # (n, 2^d) indices of nodes
    shares: Tensor  # (n, 2^d), summing to 1

    def bin(self, cloud: Cloud) -> Cloud:
        """The sample as weighted nodes."""
        mass = (cloud.masses().mT * self.shares).flatten()
        weights = mass.new_zeros(self.nodes.shape[1]).index_add(0, self.corners.flatten(), mass)
        return Cloud(self.nodes, weights[None])

    def read(self, values: Tensor) -> Tensor:
        """From (1, nodes, c) to (1, n, c)."""
        return (self.shares[:, None] @ values[0, self.corners]).transpose(0, 1)


def is_large(group: Group) -> bool:
    """Whether a lattice may serve this group."""
    batch, _, d = group.queries.shape
    rows = group.particles.points.shape[1] + group.target.points.shape[1]
    return rows > 2 * _LARGE and batch == 1 and d <= WIDEST and readable(group.queries)


def on_lattice(group: Group, bandwidth: Tensor) -> Group:
    """The group with nodes in place of its rows, if they are far fewer."""
    if not is_large(group):
        return group
    d, sides = group.queries.shape[-1], (group.particles, group.target)
    rows = sum(side.points.shape[1] for side in sides)
    spacing = float(bandwidth) * math.sqrt(4 * math.pi) / _NODES_IN_KERNEL ** (1 / d)
    reach = max(float(side.points.detach().abs().max()) for side in sides)
    if (2 * reach / spacing + 4) ** d > 2**62 or reach / spacing > 2**16:
        return group  # The nodes could not be numbered, or placed precisely.
    stencils = [_stencil(side.points[0], spacing) for side in sides]
    if sum(stencil.nodes.shape[1] for stencil in stencils) > rows / 2:
        return group

    binned = [stencil.bin(side) for stencil, side in zip(stencils, sides, strict=True)]
    nodes_per_row = (
        sum(_concentration(a) / _concentration(b) for a, b in zip(sides, binned, strict=True)) / 2
    )
    queries = _stencil(group.queries[0], spacing)
    return group._replace(
        particles=binned[0],
        target=binned[1],
        queries=queries.nodes,
        read=queries.read,
        multiplicity=1 / nodes_per_row,
    )


def _stencil(points: Tensor, spacing: float) -> Stencil:
    d, position = points.shape[1], points / spacing
    cell = position.detach().floor()
    shares = torch.ones_like(position[:, :1])
    for fraction in (position - cell).split(1, 1):
        shares = torch.cat([shares * (1 - fraction), shares * fraction], 1)

    # A node's number has one digit for each axis.
    axes = torch.arange(d, device=points.device)
    half = int(cell.abs().max()) + 1 if len(points) else 1
    base = 2 * half + 1
    cells, which = ((cell.long() + half) * base**axes).sum(-1).unique(return_inverse=True)
    bits = torch.arange(2**d, device=points.device)[:, None] // 2**axes % 2
    numbers, corners = (cells[:, None] + (bits * base**axes).sum(-1)).unique(return_inverse=True)
    nodes = (numbers[:, None] // base**axes % base - half).to(points.dtype) * spacing
    return Stencil(nodes[None], corners[which], shares)


def _concentration(cloud: Cloud) -> float:
    return float(cloud.masses().detach().square().sum())
