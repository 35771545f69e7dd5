"""A fitted imputer: a flowed copy of the table, and regressions among its rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._applications.imputation import gaussian
from flowlayers._applications.imputation.chance import uniform
from flowlayers._applications.imputation.coding import Coding
from flowlayers._applications.imputation.columnwise import columnwise_flow
from flowlayers._applications.imputation.local import LocalRegression
from flowlayers._applications.imputation.moments import MomentHold
from flowlayers._applications.imputation.paper import paper_flow
from flowlayers._applications.imputation.records import places_among, without_duplicates
from flowlayers._applications.imputation.scales import Scale
from flowlayers._applications.imputation.selection import choose_neighbours, choose_scales
from flowlayers._base.progress import steps_of
from flowlayers._base.samples import Cloud
from flowlayers._stats.point_masses import column_point_masses

STEPS = {"columnwise": 20, "paper": 50}  # the methods, and how many steps each takes by default
MOST_FEATURES = 1024  # Every row costs a factorisation of up to this size.
_BLOCK = 2048  # rows that flow together
_CAUTION = 20.0  # Fewer particles than this, or than two a feature, are moved gently.
_SMEARING = 256  # residuals, over which a mean on another scale is taken in the table's units
_POOL = 16  # draws from which a table's expected covariance is taken
_FEWEST_OBSERVED = 32  # Each column keeps this many cells when the reference is a subset.


class Imputer(NamedTuple):
    """Fills float64 tables, (n, columns), with NaN for a missing cell and codes from 0 for levels.

    >>> x = torch.linspace(-1, 1, 200, dtype=torch.float64)
    >>> table = torch.stack([x, x.square()], 1)
    >>> table[::4, 1] = torch.nan
    >>> imputer = Imputer.fit(table, [0, 0], table.new_zeros(2) - 1, table.new_ones(2))
    >>> round(imputer.estimate(table.new_tensor([[0.5, torch.nan]]))[0, 1].item(), 2)
    0.25
    """

    coding: Coding
    method: str
    steps: int
    missing: Tensor  # (m, d) the missing cells of the reference rows
    reference: Tensor  # (copies, m, d) their features, filled by the flow
    covariance: Tensor  # (d, d)
    mean_neighbours: int
    draw_neighbours: int
    wide: Tensor  # (d,) features with global slopes

    @classmethod
    def fit(
        cls,
        table: Tensor,
        levels: Sequence[int],
        low: Tensor,
        high: Tensor,
        *,
        method: str = "columnwise",
        steps: int | None = None,
        rescale: bool = True,
        most_rows: int = 4096,
        seed: int = 0,
        progress: bool = False,
    ) -> "Imputer":
        """Fit to a table with an observed cell in every column.

        `levels` counts each column's categories, with 0 for a numeric column. `low` and `high`
        bound each column's filled values. `rescale` lets a column take a logarithmic or rank scale.
        """
        generator = torch.Generator().manual_seed(seed)
        steps = STEPS[method] if steps is None else steps
        table = without_duplicates(table, levels)
        kept = table[_reference_rows(table, most_rows, generator)]
        scales = choose_scales(kept, levels, low, high) if rescale else {}
        coding = Coding.of(table, levels, low, high, scales)
        rows = coding.encode(kept)
        missing, bounds, wide = rows.isnan(), coding.bounds(), coding.wide()
        start = gaussian.fit_gaussian(rows, coding.siblings(), wide, progress)

        if not missing.any():
            fillings = [rows]
        elif method == "paper":
            fillings = [paper_flow(rows, bounds, steps, generator, progress)]
        else:
            copies = _copies(len(rows))
            residual_map = gaussian.residual_map(start.covariance, coding.siblings())
            fillings = [
                columnwise_flow(
                    drawn, missing, residual_map, bounds, steps=steps, progress=progress
                )
                for drawn in gaussian.draw(rows, start, copies, generator)
            ]
        valid = torch.stack([coding.encode(coding.decode(t, generator)) for t in fillings])
        reference = torch.where(missing, valid, rows)

        regression = LocalRegression(reference, missing, start.covariance, wide)
        neighbours = choose_neighbours(rows, regression, coding, generator, progress)
        return cls(coding, method, steps, missing, reference, start.covariance, *neighbours, wide)

    def estimate(self, table: Tensor, progress: bool = False) -> Tensor:
        """`table` with each missing cell at its conditional mean, or likeliest level."""
        filled = table.clone()
        regression = self._regression()
        rescaled = list(self.coding.scales)
        count = _SMEARING if rescaled else 0
        chances = (torch.arange(count).to(table) + 0.5) / _SMEARING
        for block in steps_of(_blocks(table, _BLOCK // (1 + count // _POOL)), "Filling", progress):
            rows = self.coding.encode(table[block])
            means, draws = regression(
                rows, self._places(rows), self.mean_neighbours, chances.expand(len(rows), -1)
            )
            estimates = self.coding.decode(means)
            if rescaled:  # Duan's smearing estimate: a mean of logarithms would be too small.
                averages = self.coding.values(draws).mean(0)[:, self.coding.level <= 0]
                estimates[:, rescaled] = averages[:, rescaled]
            filled[block] = estimates
        return torch.where(table.isnan(), filled, table)

    def draw(self, table: Tensor, count: int, seed: int, progress: bool = False) -> Tensor:
        """`count` random fillings of `table`: (count, n, columns)."""
        generator = torch.Generator().manual_seed(seed)
        filled = table.repeat(count, 1, 1)
        jobs = [(block, i) for block in _blocks(table, _BLOCK) for i in range(count)]
        regression, bounds = self._regression(), self.coding.bounds()
        for block, i in steps_of(jobs, "Drawing", progress):
            if i == 0:
                rows = self.coding.encode(table[block])
                places = self._places(rows)
                chances = uniform((len(rows), max(count, _POOL)), rows, generator)
                means, starts = regression(rows, places, self.draw_neighbours, chances)
                pool = starts[:_POOL].clamp(*bounds)
                hold = MomentHold(means.clamp(*bounds), pool, rows.isnan())
            flowed = self._flow(rows, starts[i], hold, places, generator)
            filled[i, block] = self.coding.decode(flowed, generator)
        return torch.where(table.isnan(), filled, table)

    def state(self) -> dict[str, Any]:
        """Tensors and primitives only, so that stored state names no class of this package."""
        scales = {j: tuple(scale) for j, scale in self.coding.scales.items()}
        return self._asdict() | {"coding": self.coding._asdict() | {"scales": scales}}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Imputer":
        scales = {j: Scale(*scale) for j, scale in state["coding"]["scales"].items()}
        return cls(**state)._replace(coding=Coding(**state["coding"])._replace(scales=scales))

    def _regression(self) -> LocalRegression:
        return LocalRegression(self.reference, self.missing, self.covariance, self.wide)

    def _flow(
        self,
        rows: Tensor,
        start: Tensor,
        hold: MomentHold,
        places: Tensor,
        generator: torch.Generator,
    ) -> Tensor:
        """Flow the missing cells of `rows`, beside the reference rows that are not among them."""
        others = ~torch.isin(torch.arange(len(self.missing), device=places.device), places)
        missing, bounds = torch.cat([rows.isnan(), self.missing[others]]), self.coding.bounds()
        table = torch.cat([start, self.reference[0, others]])
        if self.method == "paper":
            incomplete = table.masked_fill(missing, torch.nan)
            return paper_flow(incomplete, bounds, self.steps, generator)[: len(rows)]
        return columnwise_flow(
            table,
            missing,
            gaussian.residual_map(self.covariance, self.coding.siblings()),
            bounds,
            steps=self.steps // 2,
            moving=len(rows),
            caution=min(2 * rows.shape[1], _CAUTION),
            hold=hold,
            pinned=self._on_point_masses(start.clamp(*bounds)),
        )

    def _on_point_masses(self, rows: Tensor) -> Tensor:
        """The cells that sit on a much used bound, such as zero. A flow would smear them."""
        observed = self.reference[0].masked_fill(self.missing, torch.nan)
        bounds = torch.stack(self.coding.bounds(slack=False))
        common = column_point_masses(Cloud(observed[None]), bounds[None])[0]
        return ((rows == torch.stack(self.coding.bounds())[:, None]) & common[:, None]).any(0)

    def _places(self, rows: Tensor) -> Tensor:
        """Each row's own place in the reference, or −1. Its filled cells there are only noise."""
        return places_among(rows, self.reference[0].masked_fill(self.missing, torch.nan))


