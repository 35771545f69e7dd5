"""The Lightning callback that moves particles as a model trains."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import partial
from multiprocessing.context import get_spawning_popen
from typing import Any, NamedTuple

import lightning.pytorch as pl
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from flowlayers._base.checks import count
from flowlayers._base.densities import Score, is_density
from flowlayers._base.devices import readable
from flowlayers._base.fitted import is_sharded, synchronise
from flowlayers._base.gathering import gather_samples, pooled
from flowlayers._base.notices import once, warn
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import NotFinite, Samples, as_samples, check_rows_finite
from flowlayers._base.state import FORMAT_VERSION, check_version
from flowlayers._flows.choice import method_for
from flowlayers._flows.flow import Hook, hooked
from flowlayers._flows.options import Options, check_step_size, is_auto
from flowlayers._flows.schemes import Scheme
from flowlayers._flows.state import State
from flowlayers._legacy.training import upgraded_callback
from flowlayers._training.figures import show
from flowlayers._training.particles import Particles, Record
from flowlayers._training.schedule import batches_left
from flowlayers._training.sources import Batch, Fixed, Function, Lost, Named, Source, attribute
from flowlayers._training.stream import Stream

_QUEUE_ROWS = 2048
_FEWEST_ROWS = 8  # of a class. Fewer show no steady spread, and its particles collapse.
_FEWEST_STEPS = 8  # in which a flow that starts afresh can still anneal


class ParticleFlow(pl.Callback):
    """Takes a step of a flow after each training batch.

    The default flow goes at its own pace, and is done by the end of the Trainer's run at the
    latest. It then keeps checking the target, and follows it if it moves. Each new `fit` starts the
    flow afresh from where the particles are. A resumed one refills its queue, and goes on.

    It logs `<name>/step_length`, `<name>/bandwidth` and `<name>/effective_size`. A step that would
    give NaN is skipped with a warning.

    Args:
        particles: the name of a `Particles` attribute of the model, which is the form to prefer.
            Given a tensor or `Particles`, the callback owns and saves them itself, which it cannot
            do under spawn or fork.
        target: None takes each batch, or the first entry of a tuple (and the second as labels, if
            the particles have labels). A tensor or `Samples` is a fixed target. A string is a key
            of `training_step`'s output or of the batch, or else an attribute of the model. A
            function maps the batch to the target; but for `NadarayaWatson` and `SVGD` it is the
            log-density. A torch Distribution or `fl.Score` is a density too.
        estimator, step_size, scheme, onto_rows, hook: as for `fl.flow`.
        every_n_batches: step after every so many batches, however gradients accumulate.
        anneal_steps: anneal evenly over this many steps, however long the Trainer runs.
        queue_size: add earlier target rows to each batch, up to this many in all. By default 2048
            with the bandwidth "auto", or more if there are many classes; and otherwise none.
        save_queue: put those rows in checkpoints and pickles, so that a run resumes bit for bit,
            and keep a fixed target in a pickle. By default no target row is stored.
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

    _run: "_Run | None" = None
    _lost_target = False  # whether a pickle left out its fixed target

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
        save_queue: bool = False,
        gather: bool = True,
        process_group: Any = None,
        plot_every: int | None = None,
        plot: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> None:
        self._attribute: str | None = None
        self._particles: Particles | None = None
        if isinstance(particles, str):
            self._attribute = particles
        elif isinstance(particles, Particles):
            self._particles = particles
        else:
            self._particles = Particles(particles)
        if not (target is None or isinstance(target, str) or is_density(target)):
            check_rows_finite("target", as_samples("target", target))
        self.target = target
        self.estimator = estimator
        self.hook = hook
        self.plot = plot
        self.name = name or self._attribute or "particles"
        self.every_n_batches = count("every_n_batches", every_n_batches)
        self.anneal_steps = None if anneal_steps is None else count("anneal_steps", anneal_steps)
        self.plot_every = None if plot_every is None else count("plot_every", plot_every)
        self.queue_size = None if queue_size is None else count("queue_size", queue_size, least=0)
        self.save_queue = bool(save_queue)
        self._options = Options.of(
            estimator,
            check_step_size(step_size),
            scheme,
            onto_rows,
            deadline=anneal_steps is None,
            ranks=Ranks.of(gather, process_group),
        )
        self._warned: set[str] = set()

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

        `target` is a batch as a Trainer would give it, or this step's sample or density; by
        default the fixed one. With a process group, every rank must call this.
        """
        source = self._ready().source
        if target is None:
            if not isinstance(source, Fixed | Lost):
                raise ValueError("This ParticleFlow has no fixed target. Pass one: step(batch).")
        elif is_density(target):
            source = Fixed(target)
        elif not (isinstance(source, Function) or _has_key(source, target)):
            source = Batch(self.particles.samples.labels is not None)
        self._step(source, target)
        return self.particles.points

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._run = None
        if self._attribute is not None:
            self._particles = _particles_of(pl_module, self._attribute)
        if stage != "fit" or any(part is self.particles for part in pl_module.modules()):
            return
        if getattr(trainer.strategy, "_start_method", "popen") != "popen":
            raise ValueError(
                "Under spawn or fork only a model's state returns to the main process, so the "
                "callback's own particles would be lost. Set self.particles = fl.Particles(start) "
                "in the model's __init__, and pass its name: fl.ParticleFlow('particles', ...)."
            )
        save = partial(self._save_with_state, trainer.strategy.save_checkpoint)
        trainer.strategy.save_checkpoint = save  # type: ignore[method-assign]

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        double = pl_module.dtype == torch.float64
        self.particles.to(pl_module.device, torch.float64 if double else None)
        resumed = trainer.ckpt_path is not None or trainer.global_step or trainer.current_epoch
        if not resumed and self.particles.record.state.steps >= (self.anneal_steps or 0):
            self.particles.record = self.particles.record.restarted()
        self._run = self._prepared(pl_module)

    def on_train_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
    ) -> None:
        particles = self.particles
        particles.record = particles.record._replace(batches=particles.record.batches + 1)
        if particles.record.batches % self.every_n_batches:
            return

        source = self._ready(pl_module).source
        left = batches_left(trainer, batch_idx)
        if left is not None:
            left //= self.every_n_batches
        period = None
        if source.reads_batch(batch, outputs) and math.isfinite(trainer.num_training_batches):
            period = math.ceil(trainer.num_training_batches / self.every_n_batches)
        taken = self._step(source, batch, outputs, left, period)
        if taken is None:
            return

        logs = {f"{self.name}/{key}": value for key, value in taken.logs.items()}
        pl_module.log_dict(logs, on_step=True, on_epoch=False, batch_size=1)
        if self.plot_every and particles.steps % self.plot_every == 0:
            shown = source.samples if isinstance(source, Fixed) else taken.target
            with self._options.ranks.guarded(particles.points.device):
                show(trainer, self.name, particles, shown, self.plot, self._images)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        record, source = self.particles.record, self._ready(pl_module).source
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            self.particles.record = record.restarted()
        elif isinstance(source, Fixed) and source.samples is not None:
            self._judge(record.state._replace(left=0), source.target)
        elif record.stream.size and not record.stream.is_refilling:
            self._judge(record.state._replace(left=0), record.stream.current)

    def state_dict(self) -> dict[str, Any]:
        entries = {} if self.estimator is None else self.estimator.state_dict()
        # The model saves its own parts, and only the first rank's shard would be saved here.
        in_model = () if self._run is None else self._run.in_model
        own = {k: v for k, v in entries.items() if not (k.startswith(in_model) or is_sharded(v))}
        return {
            "format_version": FORMAT_VERSION,
            "particles": self.particles.get_extra_state() if self._attribute is None else None,
            "estimator": own,
            "partial": len(own) < len(entries),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_version(state_dict, "ParticleFlow")
        if state_dict["particles"] is not None:
            self.particles.set_extra_state(state_dict["particles"])
        if self.estimator is not None and state_dict["estimator"]:
            strict = not state_dict.get("partial")
            self.estimator.load_state_dict(state_dict["estimator"], strict=strict)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"format_version": FORMAT_VERSION, "_run": None}
        to_worker = get_spawning_popen() is not None
        if isinstance(self.target, Tensor | Samples) and not (self.save_queue or to_worker):
            state.update(target=None, _lost_target=True)
        return state

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = {"format_version": 1} | stored
        check_version(stored, "ParticleFlow")
        if stored.pop("format_version") < FORMAT_VERSION:
            stored = upgraded_callback(stored)
        vars(self).update(stored, _warned=set())

    def __deepcopy__(self, memo: dict[int, Any]) -> "ParticleFlow":
        other = memo[id(self)] = object.__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self) | {"_run": None}, memo))
        return other

    @property
    def _images(self) -> bool:
        """Whether the first dimension counts rows, whatever follows it."""
        return self._options.space is not None

    def _ready(self, model: nn.Module | None = None) -> "_Run":
        run = self._run
        if (
            run is None
            or run.device != self.particles.points.device
            or run.given is not self.target
        ):
            run = self._run = self._prepared(model)
        return run

    def _prepared(self, model: nn.Module | None) -> "_Run":
        """Bring everything to the particles' device, and make the ranks agree."""
        record, device = self.particles.record, self.particles.points.device
        with self._options.ranks.guarded(device) as ranks:
            state = record.state._replace(particles=record.state.particles.map(ranks.broadcast))
            self.particles.record = record._replace(state=state, save_queue=self.save_queue)
            if self.estimator is not None:
                synchronise(self.estimator.to(device), ranks)
            source = self._source(model, ranks)
        classes = _count_classes(state.particles)
        return _Run(self.target, device, source, classes, _shared_prefixes(self.estimator, model))

    def _source(self, model: nn.Module | None, ranks: Ranks) -> Source:
        target, particles = self.target, self.particles.samples
        if target is None:
            return Lost() if self._lost_target else Batch(particles.labels is not None)
        if isinstance(target, str):
            return Named(target, model, self._options.takes_scores)
        if isinstance(target, Distribution | Score) or self._options.takes_scores:
            return Fixed(target)
        if callable(target):
            return Function(target)
        samples = as_samples("target", target).to(particles.points.device)
        samples = pooled("target", samples, ranks, images=self._images)
        _, checked = method_for(self._options, samples).init(particles, samples, None)
        return Fixed(checked, samples)

    @torch.no_grad()
    def _step(
        self,
        source: Source,
        batch: Any,
        outputs: Any = None,
        left: int | None = None,
        period: int | None = None,
    ) -> "_Taken | None":
        """One step, with `left` more to come. A data set's epoch has `period` steps."""
        record, before = self.particles.record, self.particles.points
        guard = self._options.ranks.guarded(before.device, final_check=False)
        try:
            with guard as ranks, once(self._warned):
                target = source.next(batch, outputs)
                if not (isinstance(source, Fixed) or is_density(target)):
                    rows = self._gathered(target, ranks)
                    record, target = self._enqueued(record, rows, left, period, ranks.unguarded())
                    if _waits(record, left):
                        self.particles.record = record
                        return None

                method = method_for(self._options, target)
                state = record.state._replace(left=self._steps_to_come(record, left))
                state, info = method.step(method.refitted(state, target), target)
                state = hooked(state, info, before, self.hook)
                moved = state.particles.with_points(ranks.broadcast(state.particles.points))
        except NotFinite as error:
            message = f"ParticleFlow skipped a step and left {self.name!r} as they were: {error}"
            with once(self._warned):
                warn("skipped step", message)
            return None

        self.particles.record = record._replace(state=state._replace(particles=moved))
        if is_density(target) and not self._options.plain:
            self._judge(state, target)
        change = (moved.points - before).nan_to_num().flatten(self._row_dim(before) + 1)
        logs = {
            "step_length": change.norm(dim=-1).mean(),
            "bandwidth": info.bandwidth.mean(),
            "effective_size": info.effective_size.mean(),
        }
        return _Taken(logs, target)

    def _gathered(self, target: Any, ranks: Ranks) -> Samples:
        """This step's rows from all ranks, checked."""
        if target is not None:
            target = as_samples("target", target).to(self.particles.points.device)
        rows, _ = gather_samples("target", target, ranks, images=self._images)
        if rows is None:
            raise NotFinite("the target is empty.")
        check_rows_finite("target", rows)
        return rows

    def _enqueued(
        self, record: Record, rows: Samples, left: int | None, period: int | None, ranks: Ranks
    ) -> tuple[Record, Any]:
        """The record with these rows in its stream, and the rows that now stand for the target."""
        dim = self._row_dim(rows.points)
        most = self._queue_rows(record, rows.points.shape[dim])
        if not most:
            state = record.state._replace(drifting=True)
            return record._replace(state=state, stream=Stream()), rows

        old = record.stream._replace(dim=dim)
        if self._options.plain:
            stream = old.with_recent(rows, most)
        elif period is None:
            stream = old.with_unknown(rows, most, ranks)
        else:
            stream = old.with_data_set(rows, most, period, ranks)

        # The flow planned its annealing for fewer rows. It plans again as their number doubles.
        doubled = stream.batches.bit_count() == 1
        if stream.size > old.size and (doubled or stream.size >= most) and not old.is_refilling:
            state = method_for(self._options, rows).replanned(record.state, afresh=False)
            record = record._replace(state=state)
        # A sorted data set shows new classes all through its first epoch, and only a wide kernel
        # takes particles there. So the annealing starts again, while there is time for it.
        first_epoch = (stream.period or 0) > 1 and not (old.has_epoch or old.is_refilling)
        if first_epoch and (doubled or stream.has_epoch or left == _FEWEST_STEPS):
            stream = stream.with_order_checked(ranks)
            if stream.is_sorted and (left is None or left >= _FEWEST_STEPS):
                record = record.afresh()
        state = record.state._replace(drifting=stream.stale > 0)
        return record._replace(state=state, stream=stream), stream.current

    def _queue_rows(self, record: Record, batch_rows: int) -> int:
        """How many rows the queue may hold."""
        classes = 1 if self._run is None else self._run.classes
        if self.queue_size is None:
            auto = is_auto(self._options.estimator)
            return max(_QUEUE_ROWS, 2 * _FEWEST_ROWS * classes) if auto else 0
        rows = max(batch_rows, self.queue_size)
        if rows < _FEWEST_ROWS * classes and not (self._options.plain or record.state.steps):
            raise ValueError(
                f"With queue_size={self.queue_size} each step sees {rows} target row(s) for "
                f"{classes} class(es). That is too few to show a spread, so the particles of a "
                "class would collapse. Leave queue_size at its default, or raise it."
            )
        return self.queue_size

    def _steps_to_come(self, record: Record, left: int | None) -> int | None:
        """With this one; None if that is open."""
        if self.anneal_steps is not None:
            left = self.anneal_steps - record.state.steps - 1
        return None if left is None or left < 0 else left + 1

    def _row_dim(self, points: Tensor) -> int:
        return int(points.ndim == 3 and not self._images)

    @torch.no_grad()
    def _judge(self, state: State, target: Any) -> None:
        way_out = "Train for more batches, or lower every_n_batches."
        verdict = method_for(self._options, target).verdict(state, target, way_out)
        with once(self._warned):
            for cause, message in verdict.items():
                warn(cause, message)

    def _save_with_state(
        self, save: Callable[..., None], checkpoint: dict[str, Any], *args: Any, **kwargs: Any
    ) -> None:
        """Lightning asks no callback about a weights-only checkpoint, so this wraps its saving."""
        checkpoint.setdefault("callbacks", {}).setdefault(self.state_key, self.state_dict())
        save(checkpoint, *args, **kwargs)


