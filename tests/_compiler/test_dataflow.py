"""No jump in an argument is overlooked, wherever it is nested."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc._compiler import dependence, versions


def late(t, x):
    """The argument reaches the comparison only in the third step."""

    def step(carry, entry):
        return (t, carry[0], carry[1] * entry), carry[2] > 0

    return lax.scan(step, (x[0], x[0], x[0]), x)[1]


JUMPING = {
    "comparison": lambda t, x: jnp.where(x > t, 1.0, 0.0),
    "floor": lambda t, x: jnp.floor(t * x),
    "conversion": lambda t, x: (t * x).astype(int).astype(float),
    "argmax": lambda t, x: x[jnp.argmax(t * x)],
    "remainder": lambda t, x: (t * x) % 1,
    "branch": lambda t, x: lax.cond(t > x[0], lambda: x, lambda: -x),
    "inside a branch": lambda t, x: lax.cond(x[0] > 0, lambda: t, lambda: jnp.sign(t)),
    "scan": late,
    "while": lambda t, x: lax.while_loop(lambda y: y < t, lambda y: y + 1, x[0]),
    "checkpoint": jax.checkpoint(lambda t, x: jnp.round(t * x)),
    "poisson": lambda t, x: jax.random.poisson(jax.random.key(0), t),
}
CONTINUOUS = {
    "kink": lambda t, x: jax.nn.relu(jnp.abs(t * x) - 1).max(),
    "fixed condition": lambda t, x: jnp.where(x > 0, t, jnp.exp(t)),
    "stopped": lambda t, x: t * lax.stop_gradient(jnp.floor(t)),
    "scan": lambda t, x: lax.scan(lambda y, e: (t * y + (e > 0), y), t, x),
    "gamma": lambda t, x: jax.random.gamma(jax.random.key(0), t),
}


@pytest.mark.parametrize("name", JUMPING)
def test_jumps_are_seen(name):
    assert dependence(JUMPING[name], np.float32(1), np.ones(4, np.float32)).may_jump


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuity_is_proved_only_on_a_tested_jax(name):
    found = dependence(CONTINUOUS[name], np.float32(1), np.ones(4, np.float32))
    assert found.may_jump != versions.is_tested()
    assert ("random_gamma" in found.operations) == (name == "gamma")
