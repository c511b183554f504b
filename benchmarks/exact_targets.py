"""Targets whose answers are known by formula or by quadrature, each with a few functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import laplace, norm, t
from scipy import integrate, special, stats

from jaxmc import Target, constraints

_SEEN = np.array([-0.4, 1.6, 0.3, -3.1, 0.8, -1.0, 0.1, 1.2, -0.2, 0.6])
_LEVELS = (np.arange(4000) + 0.5) / 4000


class Problem(NamedTuple):
    """`f` gives a vector for one position, and `truth` is its mean."""

    target: Any
    start: Any
    f: Callable
    truth: Any


def correlated_normal():
    scales, lags = np.geomspace(0.1, 10, 10), abs(np.subtract.outer(np.arange(10), np.arange(10)))
    precision = np.linalg.inv(np.outer(scales, scales) * 0.8**lags)

    def f(x):
        return jnp.stack([x[9], x[0] ** 2, x[9] ** 2, x[4] * x[5]])

    truth = [1, 1.01, 101, 1 + 0.8 * scales[4] * scales[5]]
    return Problem(lambda x: -(x - 1) @ precision @ (x - 1) / 2, jnp.zeros(10), f, truth)


def wide_normal():
    def f(x):
        return jnp.stack([x[0], x[0] ** 2, jnp.mean(x**2)])

    return Problem(lambda x: -x @ x / 2, jnp.zeros(100), f, [0, 1, 1])


def logistic_tails():
    def logdensity(x):
        return -2 * jnp.sum(jnp.logaddexp(x / 2, -x / 2))

    def f(x):
        return jnp.stack([x[0], jnp.mean(x**2), jnp.mean(abs(x) > 5)])

    return Problem(logdensity, jnp.zeros(8), f, [0, np.pi**2 / 3, 2 * special.expit(-5)])


def gammas(shapes=(2.0, 3.0, 5.0, 10.0)):
    shapes = np.array(shapes)

    def logdensity(x):
        return jnp.sum((shapes - 1) * jnp.log(x) - x)

    def f(x):
        return jnp.stack([x[0], jnp.log(x[0]), jnp.log(x[0]) ** 2, x[-1] ** 2])

    a, mean = shapes[0], special.digamma(shapes[0])
    truth = [a, mean, mean**2 + special.polygamma(1, a), shapes[-1] * (shapes[-1] + 1)]
    target = Target(logdensity, constraints=constraints.Positive())
    return Problem(target, jnp.ones(len(shapes)), f, truth)


def dirichlet():
    counts = np.array([2.0, 1, 4, 8, 1.5])

    def f(x):
        return jnp.stack([x[0], x[3] ** 2, jnp.log(x[1])])

    total = counts.sum()
    truth = [2 / total, 72 / (total * (total + 1)), special.digamma(1) - special.digamma(total)]
    target = Target(lambda x: (counts - 1) @ jnp.log(x), constraints=constraints.Simplex())
    return Problem(target, jnp.full(5, 0.2), f, truth)


def skew_normal():
    def f(x):
        return jnp.stack([x[0], jnp.mean(x), jnp.mean(x**2)])

    mean = stats.skewnorm.mean(4)
    return Problem(
        lambda x: jnp.sum(norm.logpdf(x) + norm.logcdf(4 * x)), jnp.zeros(6), f, [mean, mean, 1]
    )


def sparse_gammas():
    """The log of each has a long tail on one side, and a wall on the other."""
    return gammas((0.2, 0.3, 0.5, 1.0))


def outliers():
    """Nine parts of a unit normal, and one that is five times as wide."""

    def logdensity(x):
        near, far = norm.logpdf(x).sum(), norm.logpdf(x, 0, 5).sum()
        return jnp.logaddexp(np.log(0.9) + near, np.log(0.1) + far)

    def f(x):
        return jnp.stack([x[0], x[0] ** 2, x @ x > 25])

    far = 0.9 * stats.chi2.sf(25, 4) + 0.1 * stats.chi2.sf(1, 4)
    return Problem(logdensity, jnp.zeros(4), f, [0, 3.4, far])


def two_humps():
    def logdensity(x):
        left, right = norm.logpdf(x).sum(), norm.logpdf(x, 2.8).sum()
        return jnp.logaddexp(np.log(0.7) + left, np.log(0.3) + right)

    def f(x):
        return jnp.stack([x[0], x[0] ** 2, (x[1] - x[2]) ** 2])

    return Problem(logdensity, jnp.zeros(3), f, [0.84, 1 + 0.3 * 2.8**2, 2])


def heavy_tails():
    def f(x):
        return jnp.stack([jnp.mean(abs(x) > 20), jnp.mean(abs(x) < 1), jnp.tanh(x[0])])

    truth = [2 * stats.t.sf(20, 2), 1 - 2 * stats.t.sf(1, 2), 0]
    return Problem(lambda x: t.logpdf(x, 2).sum(), jnp.zeros(6), f, truth)


def banana():
    def logdensity(x):
        return norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1], 0.03 * (x[0] ** 2 - 100))

    def f(x):
        return jnp.stack([x[0], x[1], x[0] ** 2, x[1] ** 2])

    return Problem(logdensity, jnp.zeros(2), f, [0, 0, 100, 19])


def ring():
    def logdensity(x):
        return norm.logpdf(jnp.sqrt(x @ x), 3, 0.3)

    def f(x):
        return jnp.stack([x[0], x[0] * x[1], x @ x])

    return Problem(logdensity, jnp.array([3.0, 0]), f, [0, 0, 9 + 3 * 0.09])


def funnel():
    def logdensity(x):
        return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    def f(x):
        return jnp.stack([x[0], x[0] ** 2, x[0] < -5, jnp.mean(x[1:] ** 2) * jnp.exp(-x[0])])

    return Problem(logdensity, jnp.zeros(10), f, [0, 9, stats.norm.cdf(-5 / 3), 1])


def _of_scale(log_posterior):
    """Functions of a hierarchy's scale, and their means under a density of its log."""

    def f(p):
        return jnp.stack([p["scale"], jnp.log(p["scale"]), jnp.log(p["scale"]) ** 2])

    grid = np.linspace(-16, 8, 961)
    weights = special.softmax([log_posterior(u) for u in grid])
    return f, [weights @ np.exp(grid), weights @ grid, weights @ grid**2]


