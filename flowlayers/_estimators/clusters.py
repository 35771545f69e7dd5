"""Which rows are of one cluster: those that no gap parts.

A walk between neighbours finds gaps of any shape, but crosses a shallow one. A small mixture of
Gaussians finds shallow gaps between round clusters. Rows are alike as far as both say so.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from flowlayers._base.devices import widened
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import take
from flowlayers._ops.neighbours import nearest, nearest_others, square_distances, weighted_median
from flowlayers._stats.equal_rows import merged

_LINKS = 8
_CLOSE = 0.12  # of the radius. In few columns, narrower gaps come by chance.
_STRAY = 0.25  # the weight of a link that the neighbour does not return
_REACH, _POWER = 1.5, 1.5  # of the squared radius in links: the steps that cross a cluster
_FEWEST, _SHORT, _MOST = 2, 6, 10  # A walk takes 2² to 2⁶ steps, and a thorough one up to 2¹⁰.
_SIZES, _ROUNDS = (2, 3, 5, 8), 25  # of the mixtures, and of their fits
_APART, _CLEAR = (
    2.8,
    1.7,
)  # deviations between two clusters; standard errors of the dip


class Clusters(NamedTuple):
    """A sample's clusters, as far as k of its rows show them."""

    owners: Tensor  # (batch, n): each row's nearest landmark
    alike: Tensor  # (batch, k, k), from 0 to 1: whether two landmarks are of one cluster

    def totals(self, masses: Tensor) -> Tensor:
        """Of `masses`, (batch, n), over the rows that each landmark stands for: (batch, k)."""
        return torch.zeros_like(self.alike[:, 0]).scatter_add(1, self.owners, masses)


def clusters_of(cloud: Cloud, landmarks: Tensor, thorough: bool = False) -> Clusters:
    """For a centred sample and some of its rows, (batch, k).

    A `thorough` search walks to the end of a long cluster and finds shallow gaps, but has to read
    the device. The other may cut a cluster into overlapping parts.
    """
    marks = merged(Cloud(take(cloud.points, landmarks), cloud.masses().gather(1, landmarks)))
    absent = marks.masses() == 0
    walk, squarings = _walk(marks.points, absent)
    for done in range(int(squarings.max()) if thorough else _SHORT):
        walk = (walk @ walk).clamp_min(1e-12).where(done < squarings, walk)
    ends = normalize(walk.sqrt(), dim=-1)
    alike = ends @ ends.mT
    if thorough:
        alike *= torch.stack([chances @ chances.mT for chances in map(_chances, marks.points)])
    return Clusters(nearest(cloud.points, marks.points, 1, None, absent).rows[..., 0], alike)


def _walk(points: Tensor, absent: Tensor) -> tuple[Tensor, Tensor]:
    """The chances of one step, and how often to square them for a walk across a cluster."""
    distances, links = nearest_others(points, _LINKS, absent)
    spread = Cloud(points).reweighed(~absent).variance().sum(-1, keepdim=True)
    close = square_distances(points, points) <= _CLOSE**2 * spread
    walk = torch.zeros_like(close, dtype=points.dtype).scatter(2, links, 1)
    walk = (walk * walk.mT).add(walk, alpha=_STRAY).masked_fill(close, 1) * ~absent[:, None]
    counted = (~absent[..., None]).expand_as(links).flatten(1).to(points.dtype)
    link = weighted_median(distances.square().flatten(1), counted)[0][..., None]
    steps = _REACH * (spread / link.maximum(_CLOSE**2 * spread / 2)) ** _POWER
    return normalize(walk, 1, -1), steps.log2().nan_to_num(0).round().clamp(_FEWEST, _MOST)


def _chances(points: Tensor) -> Tensor:
    """Each row's chances, (n, kinds), under the mixture with the best Bayesian criterion."""
    (n, d), rows = points.shape, widened(points)
    best = _mixture(rows, torch.ones_like(rows[:, :1]), 1)
    for size in _SIZES:
        trial = _mixture(rows, _seeded(rows, size), _ROUNDS)
        if trial[0] - best[0] > (size - best[1].shape[1]) * (d + 1) * math.log(n) / 2:
            best = trial
    joined = (~_parted(*best[2:])).to(rows)
    joined = torch.linalg.matrix_power(joined, len(joined)).sign().unique(dim=0)
    return (best[1] @ joined.mT).to(points)


def _parted(means: Tensor, rows: Tensor) -> Tensor:
    """Whether the whitened rows thin out between two of the `means`, (k, k). A tail does not."""
    gaps = means[None] - means[:, None]
    lengths = gaps.norm(dim=-1, keepdim=True).clamp_min(1e-9)
    along = (gaps @ rows.mT - (gaps * means[:, None]).sum(-1, keepdim=True)) / lengths
    places = lengths * torch.linspace(0, 1, 9).to(rows)
    # A third kind may lie across the line, so only the rows of these two count.
    closest = (
        torch.cdist(means, rows).argmin(0) == torch.arange(len(means), device=rows.device)[:, None]
    )
    theirs = (closest[None] | closest[:, None])[:, :, None]
    counts = (((along[:, :, None] - places[..., None]).abs() < 0.5) & theirs).sum(-1)
    ends, least = counts[..., 0].minimum(counts[..., -1]), counts.amin(-1)
    return (lengths[..., 0] > _APART) & (ends - least > _CLEAR * (ends + least).sqrt())


def _seeded(rows: Tensor, size: int) -> Tensor:
    """Groups to start from, (n, size), by halving the widest along its main axis."""
    groups = torch.zeros_like(rows[:, 0]).long()
    for new in range(1, size):
        offsets = [rows[groups == i] - rows[groups == i].mean(0) for i in range(new)]
        values, axes = torch.linalg.eigh(torch.stack([part.mT @ part for part in offsets]))
        widest = int(values[:, -1].argmax())
        groups[groups == widest] = torch.where(
            offsets[widest] @ axes[widest, :, -1] > 0, new, widest
        )
    return torch.nn.functional.one_hot(groups, size).to(rows)


def _mixture(rows: Tensor, chances: Tensor, rounds: int) -> tuple[float, Tensor, Tensor, Tensor]:
    """Gaussians with one covariance: the log-likelihood, the chances; whitened means and rows."""
    total = rows.mT @ rows
    ridge = torch.diag(1e-3 * total.diagonal() + 1e-9 * total.trace() + 1e-30)
    for _ in range(rounds):
        sizes = chances.sum(0) + 1e-6
        means = chances.mT @ rows / sizes[:, None]
        root = torch.linalg.cholesky_ex((total + ridge - (means.mT * sizes) @ means) / len(rows))[0]
        slopes = torch.cholesky_solve(means.mT, root)
        logits = rows @ slopes + (sizes / len(rows)).log() - (means.mT * slopes).sum(0) / 2
        chances = logits.softmax(1)
    squares = torch.cholesky_solve(total, root).trace()
    likelihood = logits.logsumexp(1).sum() - squares / 2 - len(rows) * root.diagonal().log().sum()
    white = torch.linalg.solve_triangular(root.mT, rows, upper=True, left=False)
    return float(likelihood), chances, slopes.mT @ root, white
