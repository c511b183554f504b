"""Parallel tempering through `sample`, and its ladder."""

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc import ensemble, exact, mcmc, models
from jaxmc.ensemble import ladder

KEY = jax.random.key(0)
TWO_MODES = models.GaussianMixture([-10.0, 10.0], [1, 2])


def sample(kernel, model=TWO_MODES, **options):
    return jaxmc.sample(KEY, model.target, model.position, kernel, **options)


@pytest.fixture(scope="module")
def tempered():
    return sample(ensemble.ParallelTempering(mcmc.RandomWalk()), num_draws=20_000)


def test_finds_the_weights_of_far_modes(tempered):
    left = tempered.estimate(lambda x: x < 0)
    assert abs(left.value - 1 / 3) < 4 * left.stderr < 0.025
    spread = tempered.estimate(lambda x: (abs(x) - 10) ** 2)
    assert abs(spread.value - 1) < 4 * spread.stderr
    assert tempered.warnings == ()


def test_the_kernel_alone_stays_in_one_mode():
    assert np.all(sample(mcmc.RandomWalk(2.4), num_warmup=0, num_draws=20_000).draws < 0)


def test_tuning_evens_out_the_swaps_and_fits_each_temperature(tempered):
    rejection = np.mean(tempered.info.rejection, (0, 1))
    np.testing.assert_allclose(rejection, rejection.mean(), atol=0.05)
    np.testing.assert_allclose(np.mean(tempered.info.parts[0].acceptance, (0, 1)), 0.28, atol=0.08)


def test_replicas_sweep_the_ladder_and_do_not_diffuse(tempered):
    # Syed and others' rates for replicas that mix at once. That for random pairs is an upper bound.
    rejection = np.mean(tempered.info.rejection, (0, 1))
    delay = 2 * np.sum(rejection / (1 - rejection))
    sweeping, diffusing = 1 / (2 + delay), 1 / (2 * len(rejection) + delay)
    assert 2 * diffusing < np.mean(tempered.info.round_trips) < 1.05 * sweeping


def test_tempers_an_ensemble_from_a_reference():
    model = models.GaussianMixture([[-10.0], [10.0]], [1, 2], scales=[0.3, 1.0])
    reference = exact.MultivariateNormal(np.zeros(1), 100 * np.eye(1))
    kernel = ensemble.ParallelTempering(ensemble.Stretch(8), 5, reference=reference)
    result = sample(kernel, model, num_draws=2500)
    left = result.estimate(lambda x: x[0] < 0)
    assert result.draws.shape == (4, 2500, 8, 1)
    assert result.kernel.betas[0] == 0
    assert abs(left.value - 1 / 3) < 4 * left.stderr < 0.06


def test_tempers_a_discrete_kernel_out_of_an_ordered_phase():
    model = models.Ising(6, 0.8)
    result = sample(ensemble.ParallelTempering(model.checkerboard(), 8), model, num_draws=4000)
    found = result.estimate(lambda s: (model.magnetization(s), model.energy(s)))
    energy = -jax.jit(jax.grad(lambda beta: models.Ising(6, beta).log_normalizer()))(0.8)
    assert result.draws.dtype == np.int8
    assert abs(found.value[0]) < 4 * found.stderr[0] < 0.25
    assert abs(found.value[1] - energy) < 4 * found.stderr[1]


def test_a_ladder_with_equal_rejection_stays_and_an_uneven_one_moves():
    betas, equalize = np.array([0, 0.01, 0.1, 1], np.float32), jax.jit(ladder.equalize)
    np.testing.assert_allclose(equalize(betas, np.full(3, 0.3)), betas, rtol=1e-4)
    for rejection in ([0.1, 0.1, 0.9], [0.0, 0.0, 1.0]):
        moved = np.asarray(equalize(betas, np.array(rejection)))
        assert np.all(np.diff(moved) > 0) and np.all(moved[1:-1] > 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_temperatures": 1}, "at least 2"),
        ({"num_temperatures": 10**12}, "GB"),
        ({"betas": [1.0, 0.5]}, "increase"),
        ({"betas": [0.1, 0.5]}, "exactly 1"),
        ({"betas": [0.1, 1.0], "num_temperatures": 3}, "vector of 3"),
        ({"kernel": mcmc.NUTS}, "Call it"),
        ({"reference": 3.0}, "must be a distribution"),
        ({"reference": exact.Ball(2)}, "law of the whole position"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample(ensemble.ParallelTempering(**options))


def test_a_run_with_too_few_round_trips_is_doubted():
    with pytest.warns(jaxmc.SamplingWarning, match="hottest"):
        sample(ensemble.ParallelTempering(mcmc.RandomWalk()), num_draws=20)


def test_a_gibbs_block_cannot_be_tempered():
    with pytest.raises(TypeError, match=r"[Tt]emper"):
        mcmc.Gibbs({"x": ensemble.ParallelTempering(mcmc.RandomWalk())})


def normal(x):
    return -0.5 * x**2


def test_a_stream_counts_its_round_trips():
    def stream(hottest):
        kernel = ensemble.ParallelTempering(mcmc.RandomWalk(1.0, metric=[1.0]), betas=[hottest, 1])
        inner = kernel.parts[0].replace(step_size=2.4 / np.sqrt(kernel.betas))
        options = {"num_draws": 6400, "num_warmup": 200}
        return jaxmc.stream(KEY, abs, normal, 0.0, kernel.replace(parts=(inner,)), **options)

    assert stream(0.3).warnings == ()
    with pytest.warns(jaxmc.SamplingWarning, match="Few replicas"):
        stream(1e-12)


def test_only_the_coldest_replica_s_divergences_count():
    def run(hot_step, cold_step):
        kernel = ensemble.ParallelTempering(mcmc.HMC(1.0, 5, metric=[1.0]), betas=[0.5, 1.0])
        inner = kernel.parts[0].replace(step_size=np.array([hot_step, cold_step]))
        return jaxmc.sample(KEY, normal, 0.0, kernel.replace(parts=(inner,)), num_warmup=0)

    result = run(30.0, 0.5)
    assert result.info.parts[0].divergent[..., 0].any() and result.status == jaxmc.Status.OK
    assert not result.to_arviz().sample_stats["diverging"].any()
    with pytest.warns(jaxmc.SamplingWarning, match="diverged"):
        run(0.5, 30.0)
