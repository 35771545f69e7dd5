"""Amortised posteriors on two tasks of sbibm, beside neural posterior estimation."""

import numpy as np
import torch
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier
from torch import distributions as dist

from benchmarks.data import load
from benchmarks.generator.training import optimise
from benchmarks.tables import store
from benchmarks.training.protocol import in_parallel, standard_error
from examples import simulator_posterior as example

COMPONENTS, DRAWN = 10, 1000


def gaussian_mixture(n, _):
    """In tenths of the task's units, so that the prior is the example's box."""
    theta = 2 * torch.rand(n, 2) - 1
    return theta, theta + torch.where(torch.rand(n, 1) < 0.5, 0.1, 0.01) * torch.randn(n, 2)


TASKS = {"two_moons": (example.simulate, 1), "gaussian_mixture": (gaussian_mixture, 10)}


def by_flow_loss(simulate, rate):
    model = example.Posterior()

    def loss():
        return model.loss(*simulate(example.BATCH, "cpu"))

    optimise(model.parameters(), loss, example.STEPS, rate)
    return lambda observed: model(observed.expand(DRAWN, -1))


def by_likelihood(simulate, rate):
    """A mixture density network (Papamakarios and Murray, 2016), cut to the box."""
    network = example.network(2, 6 * COMPONENTS)

    def posterior(observed):
        out = network(3 * observed).unflatten(-1, (COMPONENTS, 6))
        root = torch.diag_embed((out[..., 3:5] - 1).exp()) + torch.diag_embed(out[..., 5:] / 10, -1)
        parts = dist.MultivariateNormal(out[..., 1:3], scale_tril=root, validate_args=False)
        return dist.MixtureSameFamily(dist.Categorical(logits=out[..., 0]), parts, False)

    def loss():
        theta, observed = simulate(example.BATCH, "cpu")
        return -posterior(observed).log_prob(theta).mean()

    def draw(observed):
        drawn = posterior(observed).sample((5 * DRAWN,))
        return drawn[drawn.abs().amax(1) <= 1][:DRAWN]

    optimise(network.parameters(), loss, example.STEPS, rate)
    return draw


METHODS = {"FlowLoss": by_flow_loss, "Neural posterior estimation": by_likelihood}


def told_apart(drawn, reference):
    """sbibm's classifier test, with fewer rows and folds."""
    rows = (torch.cat([drawn, reference[: len(drawn)]]) - reference.mean(0)) / reference.std(0)
    model = MLPClassifier((20, 20), max_iter=1000, learning_rate_init=0.01, random_state=0)
    sides, folds = np.arange(len(rows)) < len(drawn), KFold(3, shuffle=True, random_state=0)
    return cross_val_score(model, rows.numpy(), sides, cv=folds).mean()


def trained(folder, name, rate, seed):
    (task, method), data = name, load(folder, "sbibm")
    torch.manual_seed(seed)
    simulate, unit = TASKS[task]
    draw = METHODS[method](simulate, rate)
    observed, references = (
        torch.tensor(data[f"{task}_{k}"]).float() / unit for k in ("obs", "ref")
    )
    with torch.no_grad():
        return np.mean([told_apart(draw(x), r) for x, r in zip(observed, references, strict=True)])


def posteriors(folder):
    names = [(task, method) for task in TASKS for method in METHODS]
    jobs = [(folder, name, example.RATE, seed) for name in names for seed in range(2)]
    rows = [
        {"Task": task.replace("_", " "), "Method": method}
        | {"Classifier": np.mean(runs), "Standard error": standard_error(runs)}
        for (task, method), runs in zip(
            names, np.reshape(in_parallel(trained, jobs), (-1, 2)), strict=True
        )
    ]
    store("training-posteriors", rows, {"Classifier": ".3f", "Standard error": ".3f"})
