"""Migrations of particles and of the callback."""

from typing import Any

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
