"""The benchmark's posteriors, each as a log density on one unconstrained vector.

Eight come from posteriordb (Magnusson and others), whose data and reference draws are read from
a clone. The others use simulated data. Every sampler gets these same functions.
"""

import dataclasses
import json
import zipfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid

from benchmarks import families, realistic


@dataclasses.dataclass(frozen=True)
class Posterior:
    dim: int
    logdensity: Callable
    columns: Callable  # the unconstrained vector -> the quantities that are scored


def normal(x, mean, sd):
    return jnp.sum(-0.5 * ((x - mean) / sd) ** 2 - jnp.log(sd))


def student(x, dof, mean, scale):
    return -(dof + 1) / 2 * jnp.log1p(((x - mean) / scale) ** 2 / dof)


def log_unit_jacobian(v):
    return log_sigmoid(v) + log_sigmoid(-v)


def with_positive_last(v):
    return jnp.append(v[:-1], jnp.exp(v[-1]))


def eight_schools(data):
    def logdensity(v):
        z, mu, tau = v[:8], v[8], jnp.exp(v[9])
        prior = normal(z, 0.0, 1.0) + normal(mu, 0.0, 5.0) + student(tau, 1, 0.0, 5.0) + v[9]
        return prior + normal(data["y"], mu + tau * z, data["sigma"])

    def columns(v):
        return jnp.append(v[8] + jnp.exp(v[9]) * v[:8], with_positive_last(v[8:]))

    return Posterior(10, logdensity, columns)


def ark(data):
    order, y = int(data["K"]), data["y"]
    lags = np.stack([y[order - k : -k] for k in range(1, order + 1)], axis=1)

    def logdensity(v):
        sigma = jnp.exp(v[-1])
        prior = normal(v[:-1], 0.0, 10.0) + student(sigma, 1, 0.0, 2.5) + v[-1]
        return prior + normal(y[order:], v[0] + lags @ v[1:-1], sigma)

    return Posterior(order + 2, logdensity, with_positive_last)


def garch(data):
    y = data["y"]

    def columns(v):
        alpha1 = sigmoid(v[2])
        return jnp.stack([v[0], jnp.exp(v[1]), alpha1, (1 - alpha1) * sigmoid(v[3])])

    def logdensity(v):
        mu, alpha0, alpha1, beta1 = columns(v)

        def advance(variance, shock):
            variance = shock + beta1 * variance
            return variance, variance

        first = jnp.asarray(data["sigma1"] ** 2)
        _, later = jax.lax.scan(advance, first, alpha0 + alpha1 * (y[:-1] - mu) ** 2)
        jacobian = v[1] + log_unit_jacobian(v[2]) + log_sigmoid(-v[2]) + log_unit_jacobian(v[3])
        return jacobian + normal(y, mu, jnp.sqrt(jnp.append(first, later)))

    return Posterior(4, logdensity, columns)


def diamonds(data):
    x = data["X"][:, 1:] - data["X"][:, 1:].mean(0)

    def logdensity(v):
        b, intercept, sigma = v[:-2], v[-2], jnp.exp(v[-1])
        prior = normal(b, 0.0, 1.0) + student(intercept, 3, 8.0, 10.0)
        prior += student(sigma, 3, 0.0, 10.0) + v[-1]
        return prior + normal(data["Y"], intercept + x @ b, sigma)

    return Posterior(x.shape[1] + 2, logdensity, with_positive_last)


def kidiq(data):
    school, iq = data["mom_hs"], data["mom_iq"]

    def logdensity(v):
        mean, sigma = v[0] + v[1] * school + v[2] * iq + v[3] * (school * iq), jnp.exp(v[4])
        return student(sigma, 1, 0.0, 2.5) + v[4] + normal(data["kid_score"], mean, sigma)

    return Posterior(5, logdensity, with_positive_last)


