"""The law of a function of a draw."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxmc._compiler import is_concrete, is_tracing
from jaxmc.core.devices import at_full_precision, entry_point
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, is_float, select
from jaxmc.exact.distribution import (
    Distribution,
    as_distribution,
    as_function,
    event,
    float_type,
    is_spoiled,
    spoil,
)


class _Image(Distribution):
    base: Distribution

    @entry_point
    def log_prob(self, x: PyTree) -> Array:
        singular = self.base._is_singular()
        if is_concrete(singular) and singular:
            raise TypeError(
                f"{type(self).__name__} has no log_prob here: base lives on a surface, where the "
                "Jacobian does not give the density. Start from a law on free coordinates."
            )
        return super().log_prob(x)

    def _forward(self, x: PyTree) -> PyTree:
        raise NotImplementedError

    def _pull_back(self, y: PyTree) -> tuple[PyTree, Array]:
        """The point that maps to y, and the log of the factor by which volume grows there."""
        raise NotImplementedError

    def _draw(self, key: Array) -> PyTree:
        return self._push(self.base._draw(key))

    def _draw_many(self, key: Array, n: int) -> PyTree:
        return jax.vmap(self._push)(self.base._draw_many(key, n))

    def _push(self, x: PyTree) -> PyTree:
        return spoil(is_spoiled(x), jax.tree.map(jnp.asarray, self._forward(x)))

    def _logdensity(self, x: PyTree) -> Array:
        source, log_growth = self._pull_back(x)
        value = self.base._logdensity(source)
        value = jnp.where(value == -jnp.inf, value, value - log_growth)
        value = jnp.where(_is_close(self._forward(source), x), value, -jnp.inf)
        return spoil(self.base._is_singular() | jnp.isnan(log_growth), value)

    def _is_singular(self) -> Any:
        return self.base._is_singular() | (_size(event(self)) > _size(event(self.base)))


class Transformed(_Image):
    """The law of Y = g(X), with density p(x)/|det g′(x)| at x = g⁻¹(y).

    The Jacobian comes from autodiff. If g maps into more dimensions, the density is per unit of
    area on its image and divides by √det(g′ᵀg′). Integer leaves of X take no Jacobian.

    Args:
        base: The distribution of X.
        function: `function(x, *args)`, which takes and returns any pytree.
        *args: Its parameters.
        inverse: `inverse(y, *args)`. Only `log_prob` needs it, and needs g to be one to one.

    Examples:
        >>> uniform = jaxmc.exact.Inversion(lambda u: u, log_prob=jax.scipy.stats.uniform.logpdf)
        >>> square = jaxmc.exact.Transformed(uniform, jnp.square, inverse=jnp.sqrt)
        >>> print(f"{np.exp(square.log_prob(0.04)):.2f}")
        2.50
    """

    function: Callable[..., Any]
    args: tuple[PyTree, ...]
    inverse: Callable[..., Any] | None

    @at_full_precision
    def __init__(
        self,
        base: Any,
        function: Callable[..., Any],
        *args: PyTree,
        inverse: Callable[..., Any] | None = None,
    ) -> None:
        self._set(base=as_distribution("base", base), function=as_function("function", function))
        self._set(args=args, inverse=None if inverse is None else as_function("inverse", inverse))
        if inverse is not None and not is_tracing() and _round_trip_rate(self) < 0.75:
            raise ValueError(
                "inverse does not undo function on draws from base. Check both, or leave inverse "
                "out if function is not one to one."
            )

    def _forward(self, x: PyTree) -> PyTree:
        return self.function(x, *self.args)

    def _backward(self, y: PyTree) -> PyTree:
        if self.inverse is None:
            raise TypeError("log_prob needs the inverse map. Pass it: Transformed(..., inverse=).")
        return jax.tree.map(_cast, self.inverse(y, *self.args), event(self.base))

    def _logdensity(self, x: PyTree) -> Array:
        # Where the inverse is undefined, evaluate at a draw instead, to keep derivatives finite.
        defined = _is_finite(self._backward(x))
        x = select(defined, x, jax.lax.stop_gradient(self._draw(jax.random.key(0))))
        return jnp.where(defined, super()._logdensity(x), -jnp.inf)

    def _pull_back(self, y: PyTree) -> tuple[PyTree, Array]:
        x = self._backward(y)
        leaves, structure = jax.tree.flatten(x)
        vector, unravel = ravel_pytree([leaf for leaf in leaves if is_float(leaf)])
        if not vector.size:
            return x, jnp.zeros((), float_type(self))

        def flat(vector: Array) -> Array:
            floats = iter(unravel(vector))
            merged = [next(floats) if is_float(a) else a for a in leaves]
            point = jax.tree.unflatten(structure, merged)
            return ravel_pytree(list(filter(is_float, jax.tree.leaves(self._forward(point)))))[0]

        return x, _log_volume(jax.jacfwd(flat)(vector))


class Affine(_Image):
    """The law of shift + scale·X, such as an ellipsoid from a ball.

    Args:
        base: The distribution of an array X.
        scale: A matrix that multiplies a vector X, or a scalar or vector that multiplies X
            elementwise. `log_prob` needs it to be one to one.
        shift: What is added.

    Examples:
        >>> ellipse = jaxmc.exact.Affine(jaxmc.exact.Ball(2), [2.0, 3.0], 1.0)
        >>> print(f"{np.exp(-ellipse.log_prob([1.0, 3.5])) / np.pi:.2f}")
        6.00
    """

    scale: Array
    shift: Array

    def __init__(self, base: Any, scale: ArrayLike, shift: ArrayLike = 0.0) -> None:
        base, scale, shift = as_distribution("base", base), jnp.asarray(scale), jnp.asarray(shift)
        shape = getattr(event(base), "shape", None)
        if shape is None:
            raise TypeError("base must draw one array. Use Transformed for a pytree.")
        if scale.shape[-1:] not in ((), shape[-1:]) or scale.ndim > (2 if len(shape) == 1 else 1):
            raise ValueError(
                f"scale has shape {scale.shape}, which does not fit a draw of shape {shape}. "
                "Give a scalar, a vector of its length, or a matrix with that many columns."
            )
        image = scale.shape[:1] if scale.ndim == 2 else shape
        if shift.shape not in ((), image):
            raise ValueError(f"shift must be a scalar or have shape {image}, not {shift.shape}.")
        if is_concrete(scale, shift) and not (
            np.isfinite(np.asarray(scale)).all() and np.isfinite(np.asarray(shift)).all()
        ):
            raise ValueError("scale and shift must be finite.")
        self._set(base=base, scale=scale, shift=shift)

    @entry_point
    def log_prob(self, x: PyTree) -> Array:
        if is_concrete(self.scale) and not _is_one_to_one(np.asarray(self.scale)):
            raise ValueError(
                "log_prob needs a scale that is one to one, but this one flattens a direction. "
                "For a normal law, use MultivariateNormal with the singular covariance."
            )
        return super().log_prob(x)

    def _forward(self, x: Array) -> Array:
        if self.scale.ndim == 2:
            return self.shift + matmul(self.scale, x)
        return self.shift + self.scale * x

    def _pull_back(self, y: Array) -> tuple[Array, Array]:
        scale, like = self.scale.astype(float_type(self.scale, y)), event(self.base)
        if scale.ndim == 2:
            log_growth = _log_volume(scale)
            q, r = jnp.linalg.qr(scale)
            x = solve_triangular(r, matmul(y - self.shift, q))
        else:
            x = (y - self.shift) / scale
            log_growth = jnp.sum(jnp.broadcast_to(jnp.log(abs(scale)), x.shape))
        return _cast(x, like), spoil(~jnp.isfinite(log_growth), log_growth * is_float(like))


def _is_one_to_one(scale: np.ndarray) -> bool:
    if scale.ndim < 2:
        return bool(scale.all())
    for axis in (0, 1):  # so that units do not decide the rank
        largest = abs(scale).max(axis, keepdims=True)
        scale = scale / np.where(largest > 0, largest, 1)
    return np.linalg.matrix_rank(scale) == scale.shape[1]


def _log_volume(jacobian: Array) -> Array:
    rows, columns = jacobian.shape
    if rows < columns:
        raise ValueError(
            f"The map takes {columns} coordinates to {rows}, so it is not one to one and "
            "log_prob is not known. Keep the other coordinates in its output."
        )
    if columns == 1:
        return jnp.log(abs(jacobian[0, 0]) if rows == 1 else jnp.linalg.norm(jacobian))
    if rows == columns:
        return jnp.linalg.slogdet(jacobian)[1]
    return jnp.sum(jnp.log(abs(jnp.diag(jnp.linalg.qr(jacobian)[1]))))


def _cast(leaf: Any, like: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(float_type(leaf)) if is_float(like) else jnp.round(leaf).astype(like.dtype)


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree) if is_float(leaf))


def _is_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.isfinite(ravel_pytree(tree)[0]))


def _is_close(a: PyTree, b: PyTree) -> Array:
    left, right = ravel_pytree(a)[0], ravel_pytree(b)[0]
    if not (is_float(left) or is_float(right)):
        return jnp.all(left == right)
    tolerance = math.sqrt(jnp.finfo(float_type(left, right)).eps)
    return jnp.max(abs(left - right)) <= tolerance * (1 + jnp.max(abs(right)))


@jax.jit
def _round_trip_rate(law: Transformed) -> Array:
    """The share of a few draws that the inverse recovers. Saturation may lose some."""

    def recovers(x: PyTree) -> Array:
        return _is_close(law._backward(law._forward(x)), x)

    return jnp.mean(jax.vmap(recovers)(law.base._draw_many(jax.random.key(0), 64)))
