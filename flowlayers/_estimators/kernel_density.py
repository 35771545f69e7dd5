"""The field of the ratio of two kernel density estimates."""

from torch import Tensor

from flowlayers._base.divergences import Divergence
from flowlayers._base.groups import Group
from flowlayers._estimators.base import Field, Request, Rule
from flowlayers._estimators.cross_validation import CrossValidation, Preference
from flowlayers._estimators.from_samples import SampleEstimator, harmonic_mean
from flowlayers._ops.local import Kernel


class KernelDensity(SampleEstimator):
    """The velocity from a kernel density estimate of each side: r h′(r) (m_p − m_q) / σ².

    m_p and m_q are the kernel means, and r is the ratio of the kernel masses. It is the cheapest
    field and moves particles well, but smoothing biases it towards zero. The arguments and
    gradients are those of `LocalLinear`.

    Example:
        >>> import torch
        >>> KernelDensity(bandwidth=2.0)(torch.zeros(1, 1), torch.ones(1, 1))
        tensor([[0.2500]])
    """

    _preference = Preference(
        errors=1.5, fraction=1.0, steps=0.5
    )  # Its noise grows fastest as σ falls.

    def __init__(
        self,
        divergence: str | Divergence = "backward_kl",
        *,
        bandwidth: float | str | Tensor | CrossValidation | Rule = "auto",
        subset: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(divergence, bandwidth, subset, backend)

    def _fit(self, group: Group, request: Request) -> Field:
        p, q = (
            Kernel(cloud, self.backend).average(group.queries, squares=True, skip=skip)
            for cloud, skip in request.sides(group)
        )
        log_ratio = p.log_mass - q.log_mass
        gain, damping = self._gain(log_ratio, request)
        size = harmonic_mean(p.effective_size, q.effective_size)
        return Field(gain / (1 + damping) * (p.mean - q.mean), log_ratio, size)
