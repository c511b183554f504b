"""Whether a function jumps, or is not finite, anywhere among the draws or some way beyond them.

Along a line, the trapezoid rule gives a function's change from its slopes. As the line is halved,
the error of that fades, even at a kink, but not at a jump. On most short lines it is small beside
the change itself, unless autodiff gives a false slope, as `stop_gradient` makes it do.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.pytree import select, take

_NUM_LINES, _HALVINGS = 128, 16
_FURTHEST = 2.5  # the end of a line is a draw, up to so many times as far from the centre
_SHORT, _FALSE = 1 / 128, 0.1  # the share of a line that is short, and an error there
_SMALLEST_JUMP = 0.01  # in standard deviations, or in nats for the log density


@functools.partial(jax.jit, static_argnames="in_nats")
def are_continuous(
    function: Callable[[Array], Array], points: Array, in_nats: bool = False
) -> Array:
    """A flag for each entry of the function.

    The points must be centred. An entry with a false slope, or none as an indicator has, fails by
    itself. A jump in any other fails them all, since each line follows only its largest.
    """
    rows = np.linspace(0, len(points), _NUM_LINES, endpoint=False, dtype=int)
    stretch = np.linspace(1, _FURTHEST, _NUM_LINES, dtype=points.dtype)[:, None]
    starts = points[rows]
    spans = stretch * jnp.roll(starts, _NUM_LINES // 2, 0) - starts

    @jax.vmap
    def probe(start: Array, span: Array, place: Array) -> tuple[Array, ...]:
        return place, *jax.jvp(lambda x: function(x).ravel(), (start + place * span,), (span,))

    def errors(near: Any, far: Any) -> tuple[Array, Array]:
        """By (line, entry): the error of the rule, and as much as rounding explains."""
        (a, value_a, slope_a), (b, value_b, slope_b) = near, far
        error = abs(value_b - value_a - (b - a)[:, None] * (slope_a + slope_b) / 2)
        return error, 100 * jnp.finfo(error.dtype).eps * jnp.fmin(abs(value_a), abs(value_b))

    ends = np.array([[0], [_SHORT], [1]], points.dtype) + np.zeros(_NUM_LINES, points.dtype)
    probes = jax.vmap(probe, (None, None, 0))(starts, spans, jnp.asarray(ends))
    near, close, far = (take(probes, i) for i in range(3))
    error, rounding = errors(near, close)
    false = jnp.mean(error > _FALSE * abs(close[1] - near[1]) + rounding, 0) > 1 / 3
    sloped = jnp.any(near[2] != 0, 0) & ~false
    smallest = _SMALLEST_JUMP * (1 if in_nats else near[1].std(0)) + jnp.finfo(near[1].dtype).tiny

    def excess(near: Any, far: Any) -> Array:
        """The largest error on each line, in units of what we overlook."""
        error, rounding = errors(near, far)
        error /= smallest + rounding
        return jnp.max(jnp.where(jnp.isnan(error), jnp.inf, error), 1, where=sloped, initial=0)

    def halve(state: Any) -> Any:
        count, near, far = state
        middle = probe(starts, spans, (near[0] + far[0]) / 2)
        inner = excess(near, middle) > excess(middle, far)
        return count + 1, *jax.vmap(select)(inner, (near, middle), (middle, far))

    _, near, far = lax.while_loop(
        lambda state: (state[0] < _HALVINGS) & jnp.any(excess(*state[1:]) > 1),
        halve,
        (0, near, far),
    )
    return sloped & jnp.all(excess(near, far) <= 1)
