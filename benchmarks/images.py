"""An image's posterior moments: their errors, the memory, and what they add to a step."""

import argparse
import time

import harness
import jax
import jax.numpy as jnp
import numpy as np
from models import research_targets

import jax_plmc

BURN_IN = 20


def timed(kernel, start, num_steps, **options):
    began = time.perf_counter()
    result = jax_plmc.run(jax.random.key(0), kernel, start, num_steps, **options)
    return time.perf_counter() - began, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--chains", type=int, default=16)
    parser.add_argument("--steps", type=int, default=3000)
    options = parser.parse_args()

    image = research_targets.blurred_image(options.side)
    root = image.precision**0.5
    operator = jax_plmc.Operator(
        lambda v: research_targets.filtered(1 / root, v, jnp),
        lambda v: research_targets.filtered(root, v, jnp),
    )
    kernel = jax_plmc.projected_lm(image.potential, 1.0, gamma=1, preconditioner=operator)
    sizes = {"num_chains": options.chains, "burn_in": BURN_IN}
    seconds, result = timed(kernel, image.seen, options.steps, moments=True, **sizes)
    peak = harness.peak_megabytes()
    print(f"{seconds:.0f} s, and {peak:.0f} MB for the whole process")
    print(f"worst mean: {abs(result.moments.mean - image.mean).max() / image.sd:.3f} sd")
    print(f"worst sd: {abs(result.moments.sd / image.sd - 1).max():.2%}")

    def cost(moments):
        return timed(kernel, image.seen, options.steps // 15, moments=moments, **sizes)[0]

    cost(moments=False)  # It compiles.
    ratios = [cost(moments=True) / cost(moments=False) for _ in range(7)]
    print(
        f"with moments over without: {np.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"
    )


if __name__ == "__main__":
    main()
