import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats.norm import logpdf
from scipy import special, stats

import jaxmc
from jaxmc import Status, mcmc, smc
from tests.tracing import count_trace

KEY = jax.random.key(0)
TRACES = []
NARROW = {"masses": (1, 1), "centres": (-0.4, 0.3), "widths": (1e-3, 0.05)}


class Cube(jaxmc.core.Struct):
    sides: jax.Array

    def sample(self, key):
        return self.sides * (jax.random.uniform(key, self.sides.shape) - 0.5)

    def log_prob(self, x):
        return jnp.where(jnp.abs(x) <= self.sides / 2, -jnp.log(self.sides), -jnp.inf)


def peaks(x, masses, centres, widths):
    terms = logpdf(x[:, None], centres, widths).sum(0)
    return jax.nn.logsumexp(jnp.log(masses) + terms)


def landscape(x, mixture, areas, heights, power):
    """Two normal peaks, times square terraces that have these areas, times |x₀|^power."""
    count_trace(TRACES)
    terrace = heights[jnp.sum(4 * jnp.max(x**2) < areas)]
    smooth = jnp.where(mixture[0].any(), peaks(x, *mixture), 0)
    return smooth + terrace + jax.scipy.special.xlogy(power, jnp.abs(x[0]))


def square(
    key=KEY,
    masses=(0, 0),
    centres=(0, 0),
    widths=(0.1, 0.1),
    areas=(0.5, 0.1, 0.01),
    heights=(0, 0, 0, 0),
    power=0,
    **options,
):
    args = np.float32([masses, centres, widths]), *map(np.float32, (areas, heights, power))
    return smc.nested(key, Cube(np.ones(2)), jaxmc.Target(landscape, *args), 500, **options)


def is_close(result, truth):
    return abs(float(result.log_evidence) - truth) < 4 * float(result.log_evidence_stderr)


def repeated(num_runs, **model):
    return [square(key, **model) for key in jax.random.split(KEY, num_runs)]


def is_calibrated(results, truth):
    """Whether the errors have the mean and the variance that the error bars promise."""
    z = np.array([(run.log_evidence - truth) / run.log_evidence_stderr for run in results])
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], len(z))
    return abs(z.mean()) < 4 / np.sqrt(len(z)) and low < np.sum(z**2) < high


def test_modes_of_unequal_width_and_weight():
    results = repeated(24, masses=(0.3, 0.7), centres=(-0.25, 0.25), widths=(0.02, 0.04))
    assert is_calibrated(results, 0)
    assert not is_calibrated(results, np.log(0.7))  # as if the smaller mode were lost

    weights = np.exp([run.log_weights for run in results])
    x = np.array([run.particles for run in results])[..., 0]
    np.testing.assert_allclose(weights.sum(1), 1, rtol=1e-4)
    z = np.where(x < 0, (x + 0.25) / 0.02, (x - 0.25) / 0.04)
    for values, truth in [(x < 0, 0.3), (z**2, 1)]:
        means = np.sum(weights * values, 1)
        assert abs(means.mean() - truth) < 4 * stats.sem(means)


@pytest.mark.parametrize(("centre", "width"), [(0, 1e-2), (1e-3, 1e-3), (0, 2e-5)])
def test_a_spike_inside_a_broad_peak(centre, width):
    result = square(masses=(100, 1), centres=(centre, 0), widths=(width, 0.1))
    assert is_close(result, np.log(101))


def test_a_mode_too_narrow_to_keep_any_live_points_of_its_own():
    results = repeated(12, **NARROW)
    assert is_calibrated(results, np.log(2)) and not is_calibrated(results, 0)
    shares = [run.mean(lambda x: x[0] < 0) for run in results]
    assert abs(np.mean(shares) - 0.5) < 4 * stats.sem(shares)


def test_skillings_spike_in_twenty_dimensions():
    target = jaxmc.Target(peaks, np.array([100.0, 1]), np.zeros(2), np.array([0.01, 0.1]))
    result = smc.nested(KEY, Cube(np.ones(20)), target, 500)
    assert is_close(result, np.log(101))


@pytest.mark.parametrize(
    ("areas", "heights"),
    [((0.5, 0.1, 0.01), (0, 2, 3, 6)), ((0.03, 0.02, 0.002), (-np.inf, 0, 1, 3))],
)
def test_plateaus(areas, heights):
    truth = special.logsumexp(heights, b=-np.diff([1, *areas, 0]))
    assert is_calibrated(repeated(12, areas=areas, heights=heights), truth)


def test_a_constant_likelihood_is_exact():
    result = square(heights=[3] * 4)
    assert abs(result.log_evidence - 3) < 1e-5 and result.log_evidence_stderr < 1e-3


def test_ties_from_rounding_and_no_new_compilation():
    square()
    before = len(TRACES)
    result = square(jax.random.key(1), masses=(1, 1), heights=[-1e6] * 4, max_stages=99)
    assert is_close(result, np.log(2) - 1e6)
    assert len(TRACES) == before


