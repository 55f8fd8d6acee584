"""What a run returns."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np

from jax_plmc._arrays import array_module
from jax_plmc._checks import count, is_traced
from jax_plmc._engine import Chains, Job, Outcome, as_jax, for_indexing, pool, segment_lengths
from jax_plmc._findings import Record
from jax_plmc._potential import Energy
from jax_plmc._results.export import Source, to_arviz
from jax_plmc._results.ladder import Tempering, read_ladder
from jax_plmc._results.moments import EntryMoments, read_moments
from jax_plmc._results.pickling import pack, unpack
from jax_plmc._results.selection import select
from jax_plmc._results.summary import as_html, summarise, verdict_of
from jax_plmc._space import Layout, Periods, pushed_forward, sampled_leaves
from jax_plmc._tracing import Traced
from jax_plmc._types import Flag, Foreign, Numbers, Position, PyTree, Scalar, Unchecked
from jax_plmc.kernels import TEMPERED, Kernel, potential_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The draws and diagnostics of a run. Chains that diverged count in no average or rate.

    Attributes:
        draws: The position's pytree, each leaf shaped `(chains, draws, ...)`.
        chains: The final `Chains`. As `start`, with the same key, they continue the run.
        means: Each observable's average over chains and over all steps after burn-in, and that of
            any statistics of a scheme of your own.
        standard_errors: The Monte Carlo standard errors of `means`.
        projection_rate: The share of steps after burn-in that were projected.
        diverged: One flag for each chain: it met a non-finite value.
        acceptance_rate: The share of proposals accepted; None for an unadjusted kernel.
        kernel: From `sample`: the tuned kernel.
        bias: From `sample`: the estimated step-size bias, in standard deviations of the target.
        num_superchains: From `sample`: the number of groups of chains that shared a start.
        log_z: With tempering, or modes that are copies: the logarithm of the integral of exp(−U).
        log_z_error: Its standard error.
        tempering: Beside `log_z`: the ladder's `betas`, `swap_rates` and `round_trips`.
        num_gradients: From `sample`: all the gradients spent, the warm-up's included.
        converged: From `sample`: whether every check passed. For an eager call that means that it
            did not warn of its draws. Under `jit` and `vmap`, `summary()` says what failed.
        moments: With `moments=True` or `num_draws=0`: each entry's `mean`, `sd` and `mcse`.
        gradient_noise: From an eager `run` with minibatches: about how much wider their noise makes
            the draws at most, as a share of the standard deviation.
    """

    draws: Position
    chains: Chains
    means: dict[str, PyTree]
    standard_errors: dict[str, PyTree]
    projection_rate: Numbers
    diverged: Numbers
    acceptance_rate: Numbers | None = None
    kernel: Kernel | None = None
    bias: float | None = None
    num_superchains: int | None = dataclasses.field(default=None, metadata={"static": True})
    log_z: Scalar | None = None
    log_z_error: Scalar | None = None
    tempering: Tempering | None = None
    # For the summary: what `sample` chose and why, and below, the checks of a traced call.
    _notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    num_gradients: Scalar | None = None
    converged: Flag | None = None
    _findings: Record | None = None
    _warnings: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    moments: EntryMoments | None = None
    gradient_noise: Scalar | None = None
    _periods: Periods | None = dataclasses.field(default=None, metadata={"static": True})

    def summary(self, max_rows: int = 12) -> str:
        """Return a verdict, and a table of the parameters and their diagnostics.

        With more than `max_rows` entries, it shows the scalars, the first entries of each other
        variable, and those that mix worst.
        For a batch of results from `vmap`, it says which converged, and how to pick one out.
        """
        return summarise(self, max_rows)

    def to_arviz(
        self,
        transform: Callable[[Position], Position] | None = None,
        *,
        coords: Mapping[str, Unchecked] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        max_draws: int | None = None,
    ) -> Foreign:
        """Return the installed ArviZ's own object: `InferenceData` in 0.x, a `DataTree` in 1.x.

        It has the posterior, and `sample_stats` with the log density `lp`. Chains that diverged are
        left out; the others keep their numbers. A result of `run` that has been through `jit`,
        `jax.tree.map` or `pickle` no longer knows its potential, and has no `lp`. The
        posterior's attributes have the `verdict`, and from `sample` also `converged`.

        Args:
            transform: Applied to all the draws first, as the `constrain` of `from_numpyro` can be.
            coords: Labels for each named axis.
            dims: The names of each variable's own axes.
            max_draws: The most draws to give in all, such as PyMC's 4,000. The short chains of
                `sample` are then joined into four long ones, which ArviZ's R-hat can judge.
        """
        if np.ndim(self.diverged) > 1:
            raise ValueError(f"to_arviz takes one result at a time. {self.summary()}")
        if not sampled_leaves(self.draws)[0].shape[1]:
            raise ValueError("num_draws=0 has kept no draws to give to ArviZ. See result.moments.")
        source = vars(self).get("_source")
        if source is None and self.kernel is not None:
            layout = Layout.of(self.chains.positions, batch_axes=1)
            if layout.structure == jax.tree.structure(self.draws):
                # A potential that closed over traced data has lost them.
                with contextlib.suppress(jax.errors.UnexpectedTracerError):
                    value = potential_of(self.kernel).trace(layout).value
                    source = None if is_traced(value) else _source_of(value, layout)
        draws = transform(self.draws) if transform else self.draws
        live = np.flatnonzero(~np.asarray(self.diverged))
        if not len(live):
            raise ValueError("All chains diverged, so there are no draws to give to ArviZ.")
        most = None if max_draws is None else count("max_draws", max_draws)
        length = sampled_leaves(draws)[0].shape[1]
        chosen = select(live, length, most, grouped=self.num_superchains is not None)
        return to_arviz(draws, self.draws, chosen, source, coords, dims, verdict_of(self))

    def _repr_html_(self) -> str | None:
        return as_html(self) if np.ndim(self.diverged) == 1 else None  # Not after `vmap`.

    def __getstate__(self) -> dict[str, PyTree]:
        # A trace cannot be pickled. `to_arviz` makes that source again from the kernel, if any.
        state = dict(vars(self))
        source = state.pop("_source", None)
        source = None if source is None or source.points is None else source
        if self.kernel is not None:
            state |= {"kernel": None, "_functions": pack((self.kernel, source))}
        return state

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        vars(self).update(state)
        if "_gradients" in state:  # Its name in a release.
            vars(self)["num_gradients"] = vars(self).pop("_gradients")
        if functions := unpack(vars(self).pop("_functions", None)):
            vars(self).update(kernel=functions[0], _source=functions[1])

    def __repr__(self) -> str:
        return f"<Result: draws of shape {jax.tree.map(np.shape, self.draws)}; see .summary()>"