class _Run(NamedTuple):
    """What is worked out once for a target and a device. No pickle or copy takes it along."""

    given: Any  # the callback's `target`
    device: torch.device
    source: Source
    classes: int  # of the particles
    in_model: tuple[str, ...]  # prefixes of the estimator's entries that the model saves


class _Taken(NamedTuple):
    logs: dict[str, Tensor]
    target: Any


def _waits(record: Record, left: int | None) -> bool:
    """Whether a resumed flow should stand still, rather than jump onto the few rows that it has.

    One that is still annealing waits for at most half of what is left of the run.
    """
    has_time = left is None or left >= record.stream.batches
    return record.stream.is_refilling and (has_time or record.state.progress == 1)


def _has_key(source: Source, batch: Any) -> bool:
    return isinstance(source, Named) and isinstance(batch, Mapping)


def _count_classes(particles: Samples) -> int:
    labels = particles.labels
    if labels is None or not readable(labels):
        return 1
    return labels.shape[-1] if labels.is_floating_point() else len(labels.unique())


def _shared_prefixes(estimator: nn.Module | None, model: nn.Module | None) -> tuple[str, ...]:
    if estimator is None or model is None:
        return ()
    shared = set(model.modules())
    return tuple(name and f"{name}." for name, part in estimator.named_modules() if part in shared)


def _particles_of(model: nn.Module, name: str) -> Particles:
    """The `Particles` attribute with this dotted name."""
    found = attribute(model, name)
    if not isinstance(found, Particles):
        names = [path for path, part in model.named_modules() if isinstance(part, Particles)]
        got = "has no such attribute" if found is None else f"has a {type(found).__name__} there"
        raise ValueError(
            f"ParticleFlow looks for fl.Particles at {name!r}, but the model {got}; its Particles "
            f"are {names}. Set self.{name} = fl.Particles(start) in the model's __init__."
        )
    return found
