import importlib.util
import logging
import os

import pytest
import torch

os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
torch.set_num_threads(1)
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
if importlib.util.find_spec("hypothesis"):  # `make test-gpu` does without it.
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, database=None, deadline=None, max_examples=15
    )
    settings.load_profile("seeded")

PRESENT = {"cpu": True, "cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
if not PRESENT["cuda"]:  # Triton reads this when it is first imported.
    os.environ.setdefault("TRITON_INTERPRET", "1")


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(params=[name for name, present in PRESENT.items() if present])
def device(request):
    """Every kind of device that this machine has."""
    return torch.device(request.param)


@pytest.fixture
def triton_device():
    """Where Triton's kernels run: on a GPU, or else on the CPU, in its interpreter.

    There they compute as a GPU does.
    """
    pytest.importorskip("triton")
    from mimicked_cuda import gpu_arithmetic

    from flowlayers._ops.backends import optional

    with gpu_arithmetic():
        yield torch.device("cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda")
    assert not optional.faults, "The torch path has stood in for a kernel."


def pytest_addoption(parser):
    parser.addoption("--zero-field", action="store_true", help="every test of quality must fail")


def pytest_collection_modifyitems(config, items):
    """With --zero-field, a test that is marked `needs_field` and still passes counts as failed."""
    if not config.getoption("--zero-field"):
        return
    for item in items:
        if item.get_closest_marker("needs_field"):
            item.add_marker(pytest.mark.xfail(strict=True, reason="It must fail with no field."))


@pytest.fixture(autouse=True)
def sabotage(request, monkeypatch):
    """With --zero-field no estimator moves anything, which shows the tests that do not need one."""
    if not request.config.getoption("--zero-field"):
        return
    import flowlayers as fl

    for kind in (fl.LocalLinear, fl.LocalQuadratic, fl.KernelDensity, fl.NadarayaWatson, fl.SVGD):

        def zeros(self, problem, field=kind.field):
            result = field(self, problem)
            return result._replace(velocity=0 * result.velocity)

        monkeypatch.setattr(kind, "field", zeros)

    def no_step(problem, progress, seed):
        points = problem.particles.points
        return 0 * points, torch.ones_like(points[..., 0])

    monkeypatch.setattr("flowlayers._flows.sample.method.landmark_step", no_step)