def make_result(job: Job, outcome: Outcome, groups: int | None = None) -> Result:
    """Pool the chains' counts and sums, and give the positions their own structure back."""
    xp, carry = array_module(outcome), outcome.carry
    live, steps = ~outcome.diverged, job.num_steps - job.burn_in

    def rate(name: str) -> Numbers:
        share = xp.where(live, carry.counts[name], 0) / xp.maximum(steps, 1)
        return (share.sum() / xp.maximum(live.sum(), 1)).astype(job.layout.dtype)

    def averaged(sums: Numbers) -> tuple[Numbers, Numbers]:
        return pool(sums, live, segment_lengths(steps, sums.shape[1]), job.linked)

    sums = carry.sums if job.stepper.scheme is TEMPERED else _with_statistics(job, carry)
    with jax.numpy_dtype_promotion("standard"):
        pooled = jax.tree.map(averaged, sums)
        moments = outcome.stretches and read_moments(job, outcome.stretches, live)
        projected = rate("projected")
        accepted = rate("accepted") if "accepted" in carry.counts else None
    means, errors = (jax.tree.map(lambda _, pair, i=i: pair[i], sums, pooled) for i in (0, 1))
    chains, ladder = outcome.chains, {}
    if job.stepper.scheme is TEMPERED:
        ladder = read_ladder(job.stepper, carry.statistics[0], steps, groups)
    return Result(
        draws=job.layout.unravel(outcome.draws),
        chains=dataclasses.replace(chains, positions=job.layout.unravel(chains.positions)),
        means=means,
        standard_errors=errors,
        projection_rate=projected,
        diverged=outcome.diverged,
        acceptance_rate=accepted,
        num_superchains=groups,
        moments=moments or None,
        _periods=job.layout.periods,
        **ladder,
    )


def _with_statistics(job: Job, carry: PyTree) -> dict[str, PyTree]:
    """Return the sums of the observables, and of the scheme's statistics beside them.

    A statistic whose name an observable has taken gets the scheme's name in front.
    """
    own = carry.statistics[0]
    if not jax.tree.leaves(own):
        return carry.sums
    is_named = isinstance(own, Mapping) and all(isinstance(name, str) for name in own)
    prefix = f"{job.stepper.scheme.name}."
    named = own.items() if is_named else [("statistics", own)]
    return carry.sums | {prefix * (name in carry.sums) + name: sums for name, sums in named}


def finished(
    result: Result, energy: Energy, layout: Layout, platform: str, kernel: Kernel | None = None
) -> Result:
    """Return an eager result as JAX arrays, with the potential as it was for this run.

    NumPy's data are copied on the host, so that a result holds none of a GPU's memory for them.
    """
    result = as_jax(result)
    result = dataclasses.replace(result, draws=for_indexing(result.draws, platform), kernel=kernel)
    if not energy.exact:
        return result
    value = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, energy.value)
    return with_source(result, _source_of(value, layout))


def with_source(result: Result, source: Source) -> Result:
    """Attach what `to_arviz` needs. It is no field, so that results compare and flatten as data."""
    object.__setattr__(result, "_source", source)
    return result


def _source_of(value: Traced, layout: Layout) -> Source:
    potential = pushed_forward(value, layout.bounds)
    return Source(lambda x: -potential(x))
