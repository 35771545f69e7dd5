"""The part of a map that is one formula for all rows: curves, and then an affine map."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.affine import Affine, affine_map, column_map
from flowlayers._base.samples import Cloud
from flowlayers._estimators.two_sample import size_of
from flowlayers._map.curves import Curves, quantile_curves, smooth_curves


class Plan(NamedTuple):
    """Which stages run. The means are always matched."""

    curves: Callable[[Cloud, Cloud, float], Curves] | None = None
    scales: float = 0.0  # how far the columns' deviations are matched
    mixing: float = 0.0  # and then their correlations


SHIFT, SCALES, AFFINE = Plan(), Plan(scales=1.0), Plan(scales=1.0, mixing=1.0)
BEND, CURVES = (SCALES._replace(curves=curves) for curves in (smooth_curves, quantile_curves))
EVERYTHING = CURVES._replace(mixing=1.0)
PLANS = (  # the mildest first
    *(SHIFT, SCALES, BEND, AFFINE._replace(mixing=0.5), AFFINE),
    *(BEND._replace(mixing=1.0), CURVES, EVERYTHING),
)


class Coarse(NamedTuple):
    """x ↦ affine(curves(x))."""

    curves: Curves
    affine: Affine

    def __call__(self, cloud: Cloud) -> Cloud:
        return cloud._replace(points=self.affine(self.curves(cloud.points[0])[None]))


class Fitter:
    """The coarse maps between two samples. Plans share what they have in common."""

    def __init__(self, source: Cloud, target: Cloud) -> None:
        self._source, self._target = source, target
        self._curved: dict[Callable | None, tuple[Curves, Cloud]] = {}
        self._matrices: dict[Callable | None, Tensor] = {}

    def __call__(self, plan: Plan) -> Coarse:
        curves, source = self._after_curves(plan.curves)
        start, matrix, end = column_map(source, self._target)
        matrix = matrix**plan.scales
        if plan.mixing:
            if plan.curves not in self._matrices:
                self._matrices[plan.curves] = affine_map(source, self._target).matrix
            full = self._matrices[plan.curves]
            if full.shape != matrix.shape:
                matrix = torch.diag_embed(matrix[:, 0]).lerp(full, plan.mixing)
        return Coarse(curves, Affine(start, matrix, end))

    def _after_curves(self, curved: Callable | None) -> tuple[Curves, Cloud]:
        if curved not in self._curved:
            source, target = self._source, self._target
            curves = Curves(source.points[0, :0], source.points[0, :0])
            if curved:
                curves = curved(source, target, float(size_of(source, target)))
            self._curved[curved] = curves, source._replace(points=curves(source.points[0])[None])
        return self._curved[curved]
