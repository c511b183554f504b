"""`Transport` is sharper than the covariance where it is valid, and equal to it elsewhere."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxmc
from jaxmc import diff, mcmc
from jaxmc.diff.support import fields, frames
from jaxmc.diff.support.continuity import are_continuous
from tests.diff.problems import (
    KEY,
    QUARTIC_SLOPE,
    assert_covers,
    assert_near,
    assert_replicates_near,
    quartic,
    square,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
WALK = {"kernel": mcmc.RandomWalk(2.0), "num_warmup": 0, "num_draws": 2000}


def rng():
    return np.random.default_rng(0)


def scaled(x, s):
    return -0.5 * jnp.sum((x / s) ** 2)


def first_squared(x):
    return x[0] ** 2


def with_draws(target, draws):
    """A result that holds these exact draws, by (chain, draw)."""
    options = {"kernel": mcmc.RandomWalk(1.0), "num_warmup": 0, "num_draws": 1}
    result, draws = jaxmc.sample(KEY, target, draws[0, 0], **options), np.float32(draws)
    state = result.state.replace(position=draws[:, -1])
    return result.replace(draws=draws, state=state, info=None, status=np.int32(0))


def both(f, result):
    estimators = diff.Transport(), diff.Covariance()
    return (jaxmc.sensitivity(f, result, check=False, estimator=e) for e in estimators)


def test_the_error_does_not_grow_with_the_dimension():
    """There are more dimensions than draws, and reparameterised draws give 2√2/√1200."""
    result = with_draws(jaxmc.Target(scaled, 1.0), rng().normal(size=(4, 300, 3000)))
    slope, plain = both(first_squared, result)
    assert_near(slope.value[0], slope.stderr[0], 2, 0.05)
    assert plain.stderr[0] > 10 * slope.stderr[0]


@pytest.mark.parametrize("dim", [20, 400], ids=["dense", "spectral"])
def test_a_correlated_field_is_cancelled(dim):
    def ring(x, coupling):
        return jnp.sum(coupling * x * jnp.roll(x, 1) - x**2 / 2)

    bonds = np.roll(np.eye(dim), 1, 0) + np.roll(np.eye(dim), -1, 0)
    covariance = np.linalg.inv(np.eye(dim) - 0.4 * bonds)
    draws = rng().multivariate_normal(np.zeros(dim), covariance, (4, 1000))
    slope, plain = both(first_squared, with_draws(jaxmc.Target(ring, 0.4), draws))
    assert_near(slope.value[0], slope.stderr[0], (covariance @ bonds @ covariance)[0, 0], 0.03)
    assert plain.stderr[0] > 2 * slope.stderr[0]


def test_many_parameters_get_exact_answers_within_their_errors():
    def shifted(x, means):
        return scaled(x - means, 1.0)

    result = with_draws(
        jaxmc.Target(shifted, np.zeros(30, np.float32)), rng().normal(size=(4, 251, 30))
    )
    slope = jaxmc.sensitivity(lambda x: x[:2], result)
    assert_near(slope.value[0], slope.stderr[0], np.eye(2, 30), 1e-4)


def test_every_mode_agrees_and_the_hessian_is_the_covariance_s():
    def mean(theta, estimator=None):
        target = jaxmc.Target(lambda x: scaled(x - theta[0], theta[1]))
        f = lambda x: {"square": theta[2] * x**2, "tail": x > 1}
        options = WALK | {"num_draws": 10_000}
        return jaxmc.expectation(KEY, f, target, 0.0, estimator=estimator, **options)

    @jax.jit
    def derivatives(theta):
        forward, backward = jax.jacfwd(mean)(theta), jax.jacrev(mean)(theta)
        plain = jax.jacfwd(mean)(theta, diff.Covariance(check=False))
        second = [
            jax.hessian(mean)(theta, kind(check=False))
            for kind in (diff.Transport, diff.Covariance)
        ]
        return mean(theta), forward, backward, plain, second

    value, forward, backward, plain, second = derivatives(jnp.array([0.0, 1.0, 1.0]))
    # Reparameterised draws give exactly 2x² in the scale.
    np.testing.assert_allclose(forward["square"][1:], value["square"] * np.array([2, 1]), rtol=0.01)
    np.testing.assert_allclose(backward["square"], forward["square"], atol=1e-4)
    np.testing.assert_allclose(backward["tail"], plain["tail"], atol=1e-5)
    np.testing.assert_allclose(second[0]["square"], second[1]["square"], atol=1e-4)


def test_intervals_cover_on_a_law_that_is_not_normal():
    @jax.jit
    def slopes(key):
        slope, plain = both(square, jaxmc.sample(key, quartic(), 0.0, **WALK))
        return [end[1] for end in slope.interval()], slope.value[1], plain.value[1]

    intervals, sharp, plain = zip(*map(slopes, jax.random.split(KEY, 200)), strict=True)
    assert_covers(intervals, QUARTIC_SLOPE)
    assert_replicates_near(sharp, QUARTIC_SLOPE, 0.01)
    assert np.std(sharp) < np.std(plain)


def test_learned_coordinates_sharpen_a_funnel():
    def funnel(x, mean):
        return scaled(x[0] - mean, 1.0) + scaled(x[1:], jnp.exp(x[0])) - 9 * x[0]

    result = jaxmc.sample(KEY, jaxmc.Target(funnel, 0.0), np.zeros(10))
    slope, plain = both(lambda x: x[0], result)
    assert result.warmup.funnels
    assert_near(slope.value[0], slope.stderr[0], 1)
    assert plain.stderr[0] > 5 * slope.stderr[0]


def test_an_error_in_the_transport_is_not_taken_for_a_missing_derivative():
    def mean(scale):
        target = jaxmc.Target(scaled, scale)
        return jaxmc.expectation(KEY, square, target, 0.0, estimator=diff.Transport(), **WALK)

    broken = mock.patch("jaxmc.diff.transport._control", side_effect=TypeError("a fault"))
    with broken, pytest.raises(TypeError, match="a fault"):
        jax.grad(mean)(1.0)


FLAWS = {
    "wall": (lambda x: jnp.where(x < 2.5, 0, -jnp.inf), jnp.sin),
    "finite wall": (lambda x: jnp.where(x < 2.5, 0, -1e10), jnp.sin),
    "step in the density": (lambda x: 0.3 * (x > 0.5), jnp.sin),
    "small jump in f": (jnp.zeros_like, lambda x: jnp.sin(x) + 0.2 * (x > 1)),
    "rare event": (jnp.zeros_like, lambda x: 1.0 * (x > 2.8)),
    "none, but kinks": (lambda x: -abs(x - 0.5) / 4, lambda x: jnp.maximum(x, 0)),
}


def flawed(x, mean, index):
    return scaled(x - mean, 1.0) + jax.lax.switch(index, [g for g, _ in FLAWS.values()], x)


def flawed_f(x, mean, index):
    return jax.lax.switch(index, [f for _, f in FLAWS.values()], x)


def flawed_run(name):
    target = jaxmc.Target(flawed, 0.0, list(FLAWS).index(name))
    return jaxmc.sample(KEY, target, 0.0, **WALK | {"num_draws": 40_000})


def flawed_slope(name):
    def moment(g):
        weight = lambda x: np.exp(-(x**2) / 2 + float(FLAWS[name][0](np.float32(x))))
        return integrate.quad(
            lambda x: weight(x) * g(x), -8, 8, points=[0, 0.5, 1, 2.5, 2.8], epsrel=1e-4
        )[0]

    f, total = lambda x: float(FLAWS[name][1](x)), moment(lambda x: 1)
    return moment(lambda x: x * f(x)) / total - moment(f) * moment(lambda x: x) / total**2


@pytest.mark.parametrize("name", FLAWS)
def test_walls_and_jumps_fall_back_to_the_covariance(name):
    slope, plain = both(flawed_f, flawed_run(name))
    assert (slope.value[0] == plain.value[0]) != name.startswith("none")
    assert_near(slope.value[0], slope.stderr[0], flawed_slope(name), 0.3)


def test_a_jump_that_was_overlooked_would_bias_it():
    jax.clear_caches()
    with (
        mock.patch.object(frames.Frame, "allows", lambda *_: True),
        mock.patch.object(fields, "_IMPLAUSIBLE", np.inf),
    ):
        slope, _ = both(flawed_f, flawed_run("small jump in f"))
    jax.clear_caches()
    with pytest.raises(AssertionError):
        assert_near(slope.value[0], slope.stderr[0], flawed_slope("small jump in f"), 1)


def test_a_false_slope_is_seen_but_thousands_of_kinks_are_not_taken_for_one():
    def function(x):
        return jnp.stack([x[0] * jax.lax.stop_gradient(x[0]), jnp.sum(abs(x)), jnp.sin(5 * x[0])])

    points = rng().normal(size=(200, 5000)).astype(np.float32)
    assert list(are_continuous(jax.tree_util.Partial(function), points)) == [False, True, True]


def test_a_score_that_jumps_is_not_moved():
    def laplace(x, means):
        return -jnp.sum(abs(x - means))

    result = with_draws(
        jaxmc.Target(laplace, np.zeros(9, np.float32)), rng().laplace(size=(4, 1000, 9))
    )
    slope, _ = both(lambda x: x[0], result)
    assert_near(slope.value[0], slope.stderr[0], np.eye(9)[0])


def test_floats_on_a_lattice_are_discrete():
    kernel = mcmc.Metropolis(lambda key, x: x + jax.random.rademacher(key, (), x.dtype))
    result = jaxmc.sample(KEY, jaxmc.Target(scaled, 0.5), 0.0, kernel, num_warmup=0)
    slope, plain = both(square, result)
    assert slope.value == plain.value


def test_a_density_with_no_second_derivative_gets_the_covariance():
    @jax.custom_vjp
    def opaque(x, s):
        return scaled(x, s)

    opaque.defvjp(
        lambda x, s: (opaque(x, s), (x, s)),
        lambda r, t: (-t * r[0] / r[1] ** 2, t * r[0] ** 2 / r[1] ** 3),
    )

    def slope(estimator):
        mean = lambda s: jaxmc.expectation(
            KEY, square, jaxmc.Target(opaque, s), 0.0, estimator=estimator, **WALK
        )
        return float(jax.jit(jax.grad(mean))(1.0))

    assert slope(None) == pytest.approx(slope(diff.Covariance()), rel=1e-5)
    sharp, plain = both(square, jaxmc.sample(KEY, jaxmc.Target(opaque, 1.0), 0.0, **WALK))
    assert sharp.stderr[0] <= plain.stderr[0]


def test_sensitivity_refuses_an_estimator_with_chains_of_its_own():
    with pytest.raises(TypeError, match=r"diff\.derivative"):
        jaxmc.sensitivity(square, flawed_run("wall"), estimator=diff.Coupled())
