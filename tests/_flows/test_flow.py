import warnings

import pytest
import torch
from reference import off_the_ring, relative, ring, standard_log_density, w2
from sklearn import datasets
from torch.distributions import Dirichlet, Gamma, HalfNormal, MultivariateNormal, Uniform

import flowlayers as fl


def rings(n):
    return torch.tensor(datasets.make_circles(n, noise=0.04, factor=0.5, random_state=0)[0])


TARGETS = {
    "rings": lambda: rings(600),
    "far": lambda: rings(600) + 40,
    "raw table": lambda: torch.tensor(datasets.load_breast_cancer().data[:, [3, 6, 13]]),
}


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.needs_field
def test_the_default_flow_reaches_the_sampling_floor(name, device):
    rows = TARGETS[name]().float()
    train, held_out = rows[torch.randperm(len(rows))].chunk(2)
    moved = fl.flow(torch.randn_like(train).to(device), train.to(device)).cpu()
    scale = train.std(0)
    assert w2(moved / scale, held_out / scale) < 1.3 * w2(train / scale, held_out / scale)
    gaps = [torch.cdist(x / scale, held_out / scale).amin(1).mean() for x in (moved, train)]
    assert gaps[0] < 1.3 * gaps[1] + 0.1


@pytest.mark.needs_field
def test_distant_modes_get_their_shares():
    centres = torch.tensor([[-20.0, 0.0], [20.0, 0.0], [0.0, 30.0]])
    sizes = torch.tensor([180, 90, 30])
    moved = fl.flow(torch.randn(300, 2), centres.repeat_interleave(sizes, 0) + torch.randn(300, 2))
    found = torch.cdist(moved, centres).argmin(1).bincount(minlength=3)
    assert (found - sizes).abs().max() <= 15
    assert (torch.cdist(moved, centres).amin(1) < 4).float().mean() > 0.97


@pytest.mark.parametrize(
    "estimator",
    [
        fl.KernelDensity(),
        fl.LocalQuadratic(),
        *map(fl.LocalLinear, ["forward_kl", "pearson", "neyman", "jensen_shannon", "hellinger"]),
        fl.LocalLinear("total_variation"),
    ],
    ids=repr,
)
@pytest.mark.needs_field
def test_any_estimator_swaps_in(estimator):
    units = torch.tensor([0.3, 2.0])
    moved = fl.flow(torch.randn(150, 2), ring(150) * units + 3, estimator, steps=30)
    assert off_the_ring((moved - 3) / units) < 0.08


def test_a_badly_scaled_density_is_sampled():
    factor = torch.randn(6, 6).tril(-1) / 2 + torch.eye(6)
    factor = torch.logspace(-2, 1, 6)[:, None] * factor
    target = MultivariateNormal(torch.ones(6), scale_tril=factor)
    moved = fl.flow(torch.randn(200, 6), target)
    assert ((moved.mean(0) - 1) / target.stddev).abs().max() < 0.1
    assert (moved.std(0) / target.stddev - 1).abs().max() < 0.15


@pytest.mark.needs_field
def test_a_mini_batch_log_density_is_sampled():
    data = torch.randn(400, 2) + 2  # The posterior of their mean is N(mean, 1/400).

    def log_density(theta):
        batch = data[torch.randperm(400)[:200]]
        return -(theta[:, None] - batch).square().sum((1, 2))

    moved = fl.flow(torch.randn(100, 2), log_density)
    assert (20 * (moved.mean(0) - data.mean(0))).abs().max() < 0.5
    assert (20 * moved.std(0) - 1).abs().max() < 0.25


def normal_model(data):
    """The log-posterior of a mean and a log scale, which is a funnel."""
    return lambda p: -len(data) * p[:, 1] - ((data - p[:, :1]) / p[:, 1:].exp()).square().sum(1) / 2


