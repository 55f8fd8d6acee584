"""BlackJAX's NUTS, MALA and MCLMC, each tuned as its documentation advises."""

import functools

import blackjax
import jax
import jax.numpy as jnp

BLOCK = 20  # Steps in one turn of the outer loop, whose length is then free to vary.


def nuts(key, log_density, dim, dense):
    """Stan's window adaptation. Returns `(init, step, position)`; `factor` scales the step size."""
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, log_density, is_mass_matrix_diagonal=not dense
    )
    (state, tuned), _ = adaptation.run(key, jnp.zeros(dim), num_steps=1000)

    def step(key, state, factor):
        kernel = blackjax.nuts(
            log_density, factor * tuned["step_size"], tuned["inverse_mass_matrix"]
        )
        return kernel.step(key, state)[0]

    return lambda key, x: blackjax.nuts.init(x, log_density), step, state.position


def mala(key, log_density, dim, dense):
    """Robbins–Monro on the step size, towards the optimal acceptance rate of 0.574."""

    def adapt(carry, inputs):
        (state, log_size), (key, gain) = carry, inputs
        state, info = blackjax.mala(log_density, jnp.exp(log_size)).step(key, state)
        return (state, log_size + gain * (info.acceptance_rate - 0.574)), None

    start = blackjax.mala.init(0.1 * jax.random.normal(key, (dim,)), log_density)
    inputs = jax.random.split(key, 4000), (1.0 + jnp.arange(4000)) ** -0.6
    (state, log_size), _ = jax.lax.scan(adapt, (start, jnp.log(1e-3)), inputs)

    def step(key, state, factor):
        return blackjax.mala(log_density, factor * jnp.exp(log_size)).step(key, state)[0]

    return lambda key, x: blackjax.mala.init(x, log_density), step, state.position


def mclmc(key, log_density, dim, dense):
    """BlackJAX's own search for the step size and the decoherence length.

    These targets have equal scales, so a fitted diagonal could only add noise.
    """
    kernel = blackjax.mcmc.mclmc.build_kernel()
    first, second = jax.random.split(key)
    start = blackjax.mcmc.mclmc.init(0.1 * jax.random.normal(first, (dim,)), log_density, first)
    state, tuned, _ = blackjax.mclmc_find_L_and_step_size(
        kernel, 10_000, start, second, logdensity_fn=log_density, diagonal_preconditioning=False
    )

    def step(key, state, factor):
        size = factor * tuned.step_size
        return kernel(key, state, log_density, tuned.inverse_mass_matrix, tuned.L, size)[0]

    return lambda key, x: blackjax.mcmc.mclmc.init(x, log_density, key), step, state.position


class Chains:
    """Many chains of a tuned peer, which stream the average of x²."""

    def __init__(self, key, tuned, num_chains):
        init, step, position = tuned
        self.num_chains = num_chains
        self._states = jax.vmap(init, (0, None))(jax.random.split(key, num_chains), position)
        self._run = jax.jit(functools.partial(_second_moments, step, num_chains))

    def second_moments(self, key, blocks, factor=1.0):
        """Go on from where the chains are, for `blocks` times `BLOCK` steps."""
        self._states, means = self._run(key, self._states, blocks, factor)
        return jax.block_until_ready(means)


def _second_moments(step, num_chains, key, states, blocks, factor):
    def one_step(carry, key):
        keys = jax.random.split(key, num_chains)
        states = jax.vmap(step, (0, 0, None))(keys, carry[0], factor)
        return (states, carry[1] + states.position**2), None

    def one_block(i, carry):
        keys = jax.random.split(jax.random.fold_in(key, i), BLOCK)
        (states, total), _ = jax.lax.scan(one_step, (carry[0], 0 * carry[1]), keys)
        return states, carry[1] + total

    states, total = jax.lax.fori_loop(
        0, blocks, one_block, (states, jnp.zeros_like(states.position))
    )
    return states, total.mean(axis=0) / (blocks * BLOCK)


def nuts_draws(key, potential, dim, num_draws, warm_up=300):
    """One chain as a pure function, for `vmap`. The dense mass matrix suits correlated targets."""

    def log_density(x):
        return -potential(x)

    first, second = jax.random.split(key)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        is_mass_matrix_diagonal=False,
        adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
    )
    (state, tuned), _ = adaptation.run(first, jnp.zeros(dim), warm_up)
    kernel = blackjax.nuts(log_density, **tuned)

    def step(state, key):
        state = kernel.step(key, state)[0]
        return state, state.position

    return jax.lax.scan(step, state, jax.random.split(second, num_draws))[1]
