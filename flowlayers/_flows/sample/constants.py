"""The constants of the default flow to a sample. `benchmarks/flows/ablation.py` varies them."""

from dataclasses import dataclass

from flowlayers._flows.schedules import Schedule


@dataclass(frozen=True)
class SampleConstants:
    """Lengths are in the target's deviations, or in the median gap between its nearest rows."""

    # A check:
    apart: float = 3.0  # Standard errors that tell samples apart. Small samples need fewer.
    slight: float = 0.3  # deviations: an affine map that sampling alone could explain
    still: float = 0.01  # deviations: an affine map that need not be repeated at once
    retries: int = 16  # A hook or a feature map may undo part of a check, which is then repeated.
    rest: int = 10  # steps between checks

    # The annealing:
    schedule: Schedule = Schedule(fewest=30, most=200, calm=0.03)  # noqa: RUF009
    final_size: float = 20.0  # A target row ends up seeing so many others. Far fewer would copy.
    landed: float = 0.12  # gaps: the last bandwidth of a flow that is to land on the rows
    balanced_until: float = 0.85  # A particle that set out later would stop between modes.
    held_above: float = 0.3  # deviations. Narrower steps do not shrink; holding would move modes.

    # Copies:
    copying: float = 1.1  # gaps. Narrower bandwidths draw particles onto single rows.
    nearest: float = 0.75  # gaps. A class stops when its median particle comes this near to a row.
    flags: float = 1 / 3  # Gaps count so much wider in two-valued columns, which get rounded.
    brake: float = 0.6  # A particle stops when one row is this much nearer to it than the next.

    # The verdict:
    short: float = 6.0  # standard errors between the samples that are worth a warning
    copies: float = 0.6  # gaps. So is a median particle that ends nearer than this to a row.
