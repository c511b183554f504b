"""Special functions that PyMC's distributions need, and that JAX lacks or cannot differentiate."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

_MOST_PAIRS = 1000  # of terms. They take about √max(a, b) to converge.


def erfcx(x: Array) -> Array:
    """exp(x²)·erfc(x), by its asymptotic series where that is exact to rounding."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    edge = 20 if x.dtype == jnp.float64 else 5
    near, far = jnp.where(x < edge, x, 0), jnp.where(x < edge, edge, x)
    # It stops short of overflow, which would spoil the gradient even in a branch that is not taken.
    near = jnp.maximum(near, -0.98 * math.log(jnp.finfo(x.dtype).max) ** 0.5)
    series = jnp.ones_like(x)
    for odd in range(15, 0, -2):
        series = 1 - odd * series / (2 * far**2)
    direct = jnp.exp(near**2) * special.erfc(near)
    return jnp.where(x < edge, direct, series / far / math.sqrt(math.pi))


def betainc(a: Any, b: Any, x: Any) -> Array:
    """The regularised incomplete beta function, with derivatives in all three arguments."""
    dtype = jnp.result_type(a, b, x, float)
    return _betainc(*jnp.broadcast_arrays(*(jnp.asarray(v, dtype) for v in (a, b, x))))


@jax.custom_jvp
def _betainc(a: Array, b: Array, x: Array) -> Array:
    return special.betainc(a, b, x)


@functools.partial(_betainc.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    a, b, x = primals
    moves = [not isinstance(t, jax.custom_derivatives.SymbolicZero) for t in tangents]
    in_shapes = _shape_slopes(a, b, x) if any(moves[:2]) else (None, None)
    density = jnp.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b))
    terms = zip((*in_shapes, density), tangents, moves, strict=True)
    return _betainc(a, b, x), sum((g * t for g, t, flag in terms if flag), jnp.zeros_like(x))


def _shape_slopes(a: Array, b: Array, x: Array) -> tuple[Array, Array]:
    """The derivatives in a and b, from those of the function's continued fraction."""
    flat = (x == 0) | (x == 1)
    # The fraction converges fast below the mean. Above it, I(a, b, x) = 1 − I(b, a, 1 − x).
    above = x > (a + 1) / (a + b + 2)
    a, b = jnp.where(above, b, a), jnp.where(above, a, b)
    x = jnp.where(flat, 0.5 * a / (a + b), jnp.where(above, 1 - x, x))
    in_a, in_b = _log_fraction_slopes(a, b, x)
    in_a += jnp.log(x) + special.digamma(a + b) - special.digamma(a + 1)
    in_b += jnp.log1p(-x) + special.digamma(a + b) - special.digamma(b)
    tail = jnp.where(flat, 0, _betainc(a, b, x))
    return tail * jnp.where(above, -in_b, in_a), tail * jnp.where(above, -in_a, in_b)


def _log_fraction_slopes(a: Array, b: Array, x: Array) -> Array:
    """Those of −log(1 + d₁/(1 + d₂/(1 + …))), by Lentz's method in forward mode.

    The test of convergence is on the derivatives. At a whole b the fraction ends and they go on.
    """

    def start(a: Array, b: Array) -> tuple[Array, Array, Array]:
        c = 1 - (a + b) * x / (a + 1)
        return c, jnp.ones_like(c), -jnp.log(c)

    def extend(m: Array, a: Array, b: Array, state: Any) -> tuple[Array, Array, Array]:
        c, d, level = state
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        for term in even, odd:
            c, d = 1 + term / c, 1 / (1 + term * d)
            level -= jnp.log(jnp.abs(c * d))
        return c, d, level

    def advance(carry: Any) -> Any:
        m, state, slopes, _ = carry
        along = functools.partial(jax.jvp, functools.partial(extend, m), (a, b, state))
        state, new = jax.vmap(along, out_axes=(None, 0))((*directions, slopes))
        rounding = 4 * jnp.finfo(x.dtype).eps * (jnp.abs(new[2]) + jnp.abs(new[0] / state[0]))
        return m + 1, state, new, jnp.abs(new[2] - slopes[2]) > rounding

    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    directions = jnp.stack([one, zero]), jnp.stack([zero, one])
    first = jax.vmap(functools.partial(jax.jvp, start, (a, b)), out_axes=(None, 0))(directions)
    _, _, slopes, _ = lax.while_loop(
        lambda carry: carry[3].any() & (carry[0] <= _MOST_PAIRS),
        advance,
        (jnp.ones((), x.dtype), *first, jnp.ones((2, *x.shape), bool)),
    )
    return slopes[2]
