"""Thirteen posteriors of posteriordb (Magnusson et al.), each written from its mathematics.

A model maps its data to `(potential, dim, report)`. The potential takes a flat, unconstrained
vector, with Stan's transforms, and `report` gives the variables that the reference lists.
"""

import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np


def normal(x, mean, sd):
    """Minus the log density, as are the three below, up to constants."""
    return jnp.sum(((x - mean) / sd) ** 2 / 2 + jnp.log(sd))


def student(x, degrees, mean, scale):
    return (degrees + 1) / 2 * jnp.log1p(((x - mean) / scale) ** 2 / degrees)


def half_cauchy(x, scale):
    return student(x, 1, 0, scale)


def beta_of_logit(logit, a, b):
    """Of a logit whose probability is Beta(a, b), Jacobian included."""
    return jnp.sum(a * jax.nn.softplus(-logit) + b * jax.nn.softplus(logit))


def regression(design, y, prior):
    """Weights, then ln σ. `prior` takes the weights and σ."""

    def potential(q):
        sigma = jnp.exp(q[-1])
        misfit = jnp.sum((y - design @ q[:-1]) ** 2) / (2 * sigma**2)
        return misfit + (len(y) - 1) * q[-1] + prior(q[:-1], sigma)

    return potential, design.shape[1] + 1, lambda q: jnp.append(q[:-1], jnp.exp(q[-1]))


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def ark(data):
    y, order = data["y"], int(data["K"])
    design = with_intercept(*(y[order - lag : -lag] for lag in range(1, order + 1)))
    return regression(design, y[order:], lambda w, s: normal(w, 0, 10) + half_cauchy(s, 2.5))


def blr(data):
    return regression(data["X"], data["y"], lambda w, s: normal(w, 0, 10) + normal(s, 0, 10))


def diamonds(data):
    def prior(w, sigma):
        return normal(w[:-1], 0, 1) + student(w[-1], 3, 8, 10) + student(sigma, 3, 0, 10)

    x = data["X"][:, 1:]
    return regression(np.column_stack([x - x.mean(axis=0), np.ones(len(x))]), data["Y"], prior)


def earn_height(data):
    return regression(with_intercept(data["height"]), data["earn"], lambda w, s: 0)


def kidscore_interaction(data):
    school, iq = data["mom_hs"], data["mom_iq"]
    design = with_intercept(school, iq, school * iq)
    return regression(design, data["kid_score"], lambda w, s: half_cauchy(s, 2.5))


def kilpisjarvi(data):
    mean, sd = (np.array([data[f"{p}alpha"], data[f"{p}beta"]]) for p in ("pmu", "ps"))
    return regression(with_intercept(data["x"]), data["y"], lambda w, s: normal(w, mean, sd))


def eight_schools_noncentered(data):
    def report(q):
        return jnp.concatenate([q[8] + jnp.exp(q[9]) * q[:8], q[8:9], jnp.exp(q[9:])])

    def potential(q):
        prior = normal(q[:8], 0, 1) + normal(q[8], 0, 5) + half_cauchy(jnp.exp(q[9]), 5) - q[9]
        return prior + normal(data["y"], report(q)[:8], data["sigma"])

    return potential, 10, report


def garch11(data):
    def report(q):
        alpha = jax.nn.sigmoid(q[2])
        return jnp.stack([q[0], jnp.exp(q[1]), alpha, (1 - alpha) * jax.nn.sigmoid(q[3])])

    def potential(q):
        mu, floor, alpha, beta = report(q)

        def step(variance, y):
            return floor + alpha * (y - mu) ** 2 + beta * variance, variance

        variances = jax.lax.scan(step, jnp.asarray(data["sigma1"] ** 2, q.dtype), data["y"])[1]
        jacobian = beta_of_logit(q[2], 1, 2) + beta_of_logit(q[3], 1, 1) - q[1]
        return normal(data["y"], mu, jnp.sqrt(variances)) + jacobian

    return potential, 4, report


def gp_pois_regr(data):
    gaps = (data["x"][:, None] - data["x"]) ** 2

    def report(q):
        rho, alpha = jnp.exp(q[:2])
        covariance = alpha**2 * jnp.exp(-gaps / (2 * rho**2)) + 1e-10 * jnp.eye(len(gaps))
        return jnp.concatenate([jnp.exp(q[:2]), jnp.linalg.cholesky(covariance) @ q[2:]])

    def potential(q):
        values = report(q)
        prior = 4 * values[0] - 25 * q[0] + normal(values[1], 0, 2) - q[1] + normal(q[2:], 0, 1)
        return prior + jnp.sum(jnp.exp(values[2:]) - data["k"] * values[2:])

    return potential, 2 + len(gaps), report


def hmm_drive_0(data):
    def report(q):
        first = jax.nn.sigmoid(q[:2])
        rates = jnp.cumsum(jnp.exp(q[2:]).reshape(2, 2), axis=1)
        return jnp.append(jnp.stack([first, 1 - first], axis=1), rates)

    def potential(q):
        moves, (phi, lam) = report(q).reshape(2, 2, 2)
        emitted = jnp.log(phi * lam) - data["u"][:, None] * phi - data["v"][:, None] * lam

        def step(belief, emitted):
            return jax.nn.logsumexp(belief[:, None] + jnp.log(moves), axis=0) + emitted, None

        likelihood = jax.nn.logsumexp(jax.lax.scan(step, emitted[0], emitted[1:])[0])
        prior = beta_of_logit(q[:2], *data["alpha"].T) - jnp.sum(q[2:])
        return prior + normal(jnp.stack([phi, lam]), np.array([0, 3]), 1) - likelihood

    return potential, 6, report


