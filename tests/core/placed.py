"""Calls on four CPU devices, which `test_devices` runs in a process of their own."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.tree_util import Partial

import jaxmc
from jaxmc import mcmc
from jaxmc.core import devices

DATA = np.random.default_rng(0).normal(1.0, 1.0, (16, 2)).astype(np.float32)


def logdensity(x, data):
    return -0.5 * jnp.sum((data - x) ** 2)


def simulate(data, key):
    return jnp.sum((data * jax.random.normal(key)) ** 2)


def sample(key, data=DATA, position=(0.0, 0.0), **options):
    target, kernel = jaxmc.Target(logdensity, data), mcmc.RandomWalk(0.3)
    options |= {"num_warmup": 0, "num_draws": 5}
    return jaxmc.sample(key, target, jnp.asarray(position), kernel, **options)


def assert_on(device, tree):
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    assert arrays and all(x.devices() == {device} for x in arrays)


def results_land_where_the_work_is():
    key, second = jax.random.key(0), jax.devices()[1]
    there = lambda x: jax.device_put(x, second)
    first = sample(key, devices=[second])
    for result in (
        first,
        sample(there(key)),
        sample(key, there(DATA)),
        sample(key, position=there(np.zeros(2))),
        sample(jax.device_put(key, jax.devices()[2]), devices=[second]),
        jaxmc.sample(key, first.target, first, num_draws=5),
    ):
        assert_on(second, (result.draws, result.info, result.state, result.draws + 1))
    with jax.default_device(second):
        assert_on(second, sample(key).draws)
    assert_on(second, jaxmc.estimate(key, Partial(simulate, there(DATA)), 10**6).value)
    target = jaxmc.Target(logdensity, DATA)
    tuned = jaxmc.sample(key, target, np.zeros(2), mcmc.MALA(), devices=[second])
    assert_on(second, (tuned.draws, tuned.kernel))


def the_strategy_follows_the_device():
    seen, (first, second, *_) = [], jax.devices()

    def watched(key):
        seen.append(devices.working())
        return jax.random.normal(key)

    for device in first, second:
        seen.clear()
        key = jax.device_put(jax.random.key(0), device)
        jaxmc.estimate(key, Partial(watched), 100)
        assert set(seen) == {device}


def a_mesh_changes_no_answer(kind):
    key, mesh = jax.random.key(0), jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
    draws = np.asarray(sample(key).draws)
    value = float(jaxmc.estimate(key, Partial(simulate, DATA), 10**5).value)

    def estimate(key, function, listed):
        return jaxmc.estimate(key, function, 10**5, devices=listed).value

    with jax.set_mesh(mesh):
        key = jax.random.key(0)
        whole, split = jax.device_put(DATA, jax.P()), jax.device_put(DATA, jax.P("a"))
        for found in (
            sample(key, split),
            sample(key, whole, devices=jax.devices()),
            sample(key, whole, devices=jax.devices()[1:2]),
        ):
            np.testing.assert_allclose(found.draws + jnp.zeros(()), draws, atol=1e-5)
        for found in (
            estimate(key, Partial(simulate, whole), jax.devices()),
            estimate(key, Partial(simulate, whole), jax.devices()[2:]),
            jax.jit(lambda x: estimate(key, lambda key: simulate(x, key), jax.devices()))(split),
        ):
            np.testing.assert_allclose(found + jnp.zeros(()), value, rtol=1e-5)
        refused = pytest.raises(ValueError, match="arrays on the mesh that is set")
        with refused if kind is AxisType.Explicit else contextlib.nullcontext():
            estimate(key, lambda key: simulate(whole, key), jax.devices()[:1])
        walkers = jaxmc.ensemble.Stretch(8)  # whose constant reports have no mesh in their types
        jaxmc.sample(key, jaxmc.Target(logdensity, split), DATA[0], walkers, num_warmup=0)
        rows = jaxmc.Minibatch(jnp.sum, logdensity, split, 4)._on(np.arange(4)).args[0].args[0]
        np.testing.assert_array_equal(rows, DATA[:4])


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_compilation_cache_dir", None)
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    results_land_where_the_work_is()
    the_strategy_follows_the_device()
    a_mesh_changes_no_answer(AxisType.Explicit)
    a_mesh_changes_no_answer(AxisType.Auto)
