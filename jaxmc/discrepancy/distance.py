"""The maximum mean discrepancy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import as_count
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import named_leaves
from jaxmc.diagnostics.arrays import AnyArray, as_float, namespace
from jaxmc.diagnostics.points import as_matrix, as_sample, float_type
from jaxmc.discrepancy.kernels import Centered, as_kernel, nan_if_invalid
from jaxmc.discrepancy.laws import Law, Uniform, as_law
from jaxmc.discrepancy.pairs import pair_sum, precisely, root


@entry_point
def mmd(
    points: Any,
    other: Any,
    kernel: Callable[..., Any],
    *,
    weights: Any = None,
    other_weights: Any = None,
) -> Array:
    """The maximum mean discrepancy D between a sample and another sample or a law.

    D² = E k(X, X′) − 2E k(X, Y) + E k(Y, Y′), with X and X′ drawn from the points and Y and Y′
    from `other` (Gretton, Borgwardt, Rasch, Schölkopf and Smola, 2012). D is the largest gap
    between the two means of a function of unit norm in the kernel's space. Time is quadratic in
    the points and memory is linear. It is differentiable in points, weights and settings.

    Args:
        points: An array (n, d) or (n,), a pytree with a leading axis of points, or a `Result`.
        other: A second sample, or a law: `Uniform`, `Normal` or `Embedding`.
        kernel: `SquaredExponential`, `Centered`, `InverseMultiquadric`, or a function k(x, y).
        weights: One for each point. They are scaled to sum to one.
        other_weights: The same, for a second sample.

    Returns:
        D. Concrete input is summed in float64. Traced float32 cannot resolve D below about 1e-3.

    Examples:
        >>> from jaxmc.discrepancy import SquaredExponential, mmd
        >>> round(float(mmd([0.0], [1.0], SquaredExponential())), 4)
        0.8871
    """
    return _between(points, other, kernel, weights, other_weights, squared=False)


@entry_point
def mmd_squared(
    points: Any,
    other: Any,
    kernel: Callable[..., Any],
    *,
    weights: Any = None,
    other_weights: Any = None,
    unbiased: bool = False,
) -> Array:
    """The square of `mmd`, which is smooth at zero and has an unbiased form.

    Args:
        points: As for `mmd`.
        other: As for `mmd`.
        kernel: As for `mmd`.
        weights: As for `mmd`.
        other_weights: As for `mmd`.
        unbiased: Leave out each point's pairing with itself. For independent points with fixed
            weights, the mean is then D² between the laws, and the value may be negative.

    Returns:
        D².

    Examples:
        >>> from jaxmc.discrepancy import SquaredExponential, mmd_squared
        >>> round(float(mmd_squared([0, 1], [0, 1], SquaredExponential(), unbiased=True)), 4)
        -0.3935
    """
    return _between(points, other, kernel, weights, other_weights, squared=True, unbiased=unbiased)


@entry_point
def centered(points: Any, weights: Any = None, *, coordinate_weights: Any = 1.0) -> Array:
    """The centred discrepancy D of points in the unit cube (Hickernell, 1998).

    It is `mmd` against `Uniform()` under the `Centered` kernel. SciPy's `qmc.discrepancy` is D².

    Args:
        points: An array (n, d) with entries in [0, 1].
        weights: One for each point. They are scaled to sum to one.
        coordinate_weights: γ of the `Centered` kernel.

    Returns:
        D. Under `jit` it is NaN for points outside the cube.

    Examples:
        >>> round(float(jaxmc.discrepancy.centered([[0.25], [0.75]])), 4)
        0.1443
    """
    return mmd(points, Uniform(), Centered(coordinate_weights), weights=weights)


@entry_point
def expected(law: Law, kernel: Callable[..., Any], dim: int, n: int) -> Array:
    """The root mean square of `mmd` between a law and n independent points from it.

    It is √((E k(X, X) − E k(X, Y))/n), the mark that a design or a sampler should beat or meet.

    Args:
        law: `Uniform`, `Normal` or an `Embedding`.
        kernel: As for `mmd`.
        dim: The number of coordinates.
        n: The number of points.

    Returns:
        A scalar.

    Examples:
        >>> from jaxmc.discrepancy import Centered, Uniform, expected
        >>> round(float(expected(Uniform(), Centered(), 1, 6)), 4)
        0.1667
    """
    dim, n = as_count("dim", dim), as_count("n", n)
    kernel = as_kernel(kernel, dim)
    arguments = as_law(law, kernel, dim), kernel, float(n)
    return precisely(_expected, float_type(0.0), *arguments, dim=dim)


@functools.partial(jax.jit, static_argnames="dim")
def _expected(law: Law, kernel: Any, n: Array, dim: int) -> Array:
    return root((law.diagonal(kernel, dim) - law.total(kernel, dim)) / n)


def as_point_weights(
    weights: Any, n: int, name: str = "weights", *, scale: bool = True
) -> AnyArray:
    """Checked weights, equal by default, and scaled to sum to one unless told otherwise."""
    if weights is None:
        return np.full(n, 1 / n)
    weights = as_float(weights)
    if weights.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), but it has shape {weights.shape}.")
    if is_concrete(weights) and not np.isfinite(weights).all():
        raise ValueError(f"{name} holds NaN or infinity. For log weights, pass their softmax.")
    if not scale:
        return weights
    total = weights.sum()
    if is_concrete(total) and total <= 0:
        raise ValueError(f"{name} must have a positive sum. For log weights, pass their softmax.")
    return weights / namespace(total).where(total > 0, total, np.nan)


def check_pairs(weights: AnyArray, name: str) -> None:
    """The unbiased forms need a pair of distinct points."""
    if len(weights) < 2 or (is_concrete(weights) and np.count_nonzero(weights) < 2):
        raise ValueError(f"The unbiased form needs two or more weighted points in {name}.")


def _between(
    points: Any,
    other: Any,
    kernel: Any,
    weights: Any,
    other_weights: Any,
    squared: bool,
    unbiased: bool = False,
) -> Array:
    x = as_matrix(points)
    weights = as_point_weights(weights, len(x))
    if unbiased:
        check_pairs(weights, "points")
    if isinstance(other, Law):
        if other_weights is not None:
            raise ValueError("other_weights is for a second sample, but other is a law.")
        kernel, dtype = as_kernel(kernel, x.shape[1], x), float_type(points)
        reference: Any = as_law(other, kernel, x.shape[1])
    else:
        if callable(other) or hasattr(other, "log_prob"):
            raise TypeError(
                "other must be a sample, or a law from jaxmc.discrepancy such as Uniform(). "
                "To compare with a log density, use stein."
            )
        y = as_matrix(other, "other")
        ours, theirs = ([name for name, _ in named_leaves(as_sample(z))] for z in (points, other))
        if min(len(ours), len(theirs)) > 1 and ours != theirs:
            raise ValueError(f"points has the leaves {ours}, but other has {theirs}. Match them.")
        if y.shape[1] != x.shape[1]:
            raise ValueError(f"points have {x.shape[1]} coordinates, but other has {y.shape[1]}.")
        kernel, dtype = as_kernel(kernel, x.shape[1], x, y), float_type(points, other)
        reference = y, as_point_weights(other_weights, len(y), "other_weights")
        if unbiased:
            check_pairs(reference[1], "other")
    arguments = kernel, x, weights, reference
    return precisely(discrepancy, dtype, *arguments, squared=squared, unbiased=unbiased)


@functools.partial(jax.jit, static_argnames=("squared", "unbiased"))
def discrepancy(
    kernel: Any, x: Array, weights: Array, other: Any, squared: bool, unbiased: bool
) -> Array:
    """D or D² against a law, or a pair of points and weights. The weights are used as they are."""
    if isinstance(other, Law):
        means = jax.vmap(lambda point: other.mean_at(kernel, point))(x)
        cross, far, samples = jnp.sum(weights * means), other.total(kernel, x.shape[1]), [x]
    else:
        y, other_weights = other
        cross = pair_sum(kernel, x, weights, y, other_weights)
        far, samples = self_sum(kernel, y, other_weights, unbiased), [x, y]
    square = (self_sum(kernel, x, weights, unbiased) - cross) + (far - cross)
    square = nan_if_invalid(square, kernel, *samples).astype(x.dtype)
    return square if squared else root(square)


def self_sum(
    kernel: Any, x: Array, weights: Array, unbiased: bool, width: int | None = None
) -> Array:
    """The weighted mean of the kernel over all pairs of points, or over distinct ones."""
    total = pair_sum(kernel, x, weights, width=width)
    if not unbiased:
        return total
    diagonal = jax.lax.map(lambda point: kernel(point, point), x, batch_size=64)
    return (total - jnp.sum(weights**2 * diagonal)) / (1 - jnp.sum(weights**2))
