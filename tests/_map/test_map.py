import copy
import io
import pickle

import pytest
import torch
from torch import nn

import flowlayers as fl
from flowlayers._base.affine import affine_map
from flowlayers._base.devices import TRACEABLE
from flowlayers._base.samples import Cloud
from flowlayers._base.state import FORMAT_VERSION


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


def test_like_batches_give_the_identity():
    unchanged = 0
    for n, d in [(40, 2), (300, 5), (1000, 30), (200, 100), (2000, 3)] * 2:
        source, target = torch.randn(2, n, d)
        unchanged += torch.equal(fl.FlowMap().fit(source, target)(source), source)
    assert unchanged >= 9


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
    assert len(file.getvalue()) < 40_000
    fl.FlowMap().load_state_dict(fl.FlowMap().state_dict())
    newer = fitted.state_dict() | {"_extra_state": {"format_version": FORMAT_VERSION + 1}}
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


def test_a_small_real_table_that_is_bent_column_by_column():
    rows = torch.tensor(pytest.importorskip("sklearn.datasets").load_wine().data).float()
    source, target, truth = ((rows - rows.mean(0)) / rows.std(0))[torch.randperm(177)].chunk(3)
    transport = fl.FlowMap().fit(torch.sinh(0.5 * source + 1), target)
    line = affine_map(Cloud(torch.sinh(0.5 * source + 1)[None]), Cloud(target[None]))
    new = torch.sinh(0.5 * truth + 1)
    assert error(transport(new), truth) < 0.8 * error(line(new[None])[0], truth)


def test_a_mere_shift_is_undone_with_little_more_than_the_noise_of_the_means():
    source, target, new = torch.randn(3, 300, 40)
    by_means = new - source.mean(0) + target.mean(0)
    assert error(fl.FlowMap().fit(source + 3, target)(new + 3), new) < 1.25 * error(by_means, new)


def zero_inflated(n, offset):
    return (torch.randn(n, 1) + torch.randn(n, 6) + offset).relu()


def test_counts_keep_their_zeros_and_bounds():
    new = zero_inflated(500, 0.5)
    for offset in (0.0, 1.0):
        moved = fl.FlowMap().fit(zero_inflated(400, 0.5), zero_inflated(400, offset))(new)
        assert moved.min() == 0 and (moved[new == 0] == 0).all()
        truth = (new + offset - 0.5).relu()
        assert (moved - truth)[new > 0].abs().mean() < 0.15
    shares = fl.FlowMap().fit(torch.rand(300, 3) ** 2, torch.rand(300, 3) ** 0.3)(
        torch.rand(999, 3)
    )
    assert shares.min() >= 0 and shares.max() <= 1


@pytest.mark.parametrize("side", ["source", "target"])
def test_an_outlier_changes_nothing(side):
    batches = {"source": torch.randn(400, 3) * 2 - 1, "target": torch.randn(400, 3)}
    batches[side][31, 1], new = 1e6, torch.randn(200, 3)
    assert error(fl.FlowMap().fit(**batches)(2 * new - 1), new) < 0.15


def test_a_column_that_is_constant_in_the_source_is_only_shifted():
    source, target = torch.randn(2, 200, 3)
    source[:, 2] = 7 + 1e-6 * torch.randn(200)
    transport = fl.FlowMap().fit(source, target)
    moved = transport(torch.tensor([[0, 0, 7.0], [0, 0, 7.1]]))
    assert (moved[1] - moved[0]).norm() < 0.5


def test_a_few_rows_give_a_shift():
    source, target = torch.randn(7, 5), torch.randn(200, 5)
    moved = fl.FlowMap().fit(source, target)(target)
    assert torch.allclose(moved, target + target.mean(0) - source.mean(0), atol=1e-5)


def test_skewed_positive_columns_stay_positive_and_keep_their_order():
    source, target = (1.5 * torch.randn(8, 4)).exp(), (1.2 * torch.randn(400, 4)).exp() / 20
    moved = fl.FlowMap().fit(source, target)(source)
    assert moved.min() > 0 and torch.equal(moved.argsort(0), source.argsort(0))


def test_a_column_that_the_fitted_source_never_lit_does_not_blow_up():
    def pixels(n, lit):
        return torch.rand(n, 20) ** 8 * (torch.rand(n, 20) < lit)

    source, new = pixels(500, torch.linspace(0, 0.6, 20)), pixels(500, 0.5)
    assert fl.FlowMap().fit(source, pixels(500, 0.7))(new).max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["unfitted", "fitted", "linear"])
def test_steps_among_features_undo_a_bend_that_wide_rows_hide(kind):
    turn, (source, target, truth) = torch.linalg.qr(torch.randn(16, 16)).Q, torch.randn(3, 1000, 16)

    def distorted(rows):
        return torch.cat([rows[:, :1] + 2 * (3 * rows[:, :1]).tanh(), rows[:, 1:]], 1) @ turn

    features = fl.DensityRatioPreservingMap(16, 3)
    if kind == "fitted":
        features.fit(distorted(source), target @ turn)
    elif kind == "linear":
        features = nn.Linear(16, 1, bias=False)
        features.weight.data = turn[:1].clone()
    transport = fl.FlowMap(False, features).fit(distorted(source), target @ turn)
    plain = fl.FlowMap(False).fit(distorted(source), target @ turn)
    first = [(t(distorted(truth)).detach() @ turn.T)[:, 0] for t in (transport, plain)]
    assert error(first[0], truth[:, 0]) < 0.8 * error(first[1], truth[:, 0])
    again = fl.FlowMap(False, copy.deepcopy(features))
    again.load_state_dict(transport.state_dict())
    assert torch.equal(again(truth), transport(truth))
