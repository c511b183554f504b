"""The kernel Stein discrepancy, which needs only the gradient of the log density."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import as_count, as_key, check_memory
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.core.target import Target, as_target
from jaxmc.diagnostics.layout import as_draws, is_result
from jaxmc.diagnostics.points import as_sample, float_type, ravel_points
from jaxmc.discrepancy import kernels
from jaxmc.discrepancy.distance import as_point_weights, check_pairs, self_sum
from jaxmc.discrepancy.kernels import Centered, InverseMultiquadric, Radial
from jaxmc.discrepancy.pairs import pair_sum, precisely, root, sum_over_coordinates

_SCORE_BATCH = 256
_RESULT_BATCHES = 32


class SteinTest(Struct):
    """The outcome of `stein_test`.

    Attributes:
        statistic: The Stein discrepancy D.
        pvalue: The chance of so large a D if the points come from the target.

    Examples:
        >>> jaxmc.discrepancy.SteinTest(statistic=0.3, pvalue=0.002).pvalue < 0.01
        True
    """

    statistic: Array
    pvalue: Array


@entry_point
def stein(
    points: Any, target: Any, kernel: Callable[..., Any] | None = None, *, weights: Any = None
) -> Array:
    """The kernel Stein discrepancy D between a sample and an unnormalised density.

    With s = ∇log π, D² is the mean over pairs of points of
    ∇ₓ·∇ᵧk + ∇ₓk·s(y) + ∇ᵧk·s(x) + k·s(x)·s(y) (Gorham and Mackey, 2017). It falls as 1/√n for
    draws from π and levels off for a biased sampler. It is nearly blind to the weights of
    well-separated modes. The density must be smooth on all of space, so a target with constraints
    is judged in its unconstrained coordinates.

    Args:
        points: Positions stacked along one leading axis, or a `Result`.
        target: A log density or a `Target`.
        kernel: A smooth kernel. The default, `InverseMultiquadric()`, suits scales near one.
        weights: One for each point. They are scaled to sum to one.

    Returns:
        D, which is differentiable in the points and in the target's arguments.

    Examples:
        >>> round(float(jaxmc.discrepancy.stein([2.0], lambda x: -(x**2) / 2)) ** 2, 3)
        5.0
    """
    return _stein(points, target, kernel, weights, squared=False, unbiased=False)


@entry_point
def stein_squared(
    points: Any,
    target: Any,
    kernel: Callable[..., Any] | None = None,
    *,
    weights: Any = None,
    unbiased: bool = False,
) -> Array:
    """The square of `stein`.

    Args:
        points: As for `stein`.
        target: As for `stein`.
        kernel: As for `stein`.
        weights: As for `stein`.
        unbiased: Leave out each point's pairing with itself. The mean is then zero for independent
            draws from the target.

    Returns:
        D².

    Examples:
        >>> round(float(jaxmc.discrepancy.stein_squared([2.0], lambda x: -(x**2) / 2)), 3)
        5.0
    """
    return _stein(points, target, kernel, weights, squared=True, unbiased=unbiased)


@entry_point
def stein_test(
    key: Array,
    points: Any,
    target: Any,
    kernel: Callable[..., Any] | None = None,
    *,
    num_batches: int | None = None,
    num_resamples: int = 499,
) -> SteinTest:
    """Test whether points come from the target, by a wild bootstrap of `stein`.

    Each resample gives a random sign to every batch of consecutive points (after Chwialkowski,
    Strathmann and Gretton, 2016).

    Args:
        key: A random key, for the signs.
        points: As for `stein`.
        target: As for `stein`.
        kernel: As for `stein`.
        num_batches: For a chain, choose batches several autocorrelation times long. By default,
            each point of an array is its own batch, which is right only for independent points,
            and a `Result` is cut into 32 batches, or one for each chain if it has more.
        num_resamples: The p-value is at least 1/(num_resamples + 1).

    Returns:
        The discrepancy and its p-value.

    Examples:
        >>> x = np.random.default_rng(0).normal(1.0, 1.0, 100)
        >>> test = jaxmc.discrepancy.stein_test(jax.random.key(0), x, lambda x: -(x**2) / 2)
        >>> round(float(test.pvalue), 3)
        0.002
    """
    key, num_resamples = as_key(key), as_count("num_resamples", num_resamples)
    paired, rows, dtype = _prepare(points, target, kernel)
    n = len(rows)
    if num_batches is None:
        num_batches = n
        if is_result(points):
            num_batches = min(n, max(_RESULT_BATCHES, as_draws(points).num_chains))
    if (num_batches := as_count("num_batches", num_batches, 2)) > n:
        raise ValueError(f"num_batches is {num_batches}, but there are only {n} points.")
    check_memory("The resamples", 32 * n * num_resamples, "Lower num_resamples, or thin.")
    signs = jax.random.rademacher(key, (num_batches, num_resamples), jnp.int8)
    batch = (np.arange(n) * num_batches // n).astype(np.int32)
    return precisely(_bootstrap, dtype, paired, rows, signs, batch)


class _SteinKernel(Struct):
    """The Stein kernel of a base kernel, on vectors that hold a point and then its score."""

    base: Any

    def __call__(self, first: Array, second: Array) -> Array:
        (x, sx), (y, sy) = first.reshape(2, -1), second.reshape(2, -1)
        scores = sum_over_coordinates(jnp.multiply, sx, sy)
        if isinstance(self.base, Radial):
            return self._radial(x, y, sx, sy, scores)
        value, (dx, dy) = jax.value_and_grad(self.base, (0, 1))(x, y)
        mixed = jnp.trace(jax.jacfwd(jax.grad(self.base), 1)(x, y))
        return mixed + jnp.sum(dx * sy + dy * sx) + value * scores

    def _radial(self, x: Array, y: Array, sx: Array, sy: Array, scores: Array) -> Array:
        """The same in O(d), from the derivatives of the profile φ."""
        profile, precision = self.base.profile, self.base.length_scale**-2
        squared = self.base.squared_distance(x, y)
        first, second = jax.value_and_grad(jax.grad(profile))(squared)
        drift = sum_over_coordinates(
            lambda a, b, c, d, p: p * (a - b) * (d - c), x, y, sx, sy, precision
        )
        bend = sum_over_coordinates(lambda a, b, p: (p * (a - b)) ** 2, x, y, precision)
        trace = jnp.broadcast_to(precision, x.shape).sum()
        return profile(squared) * scores + 2 * first * (drift - trace) - 4 * second * bend

    def width(self, rows: Array) -> int:
        size = rows.shape[1]
        return size if isinstance(self.base, Radial) else size**2


def _prepare(points: Any, target: Any, kernel: Any) -> tuple[_SteinKernel, Any, Any]:
    """The Stein kernel, the rows that it acts on, and the float type of the result."""
    if isinstance(kernel, Centered):
        raise TypeError("The Stein discrepancy needs a smooth kernel, like InverseMultiquadric.")
    target = as_target(target)
    sample = jax.tree.map(lambda x: x.astype(float_type(x)), as_sample(points))
    dim = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(sample))
    kernel = kernels.as_kernel(InverseMultiquadric() if kernel is None else kernel, dim)
    rows = _points_and_scores(target, sample)
    if is_concrete(rows) and (bad := ~np.isfinite(rows).all(axis=1)).any():
        raise ValueError(
            f"The log density or its gradient is not finite at {bad.sum()} of the points, the "
            f"first being number {bad.argmax()}. They must lie inside the target's support."
        )
    return _SteinKernel(kernel), rows, float_type(sample)


@jax.jit
def _points_and_scores(target: Target, sample: PyTree) -> Array:
    def one(position: PyTree) -> PyTree:
        free = target.unconstrain(position)
        value, score = jax.value_and_grad(target.unconstrained())(free)
        inside = jnp.isfinite(value) & jnp.isfinite(target(position))
        return free, jax.tree.map(lambda s: jnp.where(inside, s, jnp.nan), score)

    return ravel_points(jax.lax.map(jax.checkpoint(one), sample, batch_size=_SCORE_BATCH))


def _stein(
    points: Any, target: Any, kernel: Any, weights: Any, squared: bool, unbiased: bool
) -> Array:
    paired, rows, dtype = _prepare(points, target, kernel)
    weights = as_point_weights(weights, len(rows))
    if unbiased:
        check_pairs(weights, "points")
    return precisely(_discrepancy, dtype, paired, rows, weights, squared=squared, unbiased=unbiased)


@functools.partial(jax.jit, static_argnames=("squared", "unbiased"))
def _discrepancy(
    kernel: _SteinKernel, rows: Array, weights: Array, squared: bool, unbiased: bool
) -> Array:
    square = self_sum(kernel, rows, weights, unbiased, kernel.width(rows))
    square = kernels.nan_if_invalid(square, kernel.base)
    return square if squared else root(square)


@jax.jit
def _bootstrap(kernel: _SteinKernel, rows: Array, signs: Array, batch: Array) -> SteinTest:
    signs = jnp.pad(signs, ((0, 0), (1, 0)), constant_values=1)
    weights = signs[batch].astype(rows.dtype) / len(rows)
    squares = pair_sum(kernel, rows, weights, width=kernel.width(rows))
    statistic = root(kernels.nan_if_invalid(squares[0], kernel.base))
    pvalue = jnp.mean(squares >= squares[0], dtype=rows.dtype)
    return SteinTest(statistic, jnp.where(jnp.isfinite(statistic), pvalue, jnp.nan))
