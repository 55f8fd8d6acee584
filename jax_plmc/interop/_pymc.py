"""A PyMC model, sampled in one call."""

import copy
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jax_plmc._checks import collecting_doubts, import_extra, setting, x64
from jax_plmc._engine import on_devices
from jax_plmc._findings import Terms
from jax_plmc._noise import seed_from
from jax_plmc._potential import written_for_float64
from jax_plmc._results import Result, narrowed
from jax_plmc._run import under_transformation
from jax_plmc._sample import OPTIONS
from jax_plmc._storage import stored_dtype
from jax_plmc._types import Foreign, Position, Unchecked
from jax_plmc.interop._model import sample_model
from jax_plmc.interop._pymc_start import initial_points, with_density
from jax_plmc.interop._pytensor import Density, Graph, check_indices, interpreted, snapshot
from jax_plmc.interop._pytensor_special import with_stable_gammas

_TERMS = Terms(
    in_each_mode="a list as initvals, with a dict for each",
    float64='pass dtype="float64" to sample_pymc, with a new folder for any checkpoint',
)


def sample_pymc(
    key: Array, model: Foreign = None, *, dtype: Unchecked = None, **options: Unchecked
) -> Result:
    """Sample a `pymc.Model`, with the options of `jax_plmc.sample` and PyMC's own `initvals`.

    `draws`, `summary()` and `observables` are in the model's own variables, deterministic ones
    included. `to_arviz()` has its dims and coords, its data and the log likelihood, and can go to
    `pymc.sample_posterior_predictive`. With `tempering=True`, `log_z` is the log evidence.
    `result.chains` and `result.kernel` stay in unconstrained space.

    Args:
        key: A JAX random key.
        model: By default, the model of the enclosing `with` block.
        dtype: The precision to run in. By default it is the model's own, or that of the checkpoint
            that the call resumes. A run in float32 is compared with float64, and warns if they
            differ. Unless JAX's x64 mode is on, the result is rounded to float32, but for any
            variable that this would spoil, whose draws are NumPy's float64.
        **options: `initvals` may be a list of dicts, which the chains take in turn.
    """
    if under_transformation(key):
        raise TypeError(
            "sample_pymc cannot run under jit, vmap or grad. Call it once for each fit."
        )
    model = _checked_model(model)
    initvals = options.pop("initvals", None)
    if unknown := sorted(options.keys() - set(OPTIONS)):
        raise TypeError(
            f"sample_pymc has no option {unknown[0]!r}. It takes dtype, initvals, "
            f"{', '.join(OPTIONS)}."
        )
    wide = _needs_float64(model, dtype, options.get("checkpoint"))
    with on_devices(options.get("devices")):
        with x64(wide), collecting_doubts():
            bound = _Model(key, model, initvals)
            result = sample_model(key, bound, options, _TERMS, bound.further_starts)
        return narrowed(result) if wide and not setting("jax_enable_x64") else result


def _checked_model(model: Foreign) -> Foreign:
    kind = import_extra("pymc").Model
    model = kind.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, kind):
        raise TypeError(
            f"model must be a pymc.Model; got {type(model).__name__}. Pass one, or call inside "
            "its with block. For Bambi, call model.build() and pass model.backend.model."
        )
    return model


def _needs_float64(model: Foreign, dtype: Unchecked, checkpoint: Unchecked) -> bool:
    if dtype is None:
        own = any(value.dtype == "float64" for value in model.value_vars)
        dtype = stored_dtype(checkpoint) or (float if own else np.float32)
    if dtype not in (np.dtype(np.float32), np.dtype(np.float64)):
        raise ValueError(f'dtype must be "float32" or "float64"; got dtype={dtype!r}.')
    return np.dtype(dtype) == np.float64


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
            start, *further = initial_points(key, model, initvals)
            variables = named(shown, model.replace_rvs_by_values(shown))
            densities = snapshot(model.logp(factors, sum=False))
            terms = named(factors, with_stable_gammas(densities))
            self.variables = Graph(inputs, variables, start)
            self._joint = Density(inputs, terms, start)
            observed = {rv.name: terms[rv.name] for rv in model.observed_RVs}
            self.log_likelihood = Graph(inputs, observed, start)
            check_indices(inputs, variables | terms, start)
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
            data | {"coords": coords, "dims": dict.fromkeys(groups, dims), "read_by_name": True}
        )
        self.start, *self.further_starts = (with_density(key, self, s) for s in (start, *further))

    @written_for_float64
    def potential(self, position: Position) -> Array:
        return -self._joint(position)

    def terms(self, position: Position) -> dict[str, Array]:
        return self._joint.terms(position)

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


def _check_latents(free: dict[str, Foreign]) -> None:
    if discrete := [n for n, rv in free.items() if np.dtype(rv.dtype).kind != "f"]:
        raise ValueError(
            f"The model has the discrete latent variable{'s' * (len(discrete) > 1)} "
            f"{', '.join(discrete)}, and a gradient cannot move one. Sum it out, with pymc.Mixture "
            "or pymc_extras.marginalize. For missing discrete data, leave those rows out."
        )
    if not free:
        raise ValueError("The model has no latent variable, so there is nothing to sample.")
