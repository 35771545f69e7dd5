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
        accumulated, done = trainer.accumulate_grad_batches, batch_index + 1
        length = int(min(trainer.num_training_batches, 2**60))
        per_epoch = -(-length // accumulated)  # An epoch's last step may have fewer batches.
        taken = per_epoch if done == length else done // accumulated
        epochs, steps = divmod(taken + trainer.max_steps - trainer.global_step, per_epoch)
        limits.append(epochs * length + steps * accumulated - done)
    left = min(limits)
    return None if math.isinf(left) else max(int(left), 0)
