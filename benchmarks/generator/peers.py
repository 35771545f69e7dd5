"""Other losses between two samples. Each takes `draw`, which gives a fresh generated batch."""

import torch
from geomloss import SamplesLoss


def of_one_batch(criterion):
    return lambda draw, real: criterion(draw(), real)


def pushed(x, field):
    """The loss whose gradient moves x along `field`."""
    return (x - (x + field).detach()).square().mean()


def unit(field):
    return field / field.square().mean().sqrt().clamp_min(1e-4)


def drifting(draw, real):
    """Deng et al. (2026), arXiv:2602.04770: Algorithm 2, normalised as in its appendix A.6."""
    x = draw()
    with torch.no_grad():
        rows, m = torch.cat([real, x]), len(real)
        distances = torch.cdist(x, rows)
        mean = distances.mean()
        distances[:, m:].fill_diagonal_(1e6 * float(mean))
        field = 0
        for temperature in (0.02, 0.05, 0.2):
            logits = distances / (-temperature * mean)
            # The floor keeps the CPU clear of denormal numbers, which are slow.
            both = (logits.log_softmax(0) + logits.log_softmax(1)).div_(2).clamp_min_(-35).exp_()
            towards, away = both[:, :m], both[:, m:]
            pull = away.sum(1, keepdim=True) * (towards @ real)
            field = field + unit((pull - towards.sum(1, keepdim=True) * (away @ x)) / mean)
    return pushed(x * (x.shape[1] ** 0.5 / mean), field)


def w_flow(draw, real):
    """Han et al. (2026), arXiv:2605.11755, with the settings that its authors publish.

    They are a quadratic cost, ε = 0.05, ten Sinkhorn iterations and a second generated batch.
    """
    x = draw()
    with torch.no_grad():
        others = torch.stack([real, draw()])
        squares = torch.cdist(x, torch.cat([*others, x])).square().unflatten(1, (3, -1))
        mean = squares.mean()
        logits = squares[:, :2].transpose(0, 1).double() / (-2 * 0.05 * mean)
        kernel = (logits - logits.amax(2, keepdim=True)).clamp_min(-600).exp()
        columns = torch.ones_like(kernel[:, :1])
        for _ in range(10):
            columns = 1 / ((1 / (kernel @ columns.mT)).mT @ kernel)
        plan = kernel * columns
        images = plan @ others.double() / plan.sum(2, keepdim=True)
        field = unit((images[0] - images[1]).float() / mean.sqrt())
    return pushed(x * (x.shape[1] / mean).sqrt(), field)


def sliced(draw, real):
    """The squared sliced 2-Wasserstein distance, on 128 fresh directions."""
    axes = torch.nn.functional.normalize(torch.randn(real.shape[1], 128), dim=0)
    return ((draw() @ axes).T.sort()[0] - (real @ axes).T.sort()[0]).square().mean()


def mmd(draw, real):
    """The unbiased squared MMD, under Gaussian kernels at three widths around the mean distance."""
    x, n = draw(), len(real)
    squares = torch.cdist(x, torch.cat([real, x])).square()
    mean = squares.detach()[:, :n].mean()
    kernel = sum((squares / (-width * mean)).clamp_min(-35).exp() for width in (0.125, 0.5, 2))
    within = kernel[:, n:]
    return (within.sum() - within.trace()) / (n * (n - 1)) - 2 * kernel[:, :n].mean()


PEERS = {
    "geomloss, Sinkhorn": of_one_batch(SamplesLoss("sinkhorn")),
    "geomloss, energy": of_one_batch(SamplesLoss("energy")),
    "Drifting": drifting,
    "W-Flow": w_flow,
    "sliced W2": sliced,
    "MMD": mmd,
}
