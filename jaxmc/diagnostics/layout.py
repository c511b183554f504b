"""From a user's draws to blocks with the axes (parameter, chain, draw, walker), and back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.batch import Batchable
from jaxmc.core.position import _is_list_of_numbers
from jaxmc.core.pytree import PyTree, named_leaves
from jaxmc.core.status import Status, unreliable_if
from jaxmc.diagnostics.arrays import AnyArray, as_float, namespace

# Numbers in one block of host work: few enough to stay in the processor's cache.
_BLOCK_SIZE = 2**16


@dataclasses.dataclass(frozen=True)
class Draws:
    """A pytree of draws whose leaves all have the leading axes (chain, draw, walker).

    Plain chains have one walker. `run` is the result that they came from, if any.
    """

    tree: PyTree
    num_chains: int
    num_draws: int
    num_walkers: int
    run: Any = None
    doubtful: Any = False

    @property
    def status(self) -> Any:
        """That of the run, which is costly to judge, or worse if the draws are `doubtful`."""
        return unreliable_if(getattr(self.run, "status", Status.OK.value), self.doubtful)

    @property
    def num_parameters(self) -> int:
        return sum(math.prod(leaf.shape[3:]) for leaf in jax.tree.leaves(self.tree))

    def map(self, statistic: Callable[[AnyArray], Any], each: Callable[..., Any] = map) -> Any:
        """Apply a statistic of blocks to every leaf.

        The statistic returns an array, or a tuple of them, with a leading parameter axis. The
        result is a pytree, or a tuple of them, in which that axis has the leaf's own shape.
        `each` maps over the blocks of a concrete leaf, and may be a thread pool's `map`.
        """
        leaves, structure = jax.tree.flatten(self.tree)
        if is_concrete(leaves) or len(leaves) == 1:
            results = [_map_leaf(statistic, leaf, each) for leaf in leaves]
        else:
            results = _parted(_map_leaf(statistic, joined(leaves, 3), each), leaves)
        if isinstance(results[0], tuple):
            return tuple(jax.tree.unflatten(structure, x) for x in zip(*results, strict=True))
        return jax.tree.unflatten(structure, results)

    def map_curve(self, statistic: Callable[[AnyArray], Any]) -> Any:
        """As `map`, for arrays with the axes (parameter, point). The point axis is put first."""
        return jax.tree.map(lambda x: namespace(x).moveaxis(x, -1, 0), self.map(statistic))

    def pool(self) -> PyTree:
        """The draws along one leading axis."""
        size = self.num_chains * self.num_draws * self.num_walkers
        return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[3:]), self.tree)

    def require_concrete(self, caller: str) -> None:
        if not is_concrete(self.tree):
            raise TypeError(
                f"{caller} needs concrete draws. Call it outside jit and vmap, "
                "or use mean_estimate, ess and rhat, which can be traced."
            )

    def describe(self, flags: PyTree) -> str:
        """Name the first few parameters whose flag is set. The string is empty if none is."""
        found = np.flatnonzero(flatten(flags))
        names = self.names() if len(found) else []
        more = f" and {len(found) - 3} more" if len(found) > 3 else ""
        return ", ".join(names[index] for index in found[:3]) + more

    def names(self) -> list[str]:
        """A name for each scalar parameter, such as `theta[0, 2]`."""
        return [
            f"{name}{list(index)}" if index else name
            for name, leaf in named_leaves(self.tree)
            for index in np.ndindex(leaf.shape[3:])
        ]


def is_result(value: Any) -> bool:
    """Whether this is what `jaxmc.sample` returns."""
    return hasattr(value, "draws") and hasattr(value, "has_walkers")


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """Make real arrays of the leaves, in their own types. A list of numbers is one leaf."""
    tree = jax.tree.map(lambda leaf: _as_array(name, leaf), tree, is_leaf=_is_list_of_numbers)
    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} holds no arrays.")
    return tree


def as_draws(draws: Any, walkers: bool = False, name: str = "draws") -> Draws:
    """Check an array, a pytree or a `Result`. Vectors alone are taken as one chain."""
    if isinstance(draws, Batchable):
        draws._require_one("This function")
    if is_result(draws):
        chains = as_draws(draws.draws, draws.has_walkers, name)
        return dataclasses.replace(chains, run=draws)
    tree = as_arrays(draws, name)
    leaves = named_leaves(tree, name)
    if not walkers and all(leaf.ndim == 1 for _, leaf in leaves):
        return as_draws(jax.tree.map(lambda leaf: leaf[None], tree), name=name)
    rank, axes = (3, "(chain, draw, walker)") if walkers else (2, "(chain, draw)")
    first_name, first = leaves[0]
    for label, leaf in leaves:
        if leaf.ndim < rank or 0 in leaf.shape[:rank]:
            raise ValueError(
                f"{name} needs the leading axes {axes}, none of them empty, "
                f"but {label} has shape {leaf.shape}."
            )
        if leaf.shape[:rank] != first.shape[:rank]:
            raise ValueError(
                f"All leaves of {name} must share the leading axes {axes}, but {first_name} has "
                f"shape {first.shape} and {label} has shape {leaf.shape}. "
                "For a single chain, add an axis with x[None]."
            )
    if not walkers:
        tree = jax.tree.map(lambda leaf: leaf[:, :, None], tree)
    return Draws(tree, *jax.tree.leaves(tree)[0].shape[:3])


def flatten(tree: PyTree) -> AnyArray:
    """All the numbers of a pytree, in the order of `Draws.names`."""
    xp = namespace(tree)
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def joined(tree: PyTree, axes: int) -> PyTree:
    """Traced leaves side by side after their leading `axes`, so that a check compiles only once."""
    leaves = jax.tree.leaves(tree)
    if is_concrete(leaves) or len(leaves) == 1:
        return tree
    columns = [x.reshape(*x.shape[:axes], math.prod(x.shape[axes:])) for x in leaves]
    return jnp.concatenate([jnp.asarray(as_float(x.real)) for x in columns], -1)


def _parted(found: Any, leaves: list[AnyArray]) -> list[Any]:
    """The statistics of leaves that were `joined`, for each leaf."""
    shapes = [x.shape[3:] for x in leaves]
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [
        jax.tree.map(lambda x, a=a, b=b, shape=shape: x[a:b].reshape(shape + x.shape[1:]), found)
        for a, b, shape in zip(ends, ends[1:], shapes, strict=False)
    ]


def pooled(block: AnyArray) -> AnyArray:
    """All the draws of each parameter in one row."""
    return block.reshape(len(block), -1)


def walker_mean(block: AnyArray) -> AnyArray:
    """The series that an ensemble contributes as one chain: (parameter, chain, draw)."""
    return block[..., 0] if block.shape[-1] == 1 else block.mean(axis=-1)


def halves(block: AnyArray) -> AnyArray:
    """Split each chain in two, dropping the middle draw of an odd number."""
    size, num_chains, length, num_walkers = block.shape
    half = length // 2
    if length % 2:
        block = namespace(block).concatenate([block[:, :, :half], block[:, :, half + 1 :]], axis=2)
    return block.reshape(size, 2 * num_chains, half, num_walkers)


def where_meaningful(block: AnyArray, value: AnyArray) -> AnyArray:
    """NaN for the parameters whose draws are all equal or not all finite."""
    xp = namespace(block, value)
    low, high = pooled(block).min(axis=1), pooled(block).max(axis=1)
    meaningful = xp.isfinite(low) & xp.isfinite(high) & (low < high)
    return xp.where(meaningful.reshape(-1, *[1] * (value.ndim - 1)), value, np.nan)


def undefined(block: AnyArray) -> AnyArray:
    """NaN for every parameter."""
    return namespace(block).full(len(block), np.nan, block.dtype)


def _map_leaf(statistic: Callable[[AnyArray], Any], leaf: AnyArray, each: Any) -> Any:
    xp = namespace(leaf)
    axes, shape = leaf.shape[:3], leaf.shape[3:]
    size = math.prod(shape)
    columns = xp.moveaxis(leaf.reshape(*axes, size), -1, 0) if size else xp.zeros((1, *axes))
    if xp is jnp:
        parts = [statistic(as_float(columns))]
    else:
        step = max(1, _BLOCK_SIZE // math.prod(axes))

        def of_block(start: int) -> Any:
            with np.errstate(all="ignore"):
                return statistic(np.ascontiguousarray(columns[start : start + step], np.float64))

        parts = list(each(of_block, range(0, len(columns), step)))

    def join(*pieces: AnyArray) -> AnyArray:
        whole = namespace(pieces).concatenate(pieces)[:size]
        return whole.reshape(shape + whole.shape[1:])[()]

    return jax.tree.map(join, *parts)


def _as_array(name: str, leaf: Any) -> AnyArray:
    array = np.asarray(leaf) if is_concrete(leaf) else jnp.asarray(leaf)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (np.floating, np.integer, np.bool_)):
        raise TypeError(f"{name} must hold real numbers, but a leaf has type {array.dtype}.")
    return array
