"""Warnings about set-ups in which the callback would lose its particles, or their spread."""

from typing import Any

import lightning.pytorch as pl
from torch import nn

from flowlayers._base.devices import readable
from flowlayers._base.notices import warn
from flowlayers._base.samples import Samples

_FEWEST_ROWS = 8  # in a class. Fewer give no steady spread.


def warn_of_lost_state(flow: Any, trainer: pl.Trainer, module: nn.Module) -> None:
    """For a `ParticleFlow` that is about to train."""
    in_model = any(part is flow.particles for part in module.modules())
    if not in_model and getattr(trainer.strategy, "_start_method", "popen") != "popen":
        warn(
            "lost particles",
            "Under spawn or fork, particles that the callback owns do not return to the main "
            "process. Make them an fl.Particles attribute of the model, and pass its name.",
        )
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    later = callbacks[callbacks.index(flow) :]
    if in_model and any(
        base.__name__ == "WeightAveraging" for c in later for base in type(c).__mro__
    ):
        warn(
            "averaging",
            "List ParticleFlow after WeightAveraging, or load_from_checkpoint will return the "
            "initial particles.",
        )


def warn_of_few_rows(particles: Samples, rows: int) -> None:
    """For the default flow, when no step's target will have more than `rows` rows."""
    labels, classes = particles.labels, 1
    if labels is not None and readable(labels):
        classes = labels.shape[-1] if labels.is_floating_point() else len(labels.unique())
    if rows < _FEWEST_ROWS * classes:
        warn(
            "few rows",
            f"Each step sees {rows} target row(s) for {classes} class(es). That is too few to show "
            "a spread, so the particles of a class may collapse. Leave queue_size at its default, "
            "or raise it.",
        )
