"""Which device does the work of a call, how much it can hold, and under which of JAX's settings."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxmc._compiler import captured, is_concrete, is_staging, is_tracing
from jaxmc.core.promotion import with_usual_promotion

P = ParamSpec("P")
T = TypeVar("T")
_ROOT = Path("/")


def working() -> Any:
    """The device that does the work, or one of those that share it."""
    device = jax.config.jax_default_device
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def on_cpu() -> bool:
    """Whether to choose the strategy that suits a CPU. `jit` traces anew if this changes."""
    # A mesh overrules the default device, and under `jit` it tells only its devices' kind.
    meshed = jax.sharding.get_abstract_mesh().abstract_device
    return (working().platform if meshed is None else meshed.device_kind) == "cpu"


def memory() -> float:
    """The bytes that the working device can hold. A CPU's are the host's."""
    return (working().memory_stats() or {}).get("bytes_limit") or host_memory()


def host_memory() -> float:
    """The bytes that this process can hold: the machine's, or fewer if a cgroup limits them."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    groups = [line.split(":", 2)[1:] for line in _read(_ROOT / "proc/self/cgroup").splitlines()]
    paths = {name: path for names, path in groups for name in names.split(",")}
    for controller, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):  # v2 and v1
        group = Path(paths.get(controller, "").lstrip("/"))
        # Each ancestor's limit binds too, and a container may see its own group as the root.
        for folder in group, *group.parents:
            if (text := _read(_ROOT / "sys/fs/cgroup" / controller / folder / file)).isdigit():
                yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def as_devices(devices: Any) -> list[Any]:
    listed = list(np.ravel(np.asarray(devices, dtype=object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a sequence such as jax.devices(), not {devices!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError("devices lists a device twice. Give each once.")
    return listed


def full_precision(on_known_cpu: bool = False) -> contextlib.AbstractContextManager[Any]:
    """Unless the user chose otherwise. Unasked, a GPU rounds float32 products to three digits.

    A CPU never does, and on JAX 0.12.2 "highest" makes its products up to eight times slower.
    """
    full = "default" if on_known_cpu else "highest"
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or full)


def at_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """For what may run a user's function, but is a part of some larger computation."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with full_precision():
            return function(*args, **kwargs)

    return with_usual_promotion(precise)


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function at full precision, where `devices=` or its arguments say.

    Its loops are compiled even under `disable_jit`, where a run would take hours.
    """

    @with_usual_promotion
    def precise(*args: Any, **kwargs: Any) -> T:
        known = not is_staging() and on_cpu()
        with full_precision(on_known_cpu=known), jax.disable_jit(False):
            return function(*args, **kwargs)

    @functools.wraps(function)
    def entered(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.Array)]
        if any(map(is_split, arrays)):
            # Our own indexing would be ambiguous. A function's data are for it to deal with.
            args, kwargs = jax.tree.map(whole, (args, kwargs), is_leaf=callable)
        chosen = _choose(kwargs.get("devices"), arrays)
        return _call_on(chosen, precise, args, kwargs) if chosen else precise(*args, **kwargs)

    return entered


def _choose(devices: Any, arrays: list[Any]) -> list[Any]:
    """The devices for a call, or none if it can be left to JAX."""
    if devices is not None:
        return as_devices(devices)
    # `jit` does not say where it will run, whatever arrays it closes over.
    if not (placed := list(filter(_is_committed, arrays))) or is_staging():
        return []
    lead = max(placed, key=lambda x: (not x.sharding.is_fully_replicated, x.size))
    return sorted(lead.sharding.device_set, key=lambda device: device.id)


def _call_on(chosen: list[Any], function: Callable[..., T], args: Any, kwargs: Any) -> T:
    local = [x for x in chosen if x.process_index == jax.process_index(x.client)]
    first, before = (local or chosen)[0], working()
    with contextlib.ExitStack() as stack:
        if first != before:  # or `jit` would trace again for the same device
            stack.enter_context(jax.default_device(first))
        if is_tracing():
            return function(*args, **kwargs)
        mesh = jax.sharding.get_mesh()
        if left := not mesh.empty and set(mesh.devices.flat) != set(chosen):
            stack.enter_context(jax.set_mesh(None))

        def is_astray(x: Any) -> bool:
            return x.committed and x.is_fully_replicated and x.sharding.device_set != set(chosen)

        args, kwargs = _change((args, kwargs), is_astray, _uncommitted)
        result = function(*args, **kwargs)
        if left:  # the mesh that we return to takes no array that is committed elsewhere
            return _change(result, lambda x: x.committed and x.is_fully_replicated, _uncommitted)
        if first == before or len(chosen) > 1:
            return result
        # Uncommitted, they would go back to the default device at their first use.
        theirs = set(map(id, jax.tree.leaves((args, kwargs))))
        return _change(
            result,
            lambda x: not x.committed and id(x) not in theirs,
            lambda x: jax.device_put(x, first),
        )


def _change(tree: T, wanted: Callable[[Any], bool], change: Callable[[Any], Any]) -> T:
    """Change some of a tree's arrays. One that occurs twice stays one array."""
    found = {id(x): x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and wanted(x)}
    new = {name: change(x) for name, x in found.items()}
    return jax.tree.map(lambda x: new.get(id(x), x), tree) if new else tree


def _uncommitted(x: Any) -> Any:
    """A copy on the default device, which JAX may move to any other."""
    if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        words = _uncommitted(jax.random.key_data(x))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
    return jax.device_put(x.item() if x.weak_type and not x.ndim else np.asarray(x))


def _is_committed(x: Any) -> bool:
    return is_concrete(x) and x.committed


def is_split(x: Any) -> bool:
    """Whether it is an array that is sharded over a mesh's explicit axes."""
    return isinstance(x, jax.Array) and any(jax.typeof(x).sharding.spec)


def whole(x: Any) -> Any:
    """An array on each device in full, if it `is_split`."""
    if not is_split(x):
        return x
    mesh = x.sharding.mesh if _is_committed(x) else jax.typeof(x).sharding.mesh
    return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec()))


def alike(first: Any, second: Any) -> tuple[Any, Any]:
    """Two arrays with one mesh in their types, as `dynamic_update_slice` demands.

    Constants and NumPy's arrays have none, even where a mesh is set.
    """
    meshes = [jax.typeof(x).sharding.mesh for x in (first, second)]
    for mesh in jax.sharding.get_abstract_mesh(), *meshes:
        if mesh.explicit_axes:  # both, since `vmap` may drop the mesh from either
            return jax.sharding.reshard((first, second), NamedSharding(mesh, PartitionSpec()))
    return first, second


def may_spread(function: Callable[[Any], Any], inputs: Any) -> bool:
    """Whether `shard_map` can run it: not with data that are split or captured on explicit axes."""
    held = captured(function, inputs) if jax.sharding.get_abstract_mesh().explicit_axes else []
    on_axes = any(jax.typeof(x).sharding.mesh.explicit_axes for x in held)
    return not (on_axes or any(map(is_split, jax.tree.leaves(inputs))))
