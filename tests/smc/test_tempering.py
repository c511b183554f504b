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


class Normal(jaxmc.core.Struct):
    scale: jax.Array

    def sample(self, key):
        return self.scale * jax.random.normal(key, self.scale.shape)

    def log_prob(self, x):
        return logpdf(x, 0, self.scale)


RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 10)) + 0.5 * RNG.normal(size=(30, 1))
Y = X @ RNG.normal(size=10) + RNG.normal(size=30)
COVARIANCE = np.linalg.inv(X.T @ X + np.eye(10) / 4)
MEAN = COVARIANCE @ X.T @ Y
LOG_EVIDENCE = stats.multivariate_normal(cov=4 * X @ X.T + np.eye(30)).logpdf(Y)
TRACES = []


def mirrored(b, units, share, shift, floor, outside):
    """A regression, mixed with its mirror image. Any mixture has the same evidence."""
    count_trace(TRACES)
    fit = X @ (b / units)
    sides = jnp.log(share) + logpdf(Y, fit).sum(), jnp.log1p(-share) + logpdf(Y, -fit).sum()
    return jnp.where(b[0] > floor, jnp.logaddexp(*sides) + shift, outside)


def regression(units=1.0, share=1.0, shift=0.0, floor=-np.inf, outside=-np.inf, **options):
    units = np.ones(10, np.float32) * np.float32(units)
    likelihood = jaxmc.Target(mirrored, units, share, shift, float(floor), outside)
    return smc.tempered(KEY, Normal(2 * units), likelihood, 4000, **options)


def is_close(result, truth):
    return abs(float(result.log_evidence) - truth) < 4 * float(result.log_evidence_stderr)


