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
_MIXTURES = 40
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


def _of_hard(hard, **options):
    """Hold the draws to the means, the variances and the chances that are known."""
    start = np.zeros(hard.dim) + hard.start
    reported = jax.eval_shape(hard.report, start).size
    events = hard.events or (lambda x: jnp.zeros(0))

    def observe(x):
        standard = (hard.report(x) - np.asarray(hard.mean)) / np.asarray(hard.sd)
        return jnp.concatenate([standard, standard**2, jnp.ravel(events(x))])

    def sample(key):
        return jax_plmc.sample(key, hard.potential, start, bounds=hard.bounds, **options)

    chances = (
        np.broadcast_to(hard.chances, jax.eval_shape(events, start).shape) if hard.events else []
    )
    mean = np.concatenate([np.zeros(reported), np.ones(reported), np.ravel(chances)])
    return Target(sample, observe, mean, log_z=hard.log_z)


def _posterior(name):
    if name == posteriordb_models.NEEDS_FLOAT64:
        jax.config.update("jax_enable_x64", True)  # A trial has a process of its own.
    potential, dim, report, mean, sd = posteriordb_models.load(
        _folder("JAX_PLMC_POSTERIORDB"), name
    )
    target = _of_hard(Hard(potential, dim, mean, sd, report))
    return target._replace(reference_draws=_REFERENCE_DRAWS)


def _of_laws(potential, start, laws, **options):
    """Hold some entries to their laws, out to the 0.5% quantiles."""
    edges = np.array([law.ppf(LEVELS) for law in laws.values()])
    return Target(
        sample=lambda key: jax_plmc.sample(key, potential, start, **options),
        observe=lambda x: jnp.ravel(x[np.array(list(laws))][:, None] < edges),
        mean=np.tile(LEVELS, len(laws)),
    )


def _funnel(log_scale, dim=10):
    def potential(x):
        spread = jnp.sum(x[1:] ** 2) * jnp.exp(-2 * log_scale(x[0]))
        return x[0] ** 2 / 18 + (dim - 1) * log_scale(x[0]) + spread / 2

    return _of_laws(potential, np.full(dim, 0.1), {0: stats.norm(0, 3)})


def _three_levels():
    """Two scales, four means, and three entries about each mean."""

    def normal(x, log_scale):
        return jnp.sum(x**2 * jnp.exp(-2 * log_scale) / 2 + log_scale)

    def potential(x):
        means, entries = x[2:6], x[6:].reshape(3, 4)
        return normal(x[:2], 0.0) + normal(means, x[0]) + normal(entries - means, x[1])

    return _of_laws(potential, np.full(18, 0.1), dict.fromkeys((0, 1), stats.norm()))


def _truncated_hierarchy():
    """With no data, the mean and the scale keep their priors."""
    import numpyro
    from numpyro import distributions

    def model():
        mean = numpyro.sample("mean", distributions.HalfNormal(1.0))
        scale = numpyro.sample("scale", distributions.HalfNormal(0.5))
        numpyro.sample("x", distributions.TruncatedNormal(mean, scale, low=0.0).expand([4]))

    def observe(draw):
        standard = jnp.stack([draw["mean"], 2 * draw["scale"]])
        return jnp.ravel(standard[:, None] < stats.halfnorm.ppf(LEVELS))

    return Target(_sampler_of(model, ()), observe, np.tile(LEVELS, 2))


def _scale_behind_a_wall():
    """The scale itself is an entry, with no `bounds` to say that it is positive."""

    def potential(x):
        inside = x[0] ** 2 / 2 + jnp.sum(x[1:] ** 2) / (2 * x[0] ** 2) + 8 * jnp.log(x[0])
        return jnp.where(x[0] > 0, inside, np.inf)

    return _of_laws(potential, np.append(1.0, np.full(8, 0.5)), {0: stats.halfnorm()})


def _mild_funnel(shape, size):
    """The scale has a gamma law."""

    def potential(x):
        spread = jnp.sum(x[1:] ** 2) * jnp.exp(-2 * x[0])
        return shape * (jnp.exp(x[0]) - x[0]) + size * x[0] + spread / 2

    return _of_laws(potential, np.zeros(1 + size), {0: stats.loggamma(shape, -np.log(shape))})


def _bounded_scale():
    """The scale is uniform on (0.3, 3), so its logit has long tails in which nothing changes."""

    def potential(x):
        scale = 0.3 + 2.7 * jax.nn.sigmoid(x[0])
        spread = jnp.sum((x[1:] - jnp.log(scale)) ** 2) / scale**2
        return spread / 2 + 10 * jnp.log(scale) - jax.scipy.stats.logistic.logpdf(x[0])

    return _of_laws(potential, np.zeros(11), {0: stats.logistic()})


