"""Before chains run on a `Minibatch`: find a mode, and expand the whole likelihood about it.

A sample of the rows gives a rough mode and its curvature, after which a few passes over all of
them are enough. If all rows then bend far more than the sample did, it missed some rare ones, and
another is drawn in proportion to their influence.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._compiler import is_concrete, is_tracing, noise
from jaxmc._lbfgs import LBFGS, Frame
from jaxmc.adapt import curvature, metric_fit
from jaxmc.core.chart import Chart
from jaxmc.core.closures import closure_converted
from jaxmc.core.control import iterate
from jaxmc.core.minibatch import Anchor, Minibatch, Table
from jaxmc.core.pooled import in_blocks
from jaxmc.core.pytree import PyTree, Struct, num_bytes, zeros_like
from jaxmc.mcmc.mechanics.metrics import Metric

_SAMPLE_ROWS, _ROWS_PER_DIMENSION, _BLOCK_ROWS, _MOST_BYTES = 2**13, 32, 2**11, 2**27
_MOST_SAMPLES, _MOST_SEARCHES = 3, 2  # of rows, and for the mode of each
_MOST_TRIALS, _MOST_PASSES = 200, 50  # of L-BFGS, on the sample and on all rows
_DIRECTIONS = 4
_NEAR = 0.05  # nats, for each coordinate
_LARGEST_HESSIAN, _MOST_PRODUCTS = 1024, 2**31


def anchored(target: Minibatch, position: PyTree) -> tuple[Minibatch, PyTree]:
    """The target with its control variates, and the mode that they are about."""
    target = target.replace(_anchor=None)
    if is_tracing():
        search = lax.stop_gradient(closure_converted(_search, target, position))
        mode, metric, table = search(*lax.stop_gradient((target, position)))
    else:
        mode, metric, table = _search(target, position)
    gradient, hessian = _expand(target, mode)
    anchor = Anchor(ravel_pytree(mode)[0], gradient, hessian, metric, table)
    return target.replace(_anchor=anchor), mode


def probes_of(key: Array, target: Minibatch, position: PyTree, num_probes: int) -> curvature.Probes:
    """In place of a chain's own, which one batch would mislead: probes of the anchor's metric."""
    metric = target._anchor.metric  # type: ignore[union-attr]
    vector = Chart(target._drawn(key), position).to_vector(position)
    shifts = jax.vmap(metric.color)(noise.normal(key, (num_probes, len(vector)), vector.dtype))
    gradients = jax.vmap(jax.grad(lambda shift: -jnp.sum(metric.whiten(shift) ** 2) / 2))(shifts)
    zero, none = jnp.zeros((), vector.dtype), jnp.int32(0)
    return curvature.Probes(vector, vector + shifts, gradients, zero, jnp.bool_(False), none)


def _search(target: Minibatch, position: PyTree) -> tuple[PyTree, Metric, Table]:
    def found(count: Any, earlier: Any, table: Table | None) -> Any:
        mode, metric = _find_mode(target, position, table)
        shares, bend = _influence(target, mode, metric)
        return count + 1, mode, metric, shares, earlier + shares, ~(bend < curvature.LARGEST_BEND)

    def again(carry: Any) -> Any:
        return found(carry[0], carry[4], _table(carry[4] / carry[0]))

    def unfinished(carry: Any) -> Any:
        return (carry[0] < _MOST_SAMPLES) & carry[5]

    last = found(np.int32(0), 0, None)
    while is_concrete(last) and unfinished(last):  # a traced loop would compile at each call
        last = again(last)
    last = last if is_concrete(last) else iterate(unfinished, again, last)
    return *last[1:3], _table(last[3])


_table = jax.jit(Table.of)


@jax.jit
def _find_mode(target: Minibatch, position: PyTree, table: Table | None) -> tuple[PyTree, Metric]:
    """The searches are blurred, which keeps them out of the neck of a funnel."""
    total, dim, rng = target._num_rows, ravel_pytree(position)[0].size, np.random.default_rng(0)
    size = _rows_that_fit(target, max(_SAMPLE_ROWS, _ROWS_PER_DIMENSION * dim))
    # At random, since the rows may be sorted or periodic.
    places = rng.choice(total, size, replace=False)
    chosen = (places,) if table is None else table.choose(places, np.arange(size) % 2 == 1)
    sample = Chart(target._on(*chosen), position)
    vector = sample.to_vector(position)
    zero, blur = jnp.zeros_like(vector), jnp.asarray(rng.choice([-1, 1], len(vector)), vector.dtype)
    num_probes = 3 * (min(dim, metric_fit.LARGEST_FULL_RANK) + 2)

    def ascend(frame: Frame, units: float, most: int) -> Array:
        top = LBFGS.at(frame, zero, units, blur).run(frame, most, _NEAR * len(vector))[0]
        return frame.place(top.point.vector)

    def refine(carry: Any) -> Any:
        count, vector, metric, _ = carry
        found = curvature.at_mode(jax.random.key(0), sample, vector, num_probes)
        probes = found.vectors[None], found.gradients[None]  # type: ignore[index]
        metric = metric_fit.fit(
            metric, *probes, jnp.int32(num_probes), metric_fit.REACH_OF_PROBES
        ).metric
        # Along a coordinate that no row of the sample touches, the probes fly off for ever.
        start = jnp.where(jnp.any(probes[1][0] != 0, 0), found.start, vector)
        vector = ascend(Frame(sample, start, metric), 1, _MOST_TRIALS)
        return count + 1, vector, metric, found.converged

    first = jnp.int32(0), vector, metric_fit.identity(vector, True), jnp.bool_(False)
    _, vector, metric, _ = iterate(lambda c: (c[0] < _MOST_SEARCHES) & ~c[3], refine, first)
    # The optimiser's first step is one unit long, and the sample's mode is about so far off.
    frame = Frame(_AllRows(target, sample, vector), vector, metric)
    vector = ascend(frame, math.sqrt(len(vector) * total / size), _MOST_PASSES)
    return sample.to_position(vector), metric


class _AllRows(Struct):
    """The exact log density. Each row counts from its value at `origin`, which spares rounding."""

    target: Minibatch
    chart: Chart
    origin: Array

    def value_and_gradient(self, vector: Array) -> tuple[Array, Array]:
        target, chart = self.target, self.chart

        def prior(vector: Array) -> Array:
            position, log_jacobian = chart.target._constrain(chart.unravel(vector))
            return target._log_prior(position) + log_jacobian

        def gain(vector: Array, rows: PyTree, counted: Array) -> Array:
            here, there = (target._terms(chart.to_position(x), rows) for x in (vector, self.origin))
            return jnp.sum(jnp.where(counted, here - there, 0))

        likelihood = _sum_blocks(target, lambda *x: jax.value_and_grad(gain)(vector, *x))
        return jax.tree.map(jnp.add, jax.value_and_grad(prior)(vector), likelihood)


@jax.jit
def _influence(target: Minibatch, mode: PyTree, metric: Metric) -> tuple[Array, Array]:
    """Each row's share of the information along random directions, and the whole for a coordinate.

    Curvature misses a kink, and a squared slope misses a row that fits well, so we take both.
    """
    chart = Chart(target._steady(jax.random.key(0)), mode)
    vector = chart.to_vector(mode)
    signs = np.random.default_rng(0).choice([-1, 1], (_DIRECTIONS, len(vector)))
    shifts = jax.vmap(metric.color)(jnp.asarray(signs, vector.dtype))
    size = jnp.max(jnp.abs(shifts))  # a flat direction could overflow

    def information(rows: PyTree, counted: Array) -> Array:
        def total(vector: Array, weights: Array) -> Array:
            return jnp.sum(weights * target._terms(chart.to_position(vector), rows))

        def along(shift: Array) -> Array:
            # Forward mode would be simpler, but a likelihood may have only a reverse rule.
            def slopes(weights: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda x: jax.grad(total)(x, weights) @ shift, (vector,), (shift,))

            slope, bend = jax.jacrev(slopes)(counted.astype(vector.dtype))
            return (slope**2 + jnp.abs(bend)) / 2

        return jnp.mean(lax.map(along, shifts / size), 0)

    blocks = lax.map(_on_block(target, information), _starts(target))
    rest = target._num_rows - blocks[:-1].size
    values = jnp.nan_to_num(jnp.concatenate([blocks[:-1].ravel(), blocks[-1, -rest:]]), posinf=0)
    whole = jnp.sum(values)
    return jnp.where(whole > 0, values / whole, 1 / len(values)), whole * size**2 / len(vector)


@jax.jit
def _expand(target: Minibatch, mode: PyTree) -> tuple[Array, Any]:
    """The gradient of the whole log likelihood, and its Hessian if that is worth its cost."""
    vector, unravel = ravel_pytree(mode)

    def derivatives(rows: PyTree, counted: Array) -> tuple[Array, Any]:
        slope = jax.grad(lambda x: jnp.sum(jnp.where(counted, target._terms(unravel(x), rows), 0)))
        if not _affords_hessian(target, len(vector)):
            return slope(vector), None
        gradient, turn = jax.linearize(slope, vector)
        return gradient, in_blocks(turn, jnp.eye(len(vector), dtype=vector.dtype))

    return _sum_blocks(target, derivatives)


def _sum_blocks(target: Minibatch, function: Callable[[PyTree, Array], Any]) -> Any:
    """Add up `function(rows, counted)`."""
    evaluate, starts = jax.checkpoint(_on_block(target, function)), _starts(target)
    blank = zeros_like(jax.eval_shape(evaluate, starts[0]))
    return lax.scan(lambda s, i: (jax.tree.map(jnp.add, s, evaluate(i)), None), blank, starts)[0]


def _on_block(target: Minibatch, function: Callable[[PyTree, Array], Any]) -> Callable[..., Any]:
    """`function(rows, counted)` of the block at a start. The last overlaps the one before."""
    total, size = target._num_rows, _rows_that_fit(target, _BLOCK_ROWS)

    def evaluate(start: Array) -> Any:
        first = jnp.minimum(start, total - size)
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), target.args[0])
        return function(rows, jnp.arange(size) >= start - first)

    return evaluate


def _starts(target: Minibatch) -> Array:
    return jnp.arange(0, target._num_rows, _rows_that_fit(target, _BLOCK_ROWS), dtype=jnp.int32)


def _affords_hessian(target: Minibatch, dim: int) -> bool:
    """It takes a pass for each coordinate, and repays that by steps that are far longer."""
    return dim <= _LARGEST_HESSIAN and dim * target._num_rows <= _MOST_PRODUCTS


def _rows_that_fit(target: Minibatch, wanted: int) -> int:
    fitting = _MOST_BYTES * target._num_rows // max(1, num_bytes(target.args))
    return min(max(min(wanted, fitting), target.batch_size), target._num_rows)
