"""The windows of warm-up."""

import jax
import numpy as np
import pytest

from jaxmc.adapt import schedule
from jaxmc.adapt.schedule import DONE, INITIAL, LAST, Window

SCHEDULES = [schedule.FOR_FEW, schedule.FOR_MANY, schedule.FOR_RETUNING]


def windows(after, budget, settled):
    window, found = Window.at(INITIAL, np.int32(7), np.int32(budget)), []
    while window.phase != DONE:
        found.append(window := jax.device_get(after(window, settled, settled, 0.0)))
    return found


@pytest.mark.parametrize("plan", SCHEDULES)
def test_a_budget_is_spent_exactly_and_ends_with_a_last_window(plan):
    after = jax.jit(plan.after)
    for budget in (*range(1, 40), 100, 1001):
        *_, last, done = found = windows(after, budget, settled=True)
        assert (last.phase, done.start) == (LAST, 7 + budget)
        assert all(window.end > window.start for window in found[:-1])


@pytest.mark.parametrize("plan", SCHEDULES)
def test_it_ends_soon_if_settled_and_gives_up_if_not(plan):
    early, late = (windows(jax.jit(plan.after), 0, settled)[-1] for settled in (True, False))
    assert early.settled and early.start - 7 <= plan.first + plan.last + 1
    assert not late.settled and plan.longest <= late.start <= 2.1 * plan.longest
