"""Ensembles through `sample`: tuning, known answers and honest errors."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import ensemble, models

KEY = jax.random.key(0)


def stretch(key, condition):
    model = models.IllConditionedGaussian(3, condition)
    result = jaxmc.sample(key, model.target, model.position, ensemble.Stretch(), num_draws=2000)
    return result, np.asarray(model.variance)


@pytest.mark.parametrize("condition", [1.0, 1e8])
def test_stretch_is_tuned_and_as_efficient_at_any_condition_number(condition):
    result, variance = stretch(KEY, condition)
    assert result.draws.shape == (4, 2000, 22, 3)
    assert np.mean(result.info.acceptance) == pytest.approx(0.45, abs=0.03)
    square = result.estimate(lambda x: x**2 / variance)
    assert np.all(np.abs(square.value - 1) < 4 * square.stderr)
    # emcee's autocorrelation time for x² on this target is about 15 steps. One run knows it to ±2.
    steps_per_draw = result.draws[..., 0].size / square.ess
    assert np.all((steps_per_draw > 15 - 4 * 2) & (steps_per_draw < 22))


def test_error_bars_match_the_spread_over_runs():
    estimates = [stretch(key, 1.0)[0].estimate() for key in jax.random.split(KEY, 20)]
    scores = np.array([estimate.value / estimate.stderr for estimate in estimates])
    assert np.mean(scores**2) == pytest.approx(1, abs=4 * np.sqrt(2 / scores.size))


def test_rhat_takes_each_ensemble_as_one_chain():
    def split_rhat(draws):
        ranks = stats.rankdata(draws.reshape(-1, 3), axis=0)
        scores = stats.norm.ppf(ranks / (len(ranks) + 1)).reshape(8, 1000, -1, 3).mean(2)
        return np.sqrt(1 - 1 / 1000 + scores.mean(1).var(0, ddof=1) / scores.var(1, ddof=1).mean(0))

    result, _ = stretch(KEY, 1.0)
    draws = np.asarray(result.draws)
    expected = np.maximum(split_rhat(draws), split_rhat(abs(draws - np.median(draws, (0, 1, 2)))))
    np.testing.assert_allclose(result.summary().rhat, expected, atol=1e-3)
    # A shift that is small beside the walkers' spread is large beside that of their mean.
    shifted = result.replace(draws=result.draws + 0.2 * np.arange(4)[:, None, None, None])
    assert np.all(shifted.summary().rhat > 1.1)


def test_a_mixture_tunes_each_move_and_finds_a_constrained_posterior():
    model = models.ZeroInflatedPoisson([0, 0, 3, 0, 1, 0, 2, 0, 0, 4])
    kernel = ensemble.Mixture(ensemble.DifferentialEvolution(), ensemble.MALA(), weights=[3, 1])
    result = jaxmc.sample(KEY, model.target, model.position, kernel, num_warmup=3000)

    mean, ran = result.estimate(), np.asarray(result.info.ran)
    for name, exact in model.mean.items():
        assert abs(mean.value[name] - exact) < 4 * mean.stderr[name] < 0.05 * exact
    np.testing.assert_allclose(ran.mean((0, 1)), [0.75, 0.25], atol=0.03)
    for i, move in enumerate(result.kernel.parts):
        acceptance = np.mean(result.info.acceptance[ran[..., i]])
        assert acceptance == pytest.approx(move.tuning().acceptance, abs=0.06)


def test_hamiltonian_move_is_tuned_from_the_users_walkers():
    model = models.IllConditionedGaussian(3, 1e4)
    walkers = 5 + 1e-3 * np.random.default_rng(0).normal(size=(24, 3))
    result = jaxmc.sample(KEY, model.target, walkers[0], ensemble.HMC(walkers=walkers))
    square = result.estimate(lambda x: x**2 / model.variance)
    assert result.draws.shape == (4, 1000, 24, 3)
    assert np.mean(result.info.acceptance) == pytest.approx(0.8, abs=0.05)
    assert np.all(np.abs(square.value - 1) < 4 * square.stderr) and np.all(square.stderr < 0.01)
