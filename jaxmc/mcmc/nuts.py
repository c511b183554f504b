"""The No-U-Turn Sampler, with multinomial sampling and no recursion."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.chart import Chart
from jaxmc.core.checks import as_count, as_key, check_fraction
from jaxmc.core.kernel import Tuning
from jaxmc.core.pytree import Struct, identity, select, static, zeros_like
from jaxmc.mcmc.bases.continuous import ContinuousKernel, Point
from jaxmc.mcmc.mechanics.accept import all_finite
from jaxmc.mcmc.mechanics.adjust import check_flag
from jaxmc.mcmc.mechanics.halving import Search
from jaxmc.mcmc.mechanics.leapfrog import Phase, launch, leapfrog
from jaxmc.mcmc.mechanics.state_machine import Loop, StateMachine, advance_nested, run_nested
from jaxmc.mcmc.mechanics.tree import Draw, Subtree, Tally, Tree
from jaxmc.mcmc.mechanics.uturn import Checkpoints, Criterion

_DEEPEST = 20
_JITTER = 3  # the most halvings
_LONG_STEP = 0.92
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
        metric: Σ, the inverse mass matrix, as a `Metric`, a vector of variances or a covariance.
            Unset, it is tuned, along with coordinates that take out funnels if the step size is
            unset too.
        target_acceptance: Raise it towards 1 for smaller steps.
        min_depth: Runs of fewer than 2^min_depth states are not tested for a turn. Unset, it is
            tuned along with an unset step size and metric: on a curved target, the straight
            directions turn long before the curved ones have been crossed.
        num_trajectories: The trajectories in one step, each from the draw of the last. Unset, it
            is tuned as `min_depth` is: up to 4 if some coordinate would otherwise mix slowly.
        near_normal: Whether the metric makes the target nearly a standard normal. Steps are then
            shaped to be exact on that law, so three long ones can make a trajectory. The draws
            are right either way. Unset, it is tuned along with an unset step size and metric.
        step_jitter: Whether each trajectory draws its step between an eighth of `step_size` and
            all of it, so that some pass freely where the target curves more. Unset, it is tuned
            as `near_normal` is.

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
    num_trajectories: Any = None
    near_normal: Any = None
    step_jitter: Any = None
    uses_gradient = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fraction("target_acceptance", self.target_acceptance)
        if self.min_depth is not None and is_concrete(self.min_depth):
            self._set(min_depth=as_count("min_depth", self.min_depth, 0))
        if self.num_trajectories is not None and is_concrete(self.num_trajectories):
            self._set(num_trajectories=as_count("num_trajectories", self.num_trajectories))
        for name in "near_normal", "step_jitter":
            if (flag := getattr(self, name)) is not None and is_concrete(flag):
                check_flag(name, np.asarray(flag)[()])
        self._set(max_depth=as_count("max_depth", self.max_depth))
        if self.max_depth > _DEEPEST:
            raise ValueError(f"max_depth must be at most {_DEEPEST}, but it is {self.max_depth}.")

    def step(self, key: Array, target: Any, state: Point) -> tuple[Point, NUTSInfo]:
        loops, body = self._loops(as_key(key), target, state, Checkpoints.add)
        return self._report(target, state, run_nested(loops, body, self._blank(state)))

    def _as_state_machine(self, key: Array, target: Any, state: Point) -> StateMachine:
        """The same loops as one. It pauses at the end of each trajectory."""
        (step, *loops), body = self._loops(key, target, state, Checkpoints.add_without_loop)

        def resume(walk: _Walk) -> _Walk:
            walk = select(walk.done, step.begin(walk), walk)
            walk = functools.reduce(lambda walk, loop: loop.begin(walk), loops, walk)
            return walk._replace(paused=np.False_, done=np.False_)

        def advance(walk: _Walk) -> _Walk:
            walk, ended = advance_nested(loops, body, walk, ~walk.paused)
            paused = walk.paused | ended
            return walk._replace(paused=paused, done=paused & ~step.goes_on(walk))

        finish = functools.partial(self._report, target, state)
        return StateMachine(self._blank(state), resume, advance, finish)

    def _loops(self, key: Array, target: Any, state: Point, add_checkpoint: Any) -> Any:
        """The algorithm: four nested loops, and the leapfrog step that is the body of the last."""
        chart, metric = Chart(target, state.position), self.get_metric()
        step_size, criterion = self.get_step_size(state.vector), self._criterion(state.vector)

        def begin_step(walk: _Walk) -> _Walk:
            draw = Draw(state.vector, state.logdensity, state.gradient, walk.draw.kinetic)
            return walk._replace(num_ended=jnp.int32(0), draw=draw, tally=zeros_like(walk.tally))

        def begin_trajectory(walk: _Walk) -> _Walk:
            own = noise.fold_in(key, walk.num_ended)
            start = launch(
                metric, walk.draw, noise.normal(own, state.vector.shape, step_size.dtype)
            )
            return walk._replace(tree=Tree.plant(own, start, self._jittered(own, step_size)))

        def begin_subtree(walk: _Walk) -> _Walk:
            tree, new = walk.tree.sprout()
            return walk._replace(tree=tree, new=new)

        def begin_leaf(walk: _Walk) -> _Walk:
            return walk._replace(search=Search.at(walk.new.end, walk.new.kinetic))

        def integrate(walk: _Walk) -> _Walk:
            one_step = functools.partial(leapfrog, chart, metric, near_normal=self.near_normal)
            start = walk.new.end, walk.new.kinetic
            return walk._replace(
                search=walk.search.advance(one_step, walk.tree.signed_step, *start)
            )

        def end_leaf(walk: _Walk) -> _Walk:
            has_turned = functools.partial(add_checkpoint, walk.checkpoints, rule=criterion)
            new, checkpoints = walk.tree.add_leaf(walk.new, walk.search, has_turned)
            return walk._replace(new=new, checkpoints=checkpoints)

        def end_subtree(walk: _Walk) -> _Walk:
            return walk._replace(tree=walk.tree.join(walk.new, walk.checkpoints, criterion))

        def end_trajectory(walk: _Walk) -> _Walk:
            own = walk.tree.tally._replace(depth=walk.tree.depth, saturated=~walk.tree.done)
            tally = jax.tree.map(jnp.add, walk.tally, own)  # for flags, that is "or"
            return walk._replace(num_ended=walk.num_ended + 1, draw=walk.tree.draw, tally=tally)

        def grows(walk: _Walk) -> Array:
            return ~walk.tree.done & (walk.tree.depth < self.max_depth)

        return [
            Loop(begin_step, lambda walk: walk.num_ended < self._count, identity),
            Loop(begin_trajectory, grows, end_trajectory),
            Loop(begin_subtree, lambda walk: walk.tree.awaits(walk.new), end_subtree),
            Loop(begin_leaf, lambda walk: ~walk.search.done, end_leaf),
        ], integrate

    def tuning(self) -> Tuning:
        near = self.near_normal
        return Tuning(
            acceptance=self.target_acceptance,
            step_power=0.25,
            metric=True,
            depth=True,
            coordinates=True,
            pace=(1, 0),
            longest_step=None if near is None else jnp.where(near, _LONGEST_STEP, np.inf),
        )

    @property
    def _count(self) -> Any:
        return 1 if self.num_trajectories is None else self.num_trajectories

    def _jittered(self, key: Array, step_size: Array) -> Array:
        """A fixed step meets its limit of stability at fixed places, which are hard to cross."""
        if self.step_jitter is None:
            return step_size
        # The key's first word chooses the directions of the doublings.
        uniform = (noise.key_words(key)[1] * self.step_jitter).astype(jnp.float32) * 2.0**-32
        return step_size * jnp.exp2(-_JITTER * uniform).astype(step_size.dtype)

    def _criterion(self, vector: Array) -> Criterion:
        depth = 0 if self.min_depth is None else self.min_depth
        early = self.near_normal is not None and self.near_normal & (
            self.get_step_size(vector) >= _LONG_STEP
        )
        return Criterion(jnp.minimum(jnp.maximum(depth, 2 * early), self.max_depth), early)

    def _blank(self, state: Point) -> "_Walk":
        """Zeros of the right types, for a walk that is done with an earlier step."""

        def example() -> _Walk:
            start = Phase(state.vector, state.vector, state.logdensity, *[state.gradient] * 2)
            tree, new = Tree.plant(jax.random.key(0), start, state.vector[0]).sprout()
            checkpoints = Checkpoints.blank(self.max_depth, state.vector)
            search = Search.at(start, new.kinetic)
            return _Walk(tree.depth, tree.draw, tree.tally, tree, new, checkpoints, search)

        return zeros_like(jax.eval_shape(example))._replace(paused=np.True_, done=np.True_)

    def _report(self, target: Any, state: Point, walk: "_Walk") -> tuple[Point, NUTSInfo]:
        draw, tally = walk.draw, walk.tally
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
    """All that the loops of a step hold, from the outermost to the innermost."""

    num_ended: Array  # of the trajectories
    draw: Draw
    tally: Tally
    tree: Tree
    new: Subtree
    checkpoints: Checkpoints
    search: Search
    paused: Any = None  # these two are for `StateMachine`
    done: Any = None
