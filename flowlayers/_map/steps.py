"""Steps along the paper's field, each smoothed into a sum of bumps so that new rows replay it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._base.groups import merge, split
from flowlayers._base.notices import once
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import row_numbers
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._estimators.local_problem import PROXIMAL_STEP, Request, fit_group
from flowlayers._map.carried import Carried
from flowlayers._map.judge import Judge, Score, chosen_rows
from flowlayers._ops.neighbours import nearest
from flowlayers._ops.radial import bumps

CENTRES = 512
_RIDGE = 0.5  # in rows. With less, the map follows the field's noise.
_NEIGHBOURS = (256, 64, 16, 6)  # A bandwidth is a share of the distance to one of these.
_SHARE = 0.4
_GAINS = (0.5, 1.0, 2.0, 4.0)
_MOST_STEPS = 12
_FAINT = 0.02  # of the heaviest row's weight


class Step(NamedTuple):
    """What held-out rows choose."""

    bandwidth: float
    gain: float


class Space(NamedTuple):
    """Where the field is fitted and the bumps stand, for rows in common units."""

    features: Callable[[Cloud], Cloud]  # centred, with a radius of about 1
    pulled: Callable[[Cloud, Tensor], Tensor]  # a change of the rows, for one of their features


class Walk:
    """The steps that one pair of batches has taken."""

    def __init__(self, source: Carried, target: Cloud, space: Space) -> None:
        self._source, self._space, self.target = source, space, space.features(target)
        points, masses = space.features(source.near).points[0], widened(source.near.masses()[0])
        self.centres = points[chosen_rows(Cloud(points[None]), CENTRES)]
        self._bumps, own = bumps(points, self.centres), bumps(self.centres, self.centres)
        # A row without a counterpart asks to stay, as firmly as a rare kind asks to move.
        least = _FAINT * masses.max()
        self._trust = (masses / least).clamp_max(1)[:, None]
        self._weighted = (self._bumps * masses.clamp_min(least)[:, None]).mT
        # Where centres crowd together, the last term keeps the heights small enough for float32.
        ridge = _RIDGE * masses.square().sum() * (own + 1e-3 * torch.eye(len(own)).to(own))
        self._factor = torch.linalg.cholesky_ex(self._weighted @ self._bumps + ridge)[0]
        self.heights = own.new_zeros(len(own), target.points.shape[-1])

    def moved(self, heights: Tensor | None = None) -> Cloud:
        """The source so far, or with other `heights`."""
        return self._source.moved(self._bumps @ (self.heights if heights is None else heights))

    def direction(self, bandwidth: float) -> Tensor:
        """The heights of one more step at this bandwidth."""
        moved = self.moved()
        change = _field(self._space.features(moved), self.target, bandwidth)
        moves = widened(self._space.pulled(moved, change)[0]) * self._trust
        return torch.cholesky_solve(self._weighted @ moves, self._factor)

    def take(self, steps: list[Step]) -> None:
        """Add them to the heights."""
        for bandwidth, gain in steps:
            self.heights = self.heights + gain * self.direction(bandwidth)


def helpful_steps(
    walks: list[Walk], held: list[tuple[Carried, Cloud]], space: Space
) -> Iterator[Step]:
    """From wide kernels to narrow ones, each for as long as it helps the `held` rows of each fold.

    The `walks` have taken a step when it is given.
    """
    judge, taken = Judge([space.features(target) for _, target in held]), 0
    values = [
        bumps(space.features(source.near).points[0], walk.centres)
        for (source, _), walk in zip(held, walks, strict=True)
    ]

    def judged(heights: list[Tensor]) -> Score:
        folds = zip(held, values, heights, strict=True)
        return judge(space.features(source.moved(v @ h)) for (source, _), v, h in folds)

    score = judged([walk.heights for walk in walks])
    for bandwidth in _bandwidths(walks[0].target) if score.is_clear() else ():
        while taken < _MOST_STEPS:
            directions, best = [walk.direction(bandwidth) for walk in walks], None
            for gain in _GAINS:
                heights = [w.heights + gain * d for w, d in zip(walks, directions, strict=True)]
                if not (trial := judged(heights)).beats(score, 0.1):
                    break
                score, best = trial, (gain, heights)
            if best is None:
                break
            for walk, reached in zip(walks, best[1], strict=True):
                walk.heights = reached
            taken += 1
            yield Step(bandwidth, best[0])


def _bandwidths(target: Cloud) -> list[float]:
    """Falling, and no two alike. In many columns all neighbours are about as far."""
    n = target.points.shape[1]
    ranks = [min(rank, n // 2) for rank in _NEIGHBOURS]
    distances = (
        nearest(target.points[:, :256], target.points, max(ranks) + 1).distances[0].quantile(0.5, 0)
    )
    lengths: list[float] = []
    for length in (_SHARE * distances[ranks]).tolist():
        lengths.append(min(length, 0.75 * lengths[-1]) if lengths else length)
    return [length for length in lengths if length > 1e-4]


def _field(source: Cloud, target: Cloud, bandwidth: float) -> Tensor:
    """A proximal step along the slope that the other rows give at each source row, (1, n, k)."""
    with once({"labels"}):
        groups, parts = split(Problem(source, target, source)), []
    for group in groups:
        step = source.points.new_full((1, 1, 1), PROXIMAL_STEP * bandwidth**2)
        request = Request(step, None, True, row_numbers(group.queries))
        field = fit_group(LocalLinear(), group, torch.full_like(group.mass, bandwidth), request)
        parts.append(step * field.velocity)
    return merge(groups, parts, torch.zeros_like(source.points))
