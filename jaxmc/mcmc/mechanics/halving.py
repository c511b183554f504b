"""One step of a trajectory, cut into shorter ones where the curvature calls for it.

After Bou-Rabee, Carpenter, Kleppe and Liu (2025): cover the step with 1, 2, 4, … leapfrog steps,
until the energy varies little over them. The move is reversible only if the same search, run
backwards from its end, stops at the same number. A step that needs no halving costs one gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import select
from jaxmc.mcmc.mechanics.leapfrog import DIVERGENCE, Phase

_TOLERANCE = 2.0  # of the energy, which a tuned step on a normal law seldom reaches
_MOST_HALVINGS = 8
# Halving cures no wall, jump or rounding error. After so many halvings, the search ends at the
# first sign of one: an energy that jumps to infinity, or an error that shrank less than the factor.
_PATIENCE, _SHRINKS = 3, 0.7


class Search(NamedTuple):
    """The search for a step, which makes attempts with more and more halvings."""

    end: Phase  # of the latest attempt forwards
    kinetic: Array  # of that end, so that it is not summed again
    halvings: Array  # of that attempt
    reversible: Array
    num_gradients: Array
    done: Array
    # The rest describes the attempt that is under way.
    phase: Phase
    backwards: Array
    attempt: Array  # its number of halvings
    taken: Array  # leapfrog steps
    lowest: Array  # these two are energies, less that at the attempt's start
    highest: Array
    last_error: Array  # of the attempt before

    @staticmethod
    def at(start: Phase, kinetic: Array) -> "Search":
        none, no, zero = jnp.int32(0), jnp.bool_(False), jnp.zeros_like(start.logdensity + kinetic)
        return Search(start, kinetic, none, ~no, none, no, start, no, none, none, zero, zero, zero)

    def advance(
        self,
        leapfrog: Callable[[Array, Phase], Phase],
        step_size: Array,
        start: Phase,
        kinetic: Array,
    ) -> "Search":
        """One leapfrog step of the search from `start`, whose kinetic energy is given."""
        backwards, attempt, count = self.backwards, self.attempt, 1 << self.attempt
        size = jnp.where(backwards, -step_size, step_size) / count.astype(step_size.dtype)
        phase, taken = leapfrog(size, self.phase), self.taken + 1
        origin = select(backwards, (self.end.logdensity, self.kinetic), (start.logdensity, kinetic))
        rise = (origin[0] - phase.logdensity) + ((now := phase.kinetic) - origin[1])
        lowest, highest = jnp.minimum(self.lowest, rise), jnp.maximum(self.highest, rise)

        error, was_calm = highest - lowest, self.highest - self.lowest <= _TOLERANCE
        finite = error < jnp.inf
        over = (taken == count) | ~finite
        stalled = (error < DIVERGENCE) & (error > _SHRINKS * self.last_error)
        futile = (attempt >= _PATIENCE) & (stalled | (~finite & was_calm))
        stops = (error <= _TOLERANCE) | futile | (attempt == _MOST_HALVINGS)
        reverses = over & stops & ~backwards & finite & (attempt > 0)
        matched = backwards & (attempt == self.halvings)
        end = select(backwards, self.end, phase)
        return Search(
            end=end,
            kinetic=jnp.where(backwards, self.kinetic, now),
            halvings=jnp.where(backwards, self.halvings, attempt),
            reversible=~backwards | (stops & matched),
            num_gradients=self.num_gradients + 1,
            done=over & ((stops & ~reverses) | matched),
            phase=select(over, select(backwards | reverses, end, start), phase),
            backwards=backwards | reverses,
            attempt=jnp.where(reverses, 0, attempt + over),
            taken=jnp.where(over, 0, taken),
            lowest=jnp.where(over, 0, lowest),
            highest=jnp.where(over, 0, highest),
            last_error=jnp.where(over, error, self.last_error),
        )
