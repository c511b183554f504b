"""Which kinds of map are worth a fit, on densities whose structure is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.adapt.funnels.rows import Oracle, Rows
from jaxmc.adapt.funnels.screening import screen


def counts(log_rates):
    return jnp.sum(2 * log_rates - jnp.exp(log_rates))


def centred_walk(scale, mean, x):
    return -0.5 * jnp.sum((jnp.diff(x, prepend=mean) / scale) ** 2) + counts(x)


def heavy_tailed_effects(scale, mean, x):
    return -2 * jnp.sum(jnp.log1p(((x - mean) / scale) ** 2))


def moving_average(scale, mean, x):
    return -0.5 * x @ x + counts(mean + scale * jnp.convolve(x, jnp.full(5, 0.3)))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (centred_walk, (True, True)),
        (heavy_tailed_effects, (True, False)),
        (moving_average, (False, False)),
    ],
)
def test_only_a_map_whose_assumption_fails_is_ruled_out(model, expected):
    gradients = jax.vmap(jax.grad(lambda v: model(jnp.exp(v[0]), v[1], v[2:])))
    x = np.random.default_rng(0).normal(size=(32, 150))
    x[:, :2] *= 0.3
    rows = Rows(x, np.asarray(gradients(x)), np.ones(32, bool))
    oracle = Oracle(lambda x: np.asarray(gradients(x)), rows.g.dtype)
    assert screen(rows, np.eye(2, 150) * [[1], [0]], oracle) == expected
