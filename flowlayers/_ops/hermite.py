"""Products of Hermite moment tensors, from sums over pairs and so without the tensors."""

import torch
from torch import Tensor

from flowlayers._ops.tiles import logit_tiles


def hermite_products(points: Tensor, masses: Tensor) -> Tensor:
    """The matrices Σ_{k≤K} D_k D_kᵀ / (k − 1)! for K = 2, 3, 4, up to multiples of the identity.

    D_k = Σ_i c_i H_k(x_i) is a sum of order-k Hermite tensors, unfolded to d × d^(k−1). By
    Mehler's formula the pair (x, y) adds (N_{k−1} + N_{k−3}) x yᵀ − N_{k−2} (x xᵀ + y yᵀ) to the
    k-th term. With t = x·y and u = (|x|² + |y|² − d − 4) / 2,

        N_0 = 1,   N_1 = t,   N_2 = t²/2 − u,   N_3 = t³/6 − t u + t.

    A row is not paired with itself, which makes each product unbiased.

    Args:
        points: x, (n, d).
        masses: c, (n,), of either sign.

    Returns:
        (3, d, d), without gradients.
    """
    d = points.shape[1]
    halves = (points.square().sum(1) - (d + 4) / 2) / 2
    weighted = masses[:, None] * points
    products = points.new_zeros(3, d, d)
    for rows, tile in logit_tiles(points[None], points[None]):
        t, u = tile[0], halves[rows, None] + halves
        n = [torch.ones_like(t), t, t * t / 2 - u, t * (t * t / 6 - u + 1)]
        for polynomial in n:
            polynomial.diagonal(rows.start).zero_()
        crossed, own = n[0], torch.zeros_like(masses[rows])
        for k in (2, 3, 4):
            crossed = crossed + n[k - 1] + (n[k - 3] if k > 2 else 0)
            own = own + n[k - 2] @ masses
            partners = crossed @ weighted - 2 * own[:, None] * points[rows]
            products[k - 2].addmm_(weighted[rows].mT, partners)
    return (products + products.mT) / 2
