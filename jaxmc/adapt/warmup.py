"""Warm-up: an initialiser brings each chain to the bulk, and windows then tune the kernel.

Within a window each chain tunes by itself. At its end `pool` joins what all have learned, and
`learn` may first change the coordinates. The same steps serve a few chains, thousands of them, and
chains that go on under a target which has moved. Only the initialiser and the schedule differ.
"""

import dataclasses
import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adapt import (
    anchoring,
    burn_in,
    curvature,
    metric_fit,
    rules,
    schedule,
    stopping,
    stragglers,
    tuner,
)
from jaxmc.adapt.funnels import learning
from jaxmc.adapt.funnels.draws import BATCH, Draws
from jaxmc.adapt.funnels.learning import STIFF
from jaxmc.adapt.plan import Plan, pace_of
from jaxmc.adapt.rules.rule import Ended, Points, Row, Tuner
from jaxmc.adapt.schedule import GROWING, INITIAL, LAST, Schedule, Window
from jaxmc.core.chart import Chart
from jaxmc.core.kernel import Kernel, find_field
from jaxmc.core.minibatch import Minibatch
from jaxmc.core.noisy import Noisy
from jaxmc.core.pytree import PyTree, Struct, cast_like, select, take, zeros_like
from jaxmc.core.target import Target
from jaxmc.mcmc.mechanics.bijection import Bijection
from jaxmc.mcmc.mechanics.point import Point

# The pooled rows of a window. Gradients pin a direction down in a few, and draws alone in dozens.
_ROWS_WITH_GRADIENTS, _ROWS_WITHOUT, _ROWS_AT_CAPPED_RANK = 384, 2048, 256
_MOST_ENTRIES = 2**22  # of those rows, as long as a quarter are left. A fit makes many copies.
_FEWEST_ROWS = 4  # of each chain, which is centred on its own mean
_PRECISE = 0.2  # the noise in the log of a metric's scale


class Initialiser(enum.Enum):
    """What a chain does before its first step."""

    NONE = enum.auto()
    AXES = enum.auto()  # measure the curvature along each axis, with no gradient
    MODE = enum.auto()  # move towards a mode, and measure the curvature there
    BURN_IN = enum.auto()  # unadjusted dynamics, in windows that all chains pool


class Shared(Struct):
    """What all chains have in common. Times count the steps since warm-up began.

    Attributes:
        kernel: As it has been tuned so far.
        restarted: For each chain, whether it was moved out of a mode.
        forgot_at: When the chains were last found to have forgotten where they had been.
        next_learning: The earliest time at which to try for new coordinates.
        learning_is_due: Whether to try now, before the window that has ended is pooled.
        changed_coordinates: Whether that has just given new ones.
        widening: The factor by which the metric takes each coordinate for wider than it looks.
    """

    kernel: Any
    window: Window
    restarted: Any = None
    metric_rank: Any = None
    forgot_at: Any = None
    next_learning: Any = None
    learning_is_due: Any = None
    changed_coordinates: Any = None
    widening: Any = None


class Past(Struct):
    """What warm-up remembers of one chain.

    Attributes:
        history: A `Row` for each step of the window. A long window is thinned.
        anchor: The row at `Shared.forgot_at`, with which the chain's later ones are compared.
        step_size: That of the burn-in, or 0 before its first step.
        converged: Whether the search for a mode did.
    """

    history: Row
    anchor: Row
    step_size: Array
    converged: Array


