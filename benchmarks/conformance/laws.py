"""The continuous laws of `jax.scipy.stats` and `numpyro.distributions`, at random parameters.

Each entry takes a `Random` and gives a law at location 0 and scale 1. The truth for the first kind
is SciPy's sampler, and for the second NumPyro's own, in float64. Left out are the aliases and
wrappers, the laws with an atom or on a sphere, and `TruncatedPolyaGamma`, whose sampler is only
approximate.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import numpyro.distributions as dist
import scipy

INF, PI = np.inf, np.pi


class Random:
    """Random parameters. The same seed gives the same ones in either precision."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, low, high, *shape):
        """Uniform in the logarithm if both ends are positive, and otherwise uniform."""
        if low > 0:
            return np.exp(self(0, np.log(high / low), *shape)) * low
        return self.rng.uniform(low, high, shape or None)

    def size(self):
        return int(self.rng.integers(2, 5))

    def root(self, size):
        return np.tril(self(-1, 1, size, size), -1) + np.diag(self(0.3, 3, size))

    def covariance(self, size):
        return (root := self.root(size)) @ root.T

    def correlation_root(self, size):
        return (root := self.root(size)) / np.linalg.norm(root, axis=1, keepdims=True)


class Plain(NamedTuple):
    """A log density, its support, and SciPy's version of it."""

    logpdf: Any
    lower: float
    upper: float
    sampler: Any  # (size, rng) -> draws
    finite_variance: bool = True


def _plain(name, *shapes, lower=-INF, upper=INF, finite_variance=True):
    law = getattr(scipy.stats, name)(*shapes)
    return Plain(
        lambda x: getattr(stats, name).logpdf(x, *shapes),
        lower,
        upper,
        lambda size, rng: law.rvs(size, random_state=rng),
        finite_variance,
    )


def _kde(r):
    points = r(-3, 3, 12)
    truth = scipy.stats.gaussian_kde(points)
    return Plain(
        lambda x: stats.gaussian_kde(jnp.asarray(points)).logpdf(jnp.reshape(x, 1))[0],
        -INF,
        INF,
        lambda size, rng: truth.resample(size, rng)[0],
    )


def _dirichlet(r):
    """Its first two shares. Their sum has a wall, which bounds cannot express."""
    alpha = r(1, 8, 3)
    return Plain(
        lambda x: stats.dirichlet.logpdf(x, jnp.asarray(alpha)),
        0,
        1,
        lambda size, rng: rng.dirichlet(alpha, size)[:, :2],
    )


SCIPY = {
    "beta": lambda r: _plain("beta", r(0.4, 30), r(0.4, 30), lower=0, upper=1),
    "cauchy": lambda r: _plain("cauchy", finite_variance=False),
    "chi2": lambda r: _plain("chi2", r(0.5, 100), lower=0),
    "dirichlet": _dirichlet,
    "expon": lambda r: _plain("expon", lower=0),
    "gamma": lambda r: _plain("gamma", r(0.25, 100), lower=0),
    "gaussian_kde": _kde,
    "gennorm": lambda r: _plain("gennorm", r(0.6, 10)),
    "gumbel_l": lambda r: _plain("gumbel_l"),
    "gumbel_r": lambda r: _plain("gumbel_r"),
    "laplace": lambda r: _plain("laplace"),
    "logistic": lambda r: _plain("logistic"),
    "multivariate_normal": lambda r: _plain("multivariate_normal", r(-3, 3, 3), r.covariance(3)),
    "norm": lambda r: _plain("norm"),
    "pareto": lambda r: _plain("pareto", b := r(0.7, 10), lower=1, finite_variance=b > 2),
    "t": lambda r: _plain("t", df := r(1.5, 30), finite_variance=df > 2),
    "truncnorm": lambda r: _plain("truncnorm", a := r(-3, 3), b := a + r(0.2, 8), lower=a, upper=b),
    "uniform": lambda r: _plain("uniform", lower=0, upper=1),
    "vonmises": lambda r: _plain("vonmises", r(0.1, 100), lower=-PI, upper=PI),
    "wrapcauchy": lambda r: _plain("wrapcauchy", r(0.1, 0.9), lower=0, upper=2 * PI),
}


def _pull(rate, x, time):
    return -rate * x, 1.0


def _ring(size):
    return np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0)


def _shares(r, size):
    return dist.Categorical(probs=jnp.asarray(r.rng.dirichlet(np.full(size, 4.0))))