def lotka_volterra(data):
    """The classical Runge–Kutta method, with five steps between two yearly counts."""
    counts, dt = np.log(np.vstack([data["y_init"], data["y"]])), 0.2

    def potential(q):
        rates, sigma = jnp.exp(q[:4]), jnp.exp(q[6:])

        def slope(u, v):
            return (rates[0] - rates[1] * v) * u, (rates[3] * u - rates[2]) * v

        def step(z, _):
            slopes = [slope(*z)]
            for part in (dt / 2, dt / 2, dt):
                slopes.append(slope(z[0] + part * slopes[-1][0], z[1] + part * slopes[-1][1]))
            change = [dt * (a + 2 * b + 2 * c + d) / 6 for a, b, c, d in zip(*slopes, strict=True)]
            return (z[0] + change[0], z[1] + change[1]), z

        path = jax.lax.scan(step, tuple(jnp.exp(q[4:6])), length=5 * len(counts) - 4)[1]
        prior = normal(rates, np.array([1, 0.05] * 2), np.array([0.5, 0.05] * 2)) - jnp.sum(q[:4])
        prior += normal(q[4:6], np.log(10), 1) + normal(q[6:], -1, 1)
        return prior + normal(counts, jnp.log(jnp.stack(path, axis=1)[::5]), sigma)

    return potential, 8, jnp.exp


def low_dim_gauss_mix(data):
    def report(q):
        return jnp.hstack([q[0], q[0] + jnp.exp(q[1]), jnp.exp(q[2:4]), jax.nn.sigmoid(q[4])])

    def potential(q):
        values = report(q)
        first, second = (
            jax.nn.log_sigmoid(sign * q[4]) - q[2 + k] - ((data["y"] - values[k]) / sd) ** 2 / 2
            for k, (sign, sd) in enumerate(zip((1, -1), values[2:4], strict=True))
        )
        prior = normal(values[:4], 0, 2) - jnp.sum(q[1:4]) + beta_of_logit(q[4], 5, 5)
        return prior - jnp.sum(jnp.logaddexp(first, second))

    return potential, 5, report


def accel_gp(data):
    """Two Gaussian processes in a basis of sines: the mean, and the logarithm of the noise."""
    split = 3 + int(data["NBgp_1"])
    dim = split + 3 + int(data["NBgp_sigma_1"])

    def process(q, basis, frequencies, centre, scale):
        sd, length = jnp.exp(q[1:3])
        weights = sd * (2 * np.pi * length**2) ** 0.25 * jnp.exp(-((length * frequencies) ** 2) / 4)
        prior = student(q[0], 3, centre, scale) + student(sd, 3, 0, 36) - q[1] + normal(q[3:], 0, 1)
        return q[0] + basis @ (weights * q[3:]), prior + 1.124909 * q[2] + 0.0177 / length

    def potential(q):
        mean, first = process(q[:split], data["Xgp_1"], data["slambda_1"][:, 0], -13, 36)
        noise, second = process(
            q[split:], data["Xgp_sigma_1"], data["slambda_sigma_1"][:, 0], 0, 10
        )
        return first + second + jnp.sum(((data["Y"] - mean) * jnp.exp(-noise)) ** 2 / 2 + noise)

    positive = np.isin(np.arange(dim), [1, 2, split + 1, split + 2])
    return potential, dim, lambda q: jnp.where(positive, jnp.exp(q), q)


POSTERIORS = {
    "arK-arK": ark,
    "bball_drive_event_0-hmm_drive_0": hmm_drive_0,
    "diamonds-diamonds": diamonds,
    "earnings-earn_height": earn_height,
    "eight_schools-eight_schools_noncentered": eight_schools_noncentered,
    "garch-garch11": garch11,
    "gp_pois_regr-gp_pois_regr": gp_pois_regr,
    "hudson_lynx_hare-lotka_volterra": lotka_volterra,
    "kidiq-kidscore_interaction": kidscore_interaction,
    "kilpisjarvi_mod-kilpisjarvi": kilpisjarvi,
    "low_dim_gauss_mix-low_dim_gauss_mix": low_dim_gauss_mix,
    "mcycle_gp-accel_gp": accel_gp,
    "sblrc-blr": blr,
}
NEEDS_FLOAT64 = "gp_pois_regr-gp_pois_regr"


def load(folder, name):
    """Return a posterior's potential, dimension and report, and the reference's means and sds."""
    root = Path(folder, "posterior_database")
    data_name = json.loads((root / f"posteriors/{name}.json").read_text())["data_name"]
    with zipfile.ZipFile(root / f"data/data/{data_name}.json.zip") as archive:
        data = json.loads(archive.read(f"{data_name}.json"))

    def reference(kind):
        path = root / f"reference_posteriors/summary_statistics/{kind}/{kind}/{name}.json"
        return np.array(json.loads(path.read_text())[kind])

    mean = reference("mean_value")
    model = POSTERIORS[name]({key: np.array(value, float) for key, value in data.items()})
    return *model, mean, np.sqrt(reference("mean_squared_value") - mean**2)
