"""NUTS keeps a funnel exactly, however it halves its steps and however poor its coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import mcmc
from jaxmc.core import Chart
from jaxmc.mcmc.bases.transformed import Transformed
from jaxmc.mcmc.mechanics import leapfrog
from jaxmc.mcmc.mechanics.bijection import Bijection
from jaxmc.mcmc.mechanics.halving import Search
from jaxmc.mcmc.mechanics.triangular import Triangular
from tests.contract import LEVEL, quick_jit

DIM, NUM_CHAINS = 5, 20_000


def funnel(x):
    return -(x[0] ** 2) / 8 - (DIM - 1) / 2 * x[0] - 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])


def arbitrary_map():
    """A scale, a local scale, a sparse factor and a basis, none of which suits the funnel."""
    rng, blank = np.random.default_rng(1), Bijection.identity(DIM, float)
    others = np.arange(DIM) >= 2
    exponents = rng.normal(0, 0.2, blank.exponents.shape) * others
    exponents[0, 0, 2:], exponents[-1, :, 3:] = -1.2, 0
    basis = np.eye(DIM) + 0.3 * rng.normal(size=(DIM, DIM)) * np.outer(others, others)
    rows, columns = np.array([[3, 4, 4, 0], [2, 2, 3, 0]], np.int32)
    return blank.replace(
        active=np.True_,
        rotated=np.True_,
        hyperparameters=0.6 * np.eye(len(blank.centres), DIM) * (np.arange(DIM) == 0),
        centres=rng.normal(0, 0.3, len(blank.centres)),
        partners=np.array([0, 2, 1, 3, 4], np.int32),
        exponents=exponents,
        precisions=np.where(others, rng.dirichlet(np.ones(2), DIM).T, blank.precisions),
        shifts=rng.normal(0, 0.05, blank.shifts.shape) * others,
        origin=rng.normal(0, 0.1, DIM) * others,
        basis=basis,
        inverse_basis=np.linalg.inv(basis),
        factor=Triangular(rows, columns, np.array([0.5, -0.4, 0.3, 0]), np.int32(3), np.int32(2)),
    )


def least_p_value(kernel):
    """After some steps from exact draws. Also the steps' reports."""
    normals = np.random.default_rng(0).normal(size=(NUM_CHAINS, DIM)).astype(np.float32)
    starts = np.concatenate([2 * normals[:, :1], normals[:, 1:] * np.exp(normals[:, :1])], 1)

    def chain(key, x):
        def step(state, key):
            return kernel.step(key, funnel, state)

        state, info = jax.lax.scan(step, kernel.init(key, funnel, x), jax.random.split(key, 4))
        return state.position, info

    keys = jax.random.split(jax.random.key(0), NUM_CHAINS)
    ends, info = quick_jit(lambda *rows: jax.lax.map(lambda row: chain(*row), rows))(keys, starts)
    v, z = ends[:, 0], ends[:, 1:] * np.exp(-ends[:, :1] / 2)
    assert np.mean(v != starts[:, 0]) > 0.9
    uniforms = [*stats.norm.cdf([v / 2, *z.T]), stats.chi2.cdf((z**2).sum(1), DIM - 1)]
    return min(stats.kstest(u, "uniform").pvalue for u in uniforms), info


def test_halving_keeps_the_target_and_ends_the_divergences():
    p_value, info = least_p_value(mcmc.NUTS(1.2, max_depth=3, num_trajectories=2))
    assert p_value > LEVEL
    assert np.mean(info.num_steps > 2 * 7) > 0.2
    assert not info.divergent.any()


def test_halving_without_the_search_backwards_is_rejected(monkeypatch):
    advance = Search.advance
    monkeypatch.setattr(Search, "advance", lambda *a: advance(*a)._replace(reversible=np.True_))
    assert least_p_value(mcmc.NUTS(1.2, max_depth=3, num_trajectories=2))[0] < LEVEL


def test_steps_for_a_normal_law_keep_a_target_that_is_far_from_one():
    kernel = mcmc.NUTS(1.1, max_depth=3, num_trajectories=2, near_normal=True)
    assert least_p_value(kernel)[0] > LEVEL


def test_jittered_steps_keep_the_target():
    kernel = mcmc.NUTS(2.0, max_depth=3, num_trajectories=2, step_jitter=True)
    assert least_p_value(kernel)[0] > LEVEL


def test_a_step_for_a_normal_law_is_its_exact_rotation(x64):
    x, p, scales = np.random.default_rng(0).uniform(0.5, 2, (3, DIM))
    chart = Chart(lambda x: -0.5 * jnp.sum(((x - 3) / scales) ** 2), x)
    metric, point = mcmc.DiagonalMetric(scales**2), mcmc.NUTS().evaluate(chart, 3 + scales * x)
    end = leapfrog.leapfrog(chart, metric, 1.1, leapfrog.launch(metric, point, p), True)
    cos, sin = np.cos(2 * np.arctan(0.55)), np.sin(2 * np.arctan(0.55))
    np.testing.assert_allclose((end.vector - 3) / scales, cos * x + sin * p, 1e-12)
    np.testing.assert_allclose(end.momentum, cos * p - sin * x, 1e-12)


def transformed_nuts():
    return Transformed(mcmc.NUTS(0.5, max_depth=3), arbitrary_map())


def test_any_map_keeps_the_target():
    assert least_p_value(transformed_nuts())[0] > LEVEL


def test_a_map_without_its_jacobian_is_rejected():
    class Flawed(Bijection):
        def forward(self, z):
            return super().forward(z)[0], 0 * z[0]

    kernel = transformed_nuts().replace(bijection=Flawed(**vars(arbitrary_map())))
    assert least_p_value(kernel)[0] < LEVEL


def test_a_map_agrees_with_autodiff(x64):
    bijection, z = arbitrary_map(), jnp.asarray(np.random.default_rng(0).normal(size=DIM))
    (x, log_jacobian), (jacobian, _) = bijection.forward(z), jax.jacobian(bijection.forward)(z)
    volume = np.linalg.slogdet(jacobian)[1] - np.linalg.slogdet(bijection.basis)[1]
    np.testing.assert_allclose(log_jacobian, volume)

    def pulled_back(z):
        x, log_jacobian = bijection.forward(z)
        return funnel(x) + log_jacobian

    plain, moved = (x, *jax.value_and_grad(funnel)(x)), (z, *jax.value_and_grad(pulled_back)(z))
    found = *bijection.from_target(*plain), *bijection.to_target(*moved)
    for one, other in zip(found, (*moved, *plain), strict=True):
        np.testing.assert_allclose(one, other)


def test_the_number_of_trajectories_is_checked():
    with pytest.raises(ValueError, match="num_trajectories"):
        mcmc.NUTS(num_trajectories=0)


def test_near_normal_is_a_flag():
    with pytest.raises(TypeError, match="near_normal must be True or False"):
        mcmc.NUTS(near_normal=0.5)
