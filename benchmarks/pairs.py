"""Pairs of distributions whose field, ∇log(p/q), is known."""

import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal


def gaussian(d, mean=0.0, scale=1.0):
    return Independent(Normal(torch.zeros(d) + mean, scale), 1)


def mixture(d, variance):
    """Three modes, 5 apart on the first axis, which alone has this variance."""
    means, scales = torch.zeros(3, d), torch.ones(3, d)
    means[:, 0], scales[:, 0] = torch.tensor([-5.0, 0.0, 5.0]), variance**0.5
    return MixtureSameFamily(Categorical(torch.ones(3)), Independent(Normal(means, scales), 1))


# Each gives (q, p) in d dimensions.
PAIRS = {
    "shift": lambda d: (gaussian(d), gaussian(d, mean=d**-0.5)),
    "narrower": lambda d: (gaussian(d), gaussian(d, scale=1 - 0.4 * d**-0.5)),
    "wider": lambda d: (gaussian(d), gaussian(d, scale=1 + 0.6 * d**-0.5)),
    "mixture": lambda d: (mixture(d, 1.0), mixture(d, 0.5)),
}


def problem(name, d, n, seed):
    """Particles, target, fresh points from q, and the true field at those."""
    torch.manual_seed(seed)
    q, p = PAIRS[name](d)
    at = q.sample((500,)).requires_grad_()
    (field,) = torch.autograd.grad((p.log_prob(at) - q.log_prob(at)).sum(), at)
    return q.sample((n,)), p.sample((n,)), at.detach(), field


def error(estimate, field):
    """The relative squared error."""
    return float((estimate - field).square().sum() / field.square().sum())