def centred_schools():
    y, sd = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def logdensity(p):
        prior = norm.logpdf(p["mean"], 0, 5) + norm.logpdf(p["scale"], 0, 10)
        effects = norm.logpdf(p["effects"], p["mean"], p["scale"])
        return prior + jnp.sum(effects + norm.logpdf(y, p["effects"], sd))

    def log_posterior(u):
        covariance = 25 + np.diag(sd**2 + np.exp(2 * u))
        return stats.multivariate_normal.logpdf(y, cov=covariance) + u - np.exp(2 * u) / 200

    target = Target(logdensity, constraints={"scale": constraints.Positive()})
    start = {"mean": 0.0, "scale": 1.0, "effects": jnp.zeros(8)}
    return Problem(target, start, *_of_scale(log_posterior))


def _scale_mixture(variances):
    """The posterior of a half-normal scale's log, if effects are normal with such variances."""

    def log_posterior(u):
        densities = stats.norm.pdf(_SEEN[:, None], 0, np.sqrt(1 + np.exp(2 * u) * variances))
        return np.log(densities.mean(1)).sum() + u - np.exp(2 * u) / 2

    return _of_scale(log_posterior)


def _effects(log_prior, variances):
    """Effects with a half-normal scale, each seen once with unit noise."""

    def logdensity(p):
        effects = log_prior(p["effects"], p["scale"]) + norm.logpdf(_SEEN, p["effects"])
        return jnp.sum(effects) - p["scale"] ** 2 / 2

    target = Target(logdensity, constraints={"scale": constraints.Positive()})
    return Problem(target, {"scale": 1.0, "effects": jnp.zeros(10)}, *_scale_mixture(variances))


def robust_effects():
    return _effects(lambda x, scale: t.logpdf(x, 4, 0, scale), 4 / stats.chi2.ppf(_LEVELS, 4))


def lasso():
    return _effects(lambda x, scale: laplace.logpdf(x, 0, scale), stats.expon.ppf(_LEVELS, 0, 2))


