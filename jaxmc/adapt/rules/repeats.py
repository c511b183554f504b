"""The trajectories that a NUTS step should chain, so that no coordinate mixes too slowly.

A scale that no map frees moves only as far as one fresh momentum lets it, however long the
trajectory. More of them for each draw cost no efficiency, and spread the cost of warm-up.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.adapt.metric_fit import centred
from jaxmc.adapt.rules.rule import Ended, Gathered, Pooled, Rule, follows_tuning
from jaxmc.core.control import when

# Of the autocorrelation time, as the first lag shows it. The true one is up to thrice as long, and
# at 10 the default run is down to the ESS of 400 below which we warn.
_LONGEST_TIME = 2.2
_MOST = 4
_BY_CHANCE = 0.6  # the share that we discount, of the lead that chance gives the slowest of many


class Repeats(Rule):
    field = "num_trajectories"

    def applies(self, kernel: Any) -> bool:
        return hasattr(kernel, self.field) and follows_tuning(kernel, self.field)

    def guess(self, kernel: Any, state: Any) -> Any:
        return kernel.replace(num_trajectories=jnp.int32(1))

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        draws = gathered.history.vector
        count = when(window.is_last, lambda _: self._wanted(draws, window), np.int32(1))
        return pooled.set(num_trajectories=count)

    @staticmethod
    def _wanted(draws: Any, window: Ended) -> Any:
        x, spread = centred(draws, window.num_rows)
        pairs = jnp.arange(1, x.shape[1])[:, None] < window.num_rows
        count = (len(x) * jnp.maximum(window.num_rows - 1, 1)).astype(x.dtype)
        jumps = jnp.sum(jnp.where(pairs, x[:, 1:] - x[:, :-1], 0) ** 2, (0, 1)) / count
        lag = jnp.clip(1 - jnp.min(jnp.where(spread > 0, jumps / spread**2, 2)) / 2, 0, 1)
        lead = jnp.sqrt(2 * math.log(x.shape[-1] + 1) * (1 - lag**2) / count)
        lag = jnp.maximum(lag - _BY_CHANCE * lead, 0) ** (1 / window.thinning)
        return jnp.clip(jnp.ceil((1 + lag) / (1 - lag) / _LONGEST_TIME), 1, _MOST)
