"""Positive definite kernels. Any symmetric function k(x, y) of two vectors serves as one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import check_callable, check_positive
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import Struct, static
from jaxmc.diagnostics.arrays import as_float, namespace
from jaxmc.diagnostics.points import as_matrix
from jaxmc.discrepancy.pairs import product_over_coordinates, sum_over_coordinates

_MEDIAN_POINTS = 512


def as_setting(value: Any) -> Any:
    """A number or list of numbers as floats."""
    return as_float(value)[()] if is_concrete(value) else jnp.asarray(value) * 1.0


class Radial(Struct):
    """A kernel φ(r²) of the scaled distance r² = ∑((xₖ − yₖ)/ℓₖ)²."""

    length_scale: Any = 1.0

    def __post_init__(self) -> None:
        check_positive("length_scale", self.length_scale)
        self._set(length_scale=as_setting(self.length_scale))

    def profile(self, squared: Array) -> Array:
        """φ at a squared distance."""
        raise NotImplementedError

    def squared_distance(self, x: Array, y: Array) -> Array:
        """r² between two points."""
        return sum_over_coordinates(lambda a, b, c: ((a - b) * c) ** 2, x, y, 1 / self.length_scale)

    def __call__(self, x: Array, y: Array) -> Array:
        return self.profile(self.squared_distance(x, y))


class SquaredExponential(Radial):
    """The kernel exp(−r²/2), with r² = ∑((xₖ − yₖ)/ℓₖ)².

    Args:
        length_scale: ℓ, one number or one for each coordinate.

    Examples:
        >>> round(float(jaxmc.discrepancy.SquaredExponential(2.0)(0.0, 2.0)), 4)
        0.6065
    """

    def profile(self, squared: Array) -> Array:
        return jnp.exp(-squared / 2)


class InverseMultiquadric(Radial):
    """The kernel (1 + r²)^(−power), with r² = ∑((xₖ − yₖ)/ℓₖ)².

    With a power below one, its slow decay lets the Stein discrepancy see points that stray far
    (Gorham and Mackey, 2017).

    Args:
        length_scale: ℓ, one number or one for each coordinate.
        power: A positive number. It is static, and `bayesian_cubature` does not fit it.

    Examples:
        >>> round(float(jaxmc.discrepancy.InverseMultiquadric()(0.0, 1.0)), 4)
        0.7071
    """

    power: float = static(default=0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("power", self.power)

    def profile(self, squared: Array) -> Array:
        return jax.lax.rsqrt(1 + squared) if self.power == 0.5 else (1 + squared) ** -self.power


class Centered(Struct):
    """The kernel of the weighted centred discrepancy on the unit cube (Hickernell, 1998).

    k(x, y) = ∏[1 + γₖ²(|xₖ − ½| + |yₖ − ½| − |xₖ − yₖ|)/2].

    Args:
        coordinate_weights: γ, one number or one for each coordinate. Weights that fall with k
            say that the later coordinates matter less.

    Examples:
        >>> float(jaxmc.discrepancy.Centered()(1.0, 1.0))
        1.5
    """

    coordinate_weights: Any = 1.0

    def __post_init__(self) -> None:
        check_positive("coordinate_weights", self.coordinate_weights)
        self._set(coordinate_weights=as_setting(self.coordinate_weights))

    def __call__(self, x: Array, y: Array) -> Array:
        return product_over_coordinates(
            lambda a, b, c: 1 + c * (abs(a - 0.5) + abs(b - 0.5) - abs(a - b)),
            x,
            y,
            self.coordinate_weights**2 / 2,
        )


@entry_point
def median_distance(points: Any) -> Any:
    """The median distance between distinct points, the usual choice of a length scale.

    Args:
        points: An array (n, d), a pytree of points or a `Result`. At most 512 are used, evenly
            spaced in their order.

    Returns:
        A scalar.

    Examples:
        >>> float(jaxmc.discrepancy.median_distance([0.0, 1.0, 3.0]))
        2.0
    """
    x = as_matrix(points)
    xp = namespace(x)
    x = x[:: -(-len(x) // _MEDIAN_POINTS)]
    x = x - x.mean(axis=0)
    if xp is np:
        from scipy.spatial.distance import pdist

        squares = pdist(x, "sqeuclidean")
        if not squares.any():
            raise ValueError("points must hold two that differ, or they have no distance.")
    else:
        squares = jax.lax.map(lambda a: ((x - a) ** 2).sum(axis=1), x)[np.triu_indices(len(x), 1)]
    return xp.nanmedian(xp.where(squares > 0, squares, np.nan)) ** 0.5


def as_kernel(kernel: Any, dim: int, *samples: Any) -> Callable[..., Array]:
    """Check a kernel against the points that it will see, and make it a pytree."""
    check_callable("kernel", kernel)
    if isinstance(kernel, type):
        raise TypeError(f"kernel is a class. Call it: {kernel.__name__}().")
    if isinstance(kernel, Radial):
        check_vector("length_scale", kernel.length_scale, dim)
    elif isinstance(kernel, Centered):
        check_vector("coordinate_weights", kernel.coordinate_weights, dim)
        if any(is_concrete(x) and not in_cube(x) for x in samples):
            raise ValueError(
                "The centred kernel needs points in the unit cube, but some lie outside [0, 1]. "
                "Rescale them, or use SquaredExponential."
            )
    else:
        point = jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
        shape = jax.eval_shape(lambda x: jnp.asarray(kernel(x, x)), point).shape
        if shape != ():
            raise ValueError(
                f"kernel must map two vectors to a scalar, but it returned shape {shape}. "
                "Sum or multiply over the coordinates."
            )
    return as_pytree_function(kernel)


def check_vector(name: str, value: Any, dim: int) -> None:
    if np.shape(value) not in ((), (dim,)):
        raise ValueError(
            f"{name} must be one number or one for each of the {dim} coordinates, "
            f"but it has shape {np.shape(value)}."
        )


def in_cube(x: Any) -> Any:
    return ((x >= 0) & (x <= 1)).all()


def nan_if_invalid(value: Array, kernel: Any, *samples: Array) -> Array:
    """What `as_kernel` and the constructors refuse, for traced input."""
    valid: Any = True
    if isinstance(kernel, Radial | Centered):
        valid = (jax.tree.leaves(kernel)[0] > 0).all()
    if isinstance(kernel, Centered):
        valid &= jnp.stack([in_cube(x) for x in samples]).all()
    return jnp.where(valid, value, jnp.nan)
