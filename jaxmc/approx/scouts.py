"""Short Markov chains that look for mass which an importance sample did not reach.

They start from its resampled draws. If those stand for the target, the chains stay among them. If
a thin arm of the target was cut off, they follow it, in any direction and any dimension.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.approx.problem import Problem
from jaxmc.core.control import iterate
from jaxmc.core.pooled import in_blocks
from jaxmc.mcmc.mechanics.accept import accept
from jaxmc.mcmc.mechanics.leapfrog import launch, leapfrog
from jaxmc.mcmc.mechanics.point import Point

_NUM_CHAINS, _NUM_MOVES, _NUM_STEPS = 64, 12, 12
_STEP_RANGE = 8.0  # an arm is stiffer than the bulk, by a factor that is not known


def share_beyond(
    problem: Problem, metric: Any, draws: Array, level: Callable[[Array], Array], needed: Array
) -> Array:
    """The share of the chains' second halves in which the log density is above `level`.

    Unless it is `needed`, no chain is run and the share is 0.
    """
    chart, words = problem.chart, noise.key_words(problem.key)

    def move(entry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, vector = noise.key_at(words, entry[0]), entry[1]
        here = Point(vector, vector, *chart.value_and_gradient(vector))
        step_size = chart.dim**-0.25 * _STEP_RANGE ** -noise.uniform_at(key, 0, chart.dtype)
        start = launch(metric, here, noise.normal(key, vector.shape, chart.dtype))
        end = lax.fori_loop(
            0, _NUM_STEPS, lambda _, x: leapfrog(chart, metric, step_size, x), start
        )
        there = Point(end.vector, end.vector, end.logdensity, end.gradient)
        point, _ = accept(
            noise.uniform(key, (), chart.dtype), here, there, start.kinetic - end.kinetic
        )
        return point.vector, point.logdensity > level(point.vector)

    def move_all(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        time, vectors, total = state
        indices = time * _NUM_CHAINS + np.arange(_NUM_CHAINS, dtype=np.int32)
        vectors, beyond = in_blocks(move, (indices, vectors), problem.batch_size)
        share = jnp.mean(beyond, dtype=chart.dtype) / (_NUM_MOVES // 2)
        return time + 1, vectors, total + jnp.where(time >= _NUM_MOVES // 2, share, 0)

    starts = draws[np.arange(_NUM_CHAINS) * len(draws) // _NUM_CHAINS]
    first = jnp.int32(0), starts, jnp.zeros((), chart.dtype)
    return iterate(lambda state: needed & (state[0] < _NUM_MOVES), move_all, first)[2]
