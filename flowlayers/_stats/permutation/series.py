"""Whether rows depend on those just before them, as in a time series, and for how long.

Rows that are only sorted by class, or that hold a burst of odd rows, also resemble their
neighbours. But their mean is constant between a few jumps, and nothing is left without it.
"""

import math

import torch
from torch import Tensor

_FEWEST_ROWS = 16  # Fewer show no autocorrelation.
_MOST_ROWS = 4096  # A longer sample is judged by a run of so many,
_MOST_COLUMNS = 512  # in so many columns.
_EVIDENCE = 2.5  # standard errors of an autocorrelation
_PLATEAU = range(6, 14)  # lags at which sorted rows are as alike as at lag 1
_SHORTEST = 8  # rows between two jumps. With fewer, jumps would explain any series.
_LEFT = 0.15  # of the statistic's standard deviation: what dependence may add to it


def memory_of(rows: Tensor) -> int:
    """The lag beyond which centred `rows`, (n, d), count as independent; 0 if they all do."""
    if len(rows) < _FEWEST_ROWS:
        return 0
    rows = rows[:_MOST_ROWS, :: math.ceil(rows.shape[1] / _MOST_COLUMNS)].cpu()
    rows = rows - rows.mean(0)
    rows = (rows / rows.square().mean(0).sqrt()).nan_to_num(0, 0, 0).clamp(-3, 3)
    rows = rows - rows.mean(0)

    # One slow column among many would hardly show in their sum.
    scores = _in_standard_errors(rows[1:] * rows[:-1])
    slow = scores > _EVIDENCE + math.sqrt(2 * math.log(len(scores)))
    if slow.any():
        rows = rows[:, slow]
    if not _in_standard_errors(torch.linalg.vecdot(rows[1:], rows[:-1])) > _EVIDENCE:
        return 0

    residuals = _without_jumps(rows)
    span = len(rows) - _PLATEAU[-1]
    plateau = torch.stack([residuals[lag : lag + span] for lag in _PLATEAU]).mean(0)
    excess = torch.linalg.vecdot(residuals[:span], residuals[1 : 1 + span] - plateau)
    if not _in_standard_errors(excess) > _EVIDENCE:
        return 0
    return _lag_of_independence(rows)


def _in_standard_errors(terms: Tensor) -> Tensor:
    """The sum along the first dimension, for terms whose mean would be 0."""
    return terms.sum(0) / terms.norm(dim=0)


def _without_jumps(rows: Tensor) -> Tensor:
    """Rows of unit variance less their mean between jumps, which binary segmentation finds."""
    n, d = rows.shape
    surprise = math.log(n) + 2
    least = d + 2 * math.sqrt(d * surprise) + 2 * surprise  # Laurent and Massart's bound on a χ²
    pieces = []
    pending = [rows]
    while pending:
        piece = pending.pop()
        piece = piece - piece.mean(0)
        before = torch.arange(1, len(piece) + 1)
        gains = piece.cumsum(0).square().sum(1) * len(piece) / (before * (len(piece) - before))
        gains = gains[_SHORTEST - 1 : -_SHORTEST]
        if len(gains) and gains.max() > least:
            first, second = piece.tensor_split([int(gains.argmax()) + _SHORTEST])
            pending += [second, first]
        else:
            pieces.append(piece)
    return torch.cat(pieces)


def _lag_of_independence(rows: Tensor) -> int:
    """The autocorrelation ρ is taken to fall exponentially, and adds about ρ √d to a statistic."""
    n, d = rows.shape
    spectrum = torch.fft.rfft(rows, 2 * n, dim=0).abs().square().sum(1)
    correlations = torch.fft.irfft(spectrum)[:n]
    correlations = (correlations[1:] / correlations[0]).tolist()
    first = correlations[0]
    lag = next(i for i, value in enumerate(correlations) if value < first / math.e)
    above, below = correlations[lag - 1 : lag + 1]
    decay = lag - 1 + (above - first / math.e) / (above - below)
    return 1 + math.ceil(decay * math.log(max(first * math.sqrt(d) / _LEFT, 1)))
