"""The targets. Each log-density is written once, for torch and for JAX, with any leading axes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer
from torch.distributions import constraints

PARTICLES = 300
DRAWS = 400_000  # of a reference


@dataclass
class Target:
    name: str
    shapes: dict  # of each variable
    density: Callable  # (array module, variables, *data) -> log-density
    reference: Callable  # () -> exact draws as rows, and their log-weights or None
    data: tuple = ()
    positive: tuple = ()
    regular: bool = True  # False for a funnel, which no sampler here is expected to get right

    @cached_property
    def logarithmic(self):
        """Which columns the peers sample the logarithm of."""
        flags = [[name in self.positive] * math.prod(s) for name, s in self.shapes.items()]
        return np.concatenate(flags)

    @cached_property
    def moments(self):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            draws, log_weights = self.reference()
        draws = draws.double()
        weights = (draws[:, 0] * 0 if log_weights is None else log_weights).softmax(0)
        assert 1 / weights.square().sum() > 20_000, "The reference has too few effective draws."
        mean = weights @ draws
        return mean, (weights @ (draws - mean).square()).sqrt()

    def errors(self, rows):
        """The worst error of a mean, in deviations, and the worst relative error of a deviation."""
        (mean, deviation), rows = self.moments, rows.double()
        errors = (rows.mean(0) - mean) / deviation, rows.std(0) / deviation - 1
        return [float(error.nan_to_num(math.inf).abs().max()) for error in errors]

    def named(self, rows):
        variables, first = {}, 0
        for name, shape in self.shapes.items():
            last = first + math.prod(shape)
            variables[name] = rows[..., first:last].reshape((*rows.shape[:-1], *shape))
            first = last
        return variables

    def rows(self, variables):
        return torch.cat([value.reshape(len(value), -1) for value in variables.values()], 1)

    def noise(self, seed):
        """Every sampler's start: standard noise, in unconstrained coordinates."""
        generator = torch.Generator().manual_seed(seed)
        return torch.randn(PARTICLES, len(self.logarithmic), generator=generator)

    def constrained(self, rows):
        return torch.where(torch.tensor(self.logarithmic), rows.exp(), rows)

    def arguments(self, seed):
        """What `fl.posterior` takes."""
        data = [part.float() for part in self.data]
        return (
            lambda variables: self.density(torch, variables, *data),
            self.named(self.constrained(self.noise(seed))),
            dict.fromkeys(self.positive, constraints.positive),
        )

    def unconstrained(self, xp):
        """The log-density of flat, unconstrained rows, as the peers take it."""
        data = [xp.asarray(part.float().numpy()) for part in self.data]

        def log_density(rows):
            variables, jacobian = self.named(rows), 0
            for name in self.positive:
                logarithm = variables[name]
                variables[name] = xp.exp(logarithm)
                jacobian = jacobian + (logarithm.sum(-1) if self.shapes[name] else logarithm)
            return self.density(xp, variables, *data) + jacobian

        return log_density


def squares(x):
    return (x * x).sum(-1) / 2


def eight_schools(centred):
    """Rubin's (1981) coaching effects, with μ ~ N(0, 5²) and τ ~ half-Cauchy(5)."""
    effects = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12]).double()
    errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18]).double()

    def density(xp, v, effects, errors):
        mu, tau, own = v["mu"], v["tau"], v["schools"]
        prior = -mu * mu / 50 - xp.log1p(tau * tau / 25)
        if centred:
            prior = prior - squares((own - mu[..., None]) / tau[..., None]) - 8 * xp.log(tau)
            return prior - squares((effects - own) / errors)
        return (
            prior
            - squares(own)
            - squares((effects - mu[..., None] - tau[..., None] * own) / errors)
        )

    def reference():
        """τ from its prior, weighed by its marginal likelihood; given τ, the rest is Gaussian."""
        tau = 5 * (torch.rand(DRAWS, 1).double() * math.pi / 2).tan() + 1e-9
        total = errors**2 + tau**2
        precision = (1 / total).sum(1, keepdim=True) + 1 / 25
        pull = (effects / total).sum(1, keepdim=True)
        fit = (
            pull**2 / precision - precision.log() - (effects**2 / total + total.log()).sum(1, True)
        )
        mu = pull / precision + torch.randn_like(tau) / precision.sqrt()
        z = (tau * (effects - mu) + errors * total.sqrt() * torch.randn_like(total)) / total
        return torch.cat([mu, tau, mu + tau * z if centred else z], 1), fit[:, 0] / 2

    name = f"eight schools, {'centred' if centred else 'non-centred'}"
    shapes = {"mu": (), "tau": (), "schools": (8,)}
    return Target(name, shapes, density, reference, (effects, errors), ("tau",), not centred)


