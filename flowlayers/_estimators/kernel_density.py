"""The field of the ratio of two kernel density estimates."""

from flowlayers._estimators.from_samples import SampleEstimator, harmonic_mean
from flowlayers._estimators.local_problem import Field, LocalProblem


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

    noisy_when_narrow = True

    def field(self, problem: LocalProblem) -> Field:
        p = problem.moments("target")
        q = problem.moments("particles")
        log_ratio = p.log_mass - q.log_mass
        gain, damping = self.gain(log_ratio, problem.step)
        size = harmonic_mean(p.effective_size, q.effective_size)
        return Field(gain / (1 + damping) * (p.mean - q.mean), log_ratio, size)
