"""Twelve posteriordb posteriors as people wrote them, on flat, unconstrained vectors.

The models and data are from posteriordb (Magnusson and others). Each density keeps the model's
parameterisation, order and transforms, up to a constant. Departures are marked "Deviation".
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, logsumexp, sigmoid, softplus


class Reader:
    """Takes constrained parameters off the front of q, and adds up the log Jacobian."""

    def __init__(self, q):
        self.q, self.used, self.jacobian = q, 0, 0.0

    def real(self, n=None):
        start, self.used = self.used, self.used + (1 if n is None else n)
        return self.q[start] if n is None else self.q[start : self.used]

    def log_positive(self, n=None):
        """The logarithm of a positive parameter."""
        u = self.real(n)
        self.jacobian += u.sum()
        return u

    def positive(self, n=None):
        return jnp.exp(self.log_positive(n))

    def logit_unit(self, n=None):
        """The logit of a parameter in (0, 1)."""
        u = self.real(n)
        self.jacobian += jnp.sum(log_sigmoid(u) + log_sigmoid(-u))
        return u

    def interval(self, low, high, n=None):
        return low + (high - low) * sigmoid(self.logit_unit(n))

    def ordered(self, n):
        return jnp.cumsum(jnp.concatenate([self.real(1), self.positive(n - 1)]))

    def positive_ordered(self, n):
        return jnp.cumsum(self.positive(n))

    def log_simplex(self, n):
        """The logarithm of a simplex, by stick-breaking."""
        u = self.real(n - 1) - np.log(np.arange(n - 1, 0, -1))
        stick = jnp.concatenate([jnp.zeros(1), jnp.cumsum(log_sigmoid(-u))])
        log_x = stick + jnp.append(log_sigmoid(u), 0.0)
        self.jacobian += log_x.sum()
        return log_x


# Summed log densities, without the terms that depend on data or fixed hyperparameters alone.


def normal(x, loc=0.0, scale=1.0):
    z = (x - loc) / scale
    return -0.5 * jnp.sum(z**2) - jnp.size(z) * jnp.mean(jnp.log(scale))


def lognormal(log_x, loc, scale):
    return normal(log_x, loc, scale) - jnp.sum(log_x)


def student(x, df, loc, scale):
    return -0.5 * (df + 1) * jnp.sum(jnp.log1p(((x - loc) / scale) ** 2 / df))


def cauchy(x, scale):
    return student(x, 1, 0, scale)


def gamma(x, shape, rate):
    return (shape - 1) * jnp.log(x) - rate * x


def inv_gamma(x, shape, scale):
    return -(shape + 1) * jnp.log(x) - scale / x


def _beta(logit_x, a, b):
    return (a - 1) * log_sigmoid(logit_x) + (b - 1) * log_sigmoid(-logit_x)


def binomial(y, trials, logit):
    return jnp.sum(y * logit - trials * softplus(logit))


def poisson(y, log_rate):
    return jnp.sum(y * log_rate - jnp.exp(log_rate))


# The models: p is a Reader, and d holds the data as Python scalars and NumPy arrays.


def _schools_centred(p, d):
    theta, mu, tau = p.real(d["J"]), p.real(), p.positive()
    return (
        cauchy(tau, 5)
        + normal(mu, 0, 5)
        + normal(theta, mu, tau)
        + normal(d["y"], theta, d["sigma"])
    )


def _radon_centred(p, d):
    alpha, beta, mu, (s_alpha, s_y) = p.real(d["J"]), p.real(2), p.real(), p.positive(2)
    mean = alpha[d["county_idx"] - 1] + beta[0] * d["log_uppm"] + beta[1] * d["floor_measure"]
    return (
        normal(s_alpha)
        + normal(s_y)
        + normal(mu, 0, 10)
        + normal(beta, 0, 10)
        + normal(alpha, mu, s_alpha)
        + normal(d["log_radon"], mean, s_y)
    )


def _seeds(p, d):
    alpha, tau, b = p.real(4), p.positive(), p.real(d["I"])
    X = np.column_stack([np.ones(d["I"]), d["x1"], d["x1"] * d["x2"], d["x2"]])
    return (
        normal(alpha, 0, 1e3)
        + gamma(tau, 1e-3, 1e-3)
        + normal(b, 0, tau**-0.5)
        + binomial(d["n"], d["N"], X @ alpha + b)
    )


def _rats(p, d):
    alpha, beta, mu, (s_y, s_alpha, s_beta) = (
        p.real(d["N"]),
        p.real(d["N"]),
        p.real(2),
        p.positive(3),
    )
    rat = d["rat"] - 1
    return (
        normal(mu, 0, 100)
        + normal(alpha, mu[0], s_alpha)
        + normal(beta, mu[1], s_beta)
        + normal(d["y"], alpha[rat] + beta[rat] * (d["x"] - d["xbar"]), s_y)
    )


def _glmm_poisson(p, d):
    # Deviation: Stan declares beta2 in (-10, 20) but gives it a uniform(-10, 10) prior, so its
    # density is -inf above 10, far from the mass. The transform is kept and that wall left out.
    beta = p.interval(np.array([-20, -10, -10, -10]), np.array([20, 10, 20, 10]), 4)
    eps, sigma = p.real(d["n"]), p.interval(0, 5)
    return normal(eps, 0, sigma) + poisson(
        d["C"], np.vander(d["year"], 4, increasing=True) @ beta + eps
    )


def _irt_2pl(p, d):
    s_theta, theta, s_a, log_a = p.positive(), p.real(d["J"]), p.positive(), p.log_positive(d["I"])
    mu_b, s_b, b = p.real(), p.positive(), p.real(d["I"])
    return (
        cauchy(s_theta, 2)
        + cauchy(s_a, 2)
        + cauchy(s_b, 2)
        + normal(mu_b, 0, 5)
        + normal(theta, 0, s_theta)
        + lognormal(log_a, 0, s_a)
        + normal(b, mu_b, s_b)
        + binomial(d["y"], 1, jnp.exp(log_a)[:, None] * (theta - b[:, None]))
    )


def _lsat(p, d):
    alpha, theta, beta = p.real(d["T"]), p.real(d["N"]), p.positive()
    r = np.repeat(d["response"].T, np.diff(d["culm"], prepend=0), axis=1)
    return (
        normal(alpha, 0, 100)
        + normal(theta)
        + normal(beta, 0, 100)
        + binomial(r, 1, beta * theta - alpha[:, None])
    )


def _bym2(p, d):
    beta0, sigma, logit_rho, theta, phi = (
        p.real(),
        p.positive(),
        p.logit_unit(),
        p.real(d["N"]),
        p.real(d["N"]),
    )
    mixed = (
        jnp.sqrt(sigmoid(-logit_rho)) * theta
        + jnp.sqrt(sigmoid(logit_rho) / d["scaling_factor"]) * phi
    )
    return (
        normal(beta0)
        + normal(sigma)
        + _beta(logit_rho, 0.5, 0.5)
        + normal(theta)
        + normal(phi[d["node1"] - 1], phi[d["node2"] - 1])
        + normal(phi.sum(), 0, 0.001 * d["N"])
        + poisson(d["y"], np.log(d["E"]) + beta0 + sigma * mixed)
    )


def _uk_drivers(p, d):
    y, n, reach = d["y"], d["n"], 3 * d["y"].std(ddof=1)
    mu, seasonal = p.interval(y.mean() - reach, y.mean() + reach, n), p.real(n)
    (beta, lam), s = p.real(2), p.positive_ordered(3)
    yearly_sums = sum(seasonal[k : n - 11 + k] for k in range(12))
    return (
        student(s, 4, 0, 1)
        + normal(yearly_sums, 0, s[0])
        + normal(mu[1:], mu[:-1], s[1])
        + normal(y, mu + beta * d["x"] + lam * d["w"] + seasonal, s[2])
    )


def _hmm_drive(p, d):
    log_theta, phi, lam = (
        jnp.stack([p.log_simplex(2), p.log_simplex(2)]),
        p.ordered(2),
        p.ordered(2),
    )
    emission = -0.5 * (
        ((d["u"][:, None] - phi) / d["tau"]) ** 2 + ((d["v"][:, None] - lam) / d["rho"]) ** 2
    )
    last, _ = jax.lax.scan(
        lambda g, e: (jnp.logaddexp(g[0] + log_theta[0], g[1] + log_theta[1]) + e, None),
        emission[0],
        emission[1:],
    )
    centres = np.array([0.0, 3.0])
    return (
        jnp.sum((d["alpha"] - 1) * log_theta)
        + normal(phi, centres)
        + normal(lam, centres)
        + logsumexp(last)
    )


def _occupancy(p, d):
    n, J, K, X = d["n"], d["J"], d["K"], d["X"]
    # r is the logit of (rho + 1) / 2.
    ab, logit_omega, r, s = p.real(2), p.logit_unit(), p.logit_unit(), p.positive(2)
    u, v = p.real(d["S"]), p.real(d["S"])
    rho, residual = jnp.tanh(r / 2), 1 / jnp.cosh(r / 2)  # residual = sqrt(1 - rho^2)
    prior = (
        cauchy(ab, 2.5)
        + cauchy(s, 2.5)
        + _beta(r, 2, 2)
        + _beta(logit_omega, 2, 2)
        + normal(u, 0, s[0])
        + normal(v, rho * s[1] / s[0] * u, s[1] * residual)
    )
    # Logits, and the sites where each species was seen.
    psi, theta, sites = u + ab[0], v + ab[1], (X > 0).sum(1)
    missed = jnp.logaddexp(log_sigmoid(psi) - K * softplus(theta), log_sigmoid(-psi))  # at one site
    seen = jnp.sum(
        log_sigmoid(logit_omega) + sites * log_sigmoid(psi[:n]) + (J - sites) * missed[:n]
    ) + binomial(X.sum(1), K * sites, theta[:n])
    return (
        prior
        + seen
        + jnp.logaddexp(log_sigmoid(-logit_omega), log_sigmoid(logit_omega) + J * missed[n:]).sum()
    )


def _horseshoe(p, d):
    beta0, z, tau, lam, caux = (
        p.real(),
        p.real(d["d"]),
        p.positive(),
        p.positive(d["d"]),
        p.positive(),
    )
    beta = z * tau * lam * jax.lax.rsqrt(1 + (tau * lam) ** 2 / (d["slab_scale"] ** 2 * caux))
    return (
        normal(z)
        + student(lam, d["nu_local"], 0, 1)
        + student(tau, d["nu_global"], 0, 2 * d["scale_global"])
        + inv_gamma(caux, d["slab_df"] / 2, d["slab_df"] / 2)
        + normal(beta0, 0, d["scale_icept"])
        + binomial(d["y"], 1, beta0 + d["x"] @ beta)
    )


MODELS = {
    "schools_centred": (_schools_centred, "eight_schools-eight_schools_centered"),
    "radon_centred": (_radon_centred, "radon_mn-radon_hierarchical_intercept_centered"),
    "seeds": (_seeds, "seeds_data-seeds_model"),
    "rats": (_rats, "rats_data-rats_model"),
    "glmm_poisson": (_glmm_poisson, "GLMM_Poisson_data-GLMM_Poisson_model"),
    "irt_2pl": (_irt_2pl, "irt_2pl-irt_2pl"),
    "lsat": (_lsat, "lsat_data-lsat_model"),
    "bym2": (_bym2, "traffic_accident_nyc-bym2_offset_only"),
    "uk_drivers": (_uk_drivers, "uk_drivers-state_space_stochastic_level_stochastic_seasonal"),
    "hmm_drive": (_hmm_drive, "bball_drive_event_1-hmm_drive_1"),
    "occupancy": (_occupancy, "butterfly-multi_occupancy"),
    "horseshoe": (_horseshoe, "ovarian-logistic_regression_rhs"),
}


def build(name, data):
    """The dimension and the log density, given the contents of the model's data file."""
    d = {k: np.asarray(v) if isinstance(v, list) else v for k, v in data.items()}
    return on_vector(lambda p: MODELS[name][0](p, d))


def on_vector(density):
    """The dimension and the log density of a model that reads its parameters from a `Reader`."""

    def logdensity(q):
        p = Reader(jnp.asarray(q))
        value = density(p)
        return value + p.jacobian

    # The dimension is however much of an ample vector the model reads.
    probe = Reader(None)

    def trace(q):
        probe.q = q
        return density(probe)

    jax.eval_shape(trace, jax.ShapeDtypeStruct((10**6,), jnp.result_type(float)))
    return probe.used, logdensity
