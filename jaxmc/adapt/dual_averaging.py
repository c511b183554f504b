"""Dual averaging of the log step size (Nesterov 2009; Hoffman and Gelman 2014)."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.pytree import Struct

_DELAY = 10  # t₀
# 1/γ. The customary 20 finds a step quickly, but swings so widely that its average is too small.
_COARSE_GAIN, _FINE_GAIN = 20.0, 5.0


class DualAveraging(Struct):
    """One chain's search for the step size that gives a mean acceptance rate.

    `misfit` is that of the metric in use.
    """

    step_size: Array
    log_average: Array
    anchor: Array
    error: Array
    count: Array
    gain: Array
    misfit: Array

    @staticmethod
    def start(step_size: Array, coarse: Any, misfit: Any) -> "DualAveraging":
        log_step, zero = jnp.log(step_size), jnp.zeros_like(step_size)
        gain = zero + jnp.where(coarse, _COARSE_GAIN, _FINE_GAIN)
        return DualAveraging(step_size, log_step, log_step, zero, zero, gain, zero + misfit)

    def refined(self, frozen: Any) -> "DualAveraging":
        """With small moves or, if `frozen`, with none: it then only adds up the acceptance rate."""
        return self.replace(gain=jnp.minimum(self.gain, _FINE_GAIN) * ~frozen)

    def update(self, acceptance: Array, goal: Any, longest: Any = None) -> "DualAveraging":
        shortfall = goal - jnp.where(jnp.isnan(acceptance), 0, acceptance)
        count, error = self.count + 1, self.error + shortfall.astype(self.error.dtype)
        log_step = self.anchor - self.gain * jnp.sqrt(count) * error / (count + _DELAY)
        # So that the square of a step size is finite.
        limit = 0.45 * math.log(jnp.finfo(jnp.promote_types(log_step.dtype, jnp.float32)).max)
        log_step = jnp.clip(log_step, -limit, limit)
        if longest is not None:
            log_step = jnp.minimum(log_step, jnp.log(longest).astype(log_step.dtype))
        weight = lax.rsqrt(count * jnp.sqrt(count))  # t^(−κ), with κ = 3/4
        return self.replace(
            step_size=jnp.exp(log_step),
            log_average=self.log_average + weight * (log_step - self.log_average),
            error=error,
            count=count,
        )


def pool_step_size(chains: DualAveraging) -> Array:
    """One step size for all chains: their geometric mean."""
    return jnp.exp(jnp.mean(chains.log_average))
