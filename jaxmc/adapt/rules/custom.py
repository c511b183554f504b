"""A kernel's own settings, which it retunes from the mean of its own statistic."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.adapt.rules.rule import Ended, Gathered, Moved, Pooled, Rule, Tuner
from jaxmc.core.pytree import cast_like, select


class Custom(Rule):
    def applies(self, kernel: Any) -> bool:
        return kernel.tuning().custom

    def start(self, kernel: Any, tuner: Tuner, state: Any, info: Any) -> Tuner:
        blank = jax.tree.map(lambda x: jnp.zeros_like(x * 1.0), kernel.statistic(state, info))
        return tuner.replace(statistic=blank, count=jnp.int32(0))

    def follow(self, kernel: Any, moved: Moved) -> Any:
        return kernel.retune(moved.mean(jax.vmap(kernel.statistic)(moved.states, moved.infos)))

    def observe(self, kernel: Any, tuner: Tuner, old: Any, new: Any, info: Any) -> Tuner:
        total = jax.tree.map(jnp.add, tuner.statistic, kernel.statistic(new, info))
        return tuner.replace(statistic=total, count=tuner.count + 1)

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        count, totals = jnp.sum(gathered.tuners.count), gathered.tuners.statistic
        mean = jax.tree.map(lambda x: (jnp.sum(x, 0) / count).astype(x.dtype), totals)
        retuned = cast_like(pooled.kernel.retune(mean), pooled.kernel)
        due = window.fits_metric | (window.is_last & pooled.late)
        pooled = pooled._replace(kernel=select((count > 0) & due, retuned, pooled.kernel))
        return pooled.restart(statistic=jax.tree.map(jnp.zeros_like, mean), count=jnp.int32(0))
