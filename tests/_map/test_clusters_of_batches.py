"""A map keeps each row's cluster, on mixtures whose true distortion is known."""

import pytest
import torch
from torch import nn

import flowlayers as fl

pytestmark = pytest.mark.filterwarnings("error::flowlayers.FlowWarning")
CENTRES = torch.randn(4, 30, generator=torch.Generator().manual_seed(3))


def error(rows, truth):
    return float((rows - truth).square().mean().sqrt())


def clusters(shares, n=300):
    labels = torch.tensor(shares).multinomial(n, True)
    return CENTRES[labels] + 0.5 * torch.randn(n, 30), labels


@pytest.mark.parametrize("labelled", [None, "integers", "probabilities"])
def test_clusters_with_other_shares_are_not_torn(labelled):
    def sample(rows, labels):
        soft = nn.functional.one_hot(labels).float()
        return fl.Samples(rows, labels={"integers": labels, "probabilities": soft}.get(labelled))

    (rows, labels), truth = clusters([0.1, 0.2, 0.3, 0.4]), clusters([1.0, 1, 1, 1])[0]
    target = sample(*clusters([0.4, 0.3, 0.2, 0.1]))
    transport = fl.FlowMap().fit(sample(1.3 * rows + 1, labels), target)
    assert error(transport(1.3 * truth + 1), truth) < (0.15 if labelled else 0.2)
    assert transport.matched(1.3 * truth + 1).min() > 0.8


def test_integer_labels_count_the_columns_of_soft_ones():
    (rows, ours), (target, theirs) = clusters([0.1, 0.2, 0.3, 0.4]), clusters([0.4, 0.3, 0.2, 0.1])
    target = fl.Samples(target, labels=nn.functional.one_hot(theirs).float())
    transport = fl.FlowMap().fit(fl.Samples(rows + 1, labels=ours), target)
    assert error(transport(rows + 1), rows) < 0.15
    transport = fl.FlowMap().fit(fl.Samples(rows + 1, labels=ours + 1), target)
    assert transport.matched(rows + 1)[ours == 3].max() < 0.1


def two_clusters(share, apart, d, n=600):
    second = torch.rand(n) < share
    return torch.randn(n, d) + apart * second[:, None] * torch.eye(d)[0], second


@pytest.mark.parametrize(("apart", "d"), [(4.5, 12), (6, 2), (12, 40)])
def test_close_clusters_in_opposite_shares_stay_themselves(apart, d):
    source, target, (truth, _) = (two_clusters(s, apart, d) for s in (0.2, 0.85, 0.5))
    moved = fl.FlowMap().fit(source[0] + 0.4, target[0])(truth + 0.4)
    assert ((moved[:, 0] > apart / 2) != (truth[:, 0] > apart / 2)).float().mean() < 0.03
    assert error(moved, truth) < 0.25


def test_without_keep_shares_the_shares_become_the_targets():
    (source, _), (target, _), (new, _) = (two_clusters(s, 8, 5) for s in (0.2, 0.7, 0.2))
    moved = fl.FlowMap(keep_shares=False).fit(source, target)(new)
    assert abs((moved[:, 0] > 4).float().mean() - 0.7) < 0.08


def test_a_cluster_that_the_target_lacks_stays_apart_and_is_told():
    source, target = clusters([0.3, 0.3, 0.4, 0])[0], clusters([0.6, 0.4, 0, 0])[0]
    transport = fl.FlowMap().fit(source + 0.5, target)
    truth, labels = clusters([1.0, 1, 1, 1])
    assert error(transport(truth + 0.5)[labels < 3], truth[labels < 3]) < 0.15
    matched = transport.matched(truth + 0.5)
    assert matched[labels < 2].min() > 0.8 and matched[labels == 2].max() < 0.1
    assert transport.matched(torch.full((2, 3, 30), 50.0)).max() < 0.01


def test_a_cluster_that_the_source_lacks_draws_no_rows():
    source, truth = (clusters([0.5, 0.5, 0, 0])[0] for _ in range(2))
    transport = fl.FlowMap().fit(source - 0.5, clusters([1.0, 1, 1, 1], 600)[0])
    assert error(transport(truth - 0.5), truth) < 0.15


def test_five_batches_integrate_though_none_has_every_cluster():
    samples = [clusters((1 - torch.eye(4)[batch % 4]).tolist()) for batch in range(5)]
    offsets = 0.4 * torch.randn(5, 30)
    batches = [rows + offset for (rows, _), offset in zip(samples, offsets, strict=True)]
    maps = fl.integrate(dict(zip("abcde", batches, strict=True)), reference="b")
    assert torch.equal(maps["b"](batches[1]), batches[1])
    for transport, rows, (truth, _) in zip(maps.values(), batches, samples, strict=True):
        assert error(transport(rows), truth + offsets[1]) < 0.2
    with pytest.raises(ValueError, match="reference must be"):
        fl.integrate(batches, reference="b")


@pytest.mark.parametrize("seed", range(4))
def test_a_wider_batch_is_not_taken_for_other_proportions(seed):
    torch.manual_seed(seed)
    source, target, truth = torch.randn(3, int(torch.randint(300, 900, ())), 2 + seed)
    factor = (1.5, 0.6, 2.0, 0.4)[seed]
    assert error(fl.FlowMap().fit(factor * source - 1, target)(factor * truth - 1), truth) < 0.2
