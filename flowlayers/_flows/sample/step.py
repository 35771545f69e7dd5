"""One step towards a sample, by the field alone."""

from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Problem
from flowlayers._estimators.base import Estimator
from flowlayers._estimators.fitting import field_of, unit_gain
from flowlayers._estimators.local_problem import PROXIMAL_STEP, Request
from flowlayers._flows.schemes import step_size_of


def step_to_sample(
    estimator: Estimator,
    problem: Problem,
    groups: list[Group],
    bandwidth: Tensor,
    step_size: float | Tensor | None,
    damped: bool,
    ranks: Ranks,
) -> tuple[Tensor, Tensor]:
    """The change at each query, and the effective size of its fit."""
    step = step_size_of(step_size, problem.particles, bandwidth, damped)
    if default := damped and step_size is None:
        step = PROXIMAL_STEP * step / unit_gain(estimator)
    request = Request(step if damped else None, linearised=default)
    field = field_of(estimator, problem, groups, bandwidth, request, ranks)
    return step * field.velocity, field.effective_size
