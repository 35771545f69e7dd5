"""Between a table's columns and the features that the imputer works on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._applications.imputation.chance import choose, uniform
from flowlayers._applications.imputation.scales import Scale
from flowlayers._base.samples import Cloud
from flowlayers._stats.scales import column_scales

_FARTHEST = 1e6  # standard deviations; squares of this still fit in float32
_SLACK = 1e-4  # standard deviations
_INDICATOR_SCALE = 0.5  # That of an even split. Their own scales would let rare levels dominate.
_MANY_LEVELS = 16  # Beyond this, local slopes for each level cost much, and are mostly noise.


class Coding(NamedTuple):
    """A numeric column is one standardised feature; a categorical one has an indicator a level.

    Every tensor has one entry a feature.
    """

    column: Tensor  # the column that it comes from
    level: Tensor  # the level that it indicates, or -1
    centre: Tensor
    scale: Tensor  # 0 for a constant
    low: Tensor  # bounds on a filled value, in the table's units
    high: Tensor
    scales: Mapping[int, Scale] = {}  # by column; these apply before the centre and the scale

    @classmethod
    def of(
        cls,
        table: Tensor,
        levels: Sequence[int],
        low: Tensor,
        high: Tensor,
        scales: Mapping[int, Scale] | None = None,
    ) -> "Coding":
        """Fit to `table`, (n, columns), whose column j holds numbers, or codes below levels[j]."""
        pairs = [(j, level) for j, n in enumerate(levels) for level in (range(n) if n else [-1])]
        column, level = torch.tensor(pairs, device=table.device).T
        scales = scales or {}
        values, numeric = _rescaled(_expand(table, column, level), column, scales), level < 0
        # Each feature is a sample of its own, in which a missing value has no weight.
        observed = ~values.isnan().T
        weights = observed.to(values) / observed.sum(1, keepdim=True)
        cells = values.where(observed.T, values.nanmedian(0).values).T[..., None]
        found = column_scales(Cloud(cells, weights), clean=True)
        scale = (found.scale * found.varies).flatten().where(numeric, _INDICATOR_SCALE)
        low, high = torch.where(numeric, low[column], 0), torch.where(numeric, high[column], 1)
        return cls(column, level, found.centre.flatten(), scale, low, high, scales)

    def encode(self, table: Tensor) -> Tensor:
        """The features of `table`, with NaN wherever their column has it."""
        return self._standardise(_expand(table, self.column, self.level))

    def decode(self, features: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The table, within bounds. Each level is the likeliest, or else drawn by `generator`."""
        values = self.values(features)
        table = values[:, self.level <= 0]
        for j in self.column[self.level == 0].tolist():
            probabilities = values[:, self.column == j]
            if generator is None:
                table[:, j] = probabilities.argmax(1)
            else:
                chances = uniform((len(probabilities), 1), probabilities, generator)
                table[:, j] = choose(probabilities + 1e-12, chances)[:, 0]
        return table

    def values(self, features: Tensor) -> Tensor:
        """Features, (..., d), in the table's units and within bounds."""
        values = features * self.scale + self.centre
        return _rescaled(values, self.column, self.scales, back=True).clamp(self.low, self.high)

    def bounds(self, *, slack: bool = True) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of each filled feature, with a little slack.

        So a feature that stops at one, even in float32, decodes to exactly its column's bound.
        """
        margin = _SLACK * slack
        return self._standardise(self.low) - margin, self._standardise(self.high) + margin

    def siblings(self) -> Tensor:
        """(d, d), whether two features come from one column, and so go missing together."""
        return self.column[:, None] == self.column

    def wide(self) -> Tensor:
        """(d,), whether a feature comes from a category with many levels."""
        return self.column.bincount()[self.column] > _MANY_LEVELS

    def _standardise(self, values: Tensor) -> Tensor:
        values = _rescaled(values, self.column, self.scales)
        features = torch.where(self.scale > 0, (values - self.centre) / self.scale, 0)
        return torch.where(values.isnan(), values, features.clamp(-_FARTHEST, _FARTHEST))


def _expand(table: Tensor, column: Tensor, level: Tensor) -> Tensor:
    values = table[:, column]
    return torch.where((level < 0) | values.isnan(), values, values == level)


def _rescaled(
    values: Tensor, column: Tensor, scales: Mapping[int, Scale], back: bool = False
) -> Tensor:
    """One value a feature, (..., d), from the table's units to their columns' scales, or back."""
    values = values.clone() if scales else values
    for feature, j in enumerate(column.tolist() if scales else ()):
        if j in scales:
            convert = scales[j].inverse if back else scales[j].forward
            values[..., feature] = convert(values[..., feature])
    return values
