"""A linear map onto the directions in which two samples differ."""

from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count
from flowlayers._base.densities import is_density
from flowlayers._base.devices import (
    exact,
    matmul,
    noise_like,
    readable,
    result_dtype,
    widened,
    working_dtype,
)
from flowlayers._base.samples import Cloud, Problem, Samples, as_samples, check_cloud, check_problem
from flowlayers._base.state import FORMAT_VERSION, VersionedModule, check_version
from flowlayers._base.subsets import pool
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._features.contrasts import contrasts_of, principal_whitening
from flowlayers._features.search import (
    bandwidth_rule,
    jensen_shannon_bound,
    learn_basis,
    orthonormal,
)

_LEAST_VARIANCE = 1e-3  # keeps features that repeat each other from being told apart by rounding


class DensityRatioPreservingMap(VersionedModule):
    """s(x) = Sᵀx, with an orthonormal S learned so that p/q depends on x through s(x) alone.

    Such a map loses none of the divergence between the samples, so S maximises the Jensen-Shannon
    divergence between their features (Algorithm 1 of Liu et al., ICML 2024). Learn it with `fit`,
    or with `loss` and any optimiser, and hand it to `fl.FeatureSpace`. All classes and all entries
    of a batch share the one basis.

    Attributes:
        weight: (in_features, out_features), the free parameter whose columns `basis` spans.
        held_out_divergence: (out_features,). After `fit`, entry k − 1 is the Jensen-Shannon
            divergence, from 0 to log 2, that the first k directions keep: a lower bound, taken on
            held-out rows. Keep as many directions as raise it.

    Example:
        >>> particles, target = torch.randn(2, 500, 3, generator=torch.Generator().manual_seed(0))
        >>> target[:, 1] *= 3
        >>> DensityRatioPreservingMap(3, 1).fit(particles, target).basis.detach().abs().round().T
        tensor([[0., 1., 0.]])
    """

    held_out_divergence: Tensor

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.in_features = count("in_features", in_features)
        self.out_features = count("out_features", out_features)
        if out_features > in_features:
            raise ValueError(
                f"out_features must be at most in_features, {in_features}, since there are no more "
                f"orthonormal directions than that; got {out_features}. Were the two swapped?"
            )
        noise = noise_like(torch.empty(in_features, out_features), seed=0)
        self.weight = nn.Parameter(orthonormal(noise.to(working_dtype(noise))).to(noise))
        self.register_buffer("held_out_divergence", torch.zeros(out_features))

    @property
    def basis(self) -> Tensor:
        """S, (in_features, out_features), with SᵀS = I. Gradients pass to `weight`."""
        return self._basis_in(self.weight.dtype).to(self.weight.dtype)

    def forward(self, points: Tensor) -> Tensor:
        """The features: (..., in_features) to (..., out_features)."""
        self._check_points("points", as_samples("points", points).points)
        with exact(points.device):
            basis = self._basis_in(points.dtype)
            return matmul(points.to(basis.dtype), basis).to(result_dtype(points))

    @torch.no_grad()
    def fit(
        self,
        particles: Tensor | Samples,
        target: Tensor | Samples,
        *,
        start: Tensor | None = None,
        steps: int = 6,
        subset: int = 10_000,
        progress: bool = False,
    ) -> "DensityRatioPreservingMap":
        """Learn the basis in place, most telling direction first, and return the map.

        The result depends on the arguments alone: not on the present basis or any random state.

        Args:
            particles: (n, in_features), or any other form of sample.
            target: (m, in_features).
            start: (in_features, out_features), the directions to start from, such as `self.basis`.
                By default they come from the samples' moments up to the fourth.
            steps: of Algorithm 1.
            subset: use at most this many rows of each sample; the time grows with its square.
            progress: show a progress bar.
        """
        steps, subset = count("steps", steps, least=0), count("subset", subset, least=2)
        problem = self._check_problem(particles, target)
        if not readable(problem.particles.points):
            raise ValueError("fit reads its samples, and meta tensors hold none. Pass real ones.")
        if start is not None:
            start = self._check_start(start).to(problem.particles.points)
        with exact(self.weight.device):
            contrasts = contrasts_of(problem, subset)
            if not contrasts:
                raise ValueError("particles and target share no label. Give both the same classes.")
            whiten, unwhiten = principal_whitening(contrasts, self.out_features)
            size = min(self.out_features, whiten.shape[1])
            # Directions beyond those in which the data varies are arbitrary, and keep nothing more.
            directions = noise_like(whiten.new_empty(self.weight.shape), seed=0)
            kept = whiten.new_zeros(self.out_features)
            if size:
                contrasts = [contrast.project(whiten) for contrast in contrasts]
                start = None if start is None else unwhiten @ start[:, :size]
                basis, kept[:size] = learn_basis(contrasts, size, start, steps, progress)
                directions[:, :size], kept[size:] = whiten @ basis, kept[size - 1]
            self.weight.copy_(orthonormal(directions))
            self.held_out_divergence.copy_(kept)
        return self

    def loss(self, particles: Tensor | Samples, target: Tensor | Samples) -> Tensor:
        """Minus the Jensen-Shannon divergence between the features: a scalar to minimise.

        With d a local linear fit of log p/q to the features of these very rows, it is

            −log 2 − ½ E_p log σ(d(Sᵀx)) − ½ E_q log σ(−d(Sᵀx)).

        As in Algorithm 1, gradients reach S and the points while the function d is held fixed.
        """
        problem = self._check_problem(particles, target)
        with exact(self.weight.device):
            basis, centre = (
                self._basis_in(problem.target.points.dtype),
                problem.target.mean().detach(),
            )
            sides = [
                c._replace(points=matmul((c.points - centre).to(basis), basis)) for c in problem[:2]
            ]
            ours, theirs = _whitened(*sides)
            log_ratio = torch.cat([_log_ratio(ours, theirs, at) for at in (ours, theirs)], 1)
            masses = torch.cat([-ours.masses(), theirs.masses()], 1)
            return -jensen_shannon_bound(log_ratio, masses).mean()

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"

    def get_extra_state(self) -> dict[str, int]:
        return {"format_version": FORMAT_VERSION}

    def set_extra_state(self, state: Any) -> None:
        check_version(state, type(self).__name__)

    def _basis_in(self, dtype: torch.dtype) -> Tensor:
        """S in at least float32, and in at least `dtype`."""
        with exact(self.weight.device):
            return orthonormal(
                self.weight.to(torch.promote_types(working_dtype(self.weight), dtype))
            )

    def _check_points(self, name: str, points: Tensor) -> None:
        if points.shape[-1:] != (self.in_features,):
            raise ValueError(
                f"{name} must have width in_features, {self.in_features}; got shape "
                f"{tuple(points.shape)}. Build the map for that width, or for images pass "
                f"{name}.flatten(1)."
            )
        if points.device != self.weight.device:
            raise ValueError(
                f"{name} is on device {points.device} but the feature map is on "
                f"{self.weight.device}. Move the map with .to({name}.device)."
            )

    def _check_problem(self, particles: Any, target: Any) -> Problem:
        if is_density(target):
            raise TypeError(
                "A feature map learns from samples of the target, not from its density. Pass "
                "samples, and in a flow to a density leave refit_every out."
            )
        problem = check_problem(particles, target)
        self._check_points("particles", as_samples("particles", particles).points)
        return problem

    def _check_start(self, start: Tensor) -> Tensor:
        directions = check_cloud("start", start).points[0]
        if start.shape != self.weight.shape:
            raise ValueError(
                f"start must have shape (in_features, out_features), {tuple(self.weight.shape)}; "
                f"got {tuple(start.shape)}. Pass one column for each direction."
            )
        return directions


