"""Judging where a flow to a sample has ended: short of its target, or on copies of its rows."""

import torch
from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._base.samples import Problem
from flowlayers._base.subsets import pool
from flowlayers._estimators.survey import atoms_of, nearest_to, survey
from flowlayers._estimators.two_sample import discrepancy
from flowlayers._flows.sample.bandwidths import narrowest_of, radius_of
from flowlayers._flows.sample.classes import classes_of
from flowlayers._flows.sample.constants import SampleConstants


def measured(group: Group, spacing: Tensor, end: Tensor, constants: SampleConstants) -> Tensor:
    """Each class's discrepancy and nearness, (2, entries).

    Copies count only in classes whose `spacing` is wide for the bandwidth at the flow's `end`.
    """
    ours, theirs, present = group.particles, group.target, group.mass > 0
    distinct, atoms = atoms_of(theirs)
    sparse = (constants.copying * spacing > end) & present
    nearness = (nearest_to(distinct, ours, atoms) / spacing).where(sparse, 1)
    return torch.stack([discrepancy(ours, survey(theirs, ours)) * present, nearness])


def worst(measures: list[Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
    """The largest discrepancy and the least nearness of any class."""
    gaps, ratios = torch.cat([torch.arange(2).to(like)[:, None], *measures], 1)
    return gaps.amax(), ratios.amin()


def verdict_on(problem: Problem, way_out: str) -> dict[str, str]:
    """For particles that some other method has moved."""
    measures, constants = [], SampleConstants()
    for group in classes_of(problem).groups:
        target, start = survey(group.target, group.particles), radius_of(pool(*group[:2]))
        end = narrowest_of(group.target, start, constants.final_size)
        measures.append(measured(group, target.spacing * ~target.discrete, end, constants))
    gap, nearness = map(float, worst(measures, problem.queries.points))
    return described(gap, nearness, way_out, constants)


def described(
    gap: float, nearness: float, way_out: str, constants: SampleConstants
) -> dict[str, str]:
    """What is wrong, by cause."""
    faults = {}
    if gap > constants.short:
        faults["short"] = (
            "The flow has ended short of its target: the particles can still be told from it, by "
            f"{gap:.0f} standard errors. {way_out}".rstrip()
            + " If the target has too few rows for its "
            "dimensions, use a FeatureSpace, or pass onto_rows=True to land on its rows."
        )
    if nearness < constants.copies:
        faults["copies"] = (
            "The flow has ended on near-copies of the target's rows: the particles are "
            f"{nearness:.2f} times as far from them as those rows are from one another. Use "
            "more target rows or a FeatureSpace. If copies are wanted, pass onto_rows=True."
        )
    return faults
