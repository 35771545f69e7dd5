"""The default flow to a sample: rare modes, spread and copies."""

import pytest
import torch
from reference import relative

import flowlayers as fl

pytestmark = pytest.mark.filterwarnings("error:The flow has ended")


def clusters(n, d, shares=(1, 1, 1)):
    centres = 3 * torch.randn(len(shares), d, generator=torch.Generator().manual_seed(d))
    sizes = torch.tensor(shares) * n // sum(shares)
    return centres.repeat_interleave(sizes, 0) + torch.randn(int(sizes.sum()), d)


@pytest.mark.parametrize("rare", [4, 20])
@pytest.mark.needs_field
def test_a_rare_mode_gets_its_share(rare):
    target = torch.randn(400, 2) + 20 * (torch.arange(400) < rare)[:, None]
    found = fl.flow(torch.randn(400, 2), target)
    found = found[found[:, 0] > 10]
    assert abs(len(found) - rare) <= rare / 4 and (found.mean(0) - 20).abs().max() < 1.5


def test_a_column_of_zeros_and_ones_gets_its_ones():
    moved = fl.flow(torch.randn(300, 1), (torch.arange(300) < 15)[:, None].float())
    assert abs(int((moved > 0.5).sum()) - 15) <= 3
    assert (moved - moved.round()).abs().median() < 0.05


def test_the_spread_holds_while_few_particles_find_many_dimensional_modes():
    target = clusters(300, 32)
    moved = fl.flow(torch.randn(60, 32), target)
    assert relative(moved.std(0), target.std(0)) < 0.05
    assert (
        torch.cdist(moved, target).amin(1).max()
        < 1.3 * torch.cdist(clusters(60, 32), target).amin(1).max()
    )


@pytest.mark.needs_field
def test_it_stops_short_of_copies_unless_asked_to_land_on_the_rows():
    noise, train, held_out = torch.randn(150, 16), clusters(150, 16), clusters(150, 16)
    fresh = torch.cdist(held_out, train).amin(1).median()
    ratios = torch.cdist(fl.flow(noise, train), train).amin(1) / fresh
    assert 0.7 < ratios.median() < 1.05 and (ratios < 1 / 3).float().mean() < 0.03
    assert torch.cdist(fl.flow(noise, train, onto_rows=True), train).amin(1).median() < 0.05 * fresh


def test_only_the_default_flow_takes_onto_rows():
    with pytest.raises(ValueError, match="onto_rows belongs"):
        fl.FlowLayer(scheme="euler", onto_rows=True)


def test_a_flow_that_ends_short_says_so():
    with pytest.warns(UserWarning, match="short of its target.*more steps"):
        fl.flow(torch.randn(200, 2), 10 * torch.randn(200, 2).sign() + torch.randn(200, 2), steps=1)


def test_a_flow_that_ends_on_copies_says_so():
    target = clusters(90, 16)

    def snap(step):
        return target + 0.01 if step.index == 1 else None

    with pytest.warns(UserWarning, match="near-copies"):
        fl.flow(torch.randn(90, 16), target, steps=2, hook=snap)


@pytest.mark.needs_field
def test_whole_numbers_get_their_shares_and_stay_whole():
    target = torch.randint(0, 5, (300, 2)).float()
    moved = fl.flow(torch.randn(300, 2), target)
    assert (moved - moved.round()).abs().median() < 0.05
    assert (
        moved.round().clamp(0, 4).long().flatten().bincount() - target.long().flatten().bincount()
    ).abs().max() < 25


@pytest.mark.parametrize(("share", "d"), [(0.9, 2), (0.6, 5)])
def test_a_target_that_is_mostly_one_value_gets_that_share(share, d):
    atom = torch.arange(400)[:, None] < 400 * share
    target = torch.where(atom, 3.0, 3 + torch.randn(400, d).exp())
    moved = fl.flow(torch.randn(400, d), target)
    off = (moved - 3).norm(dim=1) > 1e-4
    assert abs(off.float().mean() - (1 - share)) < 0.04
    assert abs(moved[off].median() - target[~atom[:, 0]].median()) < 0.35
    assert torch.cdist(moved[off], target).amin(1).mean() < 0.2 * d


def test_sentinels_set_no_scale():
    target = torch.randn(300, 5)
    target[[20, 77, 150], 2], target[200, 2] = 99999, -9999
    moved = fl.flow(3 * torch.randn(300, 5), target)
    assert (moved.std(0) - 1).abs().max() < 0.15 and moved.mean(0).abs().max() < 0.2


@pytest.mark.filterwarnings("error::flowlayers.FlowWarning")
def test_sparse_columns_tails_and_far_modes_are_no_sentinels():
    target = torch.stack([torch.zeros(300), torch.randn(300).exp(), torch.randn(300)], 1)
    target[:3, 0], target[:8, 2] = torch.tensor([1, 2, 250]), target[:8, 2] + 1000
    assert fl.flow(target + 1, target, steps=0).equal(target + 1)


def table(n):
    """A ring, a column with zeros, a flag, and counts."""
    angles = 6.28 * torch.rand(n, 1)
    ring = torch.cat([angles.cos(), angles.sin()], 1) + 0.05 * torch.randn(n, 2)
    counts = torch.poisson(torch.full((n, 1), 6.0))
    return torch.cat([ring, (ring[:, :1] + 0.2).relu(), (ring[:, 1:] > 0.5).float(), counts], 1)


def test_rare_zeros_under_a_long_tail_get_their_share():
    target = torch.randn(300, 10).mul(1.5).exp()
    target[:12, 0], target[12:57, 1] = 0, 0
    moved = fl.flow(torch.randn(300, 10), target)
    assert (moved[:, :2] == 0).sum(0).tolist() == [12, 45] and moved[:, :2].min() == 0


def test_zeros_flags_and_whole_numbers_end_exact():
    target = table(400)
    moved = fl.flow(torch.randn(300, 5), target)
    assert (moved[:, :2].norm(dim=1) - 1).abs().mean() < 0.12
    assert abs((moved[:, 2] == 0).float().mean() - (target[:, 2] == 0).float().mean()) < 0.03
    assert moved[:, 2].min() == 0 and moved[:, 3].unique().tolist() == [0, 1]
    assert (moved[:, 4] == moved[:, 4].round()).float().mean() > 0.97
    assert not torch.isin(moved[:, 0], target[:, 0]).any()


def test_rounding_flags_makes_no_copies():
    causes = torch.randn(900, 3) @ torch.randn(3, 28)
    target, fresh = (causes + torch.randn(900, 28) > 0).float().chunk(2)
    moved = fl.flow(torch.randn(450, 28), target)
    ours, theirs = (torch.cdist(rows, target, p=1).amin(1) for rows in (moved, fresh))
    assert (ours == 0).float().mean() < (theirs == 0).float().mean() + 0.04
    assert ours.mean() < 1.05 * theirs.mean()
