"""Microcanonical dynamics, beyond the contract that all kernels keep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxmc
from jaxmc import mcmc
from jaxmc.mcmc import microcanonical
from jaxmc.mcmc.mechanics.local_step import LocalStep
from tests import contract
from tests.run.targets import KEY, assert_mean, gaussian


def test_a_kick_solves_its_differential_equation(x64):
    force, u = np.array([3.0, -1.0, 0.5, 2.0]), np.array([0.5, 0.5, -0.5, -0.5])

    def rates(_, y):
        return [*(force - (force @ y[:4]) * y[:4]) / 3, force @ y[:4]]

    exact = integrate.solve_ivp(rates, (0, 1.5), [*u, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    direction, heat = microcanonical._kick(jnp.asarray(3 * u), force, 1.5)
    np.testing.assert_allclose([*direction, heat], exact, atol=1e-8)


def test_a_kick_that_takes_up_no_energy_is_rejected(monkeypatch):
    kick = microcanonical._kick
    monkeypatch.setattr(microcanonical, "_kick", lambda u, f, t: (kick(u, f, t)[0], 0 * t))
    case = contract.Case(mcmc.Microcanonical(1.5, 3))
    assert contract.smallest_p_value(case, np.float32) < contract.LEVEL


def test_local_steps_that_ignore_the_chance_of_the_way_back_are_rejected(monkeypatch):
    case = contract.Case(mcmc.Microcanonical(6.0, 2, metric=[4.0] * 3, local_steps=True))
    contract.check(case, np.float32)
    monkeypatch.setattr(LocalStep, "log_ratio", lambda self, force: 0 * self.halvings)
    assert contract.smallest_p_value(case, np.float32) < contract.LEVEL


def test_a_bounce_that_rounding_hides_is_not_taken_for_a_gain():
    """Across a narrow well, the direction meets the force head on."""
    kernel, well = mcmc.Microcanonical(1.0, 1), lambda x: gaussian(x, 0.01)

    def level(key):
        state = kernel.init(key, well, 0.01 * jax.random.normal(key, (2,)))
        return kernel.step(key, well, state)[0].logdensity

    assert jax.jit(jax.vmap(level))(jax.random.split(KEY, 1000)).min() > -20


def test_a_huge_gradient_moves_a_chain_by_one_step():
    kernel, target = mcmc.Microcanonical(0.5, adjusted=False), lambda x: -1e15 * x[0]
    state, _ = kernel.step(KEY, target, kernel.init(KEY, target, jnp.zeros(3)))
    np.testing.assert_allclose(state.position, [-0.5, 0, 0], atol=1e-6)


def test_it_is_tuned():
    scales = np.geomspace(0.01, 100, 50)
    result = jaxmc.sample(KEY, jaxmc.Target(gaussian, scales), np.ones(50), mcmc.Microcanonical())
    assert_mean(result, jnp.square, scales**2)
    assert 0.75 < result.info.acceptance.mean() < 0.95
    assert 0.8 < result.kernel.step_size * result.kernel.num_steps / 50**0.5 < 3


@pytest.mark.parametrize("dim", [1, 100])
def test_unadjusted_draws_have_a_small_bias_in_any_dimension(dim):
    kernel, count = mcmc.Microcanonical(adjusted=False), 40_000 // dim + 500
    result = jaxmc.sample(KEY, jaxmc.Target(gaussian, 1.0), np.zeros(dim), kernel, num_draws=count)
    variance = result.estimate(lambda x: jnp.mean(x**2))
    assert abs(variance.value - 1) < 0.04 + 3 * variance.stderr
