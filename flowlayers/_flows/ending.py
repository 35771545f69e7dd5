"""Judging where a flow to a sample has ended: short of its target, or on copies of its rows."""

import torch
from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._base.notices import warn
from flowlayers._base.samples import Problem
from flowlayers._flows.classes import classes_of
from flowlayers._flows.comparison import discrepancy, distance_to, survey
from flowlayers._flows.copying import COPYING
from flowlayers._flows.fitter import Fitter
from flowlayers._flows.plan import bandwidths, column_scale, rescaled
from flowlayers._flows.state import Info, Match, State

_SHORT = 6.0  # Standard errors that are worth a warning.
_COPIES = 0.6  # in the rows' spacing. Particles that end nearer than this to them get a warning.


def measured(
    fitter: Fitter, groups: list[Group], spacings: list[Tensor], bandwidth: Tensor
) -> tuple[list[Tensor], float, float]:
    """Each class's discrepancy, and then `Match.gap` and `Match.nearness`.

    Copies count only in classes whose spacing is wide for the flow's last `bandwidth`.
    """
    gaps, ratios = [], [bandwidth.new_ones(1)]
    for group, spacing in zip(groups, spacings, strict=True):
        present = group.mass > 0
        gaps.append(discrepancy(group.particles, survey(group.target, group.particles)) * present)
        sparse = (COPYING * spacing > group.spread(bandwidth)) & present
        ratios.append((distance_to(group.target, group.particles) / spacing).where(sparse, 1))
    worst = [torch.cat([bandwidth.new_zeros(1), *gaps]).amax(), torch.cat(ratios).amin()]
    gap, nearness = fitter.read(worst, 1.0)
    return gaps, gap, nearness


def judged(fitter: Fitter, problem: Problem, log_p: None, state: State) -> tuple[State, Info]:
    """A rule that moves nothing, and measures particles that some other flow has moved."""
    problem = rescaled(problem, problem.target.mean(), column_scale(problem))
    groups, points = classes_of(problem).groups, problem.queries.points
    targets = [survey(group.target, group.particles) for group in groups]
    spacings = [target.spacing * ~target.discrete for target in targets]
    _, gap, nearness = measured(fitter, groups, spacings, bandwidths(problem, groups)[1])
    match = Match(points[..., :0], "rest", gap=gap, nearness=nearness)
    return state._replace(match=match), Info.unfitted(torch.zeros_like(points))


def warn_of_ending(match: Match, way_out: str) -> None:
    """Say if a judged flow has ended short of its target, or on copies of the target's rows."""
    if match.gap > _SHORT:
        warn(
            "short",
            "The flow has ended short of its target: the particles can still be told from it, by "
            f"{match.gap:.0f} standard errors. {way_out} If the target has too few rows for its "
            "dimensions, use a FeatureSpace, or pass onto_rows=True to land on its rows.",
        )
    if match.nearness < _COPIES:
        warn(
            "copies",
            "The flow has ended on near-copies of the target's rows: the particles are "
            f"{match.nearness:.2f} times as far from them as those rows are from one another. Use "
            "more target rows or a FeatureSpace. If copies are wanted, pass onto_rows=True.",
        )
