"""The small factorisations, against numpy, on the CPU and on a device without float64."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from mimicked_cuda import captured
from mps import mimicked_mps

from flowlayers._base import linalg


@pytest.fixture(params=["cpu", "mps"])
def place(request):
    with mimicked_mps() if request.param == "mps" else nullcontext(torch.device("cpu")) as device:
        yield device


def system(d, batch=3):
    rows = torch.randn(batch, 2 * d, d)
    return rows.mT @ rows, torch.randn(batch, d, 2)


def test_the_mimicked_device_has_the_limits_of_mps():
    with mimicked_mps() as device:
        square = torch.eye(2, device=device)
        for refused in (torch.Tensor.double, torch.linalg.eigh, torch.linalg.qr, torch.eye(2).add):
            with pytest.raises((TypeError, RuntimeError), match="MPS"):
                refused(square)


def test_results_agree_with_numpy_and_stay_on_the_device(place):
    matrix, rhs = system(5)
    a = matrix.to(place)
    b = rhs.to(place)
    values, vectors = linalg.eigh(a)
    u, s, vt = linalg.svd(b)
    for ours, expected in [
        (linalg.cholesky(a), np.linalg.cholesky(matrix)),
        (linalg.solve(a.tril(), b), np.linalg.solve(matrix.tril(), rhs)),
        (linalg.solve_positive(a, b), np.linalg.solve(matrix, rhs)),
        (linalg.inverse(a), np.linalg.inv(matrix)),
        (linalg.log_determinant(a), np.linalg.slogdet(matrix)[1]),
        (vectors * values[:, None] @ vectors.mT, matrix),
        (torch.matmul(*linalg.qr(b)), rhs),
        (u * s[:, None] @ vt, rhs),
    ]:
        assert ours.device == place and ours.dtype == torch.float32
        np.testing.assert_allclose(ours.cpu(), expected, atol=1e-4)


def test_only_the_matrix_that_fails_gives_nan(place):
    matrix, rhs = system(4)
    matrix[1] = 0
    for solve in (linalg.solve, linalg.solve_positive):
        solution = solve(matrix.to(place), rhs.to(place)).cpu()
        assert solution[1].isnan().all() and solution[::2].isfinite().all()


def test_gradients_pass(place):
    matrix = system(4)[0]
    leaf = matrix.clone().to(place).requires_grad_()
    linalg.log_determinant(leaf).sum().backward()
    torch.testing.assert_close(leaf.grad.cpu(), matrix.inverse(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("solve", [linalg.solve, linalg.solve_positive])
def test_a_batch_of_wide_systems_can_be_captured(solve):
    matrix, rhs = system(20)
    with captured():
        solution = solve(matrix.requires_grad_(), rhs)
        solution.sum().backward()
    torch.testing.assert_close(matrix @ solution, rhs, atol=1e-4, rtol=0)
