"""The cases of one seed: each law as a potential and as a model, hierarchies, and PyMC models."""

import contextlib
import functools
import importlib.util
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import jax_plmc
from conformance import hierarchies, laws, levels

GENERATED = {"hierarchy": (hierarchies.model, 50), "levels": (levels.model, 20)}
TRUTH = 200_000  # Independent draws.
FLOAT32_RATIO = 1e3
"""A location of more than this many scales is sampled in float64, as a warning would advise."""


class Case(NamedTuple):
    """`run(key, **options)` gives a `Result`. Both truth and draws are dicts of variables."""

    name: str
    run: Callable
    truth: dict
    finite_variance: bool
    float64: bool
    tempering: bool | None  # If True, log Z must be 0.
    remark: str


def names():
    """Return the names of all cases."""
    plain = [*laws.SCIPY, *(name for name in laws.NUMPYRO if name not in laws.NOT_A_BOX)]
    return [
        *(f"potential-{name}" for name in plain if name in laws.SCIPY or hasattr(dist, name)),
        *(
            f"model-{n}"
            for n in (*laws.SCIPY, *laws.NUMPYRO)
            if n in laws.SCIPY or hasattr(dist, n)
        ),
        *(f"{form}-{i}" for form, (_, count) in GENERATED.items() for i in range(count)),
        *(_pymc().names() if importlib.util.find_spec("pymc") else ()),
    ]


def _pymc():
    return importlib.import_module("conformance.pymc_cases")


@contextlib.contextmanager
def precision(float64):
    """Set JAX's precision for a while."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", float64)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def case(name, seed):
    """Make a case. Its location's size and its scale are log-uniform from 10⁻⁶ to 10⁶."""
    seed, (form, _, law) = [seed, zlib.crc32(name.encode())], name.partition("-")
    if form == "pymc":
        run, truth, finite, remark = _pymc().case(law, np.random.default_rng(seed), TRUTH)
        return Case(name, run, truth, finite, False, None, remark)
    r = laws.Random([*seed, 1])
    location, scale = float(r(1e-6, 1e6) * r.rng.choice([-1, 1])), float(r(1e-6, 1e6))
    tempering = True if r(0, 1) < (0.3 if form == "hierarchy" else 0.1) else None
    if law in laws.NOT_A_BOX:
        location, scale = 0.0, 1.0
    with precision(True):
        if form in GENERATED:
            run, truth, finite = _hierarchy(GENERATED[form][0], seed, location, scale)
        else:
            run, truth, finite = _law(form, law, seed, location, scale)
    float64 = abs(location) > FLOAT32_RATIO * scale
    remark = f"at {location:.2g} ± {scale:.2g}{', float64' * float64}{', log Z' * bool(tempering)}"
    return Case(name, run, truth, finite, float64, tempering, remark)


def _hierarchy(generator, seed, location, scale):
    model = functools.partial(generator, seed, location, scale)

    def ancestral(key):
        trace = numpyro.handlers.trace(numpyro.handlers.seed(model, key)).get_trace()
        latent = (n for n, s in trace.items() if s["type"] == "sample" and not s["is_observed"])
        return {name: trace[name]["value"] for name in latent}

    truth = jax.jit(jax.vmap(ancestral))(
        jax.random.split(laws.key_from(np.random.default_rng(seed)), TRUTH)
    )
    # NumPyro's sampler overflows, once in thousands, on a normal cut 40 deviations out.
    sound = np.all([np.isfinite(v).reshape(TRUTH, -1).all(axis=1) for v in truth.values()], axis=0)
    truth = {name: np.asarray(value)[sound] for name, value in truth.items()}
    return functools.partial(_as_model, model), truth, True


def _as_model(model, key, **options):
    return jax_plmc.interop.sample_numpyro(key, model, **options)


def _law(form, name, seed, location, scale):
    if name in laws.SCIPY:
        logpdf, lower, upper, sampler, finite = laws.SCIPY[name](laws.Random(seed))
        standard = sampler(TRUTH, np.random.default_rng(seed))
    else:
        law, finite = laws.numpyro_law(name, seed)
        standard = laws.independent_draws(name, law, TRUTH, np.random.default_rng(seed))
        lower, upper = (-np.inf, np.inf) if name in laws.NOT_A_BOX else laws.box_of(law)

        def logpdf(u):
            return laws.numpyro_law(name, seed)[0].log_prob(u)

    truth = location + scale * standard
    bounds, shape = (location + scale * lower, location + scale * upper), truth.shape[1:]

    def potential(x):
        return float(np.prod(shape) * np.log(scale)) - jnp.sum(logpdf((x - location) / scale))

    def as_potential(key, **options):
        # From 0 or the nearest bound, as one who does not know the mass would, if U is sound there.
        start = np.clip(np.zeros(shape), *bounds)
        value, gradient = jax.jit(jax.value_and_grad(potential))(jnp.asarray(start))
        if not np.isfinite(value + gradient.sum()):
            start = truth[0]
        within = {"bounds": bounds} if np.isfinite(bounds).any() else {}
        return jax_plmc.sample(key, lambda p: potential(p["x"]), {"x": start}, **within, **options)

    def model():
        if name in laws.SCIPY:
            x = numpyro.sample("x", dist.ImproperUniform(_support(*bounds), (), shape))
            numpyro.factor("density", -potential(x))
        elif name in laws.NOT_A_BOX:
            numpyro.sample("x", laws.numpyro_law(name, seed)[0])
        else:
            numpyro.sample("x", _Moved(laws.numpyro_law(name, seed)[0], location, scale, bounds))

    def as_model(key, **options):
        if name in laws.SCIPY:  # It has no prior to start in.
            options["init_strategy"] = numpyro.infer.init_to_value(
                values={"x": jnp.array(truth[0])}
            )
        return _as_model(model, key, **options)

    return as_potential if form == "potential" else as_model, {"x": truth}, finite


def _support(lower, upper):
    if np.isfinite(lower):
        return (
            constraints.interval(lower, upper)
            if upper < np.inf
            else constraints.greater_than(lower)
        )
    return constraints.less_than(upper) if upper < np.inf else constraints.real


class _Moved(dist.Distribution):
    """A law at another location and scale. `TransformedDistribution` can lose its support."""

    def __init__(self, law, location, scale, bounds):
        self.law, self.location, self.scale, self.bounds = law, location, scale, bounds
        super().__init__(event_shape=law.shape(), validate_args=False)

    @property
    def support(self):
        return constraints.independent(_support(*self.bounds), len(self.event_shape))

    def sample(self, key, sample_shape=()):
        return self.location + self.scale * self.law.sample(key, sample_shape)

    def log_prob(self, x):
        terms = self.law.log_prob((x - self.location) / self.scale)
        return jnp.sum(terms) - float(np.prod(self.event_shape) * np.log(self.scale))
