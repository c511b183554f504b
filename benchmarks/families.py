"""Kinds of model that people write, with simulated data, on flat, unconstrained vectors.

Each function takes a NumPy generator, and returns a density of a `realistic.Reader`. Priors are
the vague ones of textbooks, since those make the deepest funnels.
"""

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jax.scipy import stats
from scipy.special import expit

from benchmarks.realistic import binomial, cauchy, gamma, inv_gamma, normal, poisson, student


def crossed_normal(rng):
    """Two centred factors of five and eight levels, each with a mean of its own."""
    row, column = np.divmod(np.arange(40), 8)
    y = rng.normal(0, 0.04, 5)[row] + rng.normal(0.4, 0.35, 8)[column] + rng.normal(0, 0.23, 40)

    def density(p):
        a, b, mu, s = p.real(5), p.real(8), p.real(2), p.interval(0, 100, 3)
        prior = normal(mu, 0, 10) + normal(a, mu[0], s[0]) + normal(b, mu[1], s[1])
        return prior + normal(y, a[row] + b[column], s[2])

    return density


def crossed_logistic(rng):
    """A survey with five centred factors, three of which have few levels."""
    sizes, count = (4, 4, 16, 50, 5), 3000
    first, second, state = (rng.integers(n, size=count) for n in (4, 4, 50))
    levels = first, second, 4 * first + second, state, state % 5
    x = np.column_stack([np.ones(count), rng.random((count, 2)) < 0.4, rng.random(50)[state]])
    effects = [rng.normal(0, s, n) for s, n in zip((0.1, 0.3, 0.05, 0.25, 0.3), sizes, strict=True)]
    logits = x @ rng.normal(size=4) + sum(a[i] for a, i in zip(effects, levels, strict=True))
    y = rng.random(count) < expit(logits)

    def density(p):
        effects, beta, s = [p.real(n) for n in sizes], p.real(4), p.interval(0, 100, 5)
        prior = normal(beta, 0, 100) + sum(normal(a, 0, s[k]) for k, a in enumerate(effects))
        logits = x @ beta + sum(a[i] for a, i in zip(effects, levels, strict=True))
        return prior + binomial(y, 1, logits)

    return density


def nested(rng):
    """Pupils in classes in schools, centred at both levels."""
    school, group = np.repeat(np.arange(12), 4), rng.integers(48, size=300)
    y = (rng.normal(1, 0.5, 12)[school] + rng.normal(0, 0.2, 48))[group] + rng.normal(size=300)

    def density(p):
        mu, a, b, s = p.real(), p.real(12), p.real(48), p.positive(3)
        prior = normal(mu, 0, 10) + cauchy(s, 2.5) + normal(a, mu, s[0])
        return prior + normal(b, a[school], s[1]) + normal(y, b[group], s[2])

    return density


def slopes(rng):
    """Centred intercepts and slopes of 30 groups, with an unknown covariance."""
    group, x = rng.integers(30, size=240), rng.normal(size=240)
    pairs = rng.multivariate_normal([1, 0.5], [[0.6, 0.1], [0.1, 0.06]], 30)
    y = pairs[group, 0] + pairs[group, 1] * x + rng.normal(size=240)

    def density(p):
        mu, s, rho = p.real(2), p.positive(3), p.interval(-1, 1)
        a, b = p.real(30), p.real(30)
        prior = normal(mu, 0, 10) + cauchy(s, 2.5) + jnp.log1p(-(rho**2)) + normal(a, mu[0], s[0])
        given_a = mu[1] + rho * s[1] / s[0] * (a - mu[0]), s[1] * jnp.sqrt(1 - rho**2)
        return prior + normal(b, *given_a) + normal(y, a[group] + b[group] * x, s[2])

    return density


def robust_groups(rng):
    """Centred Student-t effects on the log odds, with unknown degrees of freedom."""
    trials = rng.integers(5, 40, 40)
    y = rng.binomial(trials, expit(-0.5 + 0.3 * rng.standard_t(3, 40)))

    def density(p):
        mu, s, dof, a = p.real(), p.positive(), 2 + p.positive(), p.real(40)
        prior = normal(mu, 0, 5) + normal(s, 0, 2) + gamma(dof, 2, 0.1)
        return prior + stats.t.logpdf(a, dof, mu, s).sum() + binomial(y, trials, a)

    return density


def small_binomial(rng):
    """Twelve centred rates."""
    trials = rng.integers(50, 500, 12)
    y = rng.binomial(trials, expit(rng.normal(-2.5, 0.45, 12)))

    def density(p):
        mu, variance, b = p.real(), p.positive(), p.real(12)
        prior = normal(mu, 0, 1e3) + inv_gamma(variance, 1e-3, 1e-3)
        return prior + normal(b, mu, jnp.sqrt(variance)) + binomial(y, trials, b)

    return density


def heterogeneity(rng):
    """Capture and recapture, with a non-centred effect for each of 350 animals that may exist."""
    counts = rng.binomial(5, expit(rng.normal(-1.6, 1.3, 200)))
    y = np.concatenate([counts[counts > 0], np.zeros(350 - np.count_nonzero(counts))])

    def density(p):
        exists, mean, s, z = p.logit_unit(), p.logit_unit(), p.interval(0, 5), p.real(350)
        logits = mean + s * z
        present = log_sigmoid(exists) + y * logits + 5 * log_sigmoid(-logits)
        unseen = jnp.logaddexp(present, log_sigmoid(-exists))
        return normal(z) + jnp.sum(jnp.where(y > 0, present, unseen))

    return density


