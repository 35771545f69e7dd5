import numpy as np
import pytest
import torch

from flowlayers._applications.imputation.adaptive import adaptive_sums, neighbourhood


@pytest.mark.parametrize("count", [1, 1023, 1024, 1025])  # A tile holds 1024 queries here.
def test_weights_match_the_formula(count):
    random = np.random.default_rng(0)
    keys, guessed = random.normal(size=(2, 256, 4)), 3 * random.random((256, 4))
    queries, skip = random.normal(size=(count, 4)), random.integers(-1, 4, count)
    queries[np.arange(count), random.integers(0, 4, count)] = np.nan
    chances = random.random((count, 3))
    first, rest = (queries, keys, np.eye(512)), (skip, guessed, chances)
    near = neighbourhood(*map(torch.tensor, first), 5, *map(torch.tensor, rest))

    for i in {0, count // 2, count - 1}:
        gaps = np.isnan(queries[i])
        squares = np.nansum((keys - queries[i]) ** 2, -1)
        if skip[i] >= 0:
            squares[:, skip[i]] = np.inf
        doubt = guessed[:, gaps].mean(1) + guessed[:, ~gaps].mean(1)
        logits = -2 * (squares - squares.min()) / np.sort(squares, None)[9] - doubt
        weights = np.exp(logits) / np.exp(logits).sum()
        np.testing.assert_allclose(near.mean[i], weights.ravel(), atol=1e-9)
        np.testing.assert_allclose(near.size[i], 1 / np.square(weights.sum(0)).sum())
        assert near.drawn[i].tolist() == weights.cumsum().searchsorted(chances[i]).tolist()


def test_ties_share_the_weight():
    keys = torch.tensor([0.0] * 10 + [1.0] * 10).view(1, 20, 1)
    weights = adaptive_sums(torch.zeros(1, 1), keys, torch.eye(20), 3, torch.tensor([-1]))
    torch.testing.assert_close(weights[0], 1 - keys.flatten())
