"""What all fits start from: a checked target in a chart, and a start."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import is_tracing
from jaxmc.core.chart import Chart
from jaxmc.core.checks import as_key, as_size
from jaxmc.core.position import as_floats
from jaxmc.core.pytree import PyTree, Struct, num_bytes, static
from jaxmc.core.target import as_target, with_closure_converted
from jaxmc.integrate.averaging.blocks import Index, inspect
from jaxmc.mcmc.mala import MALA
from jaxmc.run import start

_FEWEST_DRAWS = 100  # for a tail that can be fitted


class Problem(Struct):
    """`batch_size` evaluations at once fit in the cache. `num_draws` will judge the fit."""

    key: Array
    chart: Chart
    position: PyTree
    num_draws: int = static()
    batch_size: int = static()

    @staticmethod
    def of(key: Array, target: Any, position: PyTree, num_draws: int) -> "Problem":
        key, target, position = as_key(key), as_target(target), as_floats(position)
        num_draws = as_size("num_draws", num_draws, _FEWEST_DRAWS, 4 * num_bytes(position))
        chart = Chart(
            with_closure_converted(target, position) if is_tracing() else target, position
        )
        return Problem(key, chart, position, num_draws, inspect(_Probe(chart))[1])

    @property
    def vector(self) -> Array:
        return self.chart.to_vector(self.position)

    def frozen(self) -> "Problem":
        """The same, with no derivatives."""
        chart, position = lax.stop_gradient((self.chart, self.position))
        return self.replace(chart=chart, position=position)

    def dispersed(self, key: Array, radius: Any) -> tuple[Array, start.Inspection]:
        """A start near the user's, as a chain would get it, and the facts about the user's."""
        target = self.chart.target
        position, facts = start.disperse(key, target, MALA(), self.position, radius, ascends=True)
        return self.chart.to_vector(position), facts

    def check_start(self) -> None:
        """Raise if the target or its gradient is not finite there."""
        _, facts = self.dispersed(self.key, 0.0)
        if not facts.sound:
            facts = jax.tree.map(lambda x: x[None], facts)
            raise ValueError(start.explain(facts, self.chart.target, MALA(), self.position, False))


class _Probe(Struct):
    chart: Chart

    def __call__(self, _: Array, index: Index) -> Array:
        vectors = jnp.zeros((len(index.low), self.chart.dim), self.chart.dtype)
        return jax.vmap(self.chart.logdensity)(vectors)
