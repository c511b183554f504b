"""A step as a state machine with one evaluation in each iteration, so the runner owns the loop.

Under `vmap`, a loop lasts until its slowest chain is through. If all of a step's loops are one, a
chain that has finished can begin its next step while the others go on with theirs (Dance, Glaser,
Orbanz and Adams 2025).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import lax

from jaxmc.core.pytree import select


class StateMachine(NamedTuple):
    """A step whose length depends on the chain, from `_as_state_machine(key, target, state)`.

    The machine's state has the flags `paused` and `done`, and `blank` has both set. A paused
    machine needs `resume`, which does the work that few iterations need, and begins this step if
    the machine was done with the last. Then `advance` takes it on until it pauses, and does it no
    harm after that. Once it is done, `finish` gives what `step` gives.
    """

    blank: Any
    resume: Callable[[Any], Any]
    advance: Callable[[Any], Any]
    finish: Callable[[Any], tuple[Any, Any]]


class Trajectory(NamedTuple):
    """A step with as many iterations in every chain, from `_trajectory(noise, target, state)`."""

    first: Any
    advance: Callable[[Any], Any]
    finish: Callable[[Any], tuple[Any, Any]]
    length: Any

    def run(self) -> tuple[Any, Any]:
        return self.finish(lax.fori_loop(0, self.length, lambda _, x: self.advance(x), self.first))


class Loop(NamedTuple):
    """One of several nested loops over a shared state. Its body runs at least once."""

    begin: Callable[[Any], Any]
    goes_on: Callable[[Any], Any]
    end: Callable[[Any], Any]


def run_nested(loops: Sequence[Loop], body: Callable[[Any], Any], state: Any) -> Any:
    """Run loops, outermost first, around the body of the innermost."""
    if not loops:
        return body(state)
    begin, goes_on, end = loops[0]
    return end(lax.while_loop(goes_on, lambda x: run_nested(loops[1:], body, x), begin(state)))


def advance_nested(
    loops: Sequence[Loop], body: Callable[[Any], Any], state: Any, running: Any
) -> tuple[Any, Any]:
    """One call of the body in `run_nested`, and all that follows it up to the next, by selecting.

    The flag says whether the outermost loop has ended. Unless the loops are `running`, only the
    part of the state that belongs to the innermost is changed.
    """
    state, ended = body(state), [running]
    for loop in reversed(loops):
        ended.append(ended[-1] & ~loop.goes_on(state))
        state = select(ended[-1], loop.end(state), state)
    for loop, flag in zip(loops[1:], ended[-2:0:-1], strict=True):
        state = select(flag | ~running if loop is loops[-1] else flag, loop.begin(state), state)
    return state, ended[-1]


def offers(kernel: Any, part: str, whole: str = "step") -> bool:
    """Whether the method `whole` is made of the method `part`. A subclass may have rewritten it."""
    owners = [vars(cls) for cls in type(kernel).__mro__ if whole in vars(cls)]
    return bool(owners) and part in owners[0]
