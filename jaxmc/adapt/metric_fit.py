"""Fit a metric to warm-up draws and their gradients.

With gradients, Σ minimises the Fisher divergence of the whitened target from a standard normal
(Seyboldt, Carlson and Carpenter 2026): Σ·cov(g)·Σ = cov(x). On a Gaussian, any d + 1 points give
the covariance exactly. Without gradients, Σ = cov(x).

Either way we fit a diagonal first, and then keep only those eigenvalues of the remainder that
stand out of their noise. So the evidence chooses among a diagonal, a low-rank and a dense metric.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.chart import largest_scale
from jaxmc.core.products import matmul
from jaxmc.core.pytree import take
from jaxmc.mcmc.mechanics.metrics import DenseMetric, DiagonalMetric, LowRankMetric, Metric

# A dimension fixes how the metric is stored, so that no outcome of warm-up compiles anything.
_LARGEST_DENSE = 32
LARGEST_FULL_RANK = 128
_CAPPED_RANK = 32
_WORTH_A_RANK = 0.25  # the log of a stretch. In a low-rank metric each adds work to every step.
# A scale may exceed the spread of the draws by this factor. Probes stay closer together than draws.
REACH, REACH_OF_PROBES = 3.0, 1e3


class Fit(NamedTuple):
    metric: Metric
    rank: Array  # how many directions it corrects beyond the diagonal
    change: Array  # how far it is from the last metric, as the log of a ratio of scales
    noise: Array  # how uncertain it is, in the same units
    misfit: Array  # E‖x + g‖²/E‖x‖², whitened: 0 for a Gaussian, and 2 if x and g are unrelated
    unexplained: Array  # E‖x + g‖²/E‖g‖² over all directions, where `misfit` may cover only a few
    stiffness: Array  # of each coordinate: var(x)·var(the g that the metric misses)


class _Correction(NamedTuple):
    """Eigenvectors of Σ as rows, roots of its eigenvalues, and the noise in their logs."""

    directions: Array
    stretches: Array
    noise: Any = 0.0
    misfit: Any = 0.0

    def pruned(self, size: Array) -> "_Correction":
        """Those that stand out of the noise, strongest first. The others become no-ops."""
        strength = jnp.abs(jnp.log(self.stretches))
        dense = self.directions.shape[1] <= _LARGEST_DENSE
        floor = jnp.maximum(self.noise, 0 if dense else _WORTH_A_RANK)
        kept = strength > floor
        kept &= (strength < jnp.inf) & (size > 1.2 * len(strength) + 2)
        order = jnp.argsort(jnp.where(kept, -strength, 0), stable=True).astype(jnp.uint32)
        directions = jnp.where(kept[:, None], self.directions, 0)
        stretches = jnp.where(kept, self.stretches, 1)
        return self._replace(directions=directions[order], stretches=stretches[order])

    def stretch(self, rows: Array, power: int) -> Array:
        along = matmul(rows, self.directions.T) * (self.stretches**power - 1)
        return rows + matmul(along, self.directions)


def rescaled(metric: Any, factor: Array) -> Metric:
    """A fitted metric whose steps are so many times as long, in all coordinates or in each."""
    if isinstance(metric, DenseMetric):
        return DenseMetric.from_factor((metric.factor.T * factor).T, metric.inverse_factor / factor)
    return metric.replace(scales=metric.scales * factor)


def evident_units(starts: Array) -> Array:
    """1 for each coordinate, unless its starts are of a size that only other units explain."""
    size, limit = jnp.max(jnp.abs(starts), 0), largest_scale(starts.dtype)
    evident = (jnp.abs(jnp.log10(size)) > 12) & (size > 1 / limit) & (size < limit)
    return jnp.where(evident, size / 100, 1)


def largest_rank(dim: int, has_gradient: bool) -> int:
    return dim if dim <= LARGEST_FULL_RANK else _CAPPED_RANK * has_gradient


def identity(vector: Array, has_gradient: bool) -> Metric:
    """The identity, stored as the fitted metric will be."""
    dim, rank = vector.size, largest_rank(vector.size, has_gradient)
    ones, rows = jnp.ones_like(vector), jnp.eye(rank, dim, dtype=vector.dtype)
    if dim <= _LARGEST_DENSE:
        return DenseMetric.from_factor(rows, rows)
    return LowRankMetric(ones, rows, ones[:rank]) if rank else DiagonalMetric(ones)


def squared_lengths(metric: Any, rows: Any, power: int) -> Array:
    """Of rows that a fitted metric has whitened: moves if `power` is −1, and gradients if 1."""
    if isinstance(metric, DenseMetric):
        rows = matmul(rows, metric.factor if power > 0 else metric.inverse_factor.T)
    else:
        rows = rows * metric.scales**power
    if isinstance(metric, LowRankMetric):
        rows = _Correction(metric.directions, metric.stretches).stretch(rows, power)
    return (rows**2).sum(-1)


def fit(previous: Metric, draws: Array, gradients: Array | None, count: Array, reach: Any) -> Fit:
    """Pool the first `count` rows of each chain. `draws` has the axes (chain, row, coordinate).

    No scale may exceed `reach` times the spread of the draws. A hard wall, which gradients do
    not show, would otherwise look like a wide plain.
    """
    metric, found, x, g, spread = _fit(previous, draws, gradients, count, reach)
    rank = jnp.sum(found.stretches != 1, dtype=np.int32)
    figures: tuple[Any, ...] = _distance(previous, metric, x, g), found.noise, found.misfit
    figures += (1, 0 * spread) if g is None else _unexplained(metric, x, g, spread, count)
    return Fit(metric, rank, *(jnp.asarray(figure, x.dtype) for figure in figures))


def assess(like: Metric, count: Array, draws: Array, gradients: Array) -> tuple[Array, Array]:
    """The last two figures of their `Fit`, and no more."""
    metric, _, x, g, spread = _fit(like, draws, gradients, count, REACH)
    return _unexplained(metric, x, g, spread, count)


def _fit(previous: Metric, draws: Array, gradients: Array | None, count: Array, reach: Any) -> Any:
    """The metric and its correction, the centred rows, and the spread of the draws."""
    dim = draws.shape[-1]
    rows, spreads = centred(jnp.stack([draws] if gradients is None else [draws, gradients]), count)
    x, spread = rows[0], spreads[0]
    moves = jnp.any(draws[:, 1:] != draws[:, :-1], -1) & (np.arange(1, draws.shape[1]) < count)
    size = jnp.sum(moves).astype(x.dtype)

    if gradients is None:
        g, scales, usable = None, spread, spread > 0
    else:
        g, steepness = rows[1], spreads[1]
        scales = jnp.sqrt(spread) / jnp.sqrt(steepness)
        usable = scales < reach * spread
        scales = jnp.where(usable, scales, reach * spread)
    scales = jnp.where((scales > 0) & (scales < jnp.inf), scales, jnp.sqrt(previous.variances))
    scales = jnp.clip(scales, 1 / largest_scale(x.dtype), largest_scale(x.dtype))

    def standardised(rows: Array) -> Array:
        return jnp.where(usable & jnp.isfinite(rows), rows, 0).reshape(-1, dim)

    def correct(scales: Array) -> _Correction:
        if g is not None:
            found = _fisher(standardised(x / scales), standardised(g * scales), size)
        elif dim <= LARGEST_FULL_RANK:
            found = _correlation(x / scales, standardised(x / scales), size)
        else:
            found = _Correction(jnp.zeros((0, dim), x.dtype), scales[:0])
        return found.pruned(size)

    def refine(scales: Array) -> tuple[Array, tuple[Array, _Correction]]:
        assert g is not None
        found = correct(scales)
        white_x = found.stretch(standardised(x / scales), -1)
        white_g = found.stretch(standardised(g * scales), 1)
        ratio = (jnp.sum(white_x**2, 0) / jnp.sum(white_g**2, 0)) ** 0.25
        return scales * jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 1), (scales, found)

    if g is not None and dim > LARGEST_FULL_RANK:
        # A few wide directions inflate every scale unevenly, which no low rank could then undo.
        scales, found = take(lax.scan(lambda x, _: refine(x), scales, length=2)[1], -1)
    else:
        found = correct(scales)
    return _assemble(previous, scales, found), found, x, g, spread


def trimmed(points: Any, metric: Any, count: Array) -> Any:
    """With each chain's moves shrunk to at most three times the size of the median chain's."""
    x, g = points.vector, points.gradient
    sizes = squared_lengths(metric, x[:, count - 1] - x[:, 0], -1)
    sizes += squared_lengths(metric, g[:, count - 1] - g[:, 0], 1)
    weights = jnp.fmin(1, 3 * jnp.sqrt(jnp.nanmedian(sizes) / sizes))[:, None, None]
    x, g = ((last := rows[:, count - 1, None]) + weights * (rows - last) for rows in (x, g))
    return points.replace(vector=x, gradient=g)


def centred(rows: Array, count: Array) -> tuple[Array, Array]:
    """The first `count` rows of each chain less their mean, and the spread of each coordinate.

    Each chain has its own centre, so that chains in separate modes do not inflate the metric.
    Any axes before (chain, row, coordinate) are not pooled.
    """
    mask = (np.arange(rows.shape[-2]) < count)[:, None]
    count = count.astype(rows.dtype)
    rows = jnp.where(mask, rows - rows[..., :1, :], 0)
    rows = jnp.where(mask, rows - rows.sum(-2, keepdims=True) / count, 0)
    return rows, jnp.sqrt((rows**2).sum((-3, -2)) / (rows.shape[-3] * jnp.maximum(count - 1, 1)))


def _fisher(x: Array, g: Array, size: Array) -> _Correction:
    basis = None
    if x.shape[1] > LARGEST_FULL_RANK:
        # Where the diagonal metric is right, g = −x. So the residual spans what it misses.
        basis = _leading_subspace(x + g)
        x, g = matmul(x, basis), matmul(g, basis)

    # Square roots throughout: forming covariances would square the condition number.
    root_x, root_g = _root_of_gram(jnp.stack([x, g]))
    left, singular, right = jnp.linalg.svd(matmul(root_g, root_x.T))
    factor = matmul(root_x.T, right.T) / jnp.sqrt(singular)
    white_x, white_g = matmul(x, matmul(root_g.T, left)) / jnp.sqrt(singular), matmul(g, factor)
    residuals = jnp.sum((white_x + white_g) ** 2, 0)
    misfit = jnp.sum(residuals) / jnp.sum(singular)

    # Along a curved or heavy-tailed direction, where x and −g are poorly correlated, Σ is far
    # below the variance and trajectories turn too soon. There we go half way to the variance.
    correlation = jnp.maximum(1 - residuals / (2 * singular), 0.1)
    vectors, stretches, _ = jnp.linalg.svd(factor / correlation**0.25)
    noise = jnp.sqrt(misfit * 2 * len(stretches) / jnp.maximum(size - len(stretches), 1))
    return _Correction(
        (vectors if basis is None else matmul(basis, vectors)).T, stretches, noise, misfit
    )


def _correlation(chains: Array, x: Array, size: Array) -> _Correction:
    """From the correlation matrix of draws that may be far from independent."""
    total = jnp.sum(x**2)
    _, stretches, directions = jnp.linalg.svd(_root_of_gram(x) / jnp.sqrt(total / x.shape[1]))
    lag_one = jnp.clip(jnp.sum(chains[:, 1:] * chains[:, :-1]) / total, 0, 0.99)
    effective_size = size * (1 - lag_one**2) / (1 + lag_one**2)
    return _Correction(directions, stretches, 1.5 * jnp.sqrt(x.shape[1] / effective_size))


def _root_of_gram(rows: Array) -> Array:
    """R such that RᵀR is the Gram matrix of the rows, plus a ridge."""
    *batch, _, dim = rows.shape
    ridge = 0.1 * float(np.finfo(rows.dtype).eps) ** 0.25 * jnp.eye(dim, dtype=rows.dtype)
    padded = jnp.concatenate([rows, jnp.broadcast_to(ridge, (*batch, dim, dim))], -2)
    return jnp.linalg.qr(padded, mode="r")


def _leading_subspace(rows: Array) -> Array:
    """Nearly the leading right singular vectors, by subspace iteration from a fixed sketch."""
    sketch = np.random.default_rng(0).normal(size=(len(rows), _CAPPED_RANK)).astype(rows.dtype)
    basis = jnp.linalg.qr(matmul(rows.T, sketch))[0]
    return jnp.linalg.qr(matmul(rows.T, matmul(rows, basis)))[0]


def _assemble(like: Metric, scales: Array, found: _Correction) -> Metric:
    directions, stretches = found.directions, found.stretches
    if isinstance(like, DiagonalMetric):
        return like.replace(scales=scales)
    if isinstance(like, LowRankMetric):
        rank = (stretches != 1).sum(dtype=np.int32)
        return like.replace(scales=scales, directions=directions, stretches=stretches, rank=rank)

    def power(factors: Array) -> Array:
        eye = jnp.eye(len(scales), dtype=scales.dtype)
        return eye + matmul(directions.T * (factors - 1), directions)

    return DenseMetric.from_factor(
        scales[:, None] * power(stretches), power(1 / stretches) / scales
    )


def _unexplained(metric: Metric, x: Array, g: Array, spread: Array, count: Array) -> Any:
    """The last two figures of a `Fit`. A normal law's gradient would be −Σ⁻¹x."""
    size, pull = jax.value_and_grad(lambda x: squared_lengths(metric, x, -1).sum() / 2)(x)
    share = 1 + 2 * (size + jnp.sum(x * g)) / squared_lengths(metric, g, 1).sum()
    missed = jnp.sum(((g + pull) * spread) ** 2, (0, 1)) / (len(x) * jnp.maximum(count - 1, 1))
    # Strong correlations inflate each coordinate's figure, so it counts only as far as the whitened
    # sum over all coordinates, to which any funnel adds more than 1, bears it out.
    return share, jnp.fmax(missed * jnp.minimum(share * len(spread), 1) ** 2, 0)


def _distance(old: Metric, new: Metric, x: Array, g: Array | None) -> Array:
    """The largest log ratio of any marginal scale, or of the whitened size of a few rows."""
    few = slice(16), slice(max(1, 16 // len(x)))

    def sizes(metric: Metric) -> Array:
        pairs = [(x, -1)] + ([] if g is None else [(g, 1)])
        norms = [squared_lengths(metric, rows[few], power).sum()[None] for rows, power in pairs]
        return jnp.concatenate([metric.variances, *norms])

    return jnp.fmax(abs(jnp.log(sizes(new) / sizes(old))), 0).max() / 2
