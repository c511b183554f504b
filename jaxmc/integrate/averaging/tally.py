"""What is kept of the draws: running moments for each group, in memory that n does not change."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core.devices import alike
from jaxmc.core.moments import Moments, averaging_type, flatten
from jaxmc.core.pytree import PyTree, Struct, named_leaves, static
from jaxmc.integrate.averaging.blocks import Plan, Source

NUM_MAXIMA = 128
_MOST_TAILS = 256


class Layout(Struct):
    """The structure of a value, whose entries are handled as one vector of floats."""

    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    dtypes: tuple[Any, ...] = static()

    @classmethod
    def of(cls, like: PyTree, name: str) -> Self:
        for label, leaf in named_leaves(like, "its value"):
            kinds = (jnp.floating, jnp.integer, jnp.bool_)
            if not any(jnp.issubdtype(leaf.dtype, kind) for kind in kinds):
                raise TypeError(
                    f"{name} must return real numbers, but {label} has type {leaf.dtype}. "
                    "Return the real and imaginary parts of a complex value as two leaves."
                )
        leaves, structure = jax.tree.flatten(like)
        if not any(math.prod(leaf.shape) for leaf in leaves):
            raise ValueError(f"{name} returned no numbers. Does it lack a return statement?")
        return cls(structure, tuple(x.shape for x in leaves), tuple(x.dtype for x in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> Any:
        return jnp.result_type(*map(averaging_type, self.dtypes))

    def rows(self, batch: PyTree) -> Array:
        """A batch of values as a matrix with a row for each."""
        return flatten(jax.tree.map(lambda x: x.astype(self.dtype), batch), 1)

    def split(self, entries: Array) -> list[Array]:
        """The entries of each leaf, along the last axis."""
        return list(lax.split(entries, list(map(math.prod, self.shapes)), entries.ndim - 1))

    def unravel(self, vector: Array) -> PyTree:
        pieces = zip(self.split(vector), self.shapes, self.dtypes, strict=True)
        return self.structure.unflatten(
            [x.reshape(s).astype(averaging_type(t)) for x, s, t in pieces]
        )


class Tally(Struct):
    """The moments of a group's terms. A term is one value, or the mean of an antithetic pair.

    Attributes:
        terms: Their moments.
        peak: The largest distance of a term from the mean of its block.
        pairs: The moments of half the difference within a pair, if there are pairs.
        maxima: For each entry, that distance within each of some equal parts of the terms. The
            largest of them are nearly the largest of all, and cost far less to keep.
    """

    terms: Moments
    peak: Array
    pairs: Moments | None
    maxima: Array | None

    def merge(self, other: Self) -> "Tally":
        pairs = self.pairs and self.pairs.merge(other.pairs)  # type: ignore[arg-type]
        peak, maxima = jax.tree.map(
            jnp.maximum, (self.peak, self.maxima), (other.peak, other.maxima)
        )
        return Tally(self.terms.merge(other.terms), peak, pairs, maxima)


class Job(Struct):
    """Everything that turns a key into an estimate.

    Attributes:
        source: Gives the pair (values, controls) for a block; `controls` may be `None`.
        plan: The blocks.
        probabilities: The weight of each group, or `None` for equal weights.
        control: The `ControlVariates`, if any.
        values: The layout of a value.
        controls: The layout of its controls.
        paired: The second half of what `source` gives mirrors the first.
        replicated: The groups are replicates, whose terms depend on each other, and not strata.
        covariance: The covariance of the estimate is wanted.
    """

    source: Source
    plan: Plan
    probabilities: Array | None
    control: Any
    values: Layout
    controls: Layout | None
    paired: bool = static()
    replicated: bool = static()
    covariance: bool = static()

    @property
    def keeps_products(self) -> bool:
        return self.controls is not None or (self.covariance and not self.replicated)

    @property
    def fits_tails(self) -> bool:
        """Whether the estimate is a plain mean of independent terms, with not too many entries."""
        plain = self.plan.num_groups == 1 and self.controls is None and not self.replicated
        return plain and self.values.size <= _MOST_TAILS

    def outline(self) -> Self:
        """The job without its functions and block size, so that others share what it compiles."""
        control = self.control and self.control.replace(function=None)
        return self.replace(source=None, plan=self.plan.replace(block_size=0), control=control)

    def empty(self) -> Tally:
        """A stack of empty tallies, one for each group."""
        layouts = [self.values] if self.controls is None else [self.values, self.controls]
        dtype = jnp.result_type(*(layout.dtype for layout in layouts))
        row = jnp.zeros(sum(layout.size for layout in layouts), dtype)
        terms = Moments.zeros(row, covariance=self.keeps_products)
        maxima = jnp.zeros((len(row), NUM_MAXIMA), dtype) if self.fits_tails else None
        tally = Tally(terms, row, Moments.zeros(row) if self.paired else None, maxima)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.plan.num_groups, *x.shape)), tally)

    def add_block(self, block: Array, tallies: Tally) -> Tally:
        """Make the draws of one block, and add them to their group's tally."""
        group, index, counted = self.plan.locate(block)
        values, controls = self.source(group, index)
        rows, pairs = self.values.rows(values), None
        if self.controls is not None:
            rows = jnp.concatenate([rows, self.controls.rows(controls)], axis=1)
        # Loops vectorise only if the draws lie along the last axis in memory, with none after it.
        rows = noise.materialize(rows[:, 0]) if rows.shape[1] == 1 else noise.materialize(rows.T).T
        if self.paired:
            first, second = jnp.split(rows, 2)
            rows, pairs = (first + second) / 2, Moments.of((first - second) / 2, counted)
        terms = Moments.of(rows, counted, covariance=self.keeps_products)
        distances = jnp.where(counted, jnp.abs(lax.stop_gradient(rows - terms.mean)).T, 0)
        maxima = _maxima(distances, block) if self.fits_tails else None
        added = Tally(terms, (distances if maxima is None else maxima).max(axis=-1), pairs, maxima)
        old = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, group, keepdims=False), tallies)
        new = old.merge(jax.tree.map(lambda x, like: x.reshape(like.shape), added, old))
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(*alike(x, y), group, 0), tallies, new
        )


def _maxima(distances: Array, block: Array) -> Array:
    """Deal a block's columns out to the parts in turn, and take the largest of each part."""
    width, size = jnp.atleast_2d(distances).shape
    padded = jnp.pad(distances.reshape(width, size), ((0, 0), (0, -size % NUM_MAXIMA)))
    maxima = padded.reshape(width, -1, NUM_MAXIMA).max(axis=1)
    return maxima if size >= NUM_MAXIMA else jnp.roll(maxima, block % NUM_MAXIMA * size, 1)
