import pytest
import torch
from reference import POTENTIALS, kernel, relative, standard_log_density
from torch.distributions import MultivariateNormal, Normal

import flowlayers as fl


def gain(divergence, ratio):
    """r h′(r), by a central difference."""
    h, r = POTENTIALS[divergence][0], ratio.detach().double().numpy()
    return torch.from_numpy((h(r * 1.001) - h(r * 0.999)) / 0.002)[:, None]


@pytest.mark.parametrize("divergence", POTENTIALS)
def test_kernel_density_is_the_gradient_of_h_of_two_kernel_estimates(divergence):
    x, y, at = torch.randn(80, 3), torch.randn(60, 3) + 0.3, torch.randn(9, 3).requires_grad_()
    ratio = kernel(at, y, 0.9).mean(1) / kernel(at, x, 0.9).mean(1)
    (slope,) = torch.autograd.grad(ratio.log().sum(), at)
    ours = fl.KernelDensity(divergence, bandwidth=0.9)(x, y, at=at)
    assert relative(ours, gain(divergence, ratio) * slope) < 1e-3


@pytest.mark.parametrize("divergence", POTENTIALS)
def test_local_quadratic_recovers_two_gaussians(divergence):
    q, p = Normal(torch.zeros(2), 1.0), Normal(torch.tensor([0.4, 0.0]), torch.tensor([0.7, 1.3]))
    at = (torch.randn(30, 2) / 2).requires_grad_()
    log_ratio = (p.log_prob(at) - q.log_prob(at)).sum(-1)
    (slope,) = torch.autograd.grad(log_ratio.sum(), at)
    ours = fl.LocalQuadratic(divergence, bandwidth=3.0)(
        q.sample((30_000,)), p.sample((30_000,)), at
    )
    assert relative(ours, gain(divergence, log_ratio.exp()) * slope) < 0.08


@pytest.mark.parametrize("d", [3, 40])
def test_local_quadratic_matches_its_dense_formula(d):
    x, y, bandwidth = torch.randn(300, d), 1.2 * torch.randn(300, d), d**0.5

    def score(sample):
        a = kernel(x[:10], sample, bandwidth)
        a = a / a.sum(1, keepdim=True)
        mean = a @ sample.double()
        offsets = sample - mean[:, None]
        return torch.linalg.solve(offsets.mT @ (a[..., None] * offsets), mean - x[:10])

    ours = fl.LocalQuadratic(bandwidth=bandwidth, ridge=0.0)(x, y, at=x[:10])
    assert relative(ours, score(y) - score(x)) < 1e-3


def test_svgd_and_nadaraya_watson_match_their_definitions():
    x = torch.randn(70, 3) + 1
    k = kernel(x, x, 0.8)
    stein = (k[..., None] * (-x + (x[:, None] - x) / 0.8**2)).mean(1)
    assert relative(fl.SVGD(bandwidth=0.8)(x, standard_log_density), stein) < 1e-5
    ours = fl.NadarayaWatson(bandwidth=0.8)(x, standard_log_density)
    assert relative(ours, stein / k.mean(1, keepdim=True)) < 1e-5


@pytest.mark.parametrize(
    "target",
    [Normal(0.0, 1.0), MultivariateNormal(torch.zeros(2), torch.eye(2)), fl.Score(torch.neg)],
)
def test_every_form_of_a_density_gives_one_field(target):
    x, estimator = torch.randn(40, 2) + 1, fl.NadarayaWatson()
    torch.testing.assert_close(estimator(x, target), estimator(x, standard_log_density))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda x: x.sum(-1) * torch.nan, "NaN"),
        (lambda x: x, r"shape \(9,\)"),
        (lambda x: x.sum(), r"shape \(9,\)"),
        (lambda x: x.detach().sum(-1), "no gradient"),
        (fl.Score(lambda x: x.sum(-1)), r"shape \(9, 2\)"),
        (MultivariateNormal(torch.zeros(3), torch.eye(3)), "width 2"),
    ],
)
def test_a_bad_density_is_refused(target, message):
    with pytest.raises(ValueError, match=message):
        fl.NadarayaWatson()(torch.randn(9, 2), target)


def test_the_wrong_kind_of_target_names_the_right_estimator():
    x = torch.randn(9, 2)
    with pytest.raises(TypeError, match="LocalLinear"):
        fl.SVGD()(x, x)
    with pytest.raises(TypeError, match="NadarayaWatson"):
        fl.LocalLinear()(x, standard_log_density)


@pytest.mark.parametrize(
    "f", [lambda r: r.log(), lambda r: r * r, lambda r: (r - 1).abs(), lambda r: (r - 1) ** 3]
)
def test_an_f_that_generates_no_divergence_is_refused(f):
    with pytest.raises(ValueError, match="convex"):
        fl.Divergence(f)
