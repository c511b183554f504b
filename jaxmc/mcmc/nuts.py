"""The No-U-Turn Sampler, with multinomial sampling and no recursion."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.chart import Chart
from jaxmc.core.checks import as_count, as_key, check_fraction
from jaxmc.core.dual import library
from jaxmc.core.kernel import Tuning
from jaxmc.core.pytree import Struct, select, static, zeros_like
from jaxmc.mcmc.bases.continuous import ContinuousKernel, Point
from jaxmc.mcmc.mechanics.accept import all_finite
from jaxmc.mcmc.mechanics.adjust import check_flag
from jaxmc.mcmc.mechanics.coordinates import unwarped
from jaxmc.mcmc.mechanics.halving import Leap, Progress, careful_step, careful_turn
from jaxmc.mcmc.mechanics.leapfrog import launch, leapfrog
from jaxmc.mcmc.mechanics.tree import Draw, Growth, Subtree, Tally, Tree
from jaxmc.mcmc.mechanics.turns import Turns
from jaxmc.mcmc.mechanics.uturn import Criterion, Marks

_DEEPEST = 20
LONG_STEP = 0.92
"""Near a normal law, three steps of this length cover most of half a period, and may suffice."""
_LONGEST_STEP = 1.1  # longer ones carry a draw to its mirror image, and its square hardly mixes


class NUTSInfo(Struct):
    """The report of a NUTS step.

    Attributes:
        logdensity: The log density of the new state.
        acceptance: The mean of min(1, exp(H₀ − H)) over the step, with 0 for a step that
            had to be cut into shorter ones. It is halved if such a step could not be retraced,
            which wastes half of the trajectory.
        energy: H at the new state.
        num_steps: The number of leapfrog steps, each of which costs one gradient.
        depth: The number of doublings, on average if there were several trajectories.
        divergent: Whether the energy error blew up.
        invalid: Whether the trajectory met a NaN or a log density of +inf.
        saturated: Whether `max_depth` ended the trajectory before it turned.
    """

    logdensity: Array
    acceptance: Array
    energy: Array
    num_steps: Array
    depth: Array
    divergent: Array
    invalid: Array
    saturated: Array


class NUTS(ContinuousKernel):
    """Double a trajectory until it turns back, and draw one of its states by its weight exp(−H).

    The method is that of Hoffman and Gelman (2014), with the multinomial sampling of Betancourt
    (2017) and the iterative tree of Phan, Pradhan and Jankowiak (2019). Where the curvature is
    too great for a step, it is covered in up to 256 shorter ones (Bou-Rabee and others 2025).

    Args:
        step_size: The step from one state to the next. Unset, it is tuned to `target_acceptance`.
        max_depth: The most doublings, up to 20.
        metric: Σ, as a `Metric`, a vector of variances or a covariance. Unset, it is tuned, along
            with coordinates that take out funnels if the step size is unset too.
        target_acceptance: Raise it towards 1 for smaller steps.
        min_depth: Runs of fewer than 2^min_depth states are not tested for a turn. Unset, it is
            tuned along with an unset step size and metric: on a curved target, the straight
            directions turn long before the curved ones have been crossed.
        num_trajectories: The trajectories in one step, each from the draw of the last. Unset, it
            is tuned as `min_depth` is: up to 4 if some coordinate would otherwise mix slowly.
        near_normal: Whether the metric makes the target nearly a standard normal. Steps are then
            shaped to be exact on that law, so three long ones can make a trajectory. The draws
            are right either way. Unset, it is tuned along with an unset step size and metric.

    Examples:
        >>> kernel, key = jaxmc.mcmc.NUTS(0.001, max_depth=3), jax.random.key(0)
        >>> logdensity = lambda x: -0.5 * jnp.sum(x**2)
        >>> state, info = kernel.step(key, logdensity, kernel.init(key, logdensity, jnp.zeros(2)))
        >>> int(info.num_steps), bool(info.saturated)
        (7, True)
    """

    step_size: Any = None
    max_depth: int = static(default=10)
    _: dataclasses.KW_ONLY
    metric: Any = None
    target_acceptance: Any = 0.85
    min_depth: Any = None
    num_trajectories: Any = dataclasses.field(default=None, compare=False)
    near_normal: Any = dataclasses.field(default=None, compare=False)
    uses_gradient = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fraction("target_acceptance", self.target_acceptance)
        if self.min_depth is not None and is_concrete(self.min_depth):
            self._set(min_depth=as_count("min_depth", self.min_depth, 0))
        if self.num_trajectories is not None and is_concrete(self.num_trajectories):
            self._set(num_trajectories=as_count("num_trajectories", self.num_trajectories))
        if self.near_normal is not None and is_concrete(self.near_normal):
            check_flag("near_normal", np.asarray(self.near_normal)[()])
        self._set(max_depth=as_count("max_depth", self.max_depth))
        if self.max_depth > _DEEPEST:
            raise ValueError(f"max_depth must be at most {_DEEPEST}, but it is {self.max_depth}.")

    def step(self, key: Array, target: Any, state: Point) -> tuple[Point, NUTSInfo]:
        key, leap = as_key(key), self._leap(target, state)

        def move(index: Any, carry: tuple[Draw, Tally]) -> tuple[Draw, Tally]:
            growth, tree = self._plant(key, index, carry[0])

            def double(tree: Tree) -> Tree:
                def add_leaf(new: Subtree) -> Subtree:
                    return growth.add_leaf(new, careful_step(leap, tree.signed_step, new.end))

                tree, new = growth.sprout(tree)
                return growth.join(tree, lax.while_loop(tree.awaits, add_leaf, new))

            return _harvest(lax.while_loop(lambda tree: tree.grows, double, tree), carry[1])

        return self._report(target, state, *lax.fori_loop(0, self._count, move, _unmoved(state)))

    def _in_turns(self, key: Array, target: Any, state: Point) -> Turns:
        """The same step with no loop in it. It pauses at the end of each trajectory."""
        leap = self._leap(target, state)

        def begin(index: Array, draw: Draw, earlier: Tally, marks: Marks | None) -> _Walk:
            growth, tree = self._plant(key, index, draw)
            tree, new = growth.sprout(tree if marks is None else tree._replace(marks=marks))
            growth, no = growth._replace(key=noise.key_words(growth.key)), jnp.bool_(False)
            tree = tree._replace(marks=None)
            return _Walk(index, earlier, growth, tree, new, Progress.at(new.end), no, no)

        def resume(walk: _Walk) -> _Walk:
            so_far = select(walk.done, _unmoved(state), _harvest(walk.tree, walk.earlier))
            return begin(jnp.where(walk.done, 0, walk.trajectory + 1), *so_far, walk.new.marks)

        def turn(walk: _Walk) -> _Walk:
            index, _, growth, tree, new, progress, paused, _ = walk
            growth = growth._replace(key=noise.from_words(growth.key))
            progress = careful_turn(leap, tree.signed_step, new.end, progress)
            grown = growth.add_leaf(new, progress.step, Marks.add_without_loop)
            ready, joined = progress.done & ~paused, growth.join(tree, grown)
            full = ready & ~tree.awaits(grown)
            paused |= full & ~joined.grows
            # Or a GPU would sum in the kernel that moves the ends, and have to copy them first.
            full, paused = lax.optimization_barrier((full, paused))
            # A mark that is left too early is overwritten when its leaf is ready.
            new = select(ready, grown, new._replace(marks=grown.marks))
            tree, new = select(full, growth.sprout(joined), (tree._replace(marks=new.marks), new))
            progress = select(progress.done | paused, Progress.at(new.end), progress)
            tree, done = tree._replace(marks=None), paused & (index + 1 >= self._count)
            return walk._replace(tree=tree, new=new, progress=progress, paused=paused, done=done)

        def finish(walk: _Walk) -> tuple[Point, NUTSInfo]:
            return self._report(target, state, *_harvest(walk.tree, walk.earlier))

        blank = zeros_like(jax.eval_shape(begin, jnp.int32(0), *_unmoved(state), None))
        return Turns(blank._replace(paused=np.True_, done=np.True_), resume, turn, finish)

    def tuning(self) -> Tuning:
        near = self.near_normal
        return Tuning(
            acceptance=self.target_acceptance,
            step_power=0.25,
            metric=True,
            depth=True,
            coordinates=True,
            pace=(1, 0),
            longest_step=None if near is None else library(near).where(near, _LONGEST_STEP, np.inf),
        )

    @property
    def _count(self) -> Any:
        return 1 if self.num_trajectories is None else self.num_trajectories

    def _criterion(self, vector: Array) -> Criterion:
        depth = 0 if self.min_depth is None else self.min_depth
        early = self.near_normal is not None and self.near_normal & (
            self.get_step_size(vector) >= LONG_STEP
        )
        return Criterion(jnp.minimum(jnp.maximum(depth, 2 * early), self.max_depth), early)

    def _leap(self, target: Any, state: Point) -> Leap:
        metric, coordinates = unwarped(self.get_metric(), state.vector)
        chart = Chart(target, state.position)
        return functools.partial(
            leapfrog, chart, metric, coordinates=coordinates, near_normal=self.near_normal
        )

    def _plant(self, key: Array, index: Any, draw: Draw) -> tuple[Growth, Tree]:
        """The start of one of a step's trajectories."""
        metric, coordinates = unwarped(self.get_metric(), draw.vector)
        key = noise.fold_in(key, index)
        momentum = noise.normal(key, draw.vector.shape, draw.vector.dtype)
        start = launch(metric, draw, momentum, coordinates)
        tree = Tree.plant(start, self.get_step_size(draw.vector), self.max_depth)
        return Growth(key, start.logdensity, start.kinetic, self._criterion(draw.vector)), tree

    def _report(
        self, target: Any, state: Point, draw: Draw, tally: Tally
    ) -> tuple[Point, NUTSInfo]:
        position = Chart(target, state.position).to_position(draw.vector)
        finite = all_finite(position)  # a flat density cannot object to an overflow
        state = select(finite, Point(position, draw.vector, draw.logdensity, draw.gradient), state)
        return self.guard(state, target), NUTSInfo(
            logdensity=state.logdensity,
            acceptance=tally.acceptance / tally.num_leaves.astype(tally.acceptance.dtype),
            energy=draw.kinetic - draw.logdensity,
            num_steps=tally.num_steps,
            depth=tally.depth // jnp.int32(self._count),
            divergent=tally.divergent,
            invalid=tally.invalid | ~finite,
            saturated=tally.saturated,
        )


class _Walk(NamedTuple):
    """All that the nested loops of a step hold. The key is held as words, and the marks once."""

    trajectory: Array  # its index
    earlier: Tally
    growth: Growth
    tree: Tree
    new: Subtree
    progress: Progress
    paused: Array
    done: Array


def _unmoved(state: Point) -> tuple[Draw, Tally]:
    zero = jnp.zeros_like(state.logdensity + jnp.zeros((), state.vector.dtype))
    return Draw(state.vector, state.logdensity, state.gradient, zero), Tally.blank(zero)


def _harvest(tree: Tree, earlier: Tally) -> tuple[Draw, Tally]:
    own = tree.tally._replace(depth=tree.depth, saturated=~tree.done)
    return tree.draw, jax.tree.map(jnp.add, earlier, own)  # for flags, that is "or"
