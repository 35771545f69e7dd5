"""Every pass over the pairs in plain torch, a tile at a time: the reference for all back ends.

The weight of row y at a query x is softmax(x·y − |y|²/2 + log weight), so a moment is attention.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, readable
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.pruned import Pruner, worth_pruning
from flowlayers._ops.linear import conjugate_gradients
from flowlayers._ops.matmul import inner_products
from flowlayers._ops.pairs import ABSENT, Gradients, Line, Pull, Queries, Rows, dot, lifted
from flowlayers._ops.tiles import (
    LOG2E,
    Labels,
    Sums,
    exponentiate,
    logit_tiles,
    tiled_sums,
    weighted_sum,
)

DENSE_WIDTH = 12  # Wider covariances cost more to form than to multiply by.
_WIDEST_AXES = 512  # Finding more principal axes would cost more than they save.


class Tiled:
    """The passes over one sample. Another back end overrides those that it speeds up.

    Results are in the dtype of the sample, and `log_mass` is always that of `sums`.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @staticmethod
    def forms_covariances(width: int) -> bool:
        """Whether systems of this width are best solved with the covariance written out."""
        return width <= DENSE_WIDTH

    def sums(self, at: Queries, values: Tensor | None = None, squares: bool = False) -> Sums:
        """log Σ weight · kernel, Σ a · value (by default the points), and 1 / Σ a² if asked."""
        queries = lifted(at.points)
        values = self.rows.points if values is None else values
        if at.skip is not None or at.labels is not None:
            sums = tiled_sums(queries, self._keys, values, squares, at.skip, self._labels(at))
        elif worth_pruning(at.points, self.rows.points):
            sums = self._pruner.sums(self._attend, queries, values, squares)
        else:
            sums = self._attend(queries, self._keys, values, squares)
        return sums._replace(log_mass=sums.log_mass - at.points.square().sum(-1) / 2)

    def linked_sums(
        self, at: Queries, log_mass: Tensor, line: Line, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Σ a ρ(u) (y, 1) and Σ a ρ′(u) (value, 1)."""
        columns = [lifted(t).mT.contiguous() for t in (self.rows.points, values)]
        sums = [values.new_empty(*at.points.shape[:2], t.shape[1]) for t in columns]
        for span, weights in self._weights(at, log_mass):
            for total, factor, side in zip(sums, self._linked(line, span), columns, strict=True):
                total[:, span] = weighted_sum(weights * factor, side)
        return sums[0], sums[1]

    def product(self, at: Queries, log_mass: Tensor, mean: Tensor, v: Tensor) -> Tensor:
        """C v = Σ a (y − mean) ((y − mean) · v)."""
        result = torch.empty_like(v)
        for span, weights in self._weights(at, log_mass):
            result[:, span] = _product(weights, self.rows.points, mean[:, span], v[:, span])
        return result

    def solve(
        self,
        at: Queries,
        log_mass: Tensor,
        mean: Tensor,
        rhs: Tensor,
        ridge: Tensor,
        tolerance: float,
        line: Line | None = None,
    ) -> Tensor:
        """(C + ridge)⁻¹ rhs by conjugate gradients. With a line, C is under the weights a ρ′(u)."""
        axes, y, guess = self.principal
        if axes is not None:
            mean, rhs = mean @ axes, rhs @ axes
        result = torch.empty_like(rhs)
        for span, weights in self._weights(at, log_mass):
            if line is not None:
                weights.mul_(self._linked(line, span)[1])
                weights.div_(weights.sum(-1, keepdim=True).clamp_min(1e-20))
            tile = weights, y, mean[:, span], ridge[:, span], torch.empty_like(weights)

            def product(v: Tensor, tile: tuple[Tensor, ...] = tile) -> Tensor:
                weights, y, mean, ridge, buffer = tile
                return _product(weights, y, mean, v, buffer).addcmul_(ridge, v)

            result[:, span] = conjugate_gradients(
                product,
                rhs[:, span],
                guess + ridge[:, span],
                tolerance,
                most_iterations(y.shape[-1]),
                may_wait=readable(rhs),
            )
        return result if axes is None else result @ axes.mT

    def exponential_fit(
        self,
        at: Queries,
        log_mass: Tensor,
        mean: Tensor,
        gap: Tensor,
        ridge: Tensor,
        tolerance: float,
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """All of `local_fit` for backward KL; None leaves it to Newton's method on the passes."""
        return None

    def gradients(self, at: Queries, log_mass: Tensor, pull: Pull, both: bool) -> Gradients:
        """Carry `pull` back. Those of the sample may be left at zero unless `both` are wanted."""
        x, y, line = at.points, self.rows.points, pull.line
        values = y if pull.values is None else pull.values
        level = pull.level + pull.offset if line is None else pull.level
        shares = logit_tiles(torch.cat([pull.along, level], -1), lifted(values))
        queries, columns = lifted(x), lifted(y).mT.contiguous()
        at_queries, at_rows = torch.empty_like(queries), torch.zeros_like(columns)
        d_values = values.new_zeros(values.mT.shape)
        for (span, a), (_, d_logits) in zip(self._weights(at, log_mass), shares, strict=True):
            if pull.bend is not None:
                d_logits.addcmul_(a, pull.bend[:, span], value=-1)
            d_logits.mul_(a)
            if line is not None:
                ratio, slope = self._linked(line, span)
                if both:
                    turn = d_logits if line.link.kind == "identity" else d_logits * slope
                    d_values += inner_products(line.slope[:, span].mT, turn.mT)
                d_logits.mul_(ratio).addcmul_(a, pull.offset[:, span])
                a.mul_(ratio)
            at_queries[:, span] = weighted_sum(d_logits, columns)
            if both:
                at_rows += inner_products(queries[:, span].mT, d_logits.mT)
                d_values += inner_products(pull.along[:, span].mT, a.mT)
        d_x = at_queries[..., :-1] - at_queries[..., -1:] * x
        d_log_weights = at_rows[:, -1]
        d_y = at_rows[:, :-1].mT - d_log_weights[..., None] * y
        if pull.values is None:
            return Gradients(d_x, d_y + d_values.mT, d_log_weights, None)
        return Gradients(d_x, d_y, d_log_weights, d_values.mT)

    @cached_property
    def principal(self) -> tuple[Tensor | None, Tensor, Tensor]:
        """The sample's principal axes, its rows along them, and their local variance if Gaussian.

        Local covariances are nearly diagonal there. None stands for the columns themselves.
        """
        y, log_weights, _ = self.rows
        cloud = Cloud(y, None if log_weights is None else log_weights.softmax(-1))
        axes = None
        if on_host(y) and y.shape[-1] <= min(_WIDEST_AXES, y.shape[1] // 4):
            offsets = y - cloud.mean()
            scatter = offsets.mT @ (offsets * cloud.masses()[..., None])
            axes = torch.linalg.eigh(scatter.nan_to_num(0, 0, 0))[1]
            cloud = cloud._replace(points=y @ axes)
        variance = cloud.variance()
        return axes, cloud.points, variance / (1 + variance)

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums:
        """softmax(queries @ keys.mT) @ values, where no pair is left out."""
        return tiled_sums(queries, keys, values, squares)

    def _weights(self, at: Queries, log_mass: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Tiles of the weights a. Each may overwrite the last."""
        shift = log_mass[..., None] + dot(at.points, at.points) / 2
        queries = torch.cat([lifted(at.points), -shift], -1) * LOG2E
        # A mass of this size has lost the digits that would cancel those of the logits.
        rounded = not readable(shift) or bool(
            shift.abs().amax() > 1e-3 / torch.finfo(shift.dtype).eps
        )
        if rounded:
            queries[..., -1] = 0
        for span, tile in logit_tiles(queries, lifted(self._keys), at.skip, self._labels(at)):
            if rounded:
                exponentiate(tile.sub_(tile.amax(-1, keepdim=True)))
                yield span, tile.mul_(tile.sum(-1, keepdim=True).reciprocal_())
            else:
                yield span, exponentiate(tile)

    def _linked(self, line: Line, span: slice) -> tuple[Tensor, Tensor]:
        """Tiles of ρ(u) and ρ′(u)."""
        slope, intercept, link, log_ratio = line.some(span)
        return link.ratio(inner_products(slope, self.rows.points).add_(intercept), log_ratio)

    def _labels(self, at: Queries) -> Labels:
        if at.labels is None or self.rows.labels is None:
            return None
        return at.labels, self.rows.labels

    @cached_property
    def _keys(self) -> Tensor:
        y, log_weights, _ = self.rows
        bias = (-math.log(y.shape[1]) if log_weights is None else log_weights) - y.square().sum(
            -1
        ) / 2
        return torch.cat([y, bias.clamp_min(ABSENT)[..., None]], -1)

    @cached_property
    def _pruner(self) -> Pruner:
        return Pruner(self._keys)


def most_iterations(width: int) -> int:
    """Of conjugate gradients. Rounding can keep them going beyond the width."""
    return min(3 * width, 300)


def _product(
    weights: Tensor, y: Tensor, mean: Tensor, v: Tensor, buffer: Tensor | None = None
) -> Tensor:
    along = inner_products(v, y, buffer).sub_(dot(mean, v)).mul_(weights)
    return inner_products(along, y.mT) - along.sum(-1, keepdim=True) * mean
