"""What held-out rows make of the subspace map: its directions, its ratio, and flows in it."""

import copy
import math
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import flowlayers as fl

pytestmark = pytest.mark.filterwarnings("error::flowlayers.FlowWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def shifted():
    """A shift of 1.2 in the first of 40 columns, so log p/q is 1.2 x − 0.72."""
    x, y = torch.randn(2, 1000, 40, generator=torch.Generator().manual_seed(1))
    y[:, 0] += 1.2
    return fl.DensityRatioPreservingMap(40, 4).fit(x, y), x, y


def test_the_log_ratio_and_its_gradient_are_the_true_ones(shifted):
    ratio_map, rows = shifted[0], torch.randn(2000, 40, requires_grad=True)
    log_ratio = ratio_map.log_ratio(rows)
    slopes = torch.autograd.grad(log_ratio.sum(), rows)[0]
    assert ratio_map.directions_found == 1
    assert (log_ratio - 1.2 * rows[:, 0] + 0.72).square().mean() < 0.2
    assert (slopes - 1.2 * torch.eye(40)[0]).square().sum(1).mean() < 0.15 * 1.2**2
    assert 0.85 < log_ratio.softmax(0) @ rows[:, 0] < 1.35  # Weights close most of the gap.


def test_the_log_ratio_is_saved_and_takes_any_shape(shifted):
    ratio_map, rows, new = shifted[0], torch.randn(2, 3, 40), fl.DensityRatioPreservingMap(40, 4)
    new.load_state_dict(ratio_map.state_dict())
    for again in (new, pickle.loads(pickle.dumps(ratio_map))):
        assert torch.equal(again.log_ratio(rows), ratio_map.log_ratio(rows))
        assert again.directions_found == 1
    assert_close(new.log_ratio(rows[1, 2]), new.log_ratio(rows)[1, 2])
    assert new.log_ratio(rows[0, :0]).shape == (0,)
    with pytest.raises(ValueError, match="rows must be finite"):
        new.log_ratio(rows / 0)


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_map_asks_for_a_fit_before_it_gives_a_ratio(version):
    stored = torch.load(FIXTURES / f"feature_map_v{version}.pt", weights_only=True)
    loaded = fl.DensityRatioPreservingMap(3, 2).fit(*torch.randn(2, 50, 3))
    loaded.load_state_dict(stored["state"])
    for old in (loaded, pickle.loads((FIXTURES / f"feature_map_v{version}.pkl").read_bytes())):
        with pytest.raises(RuntimeError, match=r"Call fit\(particles, target\)"):
            old.log_ratio(stored["points"])
        assert fl.FeatureSpace(None, old)(*torch.randn(2, 50, 3)).any()


def test_a_changed_weight_leaves_no_stale_divergence(shifted):
    ratio_map = copy.deepcopy(shifted[0])
    assert ratio_map.held_out_divergence[0] == pytest.approx(0.15, abs=0.04)
    ratio_map.weight.data[:, 0] = torch.eye(40)[5]
    with pytest.warns(fl.FlowWarning, match="held_out_divergence is 0"):
        assert not ratio_map.held_out_divergence.any()


def test_like_samples_show_no_direction_and_a_flow_says_so():
    x, y = torch.randn(2, 200, 60)
    ratio_map = fl.DensityRatioPreservingMap(60, 8)
    assert ratio_map.loss(x, y).abs() < 0.02
    ratio_map.fit(x, y)
    assert ratio_map.directions_found == 0 and not ratio_map.log_ratio(x).any()
    space = fl.FeatureSpace(None, ratio_map)
    with pytest.warns(fl.FlowWarning, match="found no direction"):
        assert torch.equal(fl.flow(x, y, space), x)
    with pytest.warns(fl.FlowWarning, match="found no direction"):
        assert fl.FlowLoss(space)(x, y) == 0


def test_a_flow_takes_the_difference_out_of_correlated_columns_too():
    mixing = torch.eye(12) + 0.8 * torch.randn(12, 12) / 12**0.5
    x, y = torch.randn(2, 600, 12) @ mixing
    y = y + 1.5 * mixing[0]
    ratio_map = fl.DensityRatioPreservingMap(12, 3).fit(x, y)
    moved = fl.flow(x, y, fl.FeatureSpace(None, ratio_map))
    assert (moved - y).mean(0).norm() < 0.15 * (x - y).mean(0).norm()
    assert torch.linalg.svdvals(moved - x)[1] < 1e-3  # It moves along the one direction found.


def edits(n, d):
    return torch.randn(n, 1, d).add(0.15 * torch.randn(n, 3, d)).flatten(0, 1)


def test_near_copies_stay_together_where_chance_pairs_chain_their_families():
    def texts():  # Rows near the middle are near many others.
        originals = torch.randn(70, 1, 100) * torch.rand(70, 1, 1).add(0.4)
        return originals.add(0.25 * torch.randn(70, 4, 100)).flatten(0, 1)

    for _ in range(3):
        assert fl.DensityRatioPreservingMap(100, 2).fit(texts(), texts()).directions_found == 0


def test_near_copies_fool_neither_the_fit_nor_cross_validation():
    x, y, new = edits(150, 10), edits(150, 10), torch.randn(400, 10)
    assert fl.DensityRatioPreservingMap(10, 2).fit(x, y).directions_found == 0
    log_ratio = fl.LocalLinear().estimate(x, y, new).log_ratio
    assert (log_ratio / 2).cosh().log().mean() + math.log(2) < 0.74  # the log loss


def test_a_small_side_shows_a_direction_only_if_it_differs():
    def found(shift):
        rows = torch.randn(424, 120) * torch.logspace(0, -1, 120)
        rows[400:, :10] += shift
        return fl.DensityRatioPreservingMap(120, 2).fit(rows[:400], rows[400:]).directions_found > 0

    assert sum(found(0.0) for _ in range(10)) <= 1 and all(found(0.7) for _ in range(3))
