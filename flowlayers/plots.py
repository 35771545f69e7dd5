"""Pictures of particles, fields and flows. Needs the `plots` extra.

Each function returns a matplotlib figure that pyplot does not track, so nothing needs closing:
call its `savefig`, or pass `ax` to draw into your own. Wider points show their first two columns.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from flowlayers._base.extras import require
from flowlayers._base.samples import Samples, as_samples

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["animation", "field", "image_grid", "scatter", "trajectories"]

_PARTICLES, _TARGET = "tab:red", "0.65"
_LEGEND = 10  # classes; after that the colours repeat


def scatter(
    particles: Tensor | Samples, target: Tensor | Samples | None = None, *, ax: Axes | None = None
) -> Figure:
    """The particles over the target; histograms, if they have one column.

    With labels, each class has a colour, and the target is pale.
    """
    figure, axes = _canvas(ax)
    given = {"target": target, "particles": particles}
    sides = {name: _rows(name, value) for name, value in given.items() if value is not None}
    labels = [labels for _, labels in sides.values() if labels is not None]
    classes = torch.cat(labels).unique().tolist() if labels else []
    for name, (points, own) in sides.items():
        pale = name == "target"
        if own is None:
            _draw(axes, points, name, _TARGET if pale else _PARTICLES, 1.0)
            continue
        for index, label in enumerate(classes):
            entry = None if pale or index >= _LEGEND else f"class {label}"
            _draw(axes, points[own == label], entry, f"C{index}", 0.2 if pale else 1.0)
    axes.legend(loc="upper right")
    return figure


def field(
    estimator: nn.Module,
    particles: Tensor | Samples,
    target: Any,
    *,
    arrows: int = 20,
    ax: Axes | None = None,
) -> Figure:
    """The estimator's velocity on a grid of `arrows` by `arrows`, over unlabelled 2-D samples."""
    points = as_samples("particles", particles).points
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(
            f"field draws particles of shape (n, 2); got {tuple(points.shape)}. Pick two columns."
        )
    figure, axes = _canvas(ax)
    scatter(particles, target if isinstance(target, Tensor | Samples) else None, ax=axes)
    ticks = [torch.linspace(low, high, arrows) for low, high in (axes.get_xlim(), axes.get_ylim())]
    grid = torch.cartesian_prod(*ticks)
    with torch.no_grad():
        velocity = estimator(particles, target, at=grid.to(points.device)).float().cpu()
    axes.quiver(*grid.T, *velocity.T, angles="xy", width=0.003)
    return figure


def trajectories(
    path: Tensor | Sequence[Tensor],
    target: Tensor | Samples | None = None,
    *,
    lines: int = 100,
    ax: Axes | None = None,
) -> Figure:
    """The tracks of `lines` particles, from their positions at each step, (steps, n, d).

    With one column, the horizontal axis is the step.
    """
    figure, axes = _canvas(ax)
    frames = torch.stack([_plane("path", frame) for frame in path])
    tracks = frames[:, :: math.ceil(frames.shape[1] / lines)]
    style = {"color": "tab:blue", "linewidth": 0.5, "alpha": 0.5}
    if frames.shape[-1] == 1:
        axes.plot(tracks[..., 0].numpy(), **style)
        axes.set_xlabel("step")
    else:
        scatter(frames[-1], target, ax=axes)
        axes.plot(tracks[..., 0].numpy(), tracks[..., 1].numpy(), **style)
    return figure


def animation(
    path: Tensor | Sequence[Tensor], target: Tensor | Samples | None = None, *, fps: float = 20
) -> FuncAnimation:
    """The particles in motion, from their positions at each step. Call `.save("flow.gif")`."""
    figure, axes = _canvas(None)
    frames = [_plane("path", frame) for frame in path]
    scatter(torch.cat(frames), target, ax=axes)
    limits = {"xlim": axes.get_xlim()} | (
        {"ylim": axes.get_ylim()} if frames[0].shape[1] > 1 else {}
    )

    def draw(index: int) -> None:
        axes.clear()
        scatter(frames[index], target, ax=axes)
        axes.set(title=f"step {index}", **limits)

    animate = require("matplotlib.animation", "plots").FuncAnimation
    return animate(figure, draw, len(frames), interval=1000 / fps)


def image_grid(
    images: Tensor,
    *,
    shape: Sequence[int] | None = None,
    columns: int = 10,
    value_range: tuple[float, float] = (0.0, 1.0),
    ax: Axes | None = None,
) -> Figure:
    """Images side by side: (n, h, w), (n, 1 or 3, h, w), or flat rows of `shape`, else square."""
    figure, axes = _canvas(ax)
    images = as_samples("images", images).points.detach().float().cpu()
    if images.ndim == 2:
        shape = shape or (math.isqrt(images.shape[1]),) * 2
        if math.prod(shape) == images.shape[1]:
            images = images.reshape(-1, *shape)
    images = images[:, None] if images.ndim == 3 else images
    if images.ndim != 4 or images.shape[1] not in (1, 3):
        raise ValueError(
            f"images must be (n, h, w) or (n, 1 or 3, h, w); got {tuple(images.shape)}. For flat "
            "rows, pass the shape of one image as shape=(h, w)."
        )
    low, high = value_range
    images = ((images - low) / (high - low)).clamp(0, 1)
    padding = (0, 1, 0, 1, 0, 0, 0, -len(images) % columns)
    cells = nn.functional.pad(images, padding).unflatten(0, (-1, columns))  # (row, column, c, h, w)
    sheet = cells.permute(0, 3, 1, 4, 2).flatten(0, 1).flatten(1, 2).squeeze(-1)
    axes.imshow(sheet.numpy(), cmap="gray_r", vmin=0, vmax=1, interpolation="nearest")
    axes.set_axis_off()
    return figure


def _canvas(ax: Any) -> tuple[Any, Any]:
    if ax is not None:
        return ax.figure, ax
    figure = require("matplotlib.figure", "plots").Figure(layout="constrained")
    return figure, figure.subplots()


def _draw(axes: Any, points: Tensor, label: str | None, colour: str, alpha: float) -> None:
    style = {"color": colour, "label": label}
    if points.shape[1] > 1:
        axes.scatter(*points.T, s=6, linewidths=0, alpha=alpha, **style)
    elif len(points):
        axes.hist(points[:, 0].numpy(), 40, density=True, alpha=0.6 * alpha, **style)


def _plane(name: str, value: Tensor | Samples) -> Tensor:
    return _rows(name, value)[0]


def _rows(name: str, value: Tensor | Samples) -> tuple[Tensor, Tensor | None]:
    """Two columns and the class of each row that is not padding; of a batch, its first entry."""
    sample = as_samples(name, value)
    points, labels = sample.points.detach(), sample.labels
    if points.ndim < 2:
        raise ValueError(f"{name} must have shape (n, d). Pass {name}.unsqueeze(-1).")
    points = points[0] if points.ndim == 3 else points.flatten(1)
    present: Any = slice(None)
    if sample.weights is not None:
        present = sample.weights.reshape(-1, len(points))[0] > 0
    if labels is not None:
        labels = labels.argmax(-1) if labels.is_floating_point() else labels.long()
        labels = labels.reshape(-1, len(points))[0][present].cpu()
    return points[present, :2].float().cpu(), labels
