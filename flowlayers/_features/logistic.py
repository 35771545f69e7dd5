"""The direction of a ridge logistic regression, for each fold, with the ridge that folds choose."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from flowlayers._features.pool import FOLDS, Pool
from flowlayers._ops.pairs import dot, lifted
from flowlayers._ops.solver import conjugate_gradients, newton_step

_RIDGES = (30.0, 8.0, 2.0, 0.5, 0.12, 0.03, 0.008, 0.002, 5e-4, 1e-4)  # in mean variances
_TOLERANCE, _MOST_STEPS = 0.02, 40
_LONGEST = 4.0  # A step changes the logits by at most this much, in root mean square.


class _Likelihoods:
    """A `solver.Objective` with one query for each fold and ridge. Columns are principal axes."""

    def __init__(self, rows: Tensor, masses: Tensor, ridges: Tensor) -> None:
        self.rows, self.squares, self.ridges = rows, rows.square(), ridges
        self.signs, self.weights = masses.sign(), masses.abs() / 2
        self.logits = torch.zeros_like(masses)

    def gradient(self, point: Tensor | float) -> Tensor:
        wrong = torch.sigmoid(-self.signs * self.logits)
        self.bends = self.weights * wrong * (1 - wrong)
        return (self.signs * self.weights * wrong) @ self.rows - self.ridges * point

    def precondition(self, gradient: Tensor) -> Tensor:
        return gradient / (self.bends @ self.squares + self.ridges).clamp_min(1e-8)

    def line_search(self, direction: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        self.change = direction @ self.rows.mT
        squares = self.change.square()
        step = newton_step(slope, dot(self.bends, squares) + dot(self.ridges, direction**2))
        return step, step.abs() * dot(self.weights, squares).sqrt() / _LONGEST

    def move(self, length: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        self.logits = self.logits.addcmul(length, self.change)
        return self.gradient(point), length  # Nobody asks for the value.

    def keep(self, queries: Tensor) -> None:
        raise NotImplementedError("The search is told to drop nothing.")


def logistic_directions(pool: Pool, variances: Tensor) -> Tensor:
    """(FOLDS, r), for rows that were divided by the roots of their axes' `variances`, (r,)."""
    rows, like = lifted(pool.points), pool.points
    ridges = like.new_tensor(_RIDGES)[:, None] * variances.mean() / variances
    ridges = torch.nn.functional.pad(ridges, (0, 1)).repeat(FOLDS, 1)[None]
    surface = _Likelihoods(rows, pool.known().repeat_interleave(len(_RIDGES), 0)[None], ridges)
    start = surface.gradient(0.0)
    direction = surface.precondition(start)
    found = conjugate_gradients(surface, start, direction, _TOLERANCE, _MOST_STEPS, compact=False)
    lines = found.point[0].nan_to_num(0).unflatten(0, (FOLDS, -1))
    logits = (lines @ rows.mT)[pool.folds, :, torch.arange(len(rows), device=rows.device)]
    # The local fit rescales a direction, so each is judged at its best gain.
    gains = like.new_tensor([0.7, 1, 1.4, 2, 4, 10, 40])[:, None, None]
    losses = pool.masses.abs() @ softplus(-gains * pool.masses.sign()[:, None] * logits)
    return lines[:, losses.amin(0).argmin(), :-1]
