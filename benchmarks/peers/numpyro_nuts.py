"""NumPyro's NUTS on a potential."""

import time

import jax
import numpy as np
from harness import Run


def nuts(seed, target):
    """NumPyro's defaults, with 4 vectorised chains of 1,000 + 1,000 from zeros."""
    from numpyro.infer import MCMC, NUTS

    potential, dim, began = target.potential, target.dim, time.perf_counter()
    lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(
        NUTS(potential_fn=potential), **lengths, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(jax.random.key(seed), init_params=np.zeros((4, dim)), extra_fields=("num_steps",))
    draws, seconds = np.asarray(mcmc.get_samples(group_by_chain=True)), time.perf_counter() - began
    # NumPyro counts no steps of a warm-up that it does not keep. They are taken as equal in number.
    fields = mcmc.get_extra_fields()
    gradients = 2 * float(np.sum(fields["num_steps"]))
    return Run(draws, seconds, gradients, f"{np.sum(fields['diverging'])} div.")
