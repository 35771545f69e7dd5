"""Choosing the columns' scales and the number of neighbours, by hiding cells that are known."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._applications.imputation import gaussian
from flowlayers._applications.imputation.chance import uniform
from flowlayers._applications.imputation.coding import Coding
from flowlayers._applications.imputation.local import LocalRegression
from flowlayers._applications.imputation.scales import Scale, candidates
from flowlayers._base.progress import steps_of
from flowlayers._stats.folds import is_better, mean_and_error

_QUERIES = 512
_DRAWS = 16
_CANDIDATES = (1, 3, 8, 20, 50, 150, 500)  # and all rows
_ROUGH = 0.02  # EM's tolerance where fits are only compared
_CLEAR_GAIN = 0.15  # A smaller gain does not pay for the noise of means taken across scales.
_CLEAR_ERRORS = 3.0  # standard errors; a table has many columns, each a chance to be fooled
_RISEN = 1.5  # standard errors by which a squared error may rise; one outlier makes 1


class _Errors(NamedTuple):
    """Of each observed number, in standard deviations: both (rows, columns), or NaN."""

    scores: Tensor  # the ranked probability score of its prediction
    squares: Tensor  # the squared error of its estimate


def choose_scales(
    table: Tensor, levels: Sequence[int], low: Tensor, high: Tensor
) -> dict[int, Scale]:
    """The columns of `table`, whose rows are in random order, that another scale serves better.

    The table is tried as it is, with logarithms, and with ranks. Each time a Gaussian predicts
    every cell from the rest of its row, and the prediction is scored in the table's own units.
    Ranks must clearly beat logarithms, which must clearly beat no change. The winners must then
    hold up together.
    """
    found = [(j, s) for j, n in enumerate(levels) if not n for s in candidates(table[:, j])]
    chosen: dict[int, Scale] = {}
    if not found:
        return chosen
    linear = Coding.of(table, levels, low, high)
    units = torch.where((linear.level < 0) & (linear.scale > 0), linear.scale, torch.nan)

    def errors_with(scales: dict[int, Scale]) -> _Errors:
        coding = Coding.of(table, levels, low, high, scales)
        return _cell_errors(table[:_QUERIES], coding, units[linear.level <= 0])

    plain = errors_with({})
    best = plain.scores
    for name in ("log", "rank"):
        if trial := {j: scale for j, scale in found if scale.name == name}:
            scores = errors_with(chosen | trial).scores
            # Relative to each cell's own scores, or the largest few values would decide alone.
            gains = (2 * (best - scores) / (best + scores)).T
            gain, error = mean_and_error(gains, ~gains.isnan())
            clear = (gain > _CLEAR_GAIN) & (gain > _CLEAR_ERRORS * error)
            chosen |= {j: scale for j, scale in trial.items() if clear[j]}
            best = torch.where(clear, scores, best)
    return _confirmed(chosen, plain, errors_with)


def choose_neighbours(
    rows: Tensor,
    regression: LocalRegression,
    coding: Coding,
    generator: torch.Generator,
    progress: bool = False,
) -> tuple[int, int]:
    """The best number for means, by RMSE, and for draws, by the ranked probability score.

    `rows`, (m, d), are the reference rows with their missing cells, in random order.
    """
    usable = ((~rows[:, coding.level <= 0].isnan()).sum(1) > 1).nonzero()[:, 0]
    if len(usable) == 0:
        return len(rows), len(rows)
    places = usable[torch.arange(_QUERIES, device=rows.device) % len(usable)]
    truth = rows[places]
    hidden = _hide(truth, rows.isnan().to(rows.dtype).mean(0), coding, generator)
    queries = truth.masked_fill(hidden, torch.nan)
    chances = uniform((_QUERIES, _DRAWS), rows, generator)

    counts = [*(k for k in _CANDIDATES if k < 0.7 * len(rows)), len(rows)]
    bounds, losses = coding.bounds(), []
    for neighbours in steps_of(counts, "Bandwidth", progress):
        means, draws = (t.clamp(*bounds) for t in regression(queries, places, neighbours, chances))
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


def _confirmed(
    chosen: dict[int, Scale], plain: _Errors, errors_with: Callable[[dict[int, Scale]], _Errors]
) -> dict[int, Scale]:
    """Those of the `chosen` that gain together, if the table as a whole gains by them too.

    A scale can bend a straight relation, such as a sum, that other columns were filled from.
    """
    before = plain.scores.sqrt().nansum(0)  # Roots, so that large cells count but cannot rule.
    while chosen:
        errors = errors_with(chosen)
        fall = before - errors.scores.sqrt().nansum(0)
        rise = (errors.squares - plain.squares).T
        gains = (fall > _CLEAR_GAIN * before) & ~is_better(rise, _RISEN, ~rise.isnan())
        columns = list(chosen)
        if gains[columns].all():
            return chosen if fall.sum() > _CLEAR_GAIN * before[columns].sum() else {}
        chosen = {j: scale for j, scale in chosen.items() if gains[j]}
    return chosen


def _cell_errors(table: Tensor, coding: Coding, units: Tensor) -> _Errors:
    """When a Gaussian predicts each cell from the rest of its row."""
    rows = coding.encode(table)
    fitted = gaussian.fit_gaussian(rows, coding.siblings(), coding.wide(), tolerance=_ROUGH)
    means, deviations = gaussian.held_out(rows, fitted)
    probabilities = ((torch.arange(_DRAWS).to(rows) + 0.5) / _DRAWS)[:, None, None]
    quantiles = coding.values(means + deviations * torch.special.ndtri(probabilities))
    first = coding.level <= 0
    errors = (table - quantiles[..., first]) / units
    scores = 2 * (errors * (probabilities - (errors < 0).to(rows.dtype))).mean(0)
    return _Errors(scores, ((table - quantiles.mean(0)[:, first]) / units).square())


def _hide(rows: Tensor, missing_rate: Tensor, coding: Coding, generator: torch.Generator) -> Tensor:
    """A seventh of each row's observed cells, mostly in the columns that often need filling."""
    first = coding.level <= 0
    observed = ~rows[:, first].isnan()
    wait = -uniform(observed.shape, rows, generator).log() / (missing_rate[first] + 0.01)
    turn = wait.masked_fill(~observed, torch.inf).argsort(1).argsort(1)
    return (turn < observed.sum(1, keepdim=True) / 7)[:, coding.column]
