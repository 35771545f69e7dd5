import scipy.linalg
import torch
from mps import mimicked_mps
from reference import relative

from flowlayers._base.affine import affine_map
from flowlayers._base.samples import Cloud
from flowlayers._base.whitening import principal_axes, whitening


def moved(x, y):
    return affine_map(Cloud(x[None]), Cloud(y[None]))(x[None])[0]


def test_it_is_the_closed_form_transport_between_gaussians():
    x, y = (torch.randn(4000, 5).double() @ torch.randn(5, 5).double() + i for i in (0, 3))
    root = torch.tensor(scipy.linalg.sqrtm(x.T.cov()))
    middle = torch.tensor(scipy.linalg.sqrtm(root @ y.T.cov() @ root))
    matrix = root.inverse() @ middle @ root.inverse()
    assert relative(moved(x, y), (x - x.mean(0)) @ matrix + y.mean(0)) < 1e-2


def test_columns_in_any_units_get_the_targets_covariance():
    y = torch.randn(2000, 6) @ torch.randn(6, 6) * torch.logspace(-5, 5, 6)
    result = moved(torch.randn(2000, 6), y)
    assert (result.T.corrcoef() - y.T.corrcoef()).abs().max() < 1e-2
    assert (result.std(0) / y.std(0) - 1).abs().max() < 1e-4


def test_sampling_noise_in_the_correlations_moves_nothing():
    x, y = torch.randn(2, 150, 64)
    assert (moved(x, y) - x).square().mean().sqrt() < 0.2  # The plain map gives 0.5.


def test_it_has_two_derivatives_where_eigenvalues_repeat():
    x = torch.cat([torch.eye(3), -torch.eye(3)]).repeat(2, 1).double().requires_grad_()
    y = (torch.randn(30, 1) + 0.1 * torch.randn(30, 3)).double().requires_grad_()
    assert torch.autograd.gradcheck(moved, (x, y), fast_mode=True)
    assert torch.autograd.gradgradcheck(moved, (x, y), fast_mode=True)


def test_nearly_dependent_columns_need_no_float64_on_the_device():
    x, y = torch.randn(2, 200, 1) + 1e-3 * torch.randn(2, 200, 8)

    def results(x, y):
        cloud = Cloud(x[None])
        return moved(x, y), whitening(cloud)(x[None]), principal_axes(x)[0]

    with mimicked_mps() as device:
        found = [part.cpu() for part in results(x.to(device), y.to(device))]
    assert max(map(relative, found, results(x, y))) < 1e-2