def horseshoe():
    """Centred, with a scale for each effect."""

    def logdensity(p):
        effects = norm.logpdf(p["effects"], 0, p["scale"] * p["local"]) - jnp.log1p(p["local"] ** 2)
        return jnp.sum(effects + norm.logpdf(_SEEN, p["effects"])) - p["scale"] ** 2 / 2

    target = Target(
        logdensity, constraints=dict.fromkeys(["scale", "local"], constraints.Positive())
    )
    start = {"scale": 1.0, "local": jnp.ones(10), "effects": jnp.zeros(10)}
    return Problem(target, start, *_scale_mixture(stats.halfcauchy.ppf(_LEVELS) ** 2))


def correlated_effects():
    """Pairs of effects, with two unknown scales and an unknown correlation."""
    y = np.stack([_SEEN, 1.5 * _SEEN[::-1]], 1)

    def log_pairs(pairs, first, second, covariance, xp):
        a, b, determinant = pairs[:, 0], pairs[:, 1], first * second - covariance**2
        form = second * (a @ a) + first * (b @ b) - 2 * covariance * (a @ b)
        return -(form / determinant + len(pairs) * xp.log(determinant)) / 2

    def logdensity(p):
        a, b, rho = p["scale"], p["other"], p["correlation"]
        z = p["effects"] / jnp.stack([a, b])
        prior = log_pairs(z, 1, 1, rho, jnp) - len(y) * jnp.log(a * b) - (a**2 + b**2) / 2
        return prior + jnp.log1p(-(rho**2)) + norm.logpdf(y, p["effects"]).sum()

    def log_posterior(u):
        a, b, rho = np.exp(u), 6 * _LEVELS[10::20, None], 2 * _LEVELS[20::40] - 1
        joint = log_pairs(y, 1 + a**2, 1 + b**2, rho * a * b, np) - (a**2 + b**2) / 2
        return special.logsumexp(joint + np.log1p(-(rho**2))) + u

    bounds = dict.fromkeys(["scale", "other"], constraints.Positive())
    target = Target(logdensity, constraints=bounds | {"correlation": constraints.Interval(-1, 1)})
    start = {"scale": 1.0, "other": 1.0, "correlation": 0.0, "effects": jnp.zeros((10, 2))}
    return Problem(target, start, *_of_scale(log_posterior))


def binomial_groups():
    """Normal effects on the log odds, which small counts hardly pin down."""
    wins, trials = np.array([1, 4, 2, 0, 6, 3, 2, 5]), 12
    nodes, weights = special.roots_hermitenorm(60)

    def logdensity(p):
        x, prior = p["effects"], norm.logpdf(p["mean"], 0, 2) - p["scale"] ** 2 / 2
        effects = norm.logpdf(x, p["mean"], p["scale"]) + wins * x - trials * jnp.logaddexp(0, x)
        return prior + effects.sum()

    def log_posterior(u):
        mean = np.linspace(-6, 4, 101)
        x = mean[:, None, None] + np.exp(u) * nodes
        groups = special.logsumexp(wins[:, None] * x - trials * np.logaddexp(0, x), -1, weights)
        return special.logsumexp(groups.sum(1) - mean**2 / 8) + u - np.exp(2 * u) / 2

    target = Target(logdensity, constraints={"scale": constraints.Positive()})
    start = {"mean": 0.0, "scale": 1.0, "effects": jnp.zeros(8)}
    return Problem(target, start, *_of_scale(log_posterior))


def double_well():
    def logdensity(x):
        return jnp.sum(0.4 * x - 2 * (x**2 - 1) ** 2)

    def moment(power):
        return integrate.quad(lambda x: x**power * np.exp(0.4 * x - 2 * (x**2 - 1) ** 2), -4, 4)[0]

    def f(x):
        return jnp.stack([x[0], jnp.mean(x), jnp.mean(x**2)])

    return Problem(logdensity, jnp.zeros(5), f, [moment(n) / moment(0) for n in (1, 1, 2)])


EASY = correlated_normal, wide_normal, logistic_tails, gammas, dirichlet, skew_normal
HARD = sparse_gammas, outliers, two_humps, heavy_tails, banana, ring, double_well, funnel
HARD += centred_schools, robust_effects, lasso, horseshoe, correlated_effects, binomial_groups
