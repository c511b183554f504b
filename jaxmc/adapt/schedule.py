"""The windows of warm-up: they grow until the tuning settles, and a last one sets the step size."""

from typing import Any

import numpy as np
from jax import Array

from jaxmc.core.dual import library
from jaxmc.core.pytree import Struct

SURVEY, GROWING, LAST, DONE = range(4)
MANY_CHAINS = 128  # a crowd, which has a warm-up of its own

# In steps of NUTS. A kernel's pace scales them.
_FIRST_WINDOW = 10  # short, since its steps under a rough metric are the costliest
_LAST_WINDOW = 30  # enough for dual averaging to converge
_LONGEST = 1200  # about the customary length: what has not settled by then gets a warning
_LONGEST_FOR_PRECISION = 200  # past this, a better metric no longer repays its steps
_GROWTH = 1.5
_MILESTONES = 3 ** np.arange(3, 19, dtype=np.int32)
_LAST_SHARE, _LAST_SHARE_OF_BUDGET = 3, 5  # the last window is at least one part in so many


class Schedule(Struct):
    """The current window, which covers the steps from `start` up to `start + length`.

    `budget` is the exact number of steps to take, or 0 to let the length adapt.
    """

    phase: Any
    start: Any
    length: Any
    budget: Any
    settled: Any
    windows: Any = None  # that this phase has had. Only a crowd counts them.

    @staticmethod
    def first(budget: int, start: Any) -> "Schedule":
        """The survey, a window of no steps."""
        start = library(start).int32(start)
        return Schedule(np.int32(SURVEY), start, np.int32(0), np.int32(budget), np.False_)

    @property
    def is_milestone(self) -> Any:
        """Whether it is early, or the steps pass a power of 3 in it. Costly fits await one."""
        end = self.start + self.length
        return (self.start < _MILESTONES[0]) | (
            (self.start < _MILESTONES) & (end >= _MILESTONES)
        ).any()

    def advance(
        self, settled: Array, precise: Array, pace: float, fewest: float, shortest: Any
    ) -> "Schedule":
        """The next window.

        `fewest` steps give enough draws to fit a metric, and the windows grow for `shortest` steps
        of NUTS at least.
        """
        xp = library(settled)
        start, fixed = self.start + self.length, self.budget > 0
        first = pace * max(_FIRST_WINDOW, fewest)
        wanted = xp.maximum(first, _GROWTH * self.length).astype(xp.int32)

        adaptive_last = xp.maximum(round(_LAST_WINDOW * pace), start // _LAST_SHARE)
        last = xp.where(fixed, -(-self.budget // _LAST_SHARE_OF_BUDGET), adaptive_last)
        room = self.budget - last - start
        # A window that would leave too little for the next one takes the rest.
        wanted = xp.where(fixed & (room < (1 + _GROWTH) * wanted), room, wanted)
        precise |= start >= pace * _LONGEST_FOR_PRECISION
        enough = (settled & precise & (start >= pace * shortest)) | (start >= pace * _LONGEST)
        stop_growing = xp.where(fixed, room <= 0, enough)

        phase = xp.where(self.phase == LAST, DONE, xp.where(stop_growing, LAST, GROWING))
        length = xp.where(phase == DONE, 0, xp.where(phase == LAST, last, wanted))
        settled = xp.where(self.phase == GROWING, settled, self.settled)
        return Schedule(
            phase.astype(xp.int32), start, length.astype(xp.int32), self.budget, settled
        )
