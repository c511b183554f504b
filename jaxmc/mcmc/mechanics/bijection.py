"""A change of coordinates that takes out funnels, by partial non-centring.

A few coordinates are hyperparameters, h. Given them, each other coordinate, or each mode of a basis
V, is taken to be normal with a precision q and a mean b/q. The sampler moves z, where

    x = origin + V·(b/q + z/√q),    q = ∑ₖ φₖ·wₖ,    b = ∑ₖ (φₖ, √φₖ)⊗(1, h)·Bₖ.

The terms of q stand for the prior and the data. Each mode has its own φₖ: the exponential of a
linear function of the first hyperparameters, which are scales, and of a local scale if it has one.
For the coordinates log τ and log λᵢ, that may be 1/(τλᵢ)². Hyperparameters and local scales have
q = 1 and b = 0, so the Jacobian is triangular. The map is a bijection for any w ≥ 0 and any B, so
that a poor fit leaves a sampler exact.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_staging
from jaxmc.core.control import anywhere, when
from jaxmc.core.products import matmul
from jaxmc.core.pytree import Struct, is_float
from jaxmc.mcmc.mechanics.triangular import Triangular

T = TypeVar("T")
MOST_NEIGHBOURS = 16
"""The entries in a row of a sparse factor."""
_MOST_SCALES, _MOST_LOCATIONS = 5, 4
_SMALL = 32  # dimensions, in which two of each fewer keep the map's arrays within a fused loop
_DENSE_UP_TO = 1200  # dimensions: its two matrices then take 11 MB in float32
_SPARSE_ABOVE = 128  # dimensions, up to which a metric has full rank
_LARGEST_EXPONENT = 30.0  # so that φ² fits in float32


class Conditional(NamedTuple):
    """The mean b/q and the width 1/√q of each mode, and what their derivatives need.

    Attributes:
        features: (1, h).
        logs: log φₖ, by (k, mode).
        roots: √φₖ.
        terms: φₖ·wₖ.
        parts: The parts of b that go with φₖ, and with √φₖ.
    """

    mean: Array
    width: Array
    features: Array
    logs: Array
    roots: Array
    terms: Array
    parts: tuple[Array, Array]

    def slopes(self) -> tuple[Array, Array]:
        """The derivatives in each log φₖ of log q, and of the mean in widths."""
        width = self.width * (abs(self.logs) < _LARGEST_EXPONENT)
        of_mean = self.parts[0] + self.parts[1] / 2 - self.terms * self.mean
        return self.terms * width**2, of_mean * width


class Bijection(Struct):
    """The map from z to x, for one vector.

    It has room for all that may be learned, since shapes cannot change inside `jit`. Two flags say
    which parts are in use, so that the others cost nothing. A flag that is `None` counts as true.

    Attributes:
        active: Whether it is other than the identity.
        rotated: Whether V is `basis`.
        hyperparameters: A row for each, which picks it out and divides by its spread. Spare rows
            are 0.
        centres: What is then subtracted.
        partners: A mode and its local scale name each other. All others name themselves.
        exponents: The coefficients of log φₖ, by (scale, k, mode). The local scale is the last.
        precisions: w, by (k, mode).
        shifts: B, by (hyperparameter, power, k, mode).
        basis: A dense V with the modes as rows, or `None`. It spares the hyperparameters.
        factor: A sparse V, or `None`. It spares them too.
        credit: The log of a gain that showed when the map was fitted, and that draws cannot show.
    """

    active: Any
    rotated: Any
    hyperparameters: Any
    centres: Any
    partners: Any
    exponents: Any
    precisions: Any
    shifts: Any
    origin: Any
    basis: Any
    inverse_basis: Any
    factor: Any
    credit: Any

    @staticmethod
    def identity(dim: int, dtype: Any) -> "Bijection":
        fewer = 2 * (dim <= _SMALL)
        scales = min(_MOST_SCALES - fewer, dim // 2)
        count = scales + min(_MOST_LOCATIONS - fewer, dim // 5)
        xp: Any = jnp if is_staging() else np  # large constants would slow compiling
        basis = xp.eye(dim, dtype=dtype) if dim <= _DENSE_UP_TO else None
        factor = Triangular.identity(MOST_NEIGHBOURS * dim, dtype) if dim > _SPARSE_ABOVE else None
        return Bijection(
            active=np.False_,
            rotated=np.False_,
            hyperparameters=xp.zeros((count, dim), dtype),
            centres=np.zeros(count, dtype),
            partners=xp.arange(dim, dtype=np.int32),
            exponents=xp.zeros((scales + 1, 2, dim), dtype),
            precisions=xp.full((2, dim), 0.5, dtype),
            shifts=xp.zeros((count + 1, 2, 2, dim), dtype),
            origin=xp.zeros(dim, dtype),
            basis=basis,
            inverse_basis=basis,
            factor=factor,
            credit=np.zeros((), dtype),
        )

    @property
    def num_scales(self) -> int:
        return self.exponents.shape[-3] - 1

    def without_flags(self, rotated: bool = True) -> "Bijection":
        """The same map with no branch in it. Unless it may be `rotated`, it drops the basis."""
        plain = self.replace(active=None, rotated=None)
        return plain if rotated else plain.replace(basis=None, inverse_basis=None)

    def compact(self) -> "Bijection | None":
        """A map whose flags are known, without the parts that it does not use."""
        if not self.active:
            return self if self.active is None else None
        count = 0 if self.factor is None else int(self.factor.count)
        # A power of two, so that similar maps share compiled code.
        factor = self.factor.resized(1 << (count - 1).bit_length()) if count else None
        return self.without_flags(bool(self.rotated)).replace(factor=factor)

    def with_flags(self) -> "Bijection":
        """Undo `compact`."""
        blank = Bijection.identity(len(self.origin), self.origin.dtype)
        factor = self.factor.resized(len(blank.factor.values)) if self.factor else blank.factor
        full = self.replace(
            active=np.True_, rotated=np.bool_(self.basis is not None), factor=factor
        )
        return full if full.rotated else full.replace(basis=blank.basis, inverse_basis=blank.basis)

    def forward(self, z: Array) -> tuple[Array, Array]:
        """x, and the log of the Jacobian's determinant, up to a constant."""
        own = self._typed(z)

        def change(pair: Any) -> Any:
            law = own.conditional(z)
            return own.from_modes(law.mean + z * law.width), jnp.sum(jnp.log(law.width))

        return _if_set(self.active, change, (z, jnp.zeros((), z.dtype)))

    def inverse(self, x: Array) -> Array:
        """z."""
        own = self._typed(x)

        def change(x: Array) -> Array:
            law = own.conditional(modes := own.to_modes(x))
            return (modes - law.mean) / law.width

        return _if_set(self.active, change, x)

    def pull_back(self, z: Array, gradient: Array) -> Array:
        """The gradient of the log density of z, from that of the log density of x."""
        own = self._typed(z)

        def change(gradient: Array) -> Array:
            law = own.conditional(z)
            direct = own.along_modes(gradient) * law.width
            return direct + own._indirect(law, z, direct)

        return _if_set(self.active, change, gradient)

    def from_target(self, x: Array, logdensity: Array, gradient: Array) -> tuple[Array, ...]:
        """A point with its log density and gradient, as they are in the new coordinates."""
        own = self._typed(x)
        law = own.conditional(modes := own.to_modes(x))
        z, direct = (modes - law.mean) / law.width, own.along_modes(gradient) * law.width
        logdensity += jnp.sum(jnp.log(law.width)).astype(logdensity.dtype)
        return z, logdensity, direct + own._indirect(law, z, direct)

    def to_target(self, z: Array, logdensity: Array, gradient: Array) -> tuple[Array, ...]:
        """Undo `from_target`."""
        own = self._typed(z)
        law = own.conditional(z)
        # The indirect part is read only from the entries that it does not change.
        along = (gradient - own._indirect(law, z, gradient)) / law.width
        logdensity -= jnp.sum(jnp.log(law.width)).astype(logdensity.dtype)
        (gradient,) = jax.vjp(own.to_modes, z)[1](along)
        return own.from_modes(law.mean + z * law.width), logdensity, gradient

    def to_modes(self, x: Array) -> Array:
        modes = self._rotate(x - self.origin, self.inverse_basis)
        return modes if self.factor is None else self.factor.whiten(modes)

    def from_modes(self, modes: Array) -> Array:
        modes = modes if self.factor is None else self.factor.color(modes)
        return self.origin + self._rotate(modes, self.basis)

    def along_modes(self, gradient: Array) -> Array:
        if self.basis is not None:
            gradient = _if_set(self.rotated, lambda g: matmul(self.basis, g), gradient)
        return gradient if self.factor is None else self.factor.along(gradient)

    def swap(self, modes: Array) -> Array:
        """Each entry's partner in its place."""
        return modes.at[self.partners].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def conditional(self, modes: Array) -> Conditional:
        """The law of the modes, given the hyperparameters and local scales among these, or in z."""
        h = matmul(self.hyperparameters, modes) - self.centres
        logs = matmul(h[: self.num_scales], _flat(self.exponents)[:-1])
        logs = logs.reshape(self.precisions.shape) + self.swap(modes) * self.exponents[-1]
        roots = jnp.exp(jnp.clip(logs, -_LARGEST_EXPONENT, _LARGEST_EXPONENT) / 2)
        features, powers = jnp.concatenate([np.ones(1, h.dtype), h]), roots**2
        whole, half = matmul(features, _flat(self.shifts)).reshape(self.shifts.shape[1:])
        terms, parts = powers * self.precisions, (powers * whole, roots * half)
        width = jax.lax.rsqrt(_total(terms))
        mean = _total(parts[0] + parts[1]) * width**2
        return Conditional(mean, width, features, logs, roots, terms, parts)

    def _indirect(self, law: Conditional, z: Array, direct: Array) -> Array:
        """What a gradient gains through the law, given its `direct` part, which holds that fixed.

        Autodiff's version takes half as long again.
        """
        of_precision, of_mean = law.slopes()
        of_logs = direct * of_mean - (direct * z + 1) / 2 * of_precision
        of_shifts = direct * law.width * jnp.stack([law.roots**2, law.roots])
        of_scales = matmul(_flat(self.exponents), of_logs.ravel())[:-1]
        of_h = matmul(_flat(self.shifts), of_shifts.ravel())[1:]
        of_h += jnp.pad(of_scales, (0, len(of_h) - len(of_scales)))
        return matmul(of_h, self.hyperparameters) + self.swap(_total(of_logs * self.exponents[-1]))

    def _rotate(self, vector: Array, matrix: Any) -> Array:
        return (
            vector if matrix is None else _if_set(self.rotated, lambda x: matmul(x, matrix), vector)
        )

    def _typed(self, like: Array) -> "Bijection":
        """A map that was stored may have another precision than the position that it now moves."""
        return jax.tree.map(lambda x: jnp.asarray(x, like.dtype if is_float(x) else None), self)


def _flat(coefficients: Array) -> Array:
    """A matrix, since a CPU is several times quicker at its products with a vector."""
    return coefficients.reshape(len(coefficients), -1)


def _total(terms: Array) -> Array:
    """A sum over the first axis that fuses with its neighbours, as a reduction does not."""
    return functools.reduce(jax.lax.add, jnp.unstack(terms))


def _if_set(flag: Any, change: Callable[[T], T], value: T) -> T:
    # Where a flag is false its part is the identity, so under `vmap` it does no harm to apply it.
    return when(True if flag is None else anywhere(flag), change, value)
