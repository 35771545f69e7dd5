"""A flow's state in the form that checkpoints hold: tensors and primitives, and no target row."""

from typing import Any

from flowlayers._flows.density.method import Oscillation
from flowlayers._flows.plain import Annealing
from flowlayers._flows.sample.state import Matching, Plan
from flowlayers._flows.state import State
from flowlayers._legacy.flows import upgraded_plan

_METHOD_STATES: dict[str, Any] = {"plain": Annealing, "sample": Matching, "density": Oscillation}


def stored_plan(state: State) -> dict[str, Any]:
    """What the method and the scheme remember."""
    method = {}
    for name, state_class in _METHOD_STATES.items():
        if isinstance(state.method_state, state_class):
            method[name] = state.method_state._asdict()
    if "sample" in method and state.method_state.plan is not None:
        method["sample"]["plan"] = state.method_state.plan._asdict()
    return {"method": method, "memory": state.memory, "stand_ins": state.stand_ins}


def with_plan(state: State, plan: Any, version: int) -> State:
    """`state` with what `stored_plan` gave, in any format version. Other keys are ignored."""
    plan = upgraded_plan(plan, version)
    state = state._replace(method_state=None, memory=plan["memory"], stand_ins=plan["stand_ins"])
    for name, fields in plan["method"].items():
        if name == "sample" and fields["plan"] is not None:
            fields = fields | {"plan": Plan(**fields["plan"])}
        state = state._replace(method_state=_METHOD_STATES[name](**fields))
    return state
