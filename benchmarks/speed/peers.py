"""SVGD against Pyro and BlackJAX, and the loss against geomloss."""

import importlib
from functools import partial

import torch

import flowlayers as fl
from benchmarks.speed.timing import Row, gaussians, seconds

N = 2000


def our_svgd(d):
    x = torch.nn.Parameter(gaussians(N, d)[0])
    estimator, optimizer = fl.SVGD(bandwidth="median"), torch.optim.Adagrad([x], lr=0.1)

    def step():
        x.grad = -estimator(x.detach(), lambda z: -z.square().sum(-1) / 2)
        optimizer.step()

    return seconds(step)


def pyro_svgd(d):
    import pyro
    from pyro.infer import SVGD, RBFSteinKernel

    def model():
        pyro.sample("x", pyro.distributions.Normal(torch.zeros(d), 1.0).to_event(1))

    pyro.clear_param_store()
    optimizer = pyro.optim.Adagrad({"lr": 0.1})
    return seconds(SVGD(model, RBFSteinKernel(), optimizer, N, 0, mode="multivariate").step)


def blackjax_svgd(d):
    import blackjax
    import jax
    import optax

    algorithm = blackjax.svgd(lambda x: -x, optax.adagrad(0.1))
    state = algorithm.init(jax.numpy.asarray(gaussians(N, d)[0].numpy()), {"length_scale": 1.0})
    step = jax.jit(algorithm.step)
    return seconds(lambda: jax.block_until_ready(step(state)))


def svgd():
    for d in (2, 16):
        ours = our_svgd(d)
        yield Row(f"`SVGD` step, d = {d}", ours, "Pyro", pyro_svgd(d))
        yield Row(f"`SVGD` step, d = {d}", ours, "BlackJAX, jitted", blackjax_svgd(d))


def backward(loss, x, y):
    loss(x.clone().requires_grad_(), y).backward()


def losses():
    from geomloss import SamplesLoss

    backends = {"tensorized": "geomloss's Sinkhorn"}
    if importlib.util.find_spec("pykeops"):
        backends["online"] = "the same with KeOps"
    for n in (256, N):
        for d in (2, 64):
            for backend, name in backends.items():
                both = fl.FlowLoss(), SamplesLoss("sinkhorn", backend=backend)
                ours, theirs = (seconds(partial(backward, loss, *gaussians(n, d))) for loss in both)
                yield Row(f"`FlowLoss`, n = {n}, d = {d}", ours, name, theirs)
