"""Normal laws on flat vectors, whose covariance is a `Metric`, and mixtures of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc._compiler import noise
from jaxmc.core.pytree import Struct, take
from jaxmc.mcmc.mechanics.metrics import DenseMetric, LowRankMetric


class Normal(Struct):
    """The law of mean + Lz. `log_volume` is log |det L|."""

    mean: Array
    metric: Any
    log_volume: Array

    @staticmethod
    def of_factor(mean: Array, factor: Array) -> "Normal":
        """The inverse and the volume are found anew, since updates of them would drift apart."""
        turn, triangle = jnp.linalg.qr(factor.T)
        metric = DenseMetric.from_factor(factor, solve_triangular(triangle, turn.T).T)
        return Normal(mean, metric, jnp.sum(jnp.log(jnp.abs(jnp.diag(triangle)))))

    @staticmethod
    def of_low_rank(mean: Array, scales: Array, directions: Array, stretches: Array) -> "Normal":
        """As `LowRankMetric` has it, but from standard deviations."""
        metric = LowRankMetric(jnp.ones_like(scales), directions, jnp.ones_like(stretches))
        metric = metric.replace(scales=scales, stretches=stretches, rank=None)
        return Normal(mean, metric, jnp.sum(jnp.log(scales)) + jnp.sum(jnp.log(stretches)))

    @property
    def is_dense(self) -> bool:
        return isinstance(self.metric, DenseMetric)

    def place(self, whitened: Array) -> Array:
        return self.mean + self.metric.color(whitened)

    def log_prob(self, vector: Array, widening: Any = 1.0) -> Array:
        """Under the law made so many times wider, or under each for a NumPy array of factors."""
        squares = jnp.sum(self.metric.whiten(vector - self.mean) ** 2) / widening**2
        constant = len(vector) * np.log(2 * np.pi * widening**2).astype(vector.dtype)
        return -(squares + constant) / 2 - self.log_volume


class Mixture(Struct):
    """The leaves of `normals` have a leading axis of parts. The weights are normalised."""

    log_weights: Array
    normals: Normal

    @staticmethod
    def of(normal: Normal) -> "Mixture":
        return Mixture(jnp.zeros(1, normal.mean.dtype), jax.tree.map(lambda x: x[None], normal))

    @property
    def heaviest(self) -> Normal:
        return take(self.normals, jnp.argmax(self.log_weights))

    def draw(self, key: Array, widening: Any = 1.0) -> Array:
        means = self.normals.mean
        whitened = widening * noise.normal(key, means.shape[1:], means.dtype)
        bounds = jnp.cumsum(jnp.exp(self.log_weights))[:-1]
        part = jnp.sum(noise.uniform(key, (), means.dtype) > bounds)
        return jax.vmap(lambda normal: normal.place(whitened))(self.normals)[part]

    def log_terms(self, vector: Array, widening: Any = 1.0) -> Array:
        """The log of each part's weight times its density, along the last axis."""
        each = jax.vmap(lambda normal: normal.log_prob(vector, widening), out_axes=-1)
        return self.log_weights + each(self.normals)

    def log_prob(self, vector: Array) -> Array:
        return jax.nn.logsumexp(self.log_terms(vector))