def mixture(data):
    def columns(v):
        return jnp.stack([v[0], v[0] + jnp.exp(v[1]), jnp.exp(v[2]), jnp.exp(v[3]), sigmoid(v[4])])

    def logdensity(v):
        values = columns(v)
        first = log_sigmoid(v[4]) - v[2] - 0.5 * ((data["y"] - values[0]) / values[2]) ** 2
        second = log_sigmoid(-v[4]) - v[3] - 0.5 * ((data["y"] - values[1]) / values[3]) ** 2
        prior = normal(values[:4], 0.0, 2.0) + 5 * log_unit_jacobian(v[4]) + jnp.sum(v[1:4])
        return prior + jnp.sum(jnp.logaddexp(first, second))

    return Posterior(5, logdensity, columns)


def gp_poisson(data):
    squared_distance = (data["x"][:, None] - data["x"]) ** 2
    size = len(data["x"])

    def latent(v):
        covariance = jnp.exp(2 * v[1] - squared_distance / (2 * jnp.exp(2 * v[0])))
        return jnp.linalg.cholesky(covariance + 1e-10 * np.eye(size)) @ v[2:]

    def logdensity(v):
        f = latent(v)
        prior = 25 * v[0] - 4 * jnp.exp(v[0]) + normal(jnp.exp(v[1]), 0.0, 2.0) + v[1]
        return prior + normal(v[2:], 0.0, 1.0) + jnp.sum(data["k"] * f - jnp.exp(f))

    return Posterior(size + 2, logdensity, lambda v: jnp.append(jnp.exp(v[:2]), latent(v)))


def sblrc(data):
    def logdensity(v):
        sigma = jnp.exp(v[-1])
        prior = normal(v[:-1], 0.0, 10.0) + normal(sigma, 0.0, 10.0) + v[-1]
        return prior + normal(data["y"], data["X"] @ v[:-1], sigma)

    return Posterior(data["X"].shape[1] + 1, logdensity, with_positive_last)


def grouped_logistic(num_groups=50, num_rows=2000, num_features=5):
    """A logistic regression with a non-centred intercept for each group."""
    rng = np.random.default_rng(1)
    x, group = rng.normal(size=(num_rows, num_features)), rng.integers(num_groups, size=num_rows)
    logits = x @ rng.normal(size=num_features) + rng.normal(-0.5, 1.0, num_groups)[group]
    sign = np.where(rng.logistic(size=num_rows) < logits, 1.0, -1.0)

    def logdensity(v):
        z, slopes, mu, tau = v[:num_groups], v[num_groups:-2], v[-2], jnp.exp(v[-1])
        prior = normal(z, 0.0, 1.0) + normal(v[num_groups:-1], 0.0, 2.5) + normal(tau, 0.0, 2.0)
        return prior + v[-1] + jnp.sum(log_sigmoid(sign * (x @ slopes + (mu + tau * z)[group])))

    return Posterior(num_groups + num_features + 2, logdensity, with_positive_last)


def logistic_data(num_rows, num_features):
    """Standard normal features, and labels of -1 or 1. The true logits have a variance near 1."""
    rng = np.random.default_rng(4)
    x = rng.normal(size=(num_rows, num_features))
    logits = x @ rng.normal(size=num_features) / np.sqrt(num_features)
    return x, np.where(rng.logistic(size=num_rows) < logits, 1.0, -1.0)


def logistic_density(v, x, sign):
    return normal(v, 0.0, 1.0) + jnp.sum(log_sigmoid(sign * (x @ v)))


def logistic_regression(num_rows, num_features):
    """A logistic regression with a standard normal prior."""
    x, sign = logistic_data(num_rows, num_features)
    return Posterior(num_features, lambda v: logistic_density(v, x, sign), lambda v: v)


