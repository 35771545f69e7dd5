"""What `Samples` holds and refuses."""

import pickle
from dataclasses import replace

import pytest
import torch
from models import noise

import flowlayers as fl
from flowlayers._base.classes import split_classes
from flowlayers._base.queue import latest, restored, stored
from flowlayers._base.samples import check_cloud, check_problem
from flowlayers._base.subsets import pool, subset
from flowlayers.metrics import energy_distance

X, C = noise(6, 2), noise(6, 3, seed=1)


def test_a_sample_without_a_context_has_its_three_entries():
    assert list(vars(fl.Samples(X))) == ["points", "weights", "labels"]
    assert pickle.loads(pickle.dumps(fl.Samples(X))).context is None


def test_a_context_follows_its_rows():
    sample = fl.Samples(X, context=C)
    assert replace(sample, points=-X).context is sample.with_points(-X).context is C
    assert sample.to("meta").context.is_meta
    queue = restored(stored(latest(sample, sample, 8, 0)))
    assert torch.equal(queue.context, torch.cat([C[4:], C]))
    with pytest.raises(ValueError, match="context"):
        latest(sample, fl.Samples(X), 8, 0)


@pytest.mark.parametrize("context", [C[:5], C[:, 0], C[:, :0]])
def test_a_context_needs_a_row_for_each_point(context):
    with pytest.raises(ValueError, match="context must have"):
        fl.Samples(X, context=context)


@pytest.mark.parametrize(
    "call", [fl.LocalLinear(), fl.FlowLayer(), fl.flow, fl.ParticleFlow, energy_distance]
)
def test_whatever_cannot_honour_a_context_says_so(call):
    with pytest.raises(ValueError, match="has a context"):
        call(fl.Samples(X, context=C), fl.Samples(X + 1, context=C))


def test_labels_in_the_place_of_weights_and_conditions_in_the_place_of_labels_are_refused():
    classes = torch.arange(6) % 2
    with pytest.raises(TypeError, match=r"labels=.*weights="):
        fl.Samples(X, classes)
    with pytest.raises(TypeError, match="by position"):
        fl.Samples(X, None, classes)
    assert fl.Samples(X, classes / 2).weights.sum() == 1.5
    with pytest.raises(ValueError, match="context="):
        fl.Samples(X, labels=C[:, :1].exp())
    assert fl.Samples(X, weights=classes, labels=torch.ones(6, 1)).weights is classes


@pytest.mark.parametrize("soft", [False, True])
def test_groups_follow_their_rows(soft):
    ids = torch.randint(-(10**6), 10**6, (90,))
    labels = torch.rand(90, 3) if soft else torch.arange(90) % 3
    given = fl.Samples(ids[:, None].double(), weights=torch.rand(90), labels=labels, groups=ids)
    sample = pickle.loads(pickle.dumps(given.to("cpu").with_points(given.points)))
    problem = check_problem(sample, sample)
    (batch,) = split_classes(problem)
    clouds = [*problem, *batch.problem[:2], subset(problem.target, 20)[0], pool(*problem[:2])]
    for cloud in clouds:
        assert torch.equal(cloud.groups, cloud.points[..., 0].long())


def test_rows_without_ids_are_pooled_as_groups_of_one():
    grouped = check_cloud("x", fl.Samples(X, groups=torch.tensor([-1, -1, 0, 0, 7, 7])))
    assert len(pool(check_cloud("y", X), grouped).groups.unique()) == 6 + 3


@pytest.mark.parametrize("groups", [torch.arange(5), torch.rand(6), list(range(6))])
def test_groups_are_an_integer_for_each_row(groups):
    with pytest.raises((TypeError, ValueError), match="groups must"):
        fl.Samples(X, groups=groups)


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64, torch.float64])
def test_time_stamps_keep_their_digits(dtype):
    x, y = torch.randint(60, (2, 50, 1))
    field = fl.LocalLinear(bandwidth=20.0)
    late = field((x + 1_700_000_000).to(dtype), (y + 1_700_000_030).to(dtype))
    torch.testing.assert_close(late.float(), field(x.float(), y + 30.0), rtol=1e-3, atol=1e-5)
