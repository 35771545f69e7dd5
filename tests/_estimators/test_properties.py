"""Symmetries that a field must have, whatever the sizes and the seed."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import SAMPLE_ESTIMATORS, relative

import flowlayers as fl

kinds = st.sampled_from(SAMPLE_ESTIMATORS)
divergences = st.sampled_from(["backward_kl", "forward_kl", "hellinger", "jensen_shannon"])


@st.composite
def pairs(draw, widths=(1, 2, 5, 14)):
    torch.manual_seed(draw(st.integers(0, 1000)))
    d = draw(st.sampled_from(widths))
    return [torch.randn(draw(st.integers(25, 60)), d, dtype=torch.float64) for _ in range(2)]


@given(kinds, divergences, pairs(), st.floats(-100, 100), st.floats(1e-3, 1e3), st.booleans())
def test_a_field_follows_shifts_turns_and_units(kind, divergence, pair, shift, scale, cv):
    x, y = pair
    turn = torch.linalg.qr(torch.randn(x.shape[1], x.shape[1], dtype=x.dtype))[0]
    estimator = kind(divergence, bandwidth="cv" if cv else "median")
    ours = estimator(scale * x @ turn + shift, scale * y @ turn + shift)
    assert relative(ours, estimator(x, y) @ turn / scale) < 1e-6


@given(st.sampled_from([fl.NadarayaWatson, fl.SVGD]), pairs(), st.floats(1e-3, 1e3))
def test_a_densitys_field_follows_shifts_and_units(kind, pair, scale):
    x, centre = pair[0], pair[1][0]
    ours = kind()(scale * x + centre, torch.distributions.Normal(centre, scale))
    assert relative(ours, kind()(x, fl.Score(torch.neg)) / scale) < 1e-6


@given(kinds, divergences, pairs())
def test_row_order_does_not_matter(kind, divergence, pair):
    x, y = pair
    order, estimator = torch.randperm(len(x)), kind(divergence)
    assert relative(estimator(x[order], y[torch.randperm(len(y))]), estimator(x, y)[order]) < 1e-6


@given(divergences, pairs(widths=(1, 2, 3)), st.integers(0, 24))
def test_without_a_ridge_weight_two_is_a_repeated_row(divergence, pair, row):
    x, y = pair
    weights = torch.ones(len(y)).index_fill(0, torch.tensor(row), 2)
    estimator = fl.LocalLinear(divergence, bandwidth=3.0, ridge=0.0)
    repeated = estimator(x, torch.cat([y, y[row, None]]))
    assert relative(estimator(x, fl.Samples(y, weights=weights)), repeated) < 1e-6


@given(kinds, divergences, pairs(), st.integers(1, 3))
def test_a_batch_equals_a_loop(kind, divergence, pair, batch):
    x, y = (t + torch.randn(batch, *t.shape) for t in pair)
    estimator = kind(divergence, bandwidth="median")
    loop = torch.stack([estimator(a, b) for a, b in zip(x, y, strict=True)])
    assert relative(estimator(x, y), loop) < 1e-6