def sleep_study():
    """An intercept and a slope for each of 18 subjects, in milliseconds, with wide priors."""
    times = torch.tensor(np.loadtxt(Path(__file__).with_name("sleep_study.csv"), delimiter=","))
    days = torch.arange(10.0).double()

    def density(xp, v, times, days):
        fixed, scales = v["fixed"], v["scales"]
        intercepts = fixed[..., :1] + scales[..., :1] * v["intercepts"]
        slopes = fixed[..., 1:] + scales[..., 1:2] * v["slopes"]
        residuals = times - intercepts[..., None] - slopes[..., None] * days
        noise = scales[..., 2]
        prior = squares(fixed / 500) + squares(scales / 50)
        prior = prior + squares(v["intercepts"]) + squares(v["slopes"])
        return -prior - squares(residuals).sum(-1) / (noise * noise) - 180 * xp.log(noise)

    def reference(count=DRAWS):
        """The scales by importance sampling; given them, the rest is Gaussian."""
        z = torch.randn(count, 3).double()
        scales = (torch.tensor([3.28, 1.86, 3.25]) + torch.tensor([0.45, 0.35, 0.08]) * z).exp()
        design = torch.stack([days**0, days], 1)
        gram = design.T @ design
        own = times @ design @ gram.inverse()  # each subject's least-squares line
        noise, between = scales[:, 2, None, None] ** 2, torch.diag_embed(scales[:, :2] ** 2)
        weight = (between + noise * gram.inverse()).inverse()
        precision, pull = 18 * weight + torch.eye(2) / 500**2, weight @ own.sum(0)
        centre = torch.linalg.solve(precision, pull)
        fit = 18 * weight.logdet() - precision.logdet() + (pull * centre).sum(1)
        fit -= (weight * (own.T @ own)).sum((1, 2))
        fit -= ((times - own @ design.T).square().sum() / noise + 144 * noise.log())[:, 0, 0]
        log_weights = fit / 2 - squares(scales / 50) + scales.log().sum(1) + squares(z)

        def shake(covariance, rows):
            return torch.randn(count, rows, 2).double() @ torch.linalg.cholesky(covariance).mT

        fixed = centre[:, None] + shake(precision.inverse(), 1)
        effects = (own - fixed) @ weight @ between + shake(between - between @ weight @ between, 18)
        effects = (effects / scales[:, None, :2]).mT.flatten(1)
        return torch.cat([fixed[:, 0], scales, effects], 1), log_weights

    shapes = {"fixed": (2,), "scales": (3,), "intercepts": (18,), "slopes": (18,)}
    return Target("mixed model", shapes, density, reference, (times, days), ("scales",))


def banana():
    """x₁ ~ N(0, 10²) and x₂ ~ N(0.03 (x₁² − 100), 1), as in Haario et al. (1999)."""

    def density(xp, v):
        first, second = v["x"][..., 0], v["x"][..., 1]
        return -(first**2) / 200 - (second - 0.03 * (first**2 - 100)) ** 2 / 2

    def reference():
        first, second = torch.randn(2, DRAWS)
        return torch.stack([10 * first, second + 3 * (first**2 - 1)], 1), None

    return Target("banana", {"x": (2,)}, density, reference)


def funnel():
    """Neal's funnel: v ~ N(0, 3²), and nine coordinates of variance exp(v)."""

    def density(xp, v):
        return -(v["v"] ** 2) / 18 - 4.5 * v["v"] - squares(v["x"]) * xp.exp(-v["v"])

    target = Target("funnel", {"v": (), "x": (9,)}, density, None, regular=False)
    target.moments = torch.zeros(10), torch.tensor([3] + 9 * [math.exp(9 / 4)])
    return target


def gaussian(d=100):
    """Deviations from 0.1 to 10 along random axes: a condition number of 10,000."""
    generator = torch.Generator().manual_seed(0)
    axes = torch.linalg.qr(torch.randn(d, d, generator=generator).double()).Q
    mean, scales = 3 * torch.randn(d, generator=generator).double(), torch.logspace(-1, 1, d)

    def density(xp, v, mean, whitening):
        return -squares((v["x"] - mean) @ whitening)

    target = Target(f"Gaussian, d = {d}", {"x": (d,)}, density, None, (mean, axes / scales))
    target.moments = mean, (axes * scales).norm(dim=1)
    return target


def logistic():
    """The Wisconsin breast cancer table: 569 rows, 30 standardised columns, N(0, 1) priors."""
    table, benign = map(torch.tensor, load_breast_cancer(return_X_y=True))
    table = torch.cat([(table - table.mean(0)) / table.std(0), table[:, :1] ** 0], 1)
    signed = ((2 * benign - 1)[:, None] * table).T.contiguous()

    def density(xp, v, signed):
        margins = v["weights"] @ signed
        fit = torch.nn.functional.logsigmoid(margins) if xp is torch else -xp.logaddexp(0, -margins)
        return fit.sum(-1) - squares(v["weights"])

    def reference():
        """Importance sampling from a Student t, first at the mode and then at its own moments."""

        def log_p(weights):
            return density(torch, {"weights": weights}, signed)

        mean = torch.zeros(31).double()
        for _ in range(20):
            covariance = -torch.func.hessian(log_p)(mean).inverse()
            mean = mean + covariance @ torch.func.grad(log_p)(mean)
        for count in (20_000, 20_000, DRAWS // 2):
            z = (
                torch.randn(count, 31).double()
                / torch.randn(count, 30).square().mean(1, True).sqrt()
            )
            draws = mean + z @ torch.linalg.cholesky(covariance).T
            log_weights = torch.cat([log_p(part) for part in draws.split(2000)])
            log_weights += (30 + 31) / 2 * (z.square().sum(1) / 30).log1p()
            weights = log_weights.softmax(0)
            mean, covariance = weights @ draws, draws.T.cov(aweights=weights)
        return draws, log_weights

    return Target("logistic regression", {"weights": (31,)}, density, reference, (signed,))


def targets():
    regular = [eight_schools(False), sleep_study(), banana(), gaussian(), logistic()]
    return [*regular, eight_schools(True), funnel()]
