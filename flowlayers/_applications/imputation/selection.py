"""Choosing the number of neighbours by hiding cells that are known."""

import torch
from torch import Tensor

from flowlayers._applications.imputation.chance import uniform
from flowlayers._applications.imputation.coding import Coding
from flowlayers._applications.imputation.local import LocalRegression
from flowlayers._base.progress import steps_of

_QUERIES = 512
_DRAWS = 16
_CANDIDATES = (1, 3, 8, 20, 50, 150, 500)  # and all rows


def choose_neighbours(
    rows: Tensor,
    regression: LocalRegression,
    coding: Coding,
    generator: torch.Generator,
    progress: bool = False,
) -> tuple[int, int]:
    """The best number for means, by RMSE, and for draws, by the ranked probability score.

    `rows`, (m, d), are the reference rows with their gaps, in random order.
    """
    usable = ((~rows[:, coding.level <= 0].isnan()).sum(1) > 1).nonzero()[:, 0]
    if len(usable) == 0:
        return len(rows), len(rows)
    twins = usable[torch.arange(_QUERIES, device=rows.device) % len(usable)]
    truth = rows[twins]
    hidden = _hide(truth, rows.isnan().to(rows.dtype).mean(0), coding, generator)
    queries = truth.masked_fill(hidden, torch.nan)
    chances = uniform((_QUERIES, _DRAWS), rows, generator)

    candidates = [*(k for k in _CANDIDATES if k < 0.7 * len(rows)), len(rows)]
    bounds, losses = coding.bounds(), []
    for neighbours in steps_of(candidates, "Bandwidth", progress):
        means, draws = (t.clamp(*bounds) for t in regression(queries, twins, neighbours, chances))
        # Roots are taken column by column, or one unpredictable column would drown out the rest.
        squares = torch.where(hidden, means - truth, 0).square().sum(0)
        error = (squares * hidden.sum(0)).sqrt().sum()
        losses.append(torch.stack([error, ranked_score(draws[:, hidden], truth[hidden]).mean()]))
    for_means, for_draws = torch.stack(losses).argmin(0).tolist()
    return candidates[for_means], candidates[for_draws]


def ranked_score(draws: Tensor, truth: Tensor) -> Tensor:
    """E|X − truth| − ½ E|X − X′| from `draws`, (r, n): least when X has the truth's distribution.

    >>> ranked_score(torch.tensor([[0.0], [2.0]]), torch.tensor([5.0]))
    tensor([3.])
    """
    r = len(draws)
    signs = torch.arange(1 - r, r, 2, dtype=draws.dtype, device=draws.device)
    return (draws - truth).abs().mean(0) - signs @ draws.sort(0).values / (r * (r - 1))


def _hide(rows: Tensor, gap_rate: Tensor, coding: Coding, generator: torch.Generator) -> Tensor:
    """A seventh of each row's observed cells, mostly in the columns that often need filling."""
    first = coding.level <= 0
    observed = ~rows[:, first].isnan()
    wait = -uniform(observed.shape, rows, generator).log() / (gap_rate[first] + 0.01)
    turn = wait.masked_fill(~observed, torch.inf).argsort(1).argsort(1)
    return (turn < observed.sum(1, keepdim=True) / 7)[:, coding.column]
