"""Slow, plain versions of what the package computes: dense, float64, by SciPy."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment, minimize
from scipy.spatial.distance import cdist

import flowlayers as fl

SAMPLE_ESTIMATORS = [fl.LocalLinear, fl.LocalQuadratic, fl.KernelDensity]
ESTIMATORS = [*SAMPLE_ESTIMATORS, fl.NadarayaWatson, fl.SVGD]


def standard_log_density(x):
    return -x.square().sum(-1) / 2


def target_for(kind, sample):
    """The sample itself, or a density if the estimator `kind` needs one."""
    return sample if kind in SAMPLE_ESTIMATORS else standard_log_density


def relative(ours, truth):
    ours, truth = (torch.as_tensor(t).detach().cpu().double() for t in (ours, truth))
    return float((ours - truth).norm() / truth.norm())


def kernel(x, y, bandwidth):
    squares = (x.double()[:, None] - y.double()).square().sum(-1)
    return (-squares / (2 * bandwidth**2)).exp()


def w2(first, second):
    cost = cdist(first, second, "sqeuclidean")
    return cost[linear_sum_assignment(cost)].mean() ** 0.5


def ring(n, d=2):
    """The unit circle in the first two columns, 0.05 thick. No affine map makes one of noise."""
    rows = torch.randn(n, d)
    rows[:, :2] = torch.nn.functional.normalize(rows[:, :2]) * (1 + 0.05 * torch.randn(n, 1))
    return rows


def off_the_ring(rows):
    """The median distance from it: 0.034 for its own rows, and 0.33 for a Gaussian like it."""
    return float((rows[:, :2].norm(dim=1) - 1).abs().median())


def _total_variation(width=0.25):
    """h = r f′ − f and its inverse, on a fine grid."""
    r = np.exp(np.linspace(-12, 12, 200_001))
    root, norm = np.hypot(r - 1, width * (r + 1)), 2 * (np.hypot(1, width) - width)
    f = (root - width * (r + 1)) / norm
    h = r * ((r - 1 + width**2 * (r + 1)) / root - width) / norm - f
    return lambda ratio: np.interp(ratio, r, h), lambda level: np.interp(level, h, r)


# For each divergence h and its inverse, which is the slope of the mirror's conjugate.
POTENTIALS = {
    "backward_kl": (np.log, np.exp),
    "forward_kl": (lambda r: r, lambda d: d),
    "pearson": (lambda r: r**2 / 2, lambda d: np.sqrt(2 * np.maximum(d, 0))),
    "neyman": (lambda r: -1 / r, lambda d: -1 / np.minimum(d, -1e-9)),
    "jensen_shannon": (lambda r: np.log((r + 1) / 2) / 2, lambda d: 2 * np.exp(2 * d) - 1),
    "hellinger": (lambda r: np.sqrt(r) / 2, lambda d: np.maximum(2 * d, 0) ** 2),
    "total_variation": _total_variation(),
}


def paper_field(particles, target, queries, bandwidth, divergence):
    """The slope that maximises E_p[k d] − E_q[k ψ*(d)], for d = w·(y − x) + b, by BFGS."""
    h, inverse = POTENTIALS[divergence]
    nodes, node_weights = np.polynomial.legendre.leggauss(48)

    def slope(x):
        k_p, k_q = (kernel(x[None], y, bandwidth)[0].numpy() / len(y) for y in (target, particles))
        k_p, k_q = k_p / k_q.sum(), k_q / k_q.sum()
        y_p, y_q = (np.c_[(y.double() - x).numpy(), np.ones(len(y))] for y in (target, particles))
        level = h(k_p.sum())

        def loss(theta):
            rise = y_q @ theta - level  # ψ* is the integral of its slope, up to a constant.
            conjugate = inverse(level + rise[:, None] * (nodes + 1) / 2) @ node_weights * rise / 2
            value = k_q @ conjugate - k_p @ y_p @ theta
            return value, (k_q * inverse(level + rise)) @ y_q - k_p @ y_p

        start = np.r_[np.zeros(len(x)), level]
        return minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-9}).x[:-1]

    return torch.from_numpy(np.stack([slope(x.double()) for x in queries]))
