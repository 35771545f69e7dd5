"""Sending a picture to a Trainer's loggers."""

from pathlib import Path
from typing import Any

import lightning.pytorch as pl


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
