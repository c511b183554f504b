"""Count the kernels that an H100 would launch in the sampler's loops, on a machine with no GPU.

    pip install "jax[cuda13]" blackjax && python -m benchmarks.launches [PATH]

PATH is a clone of posteriordb, for radon. Warm-up runs on the CPU with 1,024 chains, and
the program that then draws is compiled for the GPU, through a private interface of JAX 0.12. The
counts are of XLA's fusions, copies and library calls. Work that is done once for several steps or
gradients is shared out among them.
"""

import argparse
import dataclasses
import functools
import os
import re
import warnings

# The CUDA plugin then compiles, but is never asked for a device.
os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax._src import xla_bridge
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxmc
from benchmarks import posteriors
from benchmarks.tables import print_table
from jaxmc import mcmc
from jaxmc.core.devices import full_precision
from jaxmc.mcmc.bases import transformed
from jaxmc.run import batching, blocked, job, programs
from jaxmc.run.forms import forms_of
from jaxmc.run.sampler import Sampler

KEY, NUM_CHAINS = jax.random.key(0), 1024
H100 = {
    "cuda_compute_capability": "{ major: 9 minor: 0 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84 * 10**9,
}
LAUNCHED = {"fusion", "copy", "custom-call", "dot", "sort", "fft", "cholesky", "triangular-solve"}


@functools.cache
def on_h100():
    xla_bridge._discover_and_register_pjrt_plugins()
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    card = f'platform_name: "CUDA" gpu_device_info {{ {fields} }}'
    topology = xla_bridge._topology_factories["cuda"]("", target_config=card, topology="1x1x1")
    return NamedSharding(Mesh(topology._make_compile_only_devices(), ("gpu",)), PartitionSpec())


@dataclasses.dataclass
class Body:
    """A program, a branch, or one pass through a loop, whose `trips` XLA may know."""

    kernels: int = 0
    trips: int | None = None
    loops: list = dataclasses.field(default_factory=list)
    branches: list = dataclasses.field(default_factory=list)

    @property
    def loop(self):
        (only,) = self.loops
        return only


def compiled(function, *args, donate=()):
    def placed(x):
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_h100())

    shapes = jax.tree.map(placed, jax.eval_shape(lambda *args: args, *args))
    with full_precision():
        text = jax.jit(function, donate_argnums=donate).lower(*shapes).compile().as_text()
    computations = {}
    for line in text.splitlines():
        if named := re.match(r"(ENTRY )?%(\S+)", line):
            lines = computations["main" if named[1] else named[2]] = []
        elif computations and line.startswith("  "):
            lines.append(line)

    def read(name, body):
        for line in computations[name]:
            operation = (re.search(r"\s([a-z-]+)\(", line) or "  ")[1]
            callees = re.findall(r"%([\w.-]+)", line.split("metadata=")[0].rpartition(")")[2])
            callees = [callee for callee in callees if callee in computations]
            body.kernels += operation in LAUNCHED
            if operation == "call":
                read(callees[0], body)
            elif operation == "conditional":
                body.branches += [read(callee, Body()) for callee in callees]
            elif operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                loop = read(callees[1], Body(trips=known and int(known[1])))
                body.loops.append(loop if known else read(callees[0], loop))  # with its test
        return body

    return read("main", Body())


def drawing(logdensity, start, kernel):
    """The loop that takes a run's draws."""
    options, inputs, *_ = job.make_job(
        KEY, logdensity, start, kernel, num_chains=NUM_CHAINS, num_warmup=0
    )
    sampler, zero = Sampler(options, inputs, NUM_CHAINS, on_cpu=False), np.int32(0)
    _, block, _ = jax.eval_shape(sampler.init, inputs, zero, zero, np.arange(NUM_CHAINS))
    move = functools.partial(programs.move, sampler, int(forms_of(inputs.kernel)[1].argmax()))
    args = inputs.replace(start=None), np.zeros(5, np.int32), block, sampler.blank_draws(100)
    return compiled(move, *args, donate=(2, 3)).loop


def describe(metric, bijection):
    kernels, suit = forms_of(mcmc.HMC(metric=metric))
    form = kernels[suit.argmax()].metric
    name = type(form).__name__.removesuffix("Metric").lower()
    return f"{name}, with a map" if bijection else name


def of_trajectories(block):
    ticks = block.loop.loop
    _, turn, landing = (branch.kernels for branch in ticks.branches)
    gradient = ticks.kernels + turn + block.loop.kernels / ticks.trips
    return f"{landing - turn + block.kernels / blocked._MOST_STEPS:.1f} + {gradient:.1f}"


def of_steps(block):
    step = block.loop.kernels + max(branch.kernels for branch in block.loop.branches)
    return f"{step + block.kernels / block.loop.trips:.1f}"


def of_iterations(outer):
    return f"{(outer.loop.kernels + outer.kernels / outer.loop.trips) / batching._ITERATIONS:.1f}"


def peer_mala(logdensity, starts):
    """In a scan that stores the same reports as ours."""
    kernel = blackjax.mala(logdensity, 0.01)

    def step(states, key):
        states, info = jax.vmap(kernel.step)(jax.random.split(key, NUM_CHAINS), states)
        return states, (states.position, states.logdensity, info)

    def run(starts):
        return jax.lax.scan(step, jax.vmap(kernel.init)(starts), jax.random.split(KEY, 100))

    return compiled(run, starts).loop.kernels


def rows_of(name, dim, logdensity):
    """One row for a diagonal metric, and one for the default warm-up's if that has another form."""
    starts = np.zeros((NUM_CHAINS, dim), np.float32)
    bare = compiled(jax.vmap(jax.value_and_grad(logdensity)), starts).kernels
    tuned = jaxmc.sample(KEY, logdensity, starts[0], num_chains=NUM_CHAINS, num_draws=1).kernel
    tuned, learned = transformed.split(tuned)
    # Every setting is data, as it is after warm-up.
    nuts = mcmc.NUTS(0.1, min_depth=0, num_trajectories=1, near_normal=False)
    kernels = (tuned, of_trajectories), (nuts, of_iterations), (mcmc.MALA(0.1), of_steps)
    forms = {"diagonal": (mcmc.DiagonalMetric(np.ones(dim)), None)}
    forms[describe(tuned.metric, learned)] = tuned.metric, learned
    for form, (metric, bijection) in forms.items():
        full = [transformed.join(kernel.replace(metric=metric), bijection) for kernel, _ in kernels]
        loops = [drawing(logdensity, starts[0], kernel) for kernel in full]
        counts = [count(loop) for (_, count), loop in zip(kernels, loops, strict=True)]
        peer = peer_mala(logdensity, starts) if form == "diagonal" else ""
        yield [name, form + " (tuned)" * (metric is tuned.metric), bare, *counts, peer]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", nargs="?")
    path = parser.parse_args().posteriordb
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    scales = np.geomspace(0.1, 10, 100)
    targets = {"normal": (100, lambda x: -0.5 * jnp.sum((x / scales) ** 2))}
    others = {"radon": posteriors.load("radon_centred", path)} if path else {}
    others["logistic"] = posteriors.logistic_regression(10_000, 100)
    targets |= {name: (x.dim, x.logdensity) for name, x in others.items()}
    kernels = ["Microcanonical: a step + a gradient", "NUTS, a gradient", "MALA", "BlackJAX MALA"]
    rows = (row for name, target in targets.items() for row in rows_of(name, *target))
    print_table(["Target", "Metric", "Bare gradient", *kernels], rows)


if __name__ == "__main__":
    main()
