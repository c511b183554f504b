"""Kernel density estimates."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import as_key, as_size, check_positive
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.density.bandwidth import effective_count, plug_in_rule
from jaxmc.density.kernels import Gaussian
from jaxmc.diagnostics.arrays import as_float, namespace
from jaxmc.diagnostics.layout import as_arrays
from jaxmc.diagnostics.points import as_sample, as_weights, float_type, ravel_points
from jaxmc.diagnostics.weights import warn_of_heavy_tail
from jaxmc.exact.univariate import log_or_minus_infinity

# The most differences between queries and points that are held at once.
_BLOCK_SIZE = 2**22


class KDE(Struct):
    """The density ∑wᵢ·K(L⁻¹(x − xᵢ))/|L| that `kde` returns.

    It is a distribution, with `sample` and `log_prob`, and so it can be an importance proposal.

    Attributes:
        points: The centres xᵢ, (n, d).
        weights: Their weights, which sum to one.
        factor: L, the lower Cholesky factor of the kernel's covariance.
        kernel: K.

    Examples:
        >>> round(float(jaxmc.density.kde([0.0], bandwidth=1.0).pdf(0.0)), 4)
        0.3989
    """

    points: Array
    weights: Array
    factor: Array
    kernel: Any
    structure: Any = static(repr=False)
    shapes: tuple[tuple[int, ...], ...] = static(repr=False)
    dtypes: tuple[Any, ...] | None = static(default=None, repr=False)

    @property
    def bandwidth(self) -> Array:
        """The kernel's standard deviation along each coordinate."""
        return jnp.linalg.norm(self.factor, axis=-1)

    @entry_point
    def log_prob(self, x: PyTree) -> Array:
        """The log density at one point, or at many stacked along any leading axes."""
        leaves, structure = jax.tree.flatten(as_arrays(x, "x"))
        batch = leaves[0].shape[: max(leaves[0].ndim - len(self.shapes[0]), 0)]
        given = [leaf.shape for leaf in leaves]
        if structure != self.structure or given != [batch + shape for shape in self.shapes]:
            raise ValueError(
                f"x must be like one of the points, whose leaves have the shapes "
                f"{list(self.shapes)}, after any shared leading axes. It has {given}."
            )
        return _log_density(self, leaves, batch)

    def pdf(self, x: PyTree) -> Array:
        """The density at one point, or at many."""
        return jnp.exp(self.log_prob(x))

    @entry_point
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> PyTree:
        """One draw like one of the points, or independent draws along axes of the given shape."""
        if sizes := np.ravel(shape).tolist():
            keys = jax.random.split(as_key(key), as_size("shape", sizes[0]))
            return jax.vmap(lambda key: self.sample(key, tuple(sizes[1:])))(keys)
        pick, jitter = jax.random.split(as_key(key))
        centre = jax.random.choice(pick, self.points, p=self.weights)
        vector = centre + jnp.sum(
            self.factor * self.kernel.sample(jitter, len(centre), centre.dtype), axis=1
        )
        pieces = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        pieces = list(map(jnp.astype, pieces, self.dtypes)) if self.dtypes else pieces
        return self.structure.unflatten(map(jnp.reshape, pieces, self.shapes))


