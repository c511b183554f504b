"""Fit the mean and the precision of each mode of a `Bijection`, given the hyperparameters.

This is mean-field variational inference by natural gradients. A round evaluates pairs of points on
opposite sides of the map's mean, at many values of the hyperparameters. Half the difference of a
pair's gradients measures each mode's precision, and half their sum gives a Newton step for its
mean. Each mode then regresses both on the hyperparameters.

Those values come in threes: a base in the bulk, and a step to each side of it along one scale. A
step grows from round to round for as long as there is mass at its end, and the map fits there. So
the fit follows each neck down, where a small error in a mean is many widths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adapt.funnels.draws import BATCH, Draws, finite
from jaxmc.adapt.funnels.hyperparameters import Roles
from jaxmc.adapt.funnels.regression import refit
from jaxmc.core.products import matmul
from jaxmc.mcmc.mechanics.bijection import Bijection, Conditional

_BASES = BATCH // 3
_FAINTEST = 10.0  # the fall in the log of a scale's marginal density that the longest steps reach
_DEEPEST = 12.0  # the change in a log precision. Float32 can still resolve such widths.
_GROWTH, _STRIDE = 1.6, 1.0  # of a step in a round: a factor, and the most in a log precision
_CLOSE, _FAR = 0.1, 4.0  # squared errors of a mean, in widths
_FEWEST_ROUNDS, _SPARE_ROUNDS, _MOST_ROUNDS = 7, 4, 48
_LAST_ROUNDS = 3  # which take half steps, to average out noise


class Problem(NamedTuple):
    """What stays the same through the rounds.

    Attributes:
        centre: With `spread`, the place of the hyperparameters and the local scales at a base. Both
            are 0 for the modes that are fitted.
        widths: Of the modes, in the bulk.
        rays: For each base, the step of one standard deviation in its scale.
        longest: For each base, the most of those that it may take.
        is_diagonal: Whether the modes are the coordinates themselves.
    """

    centre: Array
    spread: Array
    widths: Array
    rays: Array
    longest: Array
    is_diagonal: Array

    @staticmethod
    def of(
        origin: Array, draws: Draws, roles: Roles, fixed: Array, widths: Array, is_diagonal: Array
    ) -> "Problem":
        count = jnp.sum(roles.rates != 0, dtype=jnp.uint32)
        turns = lax.rem(np.arange(_BASES, dtype=np.uint32), jnp.maximum(count, 1))
        longest = _DEEPEST / jnp.clip(abs(roles.rates), 0.1, 3)[turns]
        spread = draws.spread * fixed * jnp.where(roles.scales.any(0), 0.6, 1.3)
        centre, rays = (draws.mean - origin) * fixed, roles.scales[turns] * draws.spread
        return Problem(centre, spread, widths, rays, longest, is_diagonal)


class Progress(NamedTuple):
    """How far a fit has come.

    Attributes:
        num_rounds: Those that it is to take, as far as is known, or 0 if it has failed.
        misfit: The least so far of the mean of log(1 + the squared error of a mean, in widths).
        lengths: Of the steps, by (side, base).
        depth: The greatest change in a log precision that any of them has reached.
        neck: The most by which the log of a precision has grown more than that of the mass has
            fallen. If it is positive, a neck is harder to sample than the bulk.
        left: The same on average, for what the map leaves of that growth.
    """

    num_rounds: Any
    misfit: Array
    lengths: Array
    depth: Array
    neck: Array
    left: Array

    @staticmethod
    def first(dtype: Any) -> "Progress":
        zero, lengths = jnp.zeros((), dtype), jnp.ones((2, _BASES), dtype)
        return Progress(_FEWEST_ROUNDS + _LAST_ROUNDS, zero + jnp.inf, lengths, zero, zero, zero)


class Design(NamedTuple):
    """The points of a round, and what the map predicts there, by (point, mode)."""

    given: Array  # the hyperparameters and the local scales
    signs: Array
    law: Conditional
    points: Array


def design(
    bijection: Bijection, problem: Problem, progress: Progress, draws: Draws, number: Array
) -> Design:
    normals = jax.random.normal(jax.random.key(number), problem.rays.shape, problem.rays.dtype)
    # Draws keep to any ridge, and noise parts the hyperparameters that lie on one.
    third = lax.rem(jnp.uint32(number), np.uint32(3))
    bases = 0.9 * draws.standardised.reshape(_BASES, 3, -1)[:, third] + 0.4 * normals
    steps = matmul(np.array([[0, 0], [1, 0], [0, -1]], normals.dtype), progress.lengths)
    given = problem.centre + problem.spread * bases + steps[..., None] * problem.rays
    given = given.reshape(BATCH, -1)
    # The three share their signs, so that couplings cancel in their differences.
    signs = jnp.tile(jnp.sign(normals) * (problem.spread == 0), (3, 1))
    law = jax.vmap(bijection.conditional)(given)
    modes = given + law.mean + jnp.stack([signs, -signs]) * law.width
    return Design(given, signs, law, jax.vmap(jax.vmap(bijection.from_modes))(modes))


class _Measured(NamedTuple):
    """What a round's pairs show, by (point, mode) or by point. All is 0 if the map is right.

    Attributes:
        errors: Of the log precisions.
        pull: The gradient at the mean, in widths.
        newton: The step that it calls for.
        curvature: What that step takes it to be, relative to the map's, and at most 1.
        growth: The change in the map's log precision from the point's base.
        drift: That in the error.
        fall: That in the log of the hyperparameters' marginal density, if it falls.
        is_in_tail: Whether there is a pull, and little curvature.
    """

    errors: Array
    pull: Array
    newton: Array
    curvature: Array
    growth: Array
    drift: Array
    fall: Array
    is_in_tail: Array


def _measure(bijection: Bijection, fitted: Array, at: Design, found: Any) -> _Measured:
    up, down = finite(jax.vmap(jax.vmap(bijection.along_modes))(found[1]) * at.law.width) * fitted
    excess, pull = (down - up) / 2 * at.signs - fitted, (up + down) / 2
    # A heavy tail pulls with no curvature. That says nothing of the width, and the weaker the pull,
    # the further off is the centre.
    flatness, strength = abs(1 + excess), pull**2
    strength *= (flatness < 0.5) & (strength < 16)
    errors = jnp.arcsinh(excess) / (1 + 4 * strength)
    curvature = jnp.maximum(1 + excess, jnp.clip(pull**2 / 4, 0.01, 1))
    # Couplings are noise in those errors. They would also make simultaneous steps overshoot.
    scatter = jnp.mean((errors - errors.mean(0)) ** 2, 0)
    newton, curvature = pull / (curvature * (1 + 2 * scatter)), jnp.minimum(curvature, 1)

    logs = -2 * jnp.log(at.law.width)
    laplace = found[0].mean(0) + jnp.sum(excess + pull * newton * curvature - logs, 1) / 2
    fall = jnp.where(jnp.isfinite(laplace), jnp.fmax(-_from_base(laplace), 0), jnp.inf)
    growth, drift = _from_base(logs), _from_base(errors)
    is_in_tail = (strength > 1) & (flatness < 0.2)
    return _Measured(errors, pull, newton, curvature, growth, drift, fall, is_in_tail)


def improve(
    bijection: Bijection,
    problem: Problem,
    progress: Progress,
    number: Array,
    at: Design,
    found: Any,
) -> tuple[Bijection, Progress]:
    """One round, from the log densities and the gradients that were `found` at the points."""
    fitted, spreads = problem.spread == 0, bijection.swap(problem.spread)
    seen = _measure(bijection, fitted, at, found)
    is_late = number + _LAST_ROUNDS >= progress.num_rounds
    misfits = jnp.sum(seen.pull**2 + 10 * seen.drift**2, 1) / fitted.sum()
    usual = jnp.log1p(misfits).mean()
    weights = finite(lax.rsqrt(1 + misfits * jnp.exp(-usual)) / (1 + seen.fall / _FAINTEST))

    local = finite(jax.vmap(bijection.swap)(at.given) / spreads) * fitted
    errors = jnp.stack([seen.errors, seen.newton.clip(-1e3, 1e3), jnp.sqrt(seen.curvature)])
    gain = (1 - is_late / 2).astype(weights.dtype)
    bijection = refit(bijection, at.law, local, (problem.widths, spreads), errors, weights, gain)

    # Exponents that explain little of what their scale does, as with a correlation, would make one
    # side of it worse than no map.
    balance = jnp.sum(seen.growth**2 - seen.drift**2 / 2, 1) * weights
    along = jnp.sign(matmul(problem.rays, bijection.hyperparameters[: bijection.num_scales].T))
    # In a basis the couplings change with every scale, and far from the means they are noise.
    is_clear = problem.is_diagonal & (number >= _SPARE_ROUNDS) & (usual < 3 * _CLOSE)
    dropped = is_clear & (matmul(balance.reshape(3, -1).sum(0), along) < 0)
    exponents = bijection.exponents * ~jnp.pad(dropped, (0, 1))[:, None, None]
    progress = _advance(progress, problem, number, is_late, seen, misfits < _FAR, usual)
    return bijection.replace(exponents=exponents), progress


def _advance(
    progress: Progress,
    problem: Problem,
    number: Array,
    is_late: Array,
    seen: _Measured,
    fits: Array,
    misfit: Array,
) -> Progress:
    old, longest = progress.lengths, problem.longest
    limits = np.tile(np.linspace(1, _FAINTEST, _BASES, dtype=old.dtype), 3)
    goes_on = (fits & (seen.fall < limits)).reshape(3, -1)[1:]
    longer = jnp.minimum(_GROWTH * old, old + longest * (_STRIDE / _DEEPEST))
    lengths = jnp.where(goes_on, longer, old / 1.3).clip(0.5, longest)
    lengths = jnp.where((number > 0) & ~is_late, lengths, old)
    depth = jnp.max(lengths / longest) * _DEEPEST * problem.rays.any()

    # A fit gets more rounds for as long as it goes deeper, or is far off and improves.
    more = (misfit > _CLOSE) & (misfit < 0.95 * progress.misfit)
    # A mean that is out in a heavy tail comes in slowly, and makes a neck look empty until it has.
    more |= (seen.is_in_tail.sum() > seen.is_in_tail.size / 500) & (2 * number < _MOST_ROUNDS)
    more = (more & ~is_late) | (depth > progress.depth + _STRIDE / 2)
    wanted = more * (number + _SPARE_ROUNDS + _LAST_ROUNDS)
    # Strong couplings make the Newton steps diverge, and such a fit is given up.
    converges = misfit < 2 * progress.misfit + 1
    left = jnp.sum(seen.drift**2 + _from_base(jnp.arcsinh(seen.pull)) ** 2, 1) * jnp.exp(-seen.fall)
    return Progress(
        num_rounds=jnp.clip(wanted, progress.num_rounds, _MOST_ROUNDS) * converges,
        misfit=jnp.minimum(misfit, progress.misfit),
        lengths=lengths,
        depth=jnp.maximum(depth, progress.depth),
        neck=jnp.max(seen.growth.max(1) - seen.fall, where=fits, initial=0),
        left=jnp.log1p(finite(left[_BASES:]).mean()),
    )


def _from_base(values: Array) -> Array:
    return values - jnp.concatenate([values[:_BASES]] * 3)
