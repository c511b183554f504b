"""The settings that depend on whether the target is nearly normal.

If it is, NUTS takes the steps that are exact on a normal law. They may be far longer than the
leapfrog's, above all in many dimensions. Further from a normal law they are only a little longer,
and the tails then mix more slowly. If it is not, `Microcanonical` varies its step size. So does
NUTS, which halves its steps by itself, if the target is nothing like a normal law.
"""

from typing import Any

import jax.numpy as jnp

from jaxmc.adapt.metric_fit import LARGEST_FULL_RANK
from jaxmc.adapt.rules.rule import Ended, Gathered, Pooled, Rule, follows_tuning

_NEAR = 0.08  # the share of the gradient's variance that a normal law may leave unexplained


class _Flag(Rule):
    """A setting that is off until the fit of a metric says otherwise."""

    def applies(self, kernel: Any) -> bool:
        return hasattr(kernel, self.field) and follows_tuning(kernel, self.field)

    def guess(self, kernel: Any, state: Any) -> Any:
        return kernel.replace(**{self.field: jnp.bool_(False)})


class Normality(_Flag):
    field = "near_normal"

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        near = pooled.unexplained < _NEAR
        if window.widening is not None:  # a map's scales need longer trajectories than its effects
            near &= window.widening.max() == 1
        before = gathered.kernel.near_normal
        return pooled.set(near_normal=jnp.where(window.fits_metric, near, before))


class LocalSteps(_Flag):
    field = "local_steps"

    def applies(self, kernel: Any) -> bool:
        return super().applies(kernel) and kernel.adjusted

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        before = gathered.kernel.local_steps
        return pooled.set(
            local_steps=jnp.where(window.fits_metric, pooled.unexplained > _NEAR, before)
        )


class StepJitter(_Flag):
    """Only from the last window on, since any target looks far from normal in the first ones."""

    field = "step_jitter"

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        return pooled

    def settle(self, pooled: Pooled) -> Pooled:
        # A metric of limited rank leaves much of even a normal law unexplained.
        curved = pooled.kernel.metric.dim <= LARGEST_FULL_RANK and pooled.unexplained > 1 / 2
        return pooled.set(step_jitter=pooled.kernel.step_jitter | curved)
