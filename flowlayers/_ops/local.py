"""Local moments of a sample under a Gaussian kernel, in coordinates where the bandwidth is 1.

The weight of row y at a query x is softmax(x·y − |y|²/2 + log weight), so a moment is attention.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, readable
from flowlayers._base.groups import Group
from flowlayers._base.samples import Cloud
from flowlayers._ops.attention import attend, path_of
from flowlayers._ops.backends.pruned import Pruner, worth_pruning
from flowlayers._ops.linear import conjugate_gradients, implicit
from flowlayers._ops.products import covariance_product, product_gradient
from flowlayers._ops.tiles import ABSENT, Sums, map_tiles, weighted_sum

DENSE_WIDTH = 12  # Wider covariances are never formed, only multiplied by.
_WIDEST_AXES = 512
_FLOAT32_REACH = 100.0  # in bandwidths; rounding errors in the logits grow with its square

Factors = Callable[..., tuple[Tensor, Tensor]]


def in_bandwidths(group: Group, bandwidth: Tensor, *, scores: bool = False) -> Group:
    """Centre a problem on its particles and divide by `bandwidth`, (batch,).

    A problem that spans too many bandwidths for float32 moves to float64. With `scores`, the
    target holds gradients, which scale the other way.
    """
    centre, unit = group.particles.mean().detach(), bandwidth[:, None, None]
    placed = [group.particles.points, group.queries] + ([] if scores else [group.target.points])
    dtype = centre.dtype
    if readable(centre) and centre.device.type != "mps":
        radii = [((x.detach() - centre) / unit.detach()).square().sum(-1).amax() for x in placed]
        dtype = torch.float64 if torch.stack(radii).amax() > _FLOAT32_REACH**2 else dtype

    def converted(cloud: Cloud, points: Tensor) -> Cloud:
        return Cloud(points, None if cloud.weights is None else cloud.weights.to(dtype))

    particles, queries, *target = ((x.to(dtype) - centre) / unit for x in placed)
    target_points = target[0] if target else group.target.points.to(dtype) * unit
    return group._replace(
        particles=converted(group.particles, particles),
        target=converted(group.target, target_points),
        queries=queries,
    )


class Kernel:
    """A sample seen through the kernel exp(−|x − y|²/2).

    Args:
        cloud: the sample, in bandwidths and near the origin.
        backend: which forward pass to use.
        log_factors: (batch, m), added to the rows' log weights.
        dense_width: the widest sample whose local covariances are formed.
    """

    def __init__(
        self,
        cloud: Cloud,
        backend: str = "auto",
        *,
        log_factors: Tensor | None = None,
        dense_width: int = DENSE_WIDTH,
    ) -> None:
        self.cloud, self.dense = cloud, cloud.points.shape[-1] <= dense_width
        mass = cloud.masses()
        bias = torch.where(mass > 0, mass, 1).log() - cloud.points.square().sum(-1) / 2
        bias = torch.where(mass > 0, bias if log_factors is None else bias + log_factors, ABSENT)
        self.keys = torch.cat([cloud.points, bias[..., None]], -1)
        self._path = path_of(backend)

    def average(
        self,
        queries: Tensor,
        values: Tensor | None = None,
        *,
        squares: bool = False,
        skip: Tensor | None = None,
    ) -> Sums:
        """Local means of `values` (the points, by default), and log Σ weight · kernel."""
        values = self.cloud.points if values is None else values
        path = self._path
        if skip is None and worth_pruning(queries, self.cloud.points):
            path = partial(self._pruner.sums, path)
        sums = attend(lifted(queries), self.keys, values, squares, skip, path)
        return sums._replace(log_mass=sums.log_mass - queries.square().sum(-1) / 2)

    def moments(
        self, queries: Tensor, *, squares: bool = False, skip: Tensor | None = None
    ) -> "Moments":
        """The local mean and covariance at each query."""
        sums = self.average(queries, self._features, squares=squares, skip=skip)
        return Moments(self, queries, skip, *sums)

    def reweighted(
        self, queries: Tensor, skip: Tensor | None, factors: Factors, *per_query: Tensor
    ) -> tuple[Tensor, "Moments"]:
        """Sums under the local weights a times two factors that vary by pair.

        `factors(points, *per_query)` gives tiles of f and g. Returns Σ a f (y, 1), and the moments
        under the weights a g, whose `log_mass` is log Σ a g.
        """
        d = queries.shape[-1]

        def sums(weights: Tensor, features: Tensor, *rest: Tensor) -> Tensor:
            f, g = (weights * factor for factor in factors(features[..., :d], *rest))
            parts = [weighted_sum(f, features[..., :d].mT), f.sum(-1, keepdim=True)]
            parts += [weighted_sum(g, features.mT), g.sum(-1, keepdim=True)]
            return torch.cat(parts, -1)

        total = map_tiles(sums, lifted(queries), self.keys, skip, self._features, *per_query)
        mass = total[..., -1:].clamp_min(1e-20)
        averages, log_mass = total[..., d + 1 : -1] / mass, mass[..., 0].log()
        moments = Moments(self, queries, skip, log_mass, averages, None, factors, per_query)
        return total[..., : d + 1], moments

    @cached_property
    def principal(self) -> tuple[Tensor | None, Tensor, Tensor]:
        """The sample's principal axes, its rows along them, and their variances.

        Local covariances are nearly diagonal there. None stands for the columns themselves, where
        finding the axes would cost more than it saves, or would make an accelerator wait.
        """
        y, weights = self.cloud.points.detach(), self.cloud.masses().detach()
        axes = None
        if on_host(y) and y.shape[-1] <= min(_WIDEST_AXES, y.shape[1] // 4):
            offsets = y - Cloud(y, weights).mean()
            axes = torch.linalg.eigh(offsets.mT @ (offsets * weights[..., None]))[1]
            y = y @ axes
        return axes, y, Cloud(y, weights).variance()

    @cached_property
    def _features(self) -> Tensor:
        """Each row, then its distinct products of two coordinates, or else its squared norm."""
        y = self.cloud.points
        if not self.dense:
            return torch.cat([y, y.square().sum(-1, keepdim=True)], -1)
        return torch.cat([y, *(y[..., i, None] * y[..., i:] for i in range(y.shape[-1]))], -1)

    @cached_property
    def _pruner(self) -> Pruner:
        return Pruner(self.keys.detach())


@dataclass
class Moments:
    """Local moments at each query. The covariance C is reached through `solve`."""

    kernel: Kernel
    queries: Tensor
    skip: Tensor | None
    log_mass: Tensor  # (batch, n)
    averages: Tensor  # (batch, n, features)
    effective_size: Tensor | None  # (batch, n)
    factors: Factors | None = None
    per_query: tuple[Tensor, ...] = ()

    @property
    def mean(self) -> Tensor:
        """(batch, n, d)."""
        return self.averages[..., : self.queries.shape[-1]]

    def solve(self, rhs: Tensor, ridge: Tensor, tolerance: float | None = None) -> Tensor:
        """(C + ridge · I)⁻¹ rhs, for rhs (batch, n, d) and ridge (batch, n, 1); differentiable.

        `tolerance` is that of conjugate gradients, by default near the dtype's precision.
        """
        if self.kernel.dense:
            return torch.linalg.solve_ex(self._ridged(ridge), rhs[..., None])[0][..., 0]
        tolerance = tolerance or (1e-11 if rhs.dtype == torch.float64 else 1e-4)
        solve = partial(self._iterate, ridge=ridge.detach(), tolerance=tolerance)
        with torch.no_grad():
            solution = solve(rhs)
        if not (torch.is_grad_enabled() and any(t.requires_grad for t in (rhs, ridge, self.mean))):
            return solution
        if self.factors is None:
            rows = lifted(self.queries), self.kernel.keys, self.skip, self.kernel.cloud.points
            product = product_gradient(*rows, self.mean, solution)
        else:
            product = self._over_tiles(covariance_product, solution)
        return implicit(solution, rhs - product - ridge * solution, solve)

    def log_determinant(self, ridge: Tensor) -> Tensor:
        """Of C + ridge · I, (batch, n). Where C is not formed, of the sphere with its trace."""
        if self.kernel.dense:
            return torch.linalg.slogdet(self._ridged(ridge))[1]
        d = self.queries.shape[-1]
        trace = (self.averages[..., -1] - self.mean.square().sum(-1)).clamp_min(0)
        return d * (trace / d + ridge[..., 0]).log()

    def _ridged(self, ridge: Tensor) -> Tensor:
        d = self.queries.shape[-1]
        index = torch.arange(d, device=ridge.device)
        low, high = index.minimum(index[:, None]), index.maximum(index[:, None])
        second = self.averages[..., d + low * d - low * (low + 1) // 2 + high]
        covariance = second - self.mean[..., None] * self.mean[..., None, :]
        # Covariances come from a difference, so rounding can leave them just short of positive.
        rounding = 2 * torch.finfo(ridge.dtype).eps * second.diagonal(0, -2, -1).detach()
        return covariance + torch.diag_embed(ridge.maximum(rounding))

    def _iterate(self, rhs: Tensor, ridge: Tensor, tolerance: float) -> Tensor:
        axes, y, variance = self.kernel.principal
        guess = variance / (1 + variance)  # the local variance, were the sample Gaussian

        def solve(weights: Tensor, _: Tensor, mean: Tensor, rhs: Tensor, ridge: Tensor) -> Tensor:
            if axes is not None:
                mean, rhs = mean @ axes, rhs @ axes
            buffer = torch.empty_like(weights)

            def product(v: Tensor) -> Tensor:
                return covariance_product(weights, y, mean, v, buffer).addcmul_(ridge, v)

            most = min(3 * y.shape[-1], 300)
            solution = conjugate_gradients(product, rhs, guess + ridge, tolerance, most)
            return solution if axes is None else solution @ axes.mT

        return self._over_tiles(solve, rhs, ridge.expand(*rhs.shape[:2], 1))

    def _over_tiles(self, function: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """`function(weights, points, mean, *rows)` on tiles of these moments' own weights."""
        count = len(self.per_query)

        def on_tile(weights: Tensor, y: Tensor, *rest: Tensor) -> Tensor:
            if self.factors is not None:
                weights = weights * self.factors(y, *rest[:count])[1]
                weights = weights / weights.sum(-1, keepdim=True).clamp_min(1e-20)
            return function(weights, y, *rest[count:])

        kernel, rest = self.kernel, (*self.per_query, self.mean, *rows)
        queries = lifted(self.queries)
        return map_tiles(on_tile, queries, kernel.keys, self.skip, kernel.cloud.points, *rest)


def lifted(queries: Tensor) -> Tensor:
    """With a column of ones, which picks up each key's bias."""
    return torch.cat([queries, torch.ones_like(queries[..., :1])], -1)
