"""One step of a trajectory, cut into shorter ones where the curvature calls for it.

After Bou-Rabee, Carpenter, Kleppe and Liu (2025): cover the step with 1, 2, 4, … leapfrog steps,
until the energy varies little over them. The move is reversible only if the same search, run
backwards from its end, stops at the same number. A step that needs no halving costs one gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.pytree import select
from jaxmc.mcmc.mechanics.leapfrog import DIVERGENCE, Phase

Leap = Callable[[Array, Phase], Phase]
_TOLERANCE = 2.0  # of the energy, which a tuned step on a normal law seldom reaches
_MOST_HALVINGS = 8
# Halving cures no wall, jump or rounding error. From this level on, the search ends at the first
# sign of one: an energy that leaps to infinity, or an error that shrank by less than the factor.
_PATIENCE, _SHRINKS = 3, 0.7


class Step(NamedTuple):
    end: Phase
    kinetic: Array  # of the end, so that it is not summed again
    halvings: Array
    reversible: Array
    num_gradients: Array


class _Search(NamedTuple):
    step: Step
    backwards: Array
    level: Array
    last_error: Array
    done: Array

    def leg(self, start: Phase, step_size: Array) -> tuple[Phase, Array]:
        """Where the next crossing starts, and the length of its leaps."""
        origin, signed = select(self.backwards, (self.step.end, -step_size), (start, step_size))
        return origin, signed / (1 << self.level).astype(step_size.dtype)

    def awaits(self, crossing: "_Crossing") -> Array:
        """Whether the crossing needs another leap. It stops at an energy that is not finite."""
        return (crossing.taken < 1 << self.level) & (crossing.highest - crossing.lowest < jnp.inf)

    def after(self, crossing: "_Crossing") -> "_Search":
        step, backwards, level, last_error, _ = self
        end, count, lowest, highest, calm = crossing
        error = highest - lowest
        finite = error < jnp.inf
        stalled = (error < DIVERGENCE) & (error > _SHRINKS * last_error)
        futile = (level >= _PATIENCE) & (stalled | (~finite & calm))
        stops = (error <= _TOLERANCE) | futile | (level == _MOST_HALVINGS)
        turns = stops & ~backwards & finite & (level > 0)
        matched = backwards & (level == step.halvings)
        step = Step(
            end=select(backwards, step.end, end),
            kinetic=jnp.where(backwards, step.kinetic, end.kinetic),
            halvings=jnp.where(backwards, step.halvings, level),
            reversible=~backwards | (stops & matched),
            num_gradients=step.num_gradients + count,
        )
        done = (stops & ~turns) | matched
        return _Search(step, backwards | turns, jnp.where(turns, 0, level + 1), error, done)


class _Crossing(NamedTuple):
    end: Phase
    taken: Array
    lowest: Array  # these two are energies, less that at the start
    highest: Array
    calm: Array  # whether they were within the tolerance before the last leap

    @staticmethod
    def at(origin: Phase) -> "_Crossing":
        zero = jnp.zeros_like(_rise(origin, origin))
        return _Crossing(origin, jnp.int32(0), zero, zero, jnp.bool_(True))

    def onto(self, end: Phase, origin: Phase) -> "_Crossing":
        rise, calm = _rise(origin, end), self.highest - self.lowest <= _TOLERANCE
        lowest, highest = jnp.minimum(self.lowest, rise), jnp.maximum(self.highest, rise)
        return _Crossing(end, self.taken + 1, lowest, highest, calm)


class Progress(NamedTuple):
    """A step that is taken one leap at a time."""

    search: _Search
    crossing: _Crossing

    @staticmethod
    def at(start: Phase) -> "Progress":
        none, no, crossing = jnp.int32(0), jnp.bool_(False), _Crossing.at(start)
        search = _Search(
            Step(start, jnp.zeros_like(start.kinetic), none, ~no, none),
            no,
            none,
            crossing.lowest,
            no,
        )
        return Progress(search, crossing)

    @property
    def done(self) -> Array:
        return self.search.done

    @property
    def step(self) -> Step:
        return self.search.step


def careful_step(leap: Leap, step_size: Array, start: Phase) -> Step:
    """Step from `start` by `leap(step_size, phase)`, which is the leapfrog."""

    def try_level(search: _Search) -> _Search:
        origin, size = search.leg(start, step_size)
        crossing = lax.while_loop(
            search.awaits, lambda c: c.onto(leap(size, c.end), origin), _Crossing.at(origin)
        )
        return search.after(crossing)

    # The first try stands outside the loop, where it would copy the phase several times over.
    end, one = leap(step_size, start), jnp.int32(1)
    error, step = abs(_rise(start, end)), Step(end, end.kinetic, 0 * one, jnp.bool_(True), one)
    first = _Search(step, jnp.bool_(False), one, error, error <= _TOLERANCE)
    return lax.while_loop(lambda search: ~search.done, try_level, first).step


def careful_turn(leap: Leap, step_size: Array, start: Phase, progress: Progress) -> Progress:
    """The next leap of `careful_step`."""
    (search, crossing), (origin, size) = progress, progress.search.leg(start, step_size)
    crossing = select(crossing.taken == 0, _Crossing.at(origin), crossing)
    crossing = crossing.onto(leap(size, crossing.end), origin)
    ended = Progress(search.after(crossing), crossing._replace(taken=jnp.int32(0)))
    return select(search.awaits(crossing), Progress(search, crossing), ended)


def _rise(start: Phase, end: Phase) -> Array:
    return (start.logdensity - end.logdensity) + (end.kinetic - start.kinetic)
