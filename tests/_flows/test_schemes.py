import pytest
import torch
from reference import relative, standard_log_density

import flowlayers as fl

ESTIMATOR = fl.LocalLinear(bandwidth=1.0)


class Heun(fl.Scheme):
    def move(self, points, push, memory):
        first = push(points)
        return (first + push(points + first)) / 2, memory


class HeavyBall(fl.Scheme):
    def move(self, points, push, memory):
        change = push(points) + 0.5 * memory.get("change", 0)
        return change, {"change": change}


def test_a_scheme_may_push_twice():
    x, y = torch.randn(2, 40, 2)
    first = 0.1 * ESTIMATOR(x, y)
    truth = x + (first + 0.1 * ESTIMATOR(x + first, y)) / 2
    assert relative(fl.flow(x, y, ESTIMATOR, steps=1, step_size=0.1, scheme=Heun()), truth) < 1e-5


def test_a_schemes_memory_reaches_its_next_step():
    x, y = torch.randn(2, 40, 2)
    weight = torch.nn.Parameter(x.clone())
    optimizer = torch.optim.SGD([weight], lr=0.1, momentum=0.5)
    for _ in range(3):
        weight.grad = -ESTIMATOR(weight.detach(), y)
        optimizer.step()
    options = {"steps": 3, "step_size": 0.1, "scheme": HeavyBall()}
    assert relative(fl.flow(x, y, ESTIMATOR, **options), weight) < 1e-5
    assert relative(fl.FlowLayer(ESTIMATOR, **options)(x, y), weight) < 1e-5


def test_a_scheme_that_never_pushes_is_refused():
    class Idle(fl.Scheme):
        def move(self, points, push, memory):
            return 0 * points, memory

    with pytest.raises(TypeError, match=r"Idle\.move must call push"):
        fl.flow(torch.eye(2), torch.eye(2), scheme=Idle())


def test_an_optimiser_with_a_scheme_is_refused():
    with pytest.raises(ValueError, match="only one of them"):
        fl.flow(torch.eye(2), torch.eye(2), steps=1, scheme=Heun(), optimizer=torch.optim.Adam)


@pytest.mark.parametrize("kind", [fl.NadarayaWatson, fl.SVGD])
def test_the_estimator_that_was_given_is_the_one_that_runs(kind):
    class Still(kind):
        def field(self, problem):
            field = super().field(problem)
            return field._replace(velocity=0 * field.velocity)

    x = torch.randn(20, 2)
    assert torch.equal(fl.flow(x, standard_log_density, Still(), steps=1), x)
