"""The estimators that run chains of their own, and common random numbers for chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import diff, mcmc
from jaxmc.constraints import Interval
from jaxmc.diagnostics import mean_estimate
from jaxmc.diff.support.chains import Lengths, record
from tests import contract
from tests.diff.problems import (
    ISING_SLOPE,
    KEY,
    PUMPS_SLOPE,
    QUARTIC_SLOPE,
    TAIL_SLOPE,
    assert_covers,
    assert_near,
    assert_replicates_near,
    beta,
    normal,
    quartic,
    square,
    square_and_tail,
)

KEYS = jax.random.split(KEY, 200)
RAW_KEYS = jax.random.key_data(KEYS)
COUPLED = {"kernel": mcmc.RandomWalk(2.0), "num_warmup": 0, "estimator": diff.Coupled()}
PATHWISE = {"num_warmup": 0, "estimator": diff.Pathwise()}
UNCHECKED = PATHWISE | {"estimator": diff.Pathwise(check=False)}  # it compiles faster


def compiled_derivative(f, **options):
    return jax.jit(lambda key, target: diff.derivative(key, f, target, 0.0, **options))


def check_normal_and_quartic(derivative, pick):
    """Unbiased over many runs, with intervals that cover."""
    keys, first, second = np.asarray(RAW_KEYS), normal(), quartic()
    slopes = jax.device_get([derivative(key, first) for key in keys])
    assert_replicates_near([pick(slope.value)[0] for slope in slopes], 2, 0.01)
    assert_covers([[pick(end)[0] for end in slope.interval()] for slope in slopes], 2)
    values = [pick(derivative(key, second).value)[1] for key in keys[:30]]
    assert_replicates_near(values, QUARTIC_SLOPE, 0.02)


def test_coupled_on_the_normal_the_quartic_and_a_tail():
    derivative = compiled_derivative(square_and_tail, num_draws=4000, **COUPLED)
    check_normal_and_quartic(derivative, lambda tree: tree[0])
    slope = derivative(RAW_KEYS[0], normal())
    assert_near(slope.value[1][0], slope.stderr[1][0], TAIL_SLOPE)


def test_coupled_on_ising():
    model = jaxmc.models.Ising(4, 0.4)
    options = {"num_warmup": 0, "num_chains": 32, "num_draws": 2000, "thin": 10}
    slope = diff.derivative(
        *(KEY, model.energy, model.target, model.position, model.metropolis()),
        **options | {"estimator": diff.Coupled()},
    )
    assert_near(slope.value[0], slope.stderr[0], ISING_SLOPE, 0.15)


@pytest.mark.parametrize(
    ("estimator", "kernel"),
    [(diff.Coupled(check=False), mcmc.MALA(1.0)), (diff.Pathwise(check=False), diff.SmoothSlice())],
    ids=["coupled", "pathwise"],
)
def test_reverse_mode_in_a_closure_a_bound_and_f(estimator, kernel):
    def average(params, key):
        rate, high, frequency = params
        target = jaxmc.Target(lambda x: -rate * x, constraints=Interval(0, high))
        options = {"estimator": estimator, "num_warmup": 0, "num_draws": 500}
        return jaxmc.expectation(
            key, lambda x: jnp.sin(frequency * x), target, 0.5, kernel, **options
        )

    def exact(params):
        rate, high, frequency = params
        x = high * (np.arange(2000) + 0.5) / 2000
        return jnp.sum(jax.nn.softmax(-rate * x) * jnp.sin(frequency * x))

    params = jnp.array([0.7, 2.0, 1.3])
    slopes = jax.jit(jax.vmap(jax.grad(average), (None, 0)))(params, KEYS[:20])
    assert_replicates_near(slopes, jax.jit(jax.grad(exact))(params), 0.05)


def test_coupled_refuses_a_second_derivative():
    def variance(s):
        return jaxmc.expectation(KEY, square, normal(s), 0.0, num_draws=2000, **COUPLED)

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.jacfwd(jax.jit(jax.grad(variance))), 1.0)


def test_slice_on_the_normal_and_the_quartic():
    derivative = compiled_derivative(
        square, num_draws=200, num_warmup=0, estimator=diff.Pathwise(burn_in=40)
    )
    check_normal_and_quartic(derivative, lambda tree: tree)
    improper = derivative(RAW_KEYS[0], normal().replace(args=(jnp.float32(1), jnp.float32(-0.1))))
    assert np.isnan(improper.value[0]) and improper.status == jaxmc.Status.NOT_FINITE


def test_slice_keeps_the_kernel_contract():
    contract.check(contract.Case(diff.SmoothSlice(), num_steps=6), np.float32)


def test_slice_finds_its_ends_where_rounding_makes_steps_of_the_density(x64):
    def step(key):
        kernel, target = diff.SmoothSlice(), lambda x: -0.5 * ((x[0] - 1e4) ** 2 + x[1] ** 2)
        return kernel.step(key, target, kernel.init(key, target, (np.float32(1e4), 1.0)))[1]

    info = jax.jit(jax.vmap(step))(jax.random.split(KEY, 5000))
    assert not info.capped.any() and not info.invalid.any()


def test_slice_flags_gaps_and_hard_edges_and_has_second_derivatives():
    def logdensity(x, scale, gap, edge):
        return jnp.where(x < edge, -0.5 * ((jnp.abs(x) - gap) / scale) ** 2, -jnp.inf)

    @jax.jit
    @jax.vmap
    def step(key, scale, gap, edge):
        def moved(scale):
            kernel, target = diff.SmoothSlice(), jaxmc.Target(logdensity, scale, gap, edge)
            state, info = kernel.step(key, target, kernel.init(key, target, 0.1 * scale + gap))
            return state.position**2, (state.position, info.invalid)

        return jax.jacfwd(jax.jacfwd(moved, has_aux=True), has_aux=True)(scale)

    def run(*args):
        return jax.device_get(step(KEYS, *(jnp.full(200, arg) for arg in args)))

    for scale in 1e-6, 1.0, 1e6:  # x is proportional to the scale, so (x²)″ = 2x²/scale²
        curvature, (x, invalid) = run(scale, 0.0, np.inf)
        assert not invalid.any()
        np.testing.assert_allclose(curvature, 2 * (x / scale) ** 2, rtol=1e-2, atol=1e-2)
    for gap, edge in (1.0, np.inf), (0.0, 0.5):
        curvature, (x, invalid) = run(0.7, gap, edge)
        assert invalid.any() and np.isnan(curvature[invalid]).all() and (x < edge).all()


def test_langevin_has_the_derivatives_of_its_own_law():
    """With the step h, the variance is s²/(1 − h/2s²), and not s²."""

    def variance(s, key):
        return jaxmc.expectation(key, square, normal(s), 0.0, mcmc.Langevin(0.5), **UNCHECKED)

    def orders(function):
        return jax.jvp(jax.jacfwd(function), (1.0,), (1.0,))

    found = jax.jit(jax.vmap(lambda key: orders(lambda s: variance(s, key))))(KEYS[:50])
    for values, truth in zip(found, orders(lambda s: s**2 / (1 - 0.25 / s**2)), strict=True):
        assert_replicates_near(values, truth, 0.02)


def test_underdamped_dynamics_on_the_pumps():
    pumps, kernel = jaxmc.models.Pumps(), mcmc.Underdamped(0.05, 2.0, adjusted=False)
    options = {"num_chains": 8, "num_draws": 2000, "thin": 5} | UNCHECKED
    slope = diff.derivative(KEY, beta, pumps.target, pumps.position, kernel, **options)
    assert_near(slope.value[0], slope.stderr[0], PUMPS_SLOPE, 0.01)


def test_pathwise_is_loud_about_jumps_in_f():
    def average(s, f):
        return jaxmc.expectation(KEY, f, normal(s), 0.0, mcmc.Langevin(0.5), **PATHWISE)

    with pytest.raises(TypeError, match="only jumps"):
        average(1.0, lambda x: x > 1)
    assert np.isnan(jax.jit(jax.jacfwd(lambda s: average(s, lambda x: x * (x > 1))))(1.0))


def test_a_long_chain_keeps_few_states_for_reverse_mode():
    def pullback(state):
        def run(state):
            lengths = Lengths(0, 10_000, 1)
            return record(lambda key, x: jnp.sin(x), jnp.sum, RAW_KEYS[:1], state[None], lengths)[1]

        return jax.tree.leaves(jax.vjp(run, state)[1])

    assert sum(x.size for x in jax.eval_shape(pullback, jnp.ones(1000))) < 200 * 1000


def test_common_chains_cancel_their_noise():
    options = {"kernel": mcmc.Langevin(0.5), "num_warmup": 0}
    low, high = diff.common_chains(KEY, [normal(0.99), normal(1.01)], 0.0, **options)
    slope = mean_estimate((high.draws**2 - low.draws**2) / 0.02)
    assert_near(slope.value, slope.stderr, 16 / 9, 0.1)  # of s²/(1 − h/2s²)
    apart = mean_estimate((high.draws**2 - low.draws[::-1] ** 2) / 0.02)
    assert apart.stderr > 10 * slope.stderr


def test_kernels_that_do_not_suit_are_refused():
    for estimator, match in (diff.Coupled(), "Coupled needs"), (diff.Pathwise(), "not smooth"):
        with pytest.raises(TypeError, match=match):
            jaxmc.expectation(KEY, square, normal(), 0.0, mcmc.NUTS(), estimator=estimator)
    with pytest.raises(ValueError, match="burn_in"):
        diff.Pathwise(burn_in=-1)
    with pytest.raises(TypeError, match="list of targets"):
        diff.common_chains(KEY, normal(), 0.0)
