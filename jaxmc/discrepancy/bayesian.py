"""Bayesian cubature: an integral and its error from a Gaussian process fitted to the integrand."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from jaxmc._compiler import is_concrete, is_tracing
from jaxmc.core.checks import check_memory, check_positive
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn
from jaxmc.core.estimate import Estimate
from jaxmc.core.status import Status
from jaxmc.diagnostics.arrays import as_float
from jaxmc.diagnostics.layout import as_arrays
from jaxmc.diagnostics.points import as_matrix, as_sample, float_type
from jaxmc.discrepancy.kernels import as_kernel, nan_if_invalid
from jaxmc.discrepancy.laws import Embedding, Law, as_law
from jaxmc.discrepancy.pairs import gram, precisely

_MAX_POINTS = 10_000
_MAX_ITERATIONS = 50
# The standard deviation of a log setting about its start. It only keeps a flat optimum finite.
_PRIOR_WIDTH = 5.0
# Common factors of the settings that are tried first. Where the kernel is far too smooth, the
# nugget explains f as noise, and descent alone ends in that false optimum.
_LOG_FACTORS = np.log(2) * np.arange(-10, 11)


class Cubature(Estimate):
    """The `Estimate` of `bayesian_cubature`. Its `interval` is a credible interval.

    Attributes:
        kernel: The kernel, with its fitted settings.
        scale: The fitted scale ŝ of the process. `stderr` is ŝ·D, for the rule's discrepancy D.
        weights: The weights of the rule, which sum to one and may be negative.

    Examples:
        >>> issubclass(jaxmc.discrepancy.Cubature, jaxmc.Estimate)
        True
    """

    kernel: Any = None
    scale: Any = None
    weights: Any = None


@entry_point
def bayesian_cubature(
    f: Any, points: Any, law: Law, kernel: Callable[..., Any], *, fit: bool = True
) -> Cubature:
    """The mean of f under a law, with a credible interval, from its values at given points.

    f is modelled as a Gaussian process with an unknown constant mean and covariance s²k. The mean
    and s are integrated out, which makes the integral Student's t with n − 1 degrees of freedom.
    The kernel's settings maximise the marginal likelihood, by L-BFGS from the best multiple of the
    given ones (empirical Bayes; Jagadeeswaran and Hickernell, 2019). The interval is only as good
    as the model: that of `SquaredExponential` can be too narrow, and that of `Centered` errs wide.

    It factors an n × n matrix, so it takes O(n³) time and refuses more than 10,000 points.
    Derivatives in the points and values include the change in the fitted settings.

    Args:
        f: A scalar function of one point, or its n values.
        points: The nodes, (n, d), at least three.
        law: `Uniform`, `Normal` or an `Embedding`.
        kernel: As for `mmd`. Its array leaves are the settings, and must be positive.
        fit: If false, keep the settings as they are. An `Embedding` needs that.

    Returns:
        A `Cubature`.

    Warns:
        SamplingWarning: If the values are all equal, so that the error is unknown.

    Examples:
        >>> from jaxmc.discrepancy import Centered, Uniform, bayesian_cubature
        >>> rule = bayesian_cubature([0, 1, 4], [0, 0.5, 1], Uniform(), Centered(), fit=False)
        >>> rule.weights.round(3)
        Array([0.25, 0.5 , 0.25], dtype=float32)
    """
    x = as_matrix(points)
    n, dim = x.shape
    if not 3 <= n <= _MAX_POINTS:
        raise ValueError(
            f"points must number from 3 to {_MAX_POINTS:,}, but there are {n:,}. "
            "For more, use jaxmc.integrate.unit_cube with a Sobol design."
        )
    check_memory("The kernel matrices", 8 * n**2 * (8 + 2 * dim), "Use fewer points.")
    kernel = as_kernel(kernel, dim, x)
    law = as_law(law, kernel, dim)
    fit = fit and bool(jax.tree.leaves(kernel))
    if fit and isinstance(law, Embedding):
        raise ValueError("An Embedding holds for one setting of the kernel. Pass fit=False.")
    for setting in jax.tree.leaves(kernel) if fit else ():
        check_positive("Each setting of a fitted kernel", setting)

    dtype = float_type(points)
    if callable(f):
        f = jax.vmap(f)(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), as_sample(points)))
    values = as_arrays(f, "f")
    if getattr(values, "shape", None) != (n,):
        raise ValueError(f"f must give one number for each of the {n} points.")
    if is_concrete(values) and not np.isfinite(values).all():
        raise ValueError("f is NaN or infinite at some points. Move them off its singularities.")

    traced = is_tracing() or not is_concrete(kernel, x, values)
    arguments = kernel, law, x, as_float(values)
    result = precisely(_cubature, dtype, *arguments, fit=fit, differentiable=traced)
    if not traced and int(result.status) == Status.NOT_FINITE:
        raise ValueError("kernel is not finite and positive definite at these points.")
    if not traced and int(result.status) == Status.UNRELIABLE:
        warn("f has one value at all points, so its error is unknown. Use more points.")
    return result


@functools.partial(jax.jit, static_argnames=("fit", "differentiable"))
def _cubature(
    kernel: Any, law: Law, x: Array, values: Array, fit: bool, differentiable: bool
) -> Cubature:
    varies = values.min() < values.max()
    centre, spread = values.mean(), jnp.where(varies, values.std(), 1)
    y = (values - centre) / spread
    if fit:
        kernel = _fit(kernel, x, jnp.where(varies, y, x[:, 0]), differentiable)
    factor, ones, residual = _whiten(kernel, x, y)
    means = jax.vmap(lambda point: law.mean_at(kernel, point))(x).astype(x.dtype)
    embedded = solve_triangular(factor, means, lower=True)
    # The rule of least discrepancy among those whose weights sum to one.
    shortfall = (1 - jnp.sum(ones * embedded)) / jnp.sum(ones**2)
    weights = solve_triangular(factor.T, embedded + shortfall * ones, lower=False)
    total = law.total(kernel, x.shape[1])
    square = total - jnp.sum(embedded**2) + shortfall**2 * jnp.sum(ones**2)
    square = jnp.maximum(square, jnp.finfo(x.dtype).eps * total)

    scale = spread * jnp.sqrt(jnp.sum(residual**2) / (len(x) - 1))
    value = nan_if_invalid(centre + spread * jnp.sum(weights * y), kernel, x)
    stderr = jnp.where(varies, scale * jnp.sqrt(square), jnp.nan).astype(x.dtype)
    status = jnp.where(varies, Status.OK.value, Status.UNRELIABLE.value)
    status = jnp.where(jnp.isfinite(value), status, Status.NOT_FINITE.value).astype(jnp.int32)
    size = (spread / stderr) ** 2
    return Cubature(value, stderr, size, status, len(x) - 1, kernel, scale, weights)


def _whiten(kernel: Any, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The Cholesky factor L of the kernel matrix, L⁻¹1, and L⁻¹(y − fitted mean)."""
    matrix = gram(kernel, x, x).astype(x.dtype)
    # A smooth kernel's matrix is singular to rounding, and so is any with repeated points.
    nugget = jnp.finfo(x.dtype).eps ** (2 / 3) * len(x) ** 0.5 * jnp.diag(matrix).mean()
    factor = jnp.linalg.cholesky(matrix + nugget * jnp.eye(len(x), dtype=x.dtype))
    ones, y = solve_triangular(factor, jnp.stack([jnp.ones_like(y), y], axis=1), lower=True).T
    return factor, ones, y - ones * jnp.sum(ones * y) / jnp.sum(ones**2)


