"""The Lightning callback that moves particles as a model trains."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from flowlayers import plots
from flowlayers._base.checks import count
from flowlayers._base.densities import Score, is_density
from flowlayers._base.notices import once
from flowlayers._base.queue import latest
from flowlayers._base.ranks import broadcast, gather_samples, world_size
from flowlayers._base.samples import NotFinite, Samples, as_samples, check_rows_finite
from flowlayers._base.state import FORMAT_VERSION, check_version
from flowlayers._flows.flow import Hook, hooked
from flowlayers._flows.schemes import Scheme
from flowlayers._flows.state import State
from flowlayers._flows.stepper import Stepper, check_step_size
from flowlayers._training import targets
from flowlayers._training.figures import log_figure
from flowlayers._training.particles import Particles
from flowlayers._training.schedule import batches_left

_QUEUE_ROWS = 2048


class ParticleFlow(pl.Callback):
    """Takes a step of a flow after each training batch.

    It logs `<name>/step_length`, `<name>/bandwidth` and `<name>/effective_size`. The bandwidth
    "auto" anneals over the Trainer's run. A step that would give NaN is skipped with a warning.

    Args:
        particles: the name of a `Particles` attribute of the model, which is the form to prefer.
            Given a tensor or `Particles`, the callback owns and saves them itself.
        target: None takes each batch, or the first entry of a tuple (and the second as labels, if
            the particles have labels). A tensor or `Samples` is a fixed target. A string is a key
            of `training_step`'s output or of the batch, or else an attribute of the model. A
            function maps the batch to the target; but for `NadarayaWatson` and `SVGD` it is the
            log-density. A torch Distribution or `fl.Score` is a density too.
        estimator, step_size, scheme, hook: as for `fl.flow`.
        every_n_batches: step after every so many batches, however gradients accumulate.
        anneal_steps: anneal over this many steps instead of the Trainer's run. With neither, the
            bandwidth falls as fast as the particles settle.
        queue_size: add recent target rows to each batch, up to this many in all; they are in the
            checkpoint. By default 2048 with the bandwidth "auto", and otherwise none.
        gather: with a process group, use the target rows of all ranks, share the work among them,
            and keep their particles equal.
        plot_every: every so many steps, send a picture to the logger, or else to a PNG file.
        plot: a function from (points, target) to a matplotlib figure; by default a scatter plot.
        name: for the logs and the checkpoint; by default the attribute's name, or "particles".

    Example:
        Without a Trainer, call `step`:

        >>> flow = ParticleFlow(torch.zeros(50, 1), torch.linspace(4, 6, 50)[:, None])
        >>> for _ in range(20):
        ...     points = flow.step()
        >>> round(float(points.mean()))
        5
    """

    def __init__(
        self,
        particles: str | Tensor | Samples | Particles,
        # Callable stands before str so that LightningCLI resolves import paths.
        target: Callable[..., Any] | str | Tensor | Samples | Distribution | None = None,
        estimator: nn.Module | None = None,
        *,
        step_size: float | Tensor | None = None,
        every_n_batches: int = 1,
        scheme: str | Scheme = "proximal",
        hook: Hook | None = None,
        anneal_steps: int | None = None,
        queue_size: int | None = None,
        gather: bool = True,
        plot_every: int | None = None,
        plot: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> None:
        self._attribute = particles if isinstance(particles, str) else None
        self._particles = None if isinstance(particles, str) else _as_particles(particles)
        if not (target is None or isinstance(target, str) or is_density(target)):
            check_rows_finite("target", as_samples("target", target))
        self.target, self.estimator, self.hook, self.plot = target, estimator, hook, plot
        self.name = name or self._attribute or "particles"
        self.every_n_batches = count("every_n_batches", every_n_batches)
        self.anneal_steps = None if anneal_steps is None else count("anneal_steps", anneal_steps)
        self.plot_every = None if plot_every is None else count("plot_every", plot_every)
        self._stepper = Stepper(estimator, check_step_size(step_size), scheme, shared=gather)
        if queue_size is None:
            queue_size = _QUEUE_ROWS if self._stepper.anneals else 0
        self.queue_size = count("queue_size", queue_size, least=0)
        self._warned: set[str] = set()
        self._ready = False
        self._fixed: Samples | None = None  # a fixed target, on the device and from all ranks

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update({"_warned": set()} | stored)

    @property
    def particles(self) -> Particles:
        """The particles that this callback moves."""
        if self._particles is None:
            raise RuntimeError(
                f"The attribute {self._attribute!r} is found when a Trainer starts. Without one, "
                "pass the Particles themselves: fl.ParticleFlow(model.particles, ...)."
            )
        return self._particles

    @property
    def state_key(self) -> str:
        return f"ParticleFlow[{self.name}]"

    def step(self, target: Any = None) -> Tensor:
        """Take one step without a Trainer, and return the particles' positions.

        `target` is this step's sample or density; by default the fixed one. With a process group,
        every rank must call this.
        """
        if target is None and not (self._has_fixed_target or self._is_density(self.target)):
            raise ValueError("This ParticleFlow has no fixed target. Pass one: step(batch).")
        if target is None:
            self._step(lambda: self.target, self._is_density(self.target), True, None)
        else:
            self._step(lambda: target, is_density(target), False, None)
        return self.particles.points

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._ready = False
        if self._attribute is not None:
            self._particles = targets.particles_of(pl_module, self._attribute)
        if stage == "fit":
            _warn_of_lost_state(self, trainer, pl_module)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        double = pl_module.dtype == torch.float64
        self.particles.to(pl_module.device, torch.float64 if double else None)
        self._prepare()

    def on_train_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
    ) -> None:
        course = self.particles._course
        self.particles._course = replace(course, batches=course.batches + 1)
        if (course.batches + 1) % self.every_n_batches:
            return

        def target() -> Any:
            source = self.target
            if source is None:
                return targets.from_batch(batch, self.particles.samples.labels is not None)
            if isinstance(source, str):
                source = targets.from_name(source, outputs, batch, pl_module)
            if callable(source) and not self._is_density(source):
                return targets.from_function(source, batch)
            return source

        left = batches_left(trainer, batch_idx)
        left = None if left is None else left // self.every_n_batches
        density = self._wants_density or self._is_density(self.target)
        taken = self._step(target, density, self._has_fixed_target, left)
        if taken is None:
            return
        logs, goal = taken
        logs = {f"{self.name}/{key}": value for key, value in logs.items()}
        pl_module.log_dict(logs, on_step=True, on_epoch=False, batch_size=1)
        steps = self.particles.steps
        if self.plot_every and steps % self.plot_every == 0 and trainer.is_global_zero:
            draw = self.plot or plots.scatter
            figure = draw(self.particles.points, goal.points if isinstance(goal, Samples) else None)
            log_figure(trainer, self.name, figure, steps)

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "particles": self.particles.get_extra_state() if self._attribute is None else None,
            "estimator": {} if self.estimator is None else dict(self.estimator.state_dict()),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_version(state_dict, "ParticleFlow")
        if state_dict["particles"] is not None:
            self.particles.set_extra_state(state_dict["particles"])
        if self.estimator is not None and state_dict["estimator"]:
            self.estimator.load_state_dict(state_dict["estimator"])

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # WeightAveraging saves a copy of the model that still holds the initial particles.
        for path, part in pl_module.named_modules():
            if part is self._particles and f"{path}._extra_state" in checkpoint.get(
                "state_dict", ()
            ):
                checkpoint["state_dict"][f"{path}._extra_state"] = self.particles.get_extra_state()

    @property
    def _has_fixed_target(self) -> bool:
        return isinstance(self.target, Tensor | Samples)

    @property
    def _wants_density(self) -> bool:
        return self._stepper.estimator is not None and self._stepper.estimator.takes_scores

    @property
    def _row_dim(self) -> int:
        return int(self._stepper.space is None and self.particles.points.ndim == 3)

    def _is_density(self, target: Any) -> bool:
        return isinstance(target, Distribution | Score) or (
            self._wants_density and callable(target)
        )

    def _prepare(self) -> None:
        """Bring everything to the particles' device, and make the ranks agree."""
        particles, shared = self.particles, world_size(self._stepper.shared) > 1
        device = particles.points.device
        if self.estimator is not None:
            self.estimator.to(device)
        if shared:
            particles._samples = particles.samples.map(broadcast)
            self._stepper.synchronise()
        if self._has_fixed_target:
            fixed = as_samples("target", self.target).to(device)
            self._fixed = targets.without_copies(fixed, self._images) if shared else fixed
        self._ready = True

    @property
    def _images(self) -> bool:
        return self._stepper.space is not None

    @torch.no_grad()
    def _step(
        self, find_target: Callable[[], Any], density: bool, fixed: bool, left: int | None
    ) -> tuple[dict[str, Tensor], Any] | None:
        """One step, with `left` more to come; its logs and its target, or None if it is skipped."""
        if not self._ready:
            self._prepare()
        particles, stepper = self.particles, self._stepper
        course, before = particles._course, particles.points
        if self.anneal_steps is not None:
            left = max(self.anneal_steps - course.steps - 1, 0)
        left = None if left is None else left + 1
        state = State(
            particles.samples, None, course.steps, left, course.progress, course.unrest, course.plan
        )
        queue = course.queue
        try:
            if density:
                target = find_target()
            else:
                target = self._fixed if fixed else self._batch_target(find_target)
            if target is None:
                raise NotFinite("the target is empty.")
            if isinstance(target, Samples) and not fixed and self.queue_size:
                queue = target = self._enqueue(target)
                state = state._replace(plan=None) if self._outgrown(queue) else state
            with once(self._warned):
                state, move = stepper.step(stepper.refitted(state, target), target)
            points = hooked(state, move, before, self.hook).particles.points
        except NotFinite as error:
            warnings.warn(
                f"ParticleFlow skipped a step and left {self.name!r} as they were: {error}",
                stacklevel=2,
            )
            return None

        particles.points = broadcast(points) if world_size(stepper.shared) > 1 else points
        particles._course = replace(
            course,
            steps=course.steps + 1,
            progress=state.progress,
            unrest=state.movement,
            plan=state.plan,
            queue=queue,
        )
        change = (particles.points - before).nan_to_num().flatten(self._row_dim + 1)
        logs = {
            "step_length": change.norm(dim=-1).mean(),
            "bandwidth": move.bandwidth.mean(),
            "effective_size": move.effective_size.mean(),
        }
        return logs, target

    def _batch_target(self, find_target: Callable[[], Any]) -> Any:
        device = self.particles.points.device

        def produce() -> Any:
            found = find_target()
            if found is None or is_density(found):
                return found
            sample = as_samples("target", found).to(device)
            return sample if sample.points.numel() else None

        if world_size(self._stepper.shared) == 1:
            return produce()
        return gather_samples("target", produce, device, images=self._images)[0]

    def _enqueue(self, batch: Samples) -> Samples:
        """The queue with this batch. While it fills, the plan is measured again now and then."""
        check_rows_finite("target", batch)
        course = self.particles._course
        dim = int(not self._images and batch.points.ndim == 3)
        return latest(course.queue, batch, self.queue_size, dim)

    def _outgrown(self, queue: Samples) -> bool:
        course = self.particles._course
        dim = int(not self._images and queue.points.ndim == 3)
        had = 0 if course.queue is None else course.queue.points.shape[dim]
        full = queue.points.shape[dim] >= self.queue_size
        return had < self.queue_size and (full or (course.steps + 1).bit_count() == 1)


def _as_particles(particles: Any) -> Particles:
    return particles if isinstance(particles, Particles) else Particles(particles)


def _warn_of_lost_state(flow: ParticleFlow, trainer: pl.Trainer, module: nn.Module) -> None:
    in_model = any(part is flow.particles for part in module.modules())
    if not in_model and getattr(trainer.strategy, "_start_method", "popen") != "popen":
        warnings.warn(
            "Under spawn or fork, particles that the callback owns do not return to the main "
            "process. Make them an fl.Particles attribute of the model, and pass its name.",
            stacklevel=2,
        )
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    later = callbacks[callbacks.index(flow) :]
    if in_model and any(
        base.__name__ == "WeightAveraging" for c in later for base in type(c).__mro__
    ):
        warnings.warn(
            "List ParticleFlow after WeightAveraging, or load_from_checkpoint will return the "
            "initial particles.",
            stacklevel=2,
        )
