"""A function of a draw, as its parameters move along a line."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.frozen import as_real
from jaxmc.core.moments import flatten
from jaxmc.core.pytree import PyTree, Struct, static

Moving = tuple[bool, ...]
"""For each leaf of a function, whether a derivative is taken in it."""


class Point(NamedTuple):
    """A place on a line, and there the function's entries and their slopes by autodiff."""

    place: Array
    value: Array
    slope: Array


class Line(Struct):
    """A function, and a step for each of its leaves: `None` for one that stands still."""

    function: Any
    steps: list[Any]
    in_reverse: bool = static(default=False)  # a custom_vjp allows no other mode

    @classmethod
    def of(cls, function: Any, moving: Moving, relative: Any, bounded: bool = False) -> Self:
        """Each step is about as large as its parameter, or at least 1 unless it is `relative`.

        If `bounded`, it is no larger than the distance to ±1 from within, as for a probability.
        """
        # Unequal shares, so that an edge at the difference of two parameters moves too.
        shares, steps = np.random.default_rng(0), []
        for leaf, moves in zip(jax.tree.leaves(function), moving, strict=True):
            step = None
            if moves:
                x = lax.stop_gradient(jnp.asarray(leaf))
                signs = shares.choice([-1, 1], x.shape).astype(x.dtype)
                size = jnp.where(x == 0, 1, x * jnp.where(bounded & (abs(x) < 1), 1 - abs(x), 1))
                step = jnp.where(relative, size, signs * (size if bounded else jnp.fmax(abs(x), 1)))
                step *= shares.uniform(0.5, 1, x.shape).astype(x.dtype)
                step = jnp.where(jnp.isfinite(x), step, 0)
            steps.append(step)
        return cls(function, steps)

    def __call__(self, place: Array, draw: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(self.function)
        leaves = [
            leaf if step is None else leaf + place.astype(step.dtype) * step
            for leaf, step in zip(leaves, self.steps, strict=True)
        ]
        return as_real(jax.tree.unflatten(structure, leaves)(draw))

    def with_slope(self, place: Any, draw: PyTree) -> tuple[PyTree, PyTree]:
        place = jnp.asarray(place, jnp.float32)
        if not self.in_reverse:
            return jax.jvp(lambda t: self(t, draw), (place,), (jnp.ones_like(place),))
        slope, value = jax.jacrev(lambda t: (self(t, draw),) * 2, has_aux=True)(place)
        return value, slope

    def at(self, place: Any, draw: PyTree) -> Point:
        value, slope = map(flatten, self.with_slope(place, draw))
        slope = jnp.where(jnp.isfinite(slope), slope, 0).astype(value.dtype)
        return Point(jnp.asarray(place, jnp.float32), value, slope)


def needs_reverse_mode(operations: set[str]) -> bool:
    """Whether a function with these operations has a `custom_vjp`."""
    return any(name.startswith("custom_vjp") for name in operations)
