"""Estimators of backward KL's field, ∇log p − ∇log q, for a target known by its density."""

from torch import Tensor

from flowlayers._estimators.base import Estimator, Rule
from flowlayers._estimators.local_problem import Field, LocalProblem


class ScoreEstimator(Estimator):
    """The base class of an estimator from the target's scores, ∇log p. Write its `field`.

    The target is a torch Distribution, a log-density or an `fl.Score`, and the arguments are
    those of `NadarayaWatson`. `docs/extending.md` has an example.
    """

    takes_scores = True

    def __init__(
        self, *, bandwidth: float | str | Tensor | Rule = "auto", backend: str = "auto"
    ) -> None:
        super().__init__(bandwidth, backend)


class NadarayaWatson(ScoreEstimator):
    """The kernel average of ∇log p − ∇log q, with the second term integrated by parts.

        velocity(x) = E_q[k(x, y) ∇log p(y) + ∇_y k(x, y)] / E_q[k(x, y)]

    The target is a torch `Distribution`, an unnormalised log-density (n, d) -> (n,), or an
    `fl.Score`. It may be a mini-batch estimate. Gradients pass through the scores too.

    Args:
        bandwidth: as for `LocalLinear`, but without "cv". "auto" anneals in a flow and is "median"
            in a single call.
        backend: as for `LocalLinear`.

    Example:
        >>> import torch
        >>> NadarayaWatson()(torch.ones(1, 1), torch.distributions.Normal(3.0, 1.0))
        tensor([[2.]])
    """

    def field(self, problem: LocalProblem) -> Field:
        return _kernel_average(problem)


class SVGD(ScoreEstimator):
    """Stein variational gradient descent (Liu and Wang, 2016): Nadaraya-Watson's numerator.

        velocity(x) = E_q[k(x, y) ∇log p(y) + ∇_y k(x, y)]

    The arguments are those of `NadarayaWatson`, but "auto" is always the median rule.

    Example:
        >>> import torch
        >>> SVGD()(torch.ones(1, 1), lambda x: -x.square().sum(-1) / 2)
        tensor([[-1.]])
    """

    def field(self, problem: LocalProblem) -> Field:
        field = _kernel_average(problem)
        if problem.linearised:  # The quotient has the same resting points; stragglers catch up.
            return field
        return field._replace(velocity=field.velocity * (-field.log_ratio).exp()[..., None])


def _kernel_average(problem: LocalProblem) -> Field:
    assert problem.scores is not None
    q = problem.moments("particles", problem.scores - problem.particles)
    return Field(q.mean + problem.queries, -q.log_mass, q.effective_size)
