"""BlackJAX's tempered sequential Monte Carlo."""

import time

import harness
import jax
import jax.numpy as jnp
import numpy as np
from models.evidence import from_normal

ACCEPTANCE = 0.7


def smc(particles, seed, target):
    """Adaptive tempering from a Gaussian, with 5 moves of 10 leapfrogs at each temperature.

    The mass follows the particles' variances, and the step their acceptance rate. With bounds,
    the Gaussian maps to the target's prior. With none, it is given 1.5 times the target's own root
    mean square, which no other sampler is told.
    """
    import blackjax.smc.resampling

    dim = target.dim
    widths = np.float32(1.5 * np.hypot(target.mean, target.sd) * np.ones(dim))
    widths = widths if target.bounds is None else np.ones_like(widths)

    def likelihood(z):
        if target.bounds is None:
            return -target.potential(z) - prior(z)
        x, log_prior = from_normal(target, z)
        return -target.potential(x) - log_prior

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
            likelihood,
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
    draws = draws if target.bounds is None else np.asarray(from_normal(target, draws)[0])
    seconds, remark = time.perf_counter() - began, f"{particles:,} particles"
    return harness.Run(draws[:, None], seconds, 55 * rounds * particles, remark, log_z)
