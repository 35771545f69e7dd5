"""What `posterior` returns."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from flowlayers._base.extras import require
from flowlayers._posterior.diagnostics import Diagnostics
from flowlayers._posterior.variables import UNNAMED, Named, joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED, _PLOTTED = 20, 6  # coordinates, unless the user names some


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Samples from a posterior, and whether to trust them. Printing it gives a summary.

    Attributes:
        samples: one draw for each particle, in the form of the start.
        diagnostics: the evidence, and the `problems` that were found.
    """

    samples: Any
    diagnostics: Diagnostics

    @property
    def reliable(self) -> bool:
        """Whether every check passed."""
        return not self.diagnostics.problems

    def summary(self, *names: str) -> str:
        """A table of moments and quantiles, and the verdict.

        Args:
            names: variables such as "theta", or coordinates such as "theta[2]". By default, the
                first few coordinates of every variable.
        """
        labels, columns, hidden = self._columns(names, _PRINTED)
        ranks = [round(level * (len(columns) - 1)) for level in (0.05, 0.5, 0.95)]
        table = torch.stack([columns.mean(0), columns.std(0), *columns.sort(0).values[ranks]], 1)
        width = max(map(len, labels))
        titles = ("mean", "deviation", "5%", "median", "95%")
        lines = [" " * width + "".join(f"{title:>11}" for title in titles)]
        for label, row in zip(labels, table.tolist(), strict=True):
            lines.append(label.ljust(width) + "".join(f"{_rounded(x, row[1]):>11}" for x in row))
        if hidden:
            lines.append(f"and {hidden} more, which summary(name) shows")
        found = self.diagnostics
        verdict = f"{len(columns)} samples, after {found.gradients:,} gradients a chain"
        if not math.isnan(found.r_hat):
            verdict += f"; R-hat {found.r_hat:.2f}, {found.divergent:.1%} divergent"
        lines += ["", f"{'Reliable' if self.reliable else 'NOT RELIABLE'}: {verdict}."]
        for problem in found.problems.values():
            lines.append(textwrap.fill(problem, 88, initial_indent="- ", subsequent_indent="  "))
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, *names: str) -> Figure:
        """A pair plot of the `names`, as in `summary`. It needs the `plots` extra."""
        labels, columns, _ = self._columns(names, _PLOTTED)
        size = 1 + 1.5 * len(labels)
        figure = require("matplotlib.figure", "plots").Figure((size, size), layout="constrained")
        grid = figure.subplots(len(labels), len(labels), sharex="col", squeeze=False)
        for (row, up), (column, across) in itertools.product(
            enumerate(columns.T.numpy()), repeat=2
        ):
            axes = grid[row, column]
            if column > row:
                axes.set_visible(False)
            elif column == row:
                axes.hist(across, 25, color="tab:red", alpha=0.6)
                axes.set_yticks([])
            else:
                axes.scatter(across, up, s=6, color="tab:red", linewidths=0)
                axes.set_ylabel(labels[row])
            axes.set_xlabel(labels[column])
            axes.label_outer()
        if not self.reliable:
            figure.suptitle(f"Not reliable: {', '.join(self.diagnostics.problems)}")
        return figure

    def _columns(self, names: Sequence[str], most: int) -> tuple[list[str], Tensor, int]:
        """The chosen coordinates' labels and values, and how many a default choice leaves out."""
        values = self.samples if isinstance(self.samples, dict) else {UNNAMED: self.samples}
        labels = labels_of(values)
        places: dict[str, list[int]] = {}
        for index, (name, label) in enumerate(labels):
            places.setdefault(name, []).append(index)
            places[label] = [index]
        if unknown := [name for name in names if name not in places]:
            raise ValueError(f"The variables are {list(values)}; got {unknown}.")
        if names:
            chosen = [index for name in names for index in places[name]]
        else:  # Every variable gets a turn before any gets a second.
            turns = itertools.chain(*itertools.zip_longest(*(places[name] for name in values)))
            chosen = sorted([index for index in turns if index is not None][:most])
        hidden = 0 if names else len(labels) - len(chosen)
        return [labels[i][1] for i in chosen], joined(values).cpu().double()[:, chosen], hidden


def labels_of(values: Named) -> list[tuple[str, str]]:
    """For each column of `joined(values)`, its variable and a label such as "theta[2]"."""
    return [
        (name, f"{name}{list(index) if index else ''}")
        for name, value in values.items()
        for index in itertools.product(*map(range, value.shape[1:]))
    ]


def _rounded(value: float, deviation: float) -> str:
    """To about a hundredth of the deviation."""
    if not 1e-4 < deviation < 1e6 or not abs(value) < 1e6:
        return f"{value:.4g}"
    return f"{value:.{max(2 - math.floor(math.log10(deviation)), 0)}f}"
