"""The runs of the stored checkpoints. Those of versions 1 and 2 were stopped in warm-up."""

import collections

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc

RATES = np.array([0.5, 4.0], np.float32)


def sample(checkpoint, **options):
    def logdensity(x):
        return jnp.sum(2 * jnp.log(x) - RATES * x)

    target = jaxmc.Target(logdensity, constraints=jaxmc.constraints.Positive())
    kernel, key = jaxmc.mcmc.MALA(0.5), jax.random.key(0)
    return jaxmc.sample(
        key, target, np.ones(2), kernel, num_chains=32, checkpoint=checkpoint, **options
    )


def sample_many(checkpoint, **options):
    def logdensity(x):
        return -0.5 * jnp.sum((RATES * x) ** 2)

    key = jax.random.key(0)
    return jaxmc.sample(
        key, logdensity, np.ones(2), num_chains=128, checkpoint=checkpoint, **options
    )


def sample_by_default(checkpoint, **options):
    def logdensity(x):
        return -0.5 * jnp.sum((RATES * x) ** 2)

    return jaxmc.sample(jax.random.key(0), logdensity, np.ones(2), checkpoint=checkpoint, **options)


ORDERED = jaxmc.Target(
    lambda x: -0.5 * ((x["z"] / 100) ** 2 + (x["a"] / 0.01) ** 2),
    constraints=collections.OrderedDict(z=None, a=None),
)


def sample_ordered(checkpoint, num_draws=20):
    key, start = jax.random.key(0), collections.OrderedDict(z=0.0, a=0.0)
    return jaxmc.sample(key, ORDERED, start, num_draws=num_draws, checkpoint=checkpoint)


def funnel(x):
    return -(x[0] ** 2) / 18 - 2 * x[0] - 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])


def sample_funnel(checkpoint, **options):
    return jaxmc.sample(jax.random.key(0), funnel, np.ones(5), checkpoint=checkpoint, **options)


def walk(x):
    steps = jnp.diff(x[1:], prepend=0) * jnp.exp(-x[0])
    return -(x[0] ** 2) / 2 - 5 * x[0] - 0.5 * jnp.sum(steps**2)


def sample_leaves(checkpoint, **options):
    def logdensity(p):
        return 2 * jnp.log(p["rate"]) - p["rate"] - 0.5 * jnp.sum((RATES * p["x"]) ** 2)

    target = jaxmc.Target(logdensity, constraints={"rate": jaxmc.constraints.Positive()})
    start = {"rate": 1.0, "x": np.ones(2)}
    return jaxmc.sample(jax.random.key(0), target, start, checkpoint=checkpoint, **options)
