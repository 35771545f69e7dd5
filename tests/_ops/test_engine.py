"""Every path of the engine against a dense float64 version."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import kernel, relative

import flowlayers as fl
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.fused import has_fused
from flowlayers._ops.local import LocalMoments
from flowlayers._ops.neighbours import nearest
from flowlayers._ops.tiles import row_slices


def check(queries, points, weights, backend):
    mass = kernel(queries.cpu(), points.cpu(), 1.0) * weights.cpu()
    a, y = mass / mass.sum(1, keepdim=True), points.cpu().double()
    mean, rhs = a @ y, torch.randn_like(queries)
    covariance = torch.einsum("nm,mi,mj->nij", a, y, y) - mean[:, :, None] * mean[:, None]
    solution = torch.linalg.solve(covariance + torch.eye(y.shape[1]) / 2, rhs.cpu().double())

    ours = LocalMoments(
        queries[None], Cloud(points[None], weights[None]), covariance="auto", backend=backend
    )
    assert relative(ours.log_mass[0], mass.sum(1).log()) < 1e-4
    assert relative(ours.mean[0], mean) < 1e-4
    assert relative(ours.effective_size[0], 1 / a.square().sum(1)) < 1e-4
    ridge = torch.full_like(rhs[None, :, :1], 0.5)
    assert relative(ours.solve(rhs[None], ridge)[0], solution) < 1e-3


@pytest.mark.parametrize("backend", ["auto", "fused", "tiled"])
@given(n=st.integers(1, 70), m=st.integers(2, 70), d=st.sampled_from([1, 2, 7, 8, 13, 40]))
def test_every_path_agrees_with_the_dense_result(backend, n, m, d):
    torch.manual_seed(n + m)
    check(torch.randn(n, d) / d**0.25, torch.randn(m, d) / d**0.25, torch.rand(m) + 0.01, backend)


@pytest.mark.parametrize("backend", ["fused", "tiled"])
@pytest.mark.parametrize("excess", [-1, 0, 1])
def test_sizes_around_a_tile(backend, excess, device):
    points = torch.randn(2048, 2)
    rows = row_slices(points[None], points[None])[0].stop + excess
    check(*(t.to(device) for t in (torch.randn(rows, 2), points, torch.rand(2048))), backend)


def test_the_fused_kernel_is_found():
    assert has_fused(torch.device("cpu"), torch.float32)


def test_nearest_neighbours_far_from_the_origin():
    x, y = torch.randn(2, 1, 200, 3) + 1e3
    distances, rows = nearest(x, y, 3)
    truth = torch.cdist(x.double(), y.double()).topk(3, largest=False)
    assert relative(distances, truth.values) < 1e-4
    assert torch.equal(rows, truth.indices)


def test_large_wide_products_and_their_gradients_agree_with_float64():
    x, y = torch.randn(2, 700, 40)
    results = []
    for dtype in (torch.float32, torch.float64):
        inputs = [t.to(dtype, copy=True).requires_grad_() for t in (x, y)]
        velocity = fl.LocalLinear(bandwidth=4.0)(*inputs)
        results.append(torch.cat([velocity, *torch.autograd.grad(velocity.square().sum(), inputs)]))
    assert relative(*results) < 1e-3
