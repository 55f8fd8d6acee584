"""A NumPyro model with its arguments: its start, its potential and its variables."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_plmc._checks import is_traced, nan_allowed, warn
from jax_plmc._engine import quickly
from jax_plmc._noise import seed_from
from jax_plmc._types import Foreign, Position, PyTree, Unchecked
from jax_plmc.interop import _numpyro_sites as sites
from jax_plmc.interop._numpyro_sites import Site
from jax_plmc.interop._numpyro_start import Start

_SPREADS = 0, 0.1, 1, 3  # Around the start, of the points that show what a model depends on.
_Facts = TypeVar("_Facts")


class _Kinds(NamedTuple):
    """The sites that need special care."""

    observed: list[str]
    angles: list[str]
    bounded: set[str]
    simplices: set[str]
    any_masked: bool
    summed_out: dict[str, np.ndarray]  # Zeros in the shape of each.

    @classmethod
    def of(cls, latent: Position, trace: dict[str, Site]) -> "_Kinds":
        drawn = {name: site for name, site in trace.items() if site["type"] == "sample"}
        return cls(
            # A factor is an observed site too, but holds no data.
            observed=[n for n, s in drawn.items() if s["is_observed"] and np.size(s["value"])],
            angles=[n for n in latent if sites.is_unwrapped_angle(n, trace)],
            bounded={n for n in latent if not sites.is_real(trace[n])},
            simplices={n for n in latent if sites.is_simplex(trace[n])},
            any_masked=any(sites.is_masked(trace[n]) for n in latent),
            summed_out={
                n: np.zeros(s["value"].shape, s["value"].dtype)
                for n, s in drawn.items()
                if not s["is_observed"] and n not in latent
            },
        )


class Model:
    """Positions are dicts of the continuous latent variables, in unconstrained space."""

    def __init__(
        self, model: Callable[..., Foreign], args: PyTree, kwargs: Unchecked, start: Start
    ) -> None:
        self._call = functools.partial(model, *args, **kwargs)
        self._energy, self.start, self._params = start
        if not self.start:
            raise ValueError(
                "The model has no continuous latent variable, so there is nothing to sample."
            )
        self._idle: dict[str, np.ndarray] = {}
        self._scanned: set[str] = set()
        kinds = self._read(functools.partial(_Kinds.of, self.start))
        self._observed, self._simplices = kinds.observed, kinds.simplices
        self.angles, self.bounded = kinds.angles, kinds.bounded
        if kinds.any_masked:
            self._idle = self._idle_events(self._replay(self.start))
        self._unknown = self._depending_on_enumeration(kinds.summed_out)
        self.pointwise = bool(self._observed) and not self._unknown & set(self._observed)
        if left_out := sorted(self._unknown - set(self._observed)):
            warn(
                f"{', '.join(left_out)} depends on a discrete variable that is summed out, so it "
                "is left out of the draws. Draw it with Predictive(..., infer_discrete=True)."
            )

    def potential(self, position: Position) -> Array:
        """Return minus the log joint density. What nothing depends on is standard normal."""
        value = self._joint(position, self._idle)
        for name, marks in self._idle.items():
            terms = (position[name] ** 2 + math.log(2 * math.pi)) / 2
            value += jnp.sum(jnp.where(sites.spread(marks, terms), terms, 0))
        return value

    def variables(self, position: Position) -> dict[str, Array]:
        """Return the model's own variables at one position, deterministic ones included."""
        return {
            name: site["value"]
            for name, site in self._replay(position).items()
            if (name in self.start or site["type"] == "deterministic") and name not in self._unknown
        }

    def log_likelihood(self, position: Position) -> dict[str, Array]:
        """Return the log density of each observation."""
        trace = self._replay(position)
        return {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in self._observed}

    def prior(self, key: Array, size: int) -> Position | None:
        """Return positions drawn from the prior, or None if some law cannot be drawn from."""
        from numpyro import handlers
        from numpyro.distributions import biject_to

        def draw(words: Array) -> Position:
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            model = handlers.seed(handlers.substitute(self._call, self._params), key)
            trace = handlers.trace(model).get_trace()
            free = {n: biject_to(trace[n]["fn"].support).inv(trace[n]["value"]) for n in self.start}
            return {n: z.reshape(self.start[n].shape) for n, z in free.items()}

        words = np.random.default_rng(seed_from(key, 7)).integers(2**32, size=(size, 2), dtype="u4")
        try:
            return jax.device_get(quickly(jax.vmap(draw), words))
        except (NotImplementedError, TypeError, ValueError):
            return None

    def described(self, shapes: Mapping[str, jax.ShapeDtypeStruct]) -> dict[str, Foreign]:
        """Return the data, and the axes that are plates."""
        return {"observed": self._data(), "dims": self._dims(shapes)}

    def _data(self) -> dict[str, np.ndarray]:
        """Return a copy of the data."""

        def data(trace: dict[str, Site]) -> dict[str, Array]:
            return {name: trace[name]["value"] for name in self._observed}

        values = self._read(lambda trace: None if is_traced(data(trace)) else data(trace))
        if values is None:  # The model computes them.
            values = jax.jit(lambda z: data(self._replay(z)))(self.start)
        return {name: np.array(values[name]) for name in self._observed}

    def _dims(self, shapes: Mapping[str, jax.ShapeDtypeStruct]) -> dict[str, Foreign]:
        """Name the axes that are plates, in each of ArviZ's groups."""
        terms = jax.eval_shape(self.log_likelihood, self.start) if self.pointwise else {}
        return self._read(
            lambda trace: {
                "posterior": {n: _plates(trace[n], s.shape) for n, s in shapes.items()},
                "observed_data": {
                    n: _plates(trace[n], np.shape(trace[n]["value"])) for n in self._observed
                },
                "log_likelihood": {n: _plates(trace[n], s.shape, 0) for n, s in terms.items()},
            }
        )

    def _joint(self, position: Position, idle: dict[str, np.ndarray]) -> Array:
        """Return NumPyro's potential, with exact simplices and no Jacobian for `idle` events."""
        from numpyro import factor, handlers

        own = (self._simplices | (idle.keys() & self.bounded)) - self._scanned

        def constrained(site: Site) -> Array | None:
            if site["type"] != "sample" or (name := site["name"]) not in own:
                return None
            value, log_jacobian = sites.from_unconstrained(site, position[name], idle.get(name))
            factor(f"_{name}_log_jacobian", log_jacobian)
            return value

        with handlers.substitute(substitute_fn=constrained):
            return self._energy({n: z for n, z in position.items() if n not in own})

    def _read(self, reader: Callable[[dict[str, Site]], _Facts]) -> _Facts:
        """Read a trace that takes no arithmetic. Its tracers must not outlive `reader`."""
        facts: list[_Facts] = []
        jax.eval_shape(lambda z: facts.append(reader(self._replay(z))), self.start)
        return facts[0]

    def _replay(self, position: Position, values: Position = None) -> dict[str, Site]:
        """Run the model, so that each support is the one that the earlier variables give it."""
        from numpyro import handlers, primitives

        def known(site: Site) -> Array | None:
            name = site["name"]
            if site["type"] != "sample":
                return self._params.get(name)
            if name not in position:
                return (values or {}).get(name)
            z = position[name]
            idle: Foreign = self._idle.get(name)
            if (step := site["infer"].get("_scan_current_index")) is not None:
                self._scanned.add(name)
                z, idle = jnp.asarray(z)[step], None if idle is None else jnp.asarray(idle)[step]
            value = sites.from_unconstrained(site, jnp.asarray(z))[0]
            return value if idle is None else sites.redrawn(site, z, value, idle)

        class FixedKey(primitives.Messenger):
            """Gives `numpyro.prng_key()` the value that it has in the potential."""

            def process_message(self, message: Site) -> None:
                if message["type"] == "prng_key" and message["value"] is None:
                    message["value"] = jax.random.key(0)

        model = handlers.substitute(handlers.seed(FixedKey(self._call), 0), substitute_fn=known)
        return handlers.trace(model).get_trace()

    def _idle_events(self, trace: dict[str, Site]) -> dict[str, np.ndarray]:
        """Mark the masked events that nothing depends on, as `obs_mask` makes for each datum.

        They would make the potential improper. A masked event that is used has a flat prior.
        """
        if is_traced(jax.tree.leaves([trace[name]["value"] for name in self.start])):
            return {}
        masks = {name: sites.masked_events(trace[name]) for name in self.start}
        masks = {name: marks for name, marks in masks.items() if marks.any()}
        if not masks:
            return {}
        rng, joint = np.random.default_rng(0), functools.partial(self._joint, idle=masks)
        points = {
            name: np.array([z + spread * rng.normal(size=z.shape) for spread in _SPREADS], z.dtype)
            for name, z in self.start.items()
        }
        with nan_allowed():
            try:
                gradients = jax.jit(jax.vmap(jax.grad(joint)))(points)
            except ValueError:  # As for a while loop.
                gradients = jax.jit(jax.vmap(jax.jacfwd(joint)))(points)
        idle = {}
        for name, marks in masks.items():
            used = (np.nan_to_num(gradients[name]) != 0).any(axis=0)
            idle[name] = marks & ~used.any(axis=tuple(range(marks.ndim, used.ndim)))
        return {name: marks for name, marks in idle.items() if marks.any()}

    def _depending_on_enumeration(self, summed_out: dict[str, np.ndarray]) -> set[str]:
        """Return the observed and deterministic sites that a discrete latent variable goes into."""
        from numpyro.ops.provenance import eval_provenance

        def derived(**values: Array) -> dict[str, Array]:
            return {
                name: site["fn"].log_prob(site["value"])
                if name in self._observed
                else site["value"]
                for name, site in self._replay(self.start, values).items()
                if name in self._observed or site["type"] == "deterministic"
            }

        inputs = eval_provenance(derived, **summed_out) if summed_out else {}
        return {name for name, used in inputs.items() if used}


def _plates(site: Site, shape: tuple[int, ...], events: int | None = None) -> list[str | None]:
    """Return the plate of each axis. A deterministic site does not say which axes are events."""
    if events is None and site["type"] == "sample":
        events = len(site["fn"].event_shape)
    plates = site.get("cond_indep_stack", ())
    for rank in range(len(shape), 0, -1) if events is None else [len(shape) - events]:
        names = {
            rank + p.dim: p.name
            for p in plates
            if rank + p.dim >= 0 and shape[rank + p.dim] == p.size
        }
        if names:
            return [names.get(axis) for axis in range(len(shape))]
    return []
