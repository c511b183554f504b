"""NUTS's U-turn tests, for a subtree that is built one state at a time.

A subtree must be tested as recursion would test it: each aligned run of 2ᵏ states, when it ends.
State n leaves a checkpoint in slot popcount(n), which lasts while a run that starts at n is open.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.devices import alike
from jaxmc.core.pytree import select, take


class Run(NamedTuple):
    """Consecutive states, by their first and last momenta and the sum of all their momenta."""

    first: Array
    last: Array
    total: Array


class Criterion(NamedTuple):
    """When a run has turned: its total momentum opposes that at either end.

    Runs of fewer than 2^min_depth states are not tested. With `early`, the total leaves that end
    out, which sees a turn coming one state ahead.
    """

    min_depth: Any
    early: Any

    def on_joining(self, a: Run, b: Run) -> Array:
        """Whether run a followed by run b has turned, as a whole or across the seam.

        The two tests across the seam catch turns that the first misses on near-Gaussian targets.
        """
        return (
            self._turned(Run(a.first, b.last, a.total + b.total))
            | self._turned(Run(a.first, b.first, a.total + b.first))
            | self._turned(Run(a.last, b.last, b.total + a.last))
        )

    def _turned(self, run: Run) -> Array:
        first, last = (jnp.sum((run.total - self.early * end) * end) for end in run[:2])
        return (first <= 0) | (last <= 0)


class Checkpoints(NamedTuple):
    """For each slot: a state's momentum, the one before it, and the sum of all before it."""

    momentum: Array
    previous: Array
    sum_before: Array

    @staticmethod
    def blank(max_depth: int, like: Array) -> "Checkpoints":
        return Checkpoints(*[jnp.zeros((max_depth, *like.shape), like.dtype)] * 3)

    def add(
        self, n: Array, entry: "Checkpoints", total: Array, rule: Criterion
    ) -> tuple["Checkpoints", Array]:
        """Leave the checkpoint of state n, and tell whether any run that ends there has turned."""
        slot = lax.population_count(n).astype(jnp.uint32)
        checkpoints = jax.tree.map(
            lambda x, new: lax.dynamic_update_index_in_dim(*alike(x, new), slot, 0), self, entry
        )
        bottom, top = _slots_that_end(n, rule.min_depth)

        def test(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, middle = checkpoints._read(carry[0] - 1), checkpoints._read(carry[0])
            return carry[0] - 1, _turned_since(start, middle, entry.momentum, total, rule)

        first = top, jnp.bool_(False)
        return checkpoints, lax.while_loop(lambda c: (c[0] > bottom) & ~c[1], test, first)[1]

    def add_without_loop(
        self, n: Array, entry: "Checkpoints", total: Array, rule: Criterion
    ) -> tuple["Checkpoints", Array]:
        """The same, by visiting every slot. Under `vmap` that needs no scatter either."""
        slots = jnp.arange(len(self.momentum))
        checkpoints = select(slots[:, None] == lax.population_count(n), entry, self)
        starts, middles = take(checkpoints, slice(-1)), take(checkpoints, slice(1, None))
        turned = jax.vmap(_turned_since, (0, 0, None, None, None))(
            starts, middles, entry.momentum, total, rule
        )
        bottom, top = _slots_that_end(n, rule.min_depth)
        # Slot by slot, since `any` would be a kernel of its own on a GPU.
        due = [turned[i - 1] & (i > bottom) & (i <= top) for i in range(1, len(slots))]
        return checkpoints, functools.reduce(jnp.logical_or, due, jnp.bool_(False))

    def _read(self, slot: Array) -> "Checkpoints":
        slot = slot.astype(jnp.uint32)  # unsigned, so that no code checks for a negative index
        return Checkpoints(
            *(lax.dynamic_index_in_dim(column, slot, keepdims=False) for column in self)
        )


def _slots_that_end(n: Array, min_depth: Any) -> tuple[Array, Array]:
    """The runs to test have their middles above the first slot, and up to the second."""
    ones = lax.population_count(n)
    # One run ends here for each trailing one bit of n.
    trailing = lax.population_count(n ^ (n + 1)) - 1
    return ones - trailing, ones - jnp.maximum(min_depth - 1, 0).astype(n.dtype)


def _turned_since(
    start: Checkpoints, middle: Checkpoints, momentum: Array, total: Array, rule: Criterion
) -> Array:
    first_half = Run(start.momentum, middle.previous, middle.sum_before - start.sum_before)
    return rule.on_joining(first_half, Run(middle.momentum, momentum, total - middle.sum_before))
