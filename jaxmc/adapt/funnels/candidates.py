"""The kinds of bijection that are tried, in the order of their cost."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt.funnels import basis, elimination
from jaxmc.adapt.funnels.conditionals import Problem
from jaxmc.adapt.funnels.draws import Draws, finite
from jaxmc.adapt.funnels.hyperparameters import Roles
from jaxmc.adapt.funnels.probes import Curvature
from jaxmc.adapt.metric_fit import LARGEST_FULL_RANK
from jaxmc.core.control import seldom
from jaxmc.core.products import matmul
from jaxmc.core.pytree import cast_like, select
from jaxmc.mcmc.mechanics.bijection import Bijection

# The first two need no fit. A dense basis does the work of locations, unless their ridge is curved.
IN_USE, NONE, DIAGONAL, SPARSE, DENSE, DENSE_WITH_LOCATIONS, NO_MORE = range(7)
# What a map adds to a leapfrog step on a cheap target: by itself, for each entry in a row of a
# sparse factor, and for each in a row of a dense basis.
_COST, _SPARSE_COST, _DENSE_COST = 0.6, 0.2, 0.005


class Findings(NamedTuple):
    """What the probes have shown.

    Attributes:
        precisions: The two that a dense basis is found from, or `None` if there is no room.
    """

    curvature: Curvature
    precisions: Any
    roles: Roles


def cost(bijection: Bijection) -> Array:
    """The log of the factor by which a map slows a step."""
    dim, total = len(bijection.origin), _COST
    if bijection.factor is not None:
        total += _SPARSE_COST * bijection.factor.count / dim
    if bijection.basis is not None:
        total += _DENSE_COST * dim * bijection.rotated
    return jnp.log1p(total)


def following(kind: Array, roles: Roles, loss: Array, may_factor: Any, may_rotate: Any) -> Array:
    """The next kind that can be had, and that would beat the least `loss` if it were perfect."""
    dim, has_scales = len(roles.partners), roles.scales.any()
    factors = may_factor & roles.is_coupled & (loss > math.log1p(_COST + _SPARSE_COST))
    # With no scale a basis is only a metric, and a metric of full rank is as good.
    rotates = may_rotate & (has_scales | (dim > LARGEST_FULL_RANK))
    rotates &= loss > math.log1p(_COST + _DENSE_COST * dim)
    wanted = [False, True, has_scales | roles.is_local.any(), factors, rotates]
    wanted += [rotates & has_scales & roles.locations.any() & roles.is_coupled, True]
    return jnp.argmax(jnp.array(wanted) & (np.arange(len(wanted)) > kind))


def unfitted(
    kind: Array, findings: Findings, none: Bijection, draws: Draws
) -> tuple[Bijection, Problem]:
    """A candidate with its hyperparameters and its basis, and the problem of fitting the rest."""
    roles, paired = findings.roles, kind == DIAGONAL
    picks = jnp.concatenate([roles.scales, roles.locations * (kind != DENSE)])
    # Locations take the places that scales leave.
    picks = picks[jnp.argsort(~picks.any(1)).astype(jnp.uint32)]
    shared = picks.any(0)
    fixed = shared | (paired & roles.is_local)
    bijection = none.replace(
        active=True,
        hyperparameters=finite(picks / draws.spread),
        centres=matmul(picks, finite(draws.mean / draws.spread)),
        partners=select(paired, roles.partners, none.partners),
        exponents=none.exponents.at[:, 0].set(roles.exponents * ~fixed * paired),
        origin=draws.mean * ~shared,
    )

    def eliminate(_: Any) -> tuple[Bijection, Array]:
        factor, widths = elimination.find_factor(findings.curvature, fixed, draws.width)
        return bijection.replace(factor=factor), widths

    def rotate(_: Any) -> tuple[Bijection, Array]:
        modes, inverse = basis.find_basis(findings.precisions, fixed, draws.width)
        rotated = bijection.replace(rotated=True, basis=modes, inverse_basis=inverse)
        return rotated, jnp.ones_like(draws.width)

    pair = cast_like((bijection, draws.width), (none, draws.width))
    pair = pair if none.factor is None else seldom(kind == SPARSE, eliminate, pair)
    bijection, widths = pair if none.basis is None else seldom(kind >= DENSE, rotate, pair)
    widths = jnp.where(fixed | (widths == 0), 1, widths)
    bijection = bijection.replace(precisions=none.precisions / widths**2)
    problem = Problem.of(bijection.origin, draws, roles, fixed, widths, paired)
    return select(kind >= DIAGONAL, bijection, none), problem
