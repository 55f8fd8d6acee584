"""nutpie's NUTS on a PyMC model."""

import numpy as np


def nutpie_nuts(seed, model):
    """Its defaults, with 4 chains. Return the draws by name, a remark, and the gradients."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    trace = nutpie.sample(compiled, chains=4, seed=seed, progress_bar=False)
    draws = {name: np.asarray(values) for name, values in trace["posterior"].data_vars.items()}
    steps = (trace[group]["n_steps"] for group in ("warmup_sample_stats", "sample_stats"))
    divergences = int(trace["sample_stats"]["diverging"].sum())
    return draws, f"{divergences} div.", sum(float(part.sum()) for part in steps)
