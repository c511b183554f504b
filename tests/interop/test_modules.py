"""Equinox and Flax modules as positions and args, and Diffrax, against closed forms."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.run.targets import KEY, assert_mean, assert_same

eqx, diffrax = pytest.importorskip("equinox"), pytest.importorskip("diffrax")
X, Y = jnp.array([[-1.0], [0.5], [2.0]]), jnp.array([-1.5, 1.0, 3.0])


class Scaled(eqx.Module):
    weight: jax.Array
    link: object = jnp.negative
    mode: str = "twice"
    repeats: int = 2
    active: bool = True

    def __call__(self, x):
        factor = sum(1 for _ in range(self.repeats)) if self.mode == "twice" and self.active else 0
        return self.link(-factor * self.weight * x)


# Flax 0.12.12 cannot be imported on JAX 0.12.2, so CI runs its case on JAX 0.11 too.
with contextlib.suppress(ImportError):
    from flax import nnx

    class Dropped(nnx.Module):
        def __init__(self):
            self.linear = nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0))
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(1))

        def __call__(self, x):
            return 2 * self.dropout(self.linear(x))


def dropped():
    pytest.importorskip("flax.nnx", exc_type=ImportError)
    return Dropped()


def logdensity(net):
    return -0.5 * jnp.sum((jax.vmap(net)(X)[:, 0] - Y) ** 2)


@pytest.mark.parametrize("make", [lambda: Scaled(jnp.ones(1)), dropped])
def test_a_module_is_a_position_and_its_draws_are_modules(make, tmp_path):
    net, path = make(), tmp_path / "run"
    result = jaxmc.sample(KEY, logdensity, net, checkpoint=path)
    assert type(result.draws) is type(net) and len(result.summary().mean) == 1
    assert_mean(result, lambda net: net(jnp.ones(1)), X[:, 0] @ Y / jnp.sum(X**2))
    again = jaxmc.sample(KEY, logdensity, make(), checkpoint=path)
    for other in again, jaxmc.load(path):
        assert_same(jax.tree.leaves(other.draws), jax.tree.leaves(result.draws))


def test_a_module_among_the_args_has_derivatives():
    def around(x, net):
        assert net.link is jnp.negative and isinstance(net.mode, str)
        return -0.5 * jnp.sum((x - net(3.0)) ** 2)

    def mean(net):
        return jaxmc.expectation(KEY, jnp.sum, jaxmc.Target(around, net), jnp.zeros(1))

    net = Scaled(jnp.ones(1))
    result = jaxmc.sample(KEY, jaxmc.Target(around, net), jnp.zeros(1))
    np.testing.assert_allclose(jaxmc.sensitivity(jnp.sum, result).value[0].weight, 6, rtol=0.02)
    np.testing.assert_allclose(eqx.filter_grad(mean)(net).weight, 6, rtol=0.02)


def test_a_differential_equation_and_its_sensitivity():
    times = jnp.array([0.5, 1.0, 2.0])

    def decay(start, rate, solver):
        term, save = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=times)
        path = diffrax.diffeqsolve(term, solver, 0, 2, 0.25, start, rate, saveat=save, max_steps=8)
        return -0.5 * jnp.sum((path.ys - Y) ** 2)

    def exact_mean(rate):
        return jnp.exp(-rate * times) @ Y / jnp.sum(jnp.exp(-2 * rate * times))

    result = jaxmc.sample(KEY, jaxmc.Target(decay, 0.5, diffrax.Tsit5()), 0.0, num_draws=500)
    assert_mean(result, lambda x: x, exact_mean(0.5))
    found = jaxmc.sensitivity(lambda x: x, result)
    assert abs(found.value[0] - jax.grad(exact_mean)(0.5)) < 4 * found.stderr[0] + 1e-3
