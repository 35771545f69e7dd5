"""Passes that skip the pairs which cannot matter, for large samples in few dimensions.

Queries and keys are cut into compact boxes. A box of queries leaves out the boxes of keys that
together hold at most `TOLERANCE` of the kernel mass of any query in it.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._ops.pairs import ABSENT
from flowlayers._ops.tiles import Sums

TOLERANCE = 1e-5
WIDEST = 4  # Boxes exclude little in more dimensions.
_FEWEST_PAIRS = 2**26
_QUERY_BOX, _KEY_BOX = 256, 32  # rows, at most


def worth_pruning(queries: Tensor, points: Tensor) -> bool:
    """Whether a pass is large, and its points many bandwidths across. Reads values: host only."""
    batch, n, d = queries.shape
    if not on_host(queries) or batch > 1 or d > WIDEST or n * points.shape[1] < _FEWEST_PAIRS:
        return False
    return bool((points.detach().std(1) / 2.5).clamp_min(1).prod() > 2)


def boxes(points: Tensor, most: int) -> Tensor:
    """Rows of `points`, (n, d), in the leaves of a k-d tree: (leaves, rows a leaf).

    So that all leaves are equally long, a few rows i stand a second time, as n + i.
    """
    n = len(points)
    leaves = 2 ** max(math.ceil(math.log2(n / most)), 0)
    order = torch.arange(leaves * math.ceil(n / leaves), device=points.device)[None]
    while len(order) < leaves:
        cells = points[order % n]
        widest = (cells.amax(1) - cells.amin(1)).argmax(-1)
        along = cells.gather(2, widest[:, None, None].expand(-1, order.shape[1], 1))[..., 0]
        order = order.gather(1, along.argsort(-1)).view(2 * len(order), -1)
    return order


class Pruner:
    """The boxes of one set of Gaussian keys, (1, m, d + 1): a point y, then log weight − |y|²/2."""

    def __init__(self, keys: Tensor) -> None:
        places = boxes(keys[0, :, :-1], _KEY_BOX)
        self.order = places % keys.shape[1]
        self.keys = keys[0, self.order]
        self.keys[..., -1].masked_fill_(places != self.order, ABSENT)
        points = self.keys[..., :-1]
        self.low, self.high = points.amin(1), points.amax(1)
        self.log_mass = (self.keys[..., -1] + points.square().sum(-1) / 2).logsumexp(-1)

    def sums(
        self, path: Callable[..., Sums], queries: Tensor, values: Tensor, squares: bool
    ) -> Sums:
        """What `path` gives on all the keys, within the tolerance."""
        points, boxed_values = queries[0, :, :-1], values[0, self.order]
        result = queries.new_empty(queries.shape[1], values.shape[-1] + 2)
        for rows in boxes(points, _QUERY_BOX) % len(points):
            near = self._near(points[rows])
            keys, part = self.keys[near].flatten(0, 1), boxed_values[near].flatten(0, 1)
            sums = path(queries[:, rows], keys[None], part[None], squares)
            size = sums.log_mass if sums.effective_size is None else sums.effective_size
            result[rows] = torch.cat([sums.mean[0], sums.log_mass.mT, size.mT], -1)
        result = result[None]
        return Sums(result[..., -2], result[..., :-2], result[..., -1] if squares else None)

    def _near(self, points: Tensor) -> Tensor:
        gap = torch.maximum(self.low - points.amax(0), points.amin(0) - self.high).clamp_min(0)
        most, order = (self.log_mass - gap.square().sum(-1) / 2).sort()
        # The likeliest boxes alone give every query a lower bound on its mass.
        likeliest = self.keys[order[-64:], ::4].flatten(0, 1)
        logits = torch.addmm(likeliest[:, -1], points, likeliest[:, :-1].mT)
        least = (logits.amax(-1) - points.square().sum(-1) / 2).amin()
        return order[most.logcumsumexp(0) > least + math.log(TOLERANCE)]
