"""The windows of warm-up: they grow until the tuning settles, and a last one sets the step size."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.pytree import Struct

INITIAL, GROWING, LAST, DONE = range(4)
MANY_CHAINS = 128


class Window(Struct):
    """A stretch of steps after which the chains pool what they have learned.

    An `INITIAL` window has no steps, and holds what the initialiser found. The draws follow in a
    window that is `DONE`.

    Attributes:
        start: The index of its first step.
        end: The index after its last.
        origin: The index at which warm-up began, which is 0 unless the chains go on from a result.
        budget: The exact number of steps that warm-up must take, or 0 to let that adapt.
        number: How many windows came before.
        settled: Whether the tuning had settled when it was last judged.
    """

    phase: Any
    start: Any
    end: Any
    origin: Any
    budget: Any
    number: Any
    settled: Any

    @staticmethod
    def at(phase: int, step: Any, budget: Any = 0) -> "Window":
        return Window(np.int32(phase), step, step, step, budget, np.int32(0), np.False_)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How long the windows are, and when there have been enough.

    Lengths are in steps of NUTS, and a kernel's pace scales them.

    Attributes:
        first: The length of the first window.
        growth: Each later one is longer by this share of all the steps before it.
        last: The least length of the last window.
        longest: What has not settled after so many steps gets a warning.
        tolerance: The largest change of a log scale, from one window to the next, once settled.
        memories: Warm-up lasts so many times as long as the chains take to forget where they were.
            If that takes a good part of it, there may be slower places that none has reached.
        refining: Up to this length, warm-up also waits for a precise metric.
        most_gradients: Like `longest`, for the gradients of one chain.
        confirms: Whether the last window, which is the first to run the final kernel, is judged
            too, and repeated until it passes.
    """

    first: float
    growth: float
    last: float
    longest: float
    tolerance: float
    memories: float = 2
    refining: float = 0
    most_gradients: float = math.inf
    confirms: bool = False

    def paced(self, pace: float, fewest: float) -> "Schedule":
        """For a kernel of this pace, whose metric needs windows of at least `fewest` steps."""
        lengths = {name: pace * getattr(self, name) for name in ("last", "longest", "refining")}
        return dataclasses.replace(self, first=pace * max(self.first, fewest), **lengths)

    def after(self, now: Window, settled: Array, precise: Array, gradients: Array) -> Window:
        """The next window, given what this one showed and the mean gradients of a chain so far."""
        elapsed, fixed = now.end - now.origin, now.budget > 0
        length = jnp.int32(self.first + self.growth * elapsed + 0.5)
        last = jnp.maximum(round(self.last), lax.div(elapsed, np.int32(round(1 + 1 / self.growth))))
        last = jnp.where(fixed, lax.div(now.budget + 4, np.int32(5)), last)  # a fifth of a budget
        room = now.budget - last - elapsed
        # A window that would leave too little for the next one takes the rest.
        length = jnp.where(fixed & (room < (2 + self.growth) * length), room, length)

        judged = (now.phase == GROWING) | ((now.phase == LAST) & self.confirms)
        spent = (elapsed >= self.longest) | (gradients > self.most_gradients)
        enough = spent | (judged & settled & (precise | (elapsed >= self.refining)))
        phase = jnp.where(jnp.where(fixed, room <= 0, enough), LAST, GROWING)
        phase = jnp.where(now.phase == LAST, LAST + (fixed | enough | ~judged), phase)
        return now.replace(
            phase=phase,
            start=now.end,
            end=now.end + jnp.where(phase == LAST, last, (phase == GROWING) * length),
            number=now.number + 1,
            settled=jnp.where(judged, settled, now.settled),
        )


# The first window is short, since its steps under a rough metric are the costliest. The last is
# long enough for dual averaging to converge, and the longest warm-up is about the customary one.
FOR_FEW = Schedule(first=10, growth=1 / 2, last=30, longest=1200, tolerance=0.35, refining=200)
# Hundreds of chains give a window's worth of draws in four steps of HMC.
FOR_MANY = Schedule(8 / 3, 1 / 8, 8 / 3, 1200, tolerance=0.5, most_gradients=4000, confirms=True)
# Chains that go on under a target which has moved need only see that the old settings still serve.
FOR_RETUNING = Schedule(first=15, growth=1 / 2, last=10, longest=200, tolerance=1.0, memories=0)
