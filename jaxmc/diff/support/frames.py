"""The draws in the sampler's own coordinates, in which the target is nearest a standard normal."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxmc.core.chart import Chart
from jaxmc.core.frozen import as_real
from jaxmc.core.pooled import example
from jaxmc.core.pytree import PyTree, Struct, is_float
from jaxmc.core.target import Target
from jaxmc.diff.support.continuity import are_continuous
from jaxmc.diff.support.fields import FEWEST_DRAWS
from jaxmc.mcmc.bases.adapters import as_kernel
from jaxmc.mcmc.bases.continuous import ContinuousKernel
from jaxmc.mcmc.bases.transformed import split
from jaxmc.mcmc.mechanics.metrics import Metric
from jaxmc.run import Result


def geometry_of(result: Result) -> tuple[Metric, Any] | None:
    """A run's metric and any bijection, or `None` if its draws are discrete or too few to move."""
    leaves = jax.tree.leaves(result.draws)
    count = math.prod(leaves[0].shape[: 2 + result.has_walkers])
    if count < FEWEST_DRAWS or not (hasattr(result.kernel, "step") and all(map(is_float, leaves))):
        return None
    kernel, bijection = split(as_kernel(result.kernel))
    if not all(jax.tree.leaves(kernel.continuous(result.draws))):  # floats may lie on a lattice
        return None
    return kernel.get_metric() if isinstance(kernel, ContinuousKernel) else Metric(), bijection


class Frame(Struct):
    """A point w stands for the position chart(centre + metric·w)."""

    chart: Chart
    metric: Metric
    centre: Array

    @staticmethod
    @jax.jit
    def of(target: Target, geometry: tuple[Metric, Any], draws: PyTree) -> tuple["Frame", Array]:
        """The frame, and the pooled draws as its points."""
        metric, bijection = geometry
        chart = Chart(target.replace(_bijection=bijection), example(draws))
        vectors = jax.vmap(chart.to_vector)(draws)
        centre = vectors.mean(0)
        return Frame(chart, metric, centre), jax.vmap(metric.whiten)(vectors - centre)

    def on(self, target: Target) -> "Frame":
        return self.replace(chart=self.chart.replace(target=target))

    def logdensity(self, point: Array) -> Array:
        return self.chart.logdensity(self._vector(point))

    def pull_back(self, f: Callable[[PyTree], PyTree]) -> Callable[[Array], Array]:
        """f as a flat function of a point, and as a pytree."""
        return Partial(Frame._flat_value, self, f)

    def allows(self, function: Callable[[Array], Array], points: Array) -> Array:
        """For each entry of a function, whether neither it nor the density was seen to jump."""
        level = Partial(Frame.logdensity, self)
        return are_continuous(level, points, in_nats=True) & are_continuous(function, points)

    def _flat_value(self, f: Callable[[PyTree], PyTree], point: Array) -> Array:
        return ravel_pytree(as_real(f(self.chart.to_position(self._vector(point)))))[0]

    def _vector(self, point: Array) -> Array:
        return self.centre + self.metric.color(point)
