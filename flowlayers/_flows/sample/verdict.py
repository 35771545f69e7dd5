"""Judging where a flow to a sample has ended: short of its target, or on copies of its rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import ClassBatch
from flowlayers._base.samples import Problem
from flowlayers._base.subsets import pool
from flowlayers._estimators.survey import distinct_rows, nearest_to, survey
from flowlayers._estimators.two_sample import discrepancy
from flowlayers._flows.sample.bandwidths import narrowest_of, radius_of
from flowlayers._flows.sample.classes import separate_classes, standardise
from flowlayers._flows.sample.state import SampleConstants


class Measure(NamedTuple):
    """One number for each class."""

    discrepancy: Tensor  # between the samples, in standard errors
    nearness: Tensor  # of the median particle to its nearest target row, in spacings


def measured(
    batch: ClassBatch, spacing: Tensor, end: Tensor, constants: SampleConstants
) -> Measure:
    """Copies count only in classes whose `spacing` is wide for the bandwidth at the `end`."""
    problem, _ = standardise(batch.problem)
    present = batch.mass > 0
    distinct, is_mass = distinct_rows(problem.target)
    may_copy = (constants.copying * spacing > end) & present
    nearness = (nearest_to(distinct, problem.particles, is_mass) / spacing).where(may_copy, 1)
    score = discrepancy(problem.particles, survey(problem.target, problem.particles))
    return Measure(score * present, nearness)


def worst(measures: list[Measure], like: Tensor) -> Measure:
    """The largest discrepancy and the least nearness of any class."""
    scores = torch.cat([like.new_zeros(1), *(measure.discrepancy for measure in measures)])
    nearness = torch.cat([like.new_ones(1), *(measure.nearness for measure in measures)])
    return Measure(scores.amax(), nearness.amin())


def verdict_on(problem: Problem, way_out: str) -> dict[str, str]:
    """For particles that some other method has moved."""
    constants = SampleConstants()
    measures = []
    for batch in separate_classes(problem):
        local, _ = standardise(batch.problem)
        target = survey(local.target, local.particles)
        start = radius_of(pool(local.particles, local.target))
        end = narrowest_of(local.target, start, constants.final_size)
        measures.append(measured(batch, target.spacing * ~target.discrete, end, constants))
    score, nearness = map(float, worst(measures, problem.queries.points))
    return described(score, nearness, way_out, constants)


def described(
    score: float, nearness: float, way_out: str, constants: SampleConstants
) -> dict[str, str]:
    """What is wrong, by cause."""
    faults = {}
    if score > constants.short:
        faults["short"] = (
            "The flow has ended short of its target: the particles can still be told from it, by "
            f"{score:.0f} standard errors. {way_out}".rstrip()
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
