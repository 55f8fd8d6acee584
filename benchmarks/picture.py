"""Draw the README's picture: a blow-up, and ours beside NUTS on a funnel and on two wells."""

import dataclasses
from pathlib import Path

import harness
import jax
import numpy as np
import scipy
from matplotlib import pyplot
from models import hard_targets
from peers import numpyro_nuts

from jax_plmc import plots
from jax_plmc.studies import paper

if __name__ == "__main__":
    funnel, wells = hard_targets.funnel(), hard_targets.tilted_wells()
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    paths = paper.blow_up(jax.random.key(0))
    named = {"jax_plmc": paths.y["plmc"], "plain Langevin": paths.y["ula"]}
    title = "A steep potential, from a far start"
    plots.curves(dataclasses.replace(paths, y=named, title=title), ax=axes[0])
    axes[0].legend(frameon=False, fontsize="small", loc="center right")
    panels = {
        "Neal's funnel": (funnel, "$v$", scipy.stats.norm(0, 3).pdf),
        "Two deep wells": (
            wells,
            "$x$",
            lambda x: np.exp(-wells.potential(x[:, None]) - wells.log_z),
        ),
    }
    for ax, (title, (target, label, exact)) in zip(axes[1:], panels.items(), strict=True):
        samplers = {"jax_plmc": harness.ours, "NUTS": numpyro_nuts.nuts}
        draws = {n: f(0, target).draws[..., 0] for n, f in samplers.items()}
        plots.density(draws, exact=exact, label=label, ax=ax).set_title(title, fontsize="medium")
    figure.savefig(Path(__file__).parents[1] / "docs/images/three_targets.png", dpi=110)
