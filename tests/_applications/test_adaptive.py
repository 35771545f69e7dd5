import numpy as np
import pytest
import torch

from flowlayers._applications.imputation.adaptive import adaptive_tiles


@pytest.mark.parametrize("count", [1, 1023, 1024, 1025])  # A tile holds 1024 queries here.
def test_weights_match_the_formula(count):
    random = np.random.default_rng(0)
    keys, guessed = random.normal(size=(2, 256, 4)), 3 * random.random((256, 4))
    queries, skip = random.normal(size=(count, 4)), random.integers(-1, 4, count)
    queries[np.arange(count), random.integers(0, 4, count)] = np.nan
    tiles = adaptive_tiles(
        torch.tensor(queries), torch.tensor(keys), 5, torch.tensor(skip), torch.tensor(guessed)
    )
    weights = torch.cat([tile.clone() for _, tile in tiles]).numpy()

    for i in {0, count // 2, count - 1}:
        gaps = np.isnan(queries[i])
        squares = np.nansum((keys - queries[i]) ** 2, -1)
        if skip[i] >= 0:
            squares[:, skip[i]] = np.inf
        doubt = guessed[:, gaps].mean(1) + guessed[:, ~gaps].mean(1)
        logits = -2 * (squares - squares.min()) / np.sort(squares, None)[9] - doubt
        np.testing.assert_allclose(weights[i], np.exp(logits).ravel(), atol=1e-9)


def test_ties_share_the_weight():
    keys = torch.tensor([0.0] * 10 + [1.0] * 10).view(1, 20, 1)
    [(_, weights)] = adaptive_tiles(torch.zeros(1, 1), keys, 3, torch.tensor([-1]))
    torch.testing.assert_close(weights[0], 1 - keys.flatten())
