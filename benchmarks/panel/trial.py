"""One target with one key, in this process: `python -m panel.trial NAME KEY` prints its row."""

import hashlib
import json
import sys
import time
import warnings

import jax
import numpy as np
from conformance.judge import BIAS, ERRORS

import jax_plmc
from panel.targets import TARGETS, MissingData


def trial(name, seed):
    """Sample a target with the defaults, and judge the draws."""
    try:
        target = TARGETS[name]()
    except MissingData as error:
        return {"verdict": "skipped", "remark": str(error)}
    return judged(target, seed)


def judged(target, seed):
    """Return the verdict and the costs of one run."""
    key = jax.random.key(seed)
    compilations = []

    def listener(event, duration, **_):
        compilations.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jax_plmc.SamplingWarning)
        result = target.sample(key)
    costs = {
        "seconds": time.perf_counter() - began,
        "compilations": sum(compilations),
        "gradients": float(result.num_gradients),
    }
    said = [str(w.message) for w in caught if w.category is jax_plmc.SamplingWarning]
    error = worst_error(target, result)
    verdict = "warned" if said else "right" if error < ERRORS else "silently wrong"
    method = result.kernel.scheme.name.replace("projected_", "")
    method += ", map" * ("coupling" in repr(result.kernel))
    draws = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result.draws))
    found = {"verdict": verdict, "error": error, "method": method, "remark": " ".join(said)}
    return found | costs | {"draws": hashlib.sha256(draws).hexdigest()[:16]}


def worst_error(target, result):
    """Return the largest error of a mean or of log Z, less the bias allowed, in standard errors."""

    def moments(chain):
        values = jax.vmap(target.observe)(chain).reshape(len(jax.tree.leaves(chain)[0]), -1) * 1.0
        return values.mean(axis=0), values.var(axis=0)

    means, variances = (np.asarray(a, float) for a in jax.lax.map(moments, result.draws))
    variance = variances.mean(axis=0) + means.var(axis=0)
    chains, draws = jax.tree.leaves(result.draws)[0].shape[:2]
    # Chains are independent. An event that no draw has seen still has the error of one draw.
    ours = means.var(axis=0, ddof=1) / chains + 1 / (chains * draws) ** 2
    theirs = np.square(target.error) + variance / target.reference_draws
    allowed = 0 if result.kernel.scheme.adjusted else 2 * BIAS * variance**0.5
    errors = (abs(means.mean(axis=0) - target.mean) - allowed) / np.sqrt(ours + theirs)
    if target.log_z is not None and result.log_z is not None:
        errors = np.append(errors, abs(result.log_z - target.log_z) / result.log_z_error)
    return float(np.nan_to_num(errors, nan=np.inf).max(initial=0))


if __name__ == "__main__":
    print(json.dumps(trial(sys.argv[1], int(sys.argv[2]))))
