"""What makes two calls the same run, so that a checkpoint of one may resume the other."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import constants_of
from jaxmc.core.pytree import PyTree
from jaxmc.core.target import Target
from jaxmc.storage.encoding import encode
from jaxmc.storage.migrations import structure_of


def digest(tree: PyTree) -> str:
    """A digest of a pytree's leaves."""
    return hashlib.sha256(b"".join(map(encode, jax.tree.leaves(tree)))).hexdigest()


def describe_problem(target: Target, kernel: Any, keep: Any, position: PyTree) -> dict[str, Any]:
    """Digests by name, and under `values` what the functions give at a position."""
    constants = constants_of(lambda f, x, a: f(x, *a), target.logdensity, position, target.args)
    # A plain object keeps its settings in attributes, where no pytree shows them.
    plain = {k: v for k, v in getattr(kernel, "__dict__", {}).items() if not k.startswith("_")}
    settings = [kernel, plain] if jax.tree_util.all_leaves([kernel]) else kernel
    return {
        "kernel": _digest_with_structure(settings),
        "target data": digest([target.args, sorted(map(digest, constants))]),
        "constraint": _digest_with_structure(target.constraints),
        "values": np.asarray(jax.jit(_probe)(target, keep, position)),
    }


def first_difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """The name of a part in which two runs differ."""
    for name in ours | theirs:
        if name != "values" and ours.get(name) != theirs.get(name):
            return name
    # Another processor or version of JAX may round differently.
    tolerance = 64 * np.finfo(ours["values"].dtype).eps
    same = np.allclose(ours["values"], theirs["values"], tolerance, tolerance, equal_nan=True)
    return None if same else "log density or keep function"


def _digest_with_structure(tree: PyTree) -> str:
    structure = encode(structure_of(tree), for_digest=True)
    return digest([hashlib.sha256(structure).hexdigest(), tree])


def _probe(target: Target, keep: Any, position: PyTree) -> jax.Array:
    """Values at the start and beside it, since a start of zeros can hide any change of scale."""

    def shifted(x: jax.Array) -> jax.Array:
        shift = 0.3 * jnp.cos(1.0 + jnp.arange(x.size)).reshape(x.shape)
        return x + shift.astype(x.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    beside = target.constrain(jax.tree.map(shifted, target.unconstrain(position)))
    kept = [] if keep is None else jax.tree.leaves(keep(beside))
    return jnp.stack(
        [target(position), target(beside), sum(jnp.sum(jnp.abs(x * 1.0)) for x in kept)]
    )
