import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import diff
from jaxmc.core import Struct
from tests.diff.problems import KEY, assert_covers
from tests.tracing import count_trace

SCALES = np.array([1.0, 2.0, 3.0, 1.0, 2.0], np.float32)
BRIDGE_GRADIENT = np.array([0.39791, 0.03160, 0.002547, 0.39791, 0.03160])


def bridge(key, scales):
    return jaxmc.models.bridge(scales).simulate(key)


def square(key, s):
    return (s * jax.random.normal(key)) ** 2


def tail(key, s):
    return s * jax.random.normal(key) > 1


def rejected(key, rate):
    """An exponential cut at 1, by accept-reject: the accepted value has no slope in the rate."""

    def attempt(state):
        key, draw_key = jax.random.split(state[0])
        x, u = jax.random.uniform(draw_key, (2,))
        return key, x, u < jnp.exp(-rate * x)

    return jax.lax.while_loop(lambda state: ~state[2], attempt, (key, 0.0, False))[1]


class Normal(Struct):
    scale: float

    def sample(self, key):
        return self.scale * jax.random.normal(key)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, 0, self.scale)


class Uniform(Struct):
    high: float

    def sample(self, key):
        return self.high * jax.random.uniform(key)

    def log_prob(self, x):
        return -jnp.log(self.high)


def second_moment(x, s):
    return x**2


def outcomes(x, s):
    return {"square": x**2, "tail": x > 1, "direct": jnp.stack([s * x**2, 1e3 + x**2])}


def assert_near(estimate, truth):
    for value, error, goal in zip(
        *map(jax.tree.leaves, (estimate.value, estimate.stderr, truth)), strict=True
    ):
        assert np.shape(value) == np.shape(goal)
        assert np.all(np.abs(value - goal) < 4 * error), (value, error, goal)


@pytest.mark.parametrize("method", [diff.pathwise, diff.finite_difference])
def test_bridge_gradient(method):
    result = method(KEY, bridge, SCALES, 10_000)
    assert_near(result, BRIDGE_GRADIENT)
    assert np.all(result.stderr < 0.005)


def test_estimate_is_differentiable_pathwise():
    mean = lambda s: jaxmc.estimate(KEY, lambda key: square(key, s), 4000).value
    slope = float(jax.jit(jax.grad(mean))(1.0))
    assert slope == pytest.approx(float(diff.pathwise(KEY, square, 1.0, 4000).value), rel=1e-5)


def test_score_function_with_indicator_direct_term_and_offset():
    result = diff.score_function(KEY, outcomes, Normal, 1, 10_000)
    assert_near(result, {"square": 2.0, "tail": stats.norm.pdf(1), "direct": np.array([3.0, 2.0])})
    assert result.stderr["direct"][1] == pytest.approx(float(result.stderr["square"]), rel=1e-2)


def test_score_function_is_unbiased_at_two_draws_and_has_a_second_derivative():
    def slope(key, s, n):
        return diff.score_function(key, second_moment, Normal, s, n).value

    values = jax.jit(jax.vmap(lambda key: slope(key, 1.0, 2)))(jax.random.split(KEY, 40_000))
    assert abs(values.mean() - 2) < 4 * stats.sem(values) < 0.3  # dividing by n would give 1
    curvature = jax.jit(jax.vmap(jax.jacfwd(lambda key, s: slope(key, s, 2000), 1), (0, None)))
    values = curvature(jax.random.split(KEY, 100), 1.0)
    assert abs(values.mean() - 2) < 4 * stats.sem(values) < 0.7


def test_score_function_warns_of_a_moving_support():
    with pytest.warns(jaxmc.SamplingWarning, match="move the support"):
        result = diff.score_function(KEY, lambda x, high: x, Uniform, 1.0, 1000)
    assert result.status == jaxmc.Status.UNRELIABLE


def test_intervals_cover():
    def intervals(key):
        return [
            diff.pathwise(key, square, 1.0, 4000).interval(),
            diff.finite_difference(key, square, 1.0, 4000).interval(),
            diff.finite_difference(key, square, 1.0, 4000, common=False).interval(),
            diff.score_function(key, second_moment, Normal, 1.0, 4000).interval(),
        ]

    for ends in jax.lax.map(intervals, jax.random.split(KEY, 200)):
        assert_covers(np.transpose(ends), 2)


@pytest.mark.parametrize(("common", "power"), [(True, 0), (False, -2)])
def test_variance_against_the_step_on_the_bridge(common, power):
    steps = np.array([1e-1, 1e-2, 1e-3])
    variances = [
        diff.finite_difference(KEY, bridge, SCALES, 10_000, step=step, common=common).variance[0]
        for step in steps
    ]
    assert np.polyfit(np.log(steps), np.log(variances), 1)[0] == pytest.approx(power, abs=0.05)


def test_layout_is_that_of_jacobian():
    def simulate(key, p):
        return {"a": jnp.outer(p["v"], p["m"][0]) * p["s"], "b": jnp.sum(p["m"]) * p["v"][0]}

    params = {"v": jnp.array([1.0, 2.0]), "m": jnp.arange(6.0).reshape(2, 3), "s": 2.0}
    truth = jax.jit(jax.jacobian(simulate, 1))(KEY, params)
    value = diff.finite_difference(KEY, simulate, params, 2).value
    assert jax.tree.structure(value) == jax.tree.structure(truth)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-4), value, truth)


