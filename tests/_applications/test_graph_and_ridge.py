"""The neighbour graph and kernel ridge regression, against scikit-learn and dense algebra."""

import numpy as np
import pytest
import torch
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.neighbors import NearestNeighbors

from flowlayers._applications.adaptation.graph import neighbour_graph
from flowlayers._applications.adaptation.ridge import ridge_held_out, ridge_predict

OPTIONS = {"length": 2.0, "ridge": 0.1}
REFERENCE = KernelRidge(alpha=0.1, kernel="rbf", gamma=1 / 4)


@pytest.mark.parametrize("reach", [0.8, 0.99])
@pytest.mark.parametrize("n", [4, 120])
def test_smoothing_solves_the_dense_system(n, reach):
    points, values, k = torch.randn(n, 3), torch.randn(n, 2), min(6, n - 1)
    weights = np.zeros((n, n))
    neighbours = NearestNeighbors(n_neighbors=k).fit(points).kneighbors()[1]
    np.put_along_axis(weights, neighbours, 1 / np.arange(1, k + 1)[None], axis=1)
    weights = weights + weights.T
    weights /= np.sqrt(np.outer(weights.sum(1), weights.sum(1)))
    expected = (1 - reach) * np.linalg.solve(np.eye(n) - reach * weights, values.numpy())
    np.testing.assert_allclose(
        neighbour_graph(points, 6).smooth(values, reach), expected, atol=1e-3
    )


@pytest.mark.parametrize(("landmarks", "tolerance"), [(400, 1e-3), (399, 1e-2), (100, 2e-2)])
def test_ridge_regression(landmarks, tolerance):
    points, queries = torch.randn(400, 2), torch.rand(50, 2)
    values = points.sin() + 0.1 * torch.randn(400, 2)
    found = ridge_predict(points[None], values[None], queries[None], landmarks=landmarks, **OPTIONS)
    expected = REFERENCE.fit(points.double(), values.double()).predict(queries.double())
    np.testing.assert_allclose(found[0], expected, atol=tolerance)


def test_held_out_predictions_equal_refits():
    points, values = torch.randn(2, 20, 3, dtype=torch.float64)
    expected = cross_val_predict(REFERENCE, points.numpy(), values.numpy(), cv=LeaveOneOut())
    found = ridge_held_out(points[None], values[None], **OPTIONS)
    np.testing.assert_allclose(found[0], expected, atol=1e-8)
