"""A sparse triangular matrix, which colours a vector as the factor of a sparse precision does."""

import functools
from typing import Any

import numpy as np
from jax import Array, lax

from jaxmc.core.devices import alike
from jaxmc.core.pytree import Struct


class Triangular(Struct):
    """The map x = Ax + y, for an A that is strictly triangular in some order of the coordinates.

    Attributes:
        rows: With `columns` and `values`, the entries of A. No entry reads a coordinate that a
            later one writes, and all from `count` on are 0.
        depth: The longest chain of entries in which each reads what the last one wrote.
    """

    rows: Any
    columns: Any
    values: Any
    count: Any
    depth: Any

    @staticmethod
    def identity(capacity: int, dtype: Any) -> "Triangular":
        places, none = np.zeros(capacity, np.int32), np.int32(0)
        return Triangular(places, places, np.zeros(capacity, dtype), none, none)

    def resized(self, capacity: int) -> "Triangular":
        def resize(entries: Any) -> Any:
            return np.pad(entries[:capacity], (0, max(capacity - len(entries), 0)))

        rows, columns, values = map(resize, (self.rows, self.columns, self.values))
        return self.replace(rows=rows, columns=columns, values=values)

    def whiten(self, x: Array) -> Array:
        """y = x − Ax."""
        return x.at[self.rows].add(-self.values * x[self.columns])

    def color(self, y: Array) -> Array:
        """x, from y."""
        return lax.custom_linear_solve(
            self.whiten, y, lambda _, y: self._solve(y), lambda _, g: self.along(g)
        )

    def along(self, gradient: Array) -> Array:
        """The gradient in y, from that in x."""
        return self.replace(rows=self.columns, columns=self.rows)._solve(gradient, backwards=True)

    def _solve(self, y: Array, backwards: bool = False) -> Array:
        return lax.platform_dependent(
            y, cpu=functools.partial(self._by_entries, backwards=backwards), default=self._by_sweeps
        )

    def _by_entries(self, y: Array, backwards: bool) -> Array:
        def at(array: Array, index: Array) -> Array:
            return lax.dynamic_index_in_dim(array, index, allow_negative_indices=False)

        def add_entry(k: Array, x: Array) -> Array:
            k = self.count - 1 - k if backwards else k
            row, column = at(self.rows, k)[0], at(self.columns, k)[0]
            total = at(x, row) + at(self.values, k) * at(x, column)
            return lax.dynamic_update_slice(*alike(x, total), [row], allow_negative_indices=False)

        return lax.fori_loop(np.int32(0), self.count, add_entry, y)

    def _by_sweeps(self, y: Array) -> Array:
        """An accelerator takes all entries at once. Each sweep settles a link of every chain."""

        def sweep(_: Array, x: Array) -> Array:
            return y.at[self.rows].add(self.values * x[self.columns])

        return lax.fori_loop(np.int32(0), self.depth, sweep, y)
