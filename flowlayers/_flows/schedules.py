"""How fast a flow anneals, as its progress from 0 to 1."""

from dataclasses import dataclass

from flowlayers._flows.state import State

_FASTEST, _SLOWEST = 1 / 100, 1 / 1000  # progress in one step
_CALM = 0.004  # Steps of this many bandwidths halve the pace.


@dataclass(frozen=True)
class Constant:
    """No annealing: for steps that are taken one at a time, as a loss takes them."""

    value: float = 1.0

    def progress(self, state: State) -> float:
        return self.value


@dataclass(frozen=True)
class Paced:
    """Even over the steps that are left. If their number is open, slow while particles move."""

    def progress(self, state: State) -> float:
        if state.steps == 0:
            return 0.5 if state.left == 1 else 0.0
        if state.left is not None:
            return state.progress + (1 - state.progress) / max(state.left, 1)
        pace = _FASTEST / (1 + min(state.movement / _CALM, 1e3) ** 2)
        return min(state.progress + max(pace, _SLOWEST), 1.0)


Schedule = Constant | Paced


def momentum(coarse: bool, movement: float) -> float:
    """How much of the last step a flow with a free number of steps takes again.

    Samples large enough for a lattice reveal errors in the shares of modes that plain steps
    would take thousands of steps to mend. It waits until the first, long steps are over.
    """
    return 0.9 if coarse and movement < 0.06 else 0.0
