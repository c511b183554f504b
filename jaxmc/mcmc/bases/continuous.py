"""What the kernels on ℝᵈ share: their state, a step size and a metric."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._compiler import noise
from jaxmc.core.chart import Chart
from jaxmc.core.checks import check_positive
from jaxmc.core.guard import forbid_derivative
from jaxmc.core.kernel import Kernel, SplitKernel
from jaxmc.core.position import as_floats
from jaxmc.core.pytree import PyTree
from jaxmc.mcmc.mechanics.metrics import Metric, as_metric
from jaxmc.mcmc.mechanics.point import Point


class ContinuousKernel(Kernel):
    """Base of the kernels that work in a `Chart` and have the fields `step_size` and `metric`."""

    handles_constraints = True

    def __post_init__(self) -> None:
        check_positive("step_size", self.step_size)  # type: ignore[attr-defined]
        self._set(metric=as_metric(self.metric))  # type: ignore[attr-defined]

    def init(self, key: Array, target: Any, position: PyTree) -> Any:
        position = as_floats(position)
        chart = Chart(target, position)
        if (dim := self.get_metric().dim) not in (None, chart.dim):
            raise ValueError(
                f"The metric has dimension {dim}, but the position has {chart.dim} unconstrained "
                "coordinates. Give a metric of that size, or leave it unset."
            )
        point = self.evaluate(chart, chart.to_vector(position))
        point = point.replace(position=jax.tree.map(jnp.asarray, position))
        return self.guard(point, point.logdensity)

    def evaluate(self, chart: Chart, vector: Array) -> Point:
        """The point with these coordinates, for one evaluation of the target."""
        if self.uses_gradient:
            logdensity, gradient = chart.value_and_gradient(vector)
        else:
            logdensity, gradient = chart.logdensity(vector), None
        return Point(chart.to_position(vector), vector, logdensity, gradient)

    def guard(self, state: Any, parameters: PyTree) -> Any:
        """Make the position refuse derivatives in `parameters`, unless the kernel is smooth."""
        if self.differentiable:
            return state
        return state.replace(position=forbid_derivative(state.position, parameters))

    def get_step_size(self, vector: Array) -> Array:
        """The step size in the vector's type. Unset, it is the guess that warm-up starts from."""
        step_size = self.step_size  # type: ignore[attr-defined]
        if step_size is None:
            step_size = vector.size ** -self.tuning().step_power
        return jnp.asarray(step_size, vector.dtype)

    def get_metric(self) -> Metric:
        """The metric. Unset, or for a kernel that has none, it is the identity."""
        return getattr(self, "metric", None) or Metric()

    def continuous(self, position: PyTree) -> PyTree:
        return jax.tree.map(lambda _: True, position)


class NormalNoiseKernel(ContinuousKernel, SplitKernel):
    """Base of those whose noise is a normal vector for the move, and a uniform to accept it."""

    def draw_noise(self, key: Array, state: Any) -> tuple[Array, Array]:
        dtype = state.vector.dtype
        return noise.normal(key, state.vector.shape, dtype), noise.uniform(key, (), dtype)
