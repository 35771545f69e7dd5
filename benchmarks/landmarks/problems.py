"""Pairs of distributions whose log-ratio is known. Each is drawn afresh from torch's generator."""

import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal
from torch.nn.functional import normalize


def mixture(means, scale=1.0, weights=None):
    weights = torch.ones(len(means)) if weights is None else weights
    return MixtureSameFamily(Categorical(weights), Independent(Normal(means, scale), 1))


def direction(d):
    return normalize(torch.randn(d), dim=0)


def standard(d):
    return mixture(torch.zeros(1, d))


class Ripple:
    """The standard normal density times 1 + 0.7 sin 2u·x."""

    def __init__(self, d):
        self.normal, self.u = standard(d), direction(d)

    def factor(self, x):
        return 1 + 0.7 * (2 * x @ self.u).sin()

    def sample(self, shape):
        x = self.normal.sample(shape)
        return x.where((torch.rand(shape) < self.factor(x) / 2)[:, None], -x)

    def log_prob(self, x):
        return self.normal.log_prob(x) + self.factor(x).log()


def shift(d):
    return standard(d), mixture(direction(d)[None])


def wider(d):
    return standard(d), mixture(torch.zeros(1, d), 1 + d**-0.5)


def two_modes(d):
    return standard(d), mixture(1.5 * torch.tensor([[1.0], [-1.0]]) * direction(d))


def clusters(d):
    """Eight clusters, each with its own shift and its own change of weight."""
    means = 5 * normalize(torch.randn(8, d), dim=1)
    shifts = 0.8 * normalize(torch.randn(8, d), dim=1)
    return mixture(means), mixture(means + shifts, weights=0.5 + torch.rand(8))


def ripple(d):
    return standard(d), Ripple(d)


PROBLEMS = {
    "Shift": shift,
    "Wider": wider,
    "Mixture": two_modes,
    "Clusters": clusters,
    "Ripple": ripple,
}


def drawn(problem, d, n, seed):
    """Particles, a target, new particles, and the true velocity of backward KL at those."""
    torch.manual_seed(seed)
    q, p = problem(d)
    new = q.sample((2000,)).requires_grad_()
    velocity = torch.autograd.grad((p.log_prob(new) - q.log_prob(new)).sum(), new)[0]
    return q.sample((n,)), p.sample((n,)), new.detach(), velocity


def relative_error(velocity, truth):
    """The squared error over the truth's squared size. A zero field scores 1."""
    return float((velocity - truth).square().sum() / truth.square().sum())
