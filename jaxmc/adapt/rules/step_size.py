"""The step size: each chain searches for its own, and they are pooled after each window."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import erf_inv

from jaxmc.adapt.dual_averaging import DualAveraging, pool_step_size
from jaxmc.adapt.rules.rule import Ended, Gathered, Moved, Pooled, Rule, Tuner, is_unset
from jaxmc.core.kernel import Tuning, find_field
from jaxmc.core.pytree import select

_USUAL_LENGTH, _LENIENCY, _LEAST_RATE = 2.4, 8, 0.22  # of a random walk, whose goal is 0.28


class StepSize(Rule):
    field = "step_size"

    def applies(self, kernel: Any) -> bool:
        return kernel.tuning().acceptance is not None and is_unset(kernel, "step_size")

    def guess(self, kernel: Any, state: Any) -> Any:
        return kernel.replace(step_size=whitened_step(kernel, kernel.locate(state)[0]))

    def start(self, kernel: Any, tuner: Tuner, state: Any, info: Any) -> Tuner:
        if not find_field(info, "acceptance"):
            name = type(kernel).__name__
            raise TypeError(f"{name} tunes step_size, so it must report acceptance.")
        return tuner.replace(averaging=DualAveraging.start(kernel.step_size, True, 0))

    def trial(self, kernel: Any, tuner: Tuner, tuning: Any) -> Any:
        return kernel.replace(step_size=select(tuning, tuner.averaging.step_size, kernel.step_size))

    def observe(self, kernel: Any, tuner: Tuner, old: Any, new: Any, info: Any) -> Tuner:
        if not (rates := find_field(info, "acceptance")):
            return tuner
        tuning = kernel.tuning()
        longest = tuning.longest_step if self.field else None
        rate = jnp.mean(rates[0])
        if getattr(info, "is_noisy", False):
            step = kernel.step_size * (1 if self.field else tuner.averaging.step_size)
            rate = _allowing_for_noise(rate, step / whitened_step(kernel, new.vector))
        search = tuner.averaging.update(rate, tuning.acceptance, longest)
        return tuner.replace(averaging=search)

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        kernel, searches = gathered.kernel, gathered.tuners.averaging
        tuning = kernel.tuning()
        # A search that is frozen has only added up the acceptance rate.
        rate = tuning.acceptance - jnp.mean(searches.error / jnp.maximum(searches.count, 1))
        factor = jnp.where(searches.gain.max() > 0, 1, factor_towards_goal(tuning, rate))
        step = found = pool_step_size(searches) * factor.astype(searches.error.dtype)
        if pooled.metric_rank is not None:
            guess = whitened_step(kernel, gathered.history.vector[0, 0])
            step = jnp.where(pooled.upheaval, guess, step)
        pooled = pooled.set(step_size=step)._replace(steps=(kernel.step_size, found, step))
        return search_on(pooled, found / kernel.step_size, step)

    def follow(self, kernel: Any, moved: Moved) -> Any:
        if not (rates := find_field(moved.infos, "acceptance")):
            return kernel
        rate = jnp.mean(moved.mean(jnp.nan_to_num(rates[0])))
        step = kernel.step_size * factor_towards_goal(kernel.tuning(), rate)
        return kernel.replace(step_size=jnp.clip(step, 1e-12, 1e3))


def factor_towards_goal(tuning: Tuning, rate: Array) -> Array:
    """The factor on a step size h that takes its acceptance rate most of the way to the goal.

    By the theory of optimal scaling the rate is 2Φ(−c·h^(1/2p)), where p is `Tuning.step_power`.
    """
    ratio = erf_inv(1 - jnp.float32(tuning.acceptance)) / erf_inv(1 - jnp.clip(rate, 1e-7, 0.999))
    return jnp.minimum(ratio ** (1.5 * abs(tuning.step_power)), 3)


def whitened_step(kernel: Any, vector: Array) -> Array:
    """About the best step size on a standard normal of the vector's dimension."""
    step, dtype = vector.size ** -kernel.tuning().step_power, jnp.result_type(vector, 1.0)
    return jnp.asarray(step, dtype)


def _allowing_for_noise(rate: Array, length: Array) -> Array:
    """Noise lowers the acceptance rate, but hardly moves the best step (Sherlock and others 2015).

    So a step is cut below its usual length only if most proposals fail by some ten nats.
    """
    lenient = jnp.maximum(rate ** (1 / _LENIENCY), _LEAST_RATE)
    return jnp.where(length > _USUAL_LENGTH, rate, lenient)


def search_on(pooled: Pooled, ratio: Array, step: Array) -> Pooled:
    """Begin the next search at `step`, after one that moved by `ratio`."""
    drift = abs(jnp.log(ratio))
    # A search that ended more than a factor of 2 from its start goes on with large moves.
    search = DualAveraging.start(step, pooled.upheaval | (drift > math.log(2)), pooled.misfit)
    # A step size may be the square of a scale, as MALA's is.
    return pooled.set(drift / 2).restart(averaging=search)