@pytest.mark.parametrize(("mean", "scale"), [(170, 10), (0.01, 0.002)])
@pytest.mark.filterwarnings("error:The flow has ended")
def test_no_particle_is_stranded_in_a_funnel(mean, scale):
    data = mean + scale * torch.randn(30)
    moved = fl.flow(torch.randn(200, 2), normal_model(data), steps=250)[:, 0]
    deviation = data.std() * (29 / 27 / 30) ** 0.5  # of Student's t
    assert (moved.mean() - data.mean()).abs() < 0.1 * deviation
    assert float(moved.std() / deviation) == pytest.approx(1, abs=0.1)


def test_a_flow_that_has_not_reached_its_density_says_so():
    with pytest.warns(UserWarning, match="does not fit"):
        fl.flow(torch.randn(100, 2), normal_model(1e5 + torch.randn(30)), steps=55)


def eight_schools(p):
    """Non-centred: the mean, the log scale, and eight standard effects."""
    effects = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    mean, log_scale, z = p.split([1, 1, 8], 1)
    prior = -mean.square() / 50 - (1 + (2 * log_scale).exp() / 25).log() + log_scale
    misses = (effects - mean - log_scale.exp() * z) / errors
    return prior[:, 0] - (z.square() + misses.square()).sum(1) / 2


def test_more_steps_do_not_spoil_a_posterior():
    scales = fl.flow(torch.randn(200, 10), eight_schools, steps=600)[:, 1].exp()
    assert float(scales.mean()) == pytest.approx(3.6, abs=0.4)
    assert float(scales.std()) == pytest.approx(3.2, abs=0.8)


BOUNDED = [
    Gamma(2.0, 1.0),
    HalfNormal(1.0),
    Uniform(0.0, 2.0),
    Dirichlet(torch.tensor([0.5, 2, 3])),
]


@pytest.mark.parametrize("target", BOUNDED, ids=lambda target: type(target).__name__)
def test_a_distributions_support_is_kept(target):
    valid = target.sample((100,)).reshape(100, -1)
    callback = fl.ParticleFlow(valid, target, anneal_steps=20)
    stepped = [callback.step() for _ in range(20)][-1]
    for moved in (stepped, fl.flow(torch.randn_like(valid), target, steps=30)):
        assert target.support.check(moved).all()
        assert ((moved.mean(0) - target.mean) / target.stddev).abs().max() < 0.1
        assert (moved.std(0) / target.stddev - 1).abs().max() < 0.1


def test_the_papers_method_refuses_to_cross_the_edge_of_a_support():
    with pytest.raises(ValueError, match="leave the target's support"):
        fl.flow(torch.rand(50, 1), HalfNormal(1.0), fl.SVGD(bandwidth=0.5), steps=20)


def test_euler_is_the_papers_update_and_the_limit_of_proximal():
    x, y = torch.randn(2, 80, 2, dtype=torch.float64)
    estimator = fl.LocalLinear(bandwidth=1.0)
    options = {"steps": 1, "step_size": 1e-4}
    euler = fl.flow(x, y, estimator, scheme="euler", **options) - x
    assert relative(euler, 1e-4 * estimator(x, y)) < 1e-8
    assert relative(fl.flow(x, y, estimator, **options) - x, euler) < 1e-3


def test_a_proximal_step_never_overshoots():
    x, y = torch.randn(80, 2), torch.randn(80, 2) + 100
    moved = fl.flow(x, y, fl.LocalLinear(bandwidth=1.0), steps=1, step_size=1e6)
    assert (moved - x).norm(dim=1).min() > 100 and (moved - x).norm(dim=1).max() < 150


def test_an_optimiser_takes_minus_the_velocity_as_its_gradient():
    x, estimator = torch.randn(30, 2) + 2, fl.SVGD()
    by_hand = torch.nn.Parameter(x.clone())
    optimizer = torch.optim.Adagrad([by_hand], lr=0.3)
    for _ in range(5):
        by_hand.grad = -estimator(by_hand.detach(), standard_log_density)
        optimizer.step()
    options = {"steps": 5, "step_size": 0.3, "optimizer": torch.optim.Adagrad}
    assert relative(fl.flow(x, standard_log_density, estimator, **options), by_hand) < 1e-5


