"""Under `vmap` a chain that has finished its step begins the next, and its draws stay the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import mcmc
from jaxmc.run import batching

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
KEY = jax.random.key(0)


def funnel(x):
    return -(x[0] ** 2) / 8 - x[0] - 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])


def poisson(k):
    return jnp.sum(k * np.log(4.0) - jax.lax.lgamma(k + 1.0))


CASES = {
    "NUTS": (funnel, np.zeros(3), mcmc.NUTS(1.0, 4, min_depth=2, num_trajectories=2)),
    "slice": (funnel, np.zeros(3), mcmc.Slice(0.7, max_steps=4)),
    "elliptical": (funnel, np.zeros(3), mcmc.EllipticalSlice()),
    "discrete": (poisson, np.ones(2, int), mcmc.DiscreteSlice(0, 30)),
}


@pytest.mark.parametrize("name", CASES)
def test_draws_do_not_depend_on_the_batching(name, x64):
    options = {"num_chains": 16, "num_draws": 6, "num_warmup": 0, "thin": 2, "keep": jnp.cumsum}
    runs = [jaxmc.sample(KEY, *CASES[name], vectorize=flag, **options) for flag in (False, True)]
    apart, together = (jax.tree.leaves((r.draws, r.info, r.state, r.counts)) for r in runs)
    assert np.ptp(runs[0].draws, axis=1).all()
    for one, other in zip(apart, together, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6)


@pytest.mark.parametrize("staged", [False, True])
def test_slices_of_the_tables_hold_the_same_rows(staged, monkeypatch, x64):
    def run():
        options = {"num_chains": 3, "num_draws": 45, "num_warmup": 150, "thin": 2}
        sample = lambda: jaxmc.sample(KEY, lambda x: -x @ x, np.zeros(2), mcmc.MALA(), **options)
        result = (jax.jit(sample) if staged else sample)()
        return jax.tree.leaves((result.draws, result.info, result.kernel))

    monkeypatch.setattr(batching, "_SLICE_BYTES", 2**30)
    whole = run()
    monkeypatch.setattr(batching, "_SLICE_BYTES", 1)
    for one, other in zip(whole, run(), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6)


def share_wasted(kernel, num_warmup=0):
    evaluations = []

    def count(x):
        evaluations.append(x.size)
        return np.zeros_like(x)

    def counted(x):
        first = jax.lax.stop_gradient(x[0])
        zero = jax.pure_callback(count, first, first, vmap_method="expand_dims")
        return zero - 0.5 * jnp.sum((x / jnp.array([1.0, 2.0, 6.0])) ** 2)

    options = {"num_chains": 32, "num_draws": 500, "num_warmup": num_warmup, "vectorize": True}
    result = jax.jit(lambda key: jaxmc.sample(key, counted, np.zeros(3), kernel, **options))(KEY)
    return 1 - (result.info.num_steps.sum() + result.warmup.num_gradients) / sum(evaluations)


def test_nuts_hardly_waits():
    assert share_wasted(mcmc.NUTS(), None) < 0.2


def test_a_subclass_keeps_its_own_step_and_so_waits():
    class Own(mcmc.NUTS):
        def step(self, key, target, state):
            return super().step(key, target, state)

    assert share_wasted(Own(0.7)) > 0.4
