"""What all three fits promise, and what each does in its own way."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc import SamplingWarning, Status, Target
from jaxmc.approx import laplace, pathfinder, variational
from jaxmc.constraints import Positive, Simplex
from tests.tracing import count_trace

KEY = jax.random.key(0)
each_method = pytest.mark.parametrize("method", [laplace, pathfinder, variational])
START = {"rate": 1, "shares": np.ones(3) / 3, "means": [0, 0]}
TRACES = []


def conjugate(p, shape):
    count_trace(TRACES)
    gamma = (shape - 1) * jnp.log(p["rate"]) - p["rate"]
    return gamma + 20 * jnp.sum(jnp.log(p["shares"])) + norm.logpdf(p["means"], shape).sum()


def posterior(shape=9.0):
    return Target(conjugate, shape, constraints={"rate": Positive(), "shares": Simplex()})


def log_evidence(shape=9.0):
    return special.gammaln(shape) + 3 * special.gammaln(21) - special.gammaln(63)


def is_near(estimate, truth):
    return abs(estimate.value - truth) < 4 * estimate.stderr + 1e-4


# One compiled program serves all the targets in the plane.
PLANE = {
    "scales": lambda a, b: norm.logpdf(a, 1e-5, 1e-6) + norm.logpdf(b, 3e6, 1e6),
    "funnel": lambda a, b: norm.logpdf(a, 0, 3) + norm.logpdf(b, 0, jnp.exp(a / 2)),
    "skewed": lambda a, b: 5 * (a + b) - jnp.exp(a) - jnp.exp(b) - 2 * special.gammaln(5),
    "modes": lambda a, b: (
        jnp.logaddexp(np.log(0.2) + norm.logpdf(a, -1, 0.1), np.log(0.8) + norm.logpdf(a, 1, 0.1))
        + norm.logpdf(b)
    ),
    "saddle": lambda a, b: -4 * (a**2 - 1) ** 2 - b**2 / 2,
    "ridge": lambda a, b: -((0.3 * a + 1.7 * b - 1) ** 2) / 2,
    "flat top": lambda a, b: -(a**4) - b**2 / 2,
    "wall": lambda a, b: jnp.where(a > -1, -((a + 3) ** 2 + b**2) / 2, -jnp.inf),
    "NaN": lambda a, b: jnp.log(a - 5),
}


def in_plane(x, which):
    return jax.lax.switch(which, list(PLANE.values()), *x)


def fit_plane(method, name, key=KEY, **options):
    return method(key, Target(in_plane, list(PLANE).index(name)), jnp.zeros(2), **options)


@each_method
def test_evidence_and_draws_under_constraints(method):
    fit = method(KEY, posterior(), START)
    assert fit.status == Status.OK and fit.pareto_k < 0.7
    assert is_near(fit.log_evidence, log_evidence())
    assert not is_near(fit.log_evidence, log_evidence() + 0.05)
    # Resampling adds the noise of as many independent draws.
    error = 3 * np.sqrt(1 / fit.log_evidence.ess + 1 / 4000)
    assert abs(fit.draws["rate"].mean() - 9) < 4 * error
    assert np.allclose(fit.draws["shares"].sum(1), 1, atol=1e-5)

    count = len(TRACES)
    again = method(jax.random.key(1), posterior(12.0), START)
    assert is_near(again.log_evidence, log_evidence(12.0)) and len(TRACES) == count


@each_method
def test_log_prob_is_the_density_of_sample(method):
    """Only then does importance sampling from the fit find the evidence."""
    fit = pickle.loads(pickle.dumps(method(KEY, posterior(), START)))
    weighed = jaxmc.integrate.importance(KEY, lambda p: p["rate"], posterior(), fit, 20_000)
    assert is_near(weighed.log_normalizer, log_evidence()) and is_near(weighed, 9)
    assert fit.log_prob(START | {"rate": -1.0}) == -np.inf


@each_method
def test_scales_of_any_size(method):
    fit = fit_plane(method, "scales")
    assert np.allclose(fit.metric.variances, [1e-12, 1e12], rtol=0.2, atol=0)
    assert is_near(fit.log_evidence, 0)


@each_method
def test_error_bars_cover(method):
    fits = [fit_plane(method, "skewed", key) for key in jax.random.split(KEY, 40)]
    scores = [fit.log_evidence.value / fit.log_evidence.stderr for fit in fits]
    assert stats.kstest(scores, "norm").pvalue > 1e-3


@each_method
@pytest.mark.parametrize("name", ["funnel", "ridge"])
def test_a_poor_fit_always_warns(method, name):
    for key in jax.random.split(KEY, 10 if name == "funnel" else 1):
        with pytest.warns(SamplingWarning):
            assert fit_plane(method, name, key).status == Status.UNRELIABLE


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize("method", [laplace, variational])
def test_the_evidence_of_a_banana_is_right_or_doubted(method):
    turn = stats.ortho_group.rvs(10, random_state=0)

    def banana(x, bend):
        x = turn @ x
        return norm.logpdf(x.at[1].add(bend * (x[0] ** 2 - 1))).sum()

    def evidences(bend, count):
        keys, target = jax.random.split(KEY, count), Target(banana, bend)
        return [method(key, target, jnp.zeros(10)).log_evidence for key in keys]

    for bend in (1.0, 3.0):
        assert sum(x.status == Status.OK and not is_near(x, 0) for x in evidences(bend, 30)) <= 1
    assert all(x.status == Status.OK and is_near(x, 0) for x in evidences(0.1, 10))


@each_method
def test_bad_input(method):
    with pytest.raises(ValueError, match="nan at the start"):
        fit_plane(method, "NaN")
    with pytest.raises(ValueError, match="rate breaks its constraint"):
        method(KEY, posterior(), START | {"rate": -1})
    with pytest.raises(ValueError, match="num_draws"):
        method(KEY, posterior(), START, num_draws=10)
    with pytest.raises(ValueError, match="Sum its terms"):
        method(KEY, lambda x: -(x**2), jnp.zeros(2))


def test_a_hessian_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="low rank"):
        laplace(KEY, jnp.sum, np.zeros(10**6), num_draws=100)


def test_laplace_has_the_curvature_of_the_unconstrained_density():
    fit = laplace(KEY, posterior(), START)
    assert np.allclose(fit.location["rate"], 9, rtol=1e-3)  # and not 8, for the Jacobian
    assert np.allclose(fit.metric.variances[:3], [1, 1, 1 / 9], rtol=1e-3)


def test_laplace_repairs_and_reports():
    with pytest.warns(SamplingWarning, match="saddle"):
        fit = fit_plane(laplace, "saddle")
    assert np.allclose([abs(fit.location[0]), fit.metric.variances[0]], [1, 1 / 32], rtol=1e-3)
    with pytest.warns(SamplingWarning, match="flat top"):
        fit = fit_plane(laplace, "flat top")
    assert is_near(fit.log_evidence, np.log(special.gamma(0.25) / 2 * np.sqrt(2 * np.pi)))
    with pytest.warns(SamplingWarning, match="undeclared bound"):
        fit_plane(laplace, "wall")


def test_pathfinder_weighs_its_modes():
    fit = fit_plane(pathfinder, "modes", num_paths=16)
    assert is_near(fit.log_evidence, 0)
    for draws in (fit.draws, fit.sample(KEY, 4000)):
        assert abs(np.mean(draws[:, 0] < 0) - 0.2) < 4 * np.sqrt(2 * 0.16 / 4000)


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_pathfinder_stays_out_of_the_neck_of_a_hierarchy():
    y, grid = np.random.default_rng(0).normal(0, 1.5, 60), np.linspace(-8, 4, 2001)

    def centred(x):
        effects = norm.logpdf(x[1:], 0, jnp.exp(x[0])) + norm.logpdf(y, x[1:])
        return norm.logpdf(x[0]) + effects.sum()

    marginal = stats.norm.logpdf(y[:, None], 0, np.hypot(1, np.exp(grid))).sum(0)
    truth = special.logsumexp(stats.norm.logpdf(grid) + marginal, b=grid[1] - grid[0])
    fits = [pathfinder(key, centred, jnp.zeros(61)) for key in jax.random.split(KEY, 9)]
    # Paths that climb the plain density miss by about 3.
    assert np.median([abs(fit.log_evidence.value - truth) for fit in fits]) < 1


def test_variational_stays_normalised_on_a_long_way():
    """Straight slopes stretch the fit, along oblique axes, by more digits than float32 has."""
    turn, scales = stats.ortho_group.rvs(6, random_state=0), np.logspace(-2, 0, 6)

    def logistic(x):
        return jnp.sum(jax.scipy.stats.logistic.logpdf((turn @ x - 300) / scales))

    for key in jax.random.split(KEY, 40):
        fit = variational(key, logistic, jnp.zeros(6))
        assert is_near(fit.log_evidence, np.log(scales).sum())


def test_variational_maximises_the_bound():
    # For the log of a gamma variable of shape a, that is N(log a − 1/2a, 1/a).
    fit = fit_plane(variational, "skewed", tolerance=1e-5)
    assert np.allclose(fit.location, np.log(5) - 0.1, atol=0.01)  # the mode is 0.1 away
    assert np.allclose(fit.metric.variances, 0.2, rtol=0.03)
    with pytest.warns(SamplingWarning, match="bounds are declared"):
        fit_plane(variational, "wall")


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize("rank", [0, 3])
def test_variational_ranks(rank):
    rng = np.random.default_rng(0)
    loadings, scales = rng.normal(size=(40, 2)), 10 ** rng.uniform(-2, 2, 40)
    covariance = scales[:, None] * (np.eye(40) + loadings @ loadings.T) * scales
    precision = np.linalg.inv(covariance)
    fit = variational(KEY, lambda x: -x @ precision @ x / 2, scales, rank=rank)
    best = np.diag(covariance) if rank else 1 / np.diag(precision)
    assert np.allclose(fit.metric.variances, best, rtol=0.15, atol=0)
    assert fit.status == (Status.OK if rank else Status.UNRELIABLE)
