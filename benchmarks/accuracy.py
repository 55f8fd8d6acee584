"""Accuracy per second, 1 / (squared error of the second moments × seconds), beside BlackJAX.

Usage: python benchmarks/accuracy.py [double_well] [ginzburg_landau] [logistic]
"""

import itertools
import math
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from peers import blackjax_mcmc

import jax_plmc
from jax_plmc.benchmark._cases import logistic_data, logistic_potential

SECONDS = 1.0  # Of one timed call.
REPEATS = 4
KEYS = (jax.random.key(seed) for seed in itertools.count())


def double_well():
    target = jax_plmc.targets.double_well(100, 1.0, 4.0)
    return target.potential, target.second_moment


def ginzburg_landau():
    """All sites share one second moment, so NUTS averaged over them gives it very closely."""
    potential = jax_plmc.targets.ginzburg_landau().potential
    chains = blackjax_mcmc.Chains(
        next(KEYS), blackjax_mcmc.nuts(next(KEYS), lambda x: -potential(x), 1000, False), 8
    )
    means = [chains.second_moments(next(KEYS), 10).mean() for _ in range(6)][1:]
    return potential, np.full(1000, np.mean(means))


def logistic():
    """The truth is from importance sampling around the mode, in float64."""
    design, labels = logistic_data(25, "float64")

    def value(w):
        logits = w @ design.T
        return np.logaddexp(0, logits).sum(-1) - logits @ labels + np.sum(w**2, -1) / 2

    mode = scipy.optimize.minimize(value, np.zeros(25)).x
    p = scipy.special.expit(design @ mode)
    covariance = np.linalg.inv(design.T * (p * (1 - p)) @ design + np.eye(25))
    proposal = scipy.stats.multivariate_normal(mode, covariance, seed=0)
    half = proposal.rvs(200_000)
    w = np.concatenate([half, 2 * mode - half])
    log_weights = -np.concatenate([value(part) for part in np.split(w, 400)]) - proposal.logpdf(w)
    data = jnp.float32(design), jnp.float32(labels)
    return lambda w: logistic_potential(w, *data), scipy.special.softmax(log_weights) @ w**2


def timed(function, *args):
    began = time.perf_counter()
    value = function(*args)
    return value, time.perf_counter() - began


def length_for(call):
    """Return the length at which `call(length)` takes about SECONDS."""
    length = 1
    call(length)
    while (seconds := timed(call, length)[1]) < SECONDS / 2:
        length = math.ceil(length * min(8, SECONDS / seconds))
    return max(round(length * SECONDS / seconds), 1)


def squared_error(estimate, truth):
    return np.nan_to_num(np.mean((np.asarray(estimate, float) - truth) ** 2), nan=np.inf)


def square(x):
    return x**2


def ours(potential, truth):
    """Return a warm call, its description, and the seconds of its warm-up and compilation."""
    began = time.perf_counter()
    kernel, chains = jax_plmc.warmup(next(KEYS), potential, jnp.zeros(len(truth)))

    def call(length):
        nonlocal chains
        result = jax_plmc.run(next(KEYS), kernel, chains, length, observables={"x2": square})
        chains = result.chains
        return result.means["x2"]

    call(1)
    setup = time.perf_counter() - began
    length = length_for(call)
    return lambda: call(length), "1024 chains, defaults", setup


def peer(tune, potential, truth):
    """Tune a peer, then try it with several chain counts and step sizes against the truth.

    Only the tuning and the winner's compilation and burn-in are charged to it.
    """
    tuned, tuning = timed(
        lambda: tune(next(KEYS), lambda x: -potential(x), len(truth), len(truth) <= 32)
    )
    trials = []
    for num_chains in (1, 16, 128, 1024):
        chains = blackjax_mcmc.Chains(next(KEYS), tuned, num_chains)
        setup = (
            tuning
            + timed(chains.second_moments, next(KEYS), 2 if tune is blackjax_mcmc.nuts else 20)[1]
        )
        length = length_for(lambda n, chains=chains: chains.second_moments(next(KEYS), n))
        for factor in (0.15, 0.25, 0.4, 0.65, 1.0) if tune is blackjax_mcmc.mclmc else (1.0,):

            def call(chains=chains, length=length, factor=factor):
                return chains.second_moments(next(KEYS), length, factor)

            estimate, seconds = timed(call)
            name = f"{num_chains} chains, step × {factor}"
            trials.append((squared_error(estimate, truth) * seconds, call, name, setup))
    return min(trials, key=lambda trial: trial[0])[1:]


def compare(problem):
    potential, truth = problem()
    jax.clear_caches()
    samplers = {"jax_plmc": ours(potential, truth)}
    samplers |= {
        tune.__name__: peer(tune, potential, truth)
        for tune in (blackjax_mcmc.nuts, blackjax_mcmc.mala, blackjax_mcmc.mclmc)
    }
    runs = {name: [] for name in samplers}
    for _, (name, (call, *_)) in itertools.product(range(REPEATS), samplers.items()):
        estimate, seconds = timed(call)
        runs[name].append((squared_error(estimate, truth), seconds))
    scores = {}
    for name, (_, description, setup) in samplers.items():
        error, seconds = np.mean(runs[name], axis=0)
        scores[name] = 1 / (error * np.array([seconds, seconds + setup]))
        warm, cold = scores[name]
        warm_ratio, cold_ratio = (float(f"{r:.2g}") for r in scores["jax_plmc"] / scores[name])
        print(
            f"| {problem.__name__} | {name} | {description} | {warm:.3g} | {warm_ratio:g}× "
            f"| {setup:.0f} | {cold:.3g} | {cold_ratio:g}× |",
            flush=True,
        )


if __name__ == "__main__":
    problems = {p.__name__: p for p in (double_well, ginzburg_landau, logistic)}
    print("| target | sampler | setting | warm | ours / it | set-up (s) | end to end | ours / it |")
    print("| --- " * 8 + "|")
    for chosen in sys.argv[1:] or problems:
        compare(problems[chosen])
