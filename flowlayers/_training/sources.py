"""Finding the particles in a model, and a step's target in what training gives."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from flowlayers._base.samples import Samples
from flowlayers._training.particles import Particles


def from_batch(batch: Any, labelled: bool) -> Any:
    """The batch itself, or x of (x, y, ...), with y as labels if the particles are `labelled`."""
    if isinstance(batch, Mapping) and len(batch) == 1:
        (batch,) = batch.values()
    if isinstance(batch, list | tuple) and batch and isinstance(batch[0], Tensor | Samples):
        if labelled and len(batch) > 1 and isinstance(batch[0], Tensor):
            return Samples(batch[0], labels=batch[1])
        return batch[0]
    if batch is None or isinstance(batch, Tensor | Samples):
        return batch
    raise TypeError(
        "With target=None each batch must be a tensor, fl.Samples, or a tuple that starts with "
        f"one; got {type(batch).__name__}. Pass target=lambda batch: ..., or the name of a key."
    )


def from_name(name: str, outputs: Any, batch: Any, module: nn.Module) -> Any:
    """A key of `training_step`'s output or of the batch, or else an attribute of the module.

    It is None if `training_step` skipped this batch.
    """
    for source in (outputs, batch):
        if isinstance(source, Mapping) and name in source:
            return source[name]
    found = _attribute(module, name)
    if found is not None or outputs is None or (isinstance(outputs, Mapping) and not outputs):
        return found
    keys = sorted(outputs) if isinstance(outputs, Mapping) else ["loss"]
    raise ValueError(
        f"target={name!r} is not a key of training_step's output, which has {keys}, nor an "
        f"attribute of the model. Return {{'loss': loss, {name!r}: ...}} from training_step."
    )


def from_function(function: Callable[[Any], Any], batch: Any) -> Any:
    """`function(batch)`. A log-density in its place is a likely slip, so errors mention it."""
    hint = "If it is a log-density, give ParticleFlow estimator=fl.NadarayaWatson()."
    try:
        target = function(batch)
    except (AttributeError, IndexError, TypeError) as error:
        raise TypeError(f"Calling target(batch) failed: {error}. {hint}") from error
    if isinstance(target, Tensor) and target.ndim == 1:
        raise ValueError(
            f"target(batch) must give a sample (n, d); got shape {tuple(target.shape)}. For points "
            f"on a line, use unsqueeze(-1). {hint}"
        )
    return target


def particles_of(module: nn.Module, name: str) -> Particles:
    """The `Particles` attribute with this dotted name."""
    found = _attribute(module, name)
    if not isinstance(found, Particles):
        names = [path for path, part in module.named_modules() if isinstance(part, Particles)]
        got = "has no such attribute" if found is None else f"has a {type(found).__name__} there"
        raise ValueError(
            f"ParticleFlow looks for fl.Particles at {name!r}, but the model {got}; its Particles "
            f"are {names}. Set self.{name} = fl.Particles(start) in the model's __init__."
        )
    return found


def _attribute(module: nn.Module, path: str) -> Any:
    """The attribute with this dotted name, or None."""
    found: Any = module
    for name in path.split("."):
        found = getattr(found, name, None)
    return found