def test_pathwise_passes_through_a_while_loop():
    def simulate(key, p):
        return p[0] * p[1] * rejected(key, 1.0)

    mean = (1 - 2 / np.e) / (1 - 1 / np.e)
    assert_near(diff.pathwise(KEY, simulate, [2.0, 3.0], 2000), mean * np.array([3.0, 2.0]))


def test_a_step_lost_in_rounding_shows_in_the_error():
    with pytest.warns(jaxmc.SamplingWarning, match="raise step"):
        result = diff.finite_difference(KEY, lambda key, m: 5 + m, 1e-9, 100)
    assert result.stderr > 1


def test_check_accepts_kinks_and_curvature():
    def both(key, scales):
        return bridge(key, scales), jnp.exp(5 * scales[0])

    assert diff.check_pathwise(KEY, both, SCALES, 10_000, step=0.3).agrees


@pytest.mark.parametrize(
    ("simulate", "truth"),
    [(tail, stats.norm.pdf(1)), (rejected, -stats.truncexpon(1).var())],
)
def test_check_faults_jumps(simulate, truth):
    with pytest.warns(jaxmc.SamplingWarning, match="disagrees"):
        check = diff.check_pathwise(KEY, simulate, 1.0, 10_000)
    assert not check.agrees
    assert check.pathwise.value == 0
    assert_near(check.difference, truth)


def test_pathwise_is_loud_about_indicators():
    with pytest.raises(TypeError, match="only jumps"):
        diff.pathwise(KEY, tail, 1.0, 100)
    with pytest.warns(jaxmc.SamplingWarning, match="exactly 0"):
        diff.pathwise(KEY, lambda key, s: 1.0 * tail(key, s), 1.0, 100)


def test_new_keys_and_parameters_do_not_trace_again_or_reuse_keys():
    traces = []

    def simulate(key, s):
        count_trace(traces)
        return square(key, s)

    with jax.debug_key_reuse(True):
        diff.finite_difference(jax.random.key(1), simulate, 1.0, 1000)
        count = len(traces)
        diff.finite_difference(jax.random.PRNGKey(2), simulate, 1.5, 1000, step=0.1)
        assert len(traces) == count


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: diff.pathwise(0, square, 1.0, 10), TypeError, "jax.random.key"),
        (lambda: diff.pathwise(KEY, square, 1.0, 1), ValueError, "n must"),
        (lambda: diff.pathwise(KEY, square, np.nan, 10), ValueError, "finite"),
        (lambda: diff.pathwise(KEY, square, (), 10), ValueError, "params holds no"),
        (lambda: diff.pathwise(KEY, 3, 1.0, 10), TypeError, "simulate must be a function"),
        (lambda: diff.pathwise(KEY, lambda key, s: None, 1.0, 10), ValueError, "return statement"),
        (lambda: diff.finite_difference(KEY, square, 1.0, 10, step=0), ValueError, "step must"),
        (lambda: diff.finite_difference(KEY, bridge, SCALES, 9, step=[1, 2]), ValueError, "match"),
        (lambda: diff.score_function(KEY, outcomes, abs, 1.0, 10), TypeError, "distribution"),
        (lambda: diff.check_pathwise(KEY, square, 1.0, 10), ValueError, "at least 100"),
    ],
)
def test_bad_input(call, error, match):
    with pytest.raises(error, match=match):
        call()


def _mixed(key, params, honest=True):
    """x is normal, and then a coin falls heads with the probability Φ(x)."""
    first, second = jax.random.split(key)
    x = params["mean"] + params["sd"] * jax.random.normal(first)
    heads = jax.random.bernoulli(second, jax.scipy.stats.norm.cdf(x))
    log_prob = jax.scipy.stats.norm.logcdf(jnp.where(heads, x, -x))
    return 100 + heads * x, log_prob if honest else 0.0


def test_hybrid_follows_continuous_draws_into_the_discrete_ones():
    def exact(params):
        norm, width = jax.scipy.stats.norm, jnp.sqrt(1 + params["sd"] ** 2)
        z = params["mean"] / width
        return params["mean"] * norm.cdf(z) + params["sd"] ** 2 / width * norm.pdf(z)

    params = {"mean": 0.8, "sd": 1.2}
    slope, truth = diff.hybrid(KEY, _mixed, params, 100_000), jax.grad(exact)(params)
    assert_near(slope, truth)
    with pytest.warns(jaxmc.SamplingWarning, match="does not account for"):
        blind = diff.hybrid(KEY, lambda key, p: _mixed(key, p, False), params, 100_000)
    assert abs(blind.value["sd"] - truth["sd"]) > 4 * blind.stderr["sd"]


def test_hybrid_doubts_a_wrong_log_probability_and_needs_a_pair():
    with pytest.warns(jaxmc.SamplingWarning, match="not that of the discrete draws"):
        diff.hybrid(KEY, lambda key, p: (jax.random.bernoulli(key, p), jnp.log(p)), 0.3, 1000)
    with pytest.raises(TypeError, match="must return a pair"):
        diff.hybrid(KEY, lambda key, p: p * jax.random.normal(key), 0.3, 1000)
