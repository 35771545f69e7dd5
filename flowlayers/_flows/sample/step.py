"""One step towards a sample, by the field alone."""

from torch import Tensor

from flowlayers._base.classes import ClassBatch
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Problem
from flowlayers._estimators.bandwidth import require_affordable
from flowlayers._estimators.base import Estimator
from flowlayers._estimators.fitting import field_of, unit_gain
from flowlayers._estimators.local_problem import PROXIMAL_STEP, Field, Request
from flowlayers._flows.schemes import step_size_of


def step_to_sample(
    estimator: Estimator,
    problem: Problem,
    batches: list[ClassBatch],
    bandwidth: Tensor,
    step_size: float | Tensor | None,
    damped: bool,
    ranks: Ranks,
) -> Field:
    """The field, with the change of each query in place of its velocity."""
    require_affordable(estimator, batches)
    step = step_size_of(step_size, problem.particles, bandwidth, damped)
    default = damped and step_size is None
    if default:
        step = PROXIMAL_STEP * step / unit_gain(estimator)
    request = Request(step if damped else None, linearised=default)
    field = field_of(estimator, problem, batches, bandwidth, request, ranks)
    return field._replace(velocity=step * field.velocity)
