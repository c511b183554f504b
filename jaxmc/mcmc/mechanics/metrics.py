"""Metrics: a guess Σ = LLᵀ at the target's covariance, which is HMC's inverse mass matrix.

Kernels keep their noise and momenta in whitened coordinates, so they need only L and Lᵀ.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import check_positive
from jaxmc.core.products import matmul
from jaxmc.core.pytree import Struct

_ROWS_AT_ONCE = 4


class Metric(Struct):
    """A factor L of Σ = LLᵀ that acts on flat, unconstrained vectors. By itself, the identity."""

    def color(self, whitened: Array) -> Array:
        """Lz: a whitened displacement in the target's coordinates."""
        return whitened

    def whiten(self, displacement: Array) -> Array:
        """L⁻¹x: the inverse of `color`."""
        return displacement

    def whiten_gradient(self, gradient: Array) -> Array:
        """Lᵀg: a gradient in whitened coordinates."""
        return gradient

    @property
    def variances(self) -> Any:
        """The diagonal of Σ."""
        return 1.0

    @property
    def dim(self) -> int | None:
        """The length of the vectors, or `None` if any will do."""
        return None


class DiagonalMetric(Metric):
    """Σ = diag(variances).

    Examples:
        >>> jaxmc.mcmc.DiagonalMetric([4.0, 9.0]).color(jnp.ones(2))
        Array([2., 3.], dtype=float32)
    """

    scales: Any

    def __init__(self, variances: Any) -> None:
        self._set(scales=_scales(variances))

    def color(self, whitened: Array) -> Array:
        return _like(whitened, self.scales) * whitened

    def whiten(self, displacement: Array) -> Array:
        return displacement / _like(displacement, self.scales)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self.color(gradient)

    @property
    def variances(self) -> Any:
        return self.scales**2

    @property
    def dim(self) -> int:
        return self.scales.shape[-1]


class DenseMetric(Metric):
    """Σ = covariance, a symmetric positive definite matrix.

    Examples:
        >>> jaxmc.mcmc.DenseMetric([[4.0, 2.0], [2.0, 2.0]]).color(jnp.ones(2))
        Array([2., 2.], dtype=float32)
    """

    factor: Any
    inverse_factor: Any

    def __init__(self, covariance: Any) -> None:
        xp: Any = np if is_concrete(covariance) else jnp
        covariance = xp.asarray(covariance) * 1.0
        if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
            raise ValueError(f"A dense metric must be square, but its shape is {covariance.shape}.")
        if xp is np:
            _check_positive_definite(covariance)
        factor = xp.linalg.cholesky(covariance)
        self._set(factor=factor, inverse_factor=xp.linalg.inv(factor))

    @classmethod
    def from_factor(cls, factor: Array, inverse_factor: Array) -> "DenseMetric":
        """The metric LLᵀ, given any square factor L and its inverse."""
        metric = object.__new__(cls)
        metric._set(factor=factor, inverse_factor=inverse_factor)
        return metric

    def color(self, whitened: Array) -> Array:
        return matmul(_like(whitened, self.factor), whitened)

    def whiten(self, displacement: Array) -> Array:
        return matmul(_like(displacement, self.inverse_factor), displacement)

    def whiten_gradient(self, gradient: Array) -> Array:
        return matmul(gradient, _like(gradient, self.factor))

    @property
    def variances(self) -> Any:
        return (self.factor**2).sum(-1)

    @property
    def dim(self) -> int:
        return self.factor.shape[-1]


