"""DensityRatioPreservingMap, on samples whose telling directions are known.

Running this file adds the fixtures of the current format version. Never replace an old one.
"""

import copy
import math
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import flowlayers as fl
from flowlayers._base.state import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


def fitted(x, y, size=1, **options):
    width = getattr(x, "points", x).shape[-1]
    return fl.DensityRatioPreservingMap(width, size).fit(x, y, **options).requires_grad_(False)


def angle(basis, truth):
    """The largest principal angle, in degrees."""
    cosines = torch.linalg.svdvals(torch.linalg.qr(truth).Q.T @ basis.detach().to(truth))
    return math.degrees(math.acos(min(cosines.min(), 1)))


def axes(d, *which):
    return torch.eye(d)[:, list(which)]


@pytest.fixture
def x():
    return torch.randn(100, 4)


@pytest.fixture
def y():
    return torch.randn(120, 4) * torch.tensor([1, 4, 1, 1])


@pytest.mark.parametrize("g", [torch.sin, torch.cos, lambda x: torch.cos(2 * x)])
def test_it_finds_the_papers_plane(g):
    x, y = torch.randn(2, 2000, 5)
    y[:, 0] += g(y[:, 1])
    assert angle(fitted(x, y, 2).basis, axes(5, 0, 1)) < 14


def test_it_finds_a_turned_plane_that_no_mean_or_covariance_shows():
    x, y = torch.randn(2, 1500, 8)
    y[:, :2] *= 2**0.5 / y[:, :2].norm(dim=1, keepdim=True)  # a ring with unit covariance
    turn = torch.linalg.qr(torch.randn(8, 8)).Q
    assert angle(fitted(x @ turn.T, y @ turn.T, 2).basis, turn[:, :2]) < 8


def test_with_correlated_columns_it_finds_the_ratios_direction_and_not_the_shift():
    mixing = torch.tensor([[1.0, 0.9], [0.0, 0.4]])
    x, y = torch.randn(2, 600, 2) @ mixing
    shift = torch.tensor([0.6, 0.0])
    truth = torch.linalg.solve(mixing.T @ mixing, shift)[:, None]
    assert angle(fitted(x, y + shift).basis, truth) < 4


def test_the_steps_repair_a_poor_start():
    x, y = torch.randn(2, 500, 4)
    y[:, 1] *= 4
    start = torch.tensor([[0.5], [1.0], [0.5], [0.0]])
    assert angle(fitted(x, y, start=start, steps=0).basis, start) < 0.1
    assert angle(fitted(x, y, start=start, steps=12).basis, axes(4, 1)) < 8


def test_the_held_out_divergence_levels_off_at_the_true_one():
    x, y = torch.randn(2, 1500, 5)
    scales = torch.tensor([5.0, 0.3])
    y[:, :2] *= scales

    def truth(k):
        z = torch.randn(2, 100_000, k)
        z[1] *= scales[:k]
        log_ratio = (z.square() / 2 * (1 - scales[:k] ** -2) - scales[:k].log()).sum(-1)
        return math.log(2) + (log_ratio * torch.tensor([[-1], [1]])).sigmoid().log().mean()

    expected = torch.stack([truth(1), truth(2), truth(2)])
    assert_close(fitted(x, y, 3).held_out_divergence, expected, atol=0.06, rtol=0)


def test_samples_of_one_distribution_keep_no_divergence():
    assert fitted(*torch.randn(2, 400, 20), 2).held_out_divergence.max() < 0.02


def test_units_offsets_and_row_order_change_nothing(x, y):
    expected, units = fitted(x, y).basis, torch.tensor([1e-6, 1.0, 1e6, 30.0])
    assert angle(fitted(x.flip(0).double() + 1e4, y.flip(0).double() + 1e4).basis, expected) < 1
    assert angle(expected, fitted(x * units, y * units).basis * units[:, None]) < 1


def test_padding_is_absent(x, y):
    padded = fl.Samples(torch.cat([x, x[:9] * torch.nan]), weights=(torch.arange(109) < 100) * 1e-9)
    assert angle(fitted(padded, y).basis, fitted(x, y).basis) < 1
    assert_close(fitted(x, y).loss(padded, y), fitted(x, y).loss(x, y), atol=2e-3, rtol=0)


def test_classes_and_batches_share_one_basis():
    x, y = torch.randn(2, 2, 200, 4)
    x[0, :, 2] += 2
    y[1, :, 2] += 2  # Pooled, the two samples are alike.
    labels = torch.arange(400) // 200
    classes = (fl.Samples(z.flatten(0, 1), labels=labels) for z in (x, y))
    for s in (fitted(x, y), fitted(*classes)):
        assert angle(s.basis, axes(4, 2)) < 12


def test_a_subset_serves_for_large_samples():
    x, y = torch.randn(2, 50_000, 3)
    assert angle(fitted(x, y + torch.tensor([0, 0, 2]), subset=300).basis, axes(3, 2)) < 12


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y: (x[:1], y[:1]),
        lambda x, y: (x[:2], y),
        lambda x, y: (x[:1].expand(30, 4), y),
        lambda x, y: (x * 0, y * 0),
        lambda x, y: (x, x),
        lambda x, y: (x, y + 1000),
        lambda x, y: (x.long(), y.long()),
        lambda x, y: (x.half(), y.double()),
        lambda x, y: (x.view(-1, 80), y.view(-1, 80)),
    ],
)
def test_degenerate_samples_give_an_orthonormal_basis_and_finite_gradients(make, x, y):
    x, y = make(x, y)
    s = fitted(x, y, 2).requires_grad_()
    assert_close(s.basis.T @ s.basis, torch.eye(2))
    assert 0 <= s.held_out_divergence.min() <= s.held_out_divergence.max() <= math.log(2) + 1e-6
    assert torch.autograd.grad(s.loss(x, y), s.weight)[0].isfinite().all()


