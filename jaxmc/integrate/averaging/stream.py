"""Run the blocks of a job: in threads, in one traced loop, or across devices."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._compiler import is_tracing
from jaxmc.core import devices
from jaxmc.core.checks import num_cores
from jaxmc.core.devices import as_devices, may_spread, whole
from jaxmc.core.pytree import num_bytes
from jaxmc.core.threads import Pool
from jaxmc.integrate.averaging.loops import bounded_while
from jaxmc.integrate.averaging.tally import Job, Tally

_CHUNKS_IN_FLIGHT = 32
_MAX_BLOCKS_PER_CHUNK = 256  # an interrupt is noticed between chunks


def as_mesh(devices: Sequence[Any] | None) -> Any:
    """A mesh of these devices, or `None` for the default device."""
    if devices is None:
        return None
    listed, ambient = as_devices(devices), jax.sharding.get_abstract_mesh()
    if ambient.empty:
        return Mesh(np.array(listed), ("blocks",))
    if ambient.size != len(listed):
        raise ValueError(
            f"Under jit, vmap or grad, devices must be the {ambient.size} of the mesh that is set. "
            "Pass those, or leave devices unset."
        )
    return ambient  # a simulation may close over arrays on it, which no other mesh would take


def collect(job: Job, start: Any, stop: Any, bound: int, mesh: Mesh | None) -> Tally:
    """The tallies of the blocks from `start` up to `stop`, of which there are at most `bound`."""
    if mesh is None and not is_tracing():
        return _in_threads(job, int(start), int(stop))
    # A power of two, so that most changes of n compile nothing.
    limit = 1 << (bound - 1).bit_length() if is_tracing() else None
    start, stop = (np.int32(end) if isinstance(end, int) else end for end in (start, stop))
    if mesh is None:
        return _fold(job, start, stop, limit)
    return _on_devices(job, start, stop, limit, mesh)


merge = jax.jit(jax.vmap(Tally.merge))


@functools.partial(jax.jit, static_argnums=3)
def _fold(job: Job, start: Array, stop: Array, bound: int | None) -> Tally:
    if bound is None:
        return lax.fori_loop(start, stop, job.add_block, job.empty())
    return bounded_while(
        lambda state: state[0] < stop,
        lambda state: (state[0] + 1, job.add_block(*state)),
        (start, job.empty()),
        bound,
    )[1]


def _in_threads(job: Job, start: int, stop: int) -> Tally:
    """Compiled code releases the GIL. The chunks, and so the rounding, ignore the core count."""
    if stop - start < 8 or not devices.on_cpu():
        return _fold(job, np.int32(start), np.int32(stop), None)
    # Compiled here, because a new thread does not inherit JAX's settings, such as x64.
    job = jax.device_put(job)
    fold = _fold.lower(job, np.int32(start), np.int32(stop), None).compile()
    step = min(_MAX_BLOCKS_PER_CHUNK, max(2, -(-(stop - start) // 16)))

    def run(first: int) -> Tally:
        return jax.block_until_ready(fold(job, np.int32(first), np.int32(min(first + step, stop))))

    firsts, total = iter(range(start, stop, step)), None
    in_flight = max(1, min(_CHUNKS_IN_FLIGHT, 2**28 // num_bytes(fold.out_info)))
    with Pool(num_cores()) as pool:
        while chunks := list(itertools.islice(firsts, in_flight)):
            for tallies in pool.map(run, chunks):
                total = tallies if total is None else merge(total, tallies)
    return total  # type: ignore[return-value]


@functools.partial(jax.jit, static_argnums=(3, 4))
def _on_devices(job: Job, start: Array, stop: Array, bound: int | None, mesh: Mesh) -> Tally:
    """Each device takes a run of blocks, and every device ends with the merged tallies."""

    def share(job: Job, start: Array, stop: Array) -> Tally:
        step = -((start - stop) // mesh.size)
        first = start + step * lax.axis_index(mesh.axis_names)
        limit = None if bound is None else -(-bound // mesh.size)
        tallies = _fold(job, first, jnp.minimum(first + step, stop), limit)
        return jax.tree.map(lambda x: x[None], tallies)

    if not may_spread(lambda job: _fold(job, 0, 1, 1), job):
        return _fold(job, start, stop, bound)
    same, spread = PartitionSpec(), PartitionSpec(mesh.axis_names)
    shares = jax.shard_map(share, mesh=mesh, in_specs=same, out_specs=spread, check_vma=False)
    stack = jax.tree.map(whole, shares(job, start, stop))
    stack = lax.with_sharding_constraint(stack, NamedSharding(mesh, same))
    total = lax.scan(lambda total, part: (merge(total, part), None), job.empty(), stack)[0]
    return lax.with_sharding_constraint(total, NamedSharding(mesh, same))
