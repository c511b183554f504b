"""What all ensemble kernels share: a state of many walkers, and the checks on them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete
from jaxmc.core.chart import Chart
from jaxmc.core.checks import as_count, as_key, check_memory
from jaxmc.core.position import as_floats, as_position
from jaxmc.core.pytree import PyTree, cast_like, named_leaves, static, take
from jaxmc.ensemble.placement import affine_rank, scatter
from jaxmc.mcmc.bases.continuous import ContinuousKernel, Point


class EnsembleKernel(ContinuousKernel):
    """Base of the kernels whose state is a `Point` with a leading walker axis."""

    num_walkers: int | None = static(default=None)
    _: dataclasses.KW_ONLY
    walkers: PyTree = None
    # Of `walkers`. It is static because `init` runs under jit, and only there is d known.
    _rank: int | None = static(default=None, init=False, repr=False)
    has_walkers = True

    def __post_init__(self) -> None:
        count = None if self.num_walkers is None else as_count("num_walkers", self.num_walkers, 4)
        if self.walkers is not None:
            walkers = as_floats(as_position(self.walkers, "walkers"))
            count = _count(walkers, count)
            self._set(walkers=walkers, _rank=_rank(walkers) if is_concrete(walkers) else None)
        if count is not None and count % 2:
            raise ValueError(
                f"The walkers move in two equal halves, so num_walkers must be even, not {count}."
            )
        self._set(num_walkers=count)

    def init(self, key: Array, target: Any, position: PyTree) -> Any:
        key, position = as_key(key), as_floats(position)
        chart = Chart(target, position)
        count = self._get_num_walkers(chart)
        if self.walkers is None:
            vectors = scatter(key, chart, chart.to_vector(position), count)
        else:
            vectors = jax.vmap(chart.to_vector)(self._get_walkers(position, chart.dim))
        state = self._evaluate_all(chart, vectors)
        spans = affine_rank(lax.stop_gradient(vectors)) == chart.dim
        state = state.replace(logdensity=jnp.where(spans, state.logdensity, jnp.nan))
        if is_concrete(state.logdensity) and not np.all(np.isfinite(np.asarray(state.logdensity))):
            raise ValueError(
                "The walkers must span the space, and the log density must be finite at each. "
                "Start further inside the support, or give other `walkers`."
            )
        return self.guard(state, state.logdensity)

    def refresh(self, key: Array, target: Any, state: Any, position: PyTree) -> Any:
        """The state with the walkers at `position`, or around it if it has no walker axis."""
        if leaf_shapes(position) != leaf_shapes(state.position):
            return self.init(key, target, position)
        chart = Chart(target, take(position, 0))
        point = self._evaluate_all(chart, jax.vmap(chart.to_vector)(position))
        return self.guard(state.replace(**vars(point)), point.logdensity)

    def locate(self, state: Any) -> tuple[Array, None]:
        return jnp.mean(state.vector, 0), None

    def _evaluate_all(self, chart: Chart, vectors: Array) -> Point:
        return jax.vmap(lambda vector: self.evaluate(chart, vector))(vectors)

    def _get_num_walkers(self, chart: Chart) -> int:
        dim = chart.dim
        count = self.num_walkers or 2 * dim + 16
        # With four walkers in the plane, moves along differences conserve an area.
        if count < (fewest := 6 if dim == 2 else max(2 * dim, 4)):
            raise ValueError(
                f"{count} walkers are too few for {dim} dimensions. "
                f"Use at least {fewest}, or leave num_walkers unset. If position holds all "
                "your walkers, pass them to the kernel as `walkers`, and one of them as position."
            )
        size = 4 * count * dim * chart.dtype.itemsize
        check_memory(f"{count} walkers", size, "Use fewer, or a kernel from jaxmc.mcmc.")
        return count

    def _get_walkers(self, position: PyTree, dim: int) -> PyTree:
        if (given := leaf_shapes(take(self.walkers, 0))) != (wanted := leaf_shapes(position)):
            raise ValueError(
                f"Each of the walkers has the shapes {given}, but position has {wanted}. "
                "Pass one walker as position: it sets the structure and the types."
            )
        if self._rank is not None and self._rank < dim:
            raise ValueError(
                f"The walkers span only {self._rank} of {dim} dimensions, and no move can leave "
                "that subspace. Add a little independent noise to each, or leave walkers unset."
            )
        return cast_like(self.walkers, position)


def leaf_shapes(tree: PyTree) -> dict[str, tuple[int, ...]]:
    """The shape of each leaf, by name."""
    return {name: np.shape(leaf) for name, leaf in named_leaves(tree)}


def _count(walkers: PyTree, num_walkers: int | None) -> int:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(walkers)}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            f"All leaves of walkers need the same leading walker axis, "
            f"but their shapes are {leaf_shapes(walkers)}."
        )
    ((count,),) = lengths
    if num_walkers not in (None, count):
        raise ValueError(f"num_walkers is {num_walkers}, but walkers holds {count}. Give only one.")
    return count


def _rank(walkers: PyTree) -> int:
    leaves = [np.asarray(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(walkers)]
    rows = np.concatenate(leaves, 1, dtype=jnp.result_type(jnp.float32, *leaves))
    if not np.all(np.isfinite(rows)):
        raise ValueError("walkers holds a NaN or an infinity. Every walker must be a finite point.")
    return int(affine_rank(rows))
