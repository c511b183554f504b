"""The brief warm-up of chains that go on under a target which has moved.

The kernel keeps its structure, so that a loop can carry it. What has no value stays without one,
and a change of coordinates stays as it was learned.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.adapt import rules, stopping, tuner
from jaxmc.adapt.plan import Plan
from jaxmc.adapt.rules.rule import UPHEAVAL, Rule, Tuner, Window
from jaxmc.adapt.schedule import DONE, GROWING, LAST
from jaxmc.adapt.warmup import Row, Shared, Warmup
from jaxmc.core.dual import library
from jaxmc.core.pytree import take, zeros_like
from jaxmc.mcmc.mechanics.coordinates import coordinates_of, warped

_WINDOW, _LAST_WINDOW = 15, 10  # in steps of NUTS
_MOST_WINDOWS = 6  # what is unsettled then, warns


@dataclasses.dataclass(frozen=True)
class Retuning(Warmup):
    """A `Warmup` that begins with the settings that it is given, and with no survey."""

    @staticmethod
    def of_tuned(kernel: Any, state: Any, num_chains: int) -> "Retuning":
        plans = []
        jax.eval_shape(lambda k: plans.append(_plan(_unmapped(k), zeros_like(state))), kernel)
        unfitted = kernel.replace(metric=None) if rules.METRIC in plans[0] else kernel
        usual = Warmup.of(unfitted, state, num_chains, False)
        return dataclasses.replace(Retuning(**vars(usual)), plan=plans[0], surveys=False)

    def first_kernel(self, kernel: Any, state: Any) -> Any:
        """The kernel's own settings, in the types that tuning gives them."""
        own = _unmapped(kernel)
        typed = jax.tree.map(
            lambda x, like: x if x is like else jnp.full_like(like, x),
            *(own, super().first_kernel(own, state)),
        )
        return warped(typed, coordinates_of(kernel))

    def first(self, kernel: Any, budget: int, start: Any) -> Shared:
        length = (budget - budget // 3) or round(self.pace * max(_WINDOW, self.fewest_steps))
        shared = super().first(kernel, budget, start)
        now = shared.schedule.replace(
            phase=np.int32(GROWING), length=np.int32(length), windows=np.int32(0)
        )
        return shared.replace(schedule=now)

    def end_window(
        self, shared: Shared, chains: Any, history: Row, remapped: Any
    ) -> tuple[Shared, Any, Tuner]:
        xp = library(history.logdensity)
        now, coordinates = shared.schedule, coordinates_of(shared.kernel)
        history = history if coordinates is None else self.mapped(coordinates, history)
        count, is_last = xp.minimum(now.length, self.num_rows), now.phase == LAST
        window = Window(
            count, xp.bool_(False), ~is_last, is_last, xp.maximum(now.length / count, 1)
        )
        pooled = tuner.pool(
            self.plan, _unmapped(shared.kernel), chains.tuner, history.footprint, window
        )

        fixed, windows = now.budget > 0, now.windows + 1
        forgot, stayed = stopping.judge(history, count, self.dim)
        settled = xp.where(is_last, now.settled, ~(pooled.change > UPHEAVAL) & forgot & stayed)
        again = ~fixed & ~settled & (windows < _MOST_WINDOWS)
        last = xp.where(fixed, now.budget // 3, round(self.pace * _LAST_WINDOW))
        phase = xp.where(is_last | (last == 0), DONE, xp.where(again, GROWING, LAST))
        longer = now.length + xp.where(forgot, 0, now.length // 2)
        length = xp.where(phase == DONE, 0, xp.where(again, longer, last))
        following = now.replace(
            phase=phase,
            start=now.start + now.length,
            length=length,
            settled=settled,
            windows=windows,
        )
        kernel, fresh = self.restart(pooled, following, chains.tuner)
        shared = shared.replace(kernel=warped(kernel, coordinates), schedule=following)
        return shared, chains.state, fresh


def _plan(kernel: Any, state: Any) -> Plan:
    """The rules for the metric, the step size and the custom settings that a kernel has."""
    own: list[Rule] = [rules.CUSTOM] if rules.CUSTOM.applies(kernel) else []
    for rule in (rules.STEP_SIZE, rules.METRIC):
        if getattr(kernel, rule.field, None) is not None:
            unset = kernel.replace(**{rule.field: None})
            if rule.applies(unset) and _form(rule.guess(unset, state)) == _form(kernel):
                own.insert(0, rule)
    pairs = zip(getattr(kernel, "parts", ()), getattr(state, "parts", ()), strict=False)
    copies = kernel.tuning().copies
    parts = tuple(_plan(*(pair if copies is None else take(pair, 0))) for pair in pairs)
    return Plan(tuple(own), copies, parts) if any(parts) else Plan(tuple(own))


def _unmapped(kernel: Any) -> Any:
    return kernel if coordinates_of(kernel) is None else kernel.replace(metric=kernel.metric.inner)


def _form(kernel: Any) -> Any:
    return jax.tree.structure(kernel), [jnp.shape(x) for x in jax.tree.leaves(kernel)]