def _slope(dim=4, **options):
    """Exponentials, with no `bounds` to say where they end."""

    def potential(x):
        return jnp.where(x > 0, x, np.inf).sum()

    return _of_laws(potential, np.ones(dim), {0: stats.expon()}, **options)._replace(log_z=0.0)


def _slope_beside_a_funnel():
    def potential(x):
        funnel = x[0] ** 2 / 18 + jnp.sum(x[1:5] ** 2) * jnp.exp(-x[0]) / 2 + 2 * x[0]
        return funnel + jnp.where(x[5] > 0, x[5], np.inf)

    return _of_laws(potential, np.ones(6), {0: stats.norm(0, 3), 5: stats.expon()})


def _student():
    return _of_laws(
        hard_targets.student().potential, np.zeros(10), dict.fromkeys((0, 9), stats.t(4))
    )


def _mixture(number):
    return _of_hard(evidence.random_mixture(1, number))


def _opaque_mixture(number):
    """`sample` cannot follow the terms of a log-sum-exp into `jax.checkpoint`."""
    hard = evidence.random_mixture(1, number)
    return _of_hard(hard._replace(potential=jax.checkpoint(hard.potential)))


# The mean of the first entry of some variables, and its standard error, from NumPyro's NUTS with
# 4 chains of 1,000 draws. A name with "log" stands for the logarithm.
_NUTS = {
    "baseball": {"mean": (0.268675, 0.00045), "log kappa": (4.23457, 0.0482)},
    "radon": {"slope": (-0.63757, 0.00144), "g": (1.41449, 0.00135), "log tau": (-2.00887, 0.0354)},
    "irt_2pl": {"mean": (-0.21386, 0.00428), "log sd_b": (-0.54727, 0.00453)},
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


def _radon():
    """Also hold the neck of τ to a quadrature."""
    target = _applied("radon")
    _, data = applied_models.MODELS["radon"](_folder("JAX_PLMC_APPLIED"))
    tau, weights = applied_models.radon_tau(*data)
    edges = np.array([0.012, 0.04])  # 0.3% and 1.4% of the mass.

    def observe(draw):
        return jnp.append(target.observe(draw), draw["tau"] < edges)

    return target._replace(
        observe=observe,
        mean=np.append(target.mean, weights @ (tau[:, None] < edges)),
        error=np.append(target.error, 0 * edges),
    )


def _radon_slopes():
    """Its mean intercept is 1.49 to two decimals, and it must not warn."""
    sample = _sampler_of(*applied_models.radon_slopes(_folder("JAX_PLMC_APPLIED")))
    return Target(sample, lambda draw: draw["mu"][:1], 1.49, error=0.002)


def _pymc(name):
    """Hold the means and the variances to nutpie's."""
    from models import pymc_models

    entries, mean, sd, of_mean, of_sd = pymc_models.reference(_folder("JAX_PLMC_PYMC"), name)
    model = pymc_models.MODELS[name]()

    def observe(draw):
        standard = (jnp.stack([draw[variable][index] for variable, index in entries]) - mean) / sd
        return jnp.append(standard, standard**2)

    return Target(
        sample=lambda key: jax_plmc.interop.sample_pymc(key, model),
        observe=observe,
        mean=np.repeat([0, 1], len(mean)),
        error=np.append(of_mean / sd, 2 * of_sd / sd),
    )


def _many_labels(size=4):
    """Each order of a mixture's means is as likely as any other."""
    y = 3.0 * np.arange(size).repeat(15) + np.random.default_rng(0).normal(0, 0.5, 15 * size)
    orders = np.array(list(itertools.permutations(range(size))))

    def potential(means):
        each_row = jax.nn.logsumexp(-2 * (y[:, None] - means) ** 2, axis=1)
        return jnp.sum((means - y.mean()) ** 2) / 50 - each_row.sum()

    return Target(
        sample=lambda key: jax_plmc.sample(key, potential, np.linspace(0, 1, size)),
        observe=lambda means: jnp.all(jnp.argsort(means) == orders, axis=1),
        mean=1 / len(orders),
    )


def _mirrored_units(size):
    """Each unit of a tanh network may change its sign, and any two may change places."""
    t = np.linspace(-4, 4, 80)
    units = [2 * np.tanh(2 * t - 4), -1.5 * np.tanh(1.5 * t + 3), np.tanh(3 * t)]
    y = sum(units[:size]) + np.random.default_rng(0).normal(0, 0.05, len(t))
    orders = np.array(list(itertools.permutations(range(size))))
    signs = np.array(list(itertools.product([False, True], repeat=size)))

    def potential(w):
        slope, bias, height = w
        fit = jnp.tanh(t[:, None] * slope + bias) @ height
        return 200 * jnp.sum((y - fit) ** 2) + jnp.sum(w**2) / 18

    def observe(w):
        slope, bias, _ = w
        in_order = jnp.all(jnp.argsort(bias / slope) == orders, axis=1)
        return jnp.outer(in_order, jnp.all((slope > 0) == signs, axis=1))

    def sample(key):
        start = np.random.default_rng(1).normal(size=(3, size))
        return jax_plmc.sample(key, potential, start)

    return Target(sample, observe, 1 / len(orders) / len(signs))


def _free_labels():
    """By symmetry, the six orders of a mixture's three means are equally likely."""
    orders = np.array(list(itertools.permutations(range(3))))

    def observe(draw):
        return jnp.all(jnp.argsort(draw["means"]) == orders, axis=1)

    return Target(_sampler_of(*applied_models.mixture()), observe, 1 / 6)


def research(name, **options):
    task = getattr(research_targets, name)()

    def sample(key):
        settings = {"period": task.period, "min_ess": 2500} | options
        return jax_plmc.sample(key, task.potential, task.start, **settings)

    return Target(sample, task.observe, task.mean, task.error, log_z=task.log_z)


def _each(make, *names):
    return {name.rpartition("-")[2]: functools.partial(make, name) for name in names}


def _hard(name, **options):
    return _of_hard((evidence.EVIDENCE.get(name) or getattr(hard_targets, name))(), **options)


def _tempered(*names):
    return {f"{name}_log_z": functools.partial(_hard, name, tempering=True) for name in names}


_POSTERIORS = (
    "diamonds-diamonds",
    "eight_schools-eight_schools_noncentered",
    "garch-garch11",
    "hudson_lynx_hare-lotka_volterra",
    "mcycle_gp-accel_gp",
)
GROUPS = {
    "posteriors": _each(_posterior, *_POSTERIORS),
    "applied": _each(_applied, *_NUTS) | {"radon": _radon},
    "hubs": {
        "funnel": lambda: _funnel(lambda v: v / 2),
        "sigmoid_funnel": lambda: _funnel(jax.nn.log_sigmoid),
        "softplus_funnel": lambda: _funnel(lambda v: jnp.log(jax.nn.softplus(v))),
        "bounded_scale": _bounded_scale,
        "three_levels": _three_levels,
        "truncated_hierarchy": _truncated_hierarchy,
        "scale_behind_a_wall": _scale_behind_a_wall,
        **_each(_hard, "centred_schools", "centred_groups", "random_walk", "banana"),
        **_each(_hard, "centred_shelf", "noncentred_shelf"),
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
    "research": {
        **_each(research, "phi4", "xy_ring", "gauge_u1"),
        **_each(research, "cox_process", "double_wells_4", "lennard_jones"),
    },
    "more": {
        **_each(_posterior, *sorted(set(posteriordb_models.POSTERIORS) - set(_POSTERIORS))),
        **_each(_hard, "few_directions", "large_double_well", "stiff_springs"),
        **_each(_hard, "funnel_100", "two_funnels"),
        "wide_funnel": lambda: _funnel(lambda v: v),
        "mild_funnel": functools.partial(_mild_funnel, 2.0, 3),
        "milder_funnel": functools.partial(_mild_funnel, 5.0, 8),
        "radon_slopes": _radon_slopes,
        **_each(_hard, "faint_period", "shells", "forty_gaussians", "turned_and_badly_scaled"),
        **_each(_hard, "a_frequency_from_few_samples", "narrow_modes_off_the_line"),
        "many_labels": _many_labels,
        "two_units": functools.partial(_mirrored_units, 2),
        "three_units": functools.partial(_mirrored_units, 3),
    },
    "evidence": {
        **_tempered(*evidence.EVIDENCE),
        **_tempered("correlated_gaussian", "noncentred_schools", "centred_schools"),
        "xy_ring_log_z": functools.partial(research, "xy_ring", tempering=True),
        "slope_log_z": functools.partial(_slope, 5, tempering=True),
    },
    "mixtures": {f"mixture_{i}": functools.partial(_mixture, i) for i in range(_MIXTURES)},
    "opaque": {f"opaque_{i}": functools.partial(_opaque_mixture, i) for i in range(_MIXTURES)},
    "pymc": _each(_pymc, "mrp", "prophet", "weibull", "factor", "football", "local_level"),
    "long": _each(research, "deblur"),
}
ON_REQUEST = "more", "evidence", "mixtures", "opaque", "pymc", "long"
TARGETS = {name: make for group in GROUPS.values() for name, make in group.items()}