def test_conjugate_regression_with_defaults():
    result = regression()
    assert is_close(result, LOG_EVIDENCE) and result.log_evidence_stderr < 0.01
    assert abs(float(result.path_log_evidence) - LOG_EVIDENCE) < 0.2
    whitened = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (result.particles - MEAN).T)
    assert np.abs(whitened.mean(1)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(np.cov(whitened) - np.eye(10)).max() < 4.5 * np.sqrt(2 / 4000)
    betas = np.asarray(result.betas)[: int(result.num_stages)]
    assert np.all(np.diff(betas) > 0) and betas[-1] == 1


def test_a_narrow_mode_that_holds_no_particle_at_high_temperatures():
    def loglikelihood(x, width):
        return jnp.logaddexp(logpdf(x, -3).sum(), logpdf(x, 3, width).sum())

    for width in (0.5, 0.3, 0.15):
        wide, narrow = 5 * stats.norm.logpdf(3, 0, np.hypot(5, [1, width]))
        result = smc.tempered(
            KEY, Normal(np.full(5, 5.0)), jaxmc.Target(loglikelihood, width), 2000
        )
        assert is_close(result, np.logaddexp(wide, narrow)) and not is_close(result, wide)
        share = np.mean(result.particles[:, 0] > 0)
        assert abs(share - special.expit(narrow - wide)) < 4 * np.sqrt(0.25 / 2000)


def test_weights_of_two_separated_modes():
    assert MEAN @ np.linalg.solve(COVARIANCE, MEAN) > 10**2
    result = regression(share=0.3)
    assert abs(np.mean(np.asarray(result.particles) @ MEAN > 0) - 0.3) < 0.05
    assert is_close(result, LOG_EVIDENCE)
    assert result.log_evidence_stderr < 0.02  # which a fit of one normal could not give


def test_scales_far_apart_and_large_log_likelihoods():
    regression()
    before = len(TRACES)
    assert is_close(regression(units=np.logspace(-6, 6, 10), share=0.5), LOG_EVIDENCE)
    for shift in (1e4, -1e4):
        assert abs(float(regression(shift=shift).log_evidence) - shift - LOG_EVIDENCE) < 0.03
    assert len(TRACES) == before


def test_a_likelihood_that_is_zero_at_most_draws():
    sd = np.sqrt(COVARIANCE[0, 0])
    floor = max(MEAN[0], 0) + sd
    result = regression(floor=floor)
    assert is_close(result, LOG_EVIDENCE + stats.norm.logsf(floor, MEAN[0], sd))
    assert np.asarray(result.particles)[:, 0].min() > floor


def test_hopeless_likelihoods():
    with pytest.raises(ValueError, match="-inf at every draw"):
        regression(floor=100)
    with pytest.raises(ValueError, match="NaN or"):
        regression(floor=0, outside=np.nan)
    with pytest.warns(jaxmc.SamplingWarning) as caught:
        regression(shift=-1e8)
    assert any("x64" in str(warning.message) for warning in caught)


class Conjugate(jaxmc.core.Struct):
    """Uniform on (0, 1), and exponential."""

    def sample(self, key):
        p, u = jax.random.uniform(key, (2,), minval=1e-6)
        return {"p": p, "rate": -jnp.log(u)}

    def log_prob(self, x):
        return -x["rate"]


def test_constraints_and_a_tuned_composite_kernel(x64):
    def loglikelihood(x):
        return 40 * jnp.log1p(-x["p"]) + 2 * jnp.log(x["rate"]) - 99 * x["rate"]

    bounds = {"p": jaxmc.constraints.Interval(0, 1), "rate": jaxmc.constraints.Positive()}
    kernel = mcmc.Mixture(mcmc.RandomWalk(metric=np.ones(2)), mcmc.HMC(metric=np.ones(2)))
    target = jaxmc.Target(loglikelihood, constraints=bounds)
    result = smc.tempered(KEY, Conjugate(), target, 1001, kernel, normal_fit=True)
    assert is_close(result, special.betaln(1, 41) + special.gammaln(3) - 3 * np.log(100))
    for name, law in {"p": stats.beta(1, 41), "rate": stats.gamma(3, scale=0.01)}.items():
        assert stats.kstest(result.particles[name], law.cdf).pvalue > 1e-4


class Bits(jaxmc.core.Struct):
    def sample(self, key):
        return jax.random.bernoulli(key, shape=(12,))

    def log_prob(self, x):
        return -np.log(2) * jnp.ones(12)


def flip(chance, key, bits):
    return bits ^ (jax.random.uniform(key, (12,)) < chance)


def ones(bits, field):
    return field * jnp.sum(bits)


def discrete(key, field, chance):
    kernel = mcmc.Metropolis(jax.tree_util.Partial(flip, chance))
    return smc.tempered(key, Bits(), jaxmc.Target(ones, field), 400, kernel, max_stages=5)


def test_a_discrete_model_its_error_bars_derivatives_and_failures():
    def run(key, field, chance):
        def log_evidence(field):
            result = discrete(key, field, chance)
            return result.log_evidence, result

        return jax.grad(log_evidence, has_aux=True)(field)

    run = jax.jit(run)
    slopes, results = zip(*(run(key, 2.0, 0.1) for key in jax.random.split(KEY, 25)), strict=True)
    assert abs(np.mean(slopes) - 12 * special.expit(2)) < 4 * stats.sem(slopes)
    values = np.array([result.log_evidence for result in results])
    assert abs(values.mean() - 12 * np.log((1 + np.exp(2)) / 2)) < 4 * stats.sem(values)
    assert 0.6 < values.std() / np.mean([result.log_evidence_stderr for result in results]) < 1.6
    assert all(result.status == Status.OK for result in results)

    assert run(KEY, 2.0, 0.0)[1].status == Status.UNRELIABLE  # a kernel that never moves
    capped = run(KEY, 50.0, 0.1)[1]
    assert capped.status == Status.CAP_REACHED and np.isnan(capped.log_evidence)
    failed = run(KEY, np.nan, 0.1)[1]
    assert failed.status == Status.NOT_FINITE and np.isnan(failed.log_evidence)


def observed(x, y):
    return logpdf(y, x, 0.3).sum()


def test_annealed_importance_sampling():
    kernel, target = mcmc.MALA(metric=np.ones(2)), jaxmc.Target(observed, 1.0)
    result = smc.annealed_importance(KEY, Normal(np.ones(2)), target, 2000, kernel, betas=12)
    truth = 2 * stats.norm.logpdf(1, 0, np.sqrt(1.09))
    assert is_close(result, truth) and result.log_evidence_stderr < 0.04
    assert float(result.lower_bound) < truth - 4 * float(result.log_evidence_stderr)
    assert np.abs(np.asarray(result.mean()) - 1 / 1.09).max() < 4 * 0.3 / np.sqrt(result.ess)


def test_annealing_doubts_weights_with_a_heavy_tail():
    def run(power):  # The weights then have the tail shape 2·power.
        target, kernel = jaxmc.Target(bowl, power), mcmc.RandomWalk(1.0, metric=[1.0])
        return smc.annealed_importance(KEY, Normal(np.ones(1)), target, 20_000, kernel, betas=1)

    def bowl(x, power):
        return power * jnp.sum(x**2)

    assert is_close(run(0.1), -np.log(0.8) / 2)
    with pytest.warns(jaxmc.SamplingWarning, match="heavy tail"):
        assert run(0.6).status == Status.UNRELIABLE


def test_differentiable_annealing_is_unbiased_and_smooth():
    def run(parameters):
        y, scale, step_size = parameters
        prior, target = Normal(scale * jnp.ones(1)), jaxmc.Target(observed, y)
        result = smc.differentiable_annealing(KEY, prior, target, 4000, step_size, betas=24)
        return jnp.stack([result.log_evidence, result.lower_bound]), result

    run, at = jax.jit(jax.jacfwd(run, has_aux=True)), np.array([1.0, 1.0, 0.2])
    (evidence_slope, bound_slope), result = jax.device_get(run(at))
    truth = stats.norm.logpdf(1, 0, np.sqrt(1.09))
    assert is_close(result, truth) and result.lower_bound < truth
    np.testing.assert_allclose(evidence_slope[:2], [-1 / 1.09, 1 / 1.09**2 - 1 / 1.09], atol=0.2)
    up, down = (run(at + np.array([0, 0, h]))[1].lower_bound for h in (1e-3, -1e-3))
    np.testing.assert_allclose(bound_slope[2], (up - down) / 2e-3, rtol=0.02)


def test_particles_refuse_derivatives():
    def mean(y):
        target, kernel = jaxmc.Target(observed, y), mcmc.RandomWalk(1.0, metric=[1.0])
        return smc.tempered(KEY, Normal(np.ones(1)), target, 8, kernel, num_steps=1).mean()[0]

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(mean), 1.0)


def test_bad_arguments():
    prior, target = Normal(np.ones(1)), jaxmc.Target(observed, 1.0)
    for call, kind, message in [
        (lambda: smc.tempered(KEY, np.sum, target, 8), TypeError, "prior"),
        (lambda: smc.tempered(KEY, prior, target, 1), ValueError, "num_particles"),
        (lambda: smc.tempered(KEY, prior, target, 8, ess_fraction=1), ValueError, "ess_fraction"),
        (lambda: smc.tempered(KEY, prior, jnp.sin, 8), ValueError, "scalar"),
        (lambda: smc.tempered(KEY, prior, target, 8, jaxmc.ensemble.Stretch()), TypeError, "walk"),
        (lambda: smc.tempered(KEY, Bits(), jnp.sum, 8), TypeError, "integers"),
        (
            lambda: smc.annealed_importance(KEY, prior, target, 8, betas=[1, 0.5]),
            ValueError,
            "rise",
        ),
        (lambda: smc.differentiable_annealing(KEY, prior, target, 8, -1), ValueError, "step_size"),
    ]:
        with pytest.raises(kind, match=message):
            call()
