"""Underdamped Langevin dynamics, which keep their momentum from step to step."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._compiler import noise as random
from jaxmc.core.chart import Chart
from jaxmc.core.checks import as_key, check_positive
from jaxmc.core.kernel import UNADJUSTED_ACCEPTANCE, Tuning
from jaxmc.core.pytree import PyTree, static
from jaxmc.mcmc.bases.continuous import Point
from jaxmc.mcmc.bases.subsampling import SubsamplingKernel
from jaxmc.mcmc.mechanics.adjust import DynamicsInfo, adjust, check_flag
from jaxmc.mcmc.mechanics.leapfrog import launch, leapfrog


class UnderdampedState(Point):
    """A `Point` and its momentum, in whitened coordinates."""

    momentum: Array


class Underdamped(SubsamplingKernel):
    """One step of dx = Lp·dt, dp = (Lᵀ∇log π − γp)·dt + √(2γ)·dW, for one gradient.

    Adjusted, it renews part of the momentum, takes a leapfrog step, and reverses the momentum if
    that is rejected (Horowitz 1991). Unadjusted, it is the BAOAB splitting (Leimkuhler and
    Matthews 2013): differentiable, with a bias of O(ε²) that vanishes on a normal target. That
    is the default kernel for a `jaxmc.Minibatch`.

    Args:
        step_size: ε. Unset, it is tuned to an acceptance rate of 0.9, since a rejection undoes the
            momentum; or, unadjusted, until that rate would be 0.97.
        friction: γ. Unset, it is one over the target's widest scale under the metric: 1 if the
            metric is tuned, and measured in warm-up if the metric is given.
        adjusted: Whether the accept step makes the kernel exact.
        metric: Σ = LLᵀ, as a `Metric`, a vector of variances or a covariance. Unset, it is tuned.

    Examples:
        >>> kernel, key = jaxmc.mcmc.Underdamped(0.5, 1e-9), jax.random.key(0)
        >>> flat = lambda x: 0.0 * x
        >>> state = kernel.init(key, flat, 0.0).replace(momentum=jnp.ones(1))
        >>> round(float(jax.jit(lambda s: kernel.step(key, flat, s))(state)[0].position), 2)
        0.5
    """

    step_size: Any = None
    friction: Any = None
    adjusted: bool = static(default=True)
    _: dataclasses.KW_ONLY
    metric: Any = None
    tunes_friction: bool = static(default=False, init=False, repr=False)
    uses_gradient = True
    _share_of_second_batch = 1.0  # the first made the half kick that ended the last step

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("friction", self.friction)
        check_flag("adjusted", self.adjusted)
        self._set(tunes_friction=self.friction is None and self.metric is not None)
        self._set(friction=1.0 if self.friction is None else self.friction)

    def _start(self, key: Array, target: Any, position: PyTree) -> UnderdampedState:
        point = super()._start(key, target, position)
        # The first step may be given the same key, and must not draw this momentum again.
        key = random.fold_in(as_key(key), 0)
        momentum = random.normal(key, point.vector.shape, point.vector.dtype)
        return UnderdampedState(**vars(point), momentum=momentum)

    def _restart(self, key: Array, target: Any, state: Any, position: PyTree) -> UnderdampedState:
        return state.replace(**vars(super()._start(key, target, position)))

    def apply_noise(self, noise: Any, target: Any, state: Any) -> tuple[Any, DynamicsInfo]:
        normal, uniform = noise
        chart, metric = Chart(target, state.position), self.get_metric()
        step_size = self.get_step_size(normal)
        damping = step_size * jnp.asarray(self.friction, normal.dtype)

        def renew(momentum: Array) -> Array:
            return jnp.exp(-damping) * momentum + jnp.sqrt(-jnp.expm1(-2 * damping)) * normal

        if self.adjusted:
            start = launch(metric, state, renew(state.momentum))
            end = leapfrog(chart, metric, step_size, start)
            point, momentum, work = end.to_point(chart), end.momentum, end.kinetic - start.kinetic
        else:
            start = launch(metric, state, state.momentum)
            kicked = start.momentum + step_size / 2 * start.force
            renewed = renew(kicked)
            point = self.evaluate(
                chart, start.vector + step_size / 2 * metric.color(kicked + renewed)
            )
            momentum = renewed + step_size / 2 * metric.whiten_gradient(point.gradient)
            work = jnp.sum((kicked**2 - start.momentum**2) + (momentum**2 - renewed**2)) / 2

        turned = state.replace(momentum=-start.momentum)
        proposal = UnderdampedState(**vars(point), momentum=momentum)
        state, info = adjust(self.adjusted, uniform, turned, proposal, -work)
        return self.guard(state, target), info

    def _inflation(self, step_size: Any, noise: Any, bend: Any) -> Any:
        # The second term is an allowance for a target that is not normal.
        return step_size * noise / (2 * self.friction) + bend / 16

    def _is_stable(self, step_size: Any, curvature: Any) -> Any:
        return step_size**2 * curvature < 4

    def tuning(self) -> Tuning:
        goal = 0.9 if self.adjusted else UNADJUSTED_ACCEPTANCE
        return Tuning(
            acceptance=goal,
            step_power=1 / 6,
            metric=True,
            custom=self.tunes_friction,
            pace=(4.0, 1 / 6),
        )

    def statistic(self, state: UnderdampedState, info: DynamicsInfo) -> Array:
        return self.get_metric().whiten_gradient(state.gradient) ** 2

    def retune(self, mean: Array) -> Self:
        # The mean square of a gradient is the mean curvature, and needs no centring.
        slowest = jnp.sqrt(jnp.min(mean))
        return self.replace(
            friction=jnp.where((slowest > 0) & (slowest < jnp.inf), slowest, self.friction)
        )

    @property
    def differentiable(self) -> bool:
        return not self.adjusted
