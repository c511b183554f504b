"""The unadjusted Langevin algorithm."""

import dataclasses
from typing import Any

from jaxmc.core.kernel import UNADJUSTED_ACCEPTANCE, Tuning
from jaxmc.mcmc.bases.continuous import Point
from jaxmc.mcmc.bases.subsampling import SubsamplingKernel
from jaxmc.mcmc.mala import propose
from jaxmc.mcmc.mechanics.adjust import DynamicsInfo, adjust
from jaxmc.mcmc.mechanics.metrics import Metric


class Langevin(SubsamplingKernel):
    """Move to y = x + hΣ∇log π(x) + √(2h)·Lξ, with no accept step (Roberts and Tweedie 1996).

    The draws are smooth in the target, so autodiff through them is right. Their law is off by
    O(h): for a standard normal the variance is 1/(1 − h/2). A step to where the log density or its
    gradient is not finite is refused, and reported as divergent. On a `jaxmc.Minibatch` it is
    stochastic gradient Langevin dynamics (Welling and Teh 2011).

    Args:
        step_size: h. Given `None`, it is tuned until `MALA` would accept 0.97 of the steps.
        metric: Σ = LLᵀ, as for `MALA`. The default is the identity, because the bias depends on
            hΣ. Pass `None` to have it tuned.

    Examples:
        >>> kernel, key = jaxmc.mcmc.Langevin(0.25), jax.random.key(0)
        >>> def moved(mean):
        ...     target = jaxmc.Target(lambda x, mean: -0.5 * (x - mean) ** 2, mean)
        ...     return kernel.step(key, target, kernel.init(key, target, 0.0))[0].position
        >>> round(float(jax.jit(jax.grad(moved))(1.0)), 4)
        0.25
    """

    step_size: Any
    _: dataclasses.KW_ONLY
    metric: Any = dataclasses.field(default_factory=Metric)
    uses_gradient = True
    differentiable = True
    _share_of_second_batch = 0.5

    def apply_noise(self, noise: Any, target: Any, state: Point) -> tuple[Point, DynamicsInfo]:
        normal, uniform = noise
        return adjust(False, uniform, state, *propose(self, normal, target, state))

    def _inflation(self, step_size: Any, noise: Any, bend: Any) -> Any:
        return step_size * noise / 2 + bend / 4

    def _is_stable(self, step_size: Any, curvature: Any) -> Any:
        return step_size * curvature < 2

    def tuning(self) -> Tuning:
        return Tuning(
            acceptance=UNADJUSTED_ACCEPTANCE, step_power=1 / 3, metric=True, pace=(10.0, 1 / 3)
        )
