"""The runner holds a position of many leaves as one vector, and no user can tell."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import mcmc
from jaxmc.constraints import Positive, Simplex
from tests.run.targets import KEY
from tests.run.test_machine import operations

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
CONSTRAINTS = {"rate": Positive(), "shares": Simplex()}
START = {"rate": 1.0, "shares": np.array([0.2, 0.3, 0.5]), "x": np.zeros((2, 2))}


def logdensity(p):
    return jnp.sum(jnp.log(p["shares"])) + jnp.log(p["rate"]) - p["rate"] - jnp.sum(p["x"] ** 2)


class ByLeaf(mcmc.MALA):
    """The runner leaves the position of a subclass as it is."""


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("keep", [None, lambda p: p["x"][0] * p["rate"]])
def test_the_run_is_that_of_the_leaves(traced, keep):
    target = jaxmc.Target(logdensity, constraints=CONSTRAINTS)
    starts = jax.tree.map(lambda x: np.stack([x] * 4), START)

    def run(kernel):
        options = {"num_warmup": 0, "num_draws": 10, "keep": keep}
        first = jaxmc.sample(KEY, target, starts, kernel, per_chain=True, **options)
        second = jaxmc.sample(KEY, target, first, **options)
        return first.draws, second.draws, second.state, second.counts

    flat, by_leaf = ((jax.jit(run) if traced else run)(cls(0.2)) for cls in (mcmc.MALA, ByLeaf))
    assert np.ptp(jax.tree.leaves(flat)[0], axis=1).all()
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, 1e-4, 1e-5, strict=True), flat, by_leaf)


def test_a_bad_start_is_told_by_its_leaf():
    with pytest.raises(ValueError, match="shares breaks its constraint"):
        target = jaxmc.Target(logdensity, constraints=CONSTRAINTS)
        jaxmc.sample(KEY, target, START | {"shares": np.ones(3)}, mcmc.MALA(0.2), num_warmup=0)
    with pytest.raises(ValueError, match="its gradient in b is NaN"):
        root, start = lambda p: -(p["a"] ** 2) - jnp.sqrt(p["b"]), {"a": 0.0, "b": 0.0}
        jaxmc.sample(KEY, root, start, mcmc.MALA(0.2), num_warmup=0)


def test_a_leaf_adds_few_operations_to_a_program():
    def stacked(p):
        return -jnp.sum(jnp.stack([*p.values()]) ** 2)

    def size(count):
        def status(key):
            return jaxmc.sample(key, stacked, {f"x{i}": 0.0 for i in range(count)}).status

        names = operations(jax.make_jaxpr(status)(KEY).jaxpr)
        return sum(name not in ("reshape", "broadcast_in_dim", "squeeze") for name in names)

    assert size(80) - size(40) < 40 * 50


def test_another_thread_compiles_nothing():
    def run():
        jaxmc.sample(KEY, logdensity, START, mcmc.MALA(0.01), num_warmup=0, num_draws=10)

    def listen(name, _, **__):
        compiled.extend([name] * name.endswith("backend_compile_duration"))

    compiled = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run()
        first = len(compiled)
        (thread := threading.Thread(target=run)).start()
        thread.join()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compiled) == first > 0
