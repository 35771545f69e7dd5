import math

import torch
from torch.testing import assert_close

from flowlayers._features.hermite import hermite_products


def hermite_tensor(x, order):
    """By its definition: a derivative of the generating function exp(t·x − |t|²/2) at t = 0."""

    def function(t):
        return (t @ x - t @ t / 2).exp()

    for _ in range(order):
        function = torch.func.jacfwd(function)
    return function(torch.zeros_like(x)).reshape(len(x), -1)


def traceless(matrix):
    return matrix - matrix.trace() / len(matrix) * torch.eye(len(matrix)).double()


def test_the_products_are_those_of_the_written_out_tensors():
    points, masses = torch.randn(900, 3).double(), torch.randn(900).double()  # two tiles
    total, results = 0, hermite_products(points, masses, points, masses)
    for order in (1, 2, 3, 4):
        terms = masses[:, None, None] * torch.func.vmap(hermite_tensor, (0, None))(points, order)
        pairs = terms.sum(0) @ terms.sum(0).T - (terms @ terms.mT).sum(0)
        total = total + pairs / math.factorial(order - 1)
        if order > 2:
            assert_close(traceless(results[order - 3]), traceless(total))
