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
from jaxmc.adapt.rules.rule import Ended, Gathered, Moved, Pooled, Rule, Tuner, is_unset
from jaxmc.core.pytree import Struct, take
from jaxmc.mcmc.mechanics.metrics import Metric

_MOST_STEPS = 500  # the mean, so that the longest is about what NUTS allows
# On a Gaussian, d log C / d log T has slope −3.6 in log T at the optimum.
_NEWTON_STEP = 1 / 3.6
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
        return Chees(centre, *jnp.zeros(2, centre.dtype))


class Trajectory(Rule):
    field = "num_steps"

    def applies(self, kernel: Any) -> bool:
        return kernel.tuning().trajectory and is_unset(kernel, "num_steps")

    def guess(self, kernel: Any, state: Any) -> Any:
        time = _first_time(kernel, kernel.locate(state)[0])
        return kernel.replace(num_steps=_num_steps_for(time, kernel.step_size))

    def start(self, kernel: Any, tuner: Tuner, state: Any, info: Any) -> Tuner:
        return tuner.replace(chees=Chees.start(kernel.locate(state)[0]))

    def observe(self, kernel: Any, tuner: Tuner, old: Any, new: Any, info: Any) -> Tuner:
        """A rejected step, whose `new` equals `old`, adds nothing."""
        sums, ends = tuner.chees, [kernel.locate(x)[0] for x in (old, new)]
        before, after = ((kernel.metric or Metric()).whiten(x - sums.centre) for x in ends)
        change = jnp.sum((after - before) * (after + before))
        time = jnp.asarray(info.num_steps * kernel.step_size, new.momentum.dtype)
        slope = time * change * jnp.sum(after * new.momentum)
        sums = sums.replace(criterion=sums.criterion + change**2 / 4, slope=sums.slope + slope)
        return tuner.replace(chees=sums)

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        sums, draws = gathered.tuners.chees, gathered.history.vector
        elasticity = jnp.nan_to_num(jnp.sum(sums.slope) / jnp.sum(sums.criterion))
        # The slope on a straight flight is 2, so a larger one is noise.
        growth = _NEWTON_STEP * (jnp.clip(elasticity, -2, 2) - _PRICE)
        began, found, following = pooled.steps
        time = gathered.kernel.num_steps * jnp.sqrt(found * began) * jnp.exp(growth)
        time = jnp.where(pooled.upheaval, _first_time(gathered.kernel, draws[0, 0]), time)
        num_steps = _num_steps_for(time, following)
        centre = jnp.mean(draws - centred(draws, window.num_rows)[0], 0)[0]
        pooled = pooled.set(growth, num_steps=num_steps.astype(growth.dtype))
        return pooled.restart(chees=Chees.start(centre))

    def settle(self, pooled: Pooled) -> Pooled:
        if pooled.rescaling is None:
            return pooled
        before, after = pooled.rescaling
        return pooled.set(num_steps=_num_steps_for(pooled.kernel.num_steps * before, after))

    def follow(self, kernel: Any, moved: Moved) -> Any:
        """Particles are moved until they have forgotten where they were, so any length serves."""
        time = _first_time(kernel, kernel.locate(take(moved.states, 0))[0])
        return kernel.replace(num_steps=jnp.minimum(_num_steps_for(time, kernel.step_size), 64))


def _first_time(kernel: Any, vector: Array) -> Array:
    """A quarter period of a whitened Gaussian.

    A step that grows with the dimension is that of a unit speed, which all coordinates share.
    """
    slowness = math.sqrt(vector.size) if kernel.tuning().step_power < 0 else 1
    return jnp.asarray(math.pi / 2 * slowness, vector.dtype)


def _num_steps_for(time: Array, step_size: Array) -> Array:
    count = time / step_size
    return jnp.clip(count, 1, _MOST_STEPS)
