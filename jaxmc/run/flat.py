"""A position of many leaves as one vector, so that only the user's own code holds each leaf.

Otherwise every loop would carry, select and store each of them, and compiling would take minutes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.pooled import example
from jaxmc.core.pytree import PyTree, Struct, is_float, static
from jaxmc.core.target import Estimated, Target
from jaxmc.mcmc import HMC, MALA, NUTS, Langevin, Microcanonical, RandomWalk, Slice, Underdamped
from jaxmc.run.job import Inputs, Job, Origin

# These show a position to nothing but the target. A subclass might.
_KERNELS = (HMC, Langevin, MALA, Microcanonical, NUTS, RandomWalk, Slice, Underdamped)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies along a last axis. Any other axes lead, and NumPy's arrays stay so."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(like: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(like)
        return Layout(structure, tuple(x.shape for x in leaves))

    def ravel(self, tree: PyTree) -> Any:
        leaves = jax.tree.leaves(tree)
        on_host = all(isinstance(x, np.ndarray | np.generic) for x in leaves)
        return _ravel(self.shapes, leaves, np) if on_host else _ravel_jitted(self.shapes, leaves)

    def unravel(self, vectors: Any) -> PyTree:
        on_host = isinstance(vectors, np.ndarray)
        leaves = (_unravel if on_host else _unravel_jitted)(self.shapes, vectors)
        return jax.tree.unflatten(self.structure, leaves)


class Flat(Struct):
    """The translation between a job and its flat form. Without a `layout` they are the same."""

    layout: Layout | None = static()
    keeps: bool = static()  # whether the draws are other than the positions

    def draws(self, rows: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        """The user's form of some draws and their info."""
        if self.layout is None or self.keeps:
            return rows
        return self.layout.unravel(rows[0]), rows[1]

    def state(self, state: Any) -> Any:
        """The user's form of some states."""
        if self.layout is None:
            return state
        return state.replace(position=self.layout.unravel(state.position))

    def flat_state(self, state: Any) -> Any:
        if self.layout is None:
            return state
        return state.replace(position=self.layout.ravel(state.position))


def flatten(job: Job) -> tuple[Inputs, Flat]:
    """The inputs that the runner works on, and the way back."""
    inputs, target = job.inputs, job.inputs.target
    positions = inputs.start if job.earlier is None else getattr(inputs.start, "position", None)
    leaves = jax.tree.leaves(positions)
    alike = len(leaves) > 1 and len({x.dtype for x in leaves}) == 1 and is_float(leaves[0])
    if not alike or type(inputs.kernel) not in _KERNELS or isinstance(target, Estimated):
        return inputs, Flat(None, True)

    like = positions if job.options.origin is Origin.POINT else example(positions)
    free = like if target.constraints is None else jax.eval_shape(target.unconstrain, like)
    flat = Flat(layout := Layout.of(like), inputs.keep is not None)
    constraints = None if target.constraints is None else ()
    return inputs.replace(
        target=_FlatTarget(_OfVector(target, layout), (), constraints, Layout.of(free)),
        keep=None if inputs.keep is None else _OfVector(inputs.keep, layout),
        start=layout.ravel(positions) if job.earlier is None else flat.flat_state(inputs.start),
    ), flat


class _OfVector(Struct):
    function: Callable[[PyTree], Any]
    layout: Layout = static()

    def __call__(self, vector: Array) -> Any:
        return self.function(self.layout.unravel(vector))


class _FlatTarget(Target):
    """It leaves any constraints to the user's target, which is in `logdensity`."""

    logdensity: Any
    free: Layout = static()

    def __call__(self, position: Array) -> Array:
        return self.logdensity(position)

    def constrain(self, free: Array) -> Array:
        return free if self.constraints is None else self._constrain(free)[0]

    def unconstrain(self, position: Array) -> Array:
        if self.constraints is None:
            return position
        return self.free.ravel(self._ask("unconstrain", position))

    def unconstrained(self) -> Target:
        return Target(_OfVector(self.logdensity.function.unconstrained(), self.free))

    def _constrain(self, free: Array) -> tuple[Array, Any]:
        position, log_jacobian = self.logdensity.function._constrain(self.free.unravel(free))
        return self.logdensity.layout.ravel(position), log_jacobian

    def _is_inside(self, position: Array) -> Array:
        return self._ask("_is_inside", position).all(keepdims=True)

    def _is_beside_bound(self, position: Array) -> Array:
        return self._ask("_is_beside_bound", position)

    def _ask(self, method: str, position: Array) -> Any:
        return getattr(self.logdensity.function, method)(self.logdensity.layout.unravel(position))


def _ravel(shapes: Any, leaves: list[Any], xp: Any = jnp) -> Any:
    leading = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
    pairs = zip(leaves, shapes, strict=True)
    return xp.concatenate([x.reshape(*leading, math.prod(shape)) for x, shape in pairs], -1)


def _unravel(shapes: Any, vectors: Any) -> list[Any]:
    sizes = [math.prod(shape) for shape in shapes]
    if isinstance(vectors, np.ndarray):
        pieces: Any = np.split(vectors, np.cumsum(sizes[:-1]), -1)
    else:
        pieces = lax.split(vectors, sizes, vectors.ndim - 1)
    return [x.reshape(vectors.shape[:-1] + shape) for x, shape in zip(pieces, shapes, strict=True)]


_jitted = functools.partial(jax.jit, static_argnums=0)
_ravel_jitted, _unravel_jitted = _jitted(_ravel), _jitted(_unravel)
