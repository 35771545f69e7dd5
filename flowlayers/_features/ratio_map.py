"""A linear map onto the directions in which two samples differ."""

from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base import linalg
from flowlayers._base.checks import count
from flowlayers._base.densities import is_density
from flowlayers._base.devices import (
    exact,
    matmul,
    noise_like,
    readable,
    result_dtype,
    working_dtype,
)
from flowlayers._base.fitted import FittedModule
from flowlayers._base.gathering import pooled
from flowlayers._base.notices import warn
from flowlayers._base.progress import steps_of
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Problem, Samples, as_samples, check_cloud, check_problem
from flowlayers._features.learned import learn, log_ratio_of
from flowlayers._features.ratio import cross_fitted_bound
from flowlayers._features.search import orthonormal
from flowlayers._legacy.ratio_map import upgraded_ratio_map

_UNFITTED = -1  # as a status: the weight is the random one that a new map has
_UNJUDGED = -2  # The weight comes from an optimiser, or from a release that kept no ratio.


class DensityRatioPreservingMap(FittedModule):
    """s(x) = Sᵀx, with an orthonormal S learned so that p/q depends on x through s(x) alone.

    Such a map loses none of the divergence between the samples (Liu et al., ICML 2024). `fit`
    judges each direction on rows that did not choose it. Then `log_ratio` weighs rows, and a flow
    in `fl.FeatureSpace(None, map)` removes the difference. All classes and all entries of a batch
    share the one basis.

    Attributes:
        weight: (in_features, out_features), the free parameter whose columns `basis` spans.

    Example:
        >>> particles, target = torch.randn(2, 500, 3, generator=torch.Generator().manual_seed(0))
        >>> target[:, 1] *= 3
        >>> ratio_map = DensityRatioPreservingMap(3, 2).fit(particles, target)
        >>> ratio_map.directions_found, ratio_map.basis[:, 0].detach().abs().round()
        (1, tensor([0., 1., 0.]))
    """

    _last_status = _UNJUDGED  # serves where the device cannot be read

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.in_features = count("in_features", in_features)
        self.out_features = count("out_features", out_features)
        if out_features > in_features:
            raise ValueError(
                f"out_features must be at most in_features, {in_features}, since there are no more "
                f"orthonormal directions than that; got {out_features}. Were the two swapped?"
            )
        self.weight = nn.Parameter(_random_basis(torch.empty(in_features, out_features)))

    @property
    def basis(self) -> Tensor:
        """S, (in_features, out_features), with SᵀS = I. Gradients pass to `weight`."""
        return self._basis_in(self.weight.dtype).to(self.weight.dtype)

    @property
    def directions_found(self) -> int:
        """How many of the first directions held-out rows support: 0 for like samples."""
        found = self._status()
        if found == _UNJUDGED:
            _warn_unjudged("directions_found counts them all")
        return self.out_features if found == _UNJUDGED else max(found, 0)

    @property
    def held_out_divergence(self) -> Tensor:
        """(out_features,): the Jensen-Shannon divergence that the first 1, 2, … directions keep.

        It is a lower bound, from 0 to log 2, on rows that chose neither the directions nor the fit
        among them. It is level beyond `directions_found`, and 0 once `weight` has changed.
        """
        kept = [0.0]
        if self.is_fitted and self._status() == _UNJUDGED and self._parts["found"] is not None:
            _warn_unjudged("held_out_divergence is 0")
        elif self.is_fitted:
            kept = self._parts["divergences"] or kept
        kept = kept + kept[-1:] * (self.out_features - len(kept))
        return self.weight.new_tensor(kept).cummax(0).values.relu()

    def forward(self, points: Tensor) -> Tensor:
        """The features: (..., in_features) to (..., out_features)."""
        self._check_points("points", as_samples("points", points).points)
        with exact(points.device):
            basis = self._basis_in(points.dtype)
            return matmul(points.to(basis.dtype), basis).to(result_dtype(points))

    def log_ratio(self, rows: Tensor) -> Tensor:
        """log target/particles at each row, as the last `fit` saw them: (..., d) to (...).

        It is a `LandmarkField`'s among the directions found, so 0 if there are none. Its
        exponential weighs the particles to look like the target. It is differentiable in the rows,
        and stays within ± the log of the number of rows fitted, so where the samples do not
        overlap it is flat, and no weights can serve. Classes are pooled.
        """
        self._check_points("rows", as_samples("rows", rows).points)
        if not self.is_fitted or self._parts["found"] is None:
            raise RuntimeError(
                "This map holds no log-ratio: it is new, or an earlier release stored it. Call "
                "fit(particles, target) first."
            )
        with exact(rows.device):
            flat = rows.reshape(-1, self.in_features)
            if not len(flat):
                return rows.sum(-1).to(result_dtype(rows))
            checked = check_cloud("rows", flat).points[0]
            return log_ratio_of(self._parts, checked).view(rows.shape[:-1]).to(result_dtype(rows))

    @torch.compiler.disable
    @torch.no_grad()
    def fit(
        self,
        particles: Tensor | Samples,
        target: Tensor | Samples,
        *,
        start: Tensor | None = None,
        steps: int = 6,
        subset: int = 10_000,
        gather: bool = True,
        process_group: Any = None,
        progress: bool = False,
    ) -> "DensityRatioPreservingMap":
        """Learn the basis in place, most telling direction first, and return the map.

        The result depends on the arguments alone: not on the present basis or any random state.

        Args:
            particles: (n, in_features), or any other form of sample.
            target: (m, in_features).
            start: (in_features, out_features), the directions to start from, such as `self.basis`.
                By default held-out rows choose among several guesses.
            steps: of the paper's Algorithm 1. They are undone if held-out rows lose by them.
            subset: search among at most so many rows of each sample. All rows then refine the
                directions and fit the log-ratio, in linear time.
            gather: in a distributed run, fit the rows of all ranks, which must all call `fit`.
            process_group: the ranks to fit with, if not all.
            progress: show a progress bar.
        """
        steps = count("steps", steps, least=0)
        subset = count("subset", subset, least=2)
        device = self.weight.device
        with Ranks.of(gather, process_group).guarded(device) as ranks, exact(device):
            if not is_density(target):
                particles = pooled("particles", as_samples("particles", particles), ranks)
                target = pooled("target", as_samples("target", target), ranks)
            problem = self._check_problem(particles, target)
            if not readable(problem.particles.points):
                raise ValueError("fit reads its samples, and meta tensors hold none.")
            if start is not None:
                start = self._check_start(start).to(device)
            stages = iter(steps_of(range(steps), "fit", progress))
            parts = learn(problem, self.out_features, start, stages, subset)

            # Directions beyond those in which the data varies are arbitrary, and keep nothing more.
            directions = parts.pop("directions")
            basis = _random_basis(directions.new_empty(self.weight.shape))
            basis[:, : directions.shape[1]] = directions
            parts["judged"] = ranks.broadcast(orthonormal(basis))
            _assign(self.weight, parts["judged"])
            self._keep(parts, ranks)
        return self

    def loss(self, particles: Tensor | Samples, target: Tensor | Samples) -> Tensor:
        """Minus the Jensen-Shannon divergence between the features: a scalar to minimise.

            −log 2 − ½ E_p log σ(d(Sᵀx)) − ½ E_q log σ(−d(Sᵀx))

        At each row, d is a local linear fit of log p/q to the other rows, so like samples give
        about 0. As in Algorithm 1, gradients reach S and the points while d is held fixed.
        """
        problem = self._check_problem(particles, target)
        with exact(self.weight.device):
            basis = self._basis_in(problem.target.points.dtype)
            centre = problem.target.mean().detach()
            ours, theirs = (
                c._replace(points=matmul((c.points - centre).to(basis), basis)) for c in problem[:2]
            )
            return -cross_fitted_bound(ours, theirs).mean()

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"

    def _migrate(self, old: dict[str, Any], version: int) -> dict[str, Any] | None:
        return upgraded_ratio_map(old)

    def _status(self) -> int:
        """How many directions were found for the present weight, or why that is not known."""
        if readable(self.weight):
            parts: dict[str, Any] = self._parts if self.is_fitted else {"found": _UNFITTED}
            weight = _whole(self.weight.detach()).float()
            judged = parts["judged"] if "judged" in parts else _random_basis(weight)
            same = torch.allclose(weight, judged.float(), rtol=2**-8, atol=1e-6)  # also if halved
            self._last_status = parts["found"] if same and parts["found"] is not None else _UNJUDGED
        return self._last_status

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


