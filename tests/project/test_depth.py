"""A reader can follow a call: none is more than 24 of the library's frames deep."""

import sys
from pathlib import Path

import pytest
import torch
from reference import ring, standard_log_density

import flowlayers as fl

PACKAGE = str(Path(fl.__file__).parent)
CALLS = {
    "the default flow": lambda x, y: fl.flow(x, y, steps=3),
    "with classes": lambda x, y: fl.flow(
        *(fl.Samples(t, labels=torch.arange(len(t)) % 2) for t in (x, y)), steps=2
    ),
    "to a density": lambda x, y: fl.flow(x, standard_log_density, steps=2),
    "among features": lambda x, y: fl.flow(
        x, y, fl.FeatureSpace(None, torch.nn.Linear(x.shape[1], 40)), steps=2
    ),
    "Euler": lambda x, y: fl.flow(x, y, fl.LocalLinear(bandwidth=3.0), scheme="euler", steps=1),
    "Hellinger": lambda x, y: fl.flow(x, y, fl.LocalLinear("hellinger"), step_size=0.1, steps=1),
    "by cv": lambda x, y: fl.flow(x, y, fl.LocalLinear(bandwidth="cv"), steps=1),
    "the loss": fl.FlowLoss(fl.LocalLinear()),
    "the loss by cv": fl.FlowLoss(fl.LocalLinear(bandwidth="cv")),
    "the loss to a density": lambda x, y: fl.FlowLoss(fl.SVGD())(x, standard_log_density),
}


@pytest.mark.filterwarnings("ignore::flowlayers.FlowWarning")
@pytest.mark.parametrize("d", [2, 140])
@pytest.mark.parametrize("name", CALLS)
def test_no_call_is_deep(name, d):
    stack, deepest = [], []

    def watch(frame, event, _):
        if frame.f_code.co_filename.startswith(PACKAGE) and event in ("call", "return"):
            stack.append(frame.f_code.co_name) if event == "call" else stack.pop()
            deepest[:] = max(deepest, stack, key=len)

    x, y = torch.randn(260, d), ring(260, d) ** 3
    sys.setprofile(watch)
    try:
        CALLS[name](x, y)
    finally:
        sys.setprofile(None)
    assert 10 < len(deepest) <= 24, " ".join(deepest)
