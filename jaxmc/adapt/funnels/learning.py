"""Fit a bijection, with a basis if it needs one, and keep the best of those, the old one and none.

The experiments take turns in one loop, so that a program holds the target only once for them all.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adapt.funnels import basis, hyperparameters, necks
from jaxmc.adapt.funnels.draws import BATCH, Draws, finite, spread_of
from jaxmc.adapt.metric_fit import LARGEST_FULL_RANK
from jaxmc.core.control import iterate, seldom
from jaxmc.core.products import matmul
from jaxmc.core.pytree import cast_like, select, zeros_like
from jaxmc.mcmc.mechanics.bijection import Bijection

Evaluate = Callable[[Array], tuple[Array, Array]]
_FIND, _TEST, _DESCEND, _HESSIANS, _FINISHED = range(5)  # the experiments
_OLD, _PLAIN, _ROTATED, _NO_MORE = range(4)  # the kinds of candidate
# The log of the gain that repays a map's own cost. As much again must repay the tuning that is lost
# with any change of coordinates.
_WORTH = 0.5


class _Study(NamedTuple):
    """The experiments so far, and the one that is due."""

    experiment: Any
    index: Any  # of its scale, or of its batch of the Hessians
    scales: Array
    rates: Array
    affected: Array
    num_effects: Array
    gradients: Any  # for the Hessians
    bijection: Bijection
    descent: necks.Descent
    num_batches: Any

    def on_scale_after(self, index: Any, experiment: int, wanted: Array) -> "_Study":
        waiting = wanted & (jnp.arange(len(wanted)) > index)
        due = jnp.where(waiting.any(), experiment, _FINISHED)
        return self._replace(
            experiment=due, index=waiting.argmax(), descent=zeros_like(self.descent)
        )


class _Candidate(NamedTuple):
    """A map, with figures that are logs of ratios."""

    bijection: Bijection
    gain: Any  # in the bulk
    merit: Any  # its gains, less its cost
    left: Any  # the stiffness that it leaves
    is_new: Any


def learn(
    old: Bijection, x: Array, gradient: Array, evaluate: Evaluate, num_gradients: Array
) -> tuple[Bijection, Array, Array]:
    """The next bijection, whether it is new, and how many gradients it took.

    Args:
        old: The bijection in use.
        x: `BATCH` draws, in the target's own coordinates.
        gradient: The target's gradient at each.
        evaluate: The target's log density and gradient at each of `BATCH` rows.
        num_gradients: How many all chains have taken so far.
    """
    draws, dim, zero = Draws.of(x, gradient), x.shape[1], jnp.zeros((), x.dtype)
    none = jax.tree.map(jnp.asarray, Bijection.identity(dim, x.dtype))
    # A basis takes of the order of d² operations for each gradient and d³ to find. So it must gain
    # the more, the larger it is, and is tried only once the chains have done as much work.
    basis_cost = math.log1p(dim / LARGEST_FULL_RANK / 2)
    may_rotate = (none.basis is not None) & (4 * num_gradients > dim**2)

    def attempt(carry: tuple[Any, _Study, _Candidate, _Candidate]) -> Any:
        """Find the scales and judge the old map, or else add one scale's term to a new map."""
        kind, study, so_far, best = carry
        step = functools.partial(_experiment, draws=draws, evaluate=evaluate)
        study = iterate(lambda study: study.experiment != _FINISHED, step, study)
        bijection, is_new = select(kind == _OLD, old, study.bijection), kind != _OLD
        gain, remaining = _judge(bijection, draws)
        left, added = remaining.sum(), gain - so_far.gain
        # Chains that have not entered a neck cannot show its worth, so a term that gains anything
        # in the bulk gets some more on trust.
        trust = jnp.minimum(study.descent.excess, 4 * jnp.clip(added, 0, _WORTH))
        merit = bijection.credit - bijection.rotated * basis_cost + ~is_new * _WORTH
        trusted = bijection.replace(credit=bijection.credit + trust)
        found = _Candidate(trusted, gain, merit + gain + trust, left, is_new)

        # A term that does harm is taken out again, though a basis may serve without it. One that
        # leaves most of its scale's stiffness has met no funnel, and would only bend the ridges
        # that a metric can follow.
        frees = (added > 0) & (remaining[study.index] < hyperparameters.STIFF + 3 * added)
        before = so_far.bijection
        bare = bijection.replace(precisions=before.precisions, shifts=before.shifts)
        least = jnp.fmin(left, so_far.left)
        without = _Candidate(bare, so_far.gain, merit + so_far.gain, least, is_new)
        # Without the barriers, XLA compiles each choice again for every array that it selects.
        so_far = select(lax.optimization_barrier(frees | ~is_new), found, without)
        best = select(lax.optimization_barrier(so_far.merit > best.merit), so_far, best)
        more = study._replace(bijection=so_far.bijection)
        more = more.on_scale_after(study.index, _DESCEND, study.rates != 0)

        stiff = may_rotate & (so_far.left > basis_cost + 2 * _WORTH)
        another = jnp.where(kind == _OLD, study.rates.any(), (kind == _PLAIN) & stiff)
        afresh = _begin_fit(study, none, draws, kind + 1)
        empty = _Candidate(afresh.bijection, zero, zero, jnp.inf, True)
        anew = jnp.where(another, kind + 1, _NO_MORE), afresh, empty
        return *select(is_new & (more.experiment != _FINISHED), (kind, more, so_far), anew), best

    scales, descent = none.hyperparameters[: none.num_scales], necks.Descent(0, zero, zero, zero)
    stored = None if none.basis is None else jnp.zeros((basis.num_batches(dim), *x.shape), x.dtype)
    untested = scales, scales[:, 0], scales > 0, none.origin
    study = _Study(_FIND, 0, *untested, stored, none, descent, 0)
    best = _Candidate(none, zero, zero + _WORTH * (2 - old.active), zero, old.active)
    first = _OLD, study, best, best
    _, study, _, best = iterate(lambda carry: carry[0] != _NO_MORE, attempt, first)
    return best.bijection, best.is_new, study.num_batches * BATCH


