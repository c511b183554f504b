"""One verdict serves the warnings, the causes, the status and every estimate from a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxmc
from jaxmc import Cause, Status, density, diagnostics, mcmc
from jaxmc.diagnostics.runs import mixing
from tests.run.targets import GAUSSIAN, KEY, SCALES, START, gaussian


def walk(step_size, **options):
    kernel = mcmc.RandomWalk(step_size, metric=SCALES**2)
    return jaxmc.sample(KEY, GAUSSIAN, START, kernel, num_warmup=0, **options)


@pytest.mark.parametrize("options", [{}, {"num_chains": 128, "num_draws": 100}])
def test_chains_that_disagree_or_are_stuck_have_a_bad_status_under_jit(options):
    run = jax.jit(lambda step_size: walk(step_size, **options))
    statuses = [run(step_size).status for step_size in (1.7, 1e-3, 1e6)]
    assert statuses == [Status.OK, Status.UNRELIABLE, Status.UNRELIABLE]


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize(
    "compute",
    [
        lambda result: result,
        lambda result: result.estimate(),
        lambda result: jaxmc.sensitivity(jnp.sum, result),
        lambda result: jaxmc.integrate.score_control(jnp.sum, result),
        lambda result: density.ecdf(result, 0.0),
        lambda result: density.quantile(result, 0.5),
        jaxmc.diff.log_normalizer_gradient,
        diagnostics.mean_estimate,
        diagnostics.batch_means,
    ],
)
def test_it_reaches_what_is_computed_from_the_result(compute):
    good = walk(1.7, num_draws=2000)
    assert compute(good).status == Status.OK
    assert compute(good.replace(status=np.int32(Status.UNRELIABLE))).status == Status.UNRELIABLE
    assert compute(walk(1e-3, num_draws=2000)).status == Status.UNRELIABLE


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_the_costly_checks_reach_the_status_on_every_path():
    def run(step_size):
        kernel = mcmc.RandomWalk(step_size, metric=[1.0, 1.0])
        return jaxmc.sample(KEY, jaxmc.Target(gaussian, 1.0), np.zeros(2), kernel, **options)

    def verdicts(result):
        return result.causes, result.status, result.estimate(jnp.square).status

    options, step_sizes = {"num_warmup": 0, "num_draws": 2000}, jnp.array([0.2, 1.7])
    slow, sound = map(run, step_sizes)
    slow = slow.replace(status=sound.status)  # whatever the cheap checks saw
    assert verdicts(slow) == (Cause.DISAGREEMENT | Cause.LOW_ESS, *[Status.UNRELIABLE] * 2)
    assert verdicts(sound) == (0, Status.OK, Status.OK)
    assert (len(slow.warnings), len(sound.warnings)) == (2, 0)

    expected = np.transpose([verdicts(slow), verdicts(sound)])
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), slow, sound)
    np.testing.assert_array_equal(jax.jit(jax.vmap(verdicts))(batch), expected)
    np.testing.assert_array_equal([batch.causes, batch.status], expected[:2])
    assert jax.jit(lambda result: result.causes & Cause.LOW_ESS)(slow) == Cause.LOW_ESS


def test_r_hat_allows_for_chance_but_sees_a_shifted_chain():
    def alarms(shift):
        noise = np.random.default_rng(0).normal(size=(4, 1200, 400))
        draws = signal.lfilter([0.6], [1, -0.8], noise, axis=1)[:, 200:]
        draws[0] += shift
        table = diagnostics.summary(draws)
        sizes = np.fmin(table.ess_bulk, table.ess_tail)
        limits = [mixing.largest_rhats(4, 1000, size[None])[0] for size in sizes]
        return np.mean(table.rhat > limits), np.mean(table.rhat > 1.01)

    ours, fixed = alarms(0.0)
    assert ours < 0.02 < fixed
    assert alarms(1.0)[0] > 0.98


def test_a_status_prints_by_name_and_still_acts_as_a_number():
    result = jax.jit(walk)(1e-3)
    assert f"{result.status} {result.status!r} {result.status:d}" == "UNRELIABLE UNRELIABLE 7"
    assert "status=UNRELIABLE" in repr(result.estimate())
    assert "UNRELIABLE" in repr(result)
    assert str(jaxmc.Estimate(1.0, 0.1, 9.0).status) == str(Status.OK) == "OK"
    assert (~(result.status == 0)).all() and result.status.dtype == np.int32
    assert jax.jit(lambda status: status + 1)(result.status) == 8
    assert isinstance(jax.tree.leaves(result)[-1], jax.Array)


def test_a_stream_that_has_not_mixed():
    kernel = mcmc.RandomWalk(1e-3, metric=SCALES**2)
    with pytest.warns(jaxmc.SamplingWarning, match="disagree"):
        run = jaxmc.stream(KEY, jnp.sum, GAUSSIAN, START, kernel, num_warmup=0, num_draws=640)
    assert run.mean.status == run.last.status == Status.UNRELIABLE


def test_an_average_of_unmixed_chains_is_nan_under_jit_unless_f_cannot_tell():
    def averages(step_size):
        kernel, starts = mcmc.RandomWalk(step_size, metric=[1.0]), jnp.array([-50.0, 50.0] * 2)
        options = {"num_warmup": 0, "per_chain": True}
        modes = lambda x: gaussian(jnp.abs(x) - 50, 1.0)
        return [
            jaxmc.expectation(KEY, f, modes, starts, kernel, **options) for f in (jnp.sum, jnp.abs)
        ]

    mean, size = jax.jit(averages)(2.4)
    assert np.isnan(mean) and abs(size - 50) < 0.2


def test_an_event_that_never_held_has_a_finite_error_and_a_warning():
    result = walk(1.7)
    with pytest.warns(jaxmc.SamplingWarning, match="held at no draw"):
        estimate = result.estimate(lambda x: x > jnp.array([0, 99]))
    least = diagnostics.ess(result, "mean").min()
    np.testing.assert_allclose(estimate.interval()[1][1], 3 / least, rtol=1e-3)
    assert estimate.status == Status.UNRELIABLE
    assert estimate.stderr[0] == result.estimate(lambda x: x[0] > 0).stderr
    traced = jax.jit(lambda result: result.estimate(lambda x: 1.0 * (x[1] < 99)))(result)
    np.testing.assert_allclose(traced.stderr, estimate.stderr[1], rtol=1e-2)


def test_too_long_a_run_is_refused_before_it_starts():
    with pytest.raises(ValueError, match="at most"):
        jax.vmap(lambda step_size: walk(step_size, thin=10**9))(jnp.ones(2))
