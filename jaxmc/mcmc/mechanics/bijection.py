"""A change of coordinates that takes out funnels, by partial non-centring.

A few coordinates are hyperparameters, h. Given them, each other coordinate, or each mode of a basis
V, is taken to be normal with a precision q(h) and a mean b(h)/q(h). The sampler moves z, where

    x = origin + V·(b/q + z/√q),    q = ∑ₖ φₖ·wₖ,    b = ∑ₖ (φₖ, √φₖ)⊗(1, locations)·Bₖ.

The first hyperparameters are scales, and each φₖ is the exponential of a linear function of them,
such as 1/τ² for the coordinate log τ. The others are locations. A hyperparameter is its own z, so
the Jacobian is triangular. The map is a bijection for any w ≥ 0 and any B, so that a poor fit
leaves a sampler exact.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_staging
from jaxmc.core.control import anywhere, when
from jaxmc.core.products import matmul
from jaxmc.core.pytree import Struct, is_float

T = TypeVar("T")
# With fewer hyperparameters, a small model's map has no array too large for a fused loop.
_SMALL = 32
_MOST_SCALES, _MOST_LOCATIONS, _MOST_OF_EACH_IF_SMALL = 5, 4, 3
_LARGEST_BASIS = 1200  # dimensions: its two matrices then take 11 MB in float32
_LARGEST_EXPONENT = 30.0  # so that φ² fits in float32


class Bijection(Struct):
    """The map from z to x, for one vector.

    It has room for all that may be learned, since shapes cannot change inside `jit`. Two flags say
    which parts are in use, so that the others cost nothing. A flag that is `None` counts as true.

    Attributes:
        active: Whether it is other than the identity.
        rotated: Whether V is.
        hyperparameters: A row for each, which picks it out and divides by its spread. Spare rows
            are 0.
        centres: What is then subtracted.
        exponents: The coefficients of each log φₖ. Those of φ₀ = 1 are zeros.
        precisions: w, with the axes (k, coordinate).
        shifts: B, with the axes (k, power, location, coordinate).
        basis: The modes as rows, or `None` if there are none. It spares the hyperparameters.
        credit: The log of a gain that showed when the map was fitted, and that draws cannot show.
    """

    active: Any
    rotated: Any
    hyperparameters: Any
    centres: Any
    exponents: Any
    precisions: Any
    shifts: Any
    origin: Any
    basis: Any
    inverse_basis: Any
    credit: Any

    @staticmethod
    def identity(dim: int, dtype: Any) -> "Bijection":
        scales = min(_MOST_SCALES if dim > _SMALL else _MOST_OF_EACH_IF_SMALL, dim // 2)
        locations = min(_MOST_LOCATIONS if dim > _SMALL else _MOST_OF_EACH_IF_SMALL, dim // 5)
        eye = jnp.eye if is_staging() else np.eye  # so large a constant would slow compiling
        basis = eye(dim, dtype=dtype) if dim <= _LARGEST_BASIS else None
        return Bijection(
            active=np.False_,
            rotated=np.False_,
            hyperparameters=np.zeros((scales + locations, dim), dtype),
            centres=np.zeros(scales + locations, dtype),
            exponents=np.zeros((scales + 1, scales), dtype),
            precisions=np.eye(scales + 1, 1, dtype=dtype) + np.zeros(dim, dtype),
            shifts=np.zeros((scales + 1, 2, locations + 1, dim), dtype),
            origin=np.zeros(dim, dtype),
            basis=basis,
            inverse_basis=basis,
            credit=np.zeros((), dtype),
        )

    @property
    def num_scales(self) -> int:
        return self.exponents.shape[-1]

    def without_flags(self, rotated: bool = True) -> "Bijection":
        """The same map with no branch in it. Unless it may be `rotated`, it drops the basis."""
        plain = self.replace(active=None, rotated=None)
        return plain if rotated else plain.replace(basis=None, inverse_basis=None)

    def compact(self) -> "Bijection | None":
        """A map whose flags are known, without the parts that it does not use."""
        if self.active is None:
            return self
        return self.without_flags(bool(self.rotated)) if self.active else None

    def with_flags(self) -> "Bijection":
        """Undo `compact`."""
        blank = Bijection.identity(len(self.origin), self.origin.dtype)
        full = self.replace(active=np.True_, rotated=np.bool_(self.basis is not None))
        return full if full.rotated else full.replace(basis=blank.basis, inverse_basis=blank.basis)

    def forward(self, z: Array) -> tuple[Array, Array]:
        """x, and the log of the Jacobian's determinant, up to a constant."""
        own = self._typed(z)

        def change(pair: Any) -> Any:
            modes, log_jacobian = own._non_centred(z)
            return own.from_modes(modes), log_jacobian

        return _if_set(self.active, change, (z, jnp.zeros((), z.dtype)))

    def inverse(self, x: Array) -> tuple[Array, Array]:
        """z, and the same log determinant as `forward` gives there."""
        own = self._typed(x)

        def change(pair: Any) -> Any:
            mean, precision = own.conditional(x)
            return (own.to_modes(x) - mean) * jnp.sqrt(precision), -jnp.sum(jnp.log(precision)) / 2

        return _if_set(self.active, change, (x, jnp.zeros((), x.dtype)))

    def pull_back(self, z: Array, gradient: Array) -> Array:
        """The gradient of the log density of z, from that of the log density of x."""
        own = self._typed(z)

        def change(gradient: Array) -> Array:
            cotangents = own.along_modes(gradient), jnp.ones((), z.dtype)
            return jax.vjp(own._non_centred, z)[1](cotangents)[0]

        return _if_set(self.active, change, gradient)

    def from_target(self, x: Array, logdensity: Array, gradient: Array) -> tuple[Array, ...]:
        """A point with its log density and gradient, as they are in the new coordinates."""
        z, log_jacobian = self.inverse(x)
        return z, logdensity + log_jacobian.astype(logdensity.dtype), self.pull_back(z, gradient)

    def to_target(self, z: Array, logdensity: Array, gradient: Array) -> tuple[Array, ...]:
        """Undo `from_target`."""
        x, log_jacobian = self.forward(z)
        (gradient,) = jax.vjp(self.inverse, x)[1]((gradient, -jnp.ones((), z.dtype)))
        return x, logdensity - log_jacobian.astype(logdensity.dtype), gradient

    def to_modes(self, x: Array) -> Array:
        return self._rotate(x - self.origin, self.inverse_basis)

    def from_modes(self, modes: Array) -> Array:
        return self.origin + self._rotate(modes, self.basis)

    def along_modes(self, gradient: Array) -> Array:
        if self.basis is None:
            return gradient
        return _if_set(self.rotated, lambda g: matmul(self.basis, g), gradient)

    def terms(self, vector: Array) -> tuple[Array, Array]:
        """(φₖ, √φₖ) for each k, and (1, locations). The vector may be x or z."""
        values, count = matmul(self.hyperparameters, vector) - self.centres, self.num_scales
        # A GPU fuses short sums with their neighbours, but launches each product by itself.
        logs = jnp.sum(self.exponents * values[:count], 1)
        logs = jnp.clip(logs, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        powers = jnp.exp(logs[:, None] * np.array([1, 0.5], vector.dtype))
        return powers, jnp.concatenate([np.ones(1, vector.dtype), values[count:]])

    def conditional(self, vector: Array) -> tuple[Array, Array]:
        """The mean b/q and the precision q of each mode, given a vector's hyperparameters."""
        powers, locations = self.terms(vector)
        q = jnp.sum(powers[:, :1] * self.precisions, 0)
        b = matmul((powers[..., None] * locations).ravel(), self.shifts.reshape(-1, len(vector)))
        return b / q, q

    def _non_centred(self, z: Array) -> tuple[Array, Array]:
        mean, precision = self.conditional(z)
        return mean + z * jax.lax.rsqrt(precision), -jnp.sum(jnp.log(precision)) / 2

    def _rotate(self, vector: Array, matrix: Any) -> Array:
        return (
            vector if matrix is None else _if_set(self.rotated, lambda x: matmul(x, matrix), vector)
        )

    def _typed(self, like: Array) -> "Bijection":
        """A map that was stored may have another precision than the position that it now moves."""
        return jax.tree.map(lambda x: jnp.asarray(x, like.dtype) if is_float(x) else x, self)


def _if_set(flag: Any, change: Callable[[T], T], value: T) -> T:
    # Where a flag is false its part is the identity, so under `vmap` it does no harm to apply it.
    return when(True if flag is None else anywhere(flag), change, value)
