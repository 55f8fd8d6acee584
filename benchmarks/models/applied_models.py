"""Six models of the kind that applied users run, in NumPyro, centred where that is the habit.

Each function takes the folder of the data, and returns the model and its arguments.
"""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy
from numpyro import plate, sample

HITS = np.array([18, 17, 16, 15, 14, 14, 13, 12, 11, 11, 10, 10, 10, 10, 10, 9, 8, 7])
"""In 45 turns at bat, after Efron and Morris (1975)."""


def _read(folder, name):
    table = json.loads(Path(folder, f"{name}.json").read_text())
    return {column: np.array(values) for column, values in table.items()}


def _vector(name, law, size):
    return sample(name, law.expand([size]).to_event(1))


def _scaled(x):
    return (x - x.mean(axis=0)) / x.std(axis=0)


def baseball(folder=None):
    """Partial pooling of batting averages."""

    def model(hits):
        mean, kappa = sample("mean", dist.Uniform(0, 1)), sample("kappa", dist.Pareto(1, 1.5))
        with plate("player", len(hits)):
            chance = sample("chance", dist.Beta(mean * kappa, (1 - mean) * kappa))
            sample("hits", dist.Binomial(45, chance), obs=hits)

    return model, (HITS,)


def radon(folder):
    """Gelman and Hill's varying intercepts, with a predictor for each county."""

    def model(county, floor, uranium, y):
        g, slope = _vector("g", dist.Normal(0, 10), 2), sample("slope", dist.Normal(0, 10))
        tau, sigma = sample("tau", dist.HalfNormal(1)), sample("sigma", dist.HalfNormal(1))
        with plate("county", len(uranium)):
            alpha = sample("alpha", dist.Normal(g[0] + g[1] * uranium, tau))
        with plate("house", len(y)):
            sample("y", dist.Normal(alpha[county] + slope * floor, sigma), obs=y)

    data = _read(folder, "radon_mn")
    county = data["county_idx"] - 1
    uranium = np.zeros(county.max() + 1)
    uranium[county] = data["log_uppm"]
    return model, (county, data["floor_measure"] * 1.0, uranium, data["log_radon"])


def radon_slopes(folder):
    """The same houses, with an intercept and a slope for each county that are correlated."""

    def model(county, floor, _, y):
        mu, tau = _vector("mu", dist.Normal(0, 5), 2), _vector("tau", dist.HalfNormal(1), 2)
        root, sigma = sample("L", dist.LKJCholesky(2, 2.0)), sample("sigma", dist.HalfNormal(1))
        z = sample("z", dist.Normal().expand([85, 2]).to_event(2))
        lines = (mu + z @ (tau[:, None] * root).T)[county]
        sample("y", dist.Normal(lines[:, 0] + lines[:, 1] * floor, sigma), obs=y)

    return model, radon(folder)[1]


def radon_tau(county, floor, uranium, y):
    """Return values of τ and their posterior weights. Given τ and σ the rest is Gaussian."""
    lines = np.column_stack([np.ones(len(y)), uranium[county], floor])
    design = np.hstack([10 * lines, np.eye(len(uranium))[county]])
    gram, projection = design.T @ design, design.T @ y
    taus = np.linspace(0.002, 0.398, 100)

    def log_density(tau, sigma):
        scales = np.append(np.ones(3), np.full(len(uranium), tau)) / sigma
        root = np.linalg.cholesky(np.eye(len(scales)) + scales * gram * scales[:, None])
        misfit = (y @ y - np.sum(np.linalg.solve(root, scales * projection) ** 2)) / sigma**2
        volume = len(y) * np.log(sigma) + np.log(np.diag(root)).sum()
        return -(misfit + tau**2 + sigma**2) / 2 - volume

    grid = np.meshgrid(taus, np.linspace(0.65, 0.82, 18))
    return taus, scipy.special.softmax(np.vectorize(log_density)(*grid)).sum(axis=0)


