"""Choosing the columns' scales and the number of neighbours, by hiding cells that are known."""

from collections.abc import Sequence

import torch
from torch import Tensor

from flowlayers._applications.imputation import gaussian
from flowlayers._applications.imputation.chance import uniform
from flowlayers._applications.imputation.coding import Coding
from flowlayers._applications.imputation.local import LocalRegression
from flowlayers._applications.imputation.scales import Scale, candidates
from flowlayers._base.progress import steps_of

_QUERIES = 512
_DRAWS = 16
_CANDIDATES = (1, 3, 8, 20, 50, 150, 500)  # and all rows
_ROUGH = 0.02  # EM's tolerance where fits are only compared
_CLEAR_GAIN = 0.15  # A smaller gain does not pay for estimates that are means on another scale.
_CLEAR_ERRORS = 3.0  # standard errors; a table has many columns, each a chance to be fooled
_RISEN = 1.5  # standard errors; one wild cell alone makes 1


def choose_scales(
    table: Tensor, levels: Sequence[int], low: Tensor, high: Tensor
) -> dict[int, Scale]:
    """The columns of `table`, whose rows are in random order, that another scale serves better.

    The table is tried as it is, with logarithms, and with ranks. Each time a Gaussian predicts
    every cell from the rest of its row, and the prediction is scored in the table's own units.
    Ranks must clearly beat logarithms, which must clearly beat no change. Last, the winners are
    tried together, and a column goes back if the squared error of its estimates has risen.
    """
    found = [(j, s) for j, n in enumerate(levels) if not n for s in candidates(table[:, j])]
    chosen: dict[int, Scale] = {}
    if not found:
        return chosen

    def errors_with(scales: dict[int, Scale]) -> tuple[Tensor, Tensor]:
        return _cell_errors(table[:_QUERIES], Coding.of(table, levels, low, high, scales))

    best, plain_squares = errors_with({})
    for name in ("log", "rank"):
        if trial := {j: scale for j, scale in found if scale.name == name}:
            scores, _ = errors_with(chosen | trial)
            # Relative to each cell's own scores, or the largest few values would decide alone.
            gain, error = _mean_and_error(2 * (best - scores) / (best + scores))
            clear = (gain > _CLEAR_GAIN) & (gain > _CLEAR_ERRORS * error)
            chosen |= {j: scale for j, scale in trial.items() if clear[j]}
            best = torch.where(clear, scores, best)
    if not chosen:
        return chosen
    rise, error = _mean_and_error(errors_with(chosen)[1] - plain_squares)
    return {j: scale for j, scale in chosen.items() if not rise[j] > _RISEN * error[j]}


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

    counts = [*(k for k in _CANDIDATES if k < 0.7 * len(rows)), len(rows)]
    bounds, losses = coding.bounds(), []
    for neighbours in steps_of(counts, "Bandwidth", progress):
        means, draws = (t.clamp(*bounds) for t in regression(queries, twins, neighbours, chances))
        # Roots are taken column by column, or one unpredictable column would drown out the rest.
        squares = torch.where(hidden, means - truth, 0).square().sum(0)
        error = (squares * hidden.sum(0)).sqrt().sum()
        losses.append(torch.stack([error, ranked_score(draws[:, hidden], truth[hidden]).mean()]))
    for_means, for_draws = torch.stack(losses).argmin(0).tolist()
    return counts[for_means], counts[for_draws]


def ranked_score(draws: Tensor, truth: Tensor) -> Tensor:
    """E|X − truth| − ½ E|X − X′| from `draws`, (r, n): least when X has the truth's distribution.

    >>> ranked_score(torch.tensor([[0.0], [2.0]]), torch.tensor([5.0]))
    tensor([3.])
    """
    r = len(draws)
    signs = torch.arange(1 - r, r, 2, dtype=draws.dtype, device=draws.device)
    return (draws - truth).abs().mean(0) - signs @ draws.sort(0).values / (r * (r - 1))


def _cell_errors(table: Tensor, coding: Coding) -> tuple[Tensor, Tensor]:
    """Each observed cell's ranked probability score and squared error, both (rows, columns)."""
    rows = coding.encode(table)
    fitted = gaussian.fit_gaussian(rows, coding.siblings(), tolerance=_ROUGH)
    means, deviations = gaussian.held_out(rows, fitted)
    shares = ((torch.arange(_DRAWS).to(rows) + 0.5) / _DRAWS)[:, None, None]
    quantiles = coding.values(means + deviations * torch.special.ndtri(shares))
    first, size = coding.level <= 0, table.abs().nan_to_num().amax(0)
    errors = (table - quantiles[..., first]) / size
    scores = 2 * (errors * (shares - (errors < 0).to(rows.dtype))).mean(0)
    return scores, ((table - coding.values(means)[:, first]) / size).square()


def _mean_and_error(cells: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean over the cells that are not NaN, and its standard error."""
    mean, count = cells.nanmean(0), (~cells.isnan()).sum(0)
    return mean, ((cells - mean).square().nanmean(0) / (count - 1)).sqrt()


def _hide(rows: Tensor, gap_rate: Tensor, coding: Coding, generator: torch.Generator) -> Tensor:
    """A seventh of each row's observed cells, mostly in the columns that often need filling."""
    first = coding.level <= 0
    observed = ~rows[:, first].isnan()
    wait = -uniform(observed.shape, rows, generator).log() / (gap_rate[first] + 0.01)
    turn = wait.masked_fill(~observed, torch.inf).argsort(1).argsort(1)
    return (turn < observed.sum(1, keepdim=True) / 7)[:, coding.column]
