"""Posteriors with their means and standard deviations, none of which comes from jaxmc."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.special import expit, log_expit, softmax

from benchmarks import posteriors
from benchmarks.posteriors import Posterior

NEED_DATA = [*posteriors.POSTERIORDB, "radon_centred"]
NEED_NO_DATA = ["regression", "hierarchy", "logistic_regression"]


def load(name, posteriordb):
    """A `Posterior`, and the mean and standard deviation of each of its columns."""
    if name in NEED_NO_DATA:
        return dict(zip(NEED_NO_DATA, (regression, hierarchy, logistic), strict=True))[name]()
    posterior = posteriors.load(name, posteriordb)
    if name == "radon_centred":
        return posterior, *radon_moments(posteriors.realistic_data(name, posteriordb))
    return posterior, *posteriors.reference_moments(name, posteriordb)


def regression(dim=50, num_rows=200):
    """Correlated columns of unequal scale. The posterior is normal."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(num_rows, dim)) + rng.normal(size=(num_rows, 1))
    x *= np.geomspace(0.1, 3, dim)
    y = x @ rng.normal(size=dim) + rng.normal(size=num_rows)
    covariance = np.linalg.inv(x.T @ x + np.eye(dim))

    def logdensity(b):
        return -0.5 * (jnp.sum((y - x @ b) ** 2) + jnp.sum(b**2))

    posterior = Posterior(dim, logdensity, lambda b: b)
    return posterior, covariance @ x.T @ y, np.sqrt(np.diag(covariance))


def hierarchy(size=30):
    """Centred normal effects, whose log scale is standard normal. The moments are by quadrature."""
    y = np.random.default_rng(0).normal(0, 1.2, size)

    def logdensity(v):
        effects = -0.5 * jnp.sum(v[1:] ** 2) * jnp.exp(-2 * v[0]) - size * v[0]
        return effects - 0.5 * (v[0] ** 2 + jnp.sum((y - v[1:]) ** 2))

    grid = np.linspace(-8, 4, 2001)[:, None]
    shrink = 1 / (1 + np.exp(-2 * grid))
    weight = np.exp(-0.5 * (grid**2 + (1 - shrink) * np.sum(y**2))) * (1 - shrink) ** (size / 2)
    means, variances = np.hstack([grid, shrink * y]), np.hstack([0 * grid, shrink + 0 * y])
    return Posterior(size + 1, logdensity, lambda v: v), *_mixed(weight[:, 0], means, variances)


def radon_moments(data, size=41):
    """Given the two scales the posterior is normal, so quadrature over their logs gives all."""
    num_groups, y = data["J"], np.array(data["log_radon"])
    groups = np.eye(num_groups)[np.array(data["county_idx"]) - 1]
    x = np.column_stack([groups, data["log_uppm"], data["floor_measure"], 0 * y])
    effects = np.eye(num_groups, num_groups + 3)  # maps the coefficients to alpha - mu
    effects[:, -1] = -1
    wide = np.diag(np.append(np.zeros(num_groups), [10.0**-2] * 3))
    gram, pooling, projection = x.T @ x, effects.T @ effects, x.T @ y

    log_weights, means, variances = [], [], []
    for logs in itertools.product(np.linspace(-8, 0, 2 * size), np.linspace(-0.5, -0.1, size)):
        between, within = np.exp(2 * np.array(logs))
        precision = gram / within + pooling / between + wide
        covariance = np.linalg.inv(precision)
        mean = covariance @ projection / within
        misfit = (y @ y - mean @ projection) / within + np.linalg.slogdet(precision)[1]
        scales = (1 - num_groups) * logs[0] + (1 - len(y)) * logs[1]
        log_weights.append(scales - 0.5 * (misfit + between + within))
        means.append(np.append(mean, logs))
        variances.append(np.append(np.diag(covariance), [0, 0]))
    weights = softmax(log_weights).reshape(-1, size)
    if weights[[0, -1]].sum() + weights[:, [0, -1]].sum() > 1e-4:
        raise ValueError("The grid of scales does not cover the posterior.")
    return _mixed(weights.ravel(), np.array(means), np.array(variances))


def logistic(num_rows=10_000, num_features=100, num_draws=10_000):
    """The moments are by importance sampling from the Laplace approximation."""
    x, sign = posteriors.logistic_data(num_rows, num_features)
    mode, covariance = logistic_laplace(x, sign)
    noise = np.random.default_rng(0).normal(size=(num_draws, num_features))
    draws, signed = mode + noise @ np.linalg.cholesky(covariance).T, sign * x.T
    fits = np.concatenate([log_expit(b @ signed).sum(1) for b in np.array_split(draws, 50)])
    weights = softmax(fits + 0.5 * np.sum(noise**2 - draws**2, 1))
    if 1 / np.sum(weights**2) < num_draws / 4:
        raise ValueError("The importance weights are too uneven to give a reference.")
    return posteriors.logistic_regression(num_rows, num_features), *_mixed(weights, draws, 0)


def logistic_laplace(x, sign):
    """The mode, by Newton's method, and the inverse of the curvature there."""
    mode = np.zeros(x.shape[1])
    for _ in range(8):
        miss = expit(-sign * (x @ mode))
        covariance = np.linalg.inv(x.T * (miss * (1 - miss)) @ x + np.eye(len(mode)))
        mode += covariance @ (x.T @ (sign * miss) - mode)
    return mode, covariance


def _mixed(weights, means, variances):
    mean = np.average(means, 0, weights)
    return mean, np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))