def _whitened(*sides: Cloud) -> list[Cloud]:
    """Two samples with a pooled mean of zero and a unit covariance, differentiably.

    Otherwise stretching the features would sharpen the smoothed log-ratio, and raise the bound.
    """
    pooled = pool(*sides)
    mean, variance = pooled.mean(), pooled.variance()
    scale = torch.where(variance > 0, variance, 1).rsqrt()
    rows = widened((pooled.points - mean) * scale)
    correlation = rows.mT @ (pooled.masses()[..., None] * rows)
    identity = torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    root = torch.linalg.cholesky_ex(correlation + _LEAST_VARIANCE * identity, upper=True)[0]
    matrix = scale.mT * torch.linalg.solve_triangular(root, identity, upper=True)
    return [side._replace(points=matmul(side.points - mean, matrix)) for side in sides]


def _log_ratio(particles: Cloud, target: Cloud, at: Cloud) -> Tensor:
    """The fitted log p/q at `at`, (batch, n). Its gradient there is the fitted slope."""
    with torch.no_grad():
        ours, theirs, queries = (Samples.unchecked(*cloud) for cloud in (particles, target, at))
        fit = LocalLinear(bandwidth=bandwidth_rule).estimate(ours, theirs, queries)
    assert fit.log_ratio is not None
    return fit.log_ratio + (fit.velocity * (at.points - at.points.detach())).sum(-1)
