"""One stage of a landmark fit: a Newton step of the local logistic fit at each landmark.

With g = w (y − p) and h = w p (1 − p) for a row's weight w, side y and predicted side p, the step
needs only sums of g and h over rows. It comes in parts, which held-out rows then weigh or drop.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._estimators.landmarks.model import memberships_of

_RIDGE = 1e-3  # of the mean variance. Without it, columns that repeat each other have no inverse.


class Sums(NamedTuple):
    """Over lifted rows u = (z, |z|², 1). They add up over chunks and ranks."""

    local_residuals: Tensor  # (M, r + 2), Σ g kₘ u
    local_curvatures: Tensor  # (M, r + 2), Σ h kₘ u
    residuals: Tensor  # (r, r), Σ g z zᵀ
    curvatures: Tensor  # (r, r), Σ h z zᵀ


class Step(NamedTuple):
    """P functions of the rows. The last Q have a curvature that all landmarks share."""

    keys: Tensor  # (M, r + 2)
    fits: Tensor  # (P, M, r + 2)
    curvatures: Tensor  # (Q, r, r)

    def values(self, rows: Tensor) -> Tensor:
        """Of each part at lifted `rows`, (P, n)."""
        memberships = memberships_of(rows, self.keys)
        if len(memberships) < len(rows):  # the same sum, in the order with the smaller temporary
            values = (self.fits @ rows).mul_(memberships).sum(1)
        else:
            values = (self.fits.mT @ memberships).mul_(rows).sum(1)
        z = rows[:-2]
        values[len(values) - len(self.curvatures) :] += (self.curvatures @ z).mul_(z).sum(1)
        return values

    def combined(self, multipliers: Tensor) -> "Step":
        """The sum of the parts times their `multipliers`, (P,), as one part."""
        fits = torch.tensordot(multipliers, self.fits, 1)[None]
        shared = multipliers[-len(self.curvatures) :]
        if not shared.any():
            return Step(self.keys, fits, self.curvatures[:0])
        return Step(self.keys, fits, torch.tensordot(shared, self.curvatures, 1)[None])


def sums_of(rows: Tensor, keys: Tensor, residuals: Tensor, curvatures: Tensor) -> Sums:
    """For lifted `rows`, with their g and h, (n,)."""
    weighted = torch.stack([residuals, curvatures])[:, None] * rows  # (2, r + 2, n)
    local = (weighted @ memberships_of(rows, keys).mT).mT
    whole = (weighted @ rows[:-2].mT)[:, :-2]
    return Sums(*local, *whole)


def step_of(sums: Sums, keys: Tensor, view: Tensor, gradients: Tensor) -> Step:
    """The parts of the step.

    The log-ratio so far varies along the columns of `view`, (r, k), and has the mean `gradients`
    at the landmarks, (M, r).
    """
    local_residuals, local_curvatures, residuals, curvatures = map(linalg.precise, sums)
    masses = local_curvatures[:, -1:] + torch.finfo(keys.dtype).eps  # (M, 1)
    excess = local_residuals[:, -1:]  # (M, 1), of target rows over the predicted number
    means = local_curvatures[:, :-2] / masses  # (M, r)
    pulls = local_residuals[:, :-2] - excess * means  # (M, r), Σ g kₘ (z − mean)
    total = masses.sum()
    covariance = (curvatures - (masses * means).mT @ means) / total  # within a cluster
    rounding = 100 * torch.finfo(keys.dtype).eps * curvatures.trace() / total
    whiten = _whitening(covariance, _RIDGE + len(covariance) / total / 4, rounding)

    def fit(slopes: Tensor, squares: Tensor | float = 0.0, heights: Tensor | float = 0.0) -> Tensor:
        """slopes·(z − mean) + squares |z − mean|² + heights, for lifted rows."""
        heights = heights + ((squares * means - slopes) * means).sum(1, keepdim=True)
        return torch.cat([slopes - 2 * squares * means, squares + 0 * masses, heights], 1)

    flat = torch.zeros_like(means)
    fits = [fit(flat, heights=excess / (masses + 2))]
    fits += map(fit, _slopes(pulls, masses, whiten, *map(linalg.precise, (view, gradients))))
    # A strong ridge suits embeddings, whose leading axes tell the most.
    smooth = _whitening(covariance, 4.0, rounding)
    fits.append(fit(pulls @ smooth @ smooth.mT / (masses + 2)))

    # Each cluster may be wider or narrower in one sample.
    lengths = means.square().sum(1, keepdim=True)
    spreads = local_curvatures[:, -2:-1] / masses - lengths
    widening = local_residuals[:, -2:-1] - 2 * (pulls * means).sum(1, keepdim=True)
    widening = widening - excess * (lengths + spreads)
    variances = 2 * covariance.square().sum() * (spreads / covariance.trace()).clamp_min(1).square()
    squares = widening / ((masses + 4) * variances)
    fits.append(fit(flat, squares, -squares * spreads))

    # Σ g kₘ ((z − mean)(z − mean)ᵀ − covariance), over all landmarks
    products = residuals - pulls.mT @ means - means.mT @ local_residuals[:, :-2]
    products = (products - excess.sum() * covariance) / total
    shared = _shared_curvatures(products, covariance, whiten, total)
    for matrix in shared:
        heights = -(means @ matrix * means).sum(1, keepdim=True) - (matrix * covariance).sum()
        fits.append(fit(-2 * means @ matrix, heights=heights))
    parts = (linalg.cast_like(part, keys) for part in (torch.stack(fits), shared))
    return Step(keys, *(part.nan_to_num(0, 0, 0) for part in parts))


def _whitening(covariance: Tensor, ridge: Tensor | float, floor: Tensor) -> Tensor:
    """T with T Tᵀ = (covariance + ridge · mean variance + floor)⁻¹."""
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    ridge = ridge * covariance.diagonal().mean() + floor + torch.finfo(torch.float32).tiny
    factor = linalg.cholesky(covariance + ridge * identity)
    return linalg.solve_triangular(factor.mT, identity, upper=True).nan_to_num(0)


def _slopes(
    pulls: Tensor, masses: Tensor, whiten: Tensor, view: Tensor, gradients: Tensor
) -> list[Tensor]:
    """Four parts of Newton's slopes, (M, r). Each has far less noise than the whole.

    They lie along the view; turn the view, as the paper's Algorithm 1 does; lie in a few new
    directions; and belong to a few landmarks.
    """
    count, width = pulls.shape
    scores = pulls @ whiten / masses.sqrt()  # Their noise has a variance of at most 1.
    basis = linalg.qr(linalg.solve_triangular(whiten, view, upper=True).nan_to_num(0, 0, 0))[0]
    along = scores @ basis @ basis.mT
    across = scores - along

    profiles = linalg.qr(masses.sqrt() * gradients @ view)[0]
    turning = profiles @ (profiles.mT @ across)
    left, sizes, right = linalg.svd(across)
    noise = (width**0.5 + count**0.5) / 2
    few_directions = (left * (sizes.square() - noise**2).relu().sqrt())[:, :4] @ right[:4]
    few_landmarks = scores * (1 - width / 2 / scores.square().sum(1, keepdim=True)).relu()
    # Each is shrunk by the number of coefficients that a landmark has to itself.
    parts = (along, view.shape[1]), (turning, 1), (few_directions, 4), (few_landmarks, width / 2)
    return [part * masses.sqrt() / (masses + own + 1) @ whiten.mT for part, own in parts]


def _shared_curvatures(
    products: Tensor, covariance: Tensor, whiten: Tensor, total: Tensor
) -> Tensor:
    """Newton's curvature, (2, r, r): its round part, and the axes that stand out of the noise."""
    products = whiten.mT @ products @ whiten
    sphere = whiten.mT @ covariance @ whiten  # the identity, but for the ridge
    rounded = sphere * (sphere * products).sum() / sphere.square().sum()
    values, axes = linalg.eigh((products - rounded).nan_to_num(0, 0, 0))
    # Wigner's semicircle: the eigenvalues of noise end here.
    edge = 2 * (sphere.square().sum() / total).sqrt()
    spikes = (axes * values.sign() * (values.abs() - edge).relu()) @ axes.mT
    return whiten @ torch.stack([rounded, spikes]) @ whiten.mT / 2
