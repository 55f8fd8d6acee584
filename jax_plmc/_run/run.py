"""`run`: many chains of one kernel."""

import dataclasses
import os

import jax
import numpy as np

from jax_plmc._checks import count, flag, is_traced, number, setting, warn
from jax_plmc._engine import (
    Ensemble,
    HostEvaluator,
    Job,
    Outcome,
    Placement,
    check_chains_fit,
    check_fits,
    on_devices,
    run_whole,
)
from jax_plmc._findings import (
    check_integers,
    check_periods,
    check_precision,
    check_run,
    messages,
    refuse,
)
from jax_plmc._potential import Observables, trace_observables
from jax_plmc._results import Result, finished, make_result
from jax_plmc._run.chunks import run_chunks
from jax_plmc._run.start import check_schedule, check_start, flat_start
from jax_plmc._storage import Checkpoint, identity_of, locked
from jax_plmc._types import Numbers, Position, PyTree, Unchecked
from jax_plmc.kernels import Kernel, potential_of, stepper_of, watched_for_derivatives


def run(
    key: Numbers,
    kernel: Kernel,
    start: Position,
    num_steps: int,
    *,
    num_chains: int | None = None,
    burn_in: int = 0,
    thin: int | None = None,
    observables: Observables | None = None,
    devices: Unchecked = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    checkpoint_interval: float = 10.0,
    moments: bool = False,
) -> Result:
    """Run many chains of `kernel`.

    Called eagerly, `run` checks its input and raises a `SamplingWarning` when the run is doubtful.
    Under `jit`, `vmap` or `grad` it is pure: read `diverged` and `projection_rate` yourself.

    Args:
        key: A JAX random key.
        kernel: A kernel, such as `plmc(...)`.
        start: One position, copied to every chain, or a `Chains`. To go on from a run, pass its
            `result.chains` whole: `projected_lm` keeps half of a step's noise there.
        num_steps: The number of steps, burn-in included.
        num_chains: The number of copies of a single position; one by default.
        burn_in: The steps that count towards no draw, average or rate.
        thin: Keep the positions after steps `burn_in + thin`, `burn_in + 2 * thin`, …
            None keeps the last position only.
        observables: Named functions of a position, averaged over chains and steps.
        devices: The devices to spread the chains over, or their number.
        checkpoint: A folder to save in. The same call picks up where the last one stopped.
        progress: Whether to show a bar. None shows one on long interactive runs.
        checkpoint_interval: The seconds between saves.
        moments: Whether to give `Result.moments`: each entry's mean and standard deviation over
            all chains and all steps after burn-in, in memory that does not grow with the steps.

    >>> import jax.numpy as jnp, jax_plmc
    >>> kernel = jax_plmc.plmc(lambda x: jnp.sum(x**4) / 4, step_size=0.01, gamma=3)
    >>> result = run(jax.random.key(0), kernel, jnp.zeros(3), 500, num_chains=64, thin=100)
    >>> result.draws.shape
    (64, 5, 3)
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a kernel, such as plmc(potential, step_size, gamma=3); got {kernel!r}."
            " To have one chosen for a potential, call sample."
        )
    num_steps, burn_in = count("num_steps", num_steps), count("burn_in", burn_in, at_least=0)
    thin = None if thin is None else count("thin", thin)
    if burn_in > num_steps or (burn_in == num_steps and (observables or moments)):
        raise ValueError(
            f"burn_in={burn_in} leaves nothing of num_steps={num_steps}, which includes it."
        )
    if thin is not None and thin > num_steps - burn_in:
        raise ValueError(
            f"thin={thin} keeps no draw of the {num_steps - burn_in} steps after burn-in. "
            "Lower it, or pass thin=None for the last position."
        )
    layout, chains = flat_start(start, num_chains, kernel)
    stepper, observed = stepper_of(kernel, layout), trace_observables(observables, layout)
    lengths = num_steps, burn_in, thin
    job = Job(
        key, stepper, observed, layout, chains, *lengths, moments=int(flag("moments", moments))
    )
    placement = Placement(devices)

    if under_transformation(key, stepper, observed, chains):
        if checkpoint is not None:
            raise ValueError(
                "checkpoint needs an eager call: jit, vmap and grad cannot write files."
            )
        return make_result(job, _watched(kernel, job.unfolded(run_whole(job, placement))))

    check_chains_fit(layout, job.num_chains)
    check_fits(layout, job.num_chains, job.draws_by(num_steps) or 1)
    check_schedule(job)
    target = potential_of(kernel), stepper.energy, layout
    refuse(check_integers(*target, chains.positions[0]), layout)
    if layout.periods:
        refuse(check_periods(HostEvaluator(stepper.energy, layout), chains.positions[0]), layout)
    interval = number("checkpoint_interval", checkpoint_interval, at_least=0)
    with locked(checkpoint, placement):
        # This puts the data on the device for a moment, so it must come before the ensemble does.
        identity = {} if checkpoint is None else identity_of(job, kernel)
        ensemble, saves = Ensemble(job, placement), None
        if checkpoint is not None:
            saves = Checkpoint(
                checkpoint,
                identity,
                interval,
                placement.leads,
                lambda x: ensemble.probe(x, 0).value,
            )
        check_start(ensemble)
        outcome = run_chunks(ensemble, saves, progress)
    ends = outcome.chains.positions
    findings = check_run(job, outcome, lambda chains: ensemble.probe(ends[chains], num_steps - 1))
    findings |= check_precision(*target, outcome.draws)
    for message in messages(findings, layout):
        warn(message)
    result = make_result(job, job.unfolded(outcome))
    if "gradient_noise" in findings:
        widening = findings["gradient_noise"].quoted["widening"]
        result = dataclasses.replace(result, gradient_noise=np.asarray(widening, layout.dtype))
    with on_devices(devices):
        return finished(result, stepper.energy, layout, placement.platform)


def _watched(kernel: Kernel, outcome: Outcome) -> Outcome:
    stretches = outcome.stretches
    powers = stretches and (stretches.first, stretches.second)
    floats = outcome.draws, outcome.chains.positions, outcome.carry.sums, powers
    draws, ends, sums, powers = watched_for_derivatives(kernel.scheme, floats)
    return outcome._replace(
        draws=draws,
        chains=dataclasses.replace(outcome.chains, positions=ends),
        carry=outcome.carry._replace(sums=sums),
        stretches=stretches and stretches._replace(first=powers[0], second=powers[1]),
    )


def under_transformation(*inputs: PyTree) -> bool:
    """Whether this call is being traced, or JAX's compiler is switched off for debugging."""
    # Inside `jit` even a constant becomes a tracer when it is put on a device.
    return is_traced(inputs) or is_traced(jax.device_put(0)) or setting("jax_disable_jit")