def _crash(rng):
    """A curve that is flat and quiet, then swings and is noisy."""
    t = np.sort(rng.uniform(-0.5, 0.5, 133))
    wave = -120 * np.exp(-(((t + 0.17) / 0.08) ** 2)) + 40 * np.exp(-(((t - 0.02) / 0.07) ** 2))
    return t, wave + (2 + 28 * np.exp(-((t / 0.22) ** 4))) * rng.normal(size=133)


def basis_gp(rng):
    """Non-centred Gaussian processes on sines, for a mean and for a log standard deviation."""
    t, y = _crash(rng)

    def process(p, count):
        frequencies = np.arange(1, count + 1) * np.pi / 3
        s, length, z = p.positive(), p.positive(), p.real(count)
        spectrum = s * jnp.sqrt(2.5 * length) * jnp.exp(-((length * frequencies) ** 2) / 4)
        sines = np.sin(frequencies * (t[:, None] + 1.5)) / np.sqrt(1.5)
        prior = student(s, 3, 0, 36) + inv_gamma(length, 1.12, 0.0177) + normal(z)
        return sines @ (spectrum * z), prior

    def density(p):
        a, (mean, first), (noise, second) = p.real(2), process(p, 40), process(p, 20)
        prior = student(a[0], 3, -13, 36) + student(a[1], 3, 0, 10) + first + second
        return prior + normal(y, a[0] + mean, jnp.exp(a[1] + noise))

    return density


def one_gp(rng):
    """One non-centred Gaussian process on 30 sines, behind counts."""
    t, frequencies = rng.uniform(-1, 1, 200), np.arange(1, 31) * np.pi / 3
    y = rng.poisson(np.exp(1 + np.sin(4 * t) + 0.4 * np.cos(9 * t)))
    sines = np.sin(frequencies * (t[:, None] + 1.5)) / np.sqrt(1.5)

    def density(p):
        a, s, length, z = p.real(), p.positive(), p.positive(), p.real(30)
        spectrum = s * jnp.sqrt(2.5 * length) * jnp.exp(-((length * frequencies) ** 2) / 4)
        prior = normal(a, 0, 5) + normal(s, 0, 2) + inv_gamma(length, 3, 1) + normal(z)
        return prior + poisson(y, a + sines @ (spectrum * z))

    return density


def sparse_regression(rng):
    """A non-centred horseshoe on 20 coefficients, of which three are clearly not 0."""
    x = rng.normal(size=(150, 20))
    y = x[:, :3] @ np.array([2, -1, 0.5]) + 0.05 * rng.normal(size=150)

    def density(p):
        local, s, z, precision = p.positive(20), p.positive(), p.real(20), p.positive()
        prior = cauchy(local, 1) + cauchy(s, 1) + normal(z) + gamma(precision, 3, 1)
        return prior + normal(y, x @ (s * local * z), precision**-0.5)

    return density


def centred_volatility(rng):
    """Stochastic volatility in its 500 states."""
    h = np.zeros(500)
    for t in range(1, 500):
        h[t] = 0.95 * h[t - 1] + 0.25 * rng.normal()
    y = np.exp((h - 1) / 2) * rng.normal(size=500)

    def density(p):
        mu, phi, s, h = p.real(), p.interval(-1, 1), p.positive(), p.real(500)
        prior = cauchy(mu, 10) + cauchy(s, 5) + normal(h[0], mu, s / jnp.sqrt(1 - phi**2))
        return prior + normal(h[1:], mu + phi * (h[:-1] - mu), s) + normal(y, 0, jnp.exp(h / 2))

    return density


def long_walk(rng):
    """A centred random walk of 2,000 states, behind counts."""
    y = rng.poisson(np.exp(1 + np.cumsum(0.03 * rng.normal(size=2000))))

    def density(p):
        s, level = p.positive(), p.real(2000)
        prior = normal(s) + normal(level[0], 0, 5) + normal(level[1:], level[:-1], s)
        return prior + poisson(y, level)

    return density


def lattice(rng):
    """A centred autoregression on a grid of 20 by 20, behind counts."""
    i, j = np.indices((20, 20))
    y = rng.poisson(np.exp(0.5 + 0.6 * np.sin(i / 4) * np.cos(j / 5)))

    def density(p):
        precision, field = p.positive(), p.real(400).reshape(20, 20)
        rough = jnp.sum(jnp.diff(field, axis=0) ** 2) + jnp.sum(jnp.diff(field, axis=1) ** 2)
        prior = gamma(precision, 1, 0.01) + 399 / 2 * jnp.log(precision) - precision * rough / 2
        return prior + poisson(y, field)

    return density


MODELS = {
    model.__name__: model
    for model in (
        *(crossed_normal, crossed_logistic, nested, slopes, robust_groups, small_binomial),
        *(heterogeneity, basis_gp, one_gp, sparse_regression),
        *(centred_volatility, long_walk, lattice),
    )
}
