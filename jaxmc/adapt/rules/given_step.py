"""The overall size of a tuned metric, when the user has given the step size.

The user may have meant the step in the target's own units, or in standard deviations. Warm-up
leaves the step alone and searches for the best factor on the metric instead, so that the fit rests
on chains that move. The metric then keeps the factor that honours whichever reading suits.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt.dual_averaging import DualAveraging, pool_step_size
from jaxmc.adapt.metric_fit import rescaled, squared_lengths
from jaxmc.adapt.rules.metric import FittedMetric
from jaxmc.adapt.rules.rule import Ended, Gathered, Moved, Pooled, Tuner, is_unset
from jaxmc.adapt.rules.step_size import StepSize, search_on, whitened_step

# The factors that suit, relative to the best. Without an accept step, a short step is a choice.
_SHORTEST, _SHORTEST_UNADJUSTED, _LONGEST = 0.5, 0.1, 1.25


class GivenStep(StepSize):
    """The search for a step size, run on the factor."""

    field = ""

    def applies(self, kernel: Any) -> bool:
        tuning = kernel.tuning()
        given = tuning.acceptance is not None and not is_unset(kernel, "step_size")
        return given and not tuning.scale_free and FittedMetric().applies(kernel)

    def guess(self, kernel: Any, state: Any) -> Any:
        return kernel

    def start(self, kernel: Any, tuner: Tuner, state: Any, info: Any) -> Tuner:
        one = jnp.ones_like(kernel.metric.variances[0])
        return tuner.replace(averaging=DualAveraging.start(one, True, 0))

    def trial(self, kernel: Any, tuner: Tuner, tuning: Any) -> Any:
        factor = jnp.where(tuning, tuner.averaging.step_size, 1)
        return kernel.replace(metric=rescaled(kernel.metric, factor))

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        kernel, searches = gathered.kernel, gathered.tuners.averaging
        old, best = jnp.exp(searches.anchor[0]), pool_step_size(searches)
        guess = whitened_step(kernel, gathered.history.vector[0, 0]) / kernel.step_size
        guess = _between_readings(guess, _factor_for_own_units(pooled.kernel.metric))
        factor = jnp.where(pooled.upheaval, guess, best)
        steps = tuple(kernel.step_size * x for x in (old, best, factor))
        return search_on(pooled._replace(steps=steps, late=True), best / old, factor)

    def settle(self, pooled: Pooled) -> Pooled:
        """Put the final factor into the metric, and stop the search."""
        best = pooled.tuner.averaging.step_size
        factor, one = _final_factor(pooled.kernel, best), jnp.ones_like(best)
        stopped = DualAveraging.start(one, False, 0).replace(gain=jnp.zeros_like(best))
        pooled = pooled.set(metric=rescaled(pooled.kernel.metric, factor))
        return pooled.restart(averaging=stopped)._replace(rescaling=(best, factor))

    def follow(self, kernel: Any, moved: Moved) -> Any:
        """No kernel is handed back from a population, so the step stands in for the factor.

        It may be a length or, as MALA's is, the square of one.
        """
        given = moved.first.step_size
        factor = super().follow(kernel, moved).step_size / given
        own_units = _factor_for_own_units(kernel.metric) ** 2
        return kernel.replace(step_size=_between_readings(factor, own_units) * given)


def _factor_for_own_units(metric: Any) -> Array:
    """The factor that makes a step as bold as under the identity, over a few directions."""
    normals = np.random.default_rng(0).normal(size=(8, metric.dim))
    probes = (normals / np.linalg.norm(normals)).astype(metric.variances.dtype)
    return squared_lengths(metric, probes, -1).sum() ** 0.5


def _between_readings(factor: Array, own_units: Array) -> Array:
    """The nearest factor that lies between those of the two readings."""
    return jnp.clip(factor, jnp.minimum(own_units, 1), jnp.maximum(own_units, 1))


def _final_factor(kernel: Any, best: Array) -> Array:
    """1 if that suits, or else the factor for the target's units, or the nearest to suiting."""
    own_units = _factor_for_own_units(kernel.metric)
    low = best * (_SHORTEST_UNADJUSTED if kernel.differentiable else _SHORTEST)
    high = best * _LONGEST
    nearest = _between_readings(jnp.clip(1, low, high), own_units)
    suits = (low <= own_units) & (own_units <= high) & (nearest != 1)
    return jnp.where(suits, own_units, nearest)
