"""A step cut into turns of one evaluation each, so that the runner can own the loop over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import lax


class Turns(NamedTuple):
    """A step whose length depends on the chain, from a kernel's `_in_turns(key, target, state)`.

    Under `vmap`, a loop lasts until its slowest chain is through. If all of a step's loops are one,
    a chain that has finished can begin its next step while the others go on with theirs (Dance,
    Glaser, Orbanz and Adams 2025).

    A walk has the flags `paused` and `done`, and `blank` has both. A paused walk needs `resume`,
    which does the work that few turns need, and begins this step if the walk was done with the
    last. Then `turn` takes it on until it pauses, and does it no harm after that. Once it is done,
    `finish` gives what `step` gives.
    """

    blank: Any
    resume: Callable[[Any], Any]
    turn: Callable[[Any], Any]
    finish: Callable[[Any], tuple[Any, Any]]


class Trajectory(NamedTuple):
    """A step with as many turns in every chain, from `_trajectory(noise, target, state)`."""

    first: Any
    turn: Callable[[Any], Any]
    finish: Callable[[Any], tuple[Any, Any]]
    num_turns: Any

    def run(self) -> tuple[Any, Any]:
        return self.finish(lax.fori_loop(0, self.num_turns, lambda _, x: self.turn(x), self.first))


def offers(kernel: Any, part: str, whole: str = "step") -> bool:
    """Whether the method `whole` is made of the method `part`. A subclass may have rewritten it."""
    owners = [vars(cls) for cls in type(kernel).__mro__ if whole in vars(cls)]
    return bool(owners) and part in owners[0]