@dataclasses.dataclass(frozen=True)
class Warmup:
    """The fixed facts of a warm-up, and its steps as pure functions.

    Attributes:
        dim: The number of coordinates in a position.
        has_gradient: Whether the whole kernel has a metric that is fitted to gradients.
        learns: Whether it may learn coordinates.
        retunes: Whether it begins from the kernel's own settings.
    """

    plan: Plan
    initialiser: Initialiser
    schedule: Schedule
    dim: int
    num_chains: int
    has_gradient: bool
    learns: bool
    retunes: bool

    @staticmethod
    def of(
        kernel: Any, target: Target, state: Any, num_chains: int, learns: bool, retunes: bool
    ) -> "Warmup":
        """The warm-up of a kernel whose state has these shapes."""
        facts: list[Any] = []

        def measure(kernel: Kernel) -> None:
            blank = zeros_like(state)
            vector, gradient = kernel.locate(blank)
            plan = Plan.to_retune(kernel, blank) if retunes else Plan.of(kernel)
            facts.extend((plan, pace_of(kernel, blank), int(vector.size), gradient is not None))

        jax.eval_shape(measure, kernel)
        plan, pace, dim, has_gradient = facts
        alone = not (hasattr(kernel, "parts") or kernel.has_walkers)
        fits_metric = rules.METRIC in plan and alone and hasattr(state, "vector")
        has_gradient &= fits_metric
        if retunes:
            initialiser, windows = Initialiser.NONE, schedule.FOR_RETUNING
        elif not fits_metric or isinstance(target, Noisy):  # whose noise would pass for curvature
            initialiser, windows = Initialiser.NONE, schedule.FOR_FEW
        elif has_gradient and num_chains >= schedule.MANY_CHAINS and isinstance(state, Point):
            initialiser, windows = Initialiser.BURN_IN, schedule.FOR_MANY
        else:
            initialiser = Initialiser.MODE if has_gradient else Initialiser.AXES
            windows = schedule.FOR_FEW
        if has_gradient and not retunes:
            plan = Plan.of(kernel, (*rules.ALL, *rules.WHOLE_KERNEL))
        # A step size that the user gave is meant for the user's coordinates.
        learns &= has_gradient and not retunes and dim > 1 and rules.STEP_SIZE in plan
        learns &= kernel.tuning().coordinates and isinstance(state, Point)
        # A metric takes half as many draws again as its rank.
        fewest = 1.5 * has_gradient * metric_fit.largest_rank(dim, True) / num_chains
        windows = windows.paced(pace, fewest)
        return Warmup(plan, initialiser, windows, dim, num_chains, has_gradient, learns, retunes)

    @property
    def num_rows(self) -> int:
        """The length of each chain's history."""
        pooled = max(_ROWS_WITH_GRADIENTS, 4 * self.dim) if self.has_gradient else _ROWS_WITHOUT
        if self.dim > metric_fit.LARGEST_FULL_RANK:
            most = _ROWS_AT_CAPPED_RANK
            pooled = min(most, max(_MOST_ENTRIES // self.dim, most // 4))
        return max(_FEWEST_ROWS, -(-pooled // self.num_chains))

    @property
    def num_initial_rows(self) -> int:
        """How many of those the initialiser fills. At a mode, that is three for each coordinate."""
        if self.initialiser is not Initialiser.MODE:
            return self.num_rows
        return min(self.num_rows, max(2 * _FEWEST_ROWS, -(-3 * self.dim // self.num_chains)))

    def first_kernel(self, kernel: Kernel, state: Any) -> Kernel:
        """The kernel with a first value, in the type that tuning gives it, for each setting."""
        guessed = tuner.fill(self.plan, kernel, state)
        if not self.retunes:
            return guessed
        return jax.tree.map(lambda x, y: x if x is y else jnp.full_like(y, x), kernel, guessed)

    def first(self, kernel: Kernel, step: Array, budget: Array) -> Shared:
        """`step` is the index of the first step. A `budget` of 0 lets the length adapt."""
        window, none, no = Window.at(INITIAL, step, budget), jnp.int32(0), jnp.bool_(False)
        if self.retunes:
            window = cast_like(self.schedule.after(window, no, no, none), window)
        shared = Shared(kernel, window, jnp.zeros(self.num_chains, bool), none, none, none, no, no)
        return shared.replace(widening=np.ones(self.dim, np.float32)) if self.learns else shared

    def initialise(self, key: Array, target: Target, position: PyTree) -> tuple[PyTree, Any]:
        """Where one chain starts, and any `curvature.Probes` that it has made."""
        if self.initialiser in (Initialiser.NONE, Initialiser.BURN_IN):
            return position, None
        if isinstance(target, Minibatch):
            return position, anchoring.probes_of(key, target, position, self.num_initial_rows)
        chart = Chart(target, position)
        measure = curvature.at_mode if self.has_gradient else curvature.along_axes
        probes = measure(key, chart, chart.to_vector(position), self.num_initial_rows)
        return (chart.to_position(probes.start) if self.has_gradient else position), probes

    def first_past(self, kernel: Kernel, state: Any, probes: Any) -> Past:
        """One chain's past before its first step, in which any probes stand for draws."""
        row = self.row(kernel, state, None)
        history = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.num_rows, *x.shape)), row)
        if probes is not None:
            found = Points(probes.vectors, probes.gradients, ())
            points = jax.tree.map(lambda x, new: x.at[: len(new)].set(new), history.points, found)
            history = Row(jnp.full_like(history.logdensity, probes.logdensity), points)
        no_step = jnp.zeros((), jnp.result_type(kernel.locate(state)[0], 1.0))
        return Past(history, row, no_step, jnp.bool_(False if probes is None else probes.converged))

    def row(self, kernel: Kernel, state: Any, info: Any) -> Row:
        """What a chain adds to its history at a step."""
        found = find_field(info, "logdensity") or find_field(state, "logdensity") or [0.0]
        return Row(jnp.mean(jnp.asarray(found[0], float)), tuner.points(self.plan, kernel, state))

    def slot(self, elapsed: Array, length: Array) -> Array:
        """The row of the history for the step that is `elapsed` steps into a window."""
        rate = jnp.minimum(1, self.num_rows / jnp.maximum(length, 1).astype(jnp.float32))
        return jnp.minimum(jnp.int32(elapsed.astype(jnp.float32) * rate), self.num_rows - 1)

    def pool(
        self, shared: Shared, states: Any, tuners: Tuner, past: Past, work: Array
    ) -> tuple[Shared, Any, Tuner, Past]:
        """At a window's end: restart stragglers, retune the kernel, and plan the next window.

        If the window shows a funnel this sets `learning_is_due`, and the rest is to be discarded.
        The `Past` comes back with no history, since the next window can overwrite the old one.
        """
        given, now = (states, tuners, past), shared.window
        many = self.initialiser is Initialiser.BURN_IN
        is_initial, is_last, elapsed = now.phase == INITIAL, now.phase == LAST, now.end - now.origin
        count = self._num_filled(now)
        resting = many and ~is_initial | burn_in.has_arrived(past.history, past.anchor, self.dim)
        donors, left_mode = self._find_donors(shared, past, count, resting)
        if donors is not None:
            states, tuners, past = take(given, lax.optimization_barrier(donors))

        points = past.history.points
        ended = Ended(
            num_rows=count,
            is_initial=is_initial,
            fits_metric=~is_last & (~is_initial | (self.initialiser is not Initialiser.NONE)),
            is_last=is_last,
            thinning=jnp.maximum((now.end - now.start) / count, 1),
            is_probed=is_initial & (not many),
            widening=shared.widening,
        )
        points = metric_fit.trimmed(points, shared.kernel.metric, count) if many else points
        pooled = tuner.pool(self.plan, shared.kernel, tuners, points, ended)

        last = jnp.uint32(count - 1)
        latest = jax.tree.map(lambda x: x[:, last], past.history)
        forgot, stayed = stopping.judge(past.history, count, past.anchor, latest, self.dim)
        steady = (pooled.change < self.schedule.tolerance) & ~shared.changed_coordinates
        if donors is not None:
            steady &= jnp.mean(donors != jnp.arange(self.num_chains)) < 2 * stragglers.FEW
        lasted = self.schedule.memories * (elapsed - shared.forgot_at) <= elapsed
        if rules.NORMALITY in self.plan:  # a normal law has no slower places to wait for
            lasted |= pooled.going_on[0].near_normal & (pooled.stiffness < STIFF)
        settled, precise = steady & forgot & stayed & lasted, ~(pooled.noise > _PRECISE)
        window = self.schedule.after(now, settled, precise, jnp.mean(work.astype(jnp.float32)))
        if many:
            again = is_initial & ~(steady & resting) & (now.number + 1 < burn_in.MOST_WINDOWS)
            window = select(again, now.replace(number=window.number), window)

        # Or XLA would compile these decisions again into each result that depends on them.
        window, forgot = lax.optimization_barrier((window, forgot))
        forgot_at = jnp.where(forgot, elapsed, shared.forgot_at)
        kernel, fresh = select(window.phase == LAST, pooled.ending, pooled.going_on)
        past = past.replace(anchor=select(is_initial | forgot, latest, past.anchor))
        if many:
            past = past.replace(step_size=burn_in.rescaled(past.step_size, pooled.change))
        if many and fresh.averaging is not None:
            # Large moves would scatter so short a search. And a chain that adapts its step to
            # where it is has a slightly wrong law, so in the end all take the same step.
            frozen = (forgot_at > 0) & steady & (rules.STEP_SIZE in self.plan)
            fresh = fresh.replace(averaging=fresh.averaging.refined(frozen))
        tuners = jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), fresh, tuners)
        following = shared.replace(
            kernel=kernel,
            window=window,
            restarted=shared.restarted | left_mode,
            metric_rank=jnp.where(ended.fits_metric, pooled.metric_rank, shared.metric_rank),
            forgot_at=forgot_at,
            changed_coordinates=False,
        )
        if self.learns:
            due = self._shows_funnel(now, window, count, pooled.stiffness)
            due &= elapsed >= shared.next_learning
            following = following.replace(learning_is_due=due)
        pasts = [x.replace(history=None) for x in (past, given[2])]
        return cast_like((following, states, tuners, pasts[0]), (shared, *given[:2], pasts[1]))

    def learn(
        self, shared: Shared, old: Bijection, states: Any, past: Past, work: Array, evaluate: Any
    ) -> tuple[Shared, Bijection, Any, Past, Array]:
        """Learn coordinates from the window that has ended, and move the chains into them.

        `evaluate` gives the log density and the gradient, in the target's own coordinates, at each
        of some rows. The last result is the number of those rows. The bijection counts only if
        `Shared.changed_coordinates` is then set.
        """
        now = Row(states.logdensity, Points(states.vector, states.gradient, ()))
        rows = jax.tree.map(
            lambda history, *two: jnp.concatenate([history, jnp.stack(two, 1)], 1),
            *(past.history, past.anchor, cast_like(now, past.anchor)),
        )
        given = rows.points.vector, rows.logdensity, rows.points.gradient
        plain = jax.vmap(jax.vmap(old.to_target))(*given)
        count = self._num_filled(shared.window)
        assess = functools.partial(metric_fit.assess, shared.kernel.metric, count)
        rate, length = self.num_chains * count.astype(jnp.float32) / BATCH, jnp.uint32(count)
        places = jnp.uint32(np.arange(BATCH, dtype=np.float32) * rate)
        chosen = lax.div(places, length), lax.rem(places, length)
        draws = Draws.of(plain[0][chosen], plain[2][chosen])
        spent = jnp.sum(work.astype(jnp.float32))
        both = given, plain
        best, scales, taken, cost = learning.learn(old, both, draws, evaluate, assess, spent)

        z, logdensity, gradient = best.rows
        rows = Row(logdensity, Points(z, gradient, ()))
        history, anchor = (jax.tree.map(lambda x, i=i: x[:, i], rows) for i in (slice(-2), -2))
        moved = states.replace(
            vector=z[:, -1], logdensity=logdensity[:, -1], gradient=gradient[:, -1]
        )
        # The next attempt waits until the work has doubled, with this one's if it was in vain.
        elapsed = (shared.window.end - shared.window.origin).astype(spent.dtype)
        shared = shared.replace(
            next_learning=jnp.int32(2 * elapsed * (1 + jnp.float32(cost * ~best.is_new) / spent)),
            learning_is_due=jnp.bool_(False),
            changed_coordinates=best.is_new,
            widening=select(best.is_new, learning.widening(scales), shared.widening),
        )
        past = past.replace(history=history, anchor=anchor)
        return shared, best.bijection, cast_like(moved, states), past, taken

    def _shows_funnel(
        self, now: Window, following: Window, count: Array, stiffness: Array
    ) -> Array:
        """Learning is costly. So the stiffness must stand out of the noise that few rows leave, and
        must outlast the first window, in which the chains are still leaving their starts."""
        batches = (count * self.num_chains).astype(jnp.float32) / BATCH
        stiff = (stiffness > STIFF * (1 + 3 / jnp.sqrt(batches))) & (3 * batches >= 1)
        late = (now.number > 1) | (following.phase == LAST)
        return (now.phase == GROWING) & stiff & late

    def _num_filled(self, window: Window) -> Array:
        steps = jnp.minimum(window.end - window.start, self.num_rows)
        return jnp.where(window.phase == INITIAL, self.num_initial_rows, steps)

    def _find_donors(self, shared: Shared, past: Past, count: Array, resting: Any) -> Any:
        """The chain whose state each takes, if any can be moved, and whether it leaves a mode."""
        now, many = shared.window, self.initialiser is Initialiser.BURN_IN
        if not (many or self.initialiser is Initialiser.MODE):
            return None, False
        probed, spared = (now.phase == INITIAL) & (not many), now.phase == LAST
        mass, unfit = stragglers.weigh(past.history, count, ~probed)
        still = abs(stragglers.rise(past.history.logdensity, count, self.dim)) < 1
        at_rest = jnp.where(probed, past.converged, still)
        lagging = left_mode = unfit & at_rest
        if not many and self.num_chains >= stragglers.DOZENS:
            lagging |= ~at_rest & stragglers.is_far_behind(mass, self.dim)
        if many:
            lagging, unfit, left_mode = stragglers.among_many(
                past.history, count, mass, lagging, past.anchor.points.vector, resting
            )
            # Once all chains have forgotten their starts, each is where the exact kernel has taken
            # it, and to restart one would trim a tail.
            early = (now.phase == INITIAL) & (now.number < burn_in.FEWEST_WINDOWS_TO_RESTART)
            spared |= early | (shared.forgot_at > 0)
        return stragglers.find_donors(lagging & ~spared, unfit), left_mode & ~spared
