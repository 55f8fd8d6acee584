"""PyMC models with one or two latent numbers: each law as a prior, and as a likelihood.

A law is a function of a real predictor `m` and a positive `s`.
"""

import numpy as np
import pymc as pm
from pymc.math import exp, invprobit, sigmoid, sin

ROWS = 16
FIRST_DAY = 2_460_300  # A Julian date.
CUTS = np.array([-1.0, 0.2, 1.5])

CONTINUOUS = {
    "Normal": lambda m, s: pm.Normal.dist(m, s),
    "HalfNormal": lambda m, s: pm.HalfNormal.dist(s * exp(m)),
    "TruncatedNormal": lambda m, s: pm.TruncatedNormal.dist(m, s, lower=0.5),
    "Uniform": lambda m, s: pm.Uniform.dist(m, m + s),
    "Triangular": lambda m, s: pm.Triangular.dist(-50, 50, 50 * (2 * sigmoid(m / s) - 1)),
    "Beta": lambda m, s: pm.Beta.dist(mu=sigmoid(m), nu=10 / s),
    "Kumaraswamy": lambda m, s: pm.Kumaraswamy.dist(1 + exp(m), 1 + s),
    "Exponential": lambda m, s: pm.Exponential.dist(exp(m) / s),
    "Laplace": lambda m, s: pm.Laplace.dist(m, s),
    "AsymmetricLaplace": lambda m, s: pm.AsymmetricLaplace.dist(kappa=2, mu=m, b=1 / s),
    "StudentT": lambda m, s: pm.StudentT.dist(3 + 3 * s, mu=m, sigma=s),
    "HalfStudentT": lambda m, s: pm.HalfStudentT.dist(5 + s, exp(m)),
    "SkewStudentT": lambda m, s: pm.SkewStudentT.dist(3, 3 + s, mu=m, sigma=s),
    "Cauchy": lambda m, s: pm.Cauchy.dist(m, s),
    "HalfCauchy": lambda m, s: pm.HalfCauchy.dist(s * exp(m)),
    "Gamma": lambda m, s: pm.Gamma.dist(2 / s, exp(-m)),
    "InverseGamma": lambda m, s: pm.InverseGamma.dist(5 + s, exp(m)),
    "ChiSquared": lambda m, s: pm.ChiSquared.dist(1 + s * exp(m)),
    "Weibull": lambda m, s: pm.Weibull.dist(0.7 + s, exp(m)),
    "LogNormal": lambda m, s: pm.LogNormal.dist(m, s),
    "Wald": lambda m, s: pm.Wald.dist(exp(m), 3 / s),
    "Pareto": lambda m, s: pm.Pareto.dist(5 + s * exp(m), 1),
    "ExGaussian": lambda m, s: pm.ExGaussian.dist(m, s, nu=0.5),
    "VonMises": lambda m, s: pm.VonMises.dist(m / 4, 10 / s**2),
    "SkewNormal": lambda m, s: pm.SkewNormal.dist(alpha=4, mu=m, sigma=s),
    "Gumbel": lambda m, s: pm.Gumbel.dist(m, s),
    "Logistic": lambda m, s: pm.Logistic.dist(m, s),
    "LogitNormal": lambda m, s: pm.LogitNormal.dist(m, s),
    "Rice": lambda m, s: pm.Rice.dist(nu=exp(m), sigma=s),
    "Moyal": lambda m, s: pm.Moyal.dist(m, s),
}
DISCRETE = {
    "Poisson": lambda m, s: pm.Poisson.dist(3 * s * exp(m)),
    "NegativeBinomial": lambda m, s: pm.NegativeBinomial.dist(mu=5 * exp(m), alpha=s**-4),
    "Geometric": lambda m, s: pm.Geometric.dist(sigmoid(m - s)),
    "ZeroInflatedPoisson": lambda m, s: pm.ZeroInflatedPoisson.dist(1 / (1 + s), 5 * exp(m)),
    "HurdlePoisson": lambda m, s: pm.HurdlePoisson.dist(1 / (1 + s), 5 * exp(m)),
    "Bernoulli": lambda m, s: pm.Bernoulli.dist(logit_p=3 * m / s),
    "Binomial": lambda m, s: pm.Binomial.dist(100, logit_p=2 * m + s),
    "Probit": lambda m, s: pm.Binomial.dist(20, invprobit(m + s)),
    "BetaBinomial": lambda m, s: pm.BetaBinomial.dist(n=20, alpha=sigmoid(m) / s**3, beta=s**-3),
    "OrderedLogistic": lambda m, s: pm.OrderedLogistic.dist(2 * m, s * CUTS),
    "OrderedProbit": lambda m, s: pm.OrderedProbit.dist(m, CUTS, s),
}
LAWS = CONTINUOUS | DISCRETE
NO_VARIANCE = "Cauchy", "HalfCauchy"
_WITH_LIMITS = (
    *("Normal", "LogNormal", "Exponential", "Weibull", "Gamma", "Logistic", "Gumbel", "StudentT"),
    *("Laplace", "Poisson", "NegativeBinomial", "Binomial"),
)
FORMS = {
    "prior": list(CONTINUOUS),
    "data": [name for name in LAWS if name != "Uniform"],  # A grid misjudges its sharp corner.
    "censored": _WITH_LIMITS,
    "truncated": _WITH_LIMITS,
}


def model(form, name, rng):
    """Return a model, and a remark on it."""
    law = LAWS[name]
    slope = rng.uniform(0.3, 1.2) * rng.choice([-1, 1])
    scale = np.exp(rng.uniform(-1.2, 0.4))
    if form == "prior":
        with pm.Model() as built:
            built.register_rv(law(slope, scale), "x")
        return built, "no data"

    x = np.linspace(-1, 1, ROWS)
    twist = rng.choice(["plain", "an outlying x", "an outlying y", "dates"], p=[0.2, 0.3, 0.3, 0.2])

    def predictor(a):
        return sin(2 * np.pi * (FIRST_DAY + x / 2) + a / 3) if twist == "dates" else a * x

    y = _drawn(law(predictor(slope), scale), rng)
    if twist == "an outlying x":  # Its y levels off.
        x[-1] = rng.uniform(6, 12)
        y[-1] = _drawn(law(2.5 * slope, scale), rng)
    if twist == "an outlying y":
        y[-1] = _drawn(law(abs(slope) * rng.uniform(3, 5), 2 * scale), rng)

    with pm.Model() as built:
        a = pm.Normal("a", 0, 1.5)
        b = pm.LogNormal("b", -0.4, 0.6)
        likelihood = law(predictor(a), b)
        if form == "censored":
            limit = y.max() if twist == "an outlying y" else np.sort(y)[-3]
            likelihood = pm.Censored.dist(likelihood, lower=None, upper=limit)
            y = np.minimum(y, limit)
        if form == "truncated":
            likelihood = pm.Truncated.dist(likelihood, lower=y.min())
        built.register_rv(likelihood, "y", observed=y)
    return built, twist


def _drawn(law, rng):
    return pm.draw(law, random_seed=rng, mode="FAST_COMPILE")
