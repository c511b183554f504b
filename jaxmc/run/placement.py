"""Where blocks of chains run: on the threads of one device, or across several devices."""

import collections
import concurrent.futures
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._compiler import Program, call_loop, compile_quickly
from jaxmc.core import devices
from jaxmc.core.checks import num_cores
from jaxmc.core.devices import as_devices, may_spread, whole, working
from jaxmc.core.pytree import PyTree, identity, is_key
from jaxmc.core.threads import Pool
from jaxmc.run.job import Inputs, Job, Options
from jaxmc.run.sampler import some_state
from jaxmc.run.task import kept

Compiled = Callable[..., Any]
Args = tuple[Any, ...]
_WORTH_OPTIMISING = 2**16


@functools.cache
def threads() -> Pool:
    return Pool(max(num_cores(), 3))


class OneDevice:
    """One device. A CPU's chains are cut into equal blocks, which its cores share out."""

    in_charge = True

    def __init__(self, device: Any, num_chains: int, pinned: bool) -> None:
        self.on_cpu, self._device = devices.on_cpu(), device if pinned else None
        cores = num_cores() if self.on_cpu else 1
        counts = [n for n in range(1, min(4 * cores, num_chains) + 1) if num_chains % n == 0]
        self.num_blocks = min(counts, key=lambda n: -(-n // cores) / n)
        self.block_size = self.local_size = num_chains // self.num_blocks
        self._workers = min(cores, self.num_blocks)
        self.key: Any = (device, pinned, self.num_blocks, self.on_cpu)

    def put(self, tree: PyTree, by_chain: bool = False) -> PyTree:
        """Place arrays on the device."""
        return jax.device_put(tree, self._device)

    def get(self, tree: PyTree) -> PyTree:
        """Fetch arrays. On a CPU they are views, which must not outlive a donation."""
        if not self.on_cpu:  # start every copy before waiting for the first
            for leaf in jax.tree.leaves(tree):
                if isinstance(leaf, jax.Array) and not is_key(leaf):
                    leaf.copy_to_host_async()
        return jax.tree.map(_to_host, tree)

    def agree(self, value: int) -> int:
        """A number on which all processes can act together."""
        return value

    def prepare(
        self, function: Compiled, args: Args, num_shared: int, donate: Args = (), hot: bool = True
    ) -> tuple[PyTree, Callable[[], Compiled]]:
        """The shapes of a block function's output, and a function that finishes compiling it.

        The first `num_shared` arguments are the same for all chains. A function that is not `hot`
        runs only once, so it is optimised less.
        """
        program = Program(function, *args, on_cpu=self.on_cpu)
        return program.output, program.lower(donate, hot)

    def prepare_pooled(self, function: Compiled, args: tuple[Any, ...]) -> Callable[[], Compiled]:
        """As `prepare`, for a function whose last argument and last result hold all the chains."""
        # On small arrays, optimising its operations costs seconds and saves a millisecond.
        small = self.on_cpu and sum(x.size for x in jax.tree.leaves(args)) < _WORTH_OPTIMISING
        lowered = jax.jit(function).lower(*args)
        return functools.partial(compile_quickly, lowered) if small else lowered.compile

    def each(self, work: Callable[[int], Any]) -> list[Any]:
        """Call `work` with the index of every block. Compiled code releases the GIL."""
        results, waiting = [None] * self.num_blocks, iter(range(self.num_blocks))
        x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device

        def share_work() -> None:
            with jax.enable_x64(x64), jax.default_device(device):
                for index in waiting:
                    results[index] = work(index)

        others = [threads().submit(share_work) for _ in range(self._workers - 1)]
        try:
            share_work()
        except Exception:  # no thread may go on calling the user's code
            collections.deque(waiting, maxlen=0)
            concurrent.futures.wait([other for other in others if not other.cancel()])
            raise
        for other in others:
            if not other.cancel():
                other.result()
        return results


class ManyDevices(OneDevice):
    """One block, sharded by chain if `spreads`, and else left to XLA to partition."""

    def __init__(self, mesh: Mesh, num_chains: int, spreads: bool) -> None:
        self.on_cpu = devices.on_cpu()
        self._mesh = mesh
        self._spreads = spreads
        self.num_blocks, self.block_size, self._workers = 1, num_chains, 1
        self.local_size = num_chains // mesh.size if spreads else num_chains
        self.in_charge = jax.process_index() == mesh.devices.flat[0].process_index
        self.key = (mesh, spreads, self.on_cpu, jax.sharding.get_abstract_mesh())
        self._everywhere = NamedSharding(mesh, PartitionSpec())
        self._by_chain = NamedSharding(mesh, PartitionSpec(*[mesh.axis_names] * spreads))
        caches = jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir
        if caches and self.on_cpu and mesh.is_multi_process and not spreads:
            warnings.warn(
                "JAX's persistent cache can hang a run whose CPU processes share data or walkers. "
                "Set JAX_ENABLE_COMPILATION_CACHE=false for this run.",
                stacklevel=2,
            )

    def put(self, tree: PyTree, by_chain: bool = False) -> PyTree:
        sharding = self._by_chain if by_chain else self._everywhere

        def put(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1:
                if self._spreads or leaf.sharding.is_fully_replicated:
                    return jax.device_put(leaf, sharding)
                return jax.device_put(leaf, NamedSharding(self._mesh, leaf.sharding.spec))  # type: ignore[attr-defined]
            return jax.device_put(_to_host(jax.device_put(leaf)), sharding)

        return jax.tree.map(put, tree)

    def get(self, tree: PyTree) -> PyTree:
        if self._mesh.is_multi_process:
            tree = jax.jit(identity, out_shardings=self._everywhere)(tree)
        return super().get(tree)

    def agree(self, value: int) -> int:
        if not self._mesh.is_multi_process:
            return value
        # Each device offers its own process's number, and that of the first device wins.
        each = NamedSharding(self._mesh, PartitionSpec(self._mesh.axis_names))
        offer = np.array([value], np.int32)
        return int(
            self.get(jax.make_array_from_callback((self._mesh.size,), each, lambda _: offer))[0]
        )

    def prepare(
        self, function: Compiled, args: Args, num_shared: int, donate: Args = (), hot: bool = True
    ) -> tuple[PyTree, Callable[[], Compiled]]:
        if self._spreads:
            spec = self._by_chain.spec
            function = jax.shard_map(
                functools.partial(call_loop, function),
                mesh=self._mesh,
                in_specs=(PartitionSpec(),) * num_shared + (spec,) * (len(args) - num_shared),
                out_specs=spec,
                check_vma=False,
            )
        args = (
            *self._typed(args[:num_shared], self._everywhere),
            *self._typed(args[num_shared:], self._by_chain),
        )
        traced = jax.jit(function, donate_argnums=donate, out_shardings=self._by_chain).trace(*args)
        return traced.out_info, traced.lower().compile

    def prepare_pooled(self, function: Compiled, args: tuple[Any, ...]) -> Callable[[], Compiled]:
        args = *self._typed(args[:-1], self._everywhere), self._typed(args[-1], self._by_chain)
        shardings = (self._everywhere, self._by_chain)

        def gathered(*args: Any) -> Any:
            # One round of communication, after which every device does the same small sums.
            chains = jax.lax.with_sharding_constraint(
                jax.tree.map(whole, args[-1]), self._everywhere
            )
            return jax.lax.with_sharding_constraint(function(*args[:-1], chains), self._everywhere)

        return jax.jit(gathered, out_shardings=shardings).lower(*args).compile

    def spread_walkers(self, state: PyTree) -> PyTree:
        """Ask XLA to share one chain's walkers among the devices."""
        count = len(jax.tree.leaves(state.position)[0])
        if count % self._mesh.size:
            raise ValueError(
                f"Neither the chains nor the {count} walkers divide evenly among {self._mesh.size} "
                "devices. Change num_chains or num_walkers."
            )
        sharding = NamedSharding(self._mesh, PartitionSpec(self._mesh.axis_names))
        spread = functools.partial(jax.lax.with_sharding_constraint, shardings=sharding)
        return jax.tree.map(lambda x: spread(x) if x.shape[:1] == (count,) else x, state)

    @staticmethod
    def _typed(tree: PyTree, sharding: NamedSharding) -> PyTree:
        def typed(x: Any) -> Any:
            weak = getattr(x, "weak_type", False)
            shape = jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding, weak_type=weak)
            return x if isinstance(x, jax.Array) else shape

        return jax.tree.map(typed, tree)


def choose(
    devices: Sequence[Any] | None, job: Job
) -> tuple[OneDevice, Callable[[PyTree], PyTree] | None]:
    """The placement of a run, and a constraint on each chain's state if it needs one."""
    inputs, num_chains = job.inputs, job.options.num_chains
    data, has_walkers = (inputs.target, inputs.keep, inputs.kernel), inputs.kernel.has_walkers
    arrays = [x for x in jax.tree.leaves(data) if isinstance(x, jax.Array) and x.committed]
    sharded = [x.sharding for x in arrays if not x.sharding.is_fully_replicated]
    if sharded and devices is not None:
        raise ValueError(
            "The target's data are sharded, so every chain uses all their devices. "
            "Leave devices unset, or give data that are not sharded."
        )
    # The user's function may name the axes of a mesh that is set, or close over arrays on it.
    mesh = None if jax.sharding.get_abstract_mesh().empty else jnp.zeros(()).sharding.mesh  # type: ignore[attr-defined]
    if devices is None:
        if sharded and mesh is None:
            theirs = sharded[0].mesh  # type: ignore[attr-defined]
            mesh = Mesh(theirs.devices, theirs.axis_names)
        if mesh is None:
            return OneDevice(working(), num_chains, pinned=bool(arrays)), None
        return ManyDevices(mesh, num_chains, spreads=False), None

    devices = as_devices(devices)
    if len(devices) == 1 and mesh is None:
        return OneDevice(devices[0], num_chains, pinned=True), None
    spreads = num_chains % len(devices) == 0
    if not (spreads or has_walkers):
        raise ValueError(
            f"num_chains is {num_chains}, which {len(devices)} devices cannot share evenly. "
            "Make it a multiple of their number."
        )
    mesh = Mesh(np.array(devices), ("chain",)) if mesh is None else mesh
    step = functools.partial(_one_step, job.options)
    placement = ManyDevices(mesh, num_chains, spreads and may_spread(step, inputs))
    # On explicit axes, one walker could not look up another.
    return placement, None if spreads or mesh.explicit_axes else placement.spread_walkers


def _one_step(options: Options, inputs: Inputs) -> PyTree:
    """All the user's code that a run calls."""
    state = some_state(options, inputs)
    return kept(inputs, inputs.kernel.step(jax.random.key(0), inputs.target, state)[0].position)


def _to_host(leaf: Any) -> Any:
    return leaf if is_key(leaf) else np.asarray(leaf)
