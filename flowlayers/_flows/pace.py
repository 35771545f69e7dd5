"""How fast a flow anneals, as its progress from 0 to 1."""

_FASTEST, _SLOWEST = 1 / 100, 1 / 1000  # progress in one step
_CALM = 0.004  # Steps of this many bandwidths halve the pace.


def even_pace(steps: int) -> list[float]:
    """The progress at each of `steps` steps."""
    return [0.5] if steps == 1 else [index / (steps - 1) for index in range(steps)]


def settled_pace(progress: float, unrest: float, coarse: bool = False) -> float:
    """The next progress when the number of steps is free: slow while the particles still move.

    Mass can pass between distant modes only while the bandwidth spans the gap. A large sample
    has less noise to hide errors in, and its `coarse` steps are cheap, so it waits longer.
    """
    unrest = 4 * unrest if coarse else unrest
    return min(progress + max(_FASTEST / (1 + min(unrest / _CALM, 1e3) ** 2), _SLOWEST), 1.0)


def momentum(coarse: bool, unrest: float) -> float:
    """How much of the last step a flow with a free number of steps takes again.

    Samples large enough for a lattice reveal errors in the shares of modes that plain steps
    would take thousands of steps to mend. It waits until the first, long steps are over.
    """
    return 0.9 if coarse and unrest < 0.015 else 0.0
