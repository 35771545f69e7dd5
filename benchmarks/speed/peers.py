"""A step of SVGD against Pyro and BlackJAX."""

import torch

import flowlayers as fl
from benchmarks.speed.timing import gaussians, seconds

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
        times = {"flowlayers": our_svgd, "Pyro": pyro_svgd, "BlackJAX, jitted": blackjax_svgd}
        yield {"d": d} | {f"{name}, ms": 1000 * step(d) for name, step in times.items()}