def test_a_hook_sees_every_step_and_can_hold_a_column():
    x, seen = torch.randn(40, 2), []

    def hook(step):
        seen.append((step.index, float(step.bandwidth)))
        return torch.stack([step.previous[:, 0], step.points[:, 1]], 1)

    moved = fl.flow(x, x + 2, fl.LocalLinear(bandwidth=fl.Anneal(4.0, 1.0)), steps=3, hook=hook)
    assert seen == [(0, 4.0), (1, 2.0), (2, 1.0)]
    assert torch.equal(moved[:, 0], x[:, 0]) and (moved[:, 1] > x[:, 1]).all()


def test_progress_shows_only_on_request_and_nothing_is_changed(capsys):
    x, y = torch.zeros(20, 2), torch.randn(20, 2)
    state = torch.get_rng_state()
    fl.flow(x, y, steps=2)
    assert capsys.readouterr().err == ""
    fl.flow(x, y, steps=2, progress=True)
    assert "2/2" in capsys.readouterr().err
    assert not x.any() and torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_a_large_flow_on_a_lattice_matches_the_targets_quantiles():
    target = torch.rand(12_000, 1).square()
    moved = fl.flow(torch.randn(9000, 1), target, steps=25)
    levels = torch.linspace(0.05, 0.95, 10)
    assert (moved.quantile(levels) - target.quantile(levels)).abs().max() < 0.03


class Damped(fl.Scheme):
    def move(self, points, push, memory):
        return push(points, damped=True), memory


def test_the_papers_method_says_so_when_it_ends_badly():
    with pytest.warns(fl.FlowWarning, match="short of its target"):
        fl.flow(torch.randn(150, 16), 0.7 * torch.randn(150, 16) + 2, optimizer=torch.optim.Adagrad)


@pytest.mark.parametrize("steps", [None, 1])
@pytest.mark.parametrize("target", [ring, lambda n: ring(n, 16), lambda n: standard_log_density])
def test_a_scheme_that_takes_the_default_step_gets_the_default_flow(target, steps):
    y = target(150)
    x, outcomes = torch.randn(150, y.shape[1] if torch.is_tensor(y) else 2), []
    for scheme in ("proximal", Damped()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outcomes += [
                fl.flow(x, y, scheme=scheme, steps=steps),
                [str(w.message) for w in caught],
            ]
    assert torch.equal(outcomes[0], outcomes[2]) and outcomes[1] == outcomes[3]


def test_momentum_keeps_the_guards_and_does_not_carry_the_affine_jump():
    class HeavyBall(fl.Scheme):
        def move(self, points, push, memory):
            change = push(points, damped=True) + 0.4 * memory.get("change", 0)
            return change, {"change": change}

    assert (
        off_the_ring(fl.flow(torch.randn(200, 2), ring(200) + 50, scheme=HeavyBall()) - 50) < 0.08
    )


@pytest.mark.needs_field
def test_each_class_is_sharp_in_its_own_units():
    labels = torch.arange(400) // 200
    units = torch.tensor([[1e-3, 1.0], [300.0, 300.0]])[labels]
    target = fl.Samples(ring(400) * units, labels=labels)
    moved = fl.flow(fl.Samples(torch.randn(400, 2), labels=labels), target) / units
    assert max(map(off_the_ring, moved.chunk(2))) < 0.08


def test_a_target_far_smaller_than_the_particles_keeps_its_digits():
    assert off_the_ring(fl.flow(100 * torch.randn(200, 2), 1e-9 * ring(200)) * 1e9) < 0.08


def test_a_scheme_that_forgets_its_memory_is_told():
    class Forgetful(fl.Scheme):
        def move(self, points, push, memory):
            return push(points)

    with pytest.raises(TypeError, match=r"\(change, memory\)"):
        fl.flow(torch.randn(2, 2), torch.randn(9, 2), scheme=Forgetful())


def test_a_warning_names_the_callers_line():
    ours, theirs = (fl.Samples(torch.randn(40, 2), labels=torch.arange(40) % k) for k in (3, 2))
    with pytest.warns(UserWarning, match="label") as caught:
        fl.flow(ours, theirs, steps=1)
    assert caught[0].filename == __file__
