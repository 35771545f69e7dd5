"""Migrations of a pickled `FlowLoss` and its queue."""

from typing import Any

from flowlayers._base.ranks import Ranks


def upgraded_loss(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `FlowLoss` in the present format."""
    # Format 1 had no options for these, and up to format 3 a counter was stored only once used.
    state = {"normalize": False, "backend": "auto", "_calls": 0, "_seed": None} | state
    if not isinstance(state.get("_group"), Ranks):  # Format 2 had True for all ranks.
        state["_group"] = Ranks(True)
    return {key: value for key, value in state.items() if key not in ("_seen", "_expects_twins")}
