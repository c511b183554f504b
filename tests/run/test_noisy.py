import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc import Noisy, SamplingWarning, Status, mcmc, smc

KEY = jax.random.key(0)


def lognormal(key, x, sd, tilt, bias=0.0):
    """A standard normal density, with noise that grows to the right if there is a tilt."""
    sd = sd * (1 + tilt * jnp.tanh(x))
    return -(x**2) / 2 + sd * jax.random.normal(key) - (1 - bias) * sd**2 / 2


def run(*args, **options):
    return jaxmc.sample(KEY, Noisy(lognormal, *args), 0.0, num_draws=20_000, **options)


def has_moments(result, mean, variance):
    moments = result.estimate(lambda x: jnp.array([x - mean, (x - mean) ** 2 - variance]))
    return np.all(abs(moments.value) < 4 * moments.stderr)


def test_the_law_is_exact_if_and_only_if_the_estimate_is_unbiased():
    result = run(1.0, 0.5, 0.0)
    assert isinstance(result.kernel, mcmc.RandomWalk) and not result.warnings
    assert has_moments(result, 0, 1)
    assert not has_moments(run(1.0, 0.5, 1.0), 0, 1)


def test_too_much_noise_gets_advice_and_leaves_the_step_alone():
    with pytest.warns(SamplingWarning, match="too noisy") as caught:
        result = run(2.5, 0.0, 0.0)
    factor = int(re.search(r"about (\d+) times", str(caught[0].message))[1])
    assert abs(factor - 2.5**2) < 0.5 + 4 * 2.5**2 * np.sqrt(2 / 168)
    assert result.status == Status.UNRELIABLE and "too noisy" in result.warnings[0]
    assert 1 < result.kernel.step_size < 4


@pytest.mark.parametrize("dim", [1, 4])
def test_noise_in_a_tail_that_the_chains_avoid(dim):
    def estimate(key, x, jump):
        sd = 0.3 + jump * (x.sum() > 1.5 * dim**0.5)
        return -x @ x / 2 + sd * jax.random.normal(key) - sd**2 / 2

    def run(jump):
        return jaxmc.sample(KEY, Noisy(estimate, jump), np.zeros(dim), num_draws=10_000)

    with pytest.warns(SamplingWarning, match="too noisy in a tail"):
        result = run(6.0)
    assert result.causes & jaxmc.Cause.NOISE and not has_moments(result, 0, 1)
    assert run(1.0).status == Status.OK


def test_particle_mcmc_finds_the_exact_posterior():
    lags = abs(np.subtract.outer(np.arange(20), np.arange(20)))

    def observed(rho):
        return stats.multivariate_normal(cov=rho**lags + np.eye(20) / 2)

    y, grid = observed(0.7).rvs(random_state=0), np.linspace(-1, 1, 401)[1:-1]
    weights = special.softmax([observed(rho).logpdf(y) for rho in grid])

    def estimate(key, rho, y):
        model = smc.StateSpace(
            lambda key, rho: jax.random.normal(key),
            lambda key, x, rho: rho * x + jnp.sqrt(1 - rho**2) * jax.random.normal(key),
            lambda x, y, rho: norm.logpdf(y, x, 0.5**0.5),
            rho,
        )
        return smc.bootstrap_filter(key, model, y, 48).log_evidence

    target = Noisy(estimate, y, constraints=jaxmc.constraints.Interval(-1.0, 1.0))
    result = jaxmc.sample(KEY, target, 0.0, num_draws=2500)
    mean = weights @ grid
    assert has_moments(result, mean, weights @ (grid - mean) ** 2)


@pytest.mark.parametrize(
    "kernel",
    [
        mcmc.Metropolis(lambda key, x: x + 2 * jax.random.normal(key, x.shape)),
        mcmc.Independence(jaxmc.exact.MultivariateNormal(0.0, 4 * np.eye(1))),
    ],
)
def test_other_kernels_and_estimates_of_zero(kernel):
    def estimate(key, x):  # which is mostly zero at the start
        return jnp.where(jax.random.normal(key) < x[0], norm.logpdf(x[0]), -jnp.inf)

    result = jaxmc.sample(KEY, Noisy(estimate), [-1.0], kernel, num_draws=10_000)
    assert has_moments(result, *stats.skewnorm(1).stats())


@pytest.mark.slow
def test_under_jit_and_vmap():
    statuses = jax.jit(jax.vmap(lambda sd: run(sd, 0.0).status))(jnp.array([1.0, 2.2, jnp.nan]))
    assert statuses.tolist() == [Status.OK, Status.UNRELIABLE, Status.BAD_START]


@pytest.mark.parametrize(
    "kernel",
    [mcmc.NUTS(), mcmc.Slice(), mcmc.Langevin(0.1), mcmc.Sequence(mcmc.RandomWalk(), mcmc.MALA())],
)
def test_kernels_that_would_be_wrong_refuse(kernel):
    with pytest.raises(TypeError, match="only estimates"):
        run(1.0, 0.0, kernel=kernel)
