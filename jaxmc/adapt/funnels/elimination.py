"""An incomplete Cholesky factor of a sparse precision, such as a time series or a field has.

Each coordinate in turn is written as its mean given those that are left, plus a mode of its own.
The next is one with few neighbours, which keeps the factor sparse, and that few have been written
in terms of, which keeps it shallow. On a chain that takes every other state first, so the modes
are like wavelets. Those stay nearly independent when the scales change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.adapt.funnels.draws import Rows
from jaxmc.adapt.funnels.probes import LEAST_CURVATURE, Curvature
from jaxmc.mcmc.mechanics.triangular import Triangular

_WEAKEST = 0.01  # the partial correlation that is worth an entry


class _Rest(NamedTuple):
    """The precision of the coordinates that are left. The others keep the rows that they had."""

    diagonal: Array
    couplings: Rows
    depth: Array
    priority: Array  # the least is next, and it is infinite for those that are gone


def find_factor(curvature: Curvature, fixed: Array, width: Array) -> tuple[Triangular, Array]:
    """The factor, which spares the `fixed` coordinates, and the widths of its modes."""
    (columns, values), dim = curvature.couplings, len(width)
    columns = columns.astype(jnp.int32)
    diagonal = jnp.where(curvature.diagonal > 0, curvature.diagonal, LEAST_CURVATURE)
    values *= _is_strong(values, diagonal, diagonal[columns]) * ~fixed[:, None] * ~fixed[columns]
    priority = jnp.sum(values != 0, 1).astype(jnp.float32)
    first = _Rest(diagonal, Rows(columns, values), jnp.zeros(dim, jnp.int32), priority)
    last, order = lax.scan(lambda rest, _: _eliminate(rest), first, length=dim)

    # A coordinate must be known before those that were written in terms of it.
    rows = jnp.broadcast_to(order[::-1, None], columns.shape)
    columns, values = (x[order[::-1]] for x in last.couplings)
    values = -values / last.diagonal[rows] * width[rows] / width[columns]
    (places,) = jnp.nonzero(values.ravel(), size=values.size)
    count = jnp.sum(values != 0, dtype=jnp.int32)
    rows, columns, values = (x.ravel()[places] for x in (rows, columns, values))
    factor = Triangular(
        rows, columns, values * (jnp.arange(len(values)) < count), count, last.depth.max()
    )
    return factor, width * lax.rsqrt(last.diagonal)


def _eliminate(rest: _Rest) -> tuple[_Rest, Array]:
    i, dim = jnp.int32(rest.priority.argmin()), len(rest.diagonal)
    priority = rest.priority.at[i].set(jnp.inf)
    columns, values = rest.couplings
    near, pivot = columns[i], rest.diagonal[i]
    row = values[i] * (priority[near] < jnp.inf)

    # Each neighbour's row gains an entry for every other neighbour, and keeps its largest ones.
    gained = -row[:, None] * row / pivot * (near[:, None] != near)
    held = values[near] * (priority[columns[near]] < jnp.inf)
    same = (columns[near][..., None] == near) & (held[..., None] != 0)
    merged = jnp.concatenate([held + jnp.sum(same * gained[:, None], 2), gained * ~same.any(1)], 1)
    places = jnp.concatenate([columns[near], jnp.broadcast_to(near, gained.shape)], 1)
    # With entries dropped, or a target that is not concave, a pivot could turn negative.
    before = rest.diagonal[near]
    after = jnp.maximum(abs(before - row**2 / pivot), 1e-3 * before)
    merged *= _is_strong(merged, after, rest.diagonal[places])
    kept = Rows.largest(merged, len(near))

    changed = jnp.where(row != 0, near, dim)
    depth = jnp.maximum(rest.depth[near], rest.depth[i] + 1)
    rank = (depth + jnp.sum(kept.values != 0, 1)).astype(priority.dtype)
    news = after, jnp.take_along_axis(places, kept.columns, 1), kept.values, depth, rank
    olds = rest.diagonal, columns, values.at[i].set(row), rest.depth, priority
    diagonal, columns, values, depth, priority = (
        old.at[changed].set(new, mode="drop") for old, new in zip(olds, news, strict=True)
    )
    return _Rest(diagonal, Rows(columns, values), depth, priority), i


def _is_strong(values: Array, of_rows: Array, of_columns: Array) -> Array:
    """Given the diagonal entries of their rows and their columns."""
    return values**2 > _WEAKEST**2 * of_rows[:, None] * of_columns
