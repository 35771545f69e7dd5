"""LandmarkField, against log-ratios that are known in closed form."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed as dist
from mps import mimicked_mps
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import flowlayers as fl
from benchmarks.landmarks.problems import PROBLEMS, drawn, relative_error, two_modes
from flowlayers import LandmarkField
from flowlayers._estimators.landmarks import stream

SHIFT = torch.tensor([1.0, 0, 0, 0])


def shift_error(field, shift=SHIFT, wrap=lambda points: points):
    points = torch.randn(500, len(shift))
    return relative_error(field(wrap(points)), shift.expand_as(points))


@pytest.fixture(scope="module")
def curved():
    x, y, new, truth = drawn(two_modes, 3, 20_000, seed=0)
    return LandmarkField().fit(x, y), new, truth


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_velocity_is_the_true_one(name):
    x, y, new, truth = drawn(PROBLEMS[name], 16, 20_000, seed=1)
    assert relative_error(LandmarkField().fit(x, y)(new), truth) < 0.2


def test_the_velocity_is_the_log_ratios_gradient_and_has_one_itself(curved):
    field, new, truth = curved
    assert relative_error(field(new), truth) < 0.05
    points = torch.cat([new[:4], 9 * new[:2]]).double().requires_grad_()
    assert_close(torch.autograd.grad(field.log_ratio(points).sum(), points)[0], field(points))
    assert torch.autograd.gradcheck(field, points)
    assert field.log_ratio(torch.randn(50_000, 3)).exp().mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("divergence", "gain"),
    [
        ("forward_kl", lambda r: r),
        ("hellinger", lambda r: r.sqrt() / 4),
        (fl.Divergence(lambda r: (r - 1) * r.log()), lambda r: r + 1),
    ],
)
def test_a_divergence_scales_the_velocity(curved, divergence, gain):
    field, new, _ = curved
    other = LandmarkField(divergence)
    other.load_state_dict(field.state_dict())
    expected = gain(field.log_ratio(new).exp())[:, None] * field(new)
    assert_close(other(new), expected, rtol=2e-3, atol=1e-4)


def test_copies_agree_and_any_shape_serves(curved):
    field, new, _ = curved
    file = io.BytesIO()
    torch.save(field.state_dict(), file)
    loaded = LandmarkField()
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (loaded, pickle.loads(pickle.dumps(field)), copy.deepcopy(field).bfloat16()):
        assert torch.equal(other(new), field(new))
    assert_close(field(new[0]), field(new)[0])
    assert field.log_ratio(new.view(2, 10, 100, 3)).shape == (2, 10, 100)
    assert field(new[:0]).shape == (0, 3)
    assert field(new.half()).dtype == torch.float16


@pytest.mark.parametrize("sizes", [(300, 300), (2000, 32), (1, 50)])
def test_like_samples_give_zero(sizes):
    x, y = (torch.randn(n, 20) for n in sizes)
    field = LandmarkField().fit(x, y)
    assert not field(x).any() and not field.log_ratio(x).any()


def test_duplicates_and_groups_are_no_evidence():
    x, y = (torch.randn(2, 100, 1, 20) + 0.01 * torch.randn(2, 100, 5, 20)).flatten(1, 2)
    assert not LandmarkField().fit(x, y)(x).any()
    x, y = (torch.randn(2, 20, 1, 4) + torch.randn(2, 20, 100, 4)).flatten(1, 2)
    ids = torch.arange(2000) // 100
    field = LandmarkField().fit(fl.Samples(x, groups=ids), fl.Samples(y, groups=ids + 20))
    assert not field(x).any()


def test_unequal_sizes_give_a_calibrated_log_ratio():
    field = LandmarkField().fit(torch.randn(5000, 4), torch.randn(200, 4) + SHIFT)
    new = torch.randn(500, 4)
    assert (field.log_ratio(new) - new[:, 0] + 0.5).abs().mean() < 0.2


def test_weights_count_and_padding_does_not():
    x, y = torch.randn(2, 3000, 4)
    weights = 1e-20 * y[:, 0].exp()  # They shift a normal distribution by 1.
    weights[:9], y[:9] = 0, torch.nan
    field = LandmarkField().fit(x, fl.Samples(y, weights=weights))
    assert shift_error(field) < 0.05
    assert not field(fl.Samples(y, weights=weights))[:9].any()


@pytest.mark.parametrize("soft", [False, True])
def test_each_class_has_its_own_field(soft):
    def labelled(points, labels):
        return fl.Samples(points, labels=torch.eye(3)[labels] if soft else labels)

    x, y = torch.randn(2, 2000, 4)
    labels = torch.arange(2000) % 2
    y = y + (2 * labels[:, None] - 1) * SHIFT
    field = LandmarkField().fit(labelled(x, labels), labelled(y, labels))
    for label, sign in enumerate((-1, 1)):
        classes = torch.full((500,), label)
        assert shift_error(field, sign * SHIFT, lambda z, c=classes: labelled(z, c)) < 0.06
    assert not field(labelled(x, 0 * labels + 2)).any()
    with pytest.raises(ValueError, match="must have labels"):
        field(x)


def test_units_offsets_order_and_outliers_change_little():
    x, y, new = torch.randn(3, 800, 4, dtype=torch.float64)
    y = y + SHIFT
    expected = LandmarkField().fit(x, y).log_ratio(new)
    units = torch.tensor([1e-3, 1, 1e8, 30])
    field = LandmarkField().fit(x.flip(0) * units + 1.7e9, y.flip(0) * units + 1.7e9).float()
    assert_close(field.log_ratio(new * units + 1.7e9), expected, atol=0.05, rtol=0)
    x[7, 0], y[3, 1] = -9999, 1e30
    field = LandmarkField().fit(x, y)
    assert (field.log_ratio(new) - expected).abs().mean() < 0.1
    assert field.log_ratio(torch.cat([x, y])).abs().max() < 6


@pytest.mark.parametrize("target", [lambda y: y + 1000, lambda y: 0 * y + 3])
def test_the_field_points_to_a_target_that_lies_apart(target):
    x, y = torch.randn(2, 200, 3)
    field = LandmarkField().fit(x, target(y))
    assert (field(x).sum(1) > 0).float().mean() > 0.95
    assert field.log_ratio(x).mean() < -2 < 2 < field.log_ratio(target(y)).mean()


def test_a_loader_gives_what_its_rows_give_and_nothing_else_changes():
    x, y = torch.randn(2, 400, 4)
    y = y + SHIFT
    before = copy.deepcopy([x, y, torch.get_rng_state()])
    field = LandmarkField().fit(x, y)
    assert_close([x, y, torch.get_rng_state()], before, atol=0, rtol=0)
    with torch.inference_mode(), torch.autocast("cpu"):
        streamed = LandmarkField().fit(DataLoader(TensorDataset(x), 64), iter(y.split(7)))
    assert torch.equal(streamed(x), field(x))
    streamed(x.requires_grad_()).sum().backward()


def test_a_sorted_stream_of_counts_goes_through_the_file(monkeypatch):
    monkeypatch.setattr(stream, "_BLOCK", 2000)
    monkeypatch.setattr(stream, "_MEMORY", 10_000)
    x, y = (torch.poisson(torch.full((6000, 1), rate)).sort(0).values for rate in (4.0, 6.0))
    field = LandmarkField().fit(DataLoader(x, 500), DataLoader(y, 500))
    counts = torch.arange(2.0, 9)
    expected = counts * torch.tensor(1.5).log() - 2
    assert_close(field.log_ratio(counts[:, None]), expected, atol=0.15, rtol=0)


def test_it_fits_on_a_device_without_float64():
    x, y = torch.randn(2, 150, 2)
    with mimicked_mps() as device:
        velocity = LandmarkField().fit(x.to(device), (y + 2).to(device))(x.to(device)).cpu()
    assert relative_error(velocity, torch.full_like(x, 2)) < 0.3


def fit_on_a_rank(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    x, y, new, _ = drawn(two_modes, 3, 20_000, seed=0)
    x = x[x[:, 0].argsort()].tensor_split([3000])[rank]
    fields = [LandmarkField().fit(DataLoader(x, 999), y[: 20_000 * rank])]
    with pytest.raises(ValueError, match="target must be finite"):
        LandmarkField().fit(x, y / rank)
    fields.append(LandmarkField().fit(x, y))  # Both hold the whole target.
    torch.save([field(new) for field in fields], f"{folder}/{rank}.pt")


@pytest.mark.slow
def test_two_ranks_with_unequal_shares_agree(curved, tmp_path):
    torch.multiprocessing.start_processes(fit_on_a_rank, (tmp_path,), 2, start_method="fork")
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert_close(first, second, atol=0, rtol=0)
    assert all(relative_error(velocity, curved[2]) < 0.05 for velocity in first)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f, x: LandmarkField()(x), RuntimeError, "not fitted"),
        (lambda f, x: LandmarkField("kl"), ValueError, "divergence"),
        (lambda f, x: f(x[:, :2]), ValueError, r"shape \(..., 3\)"),
        (lambda f, x: f(x / 0), ValueError, "points must be finite"),
        (lambda f, x: f.fit(x, x[:, :2]), ValueError, "one width"),
        (lambda f, x: f.fit(x, iter([])), ValueError, "target is empty"),
        (lambda f, x: f.fit(x[None], x), ValueError, r"shape \(n, d\)"),
        (lambda f, x: f.fit(x.numpy(), x), TypeError, "from_numpy"),
        (lambda f, x: f.fit(x, [x, x / 0]), ValueError, "target must be finite"),
        (lambda f, x: f.fit(x, [x, x[:, :2]]), ValueError, "disagree on their points"),
        (lambda f, x: f.fit(x, [(x, x[:, 0])]), ValueError, "for x, y in loader"),
        (lambda f, x: f.fit(x, fl.Samples(x, labels=x[:, 0].long())), ValueError, "have labels"),
    ],
)
def test_bad_input_is_named(curved, call, error, message):
    with pytest.raises(error, match=message):
        call(curved[0], torch.randn(10, 3))