def volatility(num_states=500):
    """Stochastic volatility: the log variance is an AR(1) process, given by its innovations."""
    rng = np.random.default_rng(2)
    state, y = 0.0, np.empty(num_states)
    for t in range(num_states):
        state = 0.95 * state + 0.25 * rng.normal()
        y[t] = np.exp((state - 1) / 2) * rng.normal()

    def states(v):
        mu, phi, sigma = v[0], jnp.tanh(v[1]), jnp.exp(v[2])
        shocks = sigma * jnp.append(v[3] * jnp.cosh(v[1]), v[4:])
        return mu + jax.lax.scan(lambda h, shock: (phi * h + shock,) * 2, 0.0 * mu, shocks)[1]

    def logdensity(v):
        h = states(v)
        prior = normal(v[0], 0.0, 5.0) + 20 * log_sigmoid(2 * v[1]) + 1.5 * log_sigmoid(-2 * v[1])
        prior += normal(jnp.exp(v[2]), 0.0, 1.0) + v[2] + normal(v[3:], 0.0, 1.0)
        return prior - 0.5 * jnp.sum(h + y**2 * jnp.exp(-h))

    def columns(v):
        return jnp.append(jnp.stack([v[0], jnp.tanh(v[1]), jnp.exp(v[2])]), states(v))

    return Posterior(num_states + 3, logdensity, columns)


def spiked_gaussian(dim=1000):
    """A Gaussian with scales from 0.1 to 10 and five directions of much larger variance."""
    rng = np.random.default_rng(3)
    scales = 10 ** rng.uniform(-1, 1, dim)
    directions = np.linalg.qr(rng.normal(size=(dim, 5)))[0].T
    shrinkage = 1 - 1 / np.array([1000.0, 500.0, 200.0, 100.0, 50.0])

    def logdensity(v):
        z = v / scales
        return -0.5 * (jnp.sum(z**2) - jnp.sum(shrinkage * (directions @ z) ** 2))

    return Posterior(dim, logdensity, lambda v: v)


POSTERIORDB = {
    "eight schools": (eight_schools, "eight_schools-eight_schools_noncentered"),
    "arK": (ark, "arK-arK"),
    "garch": (garch, "garch-garch11"),
    "diamonds": (diamonds, "diamonds-diamonds"),
    "kidiq": (kidiq, "kidiq-kidscore_interaction"),
    "mixture": (mixture, "low_dim_gauss_mix-low_dim_gauss_mix"),
    "GP Poisson": (gp_poisson, "gp_pois_regr-gp_pois_regr"),
    "sblrc": (sblrc, "sblrc-blr"),
}
SIMULATED = {"logistic": grouped_logistic, "volatility": volatility, "Gaussian": spiked_gaussian}


def load(name, posteriordb):
    if name in SIMULATED:
        return SIMULATED[name]()
    if name in families.MODELS:
        density = families.MODELS[name](np.random.default_rng(0))
        return Posterior(*realistic.on_vector(density), columns=lambda v: v)
    if name in realistic.MODELS:
        data = realistic_data(name, posteriordb)
        return Posterior(*realistic.build(name, data), columns=lambda v: v)
    return POSTERIORDB[name][0](data_of(name, posteriordb))


def realistic_data(name, posteriordb):
    return _read(posteriordb, f"data/data/{realistic.MODELS[name][1].split('-')[0]}")


def data_of(name, posteriordb):
    data = _read(posteriordb, f"data/data/{POSTERIORDB[name][1].split('-')[0]}")
    return {field: np.asarray(value, float) for field, value in data.items()}


def reference_draws(name, posteriordb):
    """posteriordb's, with the axes (draw, column)."""
    chains = _read(posteriordb, f"reference_posteriors/draws/draws/{POSTERIORDB[name][1]}")
    return np.concatenate([np.array(list(chain.values())) for chain in chains], axis=1).T


def reference_moments(name, posteriordb):
    """The mean and standard deviation of each column, over posteriordb's reference draws."""
    draws = reference_draws(name, posteriordb)
    return draws.mean(0), draws.std(0)


def _read(posteriordb, stem):
    with zipfile.ZipFile(Path(posteriordb, "posterior_database", f"{stem}.json.zip")) as archive:
        return json.loads(archive.read(archive.namelist()[0]))
