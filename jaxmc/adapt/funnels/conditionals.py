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
from jaxmc.mcmc.mechanics.bijection import Bijection, Conditional

_BASES = BATCH // 3
_FAINTEST = 10.0  # the fall in the log of a scale's marginal density that the longest steps reach
_DEEPEST = 12.0  # the change in a log precision. Float32 can still resolve such widths.
_GROWTH = 1.6
_CLOSE, _FAR = 0.1, 4.0  # squared errors of a mean, in widths
_FEWEST_ROUNDS, _MOST_ROUNDS = 10, 32
_LAST_ROUNDS = 3  # which take half steps, to average out noise


class Problem(NamedTuple):
    """What stays the same through the rounds.

    Attributes:
        centre: With `spread`, the place of the hyperparameters and the local scales at a base. Both
            are 0 for the modes that are fitted.
        widths: Of the modes, in the bulk.
        rays: For each base, the step of one standard deviation in its scale.
        longest: For each base, the most of those that it may take.
    """

    centre: Array
    spread: Array
    widths: Array
    rays: Array
    longest: Array

    @staticmethod
    def of(bijection: Bijection, draws: Draws, roles: Roles, fixed: Array, widths: Array) -> Any:
        turns = jnp.arange(_BASES) % jnp.maximum(jnp.sum(roles.rates != 0), 1)
        longest = _DEEPEST / jnp.clip(abs(roles.rates), 0.1, 3)[turns]
        spread = draws.spread * fixed * jnp.where(roles.scales.any(0), 0.6, 1.3)
        centre, rays = (draws.mean - bijection.origin) * fixed, roles.scales[turns] * draws.spread
        return Problem(centre, spread, widths, rays, longest)


class Progress(NamedTuple):
    """How far a fit has come.

    Attributes:
        num_rounds: Those that it is to take, as far as is known, or 0 if it has failed.
        misfit: The least so far of the mean of log(1 + the squared error of a mean, in widths).
        lengths: Of the steps, by (side, base).
        neck: The most by which the log of a precision has grown more than that of the mass has
            fallen. If it is positive, a neck is harder to sample than the bulk.
        left: The same on average, for what the map leaves of that growth.
    """

    num_rounds: Any
    misfit: Array
    lengths: Array
    neck: Array
    left: Array

    @staticmethod
    def first(dtype: Any) -> "Progress":
        zero, lengths = jnp.zeros((), dtype), jnp.ones((2, _BASES), dtype)
        return Progress(_FEWEST_ROUNDS + _LAST_ROUNDS, zero + jnp.inf, lengths, zero, zero)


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
    bases = 0.9 * draws.standardised[number % 3 + 3 * np.arange(_BASES)] + 0.4 * normals
    steps = jnp.pad(progress.lengths * np.array([[1], [-1]], normals.dtype), ((1, 0), (0, 0)))
    given = problem.centre + problem.spread * bases + steps[..., None] * problem.rays
    given = given.reshape(BATCH, -1)
    # The three share their signs, so that couplings cancel in their differences.
    signs = jnp.tile(jnp.sign(normals) * (problem.spread == 0), (3, 1))
    law = jax.vmap(bijection.conditional)(given)
    modes = given + law.mean + jnp.stack([signs, -signs]) * law.width
    return Design(given, signs, law, jax.vmap(jax.vmap(bijection.from_modes))(modes))


def improve(
    bijection: Bijection,
    problem: Problem,
    progress: Progress,
    number: Array,
    at: Design,
    found: Any,
) -> tuple[Bijection, Progress]:
    """One round, from the log densities and the gradients that were `found` at the points."""
    fitted, widths = problem.spread == 0, at.law.width
    up, down = finite(jax.vmap(jax.vmap(bijection.along_modes))(found[1]) * widths) * fitted
    excess, pull = (down - up) / 2 * at.signs - fitted, (up + down) / 2  # 0 if the map is right
    # Couplings are noise in the first. They would also make simultaneous Newton steps overshoot.
    errors = jnp.arcsinh(excess)
    newton = pull / (jnp.maximum(1 + excess, 1) * (1 + 2 * errors.var(0)))

    # Laplace's estimate of the hyperparameters' marginal density.
    logs = -2 * jnp.log(widths)
    log_mass = (found[0].mean(0) + jnp.sum(excess + pull * newton - logs, 1) / 2).reshape(3, _BASES)
    fall = jnp.where(jnp.isfinite(log_mass), jnp.fmax(log_mass[0] - log_mass, 0), jnp.inf)
    misfits = jnp.sum(pull**2, 1) / fitted.sum()
    usual = jnp.log1p(misfits).mean()
    weights = finite(lax.rsqrt(1 + misfits * jnp.exp(-usual)) / (1 + fall.ravel() / _FAINTEST))

    remaining = progress.num_rounds - number
    local = finite(jax.vmap(bijection.swap)(at.given) / bijection.swap(problem.spread)) * fitted
    units = problem.widths, bijection.swap(problem.spread)
    measured = jnp.stack([errors, jnp.clip(newton, -1e3, 1e3)])
    gain = jnp.where(remaining > _LAST_ROUNDS, 1, 0.5).astype(weights.dtype)
    bijection = refit(bijection, at.law, local, units, measured, weights, gain)

    fits = misfits.reshape(3, _BASES) < _FAR
    goes_on = (fall < np.linspace(1, _FAINTEST, _BASES))[1:] & fits[1:]
    grows = (number > 0) & (remaining > _LAST_ROUNDS)
    lengths = progress.lengths * jnp.where(goes_on, _GROWTH, 1 / 1.3) ** grows
    logs, errors, pull = (x.reshape(3, _BASES, -1) for x in (logs, errors, jnp.arcsinh(pull)))
    left = jnp.sum((errors - errors[0]) ** 2 + (pull - pull[0]) ** 2, -1) * jnp.exp(-fall)
    # A fit that is far off gets more rounds, for as long as it improves.
    more = (usual > _CLOSE) & (usual < 0.95 * progress.misfit) & (remaining > _LAST_ROUNDS)
    wanted = more * (number + _FEWEST_ROUNDS // 2 + _LAST_ROUNDS)
    # Strong couplings make the Newton steps diverge, and such a fit is given up.
    fails = ~(usual < 2 * progress.misfit + 1)
    return bijection, Progress(
        jnp.clip(wanted, progress.num_rounds, _MOST_ROUNDS) * ~fails,
        jnp.minimum(usual, progress.misfit),
        jnp.clip(lengths, 0.5, problem.longest),
        jnp.max(jnp.max(logs - logs[0], -1) - fall, where=fits, initial=0),
        jnp.log1p(finite(left[1:]).mean()),
    )
