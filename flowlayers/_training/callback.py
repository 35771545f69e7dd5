"""The Lightning callback that moves particles as a model trains."""

from collections.abc import Callable
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from flowlayers._base.checks import count
from flowlayers._base.deferred import checking, settle
from flowlayers._base.densities import Score, is_density
from flowlayers._base.gathering import gather_samples, pooled
from flowlayers._base.notices import once, warn
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import NotFinite, Samples, as_samples, check_rows_finite
from flowlayers._base.state import FORMAT_VERSION, check_version
from flowlayers._features.space import synchronise
from flowlayers._flows.choice import method_for
from flowlayers._flows.flow import Hook, hooked
from flowlayers._flows.method import Method
from flowlayers._flows.options import Options, check_step_size, is_auto
from flowlayers._flows.schemes import Scheme
from flowlayers._flows.state import State
from flowlayers._training import sources as targets
from flowlayers._training.figures import show
from flowlayers._training.particles import Particles
from flowlayers._training.pitfalls import warn_of_few_rows, warn_of_lost_state
from flowlayers._training.schedule import batches_left
from flowlayers._training.stream import Stream

_QUEUE_ROWS = 2048


class ParticleFlow(pl.Callback):
    """Takes a step of a flow after each training batch.

    The default flow goes at its own pace, and is done by the end of the Trainer's run at the
    latest. It then keeps checking the target, and follows it if it moves. Each new `fit` starts the
    flow afresh from where the particles are, and a resumed one goes on exactly.

    It logs `<name>/step_length`, `<name>/bandwidth` and `<name>/effective_size`. A step that would
    give NaN is skipped with a warning.

    Args:
        particles: the name of a `Particles` attribute of the model, which is the form to prefer.
            Given a tensor or `Particles`, the callback owns and saves them itself.
        target: None takes each batch, or the first entry of a tuple (and the second as labels, if
            the particles have labels). A tensor or `Samples` is a fixed target. A string is a key
            of `training_step`'s output or of the batch, or else an attribute of the model. A
            function maps the batch to the target; but for `NadarayaWatson` and `SVGD` it is the
            log-density. A torch Distribution or `fl.Score` is a density too.
        estimator, step_size, scheme, onto_rows, hook: as for `fl.flow`.
        every_n_batches: step after every so many batches, however gradients accumulate.
        anneal_steps: anneal evenly over this many steps, however long the Trainer runs.
        queue_size: add recent target rows to each batch, up to this many in all; they are in the
            checkpoint. By default 2048 with the bandwidth "auto", and otherwise none.
        gather: in a distributed run, use the target rows of all ranks, share the work among them,
            and keep their particles equal. An error on one rank is raised on all.
        process_group: the ranks that do so together; by default all of them.
        plot_every: every so many steps, send a picture to the logger, or else to a PNG file.
        plot: a function from (points, target) to a matplotlib figure; by default a grid of
            images, or else a scatter plot coloured by class.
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
        onto_rows: bool = False,
        hook: Hook | None = None,
        anneal_steps: int | None = None,
        queue_size: int | None = None,
        gather: bool = True,
        process_group: Any = None,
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
        self._options = Options.of(
            estimator,
            check_step_size(step_size),
            scheme,
            onto_rows,
            deadline=anneal_steps is None,
            ranks=Ranks.of(gather, process_group),
        )
        if queue_size is None:
            queue_size = _QUEUE_ROWS if is_auto(self._options.estimator) else 0
        self.queue_size = count("queue_size", queue_size, least=0)
        self._warned: set[str] = set()
        self._ready: torch.device | None = None  # where `_prepare` has brought everything
        self._fixed: Samples | None = None  # a fixed target, on the device and from all ranks
        self._checked: Any = None  # the same, as a method takes it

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
        self._ready = None
        if self._attribute is not None:
            self._particles = targets.particles_of(pl_module, self._attribute)
        if stage == "fit":
            warn_of_lost_state(self, trainer, pl_module)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        double = pl_module.dtype == torch.float64
        self.particles.to(pl_module.device, torch.float64 if double else None)
        resumed = trainer.ckpt_path is not None or trainer.global_step or trainer.current_epoch
        if not resumed and self.particles.record.state.steps >= (self.anneal_steps or 0):
            self.particles.record = self.particles.record.restarted()
        self._prepare()

    def on_train_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
    ) -> None:
        record = self.particles.record
        self.particles.record = record._replace(batches=record.batches + 1)
        if (record.batches + 1) % self.every_n_batches:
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
        density = self._options.takes_scores or self._is_density(self.target)
        taken = self._step(target, density, self._has_fixed_target, left)
        if taken is None:
            return
        logs, goal = taken
        logs = {f"{self.name}/{key}": value for key, value in logs.items()}
        pl_module.log_dict(logs, on_step=True, on_epoch=False, batch_size=1)
        if self.plot_every and self.particles.steps % self.plot_every == 0:
            with self._options.ranks.guarded(self.particles.points.device):
                show(trainer, self.name, self.particles, goal, self.plot, self._images)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        record = self.particles.record
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            self.particles.record = record.restarted()
        elif self._has_fixed_target or record.stream.queue is not None:
            target = self._checked or record.stream.current(self._row_dim)
            self._judge(method_for(self._options, target), record.state._replace(left=0), target)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format_version": FORMAT_VERSION, "_fixed": None, "_checked": None}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = {"format_version": 1, "_warned": set(), "_checked": None} | stored
        check_version(stored, "ParticleFlow")
        if "_stepper" in stored:  # formats 1 and 2
            stored["_options"] = stored.pop("_stepper")
        vars(self).update(stored, _ready=None)
        del self.format_version  # type: ignore[attr-defined]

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
    def _row_dim(self) -> int:
        return int(self._options.space is None and self.particles.points.ndim == 3)

    def _is_density(self, target: Any) -> bool:
        return isinstance(target, Distribution | Score) or (
            self._options.takes_scores and callable(target)
        )

    def _prepare(self) -> None:
        """Bring everything to the particles' device, and make the ranks agree."""
        particles, device = self.particles, self.particles.points.device
        if self.estimator is not None:
            self.estimator.to(device)
        with self._options.ranks.guarded(device) as ranks:
            state = particles.record.state._replace(
                particles=particles.samples.map(ranks.broadcast)
            )
            particles.record = particles.record._replace(state=state)
            synchronise(self._options.space, ranks)
            if self._has_fixed_target:
                fixed = as_samples("target", self.target).to(device)
                self._fixed = pooled("target", fixed, ranks, images=self._images)
                method = method_for(self._options, fixed)
                self._checked = method.init(particles.samples, self._fixed, None)[1]
        self._ready = device

    @property
    def _images(self) -> bool:
        return self._options.space is not None

    @torch.no_grad()
    def _step(
        self, find_target: Callable[[], Any], density: bool, fixed: bool, left: int | None
    ) -> tuple[dict[str, Tensor], Any] | None:
        """One step, with `left` more to come; its logs and its target, or None if it is skipped."""
        if self._ready != self.particles.points.device:
            self._prepare()
        particles, options = self.particles, self._options
        record, before = particles.record, particles.points
        if self.anneal_steps is not None:
            left = self.anneal_steps - record.state.steps - 1
        state = record.state._replace(left=None if left is None or left < 0 else left + 1)
        streams = [record.stream]
        try:
            with options.ranks.guarded(before.device) as ranks, once(self._warned), checking():
                shown = target = self._fixed if fixed and not density else find_target()
                if not (density or fixed or (ranks.size == 1 and is_density(target))):
                    target = (
                        None if target is None else as_samples("target", target).to(before.device)
                    )
                    shown = target = gather_samples("target", target, ranks, images=self._images)[0]
                if target is None:
                    raise NotFinite("the target is empty.")
                method = method_for(options, target)
                if isinstance(target, Samples) and not fixed:
                    state, target = self._enqueued(method, state, target, streams)
                    shown = target
                target = self._checked if fixed and not density else target
                state, info = method.step(method.refitted(state, target), target)
                settle()
                state = hooked(state, info, before, self.hook)
                moved = state.particles.with_points(ranks.broadcast(state.particles.points))
        except NotFinite as error:
            message = f"ParticleFlow skipped a step and left {self.name!r} as they were: {error}"
            with once(self._warned):
                warn("skipped step", message)
            return None

        particles.record = record._replace(
            state=state._replace(particles=moved), stream=streams[-1]
        )
        if density and not options.plain:
            self._judge(method, state, target)
        change = (particles.points - before).nan_to_num().flatten(self._row_dim + 1)
        logs = {
            "step_length": change.norm(dim=-1).mean(),
            "bandwidth": info.bandwidth.mean(),
            "effective_size": info.effective_size.mean(),
        }
        return logs, shown

    @torch.no_grad()
    def _judge(self, method: Method, state: State, target: Any) -> None:
        way_out = "Train for more batches, or lower every_n_batches."
        with once(self._warned):
            for cause, message in method.verdict(state, target, way_out).items():
                warn(cause, message)

    def _enqueued(
        self, method: Method, state: State, batch: Samples, streams: list[Stream]
    ) -> tuple[State, Samples]:
        """The state and the target for this batch. Later versions of the queue join `streams`."""
        check_rows_finite("target", batch)
        dim, old = int(not self._images and batch.points.ndim == 3), streams[0]
        rows, default = batch.points.shape[dim], not self._options.plain
        if default and state.steps == 0 and self.queue_size < _QUEUE_ROWS:
            warn_of_few_rows(state.particles, max(rows, self.queue_size))
        if not self.queue_size:
            return state._replace(drifting=True), batch

        stream = old.joined(batch, self.queue_size, dim)
        streams.append(stream)
        if default:
            stream.watch(rows, dim, streams.append)
        # While the queue fills, the annealing is planned again now and then.
        full = stream.size(dim) >= self.queue_size
        if old.size(dim) < self.queue_size and (full or (state.steps + 1).bit_count() == 1):
            state = method.replanned(state, afresh=False)
        return state._replace(drifting=stream.stale > 0), stream.current(dim)


def _as_particles(particles: Any) -> Particles:
    return particles if isinstance(particles, Particles) else Particles(particles)
