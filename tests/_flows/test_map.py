import io
import pickle

import pytest
import torch
from torch import nn

import flowlayers as fl
from flowlayers._base.devices import TRACEABLE
from flowlayers._base.state import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings("error:The mapped source")


def error(rows, truth):
    return float((rows - truth).square().mean().sqrt())


def bent(x):
    """Its inverse is the gradient of a convex function, and it is no curve of single columns."""
    along = x.sum(-1, keepdim=True) / 2**0.5
    return x + 2 * nn.functional.softplus(4 * along) / 2**0.5


@pytest.fixture(scope="module")
def fitted():
    """Both sides hold the same rows in another order, so that there is no sampling error."""
    rows = torch.randn(500, 2, generator=torch.Generator().manual_seed(1))
    return fl.FlowMap().fit(bent(rows), rows.flip(0))


def test_a_bend_is_undone_on_new_rows_better_than_any_line_could(fitted):
    truth = torch.randn(1000, 2)
    design = nn.functional.pad(bent(truth), (0, 1), value=1)
    best_line = design @ torch.linalg.lstsq(design, truth).solution
    assert error(fitted(bent(truth)), truth) < 0.7 * error(best_line, truth)


def test_an_affine_distortion_gives_the_closed_form(device):
    matrix, truth = torch.randn(8, 8, device=device), torch.randn(100, 8, device=device)
    matrix = torch.eye(8, device=device) + matrix @ matrix.T / 8
    target = torch.randn(400, 8, device=device)
    transport = fl.FlowMap().fit(target @ matrix + 1000, target)
    assert error(transport(truth @ matrix + 1000), truth) < 0.02


def test_bent_columns_in_raw_units_beside_constant_and_binary_ones():
    def table(n):
        rows = torch.randn(n, 20) * torch.logspace(-3, 3, 20)
        return torch.cat([rows, torch.ones(n, 1), torch.randint(2, (n, 1))], 1)

    def distorted(rows):
        return torch.cat([(0.6 * rows[:, :20] / units[:20]).exp(), rows[:, 20:] + 3], 1)

    units, truth = torch.cat([torch.logspace(-3, 3, 20), torch.ones(2)]), table(300)
    transport = fl.FlowMap().fit(distorted(table(800)), table(800))
    assert error(transport(distorted(truth)) / units, truth / units) < 0.15


def test_weights_and_padding_count():
    rows = torch.cat([torch.randn(200, 2) + 5, torch.full((50, 2), torch.nan)])
    source = fl.Samples(rows, weights=(torch.arange(250) < 200).float())
    assert error(fl.FlowMap().fit(source, rows[:200] - 5)(rows[:200]), rows[:200] - 5) < 0.02


def test_a_map_that_falls_short_says_so():
    target = torch.randn(300, 2) * 0.01 + 5 * torch.randint(6, (300, 2))
    with pytest.warns(UserWarning, match="can still be told"):
        fl.FlowMap().fit(torch.randn(300, 2), target)


@pytest.mark.skipif(not TRACEABLE, reason="an older torch")
def test_rows_are_carried_alone_in_any_shape(fitted):
    rows = torch.randn(3, 4, 2)
    assert torch.allclose(fitted(rows)[1, 2], fitted(rows[1, 2]), atol=1e-5)
    assert fitted(rows[0, :0]).shape == (0, 2) and fitted(rows.half()).dtype == torch.half
    assert torch.allclose(torch.vmap(fitted)(rows), fitted(rows), atol=1e-5)
    with torch.autocast("cpu"):
        lowered = fitted(rows)
    assert torch.equal(lowered, fitted(rows))
    assert torch.allclose(torch.export.export(fitted, (rows,)).module()(rows), lowered, atol=1e-5)


def test_it_is_continuous_and_differentiable(fitted):
    line = torch.linspace(-30, 30, 20_001).double()[:, None] * torch.tensor([1.0, 0.6])
    assert fitted(line).diff(dim=0).abs().max() < 5 * 0.003
    rows = torch.randn(3, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(fitted, rows) and torch.autograd.gradgradcheck(fitted, rows)


def test_a_map_fitted_in_inference_mode_passes_gradients():
    with torch.inference_mode():
        target = torch.randn(50, 2)
        transport = fl.FlowMap().fit(2 * target, target)
    rows = torch.ones(1, 2, requires_grad=True)
    transport(rows).sum().backward()
    assert torch.allclose(rows.grad, torch.tensor(0.5), atol=0.01)


def test_its_state_loads_into_a_new_map(fitted):
    file, rows = io.BytesIO(), torch.randn(5, 2)
    torch.save(nn.Sequential(fitted).state_dict(), file)
    file.seek(0)
    fresh = nn.Sequential(fl.FlowMap())
    fresh.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(fresh(rows), fitted(rows))
    assert torch.equal(pickle.loads(pickle.dumps(fitted))(rows), fitted(rows))
    assert sum(part.numel() for part in fitted.state_dict().values()) < 2 * 512 * 2 + 100
    fl.FlowMap().load_state_dict(fl.FlowMap().state_dict())
    newer = fitted.state_dict() | {"format_version": torch.tensor(FORMAT_VERSION + 1)}
    with pytest.raises(ValueError, match="Upgrade"):
        fl.FlowMap().load_state_dict(newer)


def test_bad_input_is_named(fitted):
    rows = torch.randn(9, 2)
    for call, message in [
        (lambda: fl.FlowMap()(rows), "not fitted"),
        (lambda: fitted(rows.T), r"\(\.\.\., 2\)"),
        (lambda: fitted(rows / 0), "NaN"),
        (lambda: fitted(rows.numpy()), "FlowCorrector"),
        (lambda: fl.FlowMap().fit(rows[None], rows), "for each pair"),
        (lambda: fl.FlowMap().fit(rows, rows[:, :1]), "width"),
    ]:
        with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
            call()


def clusters(shares, n=300):
    centres = torch.randn(4, 30, generator=torch.Generator().manual_seed(3))
    labels = torch.tensor(shares).multinomial(n, True)
    return centres[labels] + 0.5 * torch.randn(n, 30), labels


@pytest.mark.parametrize("labelled", [None, "integers", "probabilities"])
def test_clusters_with_other_shares_are_not_torn(labelled):
    def sample(rows, labels):
        soft = nn.functional.one_hot(labels).float()
        return fl.Samples(rows, labels={"integers": labels, "probabilities": soft}.get(labelled))

    (rows, labels), truth = clusters([0.1, 0.2, 0.3, 0.4]), clusters([1.0, 1, 1, 1])[0]
    target = sample(*clusters([0.4, 0.3, 0.2, 0.1]))
    transport = fl.FlowMap().fit(sample(1.3 * rows + 1, labels), target)
    assert error(transport(1.3 * truth + 1), truth) < 0.15


@pytest.mark.filterwarnings("ignore:The mapped source")
def test_a_cluster_without_a_counterpart_gets_a_warning():
    with pytest.warns(UserWarning, match="3 separate cluster.* into 4"):
        fl.FlowMap().fit(clusters([0.4, 0.3, 0.3, 0])[0], clusters([0.3, 0.3, 0.2, 0.2])[0])


def test_skewed_positive_columns_that_turn_negative_get_a_warning():
    source, target = (0.7 * (torch.randn(2, 500, 1) + torch.randn(2, 500, 20))).exp()
    with pytest.warns(UserWarning, match="logarithms"):
        fl.FlowMap().fit(source, target)
