"""A PyMC model, sampled in one call."""

import copy
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jax_plmc._checks import import_extra, warnings_so_far
from jax_plmc._engine import on_devices
from jax_plmc._noise import seed_from
from jax_plmc._results import Result
from jax_plmc._run import under_transformation
from jax_plmc._sample import OPTIONS
from jax_plmc._types import Foreign, Position, Unchecked
from jax_plmc.interop._model import sample_model
from jax_plmc.interop._pytensor import Density, Graph, interpreted, snapshot


def sample_pymc(key: Array, model: Foreign, **options: Unchecked) -> Result:
    """Sample a `pymc.Model`, with the options of `jax_plmc.sample` and PyMC's own `initvals`.

    `draws`, `summary()` and `observables` are in the model's own variables, deterministic ones
    included. `to_arviz()` has its dims and coords, its data and the log likelihood, and can go to
    `pymc.sample_posterior_predictive`. With `tempering=True`, `log_z` is the log evidence.
    `result.chains` and `result.kernel` stay in unconstrained space.

    The model runs in float32, unless JAX's x64 mode is on.
    """
    if under_transformation(key):
        raise TypeError(
            "sample_pymc cannot run under jit, vmap or grad. Call it once for each fit."
        )
    if not isinstance(model, import_extra("pymc").Model):
        raise TypeError(f"model must be a pymc.Model; got {type(model).__name__}.")
    before, initvals = warnings_so_far(), options.pop("initvals", None)
    if unknown := sorted(options.keys() - set(OPTIONS)):
        raise TypeError(
            f"sample_pymc has no option {unknown[0]!r}. It takes initvals, {', '.join(OPTIONS)}."
        )
    with on_devices(options.get("devices")):
        return sample_model(key, _Model(key, model, initvals), options, before)


class _Model:
    """A PyMC model as it is now. A later `set_data` does not change it."""

    def __init__(self, key: Array, model: Foreign, initvals: Unchecked) -> None:
        from pymc.backends import arviz
        from pymc.distributions.transforms import CircularTransform

        free = {rv.name: rv for rv in model.free_RVs}
        _check_latents(free)
        maps = {n: m for n, rv in free.items() if (m := model.rvs_to_transforms[rv]) is not None}
        self.angles = [name for name, m in maps.items() if isinstance(m, CircularTransform)]
        self.bounded, self.pointwise = maps.keys() - self.angles, bool(model.observed_RVs)
        inputs = {name: model.rvs_to_values[rv] for name, rv in free.items()}

        def named(rvs: list[Foreign], outputs: list[Foreign]) -> dict[str, Foreign]:
            return {rv.name: output for rv, output in zip(rvs, outputs, strict=True)}

        shown = [*free.values(), *model.deterministics]
        factors = [*free.values(), *model.observed_RVs, *model.potentials]
        with interpreted():
            self.start = start = _initial_point(key, model, inputs, initvals)
            self.variables = Graph(inputs, named(shown, model.replace_rvs_by_values(shown)), start)
            terms = named(factors, model.logp(factors, sum=False))
            self._joint = Density(inputs, terms, start)
            observed = {rv.name: terms[rv.name] for rv in model.observed_RVs}
            self.log_likelihood = Graph(inputs, observed, start)
            _check_start(jax.jit(self._joint)(start))
            unconstrained = [
                maps[name].forward(rv, *rv.owner.inputs) if name in maps else rv
                for name, rv in free.items()
            ]
            self._prior = dict(zip(free, snapshot(unconstrained), strict=True))
            coords = {axis: labels for axis, labels in model.coords.items() if labels is not None}
            dims = {name: list(axes) for name, axes in model.named_vars_to_dims.items()}
            groups = "posterior", "log_likelihood", "observed_data", "constant_data"
            data = {
                "observed": arviz.find_observations(model),
                "constants": arviz.find_constants(model),
            }
        self._described = copy.deepcopy(
            data | {"coords": coords, "dims": dict.fromkeys(groups, dims)}
        )

    def potential(self, position: Position) -> Array:
        return -self._joint(position)

    def prior(self, key: Array, size: int) -> Position | None:
        from pymc import draw

        rng = np.random.default_rng(seed_from(key, 7))
        try:
            with interpreted(), np.errstate(all="ignore"):
                draws = draw(list(self._prior.values()), size, random_seed=rng, mode="FAST_COMPILE")
        except (NotImplementedError, TypeError, ValueError):
            return None
        return dict(zip(self._prior, draws, strict=True))

    def described(self, shapes: Mapping[str, jax.ShapeDtypeStruct]) -> dict[str, Foreign]:
        return self._described


def _initial_point(
    key: Array, model: Foreign, inputs: dict[str, Foreign], initvals: Unchecked
) -> Position:
    from pymc.initial_point import make_initial_point_fn

    point = make_initial_point_fn(model=model, overrides=initvals)(int(seed_from(key, 6)[0]))
    dtype = jax.numpy.result_type(float)
    return {name: np.asarray(point[value.name], dtype) for name, value in inputs.items()}


def _check_start(log_density: Array) -> None:
    if not np.isfinite(log_density):
        raise ValueError(
            f"The model's log density is {log_density} at its initial point. model.debug() shows "
            "which variable is at fault. If the model is sound, pass initvals={...}."
        )


def _check_latents(free: dict[str, Foreign]) -> None:
    if discrete := [n for n, rv in free.items() if np.dtype(rv.dtype).kind != "f"]:
        raise ValueError(
            f"The model has the discrete latent variable{'s' * (len(discrete) > 1)} "
            f"{', '.join(discrete)}, and a gradient cannot move one. Sum it out, with pymc.Mixture "
            "or pymc_extras.marginalize. For missing discrete data, leave those rows out."
        )
    if not free:
        raise ValueError("The model has no latent variable, so there is nothing to sample.")
