"""Normal draws: the Box-Muller map, and vectors with any covariance."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.products import matmul
from jaxmc.exact.distribution import Distribution, float_type, spoil


def box_muller(uniforms: ArrayLike) -> Array:
    """Turn pairs of uniforms into pairs of standard normals (Box and Muller 1958).

    (U, V) becomes √(−2 log U)·(cos 2πV, sin 2πV). Use it with a classic generator or with points
    of your own; given a key, `jax.random.normal` is simpler.

    Args:
        uniforms: Numbers from 0 to 1, paired along a last axis of even length. A U of 0 is moved
            just inside, so that the result is finite.

    Returns:
        Normal numbers of the same shape; under `jit`, NaN for a pair that is out of range.

    Examples:
        >>> np.round(jaxmc.exact.box_muller([np.exp(-2), 0.125]), 3).tolist()
        [1.41..., 1.41...]
    """
    array = np.asarray(uniforms) if is_concrete(uniforms) else jnp.asarray(uniforms)
    if array.ndim == 0 or array.shape[-1] % 2:
        raise ValueError(f"uniforms needs a last axis of even length, but has shape {array.shape}.")
    if is_concrete(array) and not np.all((array >= 0) & (array <= 1)):
        raise ValueError("uniforms must lie from 0 to 1. Divide integers by their modulus.")
    return _box_muller(array)


@jax.jit
def _box_muller(uniforms: Array) -> Array:
    uniforms = spoil((uniforms < 0) | (uniforms > 1), uniforms.astype(float_type(uniforms)))
    u, v = uniforms[..., ::2], uniforms[..., 1::2]
    radius = jnp.sqrt(-2 * jnp.log(jnp.where(u == 0, jnp.finfo(u.dtype).epsneg, u)))
    pairs = radius * jnp.cos(2 * math.pi * v), radius * jnp.sin(2 * math.pi * v)
    return jnp.stack(pairs, -1).reshape(uniforms.shape)


class MultivariateNormal(Distribution):
    """The normal vector mean + LZ with LLᵀ = covariance, which may be singular.

    L is the Cholesky factor, with pivoting if the covariance is singular. The density is then per
    unit of volume within the support, and −inf off it. Draws and density are differentiable, at
    repeated eigenvalues too, along any change that keeps the rank.

    Args:
        mean: A vector of length d, or a scalar for every coordinate.
        covariance: A positive semidefinite d × d matrix. A coordinate counts as determined by the
            others if they leave less than (d + 8)·eps of its variance.

    Attributes:
        rank: The rank of the covariance.

    Examples:
        >>> law = jaxmc.exact.MultivariateNormal(0.0, [[1.0, 2.0], [2.0, 4.0]])
        >>> x, y = law.sample(jax.random.key(0)).tolist()
        >>> int(law.rank), round(y / x, 4)
        (1, 2.0)
    """

    mean: Array
    factor: Array
    """Lower triangular, for the coordinates in `order`, with zero columns from `rank` on."""
    whitener: Array
    """The inverse of `factor`, once ones are put on its diagonal from `rank` on."""
    order: Array
    rank: Array
    log_volume: Array

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        mean, covariance = jnp.asarray(mean), jnp.asarray(covariance)
        dim = len(covariance) if covariance.ndim else 0
        if not dim or covariance.shape != (dim, dim) or mean.shape not in ((), (dim,)):
            raise ValueError(
                f"mean has shape {mean.shape} and covariance has shape {covariance.shape}, "
                "but they must have shapes (d,) and (d, d)."
            )
        if is_concrete(mean) and not np.all(np.isfinite(np.asarray(mean))):
            raise ValueError(f"mean must be finite, but it is {mean}.")
        self._set(**_factorize(mean, covariance))
        if is_concrete(self.log_volume) and np.isnan(np.asarray(self.log_volume)):
            raise ValueError(
                "covariance must be finite, symmetric and positive semidefinite. If rounding "
                "spoiled it, enable x64 or add a little to its diagonal."
            )

    def _draw(self, key: Array) -> Array:
        return self._draw_many(key, 1)[0]

    def _draw_many(self, key: Array, n: int) -> Array:
        z = noise.normal(key, (n, len(self.mean)), self.mean.dtype)
        rows = jnp.empty_like(self.factor).at[self.order].set(self.factor)
        return self.mean + matmul(z, rows.T)

    def _logdensity(self, x: Array) -> Array:
        dim, offset = len(self.mean), (x - self.mean)[self.order]
        null = jnp.arange(dim) >= self.rank
        # Past the rank, this gives the distance from the support in place of a normal number.
        z = matmul(self.whitener, offset)
        slack = 4 * jnp.linalg.norm(self.factor, axis=1) * math.sqrt(_tolerance(self.factor))
        slack += 4 * jnp.finfo(self.factor.dtype).eps * abs(x[self.order])
        value = -(jnp.sum(jnp.where(null, 0, z) ** 2) + self.rank * math.log(2 * math.pi)) / 2
        return jnp.where(jnp.any(null & (abs(z) > slack)), -jnp.inf, value - self.log_volume)

    def _is_singular(self) -> Array:
        return self.rank < len(self.mean)


def _tolerance(matrix: Array) -> float:
    return (len(matrix) + 8) * float(jnp.finfo(matrix.dtype).eps)


@jax.jit
def _factorize(mean: Array, covariance: Array) -> dict[str, Any]:
    dtype, dim = float_type(mean, covariance), len(covariance)
    covariance, identity = covariance.astype(dtype), jnp.eye(dim, dtype=dtype)
    # Rank is judged on the correlations, so that the units of the coordinates do not matter.
    variances = lax.stop_gradient(abs(jnp.diag(covariance)))
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    raw = covariance / scales / scales[:, None]
    order, rank = _pivot(lax.stop_gradient(raw + raw.T) / 2)
    correlation, scales = (raw + raw.T)[order][:, order] / 2, scales[order]

    free = jnp.arange(dim) < rank
    leading = jnp.linalg.cholesky(jnp.where(free & free[:, None], correlation, identity))
    trailing = solve_triangular(leading, correlation * (free[:, None] & ~free), lower=True).T
    factor = leading * free + trailing
    error = abs(matmul(factor, factor.T) - correlation).max()
    valid = (error < 16 * _tolerance(factor)) & (abs(raw - raw.T).max() < 1e-3)

    # The support is the graph of a linear map of the free coordinates, which stretches volume.
    slopes = solve_triangular(leading, trailing.T, lower=True, trans=1).T * scales[:, None] / scales
    stretch = jnp.linalg.qr(jnp.concatenate([slopes, identity]))[1]
    log_volume = jnp.sum(free * jnp.log(jnp.diag(leading) * scales * abs(jnp.diag(stretch))))
    factor, log_volume = spoil(~valid, (scales[:, None] * factor, log_volume))
    mean = jnp.broadcast_to(mean, (dim,)).astype(dtype)
    whitener = solve_triangular(factor + jnp.diag(~free), identity, lower=True)
    fields = {"mean": mean, "factor": factor, "whitener": whitener, "order": order, "rank": rank}
    return fields | {"log_volume": log_volume}


def _pivot(correlation: Array) -> tuple[Array, Array]:
    """An order of the coordinates in which the first `rank` determine the rest, and that rank."""
    dim, tolerance = len(correlation), _tolerance(correlation)
    identity = jnp.eye(dim, dtype=correlation.dtype)
    inverse = solve_triangular(jnp.linalg.cholesky(correlation), identity, lower=True)
    regular = jnp.all(jnp.sum(inverse**2, 0) < 1 / tolerance)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return ~regular & (jnp.max(state[1]) > tolerance)

    def choose(state: tuple[Array, ...]) -> Any:
        columns, unexplained, turn, rank = state
        best = jnp.argmax(unexplained)
        column = correlation[best] - matmul(columns[:, best], columns)
        column /= jnp.sqrt(unexplained[best])
        unexplained = (unexplained - column**2).at[best].set(0)
        return columns.at[rank].set(column), unexplained, turn.at[best].set(rank), rank + 1

    start = 0 * identity, jnp.diag(correlation), jnp.full(dim, dim, jnp.int32), jnp.int32(0)
    _, _, turn, rank = lax.while_loop(unfinished, choose, start)
    return jnp.argsort(turn), jnp.where(regular, dim, rank)
