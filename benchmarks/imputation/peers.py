"""The other imputers. Each maps a table with NaN in it, and a seed, to a filled table."""

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer


def means(table, seed):
    return SimpleImputer().fit_transform(table)


def neighbours(table, seed):
    return KNNImputer().fit_transform(table)


def iterative(table, seed):
    return IterativeImputer(random_state=seed).fit_transform(table)


def iterative_draw(table, seed):
    return IterativeImputer(sample_posterior=True, random_state=seed).fit_transform(table)


def forests(table, seed):
    """MissForest's scheme: five rounds over the columns, with 50 trees for each."""
    forest = ExtraTreesRegressor(50, random_state=seed)
    return IterativeImputer(forest, max_iter=5, random_state=seed).fit_transform(table)


def mice_forest(table, seed):
    """Default settings, and the three rounds of its documentation."""
    import miceforest  # Only here, so that `--ours` runs without it.

    frame = pd.DataFrame(table).add_prefix("x")
    kernel = miceforest.ImputationKernel(frame, random_state=seed)
    kernel.mice(3)
    return kernel.complete_data().to_numpy()


def sinkhorn(table, seed, steps=1000, batch=128):
    """Muzellec et al. 2020: RMSprop on the Sinkhorn divergence between random pairs of batches."""
    generator = torch.Generator().manual_seed(seed)
    missing = torch.tensor(np.isnan(table))
    rows = torch.tensor(means(table, seed))
    blur = 0.05 * torch.pdist(rows).square().median().clamp(min=0.2) / 2
    rows += 0.1 * missing * torch.randn(rows.shape, generator=generator)
    optimiser = torch.optim.RMSprop([rows], lr=0.01)
    batch = min(batch, 2 ** int(np.log2(len(rows) // 2)))
    for _ in range(steps):
        pair = torch.randperm(len(rows), generator=generator)[: 2 * batch].view(2, batch)
        rows.grad = torch.zeros_like(rows)
        rows.grad[pair] = sinkhorn_gradient(*rows[pair], blur) * missing[pair]
        optimiser.step()
    return rows.numpy()


def sinkhorn_gradient(x, y, blur):
    """The gradient of OT(x, y) − ½ OT(x, x) − ½ OT(y, y) at x and at y, from the three plans."""
    cost = torch.cdist(torch.stack([x, x, y]), torch.stack([y, x, y])).square() / 2
    kernel = (-cost / blur).clamp(min=-200).exp()
    v = torch.ones_like(kernel[:, :1])
    for _ in range(15):
        u = 1 / (v @ kernel.mT)
        v = 1 / (u @ kernel)
    xy, xx, yy = u.mT * kernel * v

    def image(plan, points):
        return plan @ points / plan.sum(1, keepdim=True)

    return torch.stack([image(xx, x) - image(xy, y), image(yy, y) - image(xy.T, x)]) / len(x)


def gaussian_conditionals(table):
    """Each row's conditional mean and covariance under a Gaussian fitted by EM."""
    missing = np.isnan(table)
    count, width = table.shape
    both, identity = missing[:, :, None] & missing[:, None, :], np.eye(width)
    mean, covariance = np.nanmean(table, 0), identity
    for _ in range(100):
        precision = np.linalg.inv(covariance)
        spread = np.linalg.inv(np.where(both, precision, identity)) * both
        known = np.where(missing, 0, table - mean)
        filled = mean + known - (spread @ (known @ precision)[..., None])[..., 0]
        mean, previous = filled.mean(0), covariance
        # One pseudo-row of identity covariance keeps the fit regular.
        covariance = ((filled - mean).T @ (filled - mean) + spread.sum(0) + identity) / (count + 1)
        if np.abs(covariance - previous).max() < 1e-3:
            break
    return filled, np.where(both, spread, identity)


def gaussian(table, seed):
    return gaussian_conditionals(table)[0]


def gaussian_draws(table, seed, count):
    filled, spread = gaussian_conditionals(table)
    noise = np.random.default_rng(seed).normal(size=(count, *table.shape, 1))
    return filled + np.isnan(table) * (np.linalg.cholesky(spread) @ noise)[..., 0]
