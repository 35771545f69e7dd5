"""The cost of a field: against the paper's recipe, against passes, and in its other uses."""

from functools import partial

import torch

import flowlayers as fl
from benchmarks.speed.timing import Row, gaussians, in_turn, once, one_pass, seconds

N = 2000
KL = {"backward_kl": "backward KL", "forward_kl": "forward KL"}


def papers_recipe(x, y, bandwidth, divergence, steps=2000):
    """Dense kernels, and Adam on all the local fits at once."""
    k_p, k_q = ((-torch.cdist(x, z).square() / (2 * bandwidth**2)).exp() for z in (y, x))
    w, b = torch.zeros_like(x, requires_grad=True), torch.zeros(len(x), 1, requires_grad=True)
    optimizer = torch.optim.Adam([w, b], lr=0.01)
    for _ in range(steps):
        on_p, on_q = torch.addmm(b, w, y.T), torch.addmm(b, w, x.T)
        conjugate = (on_q - 1).exp() if divergence == "backward_kl" else on_q.square() / 2 + on_q
        optimizer.zero_grad()
        ((k_q * conjugate).mean() - (k_p * on_p).mean()).backward()
        optimizer.step()
    return w.detach()


def field(d, divergence="backward_kl", n=N, width=0.7, **options):
    estimator = fl.LocalLinear(divergence, bandwidth=width * d**0.5, **options)
    return partial(estimator, *gaussians(n, d))


def compared(work, ours, against, theirs, calls=1):
    ours, theirs = in_turn(ours, theirs)
    return Row(work, ours / calls, against, theirs)


def recipe():
    for d in (2, 64):
        for divergence, name in KL.items():
            theirs = once(partial(papers_recipe, *gaussians(N, d), 0.7 * d**0.5, divergence))
            yield Row(
                f"{name}, d = {d}", seconds(field(d, divergence)), "the paper's recipe", theirs
            )


def passes():
    for d in (2, 64):
        for divergence, name in KL.items():
            for width, note in ((0.7, ""), (0.175, ", σ / 4")):
                ours = field(d, divergence, width=width)
                yield compared(f"{name}, d = {d}{note}", ours, "a pass", one_pass(N, d))


def steps():
    for d in (2, 64):
        estimator = fl.LocalLinear(bandwidth=0.7 * d**0.5)
        for step_size, note in ((None, ""), (0.1, ", `step_size=0.1`")):
            ours = partial(fl.flow, *gaussians(N, d), estimator, steps=10, step_size=step_size)
            yield compared(f"a step in a flow, d = {d}{note}", ours, "a cold field", field(d), 10)


def selection():
    for d in (2, 64):
        ours = partial(fl.CrossValidation().scores, fl.LocalLinear(), *gaussians(10_000, d))
        yield compared(
            f'choosing by `"cv"`, n = 10,000, d = {d}', ours, "a field", field(d, n=10_000)
        )


def backward(estimator, *samples):
    estimator(*(x.clone().requires_grad_() for x in samples)).square().sum().backward()


def gradients():
    for d in (2, 64):
        for divergence, name in KL.items():
            forward = field(d, divergence)
            ours = partial(backward, forward.func, *forward.args)
            yield compared(f"forward and backward, {name}, d = {d}", ours, "forward", forward)


def compiled():
    for d in (2, 3, 4):
        works = field(d, n=10_000, backend="compiled"), field(d, n=10_000), one_pass(10_000, d)
        ours, default, a_pass = in_turn(*works)
        yield Row(f"compiled backward KL, n = 10,000, d = {d}", ours, "a pass", a_pass)
        yield Row("the same", ours, "the default path", default)
