"""Drawing the particles, and sending a picture to a Trainer's loggers."""

from pathlib import Path
from typing import Any

import lightning.pytorch as pl

from flowlayers import plots
from flowlayers._base.samples import Samples
from flowlayers._training.particles import Particles

_IMAGES = 60  # the most that a picture shows


def show(
    trainer: pl.Trainer, name: str, particles: Particles, target: Any, plot: Any, images: bool
) -> None:
    """On the first rank, log the user's `plot` of the particles, or else `picture`."""
    if not trainer.is_global_zero:
        return
    target = target if isinstance(target, Samples) else None
    if plot is None:
        title = f"{name}, step {particles.steps}"
        figure = picture(particles.samples, target, title, images=images)
    else:
        figure = plot(particles.points, None if target is None else target.points)
    log_figure(trainer, name, figure, particles.steps)


def picture(particles: Samples, target: Samples | None, title: str, *, images: bool) -> Any:
    """A grid if the rows are `images` with two or three dimensions, and else a scatter plot."""
    if images and particles.points.ndim in (3, 4):
        shown = particles.points[:_IMAGES].nan_to_num()
        if shown.ndim == 4 and shown.shape[1] != 3:
            shown = shown.mean(1)
        low, high = map(float, (shown if target is None else target.points.nan_to_num()).aminmax())
        figure = plots.image_grid(shown, value_range=(low, max(high, low + 1e-12)))
    else:
        figure = plots.scatter(particles, target)
    figure.axes[0].set_title(title)
    return figure


def log_figure(trainer: pl.Trainer, name: str, figure: Any, step: int) -> None:
    """Give `figure` to each logger that takes pictures; if none does, write a PNG file."""
    taken = False
    for logger in trainer.loggers:
        experiment = getattr(logger, "experiment", None)
        if hasattr(experiment, "add_figure"):  # TensorBoard
            experiment.add_figure(name, figure, step, close=False)  # type: ignore[union-attr]
        elif hasattr(logger, "log_image"):  # Weights & Biases
            logger.log_image(name, [figure])
        else:
            continue
        taken = True
    if not taken:
        # Not trainer.log_dir, which broadcasts, and so hangs when one rank alone asks for it.
        folder = Path(getattr(trainer.logger, "log_dir", None) or trainer.default_root_dir)
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name.replace('/', '_')}_{step:06d}.png")
