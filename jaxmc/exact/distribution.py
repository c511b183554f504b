"""What the exact samplers share: batches, checks, and the use of other libraries' laws."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.checks import as_count, as_key, check_callable, check_memory
from jaxmc.core.closures import as_pytree_function, call_held, held, hold, refreshed
from jaxmc.core.devices import entry_point
from jaxmc.core.position import as_position
from jaxmc.core.pytree import PyTree, Struct, is_float, named_leaves, num_bytes, static
from jaxmc.core.traces import UserCode

Shape = tuple[int, ...]


class Distribution(Struct):
    """A law that can be drawn from and evaluated. Its parameters are pytree leaves.

    A draw that fails raises a `ValueError`. Under `jit` it is NaN instead, or the most negative
    integer of its type.

    Examples:
        >>> law = jaxmc.exact.Ball(2)
        >>> points = law.sample(jax.random.key(0), 5)
        >>> points.shape, law.log_prob(points).shape
        ((5, 2), (5,))
    """

    _failure = "Check that the parameters are in range and that no function returns NaN."

    @entry_point
    def sample(self, key: Array, shape: int | Shape = ()) -> PyTree:
        """One draw, or independent draws along leading axes of the given shape."""
        key = as_key(key)
        shape = tuple(as_count("shape", n) for n in (shape if np.ndim(shape) else [shape]))  # type: ignore[union-attr]
        check_room(self, math.prod(shape))
        draws = _sample(refreshed(self), key, shape)
        if is_concrete(draws) and any(map(_has_failed, jax.tree.leaves(draws))):
            raise ValueError(f"A draw from {type(self).__name__} failed. {self._failure}")
        return draws

    @entry_point
    def log_prob(self, x: PyTree) -> Array:
        """The log density or log mass at a point, or at each point along leading axes."""
        return _log_prob(refreshed(self), as_position(x, "x"))

    def _draw(self, key: Array) -> PyTree:
        raise NotImplementedError

    def _draw_many(self, key: Array, n: int) -> PyTree:
        return jax.vmap(self._draw)(noise.fold_in(key, jnp.arange(n)))

    def _logdensity(self, x: PyTree) -> Array:
        raise NotImplementedError

    def _is_singular(self) -> Any:
        """Whether the law lives on a surface, so that its density is not one per unit volume."""
        return False


class _Foreign(Distribution):
    """Another library's distribution, whose parameters stay leaves if it is a pytree."""

    tree: PyTree
    opaque: UserCode | None = static()

    @property
    def law(self) -> Any:
        return held(self.tree, self.opaque)

    def _draw(self, key: Array) -> PyTree:
        return call_held(self.tree, self.opaque, _foreign_draw, key)

    def _logdensity(self, x: PyTree) -> Array:
        return call_held(self.tree, self.opaque, _foreign_logdensity, x)


def _foreign_draw(law: Any, key: Array) -> PyTree:
    return jax.tree.map(jnp.asarray, law.sample(key))


def _foreign_logdensity(law: Any, x: PyTree) -> Array:
    value, support = jnp.sum(law.log_prob(x)), getattr(law, "support", None)
    # Outside the support NumPyro may extend its formula instead of returning -inf.
    if hasattr(support, "event_dim"):
        return jnp.where(jnp.all(support(x)), value, -jnp.inf)  # type: ignore[misc]
    return value


def as_distribution(name: str, law: Any) -> Distribution:
    """Accept any object that has `sample` and `log_prob`."""
    if isinstance(law, Distribution):
        return refreshed(law)
    if isinstance(law, type) or not (hasattr(law, "sample") and hasattr(law, "log_prob")):
        raise TypeError(
            f"{name} must be a distribution, an object with sample(key) and log_prob(x), "
            f"but it is {law!r}."
        )
    return _Foreign(*hold(law))


def unwrap(law: Distribution) -> Any:
    """The object that was given to `as_distribution`."""
    return law.law if isinstance(law, _Foreign) else law


def as_function(name: str, function: Any) -> Callable[..., Any]:
    """A user's function as a pytree."""
    check_callable(name, function)
    return as_pytree_function(function)


def event(law: Distribution) -> PyTree:
    """The shapes and types of one draw."""
    return _sample.eval_shape(law, jax.eval_shape(jax.random.key, 0), ())


def check_room(law: Distribution, n: int) -> None:
    """Refuse more draws than can be indexed or stored."""
    remedy = "Draw in batches, or average without storing by jaxmc.estimate."
    if n > 2**30:
        raise ValueError(f"{n:,} draws were asked for, and the limit is 2**30 a call. {remedy}")
    if n > 1:
        check_memory(f"{n:,} draws", n * num_bytes(event(law)), remedy)


def float_type(*trees: PyTree) -> Any:
    """The float type of some parameters: at least float32, and JAX's default if they set none."""
    dtype = jnp.result_type(float, *jax.tree.leaves(trees))
    return jnp.promote_types(dtype, jnp.float32)


def spoil(failed: Any, draws: PyTree) -> PyTree:
    """Mark draws as failed, where `failed` holds."""

    def mark(leaf: Array) -> Array:
        if leaf.dtype == bool:
            return leaf
        return jnp.where(failed, jnp.nan if is_float(leaf) else jnp.iinfo(leaf.dtype).min, leaf)

    return jax.tree.map(mark, draws)


def is_spoiled(draw: PyTree) -> Array:
    """Whether a draw bears the mark of `spoil`."""

    def marked(leaf: Array) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.signedinteger):
            return jnp.any(leaf == jnp.iinfo(leaf.dtype).min)
        return jnp.any(jnp.isnan(leaf))

    return functools.reduce(jnp.logical_or, map(marked, jax.tree.leaves(draw)))


def _has_failed(leaf: Array) -> bool:
    lowest = np.asarray(leaf).min(initial=0)
    if lowest.dtype.kind == "i":
        return lowest == np.iinfo(lowest.dtype).min
    return np.isnan(lowest)


@functools.partial(jax.jit, static_argnames="shape")
def _sample(law: Distribution, key: Array, shape: Shape) -> PyTree:
    if not shape:
        return law._draw(key)
    draws = law._draw_many(key, math.prod(shape))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), draws)


@jax.jit
def _log_prob(law: Distribution, x: PyTree) -> Array:
    like = event(law)
    structure: Any = jax.tree.structure(like)
    if structure != jax.tree.structure(x):
        raise ValueError(f"x must have the structure of a draw, {like}, but it is {x}.")
    x = jax.tree.map(lambda a, b: a.astype(float_type(a, b)) if is_float(b) else a, x, like)
    pairs = list(zip(named_leaves(x), jax.tree.leaves(like), strict=True))
    (_, first), one = pairs[0]
    batch = first.shape[: max(first.ndim - one.ndim, 0)]
    for (name, leaf), one in pairs:
        if leaf.shape != batch + one.shape:
            raise ValueError(
                f"{name} has shape {leaf.shape}, but a draw has shape {one.shape}. "
                "Put any batch axes first, the same in every leaf."
            )
    logdensity = law._logdensity
    for _ in batch:
        logdensity = jax.vmap(logdensity)
    return logdensity(x)