class FoundFeatures(nn.Module):
    """A fitted map, cut to the directions that it found."""

    def __init__(self, ratio_map: DensityRatioPreservingMap, found: int) -> None:
        super().__init__()
        self.ratio_map, self.found = ratio_map, found

    def forward(self, points: Tensor) -> Tensor:
        features = self.ratio_map(points)[..., : max(self.found, 1)]
        return features if self.found else features - features.detach()  # alike on both sides

    def lifted(self, step: Tensor) -> Tensor:
        """Δx = Σ S (Sᵀ Σ S)⁻¹ Δz: columns that are correlated with the features follow them."""
        if not self.found:
            return step.new_zeros(*step.shape[:-1], self.ratio_map.in_features)
        loadings = self.ratio_map._parts["loadings"].to(step)  # noqa: SLF001
        basis = self.ratio_map.basis.detach()[:, : self.found].to(step)
        inverse = linalg.inverse(matmul(loadings.mT, basis))
        return matmul(step, matmul(inverse, loadings.mT))


def is_unfitted(module: nn.Module) -> bool:
    """Whether it is a ratio map whose directions are still the random ones."""
    return isinstance(module, DensityRatioPreservingMap) and module._status() == _UNFITTED  # noqa: SLF001


def as_used(feature_map: nn.Module, fitted_as_it_goes: bool) -> tuple[nn.Module, int | None]:
    """What a flow or a loss sees of a map; and for a fitted ratio map, its directions found.

    A ratio map that can move nothing warns, also as a part of the module.
    """
    found = None
    for part in feature_map.modules():
        if isinstance(part, DensityRatioPreservingMap):
            status = part._status()  # noqa: SLF001
            found = status if part is feature_map and status >= 0 else found
            if status == _UNFITTED:
                warn(
                    "unfitted map",
                    "This DensityRatioPreservingMap was never fitted, so its directions are "
                    "random. Call fit(particles, target) first, or pass refit_every to "
                    "FeatureSpace in a flow or a loss.",
                )
            elif status == 0 and not fitted_as_it_goes:
                warn(
                    "empty map",
                    "This DensityRatioPreservingMap found no direction in which the samples "
                    "differ, so it has nothing to move them along. If they do differ, fit it on "
                    "more rows, or leave the FeatureSpace out.",
                )
    return (feature_map if found is None else FoundFeatures(feature_map, found)), found  # type: ignore[arg-type]


def _whole(weight: Any) -> Tensor:
    """All of a weight that `fully_shard` may have spread over the ranks."""
    return weight.full_tensor() if hasattr(weight, "full_tensor") else weight


def _assign(weight: Any, values: Tensor) -> None:
    """In place. Of a sharded weight, each rank takes its part."""
    if hasattr(weight, "full_tensor"):
        from torch.distributed.tensor import distribute_tensor

        values = distribute_tensor(values.to(weight.dtype), weight.device_mesh, weight.placements)
    weight.copy_(values)


def _random_basis(like: Tensor) -> Tensor:
    noise = noise_like(like, seed=0)
    return orthonormal(noise.to(working_dtype(noise))).to(noise)


def _warn_unjudged(outcome: str) -> None:
    warn(
        "unjudged map",
        f"No held-out rows have judged this map's present directions, so {outcome}. Call "
        "fit(particles, target, start=map.basis, steps=0) to judge them.",
    )
