"""A flow's state in the form that checkpoints hold: tensors and primitives, and no target row."""

from typing import Any

from flowlayers._flows.density.method import Oscillation
from flowlayers._flows.plain import Annealing
from flowlayers._flows.sample.state import Matching
from flowlayers._flows.state import State
from flowlayers._legacy.flows import upgraded_plan

_METHODS: dict[str, Any] = {"plain": Annealing, "sample": Matching, "density": Oscillation}


def stored_plan(state: State) -> dict[str, Any]:
    """What the method and the scheme remember."""
    own = {n: state.own._asdict() for n, kind in _METHODS.items() if isinstance(state.own, kind)}
    return {"own": own, "memory": state.memory}


def with_plan(state: State, plan: Any, version: int) -> State:
    """`state` with what `stored_plan` gave, in any format version. Other keys are ignored."""
    plan = upgraded_plan(plan, version)
    own = next((_METHODS[name](**parts) for name, parts in plan["own"].items()), None)
    return state._replace(own=own, memory=plan["memory"])
