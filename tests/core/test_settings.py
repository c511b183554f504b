"""JAX's settings, and the thread that a call comes from, do not stop a run."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from tests.run.targets import KEY, assert_mean


@contextlib.contextmanager
def debugging():
    with jax.disable_jit(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def test_sampling_with_no_jit_and_strict_promotion():
    target = jaxmc.Target(lambda x: -x.sum(), constraints=jaxmc.constraints.Positive())
    with debugging():
        result = jaxmc.sample(KEY, target, jnp.ones(2))
        assert not result.warnings
        assert jaxmc.exact.MultivariateNormal(np.zeros(2), np.eye(2)).rank == 2
        assert_mean(result, lambda x: x, 1)
        assert jax.config.jax_disable_jit and jax.config.jax_numpy_dtype_promotion == "strict"


def test_a_kernels_own_step_shows_the_values_under_disable_jit():
    seen, kernel = [], jaxmc.mcmc.RandomWalk(1.0)

    def logdensity(x):
        seen.append(float(x))
        return -(x**2)

    with debugging():
        kernel.step(KEY, logdensity, kernel.init(KEY, logdensity, 0.5))
    assert seen[0] == 0.5 and np.isfinite(seen[-1]) and seen[-1] != 0.5


LATE = """
import threading, jax, jaxmc

def work():
    threading.main_thread().join()
    key, kernel = jax.random.key(0), jaxmc.mcmc.RandomWalk(2.4)
    row = jaxmc.sample(key, lambda x: -0.5 * x**2, 0.0, kernel, num_warmup=0).summary()["x"]
    mean = jaxmc.estimate(key, jax.random.uniform, 3_000_000)
    print(abs(row.mean) < 4.5 * row.mcse, abs(mean.value - 0.5) < 4.5 * mean.stderr)

threading.Thread(target=work).start()
"""


def test_a_thread_may_outlive_the_main_one():
    done = subprocess.run([sys.executable, "-c", LATE], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["True", "True"], done.stderr
