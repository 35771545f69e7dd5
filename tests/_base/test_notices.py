import ast
import warnings
from pathlib import Path

import pytest
import torch
from models import Holder, loader, noise, trainer

import flowlayers as fl


def lonely(label):
    """Two samples with a label that only one has. The warning quotes it."""
    labels = torch.arange(20) % 2
    return fl.Samples(noise(20, 2), labels=labels * label), fl.Samples(
        noise(20, 2, seed=1), labels=0 * labels
    )


@pytest.mark.parametrize("module", [fl.FlowLoss(), fl.FlowLayer(), fl.KernelDensity(bandwidth=1.0)])
def test_a_module_warns_once_of_a_cause_whose_numbers_change(module):
    with pytest.warns(fl.FlowWarning, match="Only one side") as caught:
        for label in range(1, 4):
            module(*lonely(label))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(("action", "times"), [("default", 1), ("always", 3)])
def test_so_does_a_function_on_one_line_unless_the_filters_say_otherwise(action, times):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action)
        for label in range(1, 4):
            fl.flow(*lonely(label), steps=1)
    assert len(caught) == times


def test_a_callbacks_warning_points_past_the_trainer_and_comes_once():
    batches = noise(6, 20, 2)
    batches[1, 3], batches[4, 7] = torch.nan, torch.inf
    with pytest.warns(fl.FlowWarning, match="skipped a step") as caught:
        trainer(fl.ParticleFlow("particles"), max_epochs=1).fit(Holder(), loader(batches))
    assert [w.filename for w in caught if w.category is fl.FlowWarning] == [__file__]


def test_the_package_warns_in_one_place_only():
    def warns(path):
        calls = (
            node.func
            for node in ast.walk(ast.parse(path.read_bytes()))
            if isinstance(node, ast.Call)
        )
        return any(ast.unparse(call) == "warnings.warn" for call in calls)

    assert [p.name for p in Path(fl.__file__).parent.rglob("*.py") if warns(p)] == ["notices.py"]
