"""Trajectory length by the ChEES criterion (Hoffman, Radul and Sountsov 2021).

The criterion is C = ¼E[Δ²], with Δ = ‖x′ − μ‖² − ‖x − μ‖² in whitened coordinates. The paper
climbs it by Adam after every step, which makes all chains wait for each other. Here each chain
sums C and its derivative over a window, and one Newton-like step follows from the pooled sums.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.metric_fit import centred
from jaxmc.adapt.rules.rule import Gathered, Pooled, Rule, Tuner, Window, is_unset
from jaxmc.core.dual import library
from jaxmc.core.pytree import Struct
from jaxmc.mcmc.mechanics.coordinates import unwarped
from jaxmc.mcmc.mechanics.metrics import Metric

FIRST_TIME = 1.5
"""About a quarter period of a whitened Gaussian."""
_MOST_STEPS = 500  # the mean, so that the longest is about what NUTS allows
# On a Gaussian, d log C / d log T has slope −3.6 in log T at the optimum.
_NEWTON_STEP = 1 / 3.6
_STEEPEST = 2  # the slope on a straight flight. A larger one is noise.
# We climb C/√T. Where chains diffuse, C alone grows without end. C/T, the gain for each gradient,
# would leave the draws of short chains too alike.
_PRICE = 0.5


class Chees(Struct):
    """One chain's sums of C and of its derivative in the log of the trajectory's duration T."""

    centre: Array
    criterion: Array
    slope: Array

    @staticmethod
    def start(centre: Array) -> "Chees":
        return Chees(centre, *library(centre).zeros(2, centre.dtype))


class Trajectory(Rule):
    field = "num_steps"

    def applies(self, kernel: Any) -> bool:
        return kernel.tuning().trajectory and is_unset(kernel, "num_steps")

    def guess(self, kernel: Any, state: Any) -> Any:
        time = _first_time(kernel, kernel.locate(state)[0])
        return kernel.replace(num_steps=num_steps_for(time, kernel.step_size))

    def start(self, kernel: Any, tuner: Tuner, state: Any, info: Any) -> Tuner:
        return tuner.replace(chees=Chees.start(kernel.locate(state)[0]))

    def observe(self, kernel: Any, tuner: Tuner, old: Any, new: Any, info: Any) -> Tuner:
        """A rejected step, whose `new` equals `old`, adds nothing."""
        sums, ends = tuner.chees, [kernel.locate(x)[0] for x in (old, new)]
        metric, coordinates = unwarped(kernel.metric or Metric(), ends[0])
        latent = [coordinates.invert(x)[0] for x in ends] if coordinates else ends
        before, after = (metric.whiten(z - sums.centre) for z in latent)
        change = jnp.sum((after - before) * (after + before))
        time = jnp.asarray(info.num_steps * kernel.step_size, new.momentum.dtype)
        slope = time * change * jnp.sum(after * new.momentum)
        sums = sums.replace(criterion=sums.criterion + change**2 / 4, slope=sums.slope + slope)
        return tuner.replace(chees=sums)

    def pool(self, pooled: Pooled, gathered: Gathered, window: Window) -> Pooled:
        xp = library(window.num_rows)
        sums, draws = gathered.tuners.chees, gathered.history.vector
        elasticity = xp.nan_to_num(xp.sum(sums.slope) / xp.sum(sums.criterion))
        growth = _NEWTON_STEP * (xp.clip(elasticity, -_STEEPEST, _STEEPEST) - _PRICE)
        began, found, following = pooled.steps
        time = gathered.kernel.num_steps * xp.sqrt(found * began) * xp.exp(growth)
        time = xp.where(pooled.upheaval, _first_time(gathered.kernel, draws[0, 0]), time)
        num_steps = num_steps_for(time, following)
        centre = xp.mean(draws - centred(draws, window.num_rows)[0], 0)[0]
        pooled = pooled.set(growth, num_steps=num_steps.astype(growth.dtype))
        return pooled.restart(chees=Chees.start(centre))

    def settle(self, pooled: Pooled) -> Pooled:
        if pooled.rescaling is None:
            return pooled
        before, after = pooled.rescaling
        return pooled.set(num_steps=num_steps_for(pooled.kernel.num_steps * before, after))


def _first_time(kernel: Any, vector: Array) -> Array:
    """A step that grows with the dimension is that of a unit speed, which all coordinates share."""
    slowness = math.sqrt(vector.size) if kernel.tuning().step_power < 0 else 1
    return library(vector).asarray(FIRST_TIME * slowness, vector.dtype)


def num_steps_for(time: Array, step_size: Array) -> Array:
    count = time / step_size
    return library(count).clip(count, 1, _MOST_STEPS)