@pytest.mark.filterwarnings("ignore:.*is bounded:jaxmc.SamplingWarning")
def test_a_pole_with_a_finite_integral():
    assert is_close(square(power=-0.5), np.log(4 * np.sqrt(0.5)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"masses": (1, 1), "heights": [-1e8] * 4}, "x64"),
        ({"power": -2}, "bounded"),
        ({"masses": (1, 1), "areas": (0, 0, 1e-5), "heights": (0, np.nan, 0, 0)}, "NaN"),
        ({"masses": (1, 1), "centres": (0.3, 0.3), "widths": (1e-7, 1e-7)}, "too narrow"),
        (NARROW | {"kernel": jaxmc.mcmc.RandomWalk()}, "higher peak"),
    ],
)
def test_doubtful_runs_warn(model, message):
    with pytest.warns(jaxmc.SamplingWarning) as caught:
        result = square(**model)
    assert any(message in str(warning.message) for warning in caught)
    assert result.status == Status.UNRELIABLE


def test_hopeless_runs_and_bad_arguments():
    prior = Cube(np.ones(2))
    for call, kind, message in [
        (lambda: square(heights=[-np.inf] * 4), ValueError, "-inf at every draw"),
        (lambda: square(heights=(0, 0, np.nan, 0)), ValueError, "NaN or"),
        (lambda: square(heights=(0, 0, np.inf, 0)), ValueError, "NaN or"),
        (lambda: square(masses=(1, 1), max_stages=3), ValueError, "max_stages=3"),
        (lambda: square(max_stages=0), ValueError, "max_stages"),
        (lambda: smc.nested(KEY, np.sum, jnp.sum, 500), TypeError, "prior"),
        (lambda: smc.nested(KEY, prior, jnp.sin, 500), ValueError, "scalar"),
        (lambda: smc.nested(KEY, prior, jnp.sum, 20), ValueError, "at least 32"),
        (lambda: smc.nested(KEY, Bits(), jnp.sum, 500), TypeError, "integers"),
    ]:
        with pytest.raises(kind, match=message):
            call()


class Bits(jaxmc.core.Struct):
    def sample(self, key):
        return jax.random.bernoulli(key, shape=(12,))

    def log_prob(self, x):
        return -np.log(2) * jnp.ones(12)


def flip(chance, key, bits):
    return bits ^ (jax.random.uniform(key, (12,)) < chance)


def test_a_discrete_model_under_jit_with_its_derivative_and_statuses():
    @jax.jit
    def run(key, field, chance):
        def log_evidence(field):
            kernel = mcmc.Metropolis(jax.tree_util.Partial(flip, chance))
            result = smc.nested(key, Bits(), lambda bits: field * jnp.sum(bits), 400, kernel)
            return result.log_evidence, result

        return jax.grad(log_evidence, has_aux=True)(field)

    slopes, results = zip(*(run(key, 2.0, 0.1) for key in jax.random.split(KEY, 16)), strict=True)
    assert abs(np.mean(slopes) - 12 * special.expit(2)) < 4 * stats.sem(slopes)
    assert is_calibrated(results, 12 * np.log((1 + np.exp(2)) / 2))
    assert all(result.status == Status.OK for result in results)
    assert run(KEY, 2.0, 0.0)[1].status == Status.UNRELIABLE  # a kernel that never moves
    failed = run(KEY, np.nan, 0.1)[1]
    assert failed.status == Status.NOT_FINITE and np.isnan(failed.log_evidence)


class Conjugate(jaxmc.core.Struct):
    """Uniform on (−1, 1), of which the likelihood allows half, and exponential."""

    def sample(self, key):
        p, u = jax.random.uniform(key, (2,), minval=1e-9)
        return {"p": 2 * p - 1, "rate": -jnp.log(u)}

    def log_prob(self, x):
        return -x["rate"] - np.log(2)


@pytest.mark.slow
def test_replicates_of_a_dict_with_constraints(x64):
    def loglikelihood(x):
        return 40 * jnp.log1p(-x["p"]) + 2 * jnp.log(x["rate"]) - 99 * x["rate"]

    bounds = {"p": jaxmc.constraints.Interval(0, 1), "rate": jaxmc.constraints.Positive()}
    target = jaxmc.Target(loglikelihood, constraints=bounds)
    with jax.debug_key_reuse(True):
        runs = smc.replicate(KEY, lambda key: smc.nested(key, Conjugate(), target, 301), 12)
    truth = special.betaln(1, 41) + special.gammaln(3) - 3 * np.log(100) - np.log(2)
    assert abs(runs.log_evidence.value - truth) < 4 * runs.log_evidence.stderr
    means = runs.estimate()
    for name, mean in {"p": 1 / 42, "rate": 0.03}.items():
        assert abs(means.value[name] - mean) < 4 * means.stderr[name]


@pytest.mark.slow
def test_a_regression_in_thirty_dimensions_written_in_numpy():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 30)) / 3
    y = rng.normal(x @ rng.normal(size=30))
    loglikelihood = jaxmc.interop.from_numpy(
        lambda b: -np.sum((y - b @ x.T) ** 2, -1) / 2 - 20 * np.log(2 * np.pi), vectorized=True
    )
    result = smc.nested(KEY, jaxmc.exact.MultivariateNormal(0.0, np.eye(30)), loglikelihood, 500)
    assert is_close(result, stats.multivariate_normal(cov=x @ x.T + np.eye(40)).logpdf(y))


def test_particles_refuse_derivatives():
    def mean(y):
        kernel = mcmc.RandomWalk(1.0, metric=[1.0])
        return smc.nested(KEY, Cube(np.ones(1)), lambda x: logpdf(y, x[0]), 8, kernel).mean()[0]

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(mean), 1.0)
