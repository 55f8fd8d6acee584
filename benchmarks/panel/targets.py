"""The panel's targets. Each says how to sample it, and what the draws must show.

They use the public interface alone, so that they run on any commit.
"""

import functools
import itertools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from models import applied_models, evidence, hard_targets, posteriordb_models, research_targets
from models.hard_targets import Hard
from scipy import stats

import jax_plmc

LEVELS = np.array([0.005, 0.05, 0.5, 0.95, 0.995])
_REFERENCE_DRAWS = 10_000  # Of each posterior in posteriordb.


class Target(NamedTuple):
    sample: Callable  # From a key to a `Result`.
    observe: Callable  # From one draw to a vector,
    mean: Any  # whose true mean is this,
    error: Any = 0.0  # to within these standard errors,
    reference_draws: float = np.inf  # or as well as so many independent draws would give it.
    log_z: float | None = None


class MissingData(Exception):
    """The data of a target are not here."""


def _folder(variable):
    if not os.environ.get(variable):
        raise MissingData(f"set {variable}")
    return os.environ[variable]


def _of_hard(hard):
    """Hold the draws to the means, the variances and the chances that are known."""
    start = np.zeros(hard.dim) + hard.start
    reported = jax.eval_shape(hard.report, start).size
    events = hard.events or (lambda x: jnp.zeros(0))

    def observe(x):
        standard = (hard.report(x) - np.asarray(hard.mean)) / np.asarray(hard.sd)
        return jnp.concatenate([standard, standard**2, jnp.ravel(events(x))])

    def sample(key):
        return jax_plmc.sample(key, hard.potential, start, bounds=hard.bounds)

    chances = (
        np.broadcast_to(hard.chances, jax.eval_shape(events, start).shape) if hard.events else []
    )
    mean = np.concatenate([np.zeros(reported), np.ones(reported), np.ravel(chances)])
    return Target(sample, observe, mean, log_z=hard.log_z)


def _posterior(name):
    potential, dim, report, mean, sd = posteriordb_models.load(
        _folder("JAX_PLMC_POSTERIORDB"), name
    )
    target = _of_hard(Hard(potential, dim, mean, sd, report))
    return target._replace(reference_draws=_REFERENCE_DRAWS)


def _of_laws(potential, start, laws):
    """Hold some entries to their laws, out to the 0.5% quantiles."""
    edges = np.array([law.ppf(LEVELS) for law in laws.values()])
    return Target(
        sample=lambda key: jax_plmc.sample(key, potential, start),
        observe=lambda x: jnp.ravel(x[np.array(list(laws))][:, None] < edges),
        mean=np.tile(LEVELS, len(laws)),
    )


def _funnel(log_scale, dim=10):
    def potential(x):
        spread = jnp.sum(x[1:] ** 2) * jnp.exp(-2 * log_scale(x[0]))
        return x[0] ** 2 / 18 + (dim - 1) * log_scale(x[0]) + spread / 2

    return _of_laws(potential, np.full(dim, 0.1), {0: stats.norm(0, 3)})


def _slope():
    """Exponentials, with no `bounds` to say where they end."""
    return _of_laws(lambda x: jnp.where(x > 0, x, np.inf).sum(), np.ones(4), {0: stats.expon()})


def _slope_beside_a_funnel():
    def potential(x):
        funnel = x[0] ** 2 / 18 + jnp.sum(x[1:5] ** 2) * jnp.exp(-x[0]) / 2 + 2 * x[0]
        return funnel + jnp.where(x[5] > 0, x[5], np.inf)

    return _of_laws(potential, np.ones(6), {0: stats.norm(0, 3), 5: stats.expon()})


def _student():
    return _of_laws(
        hard_targets.student().potential, np.zeros(10), dict.fromkeys((0, 9), stats.t(4))
    )


