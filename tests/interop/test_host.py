"""Log densities in NumPy and SciPy, against their known laws and derivatives."""

import concurrent.futures
import functools
import multiprocessing
import threading
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import ensemble, mcmc
from jaxmc._compiler import versions
from jaxmc.interop import from_numpy
from tests.run.targets import KEY, assert_mean

SCALES = np.array([1.0, 3.0])
WALKERS = {"kernel": ensemble.Stretch(12), "num_chains": 2, "num_draws": 600, "num_warmup": 100}


def normal(x):
    return -0.5 * np.sum((x / SCALES) ** 2, -1)


def slope(x):
    return -x / SCALES**2


def half_normal(x):
    assert x.dtype == np.float64 and np.isfinite(x).all()
    if x[0] < 0:
        return -np.inf
    return normal(x)


class CountingPool:
    def __init__(self):
        self.sizes = []

    def map(self, function, items):
        self.sizes.append(len(items))
        return map(function, items)


def test_nuts_uses_the_gradient_and_a_wrong_density_is_rejected():
    result = jaxmc.sample(KEY, from_numpy(normal, slope), np.zeros(2), num_draws=400)
    assert_mean(result, jnp.square, SCALES**2)
    with pytest.raises(AssertionError):
        assert_mean(result, jnp.square, 2 * SCALES**2)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_walkers_go_out_in_one_batch_and_may_meet_a_wall():
    pool = CountingPool()
    result = jaxmc.sample(KEY, from_numpy(half_normal, pool=pool), np.ones(2), **WALKERS)
    assert_mean(result, lambda x: x, np.array([stats.halfnorm.mean(), 0]))
    assert pool.sizes.count(6) == 2 * 2 * 700


def test_a_pool_of_processes_and_a_vectorized_function_give_the_same_values():
    x = np.random.default_rng(0).normal(size=(2, 3, 2))
    law = stats.multivariate_normal(np.zeros(2), SCALES**2)
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for options in {"pool": pool}, {"vectorized": True}:
            found = jax.jit(jax.vmap(jax.vmap(from_numpy(law.logpdf, **options))))(x)
            np.testing.assert_allclose(found, law.logpdf(x), rtol=1e-5)


@pytest.mark.parametrize("vectorized", [False, True])
def test_pytrees_args_and_a_prior_in_jax(vectorized):
    def likelihood(p, y, name):
        return -0.5 * np.sum((p[name] - y) ** 2, -1) - p["b"]

    def gradient(p, y, name):
        return {name: y - p[name], "b": -np.ones_like(p["b"])}

    host = from_numpy(likelihood, gradient, vectorized=vectorized)

    def slopes(p, y):
        target = jaxmc.Target(lambda p, *args: host(p, *args) + 3 * p["b"], y, "a")
        return jax.grad(target)(p)

    points, ys = {"a": jnp.arange(6.0).reshape(3, 2), "b": jnp.ones(3)}, jnp.ones((3, 2)).cumsum(0)
    for y, axis in (ys, 0), (ys[1], None):
        found = jax.jit(jax.vmap(slopes, (0, axis)))(points, y)
        np.testing.assert_allclose(found["a"], y - points["a"])
        np.testing.assert_allclose(found["b"], 2)


@pytest.mark.parametrize("direct", [True, False])
def test_a_context_of_x64_reaches_the_threads_that_call_the_function(direct, x64):
    logdensity = from_numpy(lambda x, n: x.sum() + n % 7)
    x, n = 1 + 1e-12 * jnp.arange(6.0).reshape(3, 2), jnp.asarray(2**40)
    with mock.patch.object(versions, "uses", lambda _: direct):
        compiled = jax.jit(jax.vmap(logdensity, (0, None))).lower(x, n).compile()
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        found = thread.submit(lambda: np.asarray(compiled(x, n))).result()
    np.testing.assert_array_equal(found, np.sum(np.asarray(x), 1) + 2**40 % 7)


def test_sampling_in_a_context_of_x64(x64):
    kernel = mcmc.RandomWalk(2.0, metric=SCALES**2)
    result = jaxmc.sample(KEY, from_numpy(normal), np.zeros(2), kernel, num_warmup=0)
    assert result.draws.dtype == np.float64
    assert_mean(result, jnp.square, SCALES**2)


