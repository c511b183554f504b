"""With default settings, a hard target comes out right or comes with a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from tests.run.targets import AWKWARD_MOMENTS, KEY, assert_mean, gaussian, shape

BOTH_MODES = np.array([[10, 10], [-10, -10]] * 2, np.float32)
NEAR_ZERO = np.array([[0.5, 0.1], [-0.5, 0.2], [0.1, -1], [-1, 1]], np.float32)


def run(name, starts=NEAR_ZERO):
    return jaxmc.sample(KEY, shape(name), starts, per_chain=True)


def test_chains_in_equal_modes_are_not_merged():
    with pytest.warns(jaxmc.SamplingWarning, match="R-hat"):
        result = run("two modes", BOTH_MODES)
    assert not result.warmup.restarted.any()
    assert any("R-hat" in warning for warning in result.warnings)


def test_chains_in_a_negligible_mode_are_restarted_and_reported():
    result = run("minor mode", BOTH_MODES)
    assert list(result.warmup.restarted) == [False, True, False, True]
    assert "restarted 2 of 4" in result.warnings[0]
    assert_mean(result, None, 10.0)


@pytest.mark.parametrize("jitter", [None, False])
def test_jitter_lets_chains_into_the_arms_of_a_banana(jitter):
    def logdensity(x):
        return norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1], 0.03 * (x[0] ** 2 - 100))

    def run(key):
        return jaxmc.sample(key, logdensity, np.zeros(2), jaxmc.mcmc.NUTS(step_jitter=jitter))

    batch = jax.vmap(run)(jax.random.split(KEY, 60))
    assert np.all(batch.kernel.step_jitter == (jitter is None))
    # One draw in 370 lies beyond three standard deviations, so a run should have eleven there.
    barred = np.sum(np.max(abs(batch.draws[..., 0]), (1, 2)) < 30)
    assert (barred <= 9) == (jitter is None), barred
    squares = np.mean(batch.draws**2, (1, 2))
    assert np.all(abs(squares.mean(0) - np.array([100, 19])) < 4 * squares.std(0) / 60**0.5)


def test_dozens_of_chains_do_not_wait_for_a_few_that_lag():
    """From small starts, some searches for a mode end in the neck of the effects' scale."""
    random = np.random.default_rng(0)
    weights = random.normal(random.normal(240, 14, 30), 6, (5, 30)).astype(np.float32)

    def logdensity(v):
        mean, (within, between), effects = v[0], jnp.exp(v[1:3]), v[3:]
        prior = norm.logpdf(effects, mean, between).sum() + norm.logpdf(mean, 0, 100) + v[1:3].sum()
        return prior + norm.logpdf(weights, effects, within).sum()

    for seed in range(3):
        starts = np.random.default_rng(seed).uniform(-2, 2, (32, 33))
        options = {"num_chains": 32, "per_chain": True, "num_draws": 200}
        result = jaxmc.sample(KEY, logdensity, starts, **options)
        assert result.warmup.num_gradients < 32 * 900  # waiting takes from 1,000 to 2,400
        assert abs(result.draws[..., 0].mean() - weights.mean()) < 0.5


@pytest.mark.parametrize("width", [3e-3, 1e-5])
def test_a_tall_mode_with_little_mass_takes_no_chain_from_a_wide_one(width):
    def logdensity(x, width):
        wide, tall = norm.logpdf(x, -5).sum(), norm.logpdf(x, 5, width).sum()
        return jnp.logaddexp(np.log(0.99) + wide, np.log(0.01) + tall)

    starts, target = np.outer([-5, 5, -5, 5], np.ones(20)), jaxmc.Target(logdensity, width)
    with pytest.warns(jaxmc.SamplingWarning, match="disagree"):
        result = jaxmc.sample(KEY, target, starts, per_chain=True, num_draws=100, num_warmup=100)
    assert np.all(result.draws[::2].mean((1, 2)) < -4)


@pytest.mark.parametrize(
    ("name", "message"),
    [("flat", "disagree|diverged"), ("improper", "disagree"), ("offset", "x64")],
)
def test_hopeless_targets_end_with_a_warning(name, message):
    with pytest.warns(jaxmc.SamplingWarning, match=message):
        assert np.isfinite(run(name).draws).all()


@pytest.mark.parametrize("name", ["NaN", "+inf", "wall"])
def test_a_forbidden_region_is_rejected_and_counted(name):
    with pytest.warns(jaxmc.SamplingWarning, match="diverged" if name == "wall" else "NaN or"):
        result = run(name)
    assert (result.counts.invalid.sum() > 0) == (name != "wall")
    assert_mean(result, None, np.array([stats.truncnorm.mean(-np.inf, 1), 0]))


@pytest.mark.parametrize(("name", "f", "truth"), AWKWARD_MOMENTS)
def test_awkward_scales_are_learned(name, f, truth):
    result = run(name)
    assert result.warnings == ()
    assert_mean(result, f, truth)


def test_bad_starts_are_explained():
    with pytest.raises(ValueError, match="-inf at the start of chain 2"):
        run("wall", NEAR_ZERO + np.array([[0], [0], [2], [0]], np.float32))
    with pytest.raises(ValueError, match=r"gradient in position .*jnp\.where"):
        run("where")


def test_dispersed_starts_stay_in_a_narrow_support():
    def logdensity(x):
        return jnp.where(jnp.abs(x) < 1e-3, 0.0, -jnp.inf)

    kernel = jaxmc.mcmc.RandomWalk(1e-9)
    starts = jaxmc.sample(KEY, logdensity, 0.0, kernel, num_warmup=0, num_draws=1).draws
    assert np.abs(starts).max() < 1e-3
    assert starts.std() > 1e-4


@pytest.mark.parametrize("x64", [False, True])
def test_a_thousand_scales_from_a_thousandth_to_a_thousand(x64):
    scales = np.geomspace(1e-3, 1e3, 1000)
    with jax.enable_x64(x64):
        result = jaxmc.sample(KEY, jaxmc.Target(gaussian, scales), np.ones(1000), num_draws=500)
    white = np.asarray(result.draws) / scales
    assert result.warmup.metric_rank == 0
    assert np.abs(white.mean((0, 1))).max() < 0.15
    assert np.abs(white.std((0, 1)) - 1).max() < 0.15


@pytest.mark.parametrize("size", [4, 80], ids=["rewritten", "unfused"])
def test_indexing_and_cholesky_are_right_and_quiet(size, capfd):
    group = np.arange(2 * size) % size
    y = np.random.default_rng(0).normal(size=2 * size)
    prior = 0.5 + 0.5 * np.eye(size)

    def logdensity(x, prior):
        white = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(prior), x, lower=True)
        return -0.5 * (jnp.sum(white**2) + jnp.sum((y - x[group]) ** 2))

    result = jaxmc.sample(KEY, jaxmc.Target(logdensity, prior), np.zeros(size), num_draws=300)
    precision = np.linalg.inv(prior) + 2 * np.eye(size)
    assert_mean(result, None, np.linalg.solve(precision, np.bincount(group, y)))
    assert capfd.readouterr().err == ""
