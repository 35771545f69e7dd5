"""The part of a map that is one formula for all rows: curves, and then an affine map."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.affine import Affine, affine_map, column_map, ridge_matrix
from flowlayers._base.samples import Cloud
from flowlayers._base.whitening import WIDEST_COVARIANCE, principal_axes
from flowlayers._map.curves import Curves, bends, block_means, free_curves

_MOST_AXES = 256  # Wider rows are mixed along so many principal axes.
_TIES = 0.1  # of its weight on one value, from which on a column's spread is a poor scale
_SPARSE = 0.9  # A column with more of its weight on one value shows no scale, and is only shifted.


class Plan(NamedTuple):
    """Which stages run after the shift, and how far."""

    scales: bool = True
    curves: Callable[[Tensor, Tensor, Tensor], Curves] | None = None
    mixing: float = 0.0  # how far the correlations are matched


SHIFT = Plan(scales=False)
MILD = (SHIFT, Plan())
PLANS = (  # the mildest first
    *MILD,
    Plan(curves=bends),
    Plan(mixing=0.5),
    Plan(mixing=1.0),
    Plan(curves=free_curves),
    Plan(curves=bends, mixing=1.0),
    Plan(curves=free_curves, mixing=1.0),
)
CURVED = PLANS[PLANS.index(Plan(curves=free_curves)) :]
SMOOTH = tuple(plan for plan in PLANS if plan.curves is not free_curves)


class Coarse(NamedTuple):
    """x ↦ affine(curves(x)), for each entry of a batch."""

    curves: Curves
    affine: Affine

    def __call__(self, points: Tensor) -> Tensor:
        return self.affine(self.curves(points))


class Fitter:
    """The coarse maps between two samples. Plans share what they have in common.

    The entries of a batch are folds: the same points under other weights.
    """

    def __init__(self, source: Cloud, target: Cloud) -> None:
        self._source = source
        self._target = target
        self._modes = _weight_of_modes(source).maximum(_weight_of_modes(target))
        self._dense = self._modes <= _SPARSE
        self._size = int(1 / max(side.masses().square().sum(1).max() for side in (source, target)))
        self._blocks: tuple[Tensor, Tensor, Tensor] | None = None
        self._curved: dict[Callable | None, tuple[Curves, Cloud, Affine]] = {}
        self._matrices: dict[Callable | None, Tensor] = {}

    def __call__(self, plan: Plan) -> Coarse:
        if plan.curves not in self._curved:
            self._curved[plan.curves] = self._fit_columns(plan.curves)
        curves, source, columns = self._curved[plan.curves]
        matrix = columns.matrix if plan.scales else torch.ones_like(columns.matrix)
        if plan.mixing and self._dense.sum() > 1 and len(self._dense) <= WIDEST_COVARIANCE:
            if plan.curves not in self._matrices:
                self._matrices[plan.curves] = self._fit_matrix(source, columns)
            matrix = torch.diag_embed(matrix[:, 0]).lerp(self._matrices[plan.curves], plan.mixing)
        return Coarse(curves, columns._replace(matrix=matrix))

    def _fit_columns(self, fit_curves: Callable | None) -> tuple[Curves, Cloud, Affine]:
        source = self._source
        curves = Curves(source.points[:, :0], source.points[:, :0])
        if fit_curves is not None:
            if self._blocks is None:
                ours = block_means(source, self._size)[0]
                self._blocks = ours, *block_means(self._target, self._size)
            ours, theirs, proportions = self._blocks
            curves = fit_curves(ours * self._dense, theirs, proportions)
            source = source._replace(points=curves(source.points))
        start, scale, end = column_map(source, self._target)
        return curves, source, Affine(start, scale.where(self._dense & (scale > 0), 1), end)

    def _fit_matrix(self, source: Cloud, columns: Affine) -> Tensor:
        """(batch, d, d): the transport between the samples' Gaussians, within a subspace."""
        target = self._target
        identity = torch.eye(len(self._dense)).to(source.points)
        if self._dense.sum() <= min(_MOST_AXES / 2, self._size - 1):
            axes = identity[:, self._dense]
            inner = affine_map(
                *(side._replace(points=side.points @ axes) for side in (source, target))
            ).matrix
            return identity + axes @ (inner @ axes.mT - axes.mT)

        # The spread of a column with many zeros, such as a pixel, says little about its scale.
        columns = columns._replace(matrix=columns.matrix.where(self._modes < _TIES, 1))
        source = source._replace(points=columns(source.points))
        both = torch.cat([source.points[-1], target.points[-1]]) - columns.end[-1]
        axes = principal_axes(both, _MOST_AXES)[1]
        inner = ridge_matrix(
            *(side._replace(points=side.points @ axes) for side in (source, target))
        )
        return columns.matrix.mT * (identity + axes @ (inner @ axes.mT - axes.mT))


def _weight_of_modes(cloud: Cloud) -> Tensor:
    """(d,): the weight on each column's median or on its least value, whichever is more."""
    rows = cloud.points[-1]
    values = torch.stack([rows.sort(0).values[len(rows) // 2], rows.amin(0)])[:, None]
    return (cloud.masses()[-1] @ (rows == values).to(rows)).amax(0)