class LowRankMetric(Metric):
    """Σ = D(I + Uᵀ(Λ − I)U)D: a diagonal metric, corrected along a few directions.

    Args:
        variances: The diagonal of D², with shape (d,).
        directions: The orthonormal rows of U, with shape (k, d).
        eigenvalues: The diagonal of Λ, with shape (k,). Trailing ones cost no time.

    Examples:
        >>> metric = jaxmc.mcmc.LowRankMetric([1.0, 1.0], [[1.0, 0.0]], [9.0])
        >>> metric.color(jnp.ones(2))
        Array([3., 1.], dtype=float32)
    """

    scales: Any
    directions: Any
    stretches: Any
    rank: Any

    def __init__(self, variances: Any, directions: Any, eigenvalues: Any) -> None:
        xp: Any = np if is_concrete(directions, eigenvalues) else jnp
        scales, stretches = _scales(variances), _scales(eigenvalues, "eigenvalues")
        directions, capacity = xp.asarray(directions) * 1.0, len(stretches)
        if directions.shape != (capacity, len(scales)):
            raise ValueError(
                f"The metric's directions must have shape {(capacity, len(scales))}, one row for "
                f"each eigenvalue, but their shape is {directions.shape}."
            )
        if xp is np and not np.allclose(directions @ directions.T, np.eye(capacity), atol=1e-3):
            raise ValueError("The metric's directions must be orthonormal rows.")
        rank = xp.max(xp.where(stretches != 1, xp.arange(1, capacity + 1), 0), initial=0)
        self._set(scales=scales, directions=directions, stretches=stretches)
        self._set(rank=rank.astype(np.int32))

    def color(self, whitened: Array) -> Array:
        return _like(whitened, self.scales) * self._stretch(whitened, self.stretches)

    def whiten(self, displacement: Array) -> Array:
        return self._stretch(displacement / _like(displacement, self.scales), 1 / self.stretches)

    def whiten_gradient(self, gradient: Array) -> Array:
        return self._stretch(_like(gradient, self.scales) * gradient, self.stretches)

    @property
    def variances(self) -> Any:
        excess = (self.stretches[..., None] ** 2 - 1) * self.directions**2
        return self.scales**2 * (1 + excess.sum(-2))

    @property
    def dim(self) -> int:
        return self.scales.shape[-1]

    def _stretch(self, vector: Array, factors: Any) -> Array:
        args = _like(vector, self.directions), _like(vector, factors) - 1, vector
        if self.rank is None:  # all rows count, and a batch of vectors makes one matrix product
            return _add_all(*args)
        # An accelerator would ask the host when to stop.
        return lax.platform_dependent(
            self.rank, *args, cpu=_add_leading, default=lambda _, *args: _add_all(*args)
        )


def _add_all(rows: Array, weights: Array, vector: Array) -> Array:
    return vector + matmul(weights * matmul(rows, vector), rows)


@jax.custom_jvp
def _add_leading(rank: Array, rows: Array, weights: Array, vector: Array) -> Array:
    """The same, if the weights past `rank` are 0. Warm-up changes the rank, but no shape."""
    size = min(_ROWS_AT_ONCE, len(rows))

    def add_block(index: Array, total: Array) -> Array:
        first = jnp.minimum(index * size, len(rows) - size)  # so the last block may overlap
        block, factors = (
            lax.dynamic_slice_in_dim(x, first, size, allow_negative_indices=False)
            for x in (rows, weights)
        )
        # Sums, since XLA would copy the block for a matrix product.
        new = first + np.arange(size, dtype=np.int32) >= index * size
        along = jnp.where(new, factors, 0) * jnp.sum(block * vector, 1)
        return sum((along[i] * block[i] for i in range(size)), total)

    return lax.fori_loop(0, -(-jnp.int32(rank) // size), add_block, vector) if size else vector


@_add_leading.defjvp
def _add_leading_jvp(primals: Any, tangents: Any) -> Any:
    return jax.jvp(_add_all, primals[1:], tangents[1:])  # reverse mode needs a fixed length


def as_metric(metric: Any) -> Metric | None:
    """Accept a `Metric`, a vector of variances, a covariance matrix, or `None` for unset."""
    if metric is None or isinstance(metric, Metric):
        return metric
    if isinstance(metric, str | type):
        raise TypeError(
            f"metric must be a Metric, a vector of variances or a covariance, not {metric!r}. "
            "Leave it unset to have warm-up choose."
        )
    return DenseMetric(metric) if np.ndim(metric) == 2 else DiagonalMetric(metric)


def _scales(variances: Any, name: str = "variances") -> Any:
    xp: Any = np if is_concrete(variances) else jnp
    variances = xp.asarray(variances)
    if variances.ndim != 1:
        raise ValueError(f"The metric's {name} must be a vector, not of shape {variances.shape}.")
    check_positive(f"The metric's {name}", variances)
    return xp.sqrt(variances)


def _check_positive_definite(covariance: np.ndarray) -> None:
    diagonal = np.diag(covariance)
    if np.all(np.isfinite(covariance)) and np.all(diagonal > 0):
        correlation = covariance / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None]
        symmetric = np.allclose(correlation, correlation.T, atol=1e-4)
        if symmetric and np.linalg.eigvalsh(correlation)[0] > 0:
            return
    raise ValueError(
        "A dense metric must be symmetric and positive definite. "
        "Add a small multiple of the identity, or leave the metric unset."
    )


def _like(vector: Array, value: Any) -> Array:
    return jnp.asarray(value, vector.dtype)
