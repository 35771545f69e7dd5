"""The constants of the default flow to a sample, and what it remembers between steps."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import ClassBatch
from flowlayers._flows.sample.classes import at_queries, by_row
from flowlayers._flows.state import Schedule, particle_mean


@dataclass(frozen=True)
class SampleConstants:
    """`benchmarks/flows/ablation.py` switches off each rule by its constant.

    Lengths are in the target's column scales (sd), or in its spacing: the median distance from
    one of its rows to the nearest of another group.
    """

    # A check:
    apart: float = 3.0  # Standard errors that tell samples apart. Small samples need fewer.
    slight: float = 0.3  # sd: an affine map that sampling alone could explain
    still: float = 0.01  # sd: an affine map that need not be repeated at once
    retries: int = 16  # A hook or a feature map may undo part of a check, which is then repeated.
    rest: int = 10  # steps between checks

    # The annealing:
    schedule: Schedule = Schedule(fewest=30, most=200, calm=0.03)  # noqa: RUF009
    final_size: float = 20.0  # A target row ends up seeing so many others. Far fewer would copy.
    landed: float = 0.12  # spacings: the last bandwidth of a flow that is to land on the rows
    balanced_until: float = 0.85  # A particle that set out later would stop between modes.
    held_above: float = 0.3  # sd. Narrower steps do not shrink, and restoring would move modes.

    # Copies:
    copying: float = 1.1  # spacings. Narrower bandwidths draw particles onto single rows.
    nearest: float = 0.75  # spacings. A class stops when its median particle is this near a row.
    flags: float = 1 / 3  # The spacing counts so much wider in two-valued columns, once rounded.
    brake: float = 0.6  # A particle stops when one row is this much nearer to it than the next.

    # The verdict:
    short: float = 6.0  # standard errors between the samples that are worth a warning
    copies: float = 0.6  # spacings. So is a median particle that ends nearer than this to a row.


class Plan(NamedTuple):
    """What the flow knows of each class. All zeros stand for a class of which it knows nothing.

    For a `ClassBatch` the first three are (entries, particles), and the rest (entries,). Between
    steps all are written out by row, (batch, rows), since the target's next rows may have
    other classes, which are batched in another way.
    """

    target_potential: Tensor  # Sinkhorn's, of the transport from the particles to the target
    self_potential: Tensor  # the same from the particles to themselves
    log_weights: Tensor  # of `cluster_weights`
    active: Tensor  # whether the class anneals
    spacing: Tensor  # of its target's rows; 0 where copies are not to be avoided
    discrepancy: Tensor  # what its last annealing left, and another would leave again
    start: Tensor  # the bandwidths between which it anneals
    end: Tensor

    def bandwidth_at(self, progress: float) -> Tensor:
        """It falls geometrically. It is 1 for a class that has never annealed."""
        return (self.start * (self.end / self.start) ** progress).where(self.start > 0, 1)


class Matching(NamedTuple):
    """Where the flow stands. It checks, anneals, judges, and then rests until the next check."""

    plan: Plan | None  # by row
    phase: str  # what comes next: "check", "anneal", "judge" or "rest"
    wait: int = 0  # steps of rest before the next check
    may_copy: bool = False  # whether the annealing reaches bandwidths that copy target rows
    discrepancy: float = 0.0  # between the samples when last judged, in standard errors
    nearness: float = 1.0  # then, the distance to the nearest target row, in spacings


_ROW_FIELDS = ("target_potential", "self_potential", "log_weights")


def plan_of(batch: ClassBatch, stored: Plan | None) -> Plan:
    """A batch's part of the plan that is `stored` by row."""
    particles = batch.problem.particles
    fields = {}
    for name in Plan._fields:
        values = torch.zeros_like(batch.problem.queries.points[..., 0])
        if stored is not None:
            values = batch.take(getattr(stored, name).to(values)[..., None])[..., 0]
        if name in _ROW_FIELDS:
            fields[name] = values[:, : particles.points.shape[1]]
        else:
            fields[name] = particle_mean(particles, values)
    fields["active"] = fields["active"] > 0.5
    return Plan(**fields)


def plan_by_row(batches: list[ClassBatch], plans: list[Plan], queries: Tensor) -> Plan:
    """The inverse of `plan_of`, for a problem with these `queries`."""
    fields = {}
    for name in Plan._fields:
        parts = []
        for batch, plan in zip(batches, plans, strict=True):
            values = getattr(plan, name).to(queries.dtype)
            if name not in _ROW_FIELDS:
                values = values[:, None].expand(batch.problem.particles.points.shape[:2])
            parts.append(at_queries(batch.problem, values)[..., None])
        fields[name] = by_row(batches, parts, queries[..., :1])[..., 0].contiguous()
    fields["active"] = fields["active"] > 0.5
    return Plan(**fields)
