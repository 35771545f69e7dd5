"""Which rows are of one cluster: those that a random walk between neighbours connects."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import take
from flowlayers._ops.neighbours import nearest, nearest_others, square_distances, weighted_median
from flowlayers._stats.equal_rows import merged

_LINKS = 8  # nearest neighbours to which the walk can step
_CLOSE = 0.12  # of the sample's radius. In few columns, narrower empty spaces come by chance.
_ONE_WAY = 0.25  # the weight of a link that the neighbour does not return
_CROSSING = 1.5  # A walk crosses a cluster in c · (radius² / link²)^c steps, with this c.
_SQUARINGS = 6  # of the transition matrix at most, for a walk of 2⁶ steps


class Clusters(NamedTuple):
    """A sample's clusters, as far as k of its rows show them."""

    owners: Tensor  # (batch, n): each row's nearest landmark
    alike: Tensor  # (batch, k, k), from 0 to 1: whether two landmarks are of one cluster

    def totals(self, masses: Tensor) -> Tensor:
        """Of `masses`, (batch, n), over the rows that each landmark stands for: (batch, k)."""
        return torch.zeros_like(self.alike[:, 0]).scatter_add(1, self.owners, masses)


def clusters_of(cloud: Cloud, landmarks: Tensor) -> Clusters:
    """For a centred sample and the indices of some of its rows, (batch, k). It syncs no GPU.

    Two landmarks are alike as far as walks from them end in the same places. A long cluster may be
    cut into overlapping parts.
    """
    chosen = merged(Cloud(take(cloud.points, landmarks), cloud.masses().gather(1, landmarks)))
    absent = chosen.masses() == 0
    walk, squarings = _transitions(chosen.points, absent)
    for done in range(_SQUARINGS):
        walk = (walk @ walk).clamp_min(1e-12).where(done < squarings, walk)
    ends = normalize(walk.sqrt(), dim=-1)
    owners = nearest(cloud.points, chosen.points, 1, None, absent).rows[..., 0]
    return Clusters(owners, ends @ ends.mT)


def _transitions(points: Tensor, absent: Tensor) -> tuple[Tensor, Tensor]:
    """The probabilities of one step, and how often to square them for a walk across a cluster."""
    distances, links = nearest_others(points, _LINKS, absent)
    spread = Cloud(points).reweighed(~absent).variance().sum(-1, keepdim=True)
    close = square_distances(points, points) <= _CLOSE**2 * spread
    walk = torch.zeros_like(close, dtype=points.dtype).scatter(2, links, 1)
    walk = (walk * walk.mT).add(walk, alpha=_ONE_WAY).masked_fill(close, 1) * ~absent[:, None]
    counted = (~absent[..., None]).expand_as(links).flatten(1).to(points.dtype)
    link = weighted_median(distances.square().flatten(1), counted)[0][..., None]
    steps = _CROSSING * (spread / link.maximum(_CLOSE**2 * spread / 2)) ** _CROSSING
    return normalize(walk, 1, -1), steps.log2().nan_to_num(0).round().clamp_min(2)
