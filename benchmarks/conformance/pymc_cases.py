"""The PyMC cases. The truth is by quadrature of PyMC's own density, in NumPy's float64."""

import functools

import numpy as np
import pytensor
from pytensor import tensor
from pytensor.compile import Mode, get_mode
from pytensor.graph import FunctionGraph
from pytensor.graph.replace import vectorize_graph

import jax_plmc
from conformance import pymc_models

_POINTS = {1: (2001, 2001, 20_001), 2: (61, 61, 81, 241)}  # Along each axis, as the grid closes in.
_DEPTH = 25  # Of the log density, below its peak.


def names():
    return [f"pymc-{form}-{law}" for form, laws in pymc_models.FORMS.items() for law in laws]


def case(name, rng, size):
    """Return how to sample it, so many draws of the truth, whether a variance exists, a remark."""
    form, law = name.split("-")
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        model, remark = pymc_models.model(form, law, rng)
        truth = _exact_draws(model, rng, size)
    finite = form != "prior" or law not in pymc_models.NO_VARIANCE
    return functools.partial(_sample, model), truth, finite, remark


def _sample(model, key, **options):
    return jax_plmc.interop.sample_pymc(key, model, **options)


def _exact_draws(model, rng, size):
    """Draw from a fine grid in t, where the unconstrained variables are sinh t."""
    log_density = _on_rows(model, [model.logp()])
    whole = np.array([_first_range(model, rv) for rv in model.free_RVs]).T  # Lows, and highs.
    box = whole
    sizes = list(_POINTS[len(model.free_RVs)])
    while sizes:
        cells = (box[1] - box[0]) / sizes[0]
        places = np.indices([sizes[0]] * len(cells)).reshape(len(cells), -1).T
        t = box[0] + (places + 0.5) * cells
        heights = log_density(*np.sinh(t).T)[0] + np.log(np.cosh(t)).sum(axis=1)
        heights = np.where(np.isfinite(heights), heights, -np.inf)

        high = t[heights > heights.max() - _DEPTH]
        wanted = np.array([high.min(axis=0) - 1.4 * cells, high.max(axis=0) + 1.4 * cells])
        wanted = np.clip(wanted, *whole)
        # A coarse grid can step over a thin ridge, and then close in on a part of it.
        cut_off = (wanted < box[0]) | (wanted > box[1])
        outwards = np.array([[-1], [1]]) * (box[1] - box[0])
        box = np.clip(wanted + cut_off * outwards / 2, *whole)
        sizes = sizes if cut_off.any() else sizes[1:]

    weights = np.exp(heights - heights.max())
    drawn = t[rng.choice(len(t), size, p=weights / weights.sum())]
    drawn += cells * rng.uniform(-0.5, 0.5, drawn.shape)
    values = _on_rows(model, model.replace_rvs_by_values(model.free_RVs))(*np.sinh(drawn).T)
    return {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}


def _first_range(model, rv):
    """A scale of the data stays within ten sd of its prior. Further out PyMC has false modes."""
    transform = model.rvs_to_transforms[rv]
    reach = {"log": 6.5 if model.observed_RVs else 30, "logodds": 30, "interval": 30}
    reach["circular"] = np.pi
    return np.arcsinh(reach.get(getattr(transform, "name", None), 1e9)) * np.array([-1, 1])


def _on_rows(model, outputs):
    """Compile for arrays of values, with the rewrites that PyMC's own samplers get."""
    graph = FunctionGraph(model.value_vars, outputs, clone=True)
    rewrites = get_mode("FAST_COMPILE").including("local_check_parameter_to_ninf_switch")
    rewrites.optimizer.rewrite(graph)
    rows = {value: tensor.dvector() for value in graph.inputs}
    mode = Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt", "inplace")
    batched = vectorize_graph(graph.outputs, rows)
    return pytensor.function(list(rows.values()), batched, mode, on_unused_input="ignore")
