"""Many small arrays as a few flat ones, which an accelerator moves with few kernels."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.core.pytree import PyTree, is_float

Packed = tuple[list[Any], list[Any]]  # the flat arrays, and the leaves that were left as they are


class Packing:
    """One flat array for each type among a pytree's leaves. Flags join the floats.

    Args:
        like: A pytree of arrays or their shapes.
        axes: How many of their leading axes, such as that of the chains, are not flattened. The
            methods take any others in their place.
        largest: Leaves with more entries than this, beyond those axes, are left as they are.
    """

    def __init__(self, like: PyTree, axes: int = 0, largest: float = math.inf) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._shapes, self._types = [x.shape[axes:] for x in leaves], [x.dtype for x in leaves]
        self._loose = [i for i, shape in enumerate(self._shapes) if math.prod(shape) > largest]
        floats = next((x.dtype for x in leaves if is_float(x)), bool)
        self._groups: dict[Any, list[int]] = {}
        for i in sorted(set(range(len(leaves))) - set(self._loose)):
            kind = floats if self._types[i] == np.bool_ else self._types[i]
            self._groups.setdefault(kind, []).append(i)

    def pack(self, tree: PyTree) -> Packed:
        leaves = jax.tree.leaves(tree)

        def flat(i: int, kind: Any) -> Any:
            leaf, shape = _as_type(leaves[i], kind), self._shapes[i]
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))

        flats = [[flat(i, kind) for i in group] for kind, group in self._groups.items()]
        return [jnp.concatenate(parts, -1) for parts in flats], [leaves[i] for i in self._loose]

    def unpack(self, packed: Packed) -> PyTree:
        leaves = dict(zip(self._loose, packed[1], strict=True))
        for flat, group in zip(packed[0], self._groups.values(), strict=True):
            pieces = lax.split(flat, [math.prod(self._shapes[i]) for i in group], flat.ndim - 1)
            for i, piece in zip(group, pieces, strict=True):
                leaves[i] = _as_type(piece, self._types[i]).reshape(
                    flat.shape[:-1] + self._shapes[i]
                )
        return jax.tree.unflatten(self._structure, [leaves[i] for i in range(len(leaves))])


def _as_type(array: Any, kind: Any) -> Any:
    return array if array.dtype == kind else array.astype(kind)  # which a key would refuse
