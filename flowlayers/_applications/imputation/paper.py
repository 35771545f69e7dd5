"""The imputation flow of Liu et al. 2024, which makes the values independent of the mask."""

import torch
from torch import Tensor

from flowlayers._applications.imputation.chance import normal, uniform
from flowlayers._base.notices import once
from flowlayers._base.progress import steps_of
from flowlayers._base.samples import Cloud
from flowlayers._estimators.bandwidth import median_bandwidth
from flowlayers._estimators.local_linear import LocalLinear

_MASK_LENGTH = 3.0  # bandwidths between a mask and its opposite


def paper_flow(
    rows: Tensor,
    bounds: tuple[Tensor, Tensor],
    steps: int,
    generator: torch.Generator,
    progress: bool = False,
) -> Tensor:
    """Fill standardised `rows`, (n, d), with Gaussian noise, and flow that noise.

    The flow lowers KL(p(x, m) ‖ p(x) p(m)) for values x and mask m. Shuffling the masks samples
    the product. With r the ratio of the two, and ∇r from the forward KL fit, missing cells move by

        x −= σ² ∇r(x, m) / max(r, 1)

    The paper prints a plus, which raises the divergence, and lacks the divisor, which keeps steps
    bounded. σ falls from the median rule by a factor of 0.7 n^(−1 / (d + 2)).
    """
    (n, d), missing = rows.shape, rows.isnan()
    low, high = (bound.float() for bound in bounds)
    points = torch.where(missing, normal(rows.shape, rows, generator), rows).float()
    widest, fall = float(median_bandwidth(Cloud(points[None]))), 0.7 * n ** (-1 / (d + 2))
    for step in steps_of(range(steps), "Flow", progress):
        bandwidth = widest * fall ** (step / max(steps - 1, 1))
        mask = missing.float() * (_MASK_LENGTH * bandwidth / d**0.5)
        joint = torch.cat([points, mask], 1)
        product = torch.cat([points, mask[uniform((n,), rows, generator).argsort()]], 1)
        with once({"overlap"}):  # Its advice is about options that an imputer does not have.
            field = LocalLinear("forward_kl", bandwidth=bandwidth).estimate(product, joint, joint)
        assert field.log_ratio is not None
        velocity = field.velocity[:, :d] / field.log_ratio.exp().clamp_min(1)[:, None]
        points = torch.where(missing, (points - bandwidth**2 * velocity).clamp(low, high), points)
    return torch.where(missing, points.to(rows.dtype), rows)