def _fit(kernel: Any, x: Array, y: Array, differentiable: bool) -> Any:
    settings, rebuild = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), kernel))

    def loss(theta: Array, start: Array, x: Array, y: Array) -> Array:
        factor, ones, residual = _whiten(rebuild(jnp.exp(theta)), x, y)
        evidence = (len(x) - 1) * jnp.log(jnp.sum(residual**2)) + jnp.log(jnp.sum(ones**2))
        penalty = jnp.sum((theta - start) ** 2) / _PRIOR_WIDTH**2
        return jnp.log(jnp.diag(factor)).sum() + (evidence + penalty) / 2

    given = jax.lax.stop_gradient((jnp.log(settings), x, y))
    shifts = jnp.asarray(_LOG_FACTORS, x.dtype)
    losses = jax.lax.map(lambda shift: loss(given[0] + shift, *given), shifts)
    data = jnp.log(settings) + shifts[jnp.nanargmin(losses)], x, y
    fixed = jax.lax.stop_gradient(data)
    theta = _minimize(lambda theta: loss(theta, *fixed), fixed[0])
    if differentiable:
        # A Newton step of length zero carries the implicit derivative of the optimum.
        slope = jax.grad(loss)(theta, *data)
        inverse = jnp.linalg.pinv(jax.hessian(loss)(theta, *fixed), hermitian=True)
        theta -= jnp.sum(inverse * (slope - jax.lax.stop_gradient(slope)), axis=1)
    return rebuild(jnp.exp(theta))


def _minimize(loss: Callable[[Array], Array], start: Array) -> Array:
    import optax

    search = optax.scale_by_backtracking_linesearch(20, increase_factor=np.inf, decrease_factor=0.5)
    optimizer = optax.lbfgs(linesearch=search)
    tolerance = jnp.finfo(start.dtype).eps ** 0.4

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, theta, state, _ = carry
        value, slope = jax.value_and_grad(loss)(theta)
        update, state = optimizer.update(
            slope, state, theta, value=value, grad=slope, value_fn=loss
        )
        moved = (loss(theta + update) < value) & (abs(slope).max() > tolerance)
        # Where the loss is concave, L-BFGS may point uphill. A fresh memory points downhill.
        fresh = optax.tree.get(state, "count") <= 1
        state = jax.tree.map(
            lambda a, b: jnp.where(moved, a, b).astype(b.dtype), state, optimizer.init(theta)
        )
        return count + 1, jnp.where(moved, theta + update, theta), state, moved | ~fresh

    first = 0, start, optimizer.init(start), True
    return jax.lax.while_loop(lambda c: (c[0] < _MAX_ITERATIONS) & c[3], step, first)[1]
