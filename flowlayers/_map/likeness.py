"""Which rows of one batch are of one kind: those that no gap parts.

A walk between neighbours finds gaps of any shape, but crosses a shallow one. A small mixture of
Gaussians finds shallow gaps between round kinds. Rows are alike as far as both say so.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from flowlayers._base.devices import widened
from flowlayers._ops.neighbours import nearest

_LINKS = 8
_CLOSE = 0.12  # of the radius. In few columns, narrower gaps come by chance.
_STRAY = 0.25  # the weight of a link that the neighbour does not return
_REACH, _POWER, _FEWEST, _MOST = (
    1.5,
    1.5,
    2,
    10,
)  # A walk takes 2² to 2¹⁰ steps: enough to cross a kind.
_SIZES, _ROUNDS = (2, 3, 5, 8), 25  # of the mixtures, and of their fits
_APART, _CLEAR = 2.8, 1.7  # Two kinds are so many deviations apart, with a dip of so many errors.


def likeness(points: Tensor) -> Tensor:
    """(n, n), from 0 to 1, for centred `points` (n, d)."""
    kinds = _mixture_kinds(points)
    return _walked(points) * (kinds @ kinds.mT)


def _walked(points: Tensor) -> Tensor:
    """How much the ends of long walks from two rows overlap."""
    itself = torch.arange(len(points), device=points.device)[None]
    distances, links = (t[0] for t in nearest(points[None], points[None], _LINKS, itself))
    walk = points.new_zeros(len(points), len(points)).scatter(1, links, 1)
    spread = points.var(0).sum()
    close = torch.cdist(points, points).square_() <= _CLOSE**2 * spread
    walk = (walk * walk.mT).add(walk, alpha=_STRAY).masked_fill_(close, 1).fill_diagonal_(1)
    walk = walk / walk.sum(1, keepdim=True)
    steps = (
        _REACH * (spread / distances.square().median().maximum(_CLOSE**2 * spread / 2)) ** _POWER
    )
    for _ in range(int(steps.log2().nan_to_num(0).round().clamp(_FEWEST, _MOST))):
        walk = (walk @ walk).clamp_min_(1e-12)
    ends = normalize(walk.sqrt(), dim=1)
    return ends @ ends.mT


def _mixture_kinds(points: Tensor) -> Tensor:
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
