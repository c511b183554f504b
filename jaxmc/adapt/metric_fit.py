"""Fit a metric to warm-up draws and their gradients.

With gradients, Σ minimises the Fisher divergence of the whitened target from a standard normal
(Seyboldt, Carlson and Carpenter 2026): Σ·cov(g)·Σ = cov(x). On a Gaussian, any d + 1 points give
the covariance exactly. Without gradients, Σ = cov(x).

Either way we fit a diagonal first, and then keep only those eigenvalues of the remainder that
stand out of their noise. So the evidence chooses among a diagonal, a low-rank and a dense metric.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt.schedule import MANY_CHAINS
from jaxmc.core.dual import dot, library, scan_last, svd
from jaxmc.mcmc.mechanics.metrics import DenseMetric, DiagonalMetric, LowRankMetric, Metric

# A dimension fixes how the metric is stored, so that no outcome of warm-up compiles anything.
_LARGEST_DENSE = 32
LARGEST_FULL_RANK = 128
_CAPPED_RANK = 32
_ORDINARY_DIGITS = 12
# Logs of stretches. In a low-rank metric each direction costs time at every step.
_WORTH_A_CORRECTION, _WORTH_A_RANK = 0.05, 0.25
_CHEAP_RANK, _WORTH_MANY = 8, 0.4
_OUTGROWS_CACHE = 1024  # dimensions
_SMALLEST_CORRELATION = 0.1


class Fit(NamedTuple):
    metric: Metric
    rank: Array  # how many directions it corrects beyond the diagonal
    change: Array  # how far it is from the last metric, as the log of a ratio of scales
    noise: Array  # how uncertain it is, in the same units
    misfit: Array  # E‖x + g‖²/E‖x‖², whitened: 0 for a Gaussian, and 2 if x and g are unrelated
    unexplained: Array  # E‖x + g‖²/E‖g‖² over all directions, where `misfit` may cover only a few


class _Correction(NamedTuple):
    """Eigenvectors of Σ as rows, roots of its eigenvalues, and the noise in their logs."""

    directions: Array
    stretches: Array
    noise: Any = 0.0
    misfit: Any = 0.0

    def pruned(self, size: Array, num_chains: int) -> "_Correction":
        """Those that stand out of the noise, strongest first. The others become no-ops."""
        xp = library(self.stretches)
        strength = xp.abs(xp.log(self.stretches))
        dense = self.directions.shape[1] <= _LARGEST_DENSE
        floor = xp.maximum(self.noise, _WORTH_A_CORRECTION if dense else _WORTH_A_RANK)
        kept = strength > floor
        if (
            self.directions.shape[1] > _OUTGROWS_CACHE
            and num_chains < MANY_CHAINS
            and len(strength)
        ):
            # Many directions then double the cost of a step, and the first one left sets the pace.
            # A crowd is meant for an accelerator, where every rank costs the same.
            last_cheap = xp.sort(strength)[-_CHEAP_RANK]
            kept &= (strength >= last_cheap) | (last_cheap > floor + _WORTH_MANY)
        kept &= (strength < xp.inf) & (size > 1.2 * len(strength) + 2)
        order = xp.argsort(xp.where(kept, -strength, 0), stable=True)
        directions = xp.where(kept[:, None], self.directions, 0)
        stretches = xp.where(kept, self.stretches, 1)
        return self._replace(directions=directions[order], stretches=stretches[order])

    def stretch(self, rows: Array, power: int) -> Array:
        along = dot(rows, self.directions.T) * (self.stretches**power - 1)
        return rows + dot(along, self.directions)


def largest_scale(dtype: Any) -> float:
    """The range of the scales that can be learned: their squares must be summed safely."""
    return 1e60 if dtype == np.float64 else 1e15


def rescaled(metric: Any, factor: Array) -> Metric:
    """A fitted metric whose steps are so many times as long, in all coordinates or in each."""
    if isinstance(metric, DenseMetric):
        return DenseMetric.from_factor((metric.factor.T * factor).T, metric.inverse_factor / factor)
    return metric.replace(scales=metric.scales * factor)


def evident_units(starts: Array) -> Array:
    """1 for each coordinate, unless its starts are of a size that only other units explain."""
    xp = library(starts)
    size, limit = xp.max(xp.abs(starts), 0), largest_scale(starts.dtype)
    evident = (xp.abs(xp.log10(size)) > _ORDINARY_DIGITS) & (size > 1 / limit) & (size < limit)
    return xp.where(evident, size / 100, 1)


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
        rows = dot(rows, metric.factor if power > 0 else metric.inverse_factor.T)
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
    xp, dim = library(draws), draws.shape[-1]
    x, spread = centred(draws, count)
    moves = xp.any(draws[:, 1:] != draws[:, :-1], -1) & (xp.arange(1, draws.shape[1]) < count)
    size = xp.sum(moves).astype(x.dtype)

    if gradients is None:
        g, scales, usable = None, spread, spread > 0
    else:
        g, steepness = centred(gradients, count)
        scales = xp.sqrt(spread) / xp.sqrt(steepness)
        usable = scales < reach * spread
        scales = xp.where(usable, scales, reach * spread)
    scales = xp.where((scales > 0) & (scales < xp.inf), scales, xp.sqrt(previous.variances))
    scales = xp.clip(scales, 1 / largest_scale(x.dtype), largest_scale(x.dtype))

    def standardised(rows: Array) -> Array:
        return xp.where(usable & xp.isfinite(rows), rows, 0).reshape(-1, dim)

    def correct(scales: Array) -> _Correction:
        if g is not None:
            found = _fisher(standardised(x / scales), standardised(g * scales), size)
        elif dim <= LARGEST_FULL_RANK:
            found = _correlation(x / scales, standardised(x / scales), size)
        else:
            found = _Correction(xp.zeros((0, dim), x.dtype), scales[:0])
        return found.pruned(size, len(draws))

    def refine(scales: Array) -> tuple[Array, tuple[Array, _Correction]]:
        assert g is not None
        found = correct(scales)
        white_x = found.stretch(standardised(x / scales), -1)
        white_g = found.stretch(standardised(g * scales), 1)
        ratio = (xp.sum(white_x**2, 0) / xp.sum(white_g**2, 0)) ** 0.25
        return scales * xp.where((ratio > 0) & (ratio < xp.inf), ratio, 1), (scales, found)

    if g is not None and dim > LARGEST_FULL_RANK:
        # A few wide directions inflate every scale unevenly, which no low rank could then undo.
        scales, found = scan_last(refine, scales, 2)
    else:
        found = correct(scales)
    metric = _assemble(previous, scales, found)
    rank = xp.sum(found.stretches != 1, dtype=np.int32)
    figures: tuple[Any, ...] = (_distance(previous, metric, x, g), found.noise, found.misfit)
    figures += (1 if g is None else _unexplained(metric, x, g),)
    return Fit(metric, rank, *(xp.asarray(figure, x.dtype) for figure in figures))


def centred(rows: Array, count: Array) -> tuple[Array, Array]:
    """The first `count` rows of each chain less their mean, and the spread of each coordinate.

    Each chain has its own centre, so that chains in separate modes do not inflate the metric.
    Any axes before (chain, row, coordinate) are not pooled.
    """
    xp = library(rows)
    mask = (np.arange(rows.shape[-2]) < count)[:, None]
    count = count.astype(rows.dtype)
    rows = xp.where(mask, rows - rows[..., :1, :], 0)
    rows = xp.where(mask, rows - rows.sum(-2, keepdims=True) / count, 0)
    return rows, xp.sqrt((rows**2).sum((-3, -2)) / (rows.shape[-3] * xp.maximum(count - 1, 1)))


def _fisher(x: Array, g: Array, size: Array) -> _Correction:
    xp, basis = library(x), None
    if x.shape[1] > LARGEST_FULL_RANK:
        # Where the diagonal metric is right, g = −x. So the residual spans what it misses.
        basis = _leading_subspace(x + g)
        x, g = dot(x, basis), dot(g, basis)

    # Square roots throughout: forming covariances would square the condition number.
    root_x, root_g = _root_of_gram(xp.stack([x, g]))
    left, singular, right = svd(dot(root_g, root_x.T))
    factor = dot(root_x.T, right.T) / xp.sqrt(singular)
    white_x, white_g = dot(x, dot(root_g.T, left)) / xp.sqrt(singular), dot(g, factor)
    residuals = xp.sum((white_x + white_g) ** 2, 0)
    misfit = xp.sum(residuals) / xp.sum(singular)

    # Along a curved or heavy-tailed direction, where x and −g are poorly correlated, Σ is far
    # below the variance and trajectories turn too soon. There we go half way to the variance.
    correlation = xp.maximum(1 - residuals / (2 * singular), _SMALLEST_CORRELATION)
    vectors, stretches, _ = svd(factor / correlation**0.25)
    noise = xp.sqrt(misfit * 2 * len(stretches) / xp.maximum(size - len(stretches), 1))
    return _Correction(
        (vectors if basis is None else dot(basis, vectors)).T, stretches, noise, misfit
    )


def _correlation(chains: Array, x: Array, size: Array) -> _Correction:
    """From the correlation matrix of draws that may be far from independent."""
    xp = library(x)
    total = xp.sum(x**2)
    _, stretches, directions = svd(_root_of_gram(x) / xp.sqrt(total / x.shape[1]))
    lag_one = xp.clip(xp.sum(chains[:, 1:] * chains[:, :-1]) / total, 0, 0.99)
    effective_size = size * (1 - lag_one**2) / (1 + lag_one**2)
    return _Correction(directions, stretches, 1.5 * xp.sqrt(x.shape[1] / effective_size))


def _root_of_gram(rows: Array) -> Array:
    """R such that RᵀR is the Gram matrix of the rows, plus a ridge."""
    xp, (*batch, _, dim) = library(rows), rows.shape
    ridge = 0.1 * float(np.finfo(rows.dtype).eps) ** 0.25 * xp.eye(dim, dtype=rows.dtype)
    padded = xp.concatenate([rows, xp.broadcast_to(ridge, (*batch, dim, dim))], -2)
    return xp.linalg.qr(padded, mode="r")


def _leading_subspace(rows: Array) -> Array:
    """Nearly the leading right singular vectors, by subspace iteration from a fixed sketch."""
    xp = library(rows)
    sketch = np.random.default_rng(0).normal(size=(len(rows), _CAPPED_RANK)).astype(rows.dtype)
    basis = xp.linalg.qr(dot(rows.T, sketch))[0]
    return xp.linalg.qr(dot(rows.T, dot(rows, basis)))[0]


def _assemble(like: Metric, scales: Array, found: _Correction) -> Metric:
    directions, stretches = found.directions, found.stretches
    if isinstance(like, DiagonalMetric):
        return like.replace(scales=scales)
    if isinstance(like, LowRankMetric):
        rank = (stretches != 1).sum(dtype=np.int32)
        return like.replace(scales=scales, directions=directions, stretches=stretches, rank=rank)

    def power(factors: Array) -> Array:
        eye = library(scales).eye(len(scales), dtype=scales.dtype)
        return eye + dot(directions.T * (factors - 1), directions)

    return DenseMetric.from_factor(
        scales[:, None] * power(stretches), power(1 / stretches) / scales
    )


def _unexplained(metric: Metric, x: Array, g: Array) -> Array:
    spread, steepness = squared_lengths(metric, x, -1).sum(), squared_lengths(metric, g, 1).sum()
    return 1 + (spread + 2 * (x * g).sum()) / steepness


def _distance(old: Metric, new: Metric, x: Array, g: Array | None) -> Array:
    """The largest log ratio of any marginal scale, or of the whitened size of a few rows."""
    xp, few = library(x), (slice(16), slice(max(1, 16 // len(x))))

    def sizes(metric: Metric) -> Array:
        pairs = [(x, -1)] + ([] if g is None else [(g, 1)])
        norms = [squared_lengths(metric, rows[few], power).sum()[None] for rows, power in pairs]
        return xp.concatenate([metric.variances, *norms])

    return xp.fmax(abs(xp.log(sizes(new) / sizes(old))), 0).max() / 2
