"""The paper's Algorithm 1: alternate a local fit among the features with a step on the basis."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from flowlayers._base.devices import widened
from flowlayers._base.progress import steps_of
from flowlayers._base.samples import Samples, check_cloud
from flowlayers._estimators.bandwidth import median_bandwidth
from flowlayers._estimators.kernel_density import KernelDensity
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._features.contrasts import Contrast, hold_out
from flowlayers._features.start import candidate_bases, eigenvectors

_BANDWIDTH = 0.4  # of the median rule
_FINER = (1.0, 0.4, 0.15)  # parts of that bandwidth; the divergence is reported at the best
_STEP = 0.5  # of a Gauss-Newton step. Smoothing shrinks the slopes, so full steps overshoot.
_DAMPING = 0.05  # of the mean curvature: a direction that explains nothing turns only slowly
_LEAST_CURVATURE = 1e-4  # Samples that are equal, or told apart without error, turn nothing.
_TIE = 1e-3  # nats; the simpler of two starts wins unless it is this much worse
_GAINS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.4, 2.0, 3.0)  # undo the shrinkage of a smoothed log-ratio
_LARGEST_LOG_RATIO = 4.0  # Beyond this, a kernel density ratio rests on single rows.


def learn_basis(
    contrasts: list[Contrast], size: int, start: Tensor | None, steps: int, progress: bool
) -> tuple[Tensor, Tensor]:
    """A basis (d, size) for whitened samples, and the held-out divergence of its first columns.

    The held-out rows are measured first, and join the fit for its last third.
    """
    folds = [hold_out(contrast) for contrast in contrasts]
    known = [rows for rows, _ in folds]
    stages = iter(steps_of(range(steps + 1), "Fitting the feature map", progress))
    next(stages)
    if start is None:
        bases = candidate_bases(known, size)
        scores = torch.stack([_held_out_divergence(folds, basis) for basis in bases])
        start = bases[int((scores >= scores.max() - _TIE).nonzero()[0])]
    basis = orthonormal(start)
    for _ in range(steps - steps // 3):
        next(stages)
        basis = _improve(known, basis, reorder=True)
    kept = [
        torch.stack([_held_out_divergence(folds, basis[:, :k], part) for part in _FINER]).max()
        for k in range(1, size + 1)
    ]
    for _ in stages:
        basis = _improve(contrasts, basis, reorder=False)
    # Each is a lower bound, and more directions cannot keep less.
    return basis, torch.stack(kept).cummax(0).values


def orthonormal(matrix: Tensor) -> Tensor:
    """Gram-Schmidt on the columns: Q of the QR decomposition whose R has a positive diagonal."""
    q, r = torch.linalg.qr(widened(matrix))
    return torch.where(r.diagonal() < 0, -q, q).to(matrix.dtype)


def bandwidth_rule(particles: Samples, target: Samples | None, progress: float) -> Tensor:
    """The bandwidth of every fit among the features."""
    clouds = check_cloud("particles", particles), check_cloud("target", target)
    return _BANDWIDTH * median_bandwidth(*clouds)


def jensen_shannon_bound(log_ratio: Tensor, masses: Tensor) -> Tensor:
    """log 2 + ½ E_p log σ(d) + ½ E_q log σ(−d) for a guess d at log p/q, over the last dimension.

    `masses` are positive on the target's rows and negative on the particles'.
    """
    return (masses.abs() * (math.log(2) + logsigmoid(masses.sign() * log_ratio))).sum(-1) / 2


def _improve(contrasts: list[Contrast], basis: Tensor, *, reorder: bool) -> Tensor:
    """Fit d(z) and its slope w at z = Sᵀx, hold them, and move S up the bound.

    `reorder` then turns the basis within its span, so that the steepest directions come first.
    """
    size = basis.shape[1]
    gradient = torch.zeros_like(basis)
    curvature, steepness = basis.new_zeros(2, size, size)
    for contrast in contrasts:
        features = contrast.project(basis)
        fit = LocalLinear(bandwidth=bandwidth_rule).estimate(*features.sides(), at=features.points)
        assert fit.log_ratio is not None
        masses, slopes = contrast.masses[:, None], fit.velocity
        uncertainty = torch.sigmoid(-masses.sign() * fit.log_ratio[:, None])
        gradient += contrast.points.mT @ (masses * uncertainty * slopes)
        curvature += slopes.mT @ (masses.abs() * uncertainty * (1 - uncertainty) * slopes)
        steepness += slopes.mT @ (masses.abs() * slopes)
    curvature.diagonal().add_(_DAMPING * curvature.trace() / size + _LEAST_CURVATURE)
    across = gradient - basis @ (basis.mT @ gradient)
    basis = orthonormal(basis + _STEP * torch.linalg.solve(curvature, across, left=False))
    return basis @ eigenvectors(steepness) if reorder else basis


def _held_out_divergence(
    folds: list[tuple[Contrast, Contrast | None]], basis: Tensor, part: float = 1.0
) -> Tensor:
    """The bound on held-out rows, for the best multiple of a kernel density log-ratio."""
    estimator = KernelDensity(bandwidth=lambda *sides: part * bandwidth_rule(*sides))
    gains = basis.new_tensor(_GAINS)[:, None]
    bounds = basis.new_zeros(len(gains))
    for known, held in folds:
        if held is not None:
            sides, at = known.project(basis).sides(), held.points @ basis
            log_ratio = estimator.estimate(*sides, at=at).log_ratio
            assert log_ratio is not None
            log_ratio = log_ratio.clamp(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
            bounds += jensen_shannon_bound(gains * log_ratio, held.masses)
    return bounds.max()