NUMPYRO = {  # A law or, if its variance may be infinite, the law and whether it is finite.
    "AsymmetricLaplace": lambda r: dist.AsymmetricLaplace(0.0, 1.0, r(0.3, 3)),
    "AsymmetricLaplaceQuantile": lambda r: dist.AsymmetricLaplaceQuantile(0.0, 1.0, r(0.1, 0.9)),
    "Beta": lambda r: dist.Beta(r(0.4, 30), r(0.4, 30)),
    "BetaProportion": lambda r: dist.BetaProportion(r(0.1, 0.9), r(4, 1000)),
    "CAR": lambda r: dist.CAR(jnp.array(r(-2, 2, 5)), r(0.1, 0.95), r(0.3, 3), jnp.array(_ring(5))),
    "Cauchy": lambda r: (dist.Cauchy(), False),
    "Chi2": lambda r: dist.Chi2(r(0.5, 100)),
    "CirculantNormal": lambda r: dist.CirculantNormal(
        jnp.array(r(-2, 2, 6)), covariance_rfft=jnp.array(r(0.1, 10, 4))
    ),
    "Dagum": lambda r: (dist.Dagum(r(0.5, 5), a := r(1, 10), 1.0), a > 2),
    "Dirichlet": lambda r: dist.Dirichlet(jnp.array(r(0.15, 20, r.size() + 1))),
    "DoublyTruncatedPowerLaw": lambda r: dist.DoublyTruncatedPowerLaw(r(-3, 2), 1.0, r(2, 1000)),
    "EulerMaruyama": lambda r: dist.EulerMaruyama(
        jnp.linspace(0, 1, 5), functools.partial(_pull, r(0.3, 3)), dist.Normal()
    ),
    "Exponential": lambda r: dist.Exponential(),
    "FoldedDistribution": lambda r: dist.FoldedDistribution(dist.Normal(r(-3, 3), 1.0)),
    "Gamma": lambda r: dist.Gamma(r(0.25, 100)),
    "GaussianCopula": lambda r: dist.GaussianCopula(
        dist.Logistic(jnp.array(r(-2, 2, 3)), 1.0),
        correlation_cholesky=jnp.array(r.correlation_root(3)),
    ),
    "GaussianRandomWalk": lambda r: dist.GaussianRandomWalk(1.0, 3 * r.size()),
    "GaussianStateSpace": lambda r: dist.GaussianStateSpace(
        4, jnp.array(r(-0.7, 0.7, 2, 2)), scale_tril=jnp.array(r.root(2))
    ),
    "Gompertz": lambda r: dist.Gompertz(r(0.05, 10)),
    "Gumbel": lambda r: dist.Gumbel(),
    "HalfCauchy": lambda r: (dist.HalfCauchy(), False),
    "HalfNormal": lambda r: dist.HalfNormal(),
    "InverseGamma": lambda r: (dist.InverseGamma(a := r(0.7, 30)), a > 2),
    "InverseWishart": lambda r: dist.InverseWishart(r(7, 30), jnp.array(r.covariance(2))),
    "InverseWishartCholesky": lambda r: dist.InverseWishartCholesky(
        r(7, 30), jnp.array(r.covariance(3))
    ),
    "Kumaraswamy": lambda r: dist.Kumaraswamy(r(0.5, 10), r(0.5, 10)),
    "Laplace": lambda r: dist.Laplace(),
    "LeftTruncatedDistribution": lambda r: dist.LeftTruncatedDistribution(
        dist.Logistic(), r(-3, 3)
    ),
    "LeftTruncatedGamma": lambda r: dist.LeftTruncatedGamma(dist.Gamma(r(0.5, 10)), r(0.1, 3)),
    "Levy": lambda r: (dist.Levy(0.0, 1.0), False),
    "LKJ": lambda r: dist.LKJ(r.size(), r(0.7, 10)),
    "LKJCholesky": lambda r: dist.LKJCholesky(r.size(), r(0.7, 10)),
    "Logistic": lambda r: dist.Logistic(),
    "LogNormal": lambda r: dist.LogNormal(0.0, r(0.01, 3)),
    "LogUniform": lambda r: dist.LogUniform(1.0, r(2, 1e6)),
    "LowerTruncatedPowerLaw": lambda r: (
        dist.LowerTruncatedPowerLaw(a := -r(1.7, 10), 1.0),
        a < -3,
    ),
    "LowRankMultivariateNormal": lambda r: dist.LowRankMultivariateNormal(
        jnp.array(r(-2, 2, 6)), jnp.array(r(-3, 3, 6, 2)), jnp.array(r(0.01, 1, 6))
    ),
    "MatrixNormal": lambda r: dist.MatrixNormal(
        jnp.array(r(-2, 2, 2, 3)), jnp.array(r.root(2)), jnp.array(r.root(3))
    ),
    "MixtureGeneral": lambda r: dist.MixtureGeneral(
        _shares(r, 2), [dist.Normal(r(-6, 6), r(0.5, 2)), dist.Logistic(r(-6, 6), r(0.5, 2))]
    ),
    "MixtureSameFamily": lambda r: dist.MixtureSameFamily(
        _shares(r, 3), dist.Normal(jnp.array(r(-10, 10, 3)), jnp.array(r(0.5, 2, 3)))
    ),
    "MultivariateNormal": lambda r: dist.MultivariateNormal(
        jnp.array(r(-3, 3, 4)), jnp.array(r.covariance(4))
    ),
    "MultivariateStudentT": lambda r: dist.MultivariateStudentT(
        r(2.5, 30), jnp.array(r(-3, 3, 3)), jnp.array(r.root(3))
    ),
    "Normal": lambda r: dist.Normal(),
    "Pareto": lambda r: (dist.Pareto(1.0, a := r(0.7, 10)), a > 2),
    "RelaxedBernoulliLogits": lambda r: dist.RelaxedBernoulliLogits(r(0.6, 5), r(-2, 2)),
    "RightTruncatedDistribution": lambda r: dist.RightTruncatedDistribution(
        dist.Laplace(), r(-3, 3)
    ),
    "RightTruncatedGamma": lambda r: dist.RightTruncatedGamma(dist.Gamma(r(0.5, 10)), r(1, 10)),
    "SineBivariateVonMises": lambda r: dist.SineBivariateVonMises(
        r(-3, 3), r(-3, 3), r(0.5, 10), r(0.5, 10), weighted_correlation=r(0.1, 0.8)
    ),
    "SineSkewed": lambda r: dist.SineSkewed(
        dist.VonMises(jnp.array(r(-3, 3, 1)), r(0.5, 10)).to_event(1), jnp.array(r(-0.9, 0.9, 1))
    ),
    "SoftLaplace": lambda r: dist.SoftLaplace(0.0, 1.0),
    "StudentT": lambda r: (dist.StudentT(df := r(1.5, 30)), df > 2),
    "TruncatedCauchy": lambda r: dist.TruncatedCauchy(low=-r(0.1, 100), high=r(0.1, 100)),
    "TruncatedNormal": lambda r: dist.TruncatedNormal(low=r(-3, 3)),
    "TwoSidedTruncatedDistribution": lambda r: dist.TwoSidedTruncatedDistribution(
        dist.Normal(), a := r(-3, 3), a + r(0.2, 8)
    ),
    "TwoSidedTruncatedGamma": lambda r: dist.TwoSidedTruncatedGamma(
        dist.Gamma(r(0.5, 10)), a := r(0.1, 3), a + r(1, 10)
    ),
    "Uniform": lambda r: dist.Uniform(),
    "VonMises": lambda r: dist.VonMises(r(-3, 3), r(0.1, 100)),
    "Weibull": lambda r: dist.Weibull(1.0, r(0.4, 10)),
    "Wishart": lambda r: dist.Wishart(r(4, 30), jnp.array(r.covariance(2))),
    "WishartCholesky": lambda r: dist.WishartCholesky(r(4, 30), jnp.array(r.covariance(3))),
    "ZeroSumNormal": lambda r: dist.ZeroSumNormal(1.0, (r.size() + 1,)),
    "GaussianCopulaBeta": lambda r: dist.GaussianCopulaBeta(
        jnp.array(r(1, 10, 2)),
        jnp.array(r(1, 10, 2)),
        correlation_cholesky=jnp.array(r.correlation_root(2)),
    ),
}
NOT_A_BOX = {"Dirichlet", "InverseWishart", "InverseWishartCholesky", "LKJ", "LKJCholesky"}
NOT_A_BOX |= {"Wishart", "WishartCholesky", "ZeroSumNormal"}
"""These are only models, since `bounds` cannot express their supports."""


def independent_draws(name, law, size, rng):
    """Draw by SciPy where NumPyro's sampler is very slow, or needs another package."""
    if name == "GaussianCopulaBeta":
        root = np.asarray(law.base_dist.scale_tril)
        uniform = scipy.stats.norm.cdf(rng.normal(size=(size, len(root))) @ root.T)
        return scipy.stats.beta(law.concentration1, law.concentration0).ppf(uniform)
    if name.endswith("TruncatedGamma"):
        gamma = scipy.stats.gamma(float(law.base_dist.concentration))
        return gamma.ppf(rng.uniform(*gamma.cdf(box_of(law)), size))
    return np.asarray(jax.jit(lambda key: law.sample(key, (size,)))(key_from(rng)))


def key_from(rng):
    return jax.random.key(rng.integers(2**31))


def numpyro_law(name, seed):
    """Return the law, and whether its variance is finite."""
    made = NUMPYRO[name](Random(seed))
    return made if isinstance(made, tuple) else (made, True)


def box_of(law):
    """Return the bounds of a law whose support is a box."""
    support = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return float(getattr(support, "lower_bound", -INF)), float(getattr(support, "upper_bound", INF))
