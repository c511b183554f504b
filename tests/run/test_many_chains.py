"""Hundreds of chains get right in few rounds, from any start, or say why not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from benchmarks import exact_targets
from jaxmc import mcmc
from tests.run.targets import AWKWARD_MOMENTS, KEY, assert_mean, gaussian, shape

NUM_CHAINS = 256


def starts(dim, radius=2):
    return np.random.default_rng(0).uniform(-radius, radius, (NUM_CHAINS, dim)).astype(np.float32)


def run(target, starts=starts(2), kernel=None, **options):  # noqa: B008
    options = {"num_chains": NUM_CHAINS, "num_draws": 20, "per_chain": True} | options
    return jaxmc.sample(KEY, target, starts, kernel, **options)


@pytest.mark.parametrize(("name", "f", "truth"), AWKWARD_MOMENTS)
def test_awkward_scales_are_learned_in_few_rounds(name, f, truth):
    result = run(shape(name))
    assert result.warnings == ()
    assert_mean(result, f, truth)
    assert result.warmup.num_gradients < 300 * NUM_CHAINS


def test_equal_modes_keep_their_chains_and_are_reported():
    with pytest.warns(jaxmc.SamplingWarning, match="disagree"):
        result = run(shape("two modes"), starts(2, 20))
    assert 0.3 < np.mean(result.draws > 0) < 0.7


@pytest.mark.parametrize(
    ("share", "width"), [(0.03, 1.0), (0.5, 0.01)], ids=["few starts", "narrow"]
)
def test_a_mode_of_equal_mass_is_not_dropped_in_silence(share, width):
    def logdensity(x, width):
        return jnp.logaddexp(gaussian(x + 20, 1.0), gaussian(x - 20, width) - 2 * jnp.log(width))

    sides = np.where(np.arange(NUM_CHAINS) < share * NUM_CHAINS, 20, -20)[:, None]
    with warnings.catch_warnings(action="ignore"):
        result = run(jaxmc.Target(logdensity, width), starts(2, 0.5) + sides)
    assert np.any(result.draws > 0)
    assert result.warnings


def test_a_negligible_mode_is_left_even_if_most_chains_start_in_it():
    result = run(shape("minor mode"), starts(2, 20) - 10)
    assert "restarted" in result.warnings[0]
    assert_mean(result, None, 10.0)


@pytest.mark.parametrize("name", ["flat", "improper"])
def test_hopeless_targets_end_with_a_warning(name):
    with pytest.warns(jaxmc.SamplingWarning):
        assert np.isfinite(run(shape(name)).draws).all()


def test_a_wall_is_respected():
    with pytest.warns(jaxmc.SamplingWarning, match="diverged"):
        result = run(shape("wall"), starts(2, 1))
    assert_mean(result, None, np.array([stats.truncnorm.mean(-np.inf, 1), 0]))


def test_a_tenth_of_the_chains_far_up_a_wall_stall_nobody():
    far = starts(3) + 60 * (np.arange(NUM_CHAINS) % 10 == 0)[:, None]
    result = run(lambda x: jnp.sum(5 * x - jnp.exp(x)), far)
    assert_mean(result, jnp.exp, 5.0)
    assert result.warmup.num_gradients < 300 * NUM_CHAINS


def humps(x, share=0.3):
    return jnp.logaddexp(
        jnp.log1p(-share) + gaussian(x, 1.0), jnp.log(share) + gaussian(x - 2.8, 1.0)
    )


def test_warm_up_goes_on_until_a_slow_mode_is_within_the_error_of_its_chains():
    def error(**options):
        result = run(humps, np.zeros(3), per_chain=False, num_chains=1024, num_draws=8, **options)
        estimate = result.estimate(lambda x: x[0])
        return abs(estimate.value - 0.3 * 2.8) / estimate.stderr, result.status

    size, status = error()
    assert size < 4 and status == jaxmc.Status.OK
    with warnings.catch_warnings(action="ignore"):
        assert error(num_warmup=8)[0] > 4


def test_steps_vary_unless_the_target_is_normal():
    assert run(shape("Laplace")).kernel.local_steps
    assert not run(jaxmc.Target(gaussian, np.ones(2, np.float32))).kernel.local_steps


def funnel(x):
    return -(x[0] ** 2) / 18 - 4.5 * x[0] - 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_funnel_is_taken_out(transform):
    result = transform(lambda x: run(funnel, x, per_chain=False))(np.zeros(10))
    assert result.warmup.funnels
    assert result.warnings == ()
    assert_mean(result, lambda x: jnp.stack([x[0], x[0] ** 2]), np.array([0, 9]))


@pytest.mark.parametrize(
    ("kernel", "num_warmup"),
    [(mcmc.NUTS(), None), (mcmc.HMC(0.5), 30), (mcmc.MALA(), 3), (mcmc.Underdamped(), None)],
    ids=["NUTS", "given step", "tiny budget", "underdamped"],
)
def test_other_kernels_and_budgets(kernel, num_warmup):
    scales = np.array([0.01, 30], np.float32)
    result = run(jaxmc.Target(gaussian, scales), kernel=kernel, num_warmup=num_warmup, num_draws=50)
    assert num_warmup in (None, result.warmup.num_steps)
    assert_mean(result, jnp.square, scales**2)


def test_a_scalar_is_sampled():
    result = run(lambda x: 3 * x - jnp.exp(x), 0.0, per_chain=False)
    assert isinstance(result.kernel, mcmc.Microcanonical)
    assert_mean(result, jnp.exp, 3.0)


def test_a_chain_far_out_in_a_tail_is_not_taken_for_a_mode():
    far = starts(2)
    far[0, 0] = -150
    result = run(lambda x: jnp.sum(x - jnp.exp(x)), far)
    assert result.warnings == ()
    assert_mean(result, jnp.exp, 1.0)


@pytest.mark.parametrize("build", [exact_targets.robust_effects, exact_targets.correlated_effects])
def test_the_neck_of_effects_that_are_not_independent_normals_gets_its_mass(build):
    target, start, f, truth = build()
    result = run(target, start, per_chain=False)
    assert result.warnings == ()
    assert_mean(result, f, np.array(truth))


def test_a_neck_that_no_map_takes_out_is_named():
    target, start, _, _ = exact_targets.lasso()
    result = run(target, start, per_chain=False, reparameterize=False)
    assert result.causes & jaxmc.Cause.NECK and "standardised effects" in "".join(result.warnings)


def test_retuned_chains_wait_until_the_modes_have_their_new_shares():
    def target(share):
        return jaxmc.Target(humps, share)

    def error(**options):
        result = jaxmc.sample(jax.random.key(1), target(0.5), first, num_draws=8, **options)
        estimate = result.estimate(lambda x: x[0])
        return abs(estimate.value - 0.5 * 2.8) / estimate.stderr

    first = run(target(0.02), np.zeros(3), per_chain=False)
    with warnings.catch_warnings(action="ignore"):
        assert error(retune=True) < 4 < error(retune=True, num_warmup=6)