def _reference_rows(table: Tensor, most: int, generator: torch.Generator) -> Tensor:
    """At most `most` rows in random order: none empty, and some with each rarely seen column."""
    used = ~table.isnan().all(1)
    # Where no subset is drawn, empty rows take no random numbers, and so change no result.
    rows = used.nonzero()[:, 0] if used.sum() <= most else torch.arange(len(used)).to(used.device)
    order = rows[uniform((len(rows),), table, generator).argsort()]
    order = order[used[order]]
    observed = ~table[order].isnan()
    turn = observed.cumsum(0).masked_fill(~observed, _FEWEST_OBSERVED + 1).amin(1)
    kept = turn.clamp_max(_FEWEST_OBSERVED + 1).argsort(stable=True)
    return order[kept[: max(most, int((turn == 1).sum()))].sort().values]


def _copies(rows: int) -> int:
    """A short table is filled several times, which averages out the noise of the draws."""
    return min(2 * round(1000 / rows), 8) or 1


def _blocks(table: Tensor, size: int) -> Sequence[Tensor]:
    """The rows that have missing cells, in blocks of about one size."""
    incomplete = table.isnan().any(1).nonzero()[:, 0]
    return incomplete.tensor_split(-(-len(incomplete) // size)) if len(incomplete) else ()
