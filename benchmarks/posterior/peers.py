"""Other samplers. Each returns constrained rows, gradients a chain, and CPU seconds."""

import time
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.posterior.targets import PARTICLES

WARM_UP, KEPT, EFFECTIVE = 300, 600, 300  # NUTS's iterations, and the draws that it is timed for
WIDE, PATIENCE = 100, 60  # From this many dimensions, NUTS is stopped after so many seconds.
SVGD_STEPS, SVGD_PARTICLES = 500, 100  # Pyro holds every pair of particles in every coordinate.
LAPS_BUDGET = 1000, 1000  # gradients a chain, unadjusted and adjusted


def nuts(target, seed):
    """One chain of Pyro's NUTS, at its defaults, on the bare log-density.

    The cost is the warm-up's, plus as much of the rest as gives 300 effective draws of every
    coordinate. The rows are all 600 draws, or None if the run was stopped.
    """
    import pyro
    from pyro.infer import MCMC, NUTS
    from pyro.ops.stats import effective_sample_size

    log_density, calls, marks = target.unconstrained(torch), [0], {}

    def potential(values):
        calls[0] += 1
        return -log_density(values["rows"])

    def mark(kernel, values, stage, index):
        marks[stage] = np.array([calls[0], time.process_time() - began])
        if len(target.logarithmic) >= WIDE and marks[stage][1] > PATIENCE:
            raise TimeoutError

    pyro.set_rng_seed(seed)
    start = {"rows": target.noise(seed)[0]}
    sampler = MCMC(
        NUTS(potential_fn=potential), KEPT, WARM_UP, start, hook_fn=mark, disable_progbar=True
    )
    began = time.process_time()
    try:
        sampler.run()
    except TimeoutError:
        return None, *marks.get("Sample", marks["Warmup"])
    rows = target.constrained(sampler.get_samples()["rows"])
    share = EFFECTIVE / float(effective_sample_size(rows[None].double()).abs().min())
    return rows, *(marks["Warmup"] + share * (marks["Sample"] - marks["Warmup"]))


def svgd(target, seed):
    """Pyro's SVGD, at its defaults, with Adam at a rate that falls from 1 to 0.01."""
    import pyro
    from pyro.infer import SVGD, RBFSteinKernel

    log_density, start = target.unconstrained(torch), target.noise(seed)[:SVGD_PARTICLES]

    def model():
        anywhere = pyro.distributions.Normal(torch.zeros(start.shape[1]), 1).to_event(1)
        pyro.factor("density", log_density(pyro.sample("rows", anywhere.mask(False))))

    pyro.clear_param_store()
    pyro.param("svgd_particles", start.flatten())
    adam = pyro.optim.ClippedAdam({"lr": 1.0, "lrd": 0.01 ** (1 / SVGD_STEPS), "clip_norm": 1e30})
    sampler = SVGD(model, RBFSteinKernel(), adam, len(start), max_plate_nesting=0)
    began = time.process_time()
    for _ in range(SVGD_STEPS):
        sampler.step()
    rows = sampler.get_named_particles()["rows"].detach().reshape(start.shape)
    return target.constrained(rows), SVGD_STEPS, time.process_time() - began


def laps(target, seed):
    """BlackJAX's late-adjusted parallel sampler, at its defaults.

    Its loops are compiled whole here, which is many times faster, and compiling is not timed.
    """
    import jax
    import jax.numpy as jnp
    from blackjax.adaptation.laps import laps

    seconds = []

    def compiled(function, **layout):
        def run(*arguments):
            program = jax.jit(jax.shard_map(function, **layout)).lower(*arguments).compile()
            began = time.process_time()
            result = jax.block_until_ready(program(*arguments))
            seconds.append(time.process_time() - began)
            return result

        return run

    d, mesh = len(target.logarithmic), jax.sharding.Mesh(jax.devices()[:1], ("chains",))
    with patch("blackjax.eca.shard_map", compiled):
        info, per_step, _, state = laps(
            target.unconstrained(jnp),
            lambda key: jax.random.normal(key, (d,)),
            d,
            *LAPS_BUDGET,
            PARTICLES,
            mesh,
            jax.random.key(seed),
        )
    gradients = len(info["phase_1"]["step_size"])
    gradients += per_step * int(info["phase_2"]["steps_per_sample"].sum())
    return target.constrained(torch.tensor(np.array(state.position))), gradients, sum(seconds)
