"""Each call computes what the user's function would compute now, wherever its data are held."""

import contextvars
import os
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc import mcmc
from jaxmc.core.closures import as_pytree_function
from tests.run.targets import KEY, assert_mean
from tests.tracing import count_trace

WALK = mcmc.RandomWalk(2.0, metric=[1.0])
SHIFT = contextvars.ContextVar("shift", default=0.0)


@jax.tree_util.register_pytree_node_class
class Module:
    """A pytree with a function in its static part, which is also a normal law."""

    def __init__(self, read):
        self.read = read

    def __call__(self, x):
        return x - self.read()

    def sample(self, key):
        return self.read() + jax.random.normal(key)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(self(x))

    def tree_flatten(self):
        return (), self.read

    @classmethod
    def tree_unflatten(cls, read, _):
        return cls(read)


def stores(monkeypatch, file):
    """Pairs of functions that read a number and write it."""
    box, array = [0.0], np.zeros(1)
    yield lambda: box[0], lambda x: box.__setitem__(0, x)
    yield lambda: jnp.sum(array), array.fill
    yield SHIFT.get, SHIFT.set
    yield lambda: float(os.getenv("SHIFT")), lambda x: monkeypatch.setenv("SHIFT", str(x))
    yield lambda: np.loadtxt(pathlib.Path(file), ndmin=1)[0], lambda x: np.savetxt(file, [x])


@pytest.mark.parametrize("wrap", [Module, lambda read: Partial(lambda s, x: s * x - read(), 1.0)])
def test_a_program_follows_a_change_and_is_kept_without_one(wrap, monkeypatch, tmp_path):
    traces = []

    @jax.jit
    def program(function):
        count_trace(traces)
        return function(jnp.zeros(()))

    for read, write in stores(monkeypatch, str(tmp_path / "shift")):
        function = wrap(read)
        traces.clear()
        for shift in (1.0, 1.0, 2.0, 2.0, 0.0):
            write(shift)
            assert program(as_pytree_function(function)) == -shift
        assert len(traces) == 3


def test_a_density_its_args_a_simulation_and_a_law_all_follow():
    module, zero = Module(SHIFT.get), np.zeros(1)
    density = Partial(lambda scale, x: -0.5 * jnp.sum((x / scale - SHIFT.get()) ** 2), 1.0)
    by_args = jaxmc.Target(lambda x, module: -0.5 * jnp.sum(module(x) ** 2), module)
    for shift in (4.0, 0.0):
        SHIFT.set(shift)
        for target in (density, by_args):
            assert_mean(jaxmc.sample(KEY, target, zero, WALK, num_warmup=100), None, shift)
        assert abs(jaxmc.estimate(KEY, module.sample, 1000).value - shift) < 0.15
        weighted = jaxmc.integrate.importance(KEY, jnp.sum, density, module, 1000)
        assert abs(weighted.value - shift) < 0.15


def test_a_run_follows_the_settings_of_jax():
    def logdensity(x):
        return -0.5 * jnp.sum((x - centre()) ** 2)

    def centre():
        return jax.random.normal(jax.random.key(1), (2,))[1]

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            result = jaxmc.sample(KEY, logdensity, np.zeros(1), WALK, num_warmup=100)
            assert_mean(result, None, float(centre()))


def test_a_custom_derivative_follows_a_change_and_no_cache_is_cleared(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("cleared"))
    slope, centre = [1.0], np.zeros(2)
    straight = jax.custom_jvp(lambda x: x)
    straight.defjvp(lambda x, dx: (x[0], slope[0] * dx[0]))
    program = jax.jit(lambda f: jax.value_and_grad(f)(1.0))

    def function(x):
        return jnp.sum(straight(x) - centre)

    for slope[0], centre[:] in ((1.0, 0.0), (3.0, 0.0), (3.0, 2.0)):
        assert program(as_pytree_function(function)) == (2 - centre.sum(), 2 * slope[0])