def _opaque_mixture(number):
    """`sample` cannot follow the terms of a log-sum-exp into `jax.checkpoint`."""
    hard = evidence.random_mixture(1, number)
    return _of_hard(hard._replace(potential=jax.checkpoint(hard.potential)))


# The mean of the first entry of some variables, and its standard error, from NumPyro's NUTS with
# 4 chains of 1,000 draws. A name with "log" stands for the logarithm.
_NUTS = {
    "baseball": {"mean": (0.268675, 0.00045), "log kappa": (4.23457, 0.0482)},
    "radon": {"slope": (-0.63757, 0.00144), "g": (1.41449, 0.00135), "log tau": (-2.00887, 0.0354)},
    "ordinal": {"beta": (1.01936, 0.000905), "cuts": (-1.74907, 0.00133)},
    "volatility": {"log nu": (2.23558, 0.0147), "log step": (-2.06427, 0.0104)},
    "horseshoe": {"intercept": (2.23831, 0.0726), "log tau": (-3.28524, 0.0748)},
}


def _sampler_of(model, data):
    return lambda key: jax_plmc.interop.sample_numpyro(key, model, *data)


def _applied(name):
    def first_entry(draw, label):
        value = draw[label.removeprefix("log ")].ravel()[0]
        return jnp.log(value) if label.startswith("log ") else value

    model = applied_models.MODELS[name](None if name == "baseball" else _folder("JAX_PLMC_APPLIED"))
    mean, error = np.transpose(list(_NUTS[name].values()))

    def observe(draw):
        return jnp.stack([first_entry(draw, label) for label in _NUTS[name]])

    return Target(_sampler_of(*model), observe, mean, error)


def _free_labels():
    """By symmetry, the six orders of a mixture's three means are equally likely."""
    orders = np.array(list(itertools.permutations(range(3))))

    def observe(draw):
        return jnp.all(jnp.argsort(draw["means"]) == orders, axis=1)

    return Target(_sampler_of(*applied_models.mixture()), observe, 1 / 6)


def _research(name):
    task = getattr(research_targets, name)()

    def sample(key):
        return jax_plmc.sample(key, task.potential, task.start, bounds=task.bounds, min_ess=2500)

    return Target(sample, task.observe, task.mean, task.error)


def _each(make, *names):
    return {name.rpartition("-")[2]: functools.partial(make, name) for name in names}


def _hard(name):
    return _of_hard((hard_targets.HARD | evidence.EVIDENCE)[name]())


GROUPS = {
    "posteriors": _each(
        _posterior,
        "diamonds-diamonds",
        "eight_schools-eight_schools_noncentered",
        "garch-garch11",
        "hudson_lynx_hare-lotka_volterra",
        "mcycle_gp-accel_gp",
    ),
    "applied": _each(_applied, *_NUTS),
    "hubs": {
        "funnel": lambda: _funnel(lambda v: v / 2),
        "sigmoid_funnel": lambda: _funnel(jax.nn.log_sigmoid),
        **_each(_hard, "centred_schools", "centred_groups", "random_walk", "banana"),
    },
    "modes": {
        **_each(_hard, "many_wells", "unlike_gaussians", "phi4_chain"),
        **_each(_hard, "egg_box", "spike_and_slab", "rosenbrock"),
        "opaque_mixture": functools.partial(_opaque_mixture, 0),
        "free_labels": _free_labels,
    },
    "walls": {
        "slope": _slope,
        "slope_beside_a_funnel": _slope_beside_a_funnel,
        "student": _student,
    },
    "research": _each(_research, "phi4", "cox_process", "double_wells_4", "lennard_jones"),
    "more": {
        **_each(_posterior, "bball_drive_event_0-hmm_drive_0"),
        **_each(_hard, "few_directions", "faint_period", "shells", "shells_10"),
    },
    "long": _each(_research, "xy_ring", "gauge_u1", "deblur"),
}
ON_REQUEST = "more", "long"
TARGETS = {name: make for group in GROUPS.values() for name, make in group.items()}
