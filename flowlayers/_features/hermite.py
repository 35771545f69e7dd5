"""Products of Hermite moment tensors, from sums over pairs and so without the tensors."""

import torch
from torch import Tensor

from flowlayers._ops.tiles import logit_tiles


def hermite_products(x: Tensor, a: Tensor, y: Tensor, b: Tensor) -> Tensor:
    """The matrices Σ_{k≤K} A_k B_kᵀ / (k − 1)! for K = 3 and 4, up to multiples of the identity.

    A_k = Σ_i a_i H_k(x_i) is a sum of order-k Hermite tensors, unfolded to d × d^(k−1), and B_k is
    that of y and b. By Mehler's formula a pair adds to the k-th term
    (N_{k−1} + N_{k−3}) x yᵀ − N_{k−2} (x xᵀ + y yᵀ).
    With t = x·y and u = (|x|² + |y|² − d − 4) / 2,

        N_0 = 1,   N_1 = t,   N_2 = t²/2 − u,   N_3 = t³/6 − t u + t.

    If y is x, a row is not paired with itself, which makes each product unbiased.

    Args:
        x: (n, d), with masses a, (n,), of either sign. Likewise y and b.

    Returns:
        Their symmetric parts, (2, d, d), without gradients.
    """
    d = x.shape[1]
    ours, theirs = ((rows.square().sum(1) - (d + 4) / 2) / 2 for rows in (x, y))
    products, columns = x.new_zeros(2, d, d), x.new_zeros(2, len(y))
    for rows, tile in logit_tiles(x[None], y[None]):
        t, u = tile[0], ours[rows, None] + theirs
        square, own = t * t, 1 + t
        second = torch.add(-u, square, alpha=0.5)
        crossed = own + second + 1
        fourth = crossed.addcmul(t, square.div_(6).sub_(u).add_(2)), own + second
        for order, parts in enumerate(((crossed, own), fourth)):
            for part in parts if y is x else ():
                part.diagonal(rows.start).zero_()
            partners = parts[0] @ (b[:, None] * y) - (parts[1] @ b)[:, None] * x[rows]
            products[order].addmm_((a[rows, None] * x[rows]).mT, partners)
            columns[order] += a[rows] @ parts[1]
    products -= (y.mT * (b * columns)[:, None]) @ y
    return (products + products.mT) / 2
