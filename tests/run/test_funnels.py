"""Hierarchies as people write them, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from benchmarks import exact_targets
from jaxmc import mcmc
from jaxmc.run import progress
from jaxmc.storage import checkpoint
from tests.contract import quick_jit
from tests.run.targets import KEY, assert_mean, assert_same

EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])
GRID = np.linspace(-12, 6, 400)  # of a log scale


def funnel(x):
    return -(x[0] ** 2) / 18 - 4.5 * x[0] - 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])


def schools(x, centred=True):
    tau, mu = jnp.exp(x[0]), x[1]
    z, theta = ((x[2:] - mu) / tau, x[2:]) if centred else (x[2:], mu + tau * x[2:])
    prior = -(mu**2) / 50 - jnp.log1p(tau**2 / 25) + (1 - 8 * centred) * x[0]
    return prior - 0.5 * jnp.sum(z**2 + ((EFFECTS - theta) / ERRORS) ** 2)


def any_hierarchy(x, kind):
    return jax.lax.switch(kind, [funnel, schools, lambda x: schools(x, False)], x)


FUNNEL, CENTRED, NON_CENTRED = (jaxmc.Target(any_hierarchy, kind) for kind in range(3))


def moments(log_marginal):
    weights = np.exp([log_marginal(np.exp(h)) + h for h in GRID])
    return np.array([GRID @ weights, GRID**2 @ weights]) / weights.sum()


def schools_marginal(tau):
    covariance = np.diag(ERRORS**2 + tau**2) + 25
    return stats.multivariate_normal.logpdf(EFFECTS, cov=covariance) - np.log(25 + tau**2)


def powers(x):
    return x[0] ** np.array([1, 2])


def run(target, seed=0, **options):
    starts = np.random.default_rng(seed).uniform(-2, 2, (4, 10))
    return jaxmc.sample(jax.random.key(seed), target, starts, per_chain=True, **options)


@pytest.mark.parametrize("name", ["funnel", "centred", "non-centred"])
def test_the_log_scale_is_right_on_ten_seeds(name):
    target = {"funnel": FUNNEL, "centred": CENTRED, "non-centred": NON_CENTRED}[name]
    truth = [0, 9] if name == "funnel" else moments(schools_marginal)
    results = [run(target, seed) for seed in range(10)]
    assert all(result.warnings == () for result in results)
    estimates = [result.estimate(powers) for result in results]
    errors, stderrs = np.array([(x.value - truth, x.stderr) for x in estimates]).swapaxes(0, 1)
    assert np.all(abs(errors.sum(0)) < 4 * np.linalg.norm(stderrs, axis=0))
    assert np.sum(abs(errors) > 4 * stderrs) <= 1
    # With no map, the square is so skewed that about one run in 200 misses it by that much.
    assert name == "non-centred" or np.all(abs(errors) < 4.5 * stderrs)
    # The non-centred form has a slight funnel too, which now and then seems worth a map.
    num_mapped = sum(bool(result.warmup.funnels) for result in results)
    assert num_mapped <= 2 if name == "non-centred" else num_mapped == 10


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_one_argument_turns_it_off_and_slow_mixing_then_gets_more_trajectories_and_a_warning():
    result = run(FUNNEL, reparameterize=False)
    assert result.warmup.funnels == ()
    assert isinstance(result.kernel, mcmc.NUTS)
    assert result.kernel.num_trajectories > 1 == run(FUNNEL).kernel.num_trajectories
    assert "ESS" in "".join(result.warnings)


def test_a_series_of_unknown_scale_has_the_users_names_and_values():
    rng, size = np.random.default_rng(0), 40
    y = np.cumsum(rng.normal(0, 0.1, size)) + rng.normal(size=size)

    def logdensity(p):
        steps = jnp.diff(p["level"], prepend=0) / p["drift"]
        prior = -size * jnp.log(p["drift"]) - 0.5 * p["drift"] ** 2
        return prior - 0.5 * jnp.sum(steps**2 + (y - p["level"]) ** 2)

    def marginal(drift):
        times = np.arange(1, size + 1)
        covariance = drift**2 * np.minimum(times[:, None], times) + np.eye(size)
        return stats.multivariate_normal.logpdf(y, cov=covariance) - 0.5 * drift**2

    target = jaxmc.Target(logdensity, constraints={"drift": jaxmc.constraints.Positive()})
    result = jaxmc.sample(KEY, target, {"drift": 1.0, "level": np.zeros(size)})
    assert_mean(result, lambda p: powers(jnp.log(p["drift"])[None]), moments(marginal))
    assert result.warnings == ()
    assert result.warmup.funnels == ("drift sets the scale of the joint modes of level.",)
    assert result.warmup.funnels[0] in repr(result.warmup)


def test_each_effect_of_a_horseshoe_gets_its_own_scale():
    target, start, f, truth = exact_targets.horseshoe()
    result = jaxmc.sample(KEY, target, start)
    assert_mean(result, f, np.array(truth))
    assert result.estimate(f).ess.min() > 400
    assert result.warmup.funnels[-1] == "local sets the scale of effects."


def test_a_non_centred_horseshoe_on_strong_signals_takes_short_trajectories():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 12)).astype(np.float32)
    y = x[:, :3] @ np.array([2, -1, 0.5]) + 0.1 * rng.normal(size=100)

    def coefficients(p):
        return p["z"] * jnp.exp(p["scale"] + p["local"])

    def logdensity(p):
        prior = -jnp.logaddexp(p["scale"], -p["scale"]) - p["z"] @ p["z"] / 2
        prior -= jnp.logaddexp(p["local"], -p["local"]).sum()
        return prior - jnp.sum((y - x @ coefficients(p)) ** 2) / 0.02

    result = jaxmc.sample(KEY, logdensity, {"scale": 0.0, "local": np.zeros(12), "z": np.zeros(12)})
    assert result.warnings == ()
    assert result.info.num_steps.mean() < 64
    means = result.estimate(coefficients).value
    np.testing.assert_allclose(means[:3], np.linalg.lstsq(x[:, :3], y)[0], atol=0.01)


def test_crossed_factors_with_few_levels():
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(20), 5)
    y = rng.normal(0, 0.1, 4)[row] + rng.normal(size=5)[column] + 0.3 * rng.normal(size=20)

    def logdensity(x):
        log_scale, mean, a, b = x[0], x[1], x[2:6], x[6:]
        prior = -3 * log_scale - (jnp.exp(2 * log_scale) + mean**2 / 100 + b @ b) / 2
        misfit = jnp.sum((y - mean - a[row] - b[column]) ** 2) / 0.09
        return prior - (a @ a * jnp.exp(-2 * log_scale) + misfit) / 2

    def marginal(scale):
        shared = scale**2 * (row[:, None] == row) + (column[:, None] == column)
        covariance = 100 + shared + 0.09 * np.eye(20)
        return stats.multivariate_normal.logpdf(y, cov=covariance) - scale**2 / 2

    result = jaxmc.sample(KEY, logdensity, np.zeros(11))
    assert result.warnings == () and result.warmup.funnels
    assert_mean(result, powers, moments(marginal))


def long_walk(size):
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.1, size)) + rng.normal(size=size)

    def logdensity(x):
        steps = jnp.diff(x[1:], prepend=0) * jnp.exp(-x[0])
        return (1 - size) * x[0] - (jnp.exp(2 * x[0]) + jnp.sum(steps**2 + (y - x[1:]) ** 2)) / 2

    times = np.arange(1, size + 1)
    values, vectors = np.linalg.eigh(np.minimum(times[:, None], times))

    def marginal(drift):
        variances = 1 + drift**2 * values
        terms = (y @ vectors) ** 2 / variances + np.log(variances) - 1
        return -(terms.sum() + drift**2) / 2

    return logdensity, moments(marginal)


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_long_series_gets_a_sparse_factor_that_is_saved_with_it(jit, tmp_path):
    logdensity, truth = long_walk(1300)

    def run(key):
        return jaxmc.sample(key, logdensity, np.zeros(1301), num_draws=300)

    result = (jax.jit(run) if jit else run)(KEY)
    assert_mean(result, powers, truth)
    assert result.warmup.funnels == ("x[0] sets the scale of the joint modes of x[1:1301].",)
    assert 1300 < result.kernel.bijection.factor.count < 2 * 1300
    assert result.info.num_steps.mean() < 32 * result.kernel.num_trajectories
    result.save(tmp_path / "result")
    assert_same(jaxmc.load(tmp_path / "result").kernel, result.kernel)


def test_a_banded_precision_with_no_scale_gets_a_sparse_metric():
    def logdensity(x):
        return -0.5 * (x[0] ** 2 + jnp.sum((x[1:] - 0.999 * x[:-1]) ** 2) / (1 - 0.999**2))

    result = jaxmc.sample(KEY, logdensity, np.zeros(1300), num_draws=200)
    assert result.kernel.bijection.factor.count > 0 and result.warmup.funnels == ()
    assert result.info.num_steps.mean() < 16
    assert_mean(result, lambda x: x[0] * x[np.array([0, 1, 700])], 0.999 ** np.array([0, 1, 700]))


def test_under_jit():
    result = quick_jit(lambda target: run(target))(CENTRED)
    assert_mean(result, powers, moments(schools_marginal))
    assert result.warnings == ()
    assert result.warmup.funnels == ("x[0] sets the scale of x[2:10], about x[1].",)


def test_a_saved_run_goes_on_in_its_coordinates(tmp_path):
    first = run(FUNNEL)
    first.save(tmp_path / "result")
    loaded = jaxmc.load(tmp_path / "result")
    assert loaded.warmup.funnels == first.warmup.funnels == ("x[0] sets the scale of x[1:10].",)
    later = jaxmc.sample(KEY, FUNNEL, loaded)
    assert_mean(later, powers, [0, 9])
    assert later.warnings == ()


@pytest.mark.parametrize("step", [5, 30, 300])
def test_a_checkpoint_resumes_before_and_after_the_map_is_learned(step, tmp_path, monkeypatch):
    def stop(self, now, total):
        if now > step:
            raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(checkpoint, "_RUNNING_PER_SAVING", 0)
        patch.setattr(progress.Progress, "show", stop)
        run(CENTRED, checkpoint=tmp_path / "run", checkpoint_interval=1e-3)
    assert_same(run(CENTRED, checkpoint=tmp_path / "run").draws, run(CENTRED).draws)
    assert_same(jaxmc.load(tmp_path / "run").draws, run(CENTRED).draws)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_kernel_keeps_its_coordinates_for_new_chains_and_inside_a_combinator():
    tuned = run(FUNNEL).kernel
    for kernel in tuned, mcmc.Sequence(tuned, mcmc.RandomWalk(0.1, metric=np.ones(10))):
        result = run(FUNNEL, 1, kernel=kernel)
        assert result.warnings == ()
        assert_mean(result, powers, [0, 9])
    with pytest.raises(ValueError, match="has dimension 10"):
        jaxmc.sample(KEY, lambda x: -x @ x, np.zeros(3), tuned)


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_a_curved_ridge_seldom_gets_a_map_and_only_one_that_serves(x64):
    """A non-centred Gaussian process with much data is stiff, but most maps only bend it more."""
    places = np.linspace(-10, 10, 11)
    counts = np.round(np.exp(3 + 1.5 * np.sin(places / 2.5)))

    def logdensity(v):
        covariance = jnp.exp(2 * v[1] - (places[:, None] - places) ** 2 / (2 * jnp.exp(2 * v[0])))
        f = jnp.linalg.cholesky(covariance + 1e-10 * np.eye(11)) @ v[2:]
        prior = 25 * v[0] - 4 * jnp.exp(v[0]) + v[1] - jnp.exp(2 * v[1]) / 8 - v[2:] @ v[2:] / 2
        return prior + jnp.sum(counts * f - jnp.exp(f))

    keys = jax.random.split(jax.random.key(0), 6)
    results = [jaxmc.sample(key, logdensity, np.zeros(13)) for key in keys]
    mapped = [result for result in results if result.warmup.funnels]
    assert len(mapped) <= 2
    assert all(result.warnings == () for result in mapped)
