"""Each operation on each back end against dense float64 autograd, forward and backward."""

import pytest
import torch
from mps import mimicked_mps
from reference import relative

from flowlayers._base.divergences import algebra_of
from flowlayers._base.samples import Cloud
from flowlayers._ops.local import LocalMoments
from flowlayers._ops.pairs import dot


class Dense:
    """`LocalMoments` with every pair written out."""

    def __init__(self, queries, cloud, values, skip, labels):
        self.y = cloud.points
        weights = cloud.masses()[:, None].expand(-1, queries.shape[1], -1)
        kept = weights > 0
        if skip is not None:
            groups = cloud.groups
            if groups is None:
                groups = torch.arange(self.y.shape[1]).expand(len(skip), -1)
            own = groups.gather(1, skip.clamp_min(0))[..., None] == groups[:, None]
            kept = kept & ~(own & (skip[..., None] >= 0))
        if labels is not None:
            kept = kept & (labels[..., None] == cloud.labels[:, None])
        squares = (queries[:, :, None] - self.y[:, None]).square().sum(-1)
        logits = torch.where(kept, weights.clamp_min(1e-300).log() - squares / 2, -torch.inf)
        self.log_mass, self.a = logits.logsumexp(-1), logits.softmax(-1)
        self.mean = self.a @ (self.y if values is None else values)
        self.effective_size = 1 / self.a.square().sum(-1)
        self.offsets = self.y[:, None] - (self.a @ self.y)[:, :, None]
        self.covariance = self.offsets.mT @ (self.a[..., None] * self.offsets)

    def product(self, v):
        return (self.covariance @ v[..., None])[..., 0]

    def solve(self, rhs, ridge):
        identity = torch.eye(rhs.shape[-1], dtype=rhs.dtype)
        return torch.linalg.solve(self.covariance + ridge[..., None] * identity, rhs)

    def log_determinant(self, ridge):
        identity = torch.eye(self.y.shape[-1], dtype=ridge.dtype)
        return (self.covariance + ridge[..., None] * identity).logdet()

    def fit_line(self, gap, ridge, divergence, log_ratio):
        """Plain Newton steps. The last ones carry the exact gradient."""
        link, one = algebra_of(divergence).link(gap), torch.ones_like(ridge)
        rows = torch.cat([self.offsets, torch.ones_like(self.offsets[..., :1])], -1)
        penalty, goal = torch.cat([ridge.expand_as(gap), 0 * one], -1), torch.cat([gap, one], -1)
        theta = torch.zeros_like(goal)
        for _ in range(7):
            theta = theta.detach()
            ratio, slope = link.ratio(dot(rows, theta[:, :, None])[..., 0], log_ratio[..., None])
            residual = goal - penalty * theta - ((self.a * ratio)[..., None] * rows).sum(2)
            hessian = rows.mT @ ((self.a * slope)[..., None] * rows) + torch.diag_embed(penalty)
            theta = theta + torch.linalg.solve(hessian.detach(), residual)
        return theta[..., :-1], theta[..., -1:], torch.ones_like(log_ratio, dtype=torch.bool)


def fitted(divergence):
    def run(moments, v, ridge):
        log_ratio = moments.log_mass.tanh() + ridge[..., 0]
        slope, intercept, converged = moments.fit_line(v / 4, ridge, divergence, log_ratio)
        assert converged.all()
        return [slope, intercept + slope[..., :1]]

    return run


USES = {
    "moments": lambda m, v, ridge: [m.log_mass, m.mean, m.effective_size],
    "product": lambda m, v, ridge: [m.product(v)],
    "solve": lambda m, v, ridge: [m.solve(v, ridge)],
    **{name: fitted(name) for name in ("backward_kl", "hellinger", "neyman", "jensen_shannon")},
}


def compare(
    backend, device, use, shape, *, extras=False, groups=None, apart=0.0, values=0, covariance=False
):
    """`extras` are weights with padding, left-out pairs and labels. Half the rows lie `apart`."""
    batch, k, m, d = shape
    x, y, v = (torch.randn(batch, rows, d) / d**0.25 for rows in (k, m, k))
    x[:, ::2, 0] += apart
    y[:, ::2, 0] += apart
    weights = (torch.rand(batch, m) + 0.1).index_fill(1, torch.tensor(0), 0)
    inputs = [x, y, v / d**0.25, torch.rand(batch, k, 1) + 0.3]
    inputs += [weights / weights.sum(1, True) if extras else None]
    inputs += [torch.randn(batch, m, values) if values else None]
    marks = [None] * 3
    if extras:
        labels = (torch.arange(rows).expand(batch, -1) % 3 + 2**40 for rows in (k, m))
        marks = [torch.randint(-1, m, (batch, k)), *labels]

    def outcome(build, device, dtype):
        leaves = [t if t is None else t.to(device, dtype).clone().requires_grad_() for t in inputs]
        x, y, v, ridge, weights, values = leaves
        skip, ours, theirs = (t if t is None else t.to(device) for t in marks)
        cloud = Cloud(y, weights, theirs, groups if groups is None else groups.to(device))
        results = use(build(x, cloud, values, skip, ours), v, ridge)
        waves = [torch.arange(t.numel()).view(t.shape).cos().to(t) for t in results]
        grads = torch.autograd.grad(
            results, [t for t in leaves if t is not None], waves, allow_unused=True
        )
        return [*results, *grads]

    def ours(x, cloud, values, skip, labels):
        options = {"covariance": covariance, "backend": backend, "skip": skip, "labels": labels}
        return LocalMoments(x, cloud, values, **options)

    found, truths = outcome(ours, device, torch.float32), outcome(Dense, "cpu", torch.float64)
    errors = [relative(a, b) for a, b in zip(found, truths, strict=True) if b is not None]
    assert max(errors) < 1e-3, errors


