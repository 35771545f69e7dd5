"""Where each step's target comes from: one small class for each form of `target=`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from flowlayers._base.densities import Score
from flowlayers._base.samples import Samples


class Source:
    """Gives a sample, a density, or None for a batch that has no target."""

    def next(self, batch: Any, outputs: Any) -> Any:
        """The target for this batch, of which `training_step` made `outputs`."""
        raise NotImplementedError

    def reads_batch(self, batch: Any, outputs: Any) -> bool:
        """Whether that target is the data set's own rows, which no training can change."""
        return False


@dataclass
class Fixed(Source):
    """The same density at every step, or the same rows."""

    target: Any  # as a method takes it, checked once
    samples: Samples | None = None  # the rows of all ranks

    def next(self, batch: Any, outputs: Any) -> Any:
        return self.target


class Lost(Source):
    """Stands for fixed rows that a pickle left out."""

    def next(self, batch: Any, outputs: Any) -> Any:
        raise ValueError(
            "This ParticleFlow comes from a pickle, which holds no target rows. Give them again "
            "with flow.target = rows, or build it with save_queue=True before pickling."
        )


@dataclass
class Batch(Source):
    """The batch itself, or x of (x, y, ...), with y as labels if the particles are labelled."""

    labelled: bool

    def next(self, batch: Any, outputs: Any) -> Any:
        if isinstance(batch, Mapping) and len(batch) == 1:
            (batch,) = batch.values()
        if isinstance(batch, list | tuple) and batch and isinstance(batch[0], Tensor | Samples):
            if self.labelled and len(batch) > 1 and isinstance(batch[0], Tensor):
                return Samples(batch[0], labels=batch[1])
            return batch[0]
        if batch is None or isinstance(batch, Tensor | Samples):
            return batch
        raise TypeError(
            "The target must be a torch.Tensor, fl.Samples, or a tuple that starts with one; got "
            f"{type(batch).__name__}. Give ParticleFlow target=lambda batch: ..., or the name of "
            "a key."
        )

    def reads_batch(self, batch: Any, outputs: Any) -> bool:
        return True


@dataclass
class Named(Source):
    """A key of `training_step`'s output or of the batch, or else an attribute of the model."""

    name: str
    model: nn.Module | None
    takes_scores: bool  # If so, a function is a log-density. If not, it is one of the batch.

    def next(self, batch: Any, outputs: Any) -> Any:
        found = self._found(batch, outputs)
        if callable(found) and not (self.takes_scores or isinstance(found, Score)):
            return Function(found).next(batch, outputs)
        return found

    def reads_batch(self, batch: Any, outputs: Any) -> bool:
        return self._is_in(batch) and not self._is_in(outputs)

    def _found(self, batch: Any, outputs: Any) -> Any:
        for mapping in (outputs, batch):
            if self._is_in(mapping):
                return mapping[self.name]
        if self.model is None:
            raise ValueError(f"target={self.name!r} is not a key of this batch, {list(batch)}.")
        found = attribute(self.model, self.name)
        skipped = outputs is None or (isinstance(outputs, Mapping) and not outputs)
        if found is not None or skipped:
            return found
        keys = sorted(outputs) if isinstance(outputs, Mapping) else ["loss"]
        raise ValueError(
            f"target={self.name!r} is not a key of training_step's output, which has {keys}, nor "
            f"an attribute of the model. Return {{'loss': loss, {self.name!r}: ...}} from "
            "training_step."
        )

    def _is_in(self, mapping: Any) -> bool:
        return isinstance(mapping, Mapping) and self.name in mapping


@dataclass
class Function(Source):
    """`function(batch)`. A log-density in its place is a likely slip, so errors mention it."""

    function: Callable[[Any], Any]

    def next(self, batch: Any, outputs: Any) -> Any:
        hint = "If it is a log-density, give ParticleFlow estimator=fl.NadarayaWatson()."
        try:
            target = self.function(batch)
        except (AttributeError, IndexError, TypeError) as error:
            raise TypeError(f"Calling target(batch) failed: {error}. {hint}") from error
        if isinstance(target, Tensor) and target.ndim == 1:
            raise ValueError(
                f"target(batch) must give a sample (n, d); got shape {tuple(target.shape)}. For "
                f"points on a line, use unsqueeze(-1). {hint}"
            )
        return target


def attribute(module: nn.Module, path: str) -> Any:
    """The attribute with this dotted name, or None."""
    found: Any = module
    for name in path.split("."):
        found = getattr(found, name, None)
    return found
