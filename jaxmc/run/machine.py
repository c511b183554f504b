"""A run as a state machine. Python and `jit` both call `advance` until it has finished."""

from typing import Any, NamedTuple, Protocol

from jaxmc.adapt.schedule import DONE, INITIAL
from jaxmc.adapt.warmup import Initialiser, Shared, Warmup
from jaxmc.core.control import seldom, when
from jaxmc.core.pytree import PyTree
from jaxmc.run.job import Lengths
from jaxmc.run.task import Clock


class RunState(NamedTuple):
    """All that changes in a run, but for its draws.

    Attributes:
        step: The index of the next step.
        shared: The kernel, and the window that the step lies in.
        bijection: The coordinates in which the chains move, or `None` for the target's own.
        blocks: The chains. From Python there is a `Block` for each thread, and under `jit` one.
    """

    step: Any
    shared: Shared
    bijection: Any
    blocks: Any

    def clock(self, lengths: Lengths) -> Clock:
        """The steps that are left of the window of warm-up, or else of the whole run."""
        window, step = self.shared.window, self.step
        offset = step - window.start - lengths.burn_in
        drawing = Clock(
            step, lengths.num_draws * lengths.thin - offset, False, offset, lengths.thin
        )
        tuning = Clock(
            step, window.end - step, True, step - window.start, window.end - window.start
        )
        return when(window.phase == DONE, lambda _: drawing, tuning)

    def is_finished(self, lengths: Lengths) -> Any:
        window = self.shared.window
        last = window.start + lengths.burn_in + lengths.num_draws * lengths.thin
        return (window.phase == DONE) & (self.step >= last)


class Stages(Protocol):
    """The methods of `Sampler`, on the state of a run.

    Under `jit` they are traced in place. From Python each is a compiled program, and `move` may
    take fewer steps than the clock has, so that the run can be watched and saved.
    """

    def move(self, state: RunState, draws: PyTree) -> tuple[RunState, PyTree]: ...
    def burn_in(self, state: RunState) -> RunState: ...
    def learn(self, state: RunState) -> RunState: ...
    def pool(self, state: RunState) -> RunState: ...


def advance(
    stages: Stages, warmup: Warmup | None, state: RunState, draws: PyTree
) -> tuple[RunState, PyTree]:
    """Take a block of steps, and pool the chains if that ends a window."""
    state, draws = stages.move(state, draws)
    if warmup is None:
        return state, draws
    window = state.shared.window
    if warmup.initialiser is Initialiser.BURN_IN:
        state = seldom(window.phase == INITIAL, stages.burn_in, state)
    if warmup.learns:
        state = seldom(state.shared.learning_is_due, stages.learn, state)

    def pool(state: RunState) -> RunState:
        """Unless the window shows a funnel. It is then pooled later, in any new coordinates."""
        pooled = stages.pool(state)
        if not warmup.learns:
            return pooled
        due = pooled.shared.learning_is_due
        waiting = state._replace(shared=state.shared.replace(learning_is_due=due))
        return when(due, lambda _: waiting, pooled)

    return when((window.phase != DONE) & (state.step == window.end), pool, state), draws
