"""Migrations of particles, of the callback and of the metrics."""

from typing import Any

import torch
from torch import Tensor

from flowlayers._base.samples import Samples
from flowlayers._base.state import unsealed


def upgraded_course(old: dict[str, Any], version: int, stream: dict[str, Any]) -> dict[str, Any]:
    """What particles remember of their flow, given the stored form of an empty `stream`.

    The old queue serves the resumed run, and is not stored again.
    """
    if version == 1:
        plan = old["plan"]
        queue = {"rows": old["queue"], "stale": 0}
    else:
        plan = unsealed(old["plan"])
        queue = unsealed(old["queue"])
    return {
        "batches": old["batches"],
        "earlier_steps": 0 if version == 1 else plan["earlier_steps"],
        "steps": old["steps"],
        "progress": old["progress"],
        "movement": old["unrest"],
        "plan": plan,
        "groups": None,
        "stream": stream | {"recent": queue["rows"], "stale": queue["stale"]},
        "save_queue": False,
    }


def upgraded_callback(old: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled `ParticleFlow`."""
    dropped = ("_stepper", "_ready", "_fixed", "_checked")
    new = {key: value for key, value in old.items() if key not in dropped}
    if "_stepper" in old:  # formats 1 and 2
        new["_options"] = old["_stepper"]
    return new | {"save_queue": False}


def upgraded_metric(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled metric. Up to format 3 its fixed rows were buffers."""
    buffers = dict(stored["_buffers"])
    names = ("training_rows", "reference_points", "reference_weights", "reference_labels")
    rows, points, weights, labels = (buffers.pop(name, None) for name in names)
    if rows is not None or points is not None:
        stored = stored | {
            "_fixed": Samples.unchecked(points if rows is None else rows, weights, labels)
        }
    return stored | {"_buffers": buffers}


def upgraded_rows(state: list[Tensor]) -> list[Tensor]:
    """One side's state. Up to format 3 it had four parts, with no groups and no places."""
    if len(state) != 4:
        return state
    return [*state, state[0][:0], torch.arange(len(state[0]), device=state[0].device)]
