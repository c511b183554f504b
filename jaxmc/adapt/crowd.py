"""The warm-up of hundreds of chains, which together give a window's worth of draws in a few steps.

In place of a survey, the chains `approach` the bulk in short windows, with a new metric for each.
The kernel's own windows are as short, and end once the chains have forgotten where they were and
their mean has stopped moving. Chains that lag behind count for little, and then join the others.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.adapt import approach, rules, stopping, stragglers, tuner
from jaxmc.adapt.metric_fit import squared_lengths
from jaxmc.adapt.rules.rule import Footprint, Tuner, Window
from jaxmc.adapt.schedule import DONE, GROWING, LAST, MANY_CHAINS, SURVEY, Schedule
from jaxmc.adapt.warmup import Row, Shared, Warmup
from jaxmc.core.chart import Chart
from jaxmc.core.dual import library, nanmedian
from jaxmc.core.pytree import Struct, cast_like, take
from jaxmc.core.target import Target
from jaxmc.mcmc.mechanics.point import Point

_ROWS, _LEAPS_PER_ROW = 4, 2
_STEPS_PER_PACE = 8 / 3  # four steps of HMC make a window
_MOST_APPROACHES, _MOST_WINDOWS, _MOST_GRADIENTS = 50, 75, 4000  # what is unsettled then, warns
_GRACE = 3  # windows of the approach, before we give up on any chain
_REACH = 10.0  # as in `metric_fit.fit`, for the approach
_ARRIVED = 0.3  # a window's gain in log density, in units of that density's noise
_STEADY = 0.5  # the largest change of a log scale, from one window to the next
_MEMORIES = 2  # how many times as long as the chains take to forget, warm-up must last
_HEAVIEST = 3.0  # the most that a chain's moves count for, relative to the median chain's


class Member(Struct):
    """What a chain carries from window to window. `anchor` is where it was at the step `since`."""

    stride: Array
    anchor: Array
    level: Array
    since: Array


@dataclasses.dataclass(frozen=True)
class Crowd(Warmup):
    """A `Warmup` in which the phase `SURVEY` is the approach, whose windows have no steps."""

    @staticmethod
    def if_suited(warmup: Warmup, state: Any) -> Warmup:
        if warmup.num_chains < MANY_CHAINS or not (warmup.climbs and isinstance(state, Point)):
            return warmup
        return dataclasses.replace(Crowd(**vars(warmup)), surveys=False)

    @property
    def num_rows(self) -> int:
        return _ROWS

    @property
    def approach_cost(self) -> int:
        return _ROWS * _LEAPS_PER_ROW

    def first(self, kernel: Any, budget: int, start: Any) -> Shared:
        shared = super().first(kernel, budget, start)
        return shared.replace(schedule=shared.schedule.replace(windows=np.int32(0)))

    def first_tuner(self, kernel: Any, state: Any, info: Any) -> Tuner:
        no_stride = jnp.zeros((), state.vector.dtype)
        member = Member(no_stride, state.vector, state.logdensity, jnp.int32(0))
        return super().first_tuner(kernel, state, info).replace(member=member)

    def approach(
        self, key: Array, target: Target, metric: Any, state: Any, own: Tuner
    ) -> tuple[Any, Tuner, Row]:
        """One chain's window of the approach, and its history."""
        chart = Chart(target, state.position)

        def fill_row(walker: approach.Walker, row: Array) -> tuple[approach.Walker, Row]:
            def leap(i: Array, walker: approach.Walker) -> approach.Walker:
                own_key = noise.fold_in(key, row * _LEAPS_PER_ROW + i)
                return cast_like(walker.leap(own_key, chart, metric), walker)

            walker = lax.fori_loop(0, _LEAPS_PER_ROW, leap, walker)
            at = walker.phase
            return walker, Row(at.logdensity.astype(float), Footprint(at.vector, at.gradient, ()))

        first = approach.Walker.at(key, metric, state, own.member.stride)
        walker, history = lax.scan(fill_row, first, jnp.arange(_ROWS))
        state = cast_like(state.replace(**vars(walker.phase.to_point(chart))), state)
        return state, own.replace(member=own.member.replace(stride=walker.stride)), history

    def is_milestone(self, now: Schedule) -> Any:
        return now.windows & (now.windows + 1) == 0

    def may_remap(self, now: Schedule, misfit: Any, mapped: Any) -> Any:
        due = self.is_bent(misfit) & self.is_milestone(now)
        return ((now.phase == GROWING) & (mapped | due)) | ((now.phase == LAST) & mapped)

    def end_window(
        self, shared: Shared, chains: Any, history: Row, remapped: Any
    ) -> tuple[Shared, Any, Tuner]:
        xp = library(history.logdensity)
        now, member = shared.schedule, chains.tuner.member
        nearing, is_last = now.phase == SURVEY, now.phase == LAST
        count = xp.where(nearing, _ROWS, xp.minimum(now.length, _ROWS))
        gain = xp.median(chains.state.logdensity - member.level)
        resting = ~nearing | (gain < _ARRIVED * (math.sqrt(self.dim / 2) + 1))

        rows = history.footprint.vector, history.footprint.gradient, history.logdensity
        places = member.anchor, chains.state.vector
        donors, left_mode = stragglers.find_places(rows, *places, count, resting)
        # Once all chains have forgotten their starts, each is where the exact kernel has taken it.
        # To restart one then would trim a tail.
        spared = is_last | (nearing & (now.windows < _GRACE)) | (member.since[0] > 0)
        everyone = xp.arange(self.num_chains)
        donors = xp.where(spared, everyone, donors)
        moved, restarted = donors != everyone, shared.restarted | (left_mode & ~spared)
        states, tuners, history = take((chains.state, chains.tuner, history), donors)

        window = Window(
            count, nearing, ~is_last, is_last, xp.maximum(now.length / count, 1), _REACH
        )
        footprint = _levelled(history.footprint, shared.kernel.metric)  # type: ignore[attr-defined]
        pooled = tuner.pool(self.plan, shared.kernel, tuners, footprint, window)
        rank = xp.where(is_last, shared.metric_rank, pooled.metric_rank)

        span = tuners.member.anchor, states.vector
        forgot, stayed = stopping.judge(history, count, self.dim, span)
        steady = (pooled.change < _STEADY) & ~remapped & (xp.mean(moved) < 2 * stragglers.FEW)
        # Where chains take a good part of the warm-up to forget, as in a neck, there are slower
        # places still, which none has reached yet.
        elapsed = now.start + now.length
        brief = _MEMORIES * (elapsed - member.since[0]) <= elapsed
        settled = steady & xp.where(nearing, resting, forgot & stayed & brief)
        following = self._advance(now, settled, xp.mean(chains.work.astype(xp.float32)))

        kernel, fresh = self.restart(pooled, following, tuners.replace(member=None))
        begins_span = nearing | forgot
        since = xp.where(begins_span, elapsed, member.since).astype(np.int32)
        if fresh.averaging is not None:
            # Large moves would scatter so short a search. And a chain that adapts its step to
            # where it is has a slightly wrong law, so in the end all take the same step.
            frozen = (since[0] > 0) & steady & (rules.STEP_SIZE in self.plan)
            fresh = fresh.replace(averaging=fresh.averaging.refined(frozen))
        # As far as the metric has changed, it has taken over what the strides had learned.
        room = xp.log(approach.STRIDE / xp.median(tuners.member.stride))
        strides = tuners.member.stride * xp.exp(xp.clip(room, -pooled.change, pooled.change))
        anchors = xp.where(begins_span, states.vector, tuners.member.anchor)
        fresh = fresh.replace(member=Member(strides, anchors, states.logdensity, since))
        return Shared(kernel, following, restarted, rank), states, fresh

    def _advance(self, now: Schedule, settled: Array, gradients: Array) -> Schedule:
        xp = library(settled)
        nearing, fixed, windows = now.phase == SURVEY, now.budget > 0, now.windows + 1
        start, shortest = now.start + now.length, max(_ROWS, round(_STEPS_PER_PACE * self.pace))
        room = now.budget - start
        spent = (windows >= _MOST_WINDOWS) | (gradients > _MOST_GRADIENTS)
        enough = xp.where(fixed, room < 2 * shortest, ~nearing & (settled | spent))
        # The last window is the first to run the final kernel, so it is repeated until it agrees.
        confirmed = fixed | settled | spent
        phase = xp.where(enough, LAST, GROWING)
        phase = xp.where(now.phase == LAST, xp.where(confirmed, DONE, LAST), phase)
        phase = xp.where(nearing & ~settled & (windows < _MOST_APPROACHES), SURVEY, phase)
        # The windows grow, since each pooling costs time.
        length = xp.maximum(shortest, xp.minimum(start // 8, xp.where(fixed, room // 2, start)))
        length = xp.where(fixed & (phase == LAST), room, length)
        return now.replace(
            phase=phase,
            start=start,
            length=xp.where((phase == GROWING) | (phase == LAST), length, 0),
            settled=settled & ~nearing,
            windows=xp.where(phase == now.phase, windows, 0),
        )


def _levelled(footprint: Footprint, metric: Any) -> Footprint:
    """With each chain's moves shrunk until they count for no more than a few typical chains'."""
    x, g, xp = footprint.vector, footprint.gradient, library(footprint.vector)
    sizes = squared_lengths(metric, x[:, -1] - x[:, 0], -1)
    sizes += squared_lengths(metric, g[:, -1] - g[:, 0], 1)
    weights = xp.fmin(1, _HEAVIEST * xp.sqrt(nanmedian(sizes) / sizes))
    x, g = (r[:, -1:] + weights[:, None, None] * (r - r[:, -1:]) for r in (x, g))
    return footprint.replace(vector=x, gradient=g)
