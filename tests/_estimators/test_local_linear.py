import pytest
import torch
from reference import POTENTIALS, kernel, paper_field, relative

import flowlayers as fl


def pair(n, d, shift=0.5):
    return torch.randn(n, d), torch.randn(n, d) + shift / d**0.5


@pytest.mark.parametrize("divergence", ["backward_kl", "forward_kl"])
@pytest.mark.parametrize("d", [2, 24])
@pytest.mark.parametrize("backend", ["fused", "tiled"])
def test_both_kl_fields_solve_the_papers_objective(divergence, d, backend, device):
    x, y = pair(600, d, shift=1.0)
    bandwidth = 0.7 * d**0.5
    estimator = fl.LocalLinear(divergence, bandwidth=bandwidth, ridge=0.0, backend=backend)
    result = estimator.estimate(x.to(device), y.to(device))
    assert result.converged.all()
    assert relative(result.velocity[:8], paper_field(x, y, x[:8], bandwidth, divergence)) < 1e-3


@pytest.mark.parametrize("divergence", POTENTIALS)
@pytest.mark.parametrize("d", [2, 16])
def test_every_divergence_solves_its_objective(divergence, d, device):
    x, y = pair(600, d, shift=0.15)
    if d > 2:  # Sampling noise would take the fit to where the conjugates are only continued.
        y = x + y / 20 + 0.02
    at, bandwidth = x[:4] / 2, 0.8 * d**0.5
    estimator = fl.LocalLinear(divergence, bandwidth=bandwidth, ridge=0.0)
    ours = estimator(x.to(device), y.to(device), at=at.to(device))
    assert relative(ours, paper_field(x, y, at, bandwidth, divergence)) < 3e-3


@pytest.mark.parametrize(
    ("name", "f"),
    [
        ("backward_kl", lambda r: -r.log()),
        ("forward_kl", lambda r: r * r.log() + 3 * (r - 1)),  # A linear term changes nothing.
        ("hellinger", lambda r: 1 - r.sqrt()),
    ],
)
def test_a_users_f_gives_the_field_of_the_named_divergence(name, f):
    x, y = pair(400, 2, shift=0.2)
    ours = fl.LocalLinear(fl.Divergence(f), bandwidth=1.0, ridge=0.0)(x, y, at=x[:5] / 2)
    assert relative(ours, paper_field(x, y, x[:5] / 2, 1.0, name)) < 3e-3


@pytest.mark.parametrize("d", [3, 20])
def test_the_ridge_follows_the_evidence(d):
    x, y = pair(150, d)
    bandwidth = 0.5 * d**0.5
    k_p, k_q = kernel(x, y, bandwidth), kernel(x, x, bandwidth)
    a_p, a_q = (k / k.sum(1, keepdim=True) for k in (k_p, k_q))
    size = 2 / (a_p.square().sum(1) + a_q.square().sum(1))
    variance = 1 / (bandwidth**-2 + 1 / torch.cat([x, y]).var(0, correction=0).mean())
    m_p, m_q = a_p @ y.double(), a_q @ x.double()
    offsets = x - m_q[:, None]
    matrix = offsets.mT @ (a_q[..., None] * offsets)
    matrix = matrix + (2 * (d + 2) * variance / size)[:, None, None] * torch.eye(d)
    truth = (k_p.sum(1) / k_q.sum(1))[:, None] * torch.linalg.solve(matrix, m_p - m_q)

    result = fl.LocalLinear("forward_kl", bandwidth=bandwidth, ridge=2.0).estimate(x, y)
    assert relative(result.velocity, truth) < 1e-3
    assert relative(result.effective_size, size) < 1e-4


def test_an_objective_without_a_maximum_is_reported():
    x, y = torch.randn(50, 2), torch.randn(50, 2) + 30
    with pytest.warns(UserWarning, match="did not converge"):
        result = fl.LocalLinear(bandwidth=1.0, ridge=0.0).estimate(x, y)
    assert not result.converged.any()
    assert fl.LocalLinear(bandwidth=1.0).estimate(x, y).converged.all()


def test_the_log_ratio_of_a_shift_is_linear():
    x, y = torch.randn(3000, 1), torch.randn(3000, 1) + 1
    at = torch.linspace(-1, 2, 7)[:, None]
    log_ratio = fl.LocalLinear(bandwidth=2.0).estimate(x, y, at).log_ratio
    torch.testing.assert_close(log_ratio, at[:, 0] - 0.5, atol=0.1, rtol=0)


def test_a_subset_gives_nearly_the_whole_field():
    x, y = pair(6000, 2, shift=1.0)
    whole, part = (fl.LocalLinear(bandwidth=2.0, subset=k)(x, y, at=x[:50]) for k in (None, 1500))
    assert 0 < relative(part, whole) < 0.2
