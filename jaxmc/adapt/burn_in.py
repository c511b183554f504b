"""Unadjusted burn-in, by which each of many chains gets from its start to the bulk.

It follows damped Langevin dynamics. Nothing need be exact yet, and a move with an accept step would
crawl down a steep wall. The step size follows the curvature along the last move, so a chain that
is far out takes steps that suit it. The noise keeps a hierarchy's effects apart, which an optimiser
would draw into the funnel's neck.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.adapt.rules.rule import Points, Row
from jaxmc.adapt.stragglers import noise_of_logdensity
from jaxmc.core.chart import Chart
from jaxmc.core.pytree import cast_like, select
from jaxmc.mcmc.mechanics.accept import all_finite
from jaxmc.mcmc.mechanics.leapfrog import Phase, drift, launch
from jaxmc.mcmc.mechanics.metrics import Metric

STEPS_PER_ROW = 2
FEWEST_WINDOWS_TO_RESTART, MOST_WINDOWS = 3, 50
_STEP_SIZE = 0.9  # in units of the local width. The dynamics are stable up to 2.
_PERSISTENCE = 0.7  # the share of the momentum that is kept from one step to the next
_FACTOR = 4.0  # a step size grows by less than this in a step, and shrinks by more after a bad one
_ARRIVED = 0.3  # a window's gain in log density, in units of that density's noise


def run_window(
    key: Array, chart: Chart, metric: Metric, state: Any, step_size: Array, num_rows: int
) -> tuple[Any, Array, Row]:
    """One chain's state and step size after a window, and its history."""
    normal = noise.normal(key, state.vector.shape, state.vector.dtype)
    # On a normal law, that is the spread which a momentum has between two steps.
    start = launch(metric, state, math.sqrt(1 - _STEP_SIZE**2 / 4) * normal)
    # The very first step is one that the gradient cannot blow up.
    cautious = 0.1 * jnp.minimum(1, 3 * jnp.max(abs(start.force)) ** -0.5)
    first = start, jnp.where(step_size > 0, step_size, cautious)

    def fill_row(carry: Any, row: Array) -> tuple[Any, Row]:
        def step(i: Array, carry: Any) -> Any:
            own = noise.fold_in(key, row * STEPS_PER_ROW + i)
            return cast_like(_step(own, chart, metric, *carry), carry)

        at, step_size = lax.fori_loop(0, STEPS_PER_ROW, step, carry)
        return (at, step_size), Row(at.logdensity.astype(float), Points(at.vector, at.gradient, ()))

    (end, step_size), history = lax.scan(fill_row, first, jnp.arange(num_rows))
    return cast_like(state.replace(**vars(end.to_point(chart))), state), step_size, history


def has_arrived(history: Row, before: Row, dim: int) -> Array:
    """Whether the log density of most chains has stopped rising from one window to the next."""
    gain = jnp.median(history.logdensity[:, -1] - before.logdensity)
    return gain < _ARRIVED * noise_of_logdensity(dim)


def rescaled(step_sizes: Array, change: Array) -> Array:
    """As far as the metric has changed, it has taken over what the step sizes had learned."""
    return step_sizes * jnp.exp(
        jnp.clip(jnp.log(_STEP_SIZE / jnp.median(step_sizes)), -change, change)
    )


def _step(
    key: Array, chart: Chart, metric: Metric, here: Phase, size: Array
) -> tuple[Phase, Array]:
    """One gradient. A step that ends far lower, or where there is no number, is taken back."""
    normal = noise.normal(key, here.momentum.shape, size.dtype)
    # BAOAB. Any other order would widen all effects alike, and so drive their scale up.
    kicked = here.momentum + size / 2 * here.force
    renewed = _PERSISTENCE * kicked + math.sqrt(1 - _PERSISTENCE**2) * normal
    velocity = (kicked + renewed) / 2
    there = drift(chart, metric, size, here._replace(momentum=velocity))
    there = there._replace(momentum=renewed + size / 2 * there.force)

    suited = _STEP_SIZE * _width(size * velocity, there.force - here.force)
    onwards = there, jnp.clip(suited, size / _FACTOR**4, size * (_FACTOR - 1))
    shorter = jnp.fmin(jnp.maximum(suited, size / _FACTOR**2), size / _FACTOR)
    back = here._replace(momentum=normal), shorter
    fell = here.logdensity - there.logdensity > 4 * noise_of_logdensity(2 * chart.dim)
    return select(all_finite(there) & (suited > 0) & ~fell, onwards, back)


def _width(move: Array, bend: Array) -> Array:
    """From the change in the force over a move: √(|move·bend|/|bend|²), which stiff axes rule."""
    length, size = _norm(move), _norm(bend)
    # On a saddle, the bends along a move may cancel.
    alignment = jnp.maximum(abs(jnp.sum(move / length * bend / size)), 0.1)
    return jnp.sqrt(jnp.where(size == 0, jnp.inf, alignment * length / size))


def _norm(vector: Array) -> Array:
    largest = jnp.max(abs(vector))
    return jnp.where(largest == 0, 0, largest * jnp.sqrt(jnp.sum((vector / largest) ** 2)))
