"""Keeping particles within the support of a torch Distribution."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints, transform_to

from flowlayers._base.densities import check_width, log_p_at
from flowlayers._base.devices import readable
from flowlayers._base.samples import Samples, check_cloud

_REACH = 5.0  # The farthest that a row from outside enters, in free coordinates.


class Support:
    """A bounded support, and coordinates in which it fills the whole space."""

    def __init__(self, target: Distribution, constraint: constraints.Constraint) -> None:
        self.target = target
        self.constraint = constraint
        self.transform = biject_to(constraint)

    def log_density(self, free: Tensor) -> Tensor:
        """Of the free coordinates: (n, k) to (n,)."""
        points = self.transform(free)
        volume = self.transform.log_abs_det_jacobian(free, points)
        return log_p_at(self.target, points) + volume.reshape(len(free), -1).sum(-1)

    def free(self, sample: Samples) -> Tensor:
        """The free coordinates of its points. Rows outside the support, such as noise, enter it."""
        points = check_cloud("particles", sample).points.reshape(sample.points.shape)
        check_width(self.target, points.shape[-1])
        inside = self.holds(points)
        entered = transform_to(self.constraint)(points.where(~inside, 0).clamp(-_REACH, _REACH))
        return self.transform.inv(points.where(inside, entered))

    @staticmethod
    def present(sample: Samples) -> Tensor:
        """Which rows are not padding, (..., n, 1)."""
        ones = torch.ones_like(sample.points[..., :1], dtype=torch.bool)
        return ones if sample.weights is None else ones & (sample.weights[..., None] > 0)

    def holds(self, points: Tensor) -> Tensor:
        """Where `points` are within the support and off its edge, in a shape that broadcasts."""
        inside = self.constraint.check(points)
        if self.constraint.event_dim:
            return (inside & self.transform.inv(points).isfinite().all(-1))[..., None]
        return inside & self.transform.inv(points).isfinite()

    def kept(self, points: Tensor, change: Tensor, *, strict: bool) -> Tensor:
        """`change`, without the part that would leave the support. If `strict`, it raises."""
        allowed = self.holds(points + change.to(points.dtype)) | ~self.holds(points)
        if strict and readable(allowed) and not allowed.all():
            raise ValueError(
                "A step would leave the target's support, whose edge the paper's method cannot "
                "see. Use the bandwidth 'auto' with the scheme 'proximal', which flows in "
                "coordinates that have no edge, or take shorter steps."
            )
        return torch.where(allowed, change, 0)


def support_of(target: Any) -> Support | None:
    """None unless `target` is a Distribution with a bounded support that torch can unfold."""
    if not isinstance(target, Distribution):
        return None
    try:
        constraint: Any = target.support
        while hasattr(constraint, "base_constraint"):  # that of independent columns, or a mixture
            constraint = constraint.base_constraint
        if constraint is None or isinstance(constraint, type(constraints.real)):
            return None
        return Support(target, constraint)
    except NotImplementedError:
        return None
