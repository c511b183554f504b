"""Run a few jobs on four CPU devices, in this process or shared with another, and save them."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxmc
from jaxmc.run.placement import ManyDevices

DATA = np.random.default_rng(0).normal(3.0, 1.0, 400).astype(np.float32)


def logdensity(x, data):
    return -0.5 * jnp.sum((data - x[0]) ** 2) - 200 * x[1] ** 2


def sample(kernel, data=DATA, **options):
    target, start = jaxmc.Target(logdensity, data), np.array([3.0, 0.0])
    return jaxmc.sample(jax.random.key(0), target, start, kernel, **options)


def fixed(**options):
    return sample(jaxmc.mcmc.RandomWalk(0.1), num_warmup=0, num_draws=7, **options)


def walkers(**options):
    return sample(jaxmc.ensemble.Stretch(16), num_chains=1, num_warmup=0, num_draws=5, **options)


def funnel(x):
    return -(x[0] ** 2) / 18 - x[0] - 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])


def main(folder, address=None, rank="0"):
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_num_cpu_devices", 4 if address is None else 2)
    if address is not None:
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    devices, path = jax.devices(), Path(folder, "checkpoint")
    sharding = NamedSharding(Mesh(np.array(devices), ("row",)), PartitionSpec("row"))
    sample(jaxmc.mcmc.MALA(), devices=devices, checkpoint=path, num_draws=5)
    results = {
        "tuned": sample(jaxmc.mcmc.MALA(), devices=devices, checkpoint=path),
        "fixed": fixed(devices=devices),
        "data": fixed(data=jax.make_array_from_callback(DATA.shape, sharding, DATA.__getitem__)),
    }
    if address is None:
        results["walkers"] = walkers(devices=devices)
    else:
        jax.config.update("jax_disable_most_optimizations", True)
        results["funnel"] = jaxmc.sample(jax.random.key(0), funnel, np.zeros(3), devices=devices)
        jax.config.update("jax_compilation_cache_dir", folder)
        with pytest.warns(UserWarning, match="persistent cache can hang"):
            ManyDevices(sharding.mesh, 4, spreads=False)
    for name, result in results.items():
        result.save(Path(folder, f"{name}{rank}"))


if __name__ == "__main__":
    main(*sys.argv[1:])
