"""One flat, unconstrained vector as the coordinates of a position."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.devices import at_full_precision
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.core.target import Target, as_target
from jaxmc.core.untraceable import explained


class Chart(Struct):
    """A target seen as a density on ℝᵈ, which is where the continuous kernels work.

    Args:
        target: The target or log density.
        like: A position of floats. Only its structure, shapes and types are used.

    Examples:
        >>> target = jaxmc.Target(lambda p: -p["rate"], constraints=jaxmc.constraints.Positive())
        >>> chart = jaxmc.core.Chart(target, {"rate": jnp.ones(())})
        >>> chart.to_position(jnp.zeros(1))
        {'rate': Array(1., dtype=float32)}
    """

    target: Target
    structure: Any = static()
    layout: tuple[tuple[tuple[int, ...], Any], ...] = static()

    def __init__(self, target: Any, like: PyTree) -> None:
        target = as_target(target)
        free = like if target.constraints is None else jax.eval_shape(target.unconstrain, like)
        leaves, structure = jax.tree.flatten(free)
        layout = tuple((tuple(leaf.shape), leaf.dtype) for leaf in leaves)
        self._set(target=target, structure=structure, layout=layout)

    @property
    def dim(self) -> int:
        """The length of the vector."""
        return sum(math.prod(shape) for shape, _ in self.layout)

    @property
    def dtype(self) -> Any:
        """The vector's type: the widest among the leaves, and at least float32."""
        return jnp.result_type(jnp.float32, *(dtype for _, dtype in self.layout))

    def to_vector(self, position: PyTree) -> Array:
        """The coordinates of a position."""
        leaves = jax.tree.leaves(self.target.unconstrain(position))
        vector = jnp.concatenate([jnp.ravel(leaf).astype(self.dtype) for leaf in leaves])
        bijection = self.target._bijection
        return vector if bijection is None else bijection.inverse(vector)

    def to_position(self, vector: Array) -> PyTree:
        """The position that has these coordinates."""
        return self.target.constrain(self.unravel(self._forward(vector)[0]))

    def logdensity(self, vector: Array) -> Array:
        """The log density of the coordinates, with the constraints' Jacobian."""
        return self._of_free(*self._forward(vector))

    @jax.jit  # so that the target is traced and differentiated once, however often this is used
    @at_full_precision
    def value_and_gradient(self, vector: Array) -> tuple[Array, Array]:
        """The log density of the coordinates, and its gradient."""
        bijection = self.target._bijection
        with explained():
            value, gradient = jax.value_and_grad(self._of_free)(*self._forward(vector))
        return value, gradient if bijection is None else bijection.pull_back(vector, gradient)

    def unravel(self, vector: Array) -> PyTree:
        """Cut a vector into the position's leaves, without constraining them."""
        sizes = [math.prod(shape) for shape, _ in self.layout]
        pieces = jax.lax.split(jnp.asarray(vector), sizes) if len(sizes) > 1 else [vector]
        leaves = [
            piece.reshape(shape).astype(dtype)
            for piece, (shape, dtype) in zip(pieces, self.layout, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def _forward(self, vector: Array) -> tuple[Array, Any]:
        bijection = self.target._bijection
        return (vector, None) if bijection is None else bijection.forward(vector)

    def _of_free(self, free: Array, log_jacobian: Any) -> Array:
        value = self.target.unconstrained()(self.unravel(free))
        return value if log_jacobian is None else value + log_jacobian.astype(value.dtype)


def largest_scale(dtype: Any) -> float:
    """The range of the scales that can be learned: their squares must be summed safely."""
    return 1e60 if dtype == jnp.float64 else 1e15


def magnitude_of(vector: Array) -> Array:
    """A size for each coordinate: at least 1, unless it is so small as to suggest other units."""
    size = jnp.abs(vector)
    tiny = (size > 1 / largest_scale(size.dtype)) & (size < 1e-6)
    return jnp.where(tiny, size, jnp.maximum(size, 1))
