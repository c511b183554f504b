"""Tracing is told from a mere wrapper, on a listed JAX and on any other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc
from jaxmc._compiler import is_tracing, versions

POINT = {"x": [1.0]}
TRANSFORMATIONS = {
    "jit": lambda f: jax.jit(f)(POINT),
    "jit of no argument": lambda f: jax.jit(lambda: f(POINT))(),
    "eval_shape": lambda f: jax.eval_shape(f, POINT),
    "grad": lambda f: jax.grad(f)(POINT),
    "jvp": lambda f: jax.jvp(f, (POINT,), (POINT,)),
    "linearize": lambda f: jax.linearize(f, POINT),
    "vmap": lambda f: jax.vmap(f)({"x": [np.ones(2)]}),
    "checkpoint": lambda f: jax.checkpoint(f)(POINT),
    "scan": lambda f: lax.map(f, {"x": [np.ones(2)]}),
    "a wrapper under grad": lambda f: jax.grad(jax.profiler.annotate_function(f))(POINT),
}
WRAPPERS = {
    "precision": lambda f: jax.default_matmul_precision("highest")(f)(POINT),
    "profiler": lambda f: jax.profiler.annotate_function(f)(POINT),
    "named call": lambda f: jax.named_call(f)(POINT),
    "named scope": lambda f: jax.named_scope("fit")(f)(POINT),
    "tree": lambda f: jax.tree.map(lambda _: f(POINT), [0]),
}


@pytest.fixture(params=["as installed", "unlisted"])
def version(request, monkeypatch):
    if request.param == "unlisted":
        monkeypatch.setattr(versions, "TESTED", {})


@pytest.mark.parametrize("name", TRANSFORMATIONS | WRAPPERS)
def test_only_a_transformation_traces(name, version):
    seen = []

    def function(point):
        seen.append(is_tracing())
        return point["x"][0]

    (TRANSFORMATIONS | WRAPPERS)[name](function)
    assert seen == [name in TRANSFORMATIONS]


def test_a_wrapped_run_keeps_its_checkpoint_and_devices(monkeypatch, tmp_path):
    monkeypatch.setattr(versions, "TESTED", {})

    @jax.default_matmul_precision("highest")
    @jax.profiler.annotate_function
    def fit(**options):
        key, kernel = jax.random.key(0), jaxmc.mcmc.RandomWalk(2.0)
        return jaxmc.sample(key, lambda x: -jnp.abs(x), 0.0, kernel, num_warmup=0, **options)

    result = fit(checkpoint=tmp_path / "run", devices=jax.devices()[:1])
    np.testing.assert_array_equal(jaxmc.load(tmp_path / "run").draws, result.draws)