@entry_point
def kde(
    points: Any,
    *,
    bandwidth: Any = plug_in_rule,
    kernel: Any = None,
    log_weights: Any = None,
    whiten: bool = True,
) -> KDE:
    """A kernel density estimate, in one dimension or several.

    A rule chooses a bandwidth for each coordinate of the whitened points. In d dimensions each is
    then widened as the normal rule would be, by (4/((d + 2)n))^(1/(d + 4))/(4/(3n))^(1/5).
    There is no correction at a boundary, so transform bounded values first.

    Args:
        points: An array (n,) or (n, d), a pytree with a leading axis of points, or a `Result`.
        bandwidth: A rule `(values, weights) -> bandwidth`, such as `plug_in_rule` or
            `normal_rule`. Or the kernel's standard deviation in the units of the data, as one
            number or one for each coordinate.
        kernel: `Gaussian()`, the default, `Epanechnikov()`, `Biweight()`, `Box()` or `Laplace()`.
        log_weights: One for each point.
        whiten: Before a rule is applied, remove the correlation between coordinates, so that the
            kernel leans as the data do. It has no effect on a bandwidth given in numbers.

    Returns:
        A `KDE`. Under `jit`, points with no spread give NaN.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=100) + np.tile([-10, 10], 50)
        >>> jaxmc.density.kde(x).pdf(np.array([-10.0, 0.0])).round(1)
        Array([0.2, 0. ], dtype=float32)
    """
    sample = as_sample(points)
    x, dtype = ravel_points(sample), float_type(points)
    n, dim = x.shape
    weights = np.full(n, 1 / n) if log_weights is None else as_weights(log_weights, (n,))
    if log_weights is not None:
        warn_of_heavy_tail(weights)
    kernel = Gaussian() if kernel is None else kernel
    if isinstance(kernel, type) or not hasattr(kernel, "log_density"):
        raise TypeError(f"kernel must be one like jaxmc.density.Gaussian(), not {kernel!r}.")

    if callable(bandwidth):
        whitened, mixing = _whiten(x, weights, whiten)
        arguments = (array.astype(dtype) for array in (whitened, weights, mixing))
        factor = _apply_rule(as_pytree_function(bandwidth), *arguments)
        if is_concrete(factor):
            check_positive("The result of the bandwidth rule", np.diag(factor))
    else:
        check_positive("bandwidth", bandwidth)
        widths = as_float(bandwidth)
        if widths.shape not in ((), (dim,)):
            raise ValueError(
                f"bandwidth must be a rule, one number or {dim}, but it has shape {widths.shape}."
            )
        factor = widths * np.eye(dim)
    leaves, structure = jax.tree.flatten(sample)
    arrays = (jnp.asarray(array.astype(dtype)) for array in (x, weights, factor))
    shapes = tuple(leaf.shape[1:] for leaf in leaves)
    dtypes = tuple(
        float_type(x) if jnp.issubdtype(x.dtype, jnp.floating) else dtype for x in leaves
    )
    return KDE(*arrays, kernel, structure, shapes, dtypes)  # type: ignore


def _whiten(x: Any, weights: Any, decorrelate: bool) -> tuple[Any, Any]:
    """Points z of unit scale, and the lower triangular L for which x = mean + Lz."""
    xp = namespace(x, weights)
    x = x - xp.asarray(x)[weights.argmax()]
    x = x - (weights[:, None] * x).sum(axis=0)
    scale = (weights[:, None] * x**2).sum(axis=0) ** 0.5
    if xp is np and not scale.all():
        raise ValueError(
            f"Coordinate {scale.argmin()} of points has no spread, so a rule cannot choose its "
            "bandwidth. Drop it, or give bandwidth as a number."
        )
    x = x / scale
    if not decorrelate or x.shape[1] == 1:
        return x, xp.diag(scale)
    if xp is jnp:
        factor = jnp.linalg.cholesky(matmul(weights * x.T, x))
        return solve_triangular(factor, x.T, lower=True).T, scale[:, None] * factor
    correlation = (weights * x.T) @ x
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise ValueError(
            f"points lie in fewer than {x.shape[1]} dimensions, so they cannot be whitened. "
            "Drop a dependent coordinate, or pass whiten=False."
        )
    lower = np.linalg.cholesky(correlation)
    return np.linalg.solve(lower, x.T).T, scale[:, None] * lower


@jax.jit
def _apply_rule(rule: Callable[..., Array], z: Array, weights: Array, mixing: Array) -> Array:
    dim, n = z.shape[1], effective_count(z, weights)
    widths = jax.lax.map(lambda column: rule(column, weights), z.T)
    return mixing * widths * (4 / ((dim + 2) * n)) ** (1 / (dim + 4)) / (4 / (3 * n)) ** 0.2


@functools.partial(jax.jit, static_argnames="batch")
def _log_density(estimate: KDE, leaves: list[Array], batch: tuple[int, ...]) -> Array:
    points, weights, factor = estimate.points, estimate.weights, estimate.factor
    shapes = zip(leaves, estimate.shapes, strict=True)
    x = ravel_points([leaf.reshape(math.prod(batch), *shape) for leaf, shape in shapes])
    origin = points[weights.argmax()]
    centres = solve_triangular(factor, (points - origin).T, lower=True)
    queries = solve_triangular(factor, (x.astype(points.dtype) - origin).T, lower=True).T
    log_weights = log_or_minus_infinity(jnp.bool_(True), weights)

    @jax.checkpoint
    def at(query: Array) -> Array:
        squared = jnp.sum((centres - query[:, None]) ** 2, axis=0)
        terms = log_weights + estimate.kernel.log_density(squared, len(query))
        # Outside every kernel's support the density is zero, and so is its derivative.
        empty = jnp.all(terms == -jnp.inf)
        return jnp.where(empty, -jnp.inf, jax.nn.logsumexp(jnp.where(empty, 0, terms)))

    size = max(1, min(len(queries), _BLOCK_SIZE // points.size))
    values = jax.lax.map(at, queries, batch_size=size)
    return values.reshape(batch) - jnp.log(jnp.diag(factor)).sum()
