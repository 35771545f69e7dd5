"""The cost of a field on real rows, which are wide and ill-conditioned."""

from functools import partial

import torch
import torch.nn.functional as F

import flowlayers as fl
from benchmarks.data import wide_pairs
from benchmarks.speed.fields import N
from benchmarks.speed.timing import in_turn, once


def real(folder):
    for name, pair in wide_pairs(folder).items():
        x, y = (side[:N] for side in pair)
        bandwidth = 0.45 * float(torch.cdist(x, y).median())
        estimator = fl.LocalLinear(bandwidth=bandwidth)
        attention = partial(F.scaled_dot_product_attention, *(t[None, None] for t in (x, y, y)))
        a_pass, field = in_turn(attention, partial(estimator, x, y))
        chosen = once(partial(fl.LocalLinear(), x, y))
        truth = estimator(x.double(), y.double())
        yield {
            "Rows": name,
            "d": x.shape[1],
            "A field, s": field,
            "In passes": field / a_pass,
            "Error": f"{(estimator(x, y) - truth).norm() / truth.norm():.0e}",
            'With `"cv"`, s': chosen,
            'With `"cv"`, passes': chosen / a_pass,
        }
