"""A Gauss-Newton step for the coefficients of each mode of a `Bijection`.

It regresses the errors of the log precision and of the mean together, weighted as in the
Kullback-Leibler divergence. In a mode that the data pin down, the mean shows the exponents far
better than the precision does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adapt.funnels.draws import finite
from jaxmc.core.products import matmul
from jaxmc.mcmc.mechanics.bijection import Bijection, Conditional

# In points' worth of evidence. The second term is slow to take up a slope, so that the two part.
_DAMPING, _DAMPING_OF_SECOND_TERM, _DAMPING_OF_SHIFTS = 0.15, 5.0, 0.05
_RIDGE_OF_SHIFTS, _RIDGE_OF_CENTRES = 0.003, 1e5
_LONGEST_STEP = 2.0  # in the log of a term
_MODES_AT_ONCE = 512


class _Mode(NamedTuple):
    """One mode's part of the problem. The first four have a row for each point.

    Attributes:
        of_precision: With `of_mean`, as `Conditional.slopes` gives them.
        powers: The derivatives of the mean in the three kinds of shift.
        slopes: The log weights and then the exponents, with a column for each term.
    """

    local: Array
    of_precision: Array
    of_mean: Array
    powers: Array
    errors: Array
    slopes: Array
    shifts: Array


def refit(
    bijection: Bijection,
    law: Conditional,
    local: Array,
    units: tuple[Array, Array],
    errors: Array,
    weights: Array,
    gain: Array,
) -> Bijection:
    """Take `gain` times the step.

    Args:
        bijection: With two terms. The first takes the steep slopes, so only its root is used.
        law: What it gives at each point.
        local: The local scale of each mode at each point, in standard deviations.
        units: The usual width of each mode, and the standard deviation of its local scale.
        errors: By (kind, point, mode): those of the log precisions, those of the means in widths,
            and a weight for the latter.
        weights: Of the points.
        gain: The share of the step to take.
    """
    # In these units, a change of 1 in any coefficient moves the map by about a width.
    w, (widths, spread), dim = bijection.precisions, units, local.shape[1]
    of_exponents = jnp.ones_like(bijection.exponents).at[-1].set(1 / (spread + (spread == 0)))
    of_shifts = jnp.concatenate([w * widths, jnp.sqrt(w[:1])])
    slopes = jnp.pad(bijection.exponents / of_exponents, ((1, 0), (0, 0), (0, 0)))
    shifts = finite(bijection.shifts.reshape(-1, 4, dim)[:, :3] / of_shifts)
    powers = jnp.concatenate([law.roots**2, law.roots[:, :1]], 1) * of_shifts * law.width[:, None]

    def step(mode: _Mode) -> tuple[Array, Array]:
        scales = jnp.column_stack([features[:, : bijection.num_scales + 1], mode.local])
        return _solve(mode, scales, features, weights)

    of_precision, of_mean = jax.vmap(Conditional.slopes)(law)
    modes = _Mode(local, of_precision, of_mean, powers, errors, slopes, shifts)
    # Single precision is quicker, and the next round mends its errors.
    modes, features, weights = jax.tree.map(jnp.float32, (modes, law.features, weights))
    logs, added = (gain * x.astype(w.dtype) for x in _in_batches(step, modes))
    added = jnp.pad(added * of_shifts, ((0, 0), (0, 1), (0, 0))).reshape(bijection.shifts.shape)
    factors = jnp.exp(logs[0] * np.array([1, 0.5], logs.dtype)[:, None, None])
    return bijection.replace(
        exponents=bijection.exponents + logs[1:] * of_exponents,
        precisions=w * factors[0],
        shifts=(bijection.shifts + added) * factors,
    )


def _solve(mode: _Mode, scales: Array, features: Array, weights: Array) -> tuple[Array, Array]:
    """The changes in a mode's slopes and shifts, by the normal equations."""
    for_means, size, rest = weights * mode.errors[2], mode.slopes.size, (0, mode.shifts.size)
    errors = mode.errors[:2] * jnp.stack([weights, for_means])
    # A mean that is still far off is too far from linear in the exponents to speak for them.
    trust = 1 / (1 + 20 * jnp.mean(errors[1] ** 2))
    of_precision = _outer(scales * weights[:, None], mode.of_precision)
    of_mean = jnp.hstack([_outer(scales, mode.of_mean), _outer(features, mode.powers)])
    of_mean *= for_means[:, None]
    gram = jnp.pad(matmul(of_precision.T, of_precision) / 2, rest)
    gram += trust * matmul(of_mean.T, of_mean)
    total = jnp.pad(matmul(errors[0], of_precision) / 2, rest) + trust * matmul(errors[1], of_mean)

    ridge, damping = _penalties(mode, jnp.minimum(jnp.mean(errors[0] ** 2), 1) / 2, trust)
    gram += np.eye(len(gram), dtype=gram.dtype) * (ridge + damping + 1e-5 * gram)
    total -= ridge * jnp.append(mode.slopes, mode.shifts)
    factor = lax.linalg.cholesky(gram, symmetrize_input=False)
    logs, added = jnp.split(finite(jax.scipy.linalg.cho_solve((factor, True), total)), [size])
    longest = jnp.maximum(abs(matmul(scales, logs.reshape(-1, 2))).max() / _LONGEST_STEP, 1)
    return logs.reshape(mode.slopes.shape) / longest, added.reshape(mode.shifts.shape) / longest


def _penalties(mode: _Mode, noise: Array, trust: Array) -> tuple[Array, Array]:
    """On the square of each coefficient, and on that of its change. Noise shrinks the slopes."""
    slopes, shifts, dtype = mode.slopes, mode.shifts, noise.dtype
    # The first term's centre must not move with the scale that sets it, or it would leave the neck.
    steepness = jnp.pad(slopes[1:-1, :1] ** 2, ((0, len(shifts) + 1 - len(slopes)), (0, 0)))
    moved = steepness * (steepness == steepness.max()) * np.array([1, 0, 1], dtype)
    of_shifts = jnp.pad(_RIDGE_OF_SHIFTS + _RIDGE_OF_CENTRES * moved.ravel(), (3, 0))
    ridge = jnp.concatenate([noise * (np.arange(slopes.size) > 1), trust * of_shifts])
    of_slopes = [_DAMPING / 10] * 2 + [_DAMPING, _DAMPING_OF_SECOND_TERM] * (len(slopes) - 1)
    of_shifts = jnp.full(shifts.size, trust * _DAMPING_OF_SHIFTS)
    return ridge, jnp.append(np.array(of_slopes, dtype), of_shifts)


def _outer(left: Array, right: Array) -> Array:
    """Row by row, the products of all pairs of entries."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _in_batches(function: Callable[[Any], Any], modes: _Mode) -> Any:
    """Map over the last axis. Batches bound the memory, and equal ones are compiled only once."""
    dim = modes.local.shape[-1]
    count = -(-dim // _MODES_AT_ONCE)
    if count == 1:
        return jax.vmap(function, -1, -1)(modes)

    def cut(x: Array) -> Array:
        x = jnp.pad(jnp.moveaxis(x, -1, 0), [(0, -dim % count)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(count, -1, *x.shape[1:])

    results = lax.map(jax.vmap(function), jax.tree.map(cut, modes))
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, *x.shape[2:])[:dim], 0, -1), results)