def widening(bijection: Bijection) -> Array:
    """A factor for the width of each coordinate, which is 1 but for the scales.

    A scale has a long tail that warm-up seldom sees, so the metric should take it for wider than it
    looks. The energy error grows as the sum of the fourth powers, so we can afford the more, the
    more coordinates there are.
    """
    scales = bijection.hyperparameters[: bijection.num_scales]
    factor = min(max(1, scales.shape[1] / 6), 8) ** 0.25
    return jnp.where(scales.any(0), np.float32(factor), np.float32(1))


def _begin_fit(study: _Study, none: Bijection, draws: Draws, kind: Array) -> _Study:
    """With a map that has its hyperparameters and no more. A basis does the work of locations."""
    scales, count = study.scales * (study.rates != 0)[:, None], none.num_scales
    num_effects = study.num_effects * (1 - scales.sum(0)) * (kind == _PLAIN)
    picks = jnp.concatenate(
        [scales, hyperparameters.largest(num_effects, len(none.centres) - count)]
    )
    bijection = none.replace(
        active=True,
        hyperparameters=finite(picks / draws.spread),
        centres=matmul(picks, finite(draws.mean / draws.spread)),
        exponents=jnp.eye(count + 1, count, -1, picks.dtype) * study.rates,
        origin=draws.mean * (1 - picks.sum(0)),
    )
    study = study._replace(scales=scales, bijection=bijection)
    study = study.on_scale_after(-1, _DESCEND, study.rates != 0)
    return select(kind == _PLAIN, study, study._replace(experiment=_HESSIANS, index=0))


def _experiment(study: _Study, draws: Draws, evaluate: Evaluate) -> _Study:
    """Evaluate the points of the experiment that is due, and draw its conclusions."""
    _, k, scales, rates, affected, _, _, bijection, descent, _ = study
    design = necks.design(bijection, draws, k, descent, affected[k])

    def find(found: Any) -> _Study:
        picked = hyperparameters.find_scales(draws, found[1], len(scales))
        return study._replace(scales=picked).on_scale_after(-1, _TEST, picked.any(1))

    def test(found: Any) -> _Study:
        rate, flags, num_effects = hyperparameters.test_scale(draws, scales, scales[k], found[1])
        known = jnp.maximum(study.num_effects, num_effects)
        tested = study._replace(
            rates=rates.at[k].set(rate), affected=affected.at[k].set(flags), num_effects=known
        )
        return tested.on_scale_after(k, _TEST, scales.any(1))

    def descend(found: Any) -> _Study:
        fitted, deeper = necks.descend(bijection, draws, k, descent, design, found)
        due = jnp.where(deeper.is_over, _FINISHED, _DESCEND)
        return study._replace(experiment=due, bijection=fitted, descent=deeper)

    def rotate(study: _Study) -> _Study:
        gradients = study.gradients.reshape(-1, len(draws.mean))
        modes, inverse, gain = basis.find_basis(draws, scales, gradients)
        rotated = bijection.replace(rotated=True, basis=modes, inverse_basis=inverse, credit=gain)
        return study._replace(bijection=rotated).on_scale_after(-1, _DESCEND, rates != 0)

    def store(found: Any) -> _Study:
        on = study._replace(gradients=study.gradients.at[k].set(found[1]), index=k + 1)
        return seldom(on.index == len(on.gradients), rotate, on)

    experiments = [
        (lambda: hyperparameters.points_to_find_scales(draws), find),
        (lambda: hyperparameters.points_to_test_scale(draws, scales, scales[k]), test),
        (lambda: design.points, descend),
        (lambda: basis.points(draws, scales, rates, k), store),
    ][: _HESSIANS + (study.gradients is not None)]
    found = evaluate(lax.switch(study.experiment, [points for points, _ in experiments]))
    conclusions = [lambda found, f=f: cast_like(f(found), study) for _, f in experiments]
    following = lax.switch(study.experiment, conclusions, found)
    return following._replace(num_batches=study.num_batches + 1)


def _judge(bijection: Bijection, draws: Draws) -> tuple[Array, Array]:
    """By how much a map lowers the log stiffness of its scales, and what it leaves to each.

    Stiffness is what a funnel adds to the Fisher divergence from a normal law. A metric can shear
    too, so the map gets no credit for what its linearisation would do.
    """
    picks = jnp.sign(bijection.hyperparameters)
    z, scales = jax.vmap(bijection.inverse)(draws.x)[0], picks[: bijection.num_scales]
    places = jnp.concatenate([z, jnp.broadcast_to(draws.mean * picks.sum(0), z.shape)])
    pulled = jax.vmap(bijection.pull_back)(places, jnp.tile(draws.gradient, (2, 1)))
    gradients = jnp.concatenate([pulled, draws.gradient]).reshape(3, BATCH, -1) * draws.spread
    mapped, sheared, plain = 2 * jnp.log(jax.vmap(spread_of)(matmul(gradients, scales.T)))
    gain = jnp.sum(jnp.minimum(plain, sheared) - mapped, where=scales.any(1))
    return gain, jnp.maximum(mapped, 0)
