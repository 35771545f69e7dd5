"""Steps along the paper's field, as shifts at landmarks that new rows replay.

At each landmark the step is the difference between the target's and the source's local means: the
proximal step of a local fit, in the limit of a long step.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.progress import steps_of
from flowlayers._base.samples import Cloud
from flowlayers._map.columns import Bounds
from flowlayers._map.judge import Score
from flowlayers._stats.landmarks import FEWEST_ROWS, Partition, partition_of

_LANDMARKS = (4, 16, 64, 192)
_SOFTNESS = 4.0  # of their cells. Sharper ones tear neighbours apart.
_REPEATS = 3  # of a step at the same landmarks


class Step(NamedTuple):
    """x ↦ x + Σₘ kₘ(features(x)) · shiftₘ."""

    landmarks: Tensor  # (M, k)
    bandwidth: Tensor  # ()
    shifts: Tensor  # (M, d)

    def __call__(self, rows: Tensor, features: Tensor) -> Tensor:
        return rows + Partition(self.landmarks, self.bandwidth).memberships(features) @ self.shifts


class Space(NamedTuple):
    """Where the landmarks stand, for rows (..., d) in standard units."""

    bounds: Bounds  # what the columns' bounds make of the mapped source
    features: Callable[[Tensor], Tensor]
    pull_back: Callable[[Tensor, Tensor], Tensor] | None  # of a change of a feature map's features


def helpful_steps(
    source: Cloud,
    target: Cloud,
    space: Space,
    judge: Callable[[Tensor], Score],
    evidence: float,
    progress: bool,
) -> tuple[list[Step], Tensor]:
    """From few landmarks to many, for as long as held-out rows gain; and the rows after them.

    The entries of both clouds are the folds, and then all rows. A step must gain so many standard
    errors of `evidence`.
    """
    rows = source.points
    score = judge(rows)
    ours = space.features(space.bounds(rows))
    theirs = space.features(target.points[-1])
    our_counts, their_counts = (
        c.masses() / c.masses().square().sum(1, True) for c in (source, target)
    )
    fewest = float(our_counts[-1].sum().minimum(their_counts[-1].sum()))
    steps: list[Step] = []
    for size in steps_of(
        [size for size in _LANDMARKS if size * FEWEST_ROWS <= fewest], "fit", progress
    ):
        pooled = torch.cat([ours[-1], theirs])
        counts = torch.cat([our_counts[-1], their_counts[-1]])
        partition = partition_of(pooled, size, counts, softness=_SOFTNESS, rounds=2)
        goals = target.points[-1] if space.pull_back is None else theirs
        goal = _local_means(partition.memberships(theirs), their_counts, goals)
        earlier = len(steps)
        for _ in range(_REPEATS):
            memberships = partition.memberships(ours)
            shifts = _shifts(memberships, our_counts, space.bounds(rows), ours, goal, space)
            moves = memberships @ shifts
            gain = 0
            while (
                gain < 2
                and score.value > 0
                and (trial := judge(rows + (gain + 1) * moves)).beats(score, evidence)
            ):
                score = trial
                gain += 1
            if not gain:
                break
            steps.append(Step(*partition, gain * shifts[-1]))
            rows = rows + gain * moves
            ours = space.features(space.bounds(rows))
        if len(steps) == earlier and evidence > 0 and not score.is_clear():
            break
    return steps, space.bounds(rows)


def _shifts(
    memberships: Tensor,
    counts: Tensor,
    rows: Tensor,
    features: Tensor,
    goal: tuple[Tensor, Tensor],
    space: Space,
) -> Tensor:
    """At each landmark, (folds, M, d). Where either batch has next to no row there, it is 0."""
    means, masses = _local_means(memberships, counts, rows if space.pull_back is None else features)
    shifts = (goal[0] - means) / (1 + 1 / masses + 1 / goal[1])
    if space.pull_back is None:
        return shifts
    return _local_means(memberships, counts, space.pull_back(rows, memberships @ shifts))[0]


def _local_means(memberships: Tensor, counts: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """For each fold's `counts`, (folds, n): the means, (folds, M, d), and masses, (folds, M, 1)."""
    weights = (memberships * counts[..., None]).mT
    masses = weights.sum(-1, keepdim=True) + torch.finfo(weights.dtype).eps
    return weights @ values / masses, masses
