import numpy as np
import pytest
import torch

from flowlayers._base.samples import Cloud
from flowlayers._stats import duplicates
from flowlayers._stats.duplicates import find_groups, find_groups_of_both
from flowlayers._stats.equal_rows import first_copies, first_with_id


def groups_of(rows, **options):
    return find_groups(Cloud(rows[None]), **options)[0]


def linked(groups):
    return float((groups != torch.arange(groups.shape[-1])).float().mean())


def views(sources, count, width, noise):
    return torch.randn(sources, width).repeat(count, 1) + noise * torch.randn(
        sources * count, width
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_equal_rows_are_those_that_numpy_finds(dtype):
    rows = (torch.randint(-1, 2, (3000, 7)) * torch.randn(3000, 7).sign()).to(dtype)  # with −0
    _, first, place = np.unique(rows.double().numpy() + 0.0, True, True, axis=0)
    assert first_copies(Cloud(rows[None]))[0].tolist() == first[place.ravel()].tolist()


def test_equal_rows_do_not_depend_on_the_order_of_a_sum(monkeypatch):
    """On CUDA the order depends on the row's alignment. Here it depends on the row's place."""
    plain = torch.Tensor.sum

    def aligned(values, dim):
        shifted = [row.roll(place % 4).cumsum(0)[-1] for place, row in enumerate(values[0])]
        return torch.stack(shifted)[None] if values.ndim == 3 else plain(values, dim)

    rows = torch.randn(1, 51, 131, dtype=torch.float64).repeat(1, 2, 1)
    monkeypatch.setattr(torch.Tensor, "sum", aligned)
    assert (rows.sum(-1)[0, :51] != rows.sum(-1)[0, 51:]).any()
    assert first_copies(Cloud(rows))[0].tolist() == 2 * list(range(51))


def test_padding_and_labels_part_equal_rows():
    weights = torch.tensor([[0.0, 0.25, 0.25, 0.0, 0.25, 0.25]])
    cloud = Cloud(torch.ones(1, 6, 2), weights, torch.tensor([[0, 0, 1, 0, 0, 1]]))
    assert first_copies(cloud).tolist() == [[0, 1, 2, 3, 1, 2]]
    assert first_with_id(torch.tensor([[7, -3, 7, 2**40, -3]])).tolist() == [[0, 1, 0, 3, 1]]


@pytest.mark.parametrize(
    ("count", "width", "noise"), [(2, 8, 0.05), (16, 32, 0.1), (4, 2, 0), (4, 1, 0), (2, 3, 1e-6)]
)
def test_duplicates_are_found_with_their_sources(count, width, noise):
    sources = 192 // count
    right = groups_of(views(sources, count, width, noise)) == torch.arange(192) % sources
    assert right.float().mean() > 0.9


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.randn(400, 1),
        lambda: torch.randn(400, 40),
        lambda: torch.randn(400, 5) / torch.randn(400, 1),
        lambda: torch.randint(60, (400, 1)).float(),
        lambda: torch.poisson(torch.full((400, 4), 2.0)),
        lambda: torch.eye(12)[torch.randint(12, (400,))],
        lambda: torch.randn(400, 6) * (torch.rand(400, 1) < 0.7),
        lambda: torch.randn(400, 6) + 50 * (torch.arange(400) < 12)[:, None],
        lambda: views(8, 50, 6, 0.01),
        lambda: torch.ones(400, 6),
    ],
    ids=[
        "line",
        "wide",
        "heavy",
        "integers",
        "counts",
        "codes",
        "zeros",
        "rare-mode",
        "modes",
        "collapsed",
    ],
)
def test_independent_rows_stand_alone(draw):
    assert linked(groups_of(draw())) < 0.02


def test_the_other_sample_tells_modes_from_duplicates():
    first, second = views(40, 8, 6, 0.01).view(2, 1, 160, 6)
    assert linked(find_groups(Cloud(first))) == 0.75
    assert [linked(side) for side in find_groups_of_both(Cloud(first), Cloud(second))] == [0, 0]
    ours, theirs = find_groups_of_both(Cloud(first), Cloud(torch.randn(1, 160, 6)))
    assert linked(ours) >= 0.7
    assert linked(theirs) < 0.05


def test_a_collapsed_generator_has_modes_and_a_replayed_sample_has_duplicates():
    assert torch.equal(find_groups(Cloud(views(4, 40, 6, 0)[None]))[0], torch.arange(160))
    assert torch.equal(find_groups(Cloud(views(50, 3, 6, 0)[None]))[0], torch.arange(150) % 50)


def test_trees_find_what_all_pairs_find(monkeypatch):
    monkeypatch.setattr(duplicates, "_ALL_PAIRS", 512)
    rows = torch.cat([views(300, 3, 12, 0.05), torch.randn(1601, 12)])
    groups = groups_of(rows)
    assert (groups[:900] == torch.arange(900) % 300).float().mean() > 0.96
    assert linked(groups[900:] - 900) < 0.05
    assert linked(groups_of(torch.ones(2000, 3))) == 0


def test_groups_are_found_with_fixed_shapes():
    rows = torch.stack([views(20, 2, 6, 0.01), views(10, 4, 6, 0)])
    assert torch.equal(torch.vmap(groups_of)(rows), find_groups(Cloud(rows)))
    assert find_groups(Cloud(rows.to("meta"))).shape == (2, 40)
