"""The loss's operation, by tiles and by its kernel, against its formula in float64."""

import pytest
import torch
from reference import relative

import flowlayers as fl
from flowlayers._base.samples import Cloud
from flowlayers._ops import attraction, tiles
from flowlayers._ops.attraction import RATES, SOFTNESS
from flowlayers._ops.backends.choice import attraction_for


def problem(k, n, d, labelled, grouped, device="cpu"):
    z, x = torch.randn(2, k, d) / (2 * d) ** 0.5, torch.randn(2, n, d) / (2 * d) ** 0.5
    keys = Cloud(z, torch.rand(2, k), groups=torch.randint(n, (2, k)))
    rows = Cloud(x, torch.rand(2, n) * (torch.arange(n) % 5 > 0))
    if labelled:  # No row has the label 3, so its keys see nothing.
        keys = keys._replace(labels=torch.randint(4, (2, k)))
        rows = rows._replace(labels=torch.randint(3, (2, n)))
    if grouped:
        keys = keys._replace(groups=keys.groups % 7)
        rows = rows._replace(groups=torch.randint(7, (2, n)))
    return [cloud.map(lambda part: part.to(device)) for cloud in (keys, rows)]


def check(keys, rows, backend):
    z, x, b = keys.points.double(), rows.points.double(), rows.weights.double()[:, None]
    gaps = z[:, :, None] - x[:, None]
    distances = gaps.norm(dim=-1)
    groups = torch.arange(x.shape[1], device=x.device)[None] if rows.groups is None else rows.groups
    seen = (b > 0) & (keys.groups[..., None] != groups[:, None])
    if keys.labels is not None:
        seen &= keys.labels[..., None] == rows.labels[:, None]
    split, sees = z.shape[1] // 3, seen.any(-1)
    passes = attraction_for(backend, keys.points)(keys, rows, split)
    ours, pull = passes.shares(), 0
    factors = torch.randn_like(ours.mass)
    for i, rate in enumerate(RATES):
        logits = (b.log() - rate * distances).masked_fill(~seen, -torch.inf)
        shares = logits.softmax(-1).nan_to_num()
        mass = keys.weights[..., None] * shares / b.clamp_min(1e-30)
        pulls = (mass / (distances + SOFTNESS / rate))[..., None] * gaps
        for side, span in enumerate((slice(split), slice(split, None))):
            pull = pull + factors[:, i, side, :, None] * pulls[:, span].sum(1)
            assert relative(ours.mass[:, i, side], mass[:, span].sum(1)) < 1e-3
        assert relative(ours.concentration[:, i] * sees, shares.square().sum(-1)) < 1e-3
    assert relative(passes.displacement(factors), pull) < 1e-3
    means = ((b * seen * distances).sum(-1) / (b * seen).sum(-1)).nan_to_num()
    for distance in (ours.distance, passes.distances()):
        assert relative(distance, means) < 1e-4


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(("d", "kept"), [(1, 0), (20, 2**25)])
def test_tiles(d, kept, labelled, grouped, monkeypatch):
    monkeypatch.setattr(tiles, "_HOST_TILE", 1)
    monkeypatch.setattr(attraction, "MOST_KEPT", kept)
    check(*problem(130, 40, d, labelled, grouped), "tiled")


@pytest.mark.parametrize(
    ("k", "n", "d", "labelled"),
    [
        (31, 33, 2, True),
        pytest.param(33, 63, 65, False, marks=pytest.mark.slow),
        (32, 64, 129, True),
    ],
)
def test_the_kernel_around_a_tiles_edge(k, n, d, labelled, triton_device, monkeypatch):
    monkeypatch.setattr("flowlayers._ops.backends.triton.attraction._MOST_STORED", 2 * 64 * 20)
    check(*problem(k, n, d, labelled, d != 65, triton_device), "triton")


def test_the_loss_is_the_same_on_the_kernel(triton_device):
    x, y = torch.randn(2, 30, 3).to(triton_device)
    labels, results = torch.arange(30, device=triton_device) % 2, []
    for backend in ("triton", "tiled"):
        sides = (fl.Samples(t, labels=labels) for t in (x.requires_grad_(), y + 1))
        loss = fl.FlowLoss(backend=backend)(*sides)
        results.append((loss, torch.autograd.grad(loss, x)[0]))
    assert all(relative(*pair) < 1e-3 for pair in zip(*results, strict=True))


def test_no_tile_of_a_product_has_the_64_rows_that_compile_to_wgmma():
    module = pytest.importorskip("flowlayers._ops.backends.triton.attraction")
    tiles = [shape.constants[-2:] for shape in module.shapes() if not shape.constants[-4]]
    assert len(tiles) == 9 and max(map(max, tiles)) < 64
