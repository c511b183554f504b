"""Elliptical slice sampling."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.chart import Chart
from jaxmc.core.kernel import Tuning
from jaxmc.core.pytree import PyTree
from jaxmc.mcmc.bases.continuous import ContinuousKernel, Point
from jaxmc.mcmc.bases.sweeping import SliceKernel
from jaxmc.mcmc.mechanics.bracket import Line, SliceInfo, Sweep, Tally
from jaxmc.mcmc.mechanics.metrics import Metric, as_metric


class EllipticalSlice(SliceKernel, ContinuousKernel):
    """Slice-sample the angle of y = μ + (x − μ)·cos θ + ν·sin θ, for ν ~ N(0, Σ).

    This is the method of Murray, Adams and MacKay (2010), for a normal prior and a weak
    likelihood. It needs no gradient and no tuning. The target is the whole posterior: the kernel
    divides it by N(μ, Σ), so a normal that is not the prior is slower but still right.

    Args:
        covariance: Σ, as a `Metric`, a vector of variances or a matrix. Unset, it is the identity.
        mean: μ, a number or a vector. Both describe the flat, unconstrained coordinates.

    Examples:
        >>> kernel, key = jaxmc.mcmc.EllipticalSlice([4.0], mean=1.0), jax.random.key(0)
        >>> prior = lambda x: -((x - 1) ** 2) / 8
        >>> state, info = kernel.step(key, prior, kernel.init(key, prior, 0.0))
        >>> int(info.num_evaluations)
        1
    """

    covariance: Any = None
    mean: Any = 0.0

    def __post_init__(self) -> None:
        mean = np.asarray(self.mean, float) if is_concrete(self.mean) else jnp.asarray(self.mean)
        if is_concrete(mean) and not np.all(np.isfinite(np.asarray(mean))):
            raise ValueError(f"mean must be finite, but it is {self.mean}.")
        self._set(covariance=as_metric(self.covariance), mean=mean)

    def init(self, key: Array, target: Any, position: PyTree) -> Point:
        point = super().init(key, target, position)
        if jnp.shape(self.mean) not in ((), point.vector.shape):
            raise ValueError(
                f"mean must be a number or have shape {point.vector.shape}, one entry for each "
                f"unconstrained coordinate, but it has shape {jnp.shape(self.mean)}."
            )
        return point

    def _sweep(self, key: Array, target: Any, state: Point) -> Sweep:
        chart, metric = Chart(target, state.position), self.get_metric()
        dtype = state.vector.dtype
        offset = state.vector - jnp.asarray(self.mean, dtype)
        white, normal = metric.whiten(offset), noise.normal(key, offset.shape, dtype)
        spoke = metric.color(normal)
        excess, overlap = jnp.sum(normal**2 - white**2), jnp.sum(normal * white)

        def evaluate(angle: Array) -> tuple[Point, Array]:
            sin, cos = jnp.sin(angle), jnp.cos(angle)
            # Written as changes, so that the angle 0 gives back x and the height 0 exactly.
            point = self.evaluate(chart, state.vector + ((cos - 1) * offset + sin * spoke))
            prior_change = -sin * (sin * excess / 2 + cos * overlap)
            return point, (point.logdensity - state.logdensity) - prior_change

        def pick(attempt: Array, low: Array, high: Array) -> Array:
            # The first candidate is where the circle is cut open.
            inner = low + (high - low) * noise.uniform_at(key, 2 + attempt, dtype)
            return jnp.where(attempt == 0, high, inner)

        def finish(point: Point, tally: Tally) -> tuple[Point, SliceInfo]:
            return self.guard(point, target), tally.report(point.logdensity, 1)

        level, turn = jnp.log(noise.uniform_at(key, 0, dtype)), noise.uniform_at(key, 1, dtype)
        line = Line(evaluate, level, pick, 2 * math.pi * (turn - 1), 2 * math.pi * turn)
        return Sweep(lambda *_: line, 1, state, finish)

    def get_metric(self) -> Metric:
        return self.covariance or Metric()

    def tuning(self) -> Tuning:
        return Tuning(pace=(10.0, 0.5))
