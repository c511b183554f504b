"""Jumps that a parameter moves are reported, and what only looks like one is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy.stats.norm import logpdf
from scipy import stats

import jaxmc
from jaxmc import Status, diff, mcmc, smc
from jaxmc.constraints import Interval

KEY = random.key(0)
WALK = {"kernel": mcmc.RandomWalk(2.4, metric=[1.0]), "num_warmup": 0, "num_draws": 1000}


def price(key, v, spot=100.0):
    return spot * jnp.exp(v * random.normal(key) - v**2 / 2)


def knock_out(key, params):
    v, barrier = params
    s = price(key, v)
    return jnp.where(s > 100, s - 100, 0) * (s < barrier)


def test_a_barrier_is_reported_unless_it_is_out_of_reach():
    for barrier in 130.0, 200.0:
        with pytest.warns(jaxmc.SamplingWarning, match="move a jump"):
            assert diff.pathwise(KEY, knock_out, (0.2, barrier), 20_000).status == Status.UNRELIABLE
    vega = diff.pathwise(KEY, knock_out, (0.2, 2000.0), 20_000)
    assert abs(vega.value[0] - 100 * stats.norm.pdf(0.1)) < 4 * vega.stderr[0]


def test_the_gamma_of_a_call_is_nan():
    def call(key, spot):
        return jnp.maximum(price(key, 0.2, spot) - 100, 0)

    slope = jax.value_and_grad(lambda spot: diff.pathwise(KEY, call, spot, 10_000).value)
    delta, gamma = jax.jit(slope)(100.0)
    assert abs(delta - stats.norm.cdf(0.1)) < 4 * 0.006 and np.isnan(gamma)


def test_only_the_outputs_that_jump_lose_their_derivative():
    def means(m):
        def simulate(key):
            z = random.normal(key)
            return {
                "indicator": z + m > 1,
                "never seen": z + m > 6,
                "rounded": jnp.round(20 * z + m, 2),
                "kink": jnp.where(z > m, z - m, 0),
                "switch": m + (m > 0.01) * z,
                "lattice": m + (jnp.floor(z) > m + 0.5),
            }

        return jaxmc.estimate(KEY, simulate, 4000).value

    slopes = jax.jit(jax.jacfwd(means))(0.0)
    assert all(np.isnan(slopes[name]) for name in ("indicator", "never seen", "rounded"))
    assert abs(slopes["kink"] + 0.5) < 4 * 0.008
    np.testing.assert_allclose([slopes["switch"], slopes["lattice"]], 1, rtol=1e-5)


def test_a_jump_that_the_derivative_allows_for_is_not_reported():
    def mean(p, honesty):
        def simulate(key):
            heads = random.bernoulli(key, p)
            level = honesty * jnp.log(jnp.where(heads, p, 1 - p))
            return heads * jnp.exp(level - lax.stop_gradient(level))

        return jaxmc.estimate(KEY, simulate, 10_000).value

    slope = jax.jit(jax.grad(mean))
    assert abs(slope(0.3, 1.0) - 1) < 4 * 0.016
    assert np.isnan(slope(0.3, 0.3))


@pytest.fixture(scope="module")
def normal():
    return jaxmc.sample(KEY, jaxmc.Target(logpdf, 0.0), 0.0, **WALK)


def test_a_threshold_in_a_far_tail(normal):
    slope = jax.jit(jax.grad(lambda c: diff.reweight(lambda x: x > c, normal.target, normal)))
    assert all(np.isnan(slope(c)) for c in (0.0, 3.0, 4.0, -5.0, 8.0))
    assert slope(100.0) == 0  # as the truth is, in any float

    def chance(m):
        return diff.reweight(lambda x: x > 6, jaxmc.Target(logpdf, m), normal)

    assert np.isnan(jax.jit(jax.grad(chance))(0.0))


def beta(x, a, high):
    return (a - 1) * jnp.log(x) - a * jnp.log(high)


def test_an_arg_that_repeats_a_bound():
    def target(a, high):
        return jaxmc.Target(beta, a, high, constraints=Interval(0, 1))

    result = jaxmc.sample(KEY, target(1.0, 1.0), 0.5, **WALK)
    with pytest.warns(jaxmc.SamplingWarning, match=r"^args\[1\] repeats the bound"):
        slope = jaxmc.sensitivity(jnp.sum, result, estimator=diff.Covariance())
    assert slope.status == Status.UNRELIABLE

    def mean(a, high):
        return diff.reweight(jnp.sum, target(a, high), result)

    assert np.isnan(jax.jit(jax.grad(mean, 1))(1.0, 1.0))
    # The other arg equals the bound by chance. E x = a/(a + 1).
    assert abs(jax.jit(jax.grad(lambda a: mean(a, 1.0)))(1.0) - 0.25) < 4 * slope.stderr[0]


def test_a_filter_whose_float_state_is_drawn_by_a_coin():
    def log_likelihood(p, **densities):
        model = smc.StateSpace(
            lambda key: 0.0,
            lambda key, x: x + random.bernoulli(key, p),
            lambda x, y: logpdf(y, x),
            **{name: jax.tree_util.Partial(f, p) for name, f in densities.items()},
        )
        return smc.bootstrap_filter(KEY, model, [2.0], 10_000, resampler=None).log_evidence

    def coin(p, previous, x):
        return jnp.log(jnp.where(x > previous, p, 1 - p))

    assert np.isnan(jax.jit(jax.grad(log_likelihood))(0.3))
    low, high = stats.norm.pdf([2, 1])
    score = jax.jit(jax.grad(lambda p: log_likelihood(p, log_transition=coin)))(0.3)
    assert abs(score - (high - low) / (0.3 * high + 0.7 * low)) < 4 * 0.02


def test_the_score_function_with_a_threshold_that_moves():
    def family(m):
        return jaxmc.exact.MultivariateNormal(m, jnp.eye(1))

    with pytest.warns(jaxmc.SamplingWarning, match="jump in f"):
        diff.score_function(KEY, lambda x, m: x[0] > 2 * m, family, 0.3, 1000)
