"""Give each candidate bijection its turn, and keep the one under which the draws look simplest.

The experiments of all turns share one loop, so that a program holds the target only once. While
the bijection in use has its turn the axes are probed, and while none has, they are probed again
down the necks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adapt.funnels import basis, candidates, conditionals, probes
from jaxmc.adapt.funnels.candidates import DIAGONAL, IN_USE, NO_MORE, NONE, Findings
from jaxmc.adapt.funnels.conditionals import Problem, Progress
from jaxmc.adapt.funnels.draws import BATCH, Draws
from jaxmc.adapt.funnels.hyperparameters import find_roles
from jaxmc.adapt.funnels.probes import Curvature
from jaxmc.core.control import iterate, seldom, when
from jaxmc.core.pytree import cast_like, select, zeros_like
from jaxmc.mcmc.mechanics.bijection import Bijection

STIFF = 1.0
"""A coordinate with less excess stiffness is not worth a change of coordinates."""
_WORTH = 0.25  # the log of the gain that repays the tuning which is lost with any such change
_ROUND = 3000  # the steps on a cheap target that take as long as a round's regressions

Evaluate = Callable[[Array], tuple[Array, Array]]
History = tuple[Array, ...]  # vectors, log densities and gradients, by (chain, row)


class Learned(NamedTuple):
    """The best bijection. It counts only if it `is_new`.

    Attributes:
        rows: The window's, in its coordinates.
        loss: The log of the time for an effective draw in them, up to a constant.
    """

    bijection: Bijection
    rows: History
    loss: Array
    is_new: Any


class _Search(NamedTuple):
    kind: Any  # of the candidate whose turn it is
    findings: Findings
    best: Learned
    plain: Array  # the loss and the unexplained share, with no map
    num_batches: Any
    num_rounds: Any  # those of the batches that were for a fit


class _Experiments(NamedTuple):
    count: Any
    findings: Findings
    bijection: Bijection
    progress: Progress


def learn(
    old: Bijection,
    rows: tuple[History, History],
    draws: Draws,
    evaluate: Evaluate,
    assess: Callable[[Array, Array], tuple[Array, Array]],
    num_gradients: Array,
) -> tuple[Learned, Array, Array, Array]:
    """The best bijection, its scales, the gradients taken, and the whole work in gradients.

    Args:
        old: The bijection in use.
        rows: The window's, in its coordinates and in the target's.
        draws: From the latter.
        evaluate: The target's log density and gradient at each of some vectors.
        assess: From the vectors and gradients of such rows, what a metric would leave: the share
            of the gradient that is unexplained, and the stiffness of each coordinate.
        num_gradients: How many all chains have taken so far.
    """
    (dim,), dtype = draws.mean.shape, draws.mean.dtype
    none = jax.tree.map(jnp.asarray, Bijection.identity(dim, dtype))
    capacity = none.num_scales, len(none.centres) - none.num_scales
    # Probes may take as many gradients as the chains have. A basis takes of the order of d³ steps.
    num_probes = jnp.clip(jnp.int32(num_gradients / (2 * BATCH)), 1, -(-dim // BATCH))
    complete = num_probes * BATCH >= dim
    may_factor = complete & (none.factor is not None)
    may_rotate = complete & (none.basis is not None) & (4 * num_gradients > dim**2)

    def take_turn(search: _Search) -> _Search:
        kind, roles = search.kind, search.findings.roles
        bijection, problem = candidates.unfitted(kind, search.findings, none, draws)
        is_fitted = roles.scales.any() | (roles.is_local.any() & (kind == DIAGONAL))

        def goes_on(done: _Experiments) -> Array:
            probing = num_probes * ((kind == IN_USE) | may_rotate)
            fitting = done.progress.num_rounds * is_fitted
            return done.count < select(kind < DIAGONAL, probing, fitting)

        first = _Experiments(jnp.int32(0), search.findings, bijection, Progress.first(dtype))
        count, findings, bijection, progress = iterate(
            goes_on, lambda done: _experiment(kind, done, problem, draws, evaluate), first
        )
        roles = seldom(
            kind == IN_USE, lambda _: find_roles(draws, findings.curvature, *capacity), roles
        )

        search = search._replace(
            findings=findings._replace(roles=roles),
            num_batches=search.num_batches + count,
            num_rounds=search.num_rounds + count * (kind >= DIAGONAL),
        )
        is_worth_judging = (progress.num_rounds > 0) & ((kind != NONE) | old.active)
        search = seldom(is_worth_judging, lambda x: judge(x, bijection, progress), search)
        kind = candidates.following(kind, roles, search.best.loss, may_factor, may_rotate)
        return search._replace(kind=kind)

    def judge(search: _Search, bijection: Bijection, progress: Progress) -> _Search:
        kind, roles = search.kind, search.findings.roles
        moved = select(kind == IN_USE, rows[0], jax.vmap(jax.vmap(bijection.from_target))(*rows[1]))
        unexplained, stiffness = assess(moved[0], moved[2])
        # The stiffest scale sets the steps for a draw of it, and the rest lengthen each step.
        of_scales = jnp.max(stiffness * (roles.scales.any(0) | roles.is_local))
        loss = jnp.log1p(of_scales) - 2 * jnp.log1p(-jnp.minimum(unexplained / 2, 0.999))
        # Chains that have not entered a neck cannot show its worth, so a map that gains anything
        # in the bulk gets some more on trust.
        trust = jnp.minimum(progress.neck, jnp.clip(4 * (search.plain[0] - loss), 0, 2))
        bijection = bijection.replace(credit=jnp.maximum(trust - progress.left / 2, 0))
        extra = select(kind == IN_USE, _net_cost(old) - _WORTH, _net_cost(bijection))
        # If the target stays stiff and nothing like normal, the map has only bent its ridges.
        bends = (kind > NONE) & (unexplained > jnp.maximum(search.plain[1] / 2, 1 / 3))
        extra = jnp.where(bends & (stiffness.max() > 2 * STIFF), jnp.inf, extra)
        found = Learned(bijection, moved, loss + extra, kind != IN_USE)
        # Without the barrier, XLA compiles the choice again for every array that it selects.
        better = lax.optimization_barrier((found.loss < search.best.loss) | (kind == IN_USE))
        return search._replace(
            best=select(better, found, search.best),
            plain=jnp.where(kind <= NONE, jnp.stack([loss, unexplained]), search.plain),
        )

    blank, zero = Curvature.blank(dim, dtype), jnp.zeros((), dtype)
    roles = zeros_like(jax.eval_shape(lambda: find_roles(draws, blank, *capacity)))
    findings = Findings(blank, None if none.basis is None else zeros_like(none.basis, (2,)), roles)
    best = Learned(none, rows[0], zero, False)
    first = _Search(IN_USE, findings, best, jnp.zeros(2, dtype), 0, 0)
    last = iterate(lambda search: search.kind != NO_MORE, take_turn, first)
    scales = last.findings.roles.scales.any(0) & last.best.bijection.active
    num_gradients = last.num_batches * 2 * BATCH
    return last.best, scales, num_gradients, num_gradients + last.num_rounds * _ROUND


def widening(scales: Array) -> Array:
    """A factor for the width of each coordinate, which is 1 but for the `scales`.

    A scale has a long tail that warm-up seldom sees, so the metric should take it for wider than it
    looks. The energy error grows as the sum of the fourth powers, so we can afford the more, the
    more coordinates there are.
    """
    factor = min(max(1, len(scales) / 6), 8) ** 0.25
    return jnp.where(scales, np.float32(factor), np.float32(1))


def _net_cost(bijection: Bijection) -> Array:
    return bijection.active * (candidates.cost(bijection) - bijection.credit)


def _experiment(
    kind: Array, done: _Experiments, problem: Problem, draws: Draws, evaluate: Evaluate
) -> _Experiments:
    """Evaluate the points of the experiment that is due, and draw its conclusions."""
    number, (curvature, precisions, roles), bijection, progress = done
    centre = select(kind == IN_USE, draws.typical, basis.down_the_necks(draws, roles))

    def design(_: Any) -> conditionals.Design:
        return conditionals.design(bijection, problem, progress, draws, number)

    blank = zeros_like(jax.eval_shape(design, None))
    at = when(kind >= DIAGONAL, design, blank._replace(points=probes.points(draws, centre, number)))
    found = jax.tree.map(
        lambda x: x.reshape(2, BATCH, *x.shape[1:]).astype(centre.dtype),
        evaluate(at.points.reshape(2 * BATCH, -1)),
    )

    def probe() -> _Experiments:
        axes, rows = probes.precision_rows(draws, number, found[1])
        dense = None if precisions is None else precisions.at[jnp.uint32(kind), axes].set(rows)
        probed = when(
            kind == IN_USE, lambda x: x.with_probes(draws, axes, rows, found[1]), curvature
        )
        return done._replace(findings=Findings(probed, dense, roles))

    def fit() -> _Experiments:
        fitted, further = conditionals.improve(bijection, problem, progress, number, at, found)
        return cast_like(done._replace(bijection=fitted, progress=further), done)

    return lax.cond(kind >= DIAGONAL, fit, probe)._replace(count=number + 1)
