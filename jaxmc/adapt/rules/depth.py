"""The doublings that a NUTS trajectory should make before a turn counts.

misfit/(2 − misfit) is the share of the gradient that a Gaussian leaves unexplained, over the share
that it explains. The time needed to follow a curve grows with it.
"""

from typing import Any

import jax.numpy as jnp

from jaxmc.adapt.rules.rule import UPHEAVAL, Ended, Gathered, Pooled, Rule, follows_tuning

_DEEPEST = 7  # so that a wrong guess costs at most 128 gradients a step


class Depth(Rule):
    field = "min_depth"

    def applies(self, kernel: Any) -> bool:
        return kernel.tuning().depth and follows_tuning(kernel, self.field)

    def guess(self, kernel: Any, state: Any) -> Any:
        return kernel.replace(min_depth=jnp.int32(0))

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        earlier = jnp.mean(gathered.tuners.averaging.misfit)  # the last window fits no metric
        misfit = jnp.where(window.is_last, earlier, pooled.misfit)
        # At most one period of a whitened Gaussian.
        time = jnp.maximum(2 * jnp.pi * misfit / jnp.maximum(2 - misfit, misfit), 1)
        depth = jnp.ceil(jnp.log2(jnp.nan_to_num(time / pooled.kernel.step_size) + 1))
        depth = jnp.clip(depth, 0, _DEEPEST).astype(jnp.int32)
        trusted = window.is_last | (~pooled.upheaval & (pooled.change < UPHEAVAL / 2))
        return pooled.set(min_depth=jnp.where(trusted, depth, 0))