@pytest.fixture(params=["tiled", "triton"])
def backend(request):
    return request.param, request.getfixturevalue(
        "triton_device"
    ) if "triton" in request.param else "cpu"


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("d", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_batches_weights_labels_and_left_out_pairs(backend, use, d):
    compare(*backend, USES[use], (2, 3, 30, d), extras=True)


@pytest.mark.parametrize("d", [3, 20, pytest.param(130, marks=pytest.mark.slow)])
def test_a_left_out_row_takes_its_group_with_it(backend, d):
    groups = torch.randint(-4, 4, (2, 30)) * 2**40
    compare(*backend, USES["moments"], (2, 3, 30, d), extras=True, groups=groups)


@pytest.mark.parametrize("d", [2, 6])
def test_a_fit_broadcasts_its_arguments(backend, d):
    """A kernel would read past the end of a tensor that was not expanded."""

    def use(moments, v, ridge):
        shift = v[:1, :1] / 4
        log_ratio = ridge[:1, :1, 0]
        if isinstance(moments, Dense):
            shift = shift.expand_as(v)
        return moments.fit_line(shift, ridge, "backward_kl", log_ratio)[:2]

    compare(*backend, use, (2, 5, 20, d))


@pytest.mark.parametrize("use", ["moments", "solve", "backward_kl", "hellinger"])
def test_without_float64_a_sample_that_spans_many_bandwidths_moves_to_the_cpu(use):
    with mimicked_mps() as device:
        compare("auto", device, USES[use], (1, 4, 24, 2), apart=300.0)


def test_wide_formed_covariances():
    def use(m, v, ridge):
        return [m.solve(v, ridge), m.log_determinant(ridge), *USES["backward_kl"](m, v, ridge)]

    compare("tiled", "cpu", use, (2, 3, 30, 18), covariance=True)


@pytest.mark.parametrize(
    "use",
    [
        "moments",
        *(
            pytest.param(use, marks=pytest.mark.slow)
            for use in ("solve", "backward_kl", "hellinger")
        ),
    ],
)
def test_rows_too_wide_for_the_registers(backend, use):
    compare(*backend, USES[use], (2, 3, 30, 130), extras=True)


@pytest.mark.parametrize("use", ["moments", "solve", "backward_kl"])
@pytest.mark.parametrize("d", [2, 6])
def test_modes_many_bandwidths_apart(backend, use, d):
    compare(*backend, USES[use], (1, 4, 24, d), apart=120.0)


@pytest.mark.parametrize(("d", "values"), [(2, 1), (5, 40), (5, 130)])
def test_other_values_than_the_points(backend, d, values):
    compare(*backend, USES["moments"], (2, 5, 20, d), values=values)


@pytest.mark.parametrize("apart", [0.0, 300.0])
def test_formed_covariances(backend, apart):
    def use(m, v, ridge):
        return [m.covariance, m.solve(v, ridge), *USES["backward_kl"](m, v, ridge)]

    compare(*backend, use, (2, 3, 20, 3), apart=apart, covariance=True)


def edges():
    """Each kernel's tile shapes, with one row too few or too many on each side."""
    variants = pytest.importorskip("flowlayers._ops.backends.triton.launch")
    uses = {"fit": "backward_kl", "linked": "product", "gradients": "moments"}
    cases = {
        variants.variant_for(job, width, many)[-1]: (job, many)
        for many in (True, False)
        for job in variants.JOBS
        for width in (*variants.NARROW, *variants.WIDTHS)
    }
    for index, (shape, (job, many)) in enumerate(cases.items()):
        (width, tall, long), excess = shape.constants, (1, 0, -1)[index % 3]
        sizes = 1, tall + excess, long + (excess or 1), width - (width > 4 and excess > 0)
        marks = [pytest.mark.slow] if width >= (32 if job in ("fit", "solve") else 64) else []
        yield pytest.param(
            uses.get(job, job), sizes, many, id=f"{job}{shape.constants}", marks=marks
        )


@pytest.mark.parametrize(("use", "shape", "many"), list(edges()))
def test_sizes_around_a_tiles_edge(use, shape, many, triton_device, monkeypatch):
    monkeypatch.setattr("flowlayers._ops.backends.triton.passes.MANY", 0 if many else 2**30)
    compare("triton", triton_device, USES[use], shape)