class OutOfRange(Exception):
    pass


def runs():
    walk, prior = mcmc.RandomWalk(1.0), jaxmc.exact.MultivariateNormal(np.zeros(2), np.eye(2))
    return {
        "sample": lambda f: jaxmc.sample(KEY, f, np.zeros(2), walk, num_warmup=0),
        "stream": lambda f: jaxmc.stream(KEY, abs, f, np.zeros(2), walk, num_draws=640),
        "tempered": lambda f: jaxmc.smc.tempered(KEY, prior, f, 200, kernel=walk),
        "importance": lambda f: jaxmc.integrate.importance(KEY, abs, f, prior, 1000),
    }


@pytest.mark.parametrize("name", runs())
def test_an_exception_comes_back_as_itself(name):
    raised, calls = [], []

    def failing(x):
        calls.append(x)
        if len(calls) == 100:
            raised.append(OutOfRange("no table for this temperature"))
            raise raised[0]
        return normal(x)

    with pytest.raises(OutOfRange) as caught:
        runs()[name](from_numpy(failing))
    assert caught.value is raised[0]
    assert caught.traceback[-1].name == "failing"
    count = len(calls)
    time.sleep(0.05)
    assert len(calls) == count


def test_the_function_is_never_entered_twice_at_once():
    inside = threading.Lock()

    def unsafe(x):
        assert inside.acquire(blocking=False)
        time.sleep(1e-4)
        inside.release()
        return normal(x)

    kernel = mcmc.RandomWalk(2.0, metric=SCALES**2)
    result = jaxmc.sample(KEY, from_numpy(unsafe), np.zeros(2), kernel, num_warmup=0, num_draws=400)
    assert_mean(result, lambda x: x, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: jaxmc.sample(KEY, from_numpy(normal), x), "no gradient.*Stretch"),
        (lambda x: jax.hessian(from_numpy(normal, slope))(x), "second derivatives"),
        (lambda x: jax.grad(functools.partial(from_numpy(np.dot, np.add), x))(x), "in its args"),
        (from_numpy(slope), "one real number"),
        (from_numpy(lambda x: (0.0, "blob")), "one real number"),
        (from_numpy(lambda x: None), "one real number"),
        (from_numpy(slope, vectorized=True), "a number for each"),
        (lambda x: jaxmc.sample(KEY, from_numpy(normal, normal), x), r"the shape \(2,\)"),
        (lambda x: from_numpy(normal, pool=4), "method map"),
        (lambda x: from_numpy(normal, vectorized=True, pool=CountingPool()), "leave pool unset"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(jnp.ones(2))


@pytest.fixture
def no_cpu_backend():
    """As with JAX_PLATFORMS=cuda, where asking for a CPU device raises."""
    real = jax.local_devices

    def local_devices(*args, backend=None, **options):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu.")
        return real(*args, backend=backend, **options)

    with (
        mock.patch("jax.local_devices", local_devices),
        mock.patch("jax._src.xla_bridge.local_devices", local_devices),
    ):
        yield


def test_it_needs_no_cpu_backend(no_cpu_backend):
    logdensity, x = from_numpy(lambda x: -(x**2).sum(), lambda x: -2 * x), jnp.ones((3, 2))
    slopes = jax.vmap(jax.grad(logdensity))
    with mock.patch.object(versions, "uses", lambda _: True):
        np.testing.assert_array_equal(slopes(x), -2 * x)
        np.testing.assert_array_equal(jax.jit(slopes)(x), -2 * x)
        # Only a CUDA backend could finish this, so stop where the direct way is taken.
        direct = mock.patch("jax.interpreters.mlir.emit_python_callback", side_effect=LookupError)
        with direct, pytest.raises(LookupError):
            jax.jit(slopes).trace(x).lower(lowering_platforms=("cuda",))


def test_the_public_callback_asks_for_a_cpu_backend(no_cpu_backend):
    with (
        mock.patch.object(versions, "uses", lambda _: False),
        pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"),
    ):
        jax.jit(from_numpy(np.sum))(jnp.ones(2))
