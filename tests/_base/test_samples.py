"""What `Samples` holds, warns of, and refuses."""

import pickle
import warnings
from dataclasses import replace

import pytest
import torch
from models import noise

import flowlayers as fl
from flowlayers._base.queue import latest, restored, stored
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


def test_labels_in_the_place_of_weights_and_conditions_in_the_place_of_labels_warn():
    classes = torch.arange(6) % 2
    with pytest.warns(UserWarning, match="labels="):
        fl.Samples(X, classes)
    with pytest.raises(ValueError, match="context="):
        fl.Samples(X, labels=C[:, :1].exp())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fl.Samples(X, weights=classes).to("cpu")
        fl.Samples(X, classes > 0)
        fl.Samples(X, labels=torch.ones(6, 1))
