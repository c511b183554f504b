"""Drawing a point from a slice of a line: stepping out and shrinking (Neal 2003).

A point is an offset t from the current state, so t = 0 is always in the slice. `evaluate(t)`
returns the state there, and its height: its log density less that of the current state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.pytree import Struct, select
from jaxmc.mcmc.mechanics.state_machine import StateMachine

# A bracket shrinks by a factor of about e^½ with each miss, so this covers a ratio of 1e20.
_MOST_SHRINKS = 100
_LOW, _HIGH, _SHRINKING, _FOUND = range(4)  # the stages of a search

Evaluate = Callable[[Array], tuple[Any, Array]]


class SliceInfo(Struct):
    """The report of a step of a slice sampler.

    Attributes:
        logdensity: The log density of the new state.
        acceptance: The share of slices in which the first candidate fell.
        num_evaluations: The evaluations of the target.
        invalid: Whether a NaN or +inf was met, and counted as outside the slice.
        capped: Whether a loop hit its limit. The target is still kept.
    """

    logdensity: Array
    acceptance: Array
    num_evaluations: Array
    invalid: Array
    capped: Array


class Tally(NamedTuple):
    """The running counts behind a `SliceInfo`."""

    first_hits: Any
    num_evaluations: Any
    invalid: Any
    capped: Any

    @staticmethod
    def zero() -> "Tally":
        return Tally(jnp.int32(0), jnp.int32(0), jnp.bool_(False), jnp.bool_(False))

    def record(self, height: Array) -> "Tally":
        invalid = self.invalid | ~(height < jnp.inf)
        return self._replace(num_evaluations=self.num_evaluations + 1, invalid=invalid)

    def report(self, logdensity: Array, num_slices: int) -> SliceInfo:
        share = self.first_hits.astype(logdensity.dtype) / num_slices
        return SliceInfo(logdensity, share, self.num_evaluations, self.invalid, self.capped)


class Line(NamedTuple):
    """One slice. `pick(attempt, low, high)` gives a candidate inside a bracket.

    `low` and `high` are the first bracket's ends. Each may step out by 1 as often as its entry of
    `budgets` allows. If the two are shared at random, the target is kept even when they run out.
    """

    evaluate: Evaluate
    level: Array
    pick: Callable[[Array, Array, Array], Array]
    low: Array
    high: Array
    budgets: tuple[Array, Array] | None = None


class Sweep(NamedTuple):
    """A step of so many slices. `line(index, point)` gives each, and `finish` the state."""

    line: Callable[[Array, Any], Line]
    num_slices: int
    start: Any
    finish: Callable[[Any, Tally], tuple[Any, SliceInfo]]

    def run(self) -> tuple[Any, SliceInfo]:
        def one_slice(index: Any, carry: tuple[Any, Tally]) -> tuple[Any, Tally]:
            line = self.line(index, carry[0])
            search = lax.while_loop(
                lambda s: s.stage < _FOUND, lambda s: _probe(line, s), _Search.on(line, *carry)
            )
            return search.point, search.tally

        return self.finish(
            *lax.fori_loop(0, self.num_slices, one_slice, (self.start, Tally.zero()))
        )

    def as_state_machine(self) -> StateMachine:
        def advance(walk: _Walk) -> _Walk:
            index, search, _ = walk
            line = self.line(index, search.point)
            fresh = _Search.on(line, search.point, search.tally)
            search = _probe(line, select(search.stage == _FOUND, fresh, search))
            index += search.stage == _FOUND
            return select(walk.done, walk, _Walk(index, search, index == self.num_slices))

        none = jnp.int32(0)
        search = _Search.on(self.line(none, self.start), self.start, Tally.zero())
        first = _Walk(none, search._replace(stage=none + _FOUND), jnp.bool_(False))
        return StateMachine(
            first._replace(done=jnp.bool_(True)),
            lambda _: first,
            advance,
            lambda walk: self.finish(walk.search.point, walk.search.tally),
        )


class _Search(NamedTuple):
    stage: Array
    tries: Array  # the steps out, or the candidates, in this stage
    low: Array
    high: Array
    closed: Array  # whether an end has left the slice
    point: Any
    tally: Tally

    @staticmethod
    def on(line: Line, point: Any, tally: Tally) -> "_Search":
        stage, none = _stage_after(line, jnp.int32(-1)), jnp.int32(0)
        return _Search(stage, none, line.low, line.high, jnp.bool_(False), point, tally)


class _Walk(NamedTuple):
    finished: Array  # slices
    search: _Search
    done: Array

    @property
    def paused(self) -> Array:
        return self.done


def _probe(line: Line, search: _Search) -> _Search:
    """Evaluate an end of the bracket while it steps out, and then a candidate."""
    t = line.pick(search.tries, search.low, search.high)
    if line.budgets is not None:
        t = select(search.stage == _LOW, search.low, select(search.stage == _HIGH, search.high, t))
    candidate, height = line.evaluate(t)
    inside, search = (
        _is_inside(height, line.level),
        search._replace(tally=search.tally.record(height)),
    )
    shrunk = _shrink(search, t, candidate, inside)
    if line.budgets is None:
        return shrunk
    return select(search.stage == _SHRINKING, shrunk, _step_out(line, line.budgets, search, inside))


def _step_out(line: Line, budgets: Any, search: _Search, inside: Array) -> _Search:
    """Widen the bracket until its ends are outside the slice, or their budgets are spent."""
    lower, count, closed = search.stage == _LOW, search.tries + inside, search.closed | ~inside
    goes_on = inside & (count < jnp.where(lower, budgets[0], budgets[1]))
    stage = jnp.where(goes_on, search.stage, _stage_after(line, search.stage))
    # One end runs out by chance now and then. Both do only if the slice is longer than the limit.
    capped = search.tally.capped | ((stage == _SHRINKING) & ~closed)
    steps = count.astype(line.low.dtype)
    low, high = select(lower, (line.low - steps, search.high), (search.low, line.high + steps))
    tally = search.tally._replace(capped=capped)
    return _Search(stage, count * goes_on, low, high, closed, search.point, tally)


def _shrink(search: _Search, t: Array, candidate: Any, inside: Array) -> _Search:
    """A miss becomes an end of the bracket.

    If the attempts run out the chain stays, which keeps the target too: a move and its reverse
    need the same number.
    """
    count, tally = search.tries + 1, search.tally
    spent = ~inside & (count == _MOST_SHRINKS)
    return search._replace(
        stage=search.stage + (inside | spent),
        tries=count,
        low=jnp.where(t < 0, t, search.low),
        high=jnp.where(t < 0, search.high, t),
        point=select(inside, candidate, search.point),
        tally=tally._replace(
            first_hits=tally.first_hits + (inside & (count == 1)), capped=tally.capped | spent
        ),
    )


def _stage_after(line: Line, stage: Array) -> Array:
    following = jnp.int32(_SHRINKING)
    for side in () if line.budgets is None else (_HIGH, _LOW):
        following = jnp.where((stage < side) & (line.budgets[side] > 0), side, following)  # type: ignore[index]
    return following


def _is_inside(height: Array, level: Array) -> Array:
    return (height > level) & (height < jnp.inf)
