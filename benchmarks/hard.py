"""Varying curvature and separate modes, beside NumPyro's NUTS and BlackJAX's tempered SMC.

Usage: python benchmarks/hard.py [--keys N] [--no-peers] [target ...]
Errors are the worst over all entries and keys. Seconds are those of the first key, in a fresh
process, and then of the slowest. The peers run with the first key.
"""

import argparse
import functools
import time

import fresh
import jax
import jax.numpy as jnp
import numpy as np
from hard_targets import HARD, SEPARATE_MODES, errors

ACCEPTANCE = 0.7


def smc(particles, widths, seed, potential, dim):
    """Adaptive tempering from a Gaussian, with 5 moves of 10 leapfrogs at each temperature.

    The mass follows the particles' variances, and the step their acceptance rate. The Gaussian
    is given 1.5 times the target's own root mean square, which no other sampler is told.
    """
    import blackjax.smc.resampling

    def prior(x):
        return jnp.sum(jax.scipy.stats.norm.logpdf(x, 0, widths))

    def algorithm(step_size, variances):
        moves = {
            "step_size": step_size,
            "inverse_mass_matrix": variances,
            "num_integration_steps": 10,
        }
        return blackjax.adaptive_tempered_smc(
            prior,
            lambda x: -potential(x) - prior(x),
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(moves),
            blackjax.smc.resampling.systematic,
            target_ess=0.9,
            num_mcmc_steps=5,
        )

    @jax.jit
    def step(key, state, step_size):
        state, info = algorithm(step_size, state.particles.var(axis=0)).step(key, state)
        change = jnp.exp(1.5 * (info.update_info.acceptance_rate.mean() - ACCEPTANCE))
        return state, step_size * change, info.log_likelihood_increment

    began, rng = time.perf_counter(), np.random.default_rng(seed)
    step_size, log_z, rounds = jnp.float32(0.5 * dim**-0.25), 0.0, 0
    state = algorithm(step_size, widths).init(
        jnp.asarray(widths * rng.normal(size=(particles, dim)))
    )
    while state.tempering_param < 1:
        key = jax.random.fold_in(jax.random.key(seed), rounds)
        state, step_size, increment = step(key, state, step_size)
        log_z, rounds = log_z + float(increment), rounds + 1
    weights = np.asarray(state.weights, float)
    draws = rng.choice(np.asarray(state.particles), 8 * particles, p=weights / weights.sum())
    seconds, remark = time.perf_counter() - began, f"{particles:,} particles"
    return fresh.Run(draws[:, None], seconds, 55 * rounds * particles, remark, log_z)


def measure(sampler, name, keys):
    target, figures, remarks = HARD[name](), [], set()
    for run in (sampler(seed, target.potential, target.dim) for seed in range(keys)):
        of_log_z = np.nan if run.log_z is None else abs(run.log_z - target.log_z)
        figures.append([*errors(target, run.draws), of_log_z, run.gradients / 1e6, run.seconds])
        remarks.add(run.remark)
    formats = ".3f", ".1%", ".3f", ".3f", ".3g"
    *worst, slowest = np.max(figures, axis=0)
    cells = ["–" if np.isnan(v) else format(v, f) for v, f in zip(worst, formats, strict=True)]
    return (
        ", ".join(sorted(remarks)),
        *cells,
        f"{figures[0][-1]:.0f}" + f", {slowest:.0f}" * (keys > 1),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(HARD))
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    columns = "mean", "sd", "probability", "log Z", "10⁶ gradients", "s"
    fresh.print_header("target", "sampler", "", *columns)
    for name in options.targets:
        samplers = [("ours", fresh.ours, options.keys)]
        if HARD[name] in SEPARATE_MODES:
            target = HARD[name]()
            widths = np.float32(1.5 * np.hypot(target.mean, target.sd) * np.ones(target.dim))
            samplers += [("SMC", functools.partial(smc, n, widths), 1) for n in (1024, 8192)]
        if HARD[name] in SEPARATE_MODES or name in ("funnel", "centred_schools"):
            samplers.append(("NUTS", fresh.nuts, 1))
        for label, sampler, keys in samplers[: 1 if options.no_peers else None]:
            fresh.print_row(name, label, *fresh.in_fresh_process(measure, sampler, name, keys))


if __name__ == "__main__":
    main()
