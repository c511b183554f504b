"""Warm-up as the runner sees it: a survey for each chain, then windows, pooled at each end."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt import anchoring, metric_fit, rules, schedule, stopping, stragglers, survey, tuner
from jaxmc.adapt.funnels.choice import FEWEST_ROWS, choose
from jaxmc.adapt.funnels.rows import Oracle, Rows
from jaxmc.adapt.plan import Plan, pace_of
from jaxmc.adapt.rules.rule import Footprint, Tuner, Window
from jaxmc.adapt.schedule import Schedule
from jaxmc.core.chart import Chart
from jaxmc.core.dual import library, when
from jaxmc.core.kernel import Kernel, find_field
from jaxmc.core.minibatch import Minibatch
from jaxmc.core.pytree import PyTree, Struct, take, zeros_like
from jaxmc.core.target import Target
from jaxmc.diagnostics.arrays import as_float
from jaxmc.mcmc.mechanics.coordinates import UNCHANGED, Coordinates

_SETTLED = 0.35  # the largest change of a log scale, from one window to the next
_PRECISE = 0.2  # the noise in a log scale
_LEAST_MISFIT = 0.5  # summed over the coordinates. A funnel that is worth a map adds more than 1.
_WARINESS = 2  # a misfit is underrated by the few draws that it was fitted to
_SHORTEST, _SHORTEST_UNSURVEYED = 45, 70  # steps: three or four windows, of which two must agree
_WIDENING_COSTS, _MOST_WIDENING = 0.15, 1.7  # the first is a share of the energy error
# The pooled rows of a window. Gradients pin a direction down in a few, and draws alone in dozens.
_ROWS_WITH_GRADIENTS, _ROWS_WITHOUT, _ROWS_AT_CAPPED_RANK = 384, 2048, 256
_ROWS_PER_DIMENSION, _PROBES_PER_DIMENSION, _DRAWS_PER_RANK = 4, 3, 1.5
_FEWEST_ROWS, _FEWEST_PROBES = 4, 8  # of each chain, which is centred on its own mean


class Row(Struct):
    """What a chain leaves behind at one step of a window. Stacked, the rows are its history."""

    logdensity: Array
    footprint: Footprint


class Shared(Struct):
    """The state of warm-up that all chains have in common."""

    kernel: Kernel
    schedule: Schedule
    restarted: Array
    metric_rank: Array


@dataclasses.dataclass(frozen=True)
class Warmup:
    """The fixed facts of a warm-up.

    Attributes:
        plan: What to tune.
        pace: See `Tuning.pace`.
        dim: The number of coordinates in a position.
        num_chains: The number of chains that pool their draws.
        surveys: Whether each chain measures the target before its first step.
        climbs: Whether that survey has gradients, and so an optimiser.
        remaps: Whether it may learn a change of coordinates.
    """

    plan: Plan
    pace: float
    dim: int
    num_chains: int
    surveys: bool
    climbs: bool
    remaps: bool

    @staticmethod
    def of(kernel: Kernel, state: Any, num_chains: int, reparameterize: bool) -> "Warmup":
        """The warm-up of a kernel whose state has these shapes."""
        plan = Plan.of(kernel)
        facts: list[Any] = []

        def measure(kernel: Kernel) -> None:
            blank = zeros_like(state)
            vector, gradient = kernel.locate(blank)
            facts.extend((pace_of(kernel, blank), vector.size, gradient is not None))

        jax.eval_shape(measure, kernel)
        pace, dim, has_gradient = facts
        alone = not (hasattr(kernel, "parts") or kernel.has_walkers)
        surveys = rules.METRIC in plan and alone and hasattr(state, "vector")
        climbs = surveys and bool(has_gradient)
        if climbs:
            plan = Plan.of(kernel, (*rules.ALL, *rules.WHOLE_KERNEL))
        # A step size that the user gave is meant for the user's coordinates.
        remaps = reparameterize and climbs and dim > 1 and rules.STEP_SIZE in plan
        remaps &= kernel.tuning().coordinates
        return Warmup(plan, pace, int(dim), num_chains, surveys, climbs, remaps)

    @property
    def num_rows(self) -> int:
        """The length of each chain's history. Longer windows are thinned to it."""
        pooled = _ROWS_WITHOUT
        if self.dim > metric_fit.LARGEST_FULL_RANK:
            pooled = _ROWS_AT_CAPPED_RANK
        elif self.climbs:
            pooled = max(_ROWS_WITH_GRADIENTS, _ROWS_PER_DIMENSION * self.dim)
        return max(_FEWEST_ROWS, -(-pooled // self.num_chains))

    @property
    def num_probes(self) -> int:
        if not self.climbs:
            return self.num_rows
        share = -(-_PROBES_PER_DIMENSION * self.dim // self.num_chains)
        return min(self.num_rows, max(_FEWEST_PROBES, share))

    @property
    def approach_cost(self) -> int:
        """The gradients in a window of the approach, which only a crowd makes."""
        return 0

    @property
    def fewest_steps(self) -> float:
        """The shortest window that gives enough draws to fit a metric."""
        rank = metric_fit.largest_rank(self.dim, True) if self.climbs else 0
        return _DRAWS_PER_RANK * rank / self.num_chains

    def first_kernel(self, kernel: Kernel, state: Any) -> Kernel:
        """The kernel with a first guess at each setting that will be tuned."""
        return tuner.fill(self.plan, kernel, state)

    def first(self, kernel: Kernel, budget: int, start: Any) -> Shared:
        """`start` is the index of the first step, which is 0 unless the chains go on."""
        no: Any = np.zeros(self.num_chains, bool)
        return Shared(kernel, Schedule.first(budget, start), no, np.int32(0))  # type: ignore[arg-type]

    def first_tuner(self, kernel: Kernel, state: Any, info: Any) -> Tuner:
        return tuner.start(self.plan, kernel, state, info)

    def slot(self, elapsed: Array, length: Array) -> Array:
        """The row of the history for the step that is `elapsed` steps into a window."""
        rate = jnp.minimum(1, self.num_rows / jnp.maximum(length, 1).astype(jnp.float32))
        return jnp.minimum(
            (elapsed.astype(jnp.float32) * rate).astype(jnp.int32), self.num_rows - 1
        )

    def row(self, kernel: Kernel, state: Any, info: Any) -> Row:
        levels = find_field(info, "logdensity") or find_field(state, "logdensity") or [0.0]
        return Row(
            jnp.mean(jnp.asarray(levels[0], float)), tuner.footprint(self.plan, kernel, state)
        )

    def explore(self, key: Array, target: Target, position: PyTree) -> tuple[PyTree, survey.Survey]:
        """One chain's survey, and the position at which it then starts."""
        if isinstance(target, Minibatch):
            return position, anchoring.survey_of(key, target, position, self.num_probes)
        chart = Chart(target, position)
        measure = survey.with_gradients if self.climbs else survey.without_gradients
        found = measure(key, chart, chart.to_vector(position), self.num_probes)
        return (chart.to_position(found.start) if self.climbs else position), found

    def first_history(self, row: Row, found: survey.Survey | None) -> Row:
        """One chain's history for the window of no steps, in which its probes stand for draws."""
        if found is None:
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.num_rows, *x.shape)), row)
        history = zeros_like(row, (self.num_rows,))

        def padded(rows: Any, like: Any) -> Any:
            return None if like is None else jnp.concatenate([rows, like[self.num_probes :]])

        blank = history.footprint
        probes = blank.replace(
            vector=padded(found.vectors, blank.vector),
            gradient=padded(found.gradients, blank.gradient),
        )
        return Row(jnp.full_like(history.logdensity, found.logdensity), probes)

    def may_remap(self, now: Schedule, misfit: Any, mapped: Any) -> Any:
        """Whether to call `remap` after a window, given the misfit of the metric that it used."""
        first_chance = now.length < 2 * FEWEST_ROWS / self.num_chains
        due = now.is_milestone | first_chance
        return (now.phase == schedule.GROWING) & (mapped | (self.is_bent(misfit) & due))

    def is_bent(self, misfit: Any) -> Any:
        # In many dimensions a misfit covers a few directions alone.
        return (misfit * self.dim > _LEAST_MISFIT) | (self.dim > metric_fit.LARGEST_FULL_RANK)

    def is_milestone(self, now: Schedule) -> Any:
        return now.is_milestone

    def remap(
        self,
        old: Coordinates,
        history: Row,
        now: Schedule,
        gradients: Callable[[Any], Any],
        spent: Any = 0,
    ) -> tuple[Coordinates, Row, Any]:
        """After a window: the next map, the history under it, and if it is new.

        In the last window the map stays as it is. The arrays may be NumPy's or traced. `gradients`
        evaluates the target at rows of vectors, and the chains have `spent` so many already.
        """
        dtype, xp = history.footprint.vector.dtype, library(history.logdensity)
        x, g = self._rows(history)
        real = np.tile(np.arange(self.num_rows), self.num_chains) < now.length
        rows = Rows(x, g, real).only(xp.isfinite(x + g).all(1))
        new, changed = when(
            (rows.count >= FEWEST_ROWS) & (now.phase == schedule.GROWING),
            lambda _: choose(old, rows, Oracle(gradients, dtype, spent), self.is_milestone(now)),
            (old, np.False_),
        )
        return new, self.mapped(new, history), changed

    def mapped(self, coordinates: Coordinates, history: Row) -> Row:
        """The history in these coordinates, as the metric should see it."""
        xp, scales = library(history.logdensity), coordinates.hubs[: coordinates.num_scales]
        # A scale has a long tail that warm-up seldom sees, so we have the metric take it for wider
        # than it is. Among many coordinates, that hardly shortens the step.
        widening = min(max(1, (_WIDENING_COSTS * self.dim) ** 0.25), _MOST_WIDENING)

        def transform(history: Row) -> Row:
            (x, g), like, levels = self._rows(history), history.footprint.vector, history.logdensity
            z, image = coordinates.invert(x)
            stretch = 1 + (widening - 1) * xp.sign(scales.sum(0))
            moved = z * stretch, coordinates.pull_back(z, image, g) / stretch
            vector, gradient = (rows.reshape(like.shape).astype(like.dtype) for rows in moved)
            gain = image.log_jacobian.reshape(levels.shape).astype(levels.dtype)
            return Row(levels + gain, Footprint(vector, gradient, ()))

        return when(coordinates.kind != UNCHANGED, transform, history)

    def _rows(self, history: Row) -> list[Any]:
        both = history.footprint.vector, history.footprint.gradient
        return [as_float(rows).reshape(-1, self.dim) for rows in both]

    def end_window(
        self, shared: Shared, chains: Any, history: Row, remapped: Any
    ) -> tuple[Shared, Any, Tuner]:
        """Pool all chains: retune the kernel, restart stranded chains, and plan the next window."""
        xp = library(history.logdensity)
        now, states, tuners, converged = (
            shared.schedule,
            chains.state,
            chains.tuner,
            chains.converged,
        )
        is_survey, growing = now.phase == schedule.SURVEY, now.phase == schedule.GROWING
        count = xp.where(is_survey, self.num_probes, xp.minimum(now.length, self.num_rows))
        if xp is np:  # masked rows would only cost time
            history = take(history, np.s_[:, : max(count, 1)])
        fits_metric = growing | (is_survey & self.surveys)
        stride = xp.maximum(now.length / count, 1)
        window = Window(count, is_survey, fits_metric, now.phase == schedule.LAST, stride)
        pooled = tuner.pool(self.plan, shared.kernel, tuners, history.footprint, window)

        forgot, stayed = stopping.judge(history, count, self.dim)
        settled = growing & ~remapped & (pooled.change < _SETTLED) & forgot & stayed
        restarted = shared.restarted
        if self.climbs:
            draws, gradients = history.footprint.vector, history.footprint.gradient
            rise = stragglers.rise(history.logdensity, count, self.dim)
            movable = xp.where(is_survey, converged, growing & (rise < stopping.LEVEL))
            everyone = xp.arange(self.num_chains)
            donors = when(
                ~window.is_last,
                lambda _: stragglers.find_donors(
                    draws, gradients, history.logdensity, count, movable, growing
                ),
                everyone,
            )
            moved = donors != everyone
            states, restarted = take(states, donors), restarted | moved
            settled &= ~xp.any(moved)

        precise = ~(pooled.noise > _PRECISE)
        shortest = _SHORTEST if self.climbs else _SHORTEST_UNSURVEYED
        if rules.NORMALITY in self.plan:  # a normal law has nothing more to show
            shortest = xp.where(self.is_bent(_WARINESS * pooled.misfit), shortest, 0)
        following = now.advance(settled, precise, self.pace, self.fewest_steps, shortest)
        rank = xp.where(window.fits_metric, pooled.metric_rank, shared.metric_rank)
        kernel, fresh = self.restart(pooled, following, tuners)
        return Shared(kernel, following, restarted, rank), states, fresh

    @staticmethod
    def restart(pooled: tuner.Retuned, following: Schedule, like: Tuner) -> tuple[Kernel, Tuner]:
        """The kernel for the following window, and all chains' tuners."""
        xp = library(following.phase)
        kernel, one = jax.tree.map(
            lambda a, b: a if a is b else xp.where(following.phase == schedule.LAST, a, b),
            *(pooled.ending, pooled.going_on),
        )
        return kernel, jax.tree.map(lambda x, all_: xp.broadcast_to(x, all_.shape), one, like)