def irt_2pl(folder):
    """Item response with a difficulty and a discrimination for each item."""

    def model(right):
        pupils, items = right.shape
        mean = sample("mean", dist.Normal(0, 5))
        sd_a, sd_b = sample("sd_a", dist.HalfNormal(1)), sample("sd_b", dist.HalfNormal(2))
        with plate("item", items, dim=-1):
            a, b = sample("a", dist.LogNormal(0, sd_a)), sample("b", dist.Normal(mean, sd_b))
        with plate("pupil", pupils, dim=-2):
            ability = sample("ability", dist.Normal())
            with plate("answer", items, dim=-1):
                sample("y", dist.Bernoulli(logits=a * (ability - b)), obs=right)

    data = _read(folder, "timss")
    right = np.zeros((data["jj"].max(), data["ii"].max()))
    right[data["jj"] - 1, data["ii"] - 1] = data["y"] > 0
    return model, (right,)


def volatility(folder):
    """Student's returns, whose log scale is a random walk."""

    def model(returns):
        step = sample("step", dist.Exponential(50))
        walk = sample("walk", dist.GaussianRandomWalk(step, len(returns)))
        nu = sample("nu", dist.Exponential(0.1))
        sample("returns", dist.StudentT(nu, 0, jnp.exp(walk)), obs=returns)

    return model, (100 * np.diff(np.log(_read(folder, "sp500")["close"])),)


def horseshoe(folder):
    """Logistic regression on many genes, with Piironen and Vehtari's regularised horseshoe."""

    def model(x, y):
        patients, genes = x.shape
        tau = sample("tau", dist.HalfCauchy(10 / (genes - 5) / patients**0.5))
        scale = tau * _vector("local", dist.HalfCauchy(1), genes)
        slab = 4 * sample("slab", dist.InverseGamma(2, 2))
        beta = _vector("z", dist.Normal(), genes) * scale * jnp.sqrt(slab / (slab + scale**2))
        intercept = sample("intercept", dist.Normal(0, 5))
        sample("y", dist.Bernoulli(logits=intercept + x @ beta), obs=y)

    data = _read(folder, "ovarian")
    return model, (_scaled(data["x"]), data["y"])


def ordinal(folder):
    """Ordered logistic regression of party identification, in seven grades."""

    def model(x, grade):
        beta, ordered = _vector("beta", dist.Normal(0, 2.5), x.shape[1]), dist.transforms
        gaps = dist.Normal(0, 2).expand([6]).to_event(1)
        cuts = sample("cuts", dist.TransformedDistribution(gaps, ordered.OrderedTransform()))
        with plate("voter", len(grade)):
            sample("y", dist.OrderedLogistic(x @ beta, cuts), obs=grade)

    data = _read(folder, "nes1992")
    columns = [data[name] for name in ("real_ideo", "race_adj", "educ1", "gender", "income")]
    columns += [data["age_discrete"] == group for group in (2, 3, 4)]
    return model, (_scaled(np.column_stack(columns)), data["partyid7"] - 1)


APPLIED = {f.__name__: f for f in (baseball, radon, irt_2pl, volatility, horseshoe, ordinal)}


def mixture(folder=None):
    """Three normal components whose labels are free, so that there are six modes."""

    def model(y):
        shares = sample("shares", dist.Dirichlet(jnp.ones(3)))
        means, sds = _vector("means", dist.Normal(0, 5), 3), _vector("sds", dist.HalfNormal(2), 3)
        with plate("row", len(y)):
            law = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(means, sds))
            sample("y", law, obs=y)

    rng = np.random.default_rng(0)
    labels = rng.choice(3, 300, p=[0.2, 0.3, 0.5])
    return model, (rng.normal(np.array([-4, 0, 3])[labels], np.array([0.7, 1, 0.5])[labels]),)


def network(folder=None):
    """Three tanh units that may change places and signs, so that there are 48 modes."""

    def model(t, y):
        slope, bias, height = (
            _vector(n, dist.Normal(0, 3), 3) for n in ("slope", "bias", "height")
        )
        noise = sample("noise", dist.HalfNormal(1))
        with plate("row", len(y)):
            sample("y", dist.Normal(jnp.tanh(t[:, None] * slope + bias) @ height, noise), obs=y)

    t = np.linspace(-4, 4, 80)
    curve = 2 * np.tanh(2 * t - 4) - 1.5 * np.tanh(1.5 * t + 3) + np.tanh(3 * t)
    return model, (t, np.random.default_rng(0).normal(curve, 0.05))


MODELS = APPLIED | {"mixture": mixture, "network": network}