def test_a_constant_column_is_left_out(x, y):
    x[:, 3] = y[:, 3] = 7.1
    assert fitted(x, y, 2).basis[3].abs().max() < 1e-6


def test_a_fit_changes_nothing_else_and_shows_progress_on_request(x, y, capsys):
    before = copy.deepcopy([x, y, torch.get_rng_state()])
    s = fitted(x, y)
    assert_close([x, y, torch.get_rng_state()], before, atol=0, rtol=0)
    assert capsys.readouterr().err == ""
    with torch.inference_mode(), torch.autocast("cpu"):
        assert torch.equal(fitted(x, y, progress=True).weight, s.weight)
    assert "100%" in capsys.readouterr().err


def test_the_loss_trains_the_basis_under_adamw():
    s = fl.DensityRatioPreservingMap(4, 1)
    optimizer = torch.optim.AdamW(s.parameters(), lr=0.05, weight_decay=0.1)
    assert angle(s.basis, axes(4, 1)) > 45
    for x, y in torch.randn(50, 2, 100, 4):
        optimizer.zero_grad()
        s.loss(x, y + torch.tensor([0, 2, 0, 0])).backward()
        optimizer.step()
    assert angle(s.basis, axes(4, 1)) < 12
    assert_close(s.basis.T @ s.basis, torch.eye(1))


def test_the_loss_is_minus_the_jensen_shannon_divergence():
    x, y = torch.randn(2, 1500, 1)
    z = torch.randn(200_000)  # log p/q is 2z − 2 for a shift of 2.
    truth = math.log(2) + (2 - 2 * z).sigmoid().log().mean()
    assert_close(-fl.DensityRatioPreservingMap(1, 1).loss(x, y + 2), truth, atol=0.03, rtol=0)


def test_copies_and_conversions_agree(x, y):
    x, y = x[:60], y[:60]
    s = fitted(x, y, 2)
    assert_close(s(x), x @ s.basis)
    for again in (copy.deepcopy(s), pickle.loads(pickle.dumps(s))):
        assert torch.equal(again(x), s(x))
    for dtype in (torch.float64, torch.float16, torch.bfloat16):
        again = fl.DensityRatioPreservingMap(4, 2).to(dtype).fit(x, y)
        assert_close(again(x.to(dtype)), s(x).to(dtype), atol=0.03, rtol=0)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_maps_load(version):
    stored = torch.load(FIXTURES / f"feature_map_v{version}.pt", weights_only=True)
    s = fl.DensityRatioPreservingMap(3, 2)
    s.load_state_dict(stored["state"])
    unpickled = pickle.loads((FIXTURES / f"feature_map_v{version}.pkl").read_bytes())
    for loaded in (s, unpickled):
        assert_close(loaded(stored["points"]), stored["features"])
        assert loaded.held_out_divergence.min() > 0.1


def test_newer_state_is_refused():
    s, newer = fl.DensityRatioPreservingMap(3, 2), {"format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade flowlayers"):
        s.load_state_dict(s.state_dict() | {"_extra_state": newer})
    with pytest.raises(ValueError, match="Upgrade flowlayers"):
        s.__setstate__(s.__getstate__() | {"_stored": newer})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s, x: fl.DensityRatioPreservingMap(2, 3), ValueError, "at most in_features"),
        (lambda s, x: fl.DensityRatioPreservingMap(2, 0), ValueError, "out_features"),
        (lambda s, x: s(x[:, :3]), ValueError, "width in_features"),
        (lambda s, x: s(x.view(-1, 1, 2, 2)), ValueError, "flatten"),
        (lambda s, x: s(x.numpy()), TypeError, "from_numpy"),
        (lambda s, x: s(x.to("meta")), ValueError, "Move the map"),
        (lambda s, x: s.fit(x[:, :3], x[:, :3]), ValueError, "width in_features"),
        (lambda s, x: s.fit(x, x / 0), ValueError, "target must be finite"),
        (lambda s, x: s.loss(x[:0], x), ValueError, "particles is empty"),
        (lambda s, x: s.fit(x, fl.Score(torch.neg)), TypeError, "not from its density"),
        (lambda s, x: s.fit(x, x, start=x), ValueError, "start must have shape"),
        (lambda s, x: s.fit(x, x, steps=-1), ValueError, "steps"),
    ],
)
def test_bad_input_is_named(call, error, message, x):
    with pytest.raises(error, match=message):
        call(fl.DensityRatioPreservingMap(4, 2), x)


if __name__ == "__main__":
    torch.manual_seed(0)
    particles, target = torch.randn(2, 200, 3)
    s, rows = fitted(particles, 3 * target + 1, 2), particles[:4].clone()
    with open(FIXTURES / f"feature_map_v{FORMAT_VERSION}.pt", "xb") as file:
        torch.save({"state": s.state_dict(), "points": rows, "features": s(rows)}, file)
    with open(FIXTURES / f"feature_map_v{FORMAT_VERSION}.pkl", "xb") as file:
        pickle.dump(s, file, protocol=4)
