"""How much of a Trainer's run is left."""

import math

import lightning.pytorch as pl


def batches_left(trainer: pl.Trainer, batch_index: int) -> int | None:
    """Training batches after the one that has just ended; None if the Trainer cannot know."""
    limits = [math.inf]
    if trainer.max_epochs is not None and trainer.max_epochs > 0:
        epochs = trainer.max_epochs - trainer.current_epoch
        limits.append(epochs * trainer.num_training_batches - batch_index - 1)
    if trainer.max_steps > 0:
        accumulated = trainer.accumulate_grad_batches
        steps = trainer.max_steps - trainer.global_step
        limits.append(steps * accumulated - (batch_index + 1) % accumulated)
    left = min(limits)
    return None if math.isinf(left) else max(int(left), 0)
