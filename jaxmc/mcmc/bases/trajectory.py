"""What the kernels share that follow dynamics for a number of steps, and then accept or reject."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import as_count
from jaxmc.core.pytree import PyTree
from jaxmc.mcmc.bases.continuous import NormalNoiseKernel, Point
from jaxmc.mcmc.mechanics.accept import AcceptInfo, accept
from jaxmc.mcmc.mechanics.leapfrog import DIVERGENCE, Flight, Integrator
from jaxmc.mcmc.mechanics.local_step import LocalStep
from jaxmc.mcmc.mechanics.state_machine import Trajectory

_UNSET_NUM_STEPS = 8


class HMCState(Point):
    """A `Point`, the final momentum of the last trajectory, and the number of steps so far."""

    momentum: Array
    count: Array


class HMCInfo(AcceptInfo):
    """An `AcceptInfo`, with the trajectory's energy, its length and whether it diverged."""

    energy: Array
    num_steps: Array
    divergent: Array


class TrajectoryKernel(NormalNoiseKernel):
    """Base of those kernels. Each has the field `num_steps`."""

    uses_gradient = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._mean_length is not None and is_concrete(self._mean_length):
            self._set(num_steps=as_count("num_steps", self._mean_length))

    def init(self, key: Array, target: Any, position: PyTree) -> HMCState:
        point = super().init(key, target, position)
        return HMCState(**vars(point), momentum=jnp.zeros_like(point.vector), count=jnp.uint32(0))

    def refresh(self, key: Array, target: Any, state: HMCState, position: PyTree) -> HMCState:
        return self.init(key, target, position).replace(count=state.count)

    def apply_noise(self, noise: Any, target: Any, state: HMCState) -> tuple[HMCState, Any]:
        return self._trajectory(noise, target, state).run()

    def _trajectory(self, noise: Any, target: Any, state: HMCState) -> Trajectory:
        raise NotImplementedError

    @property
    def _mean_length(self) -> Any:
        return self.num_steps  # type: ignore[attr-defined]

    def _length(self, count: Array, jitter: bool = True) -> Any:
        mean = _UNSET_NUM_STEPS if self._mean_length is None else self._mean_length
        if not jitter:
            return mean if isinstance(mean, int) else jnp.round(mean).astype(jnp.int32)
        # Multiples of the golden ratio fill (0, 1) evenly, and so does every thinning of them.
        turns = count * np.uint32(0x9E3779B9) + np.uint32(2**31)
        fraction = (turns >> 8).astype(jnp.float32) * 2.0**-24
        return 1 + (fraction * (2 * mean - 1)).astype(jnp.int32)

    def _judge(
        self,
        uniform: Array,
        state: HMCState,
        path: Integrator,
        num_steps: Any,
        local: LocalStep | None,
        flight: Flight,
    ) -> tuple[HMCState, HMCInfo]:
        """Accept or reject the end of a trajectory.

        A `local` step adds a term to the test. A shorter step would not shrink that term, so it is
        left out of the acceptance rate that the step size is tuned by.
        """
        (end, heat), chart, before = path.land(flight), path.chart, state.logdensity
        # The length is tuned by how fast the end moves with it, and halved steps move it less.
        momentum = end.momentum[: chart.dim] * (local.factor if local else 1)
        proposal = state.replace(**vars(end.to_point(chart)), momentum=momentum)
        first, last = flight.first_kinetic, path.kinetic(end)
        gain = (first - last) - heat
        correction = gain + local.log_ratio(end.force) if local else gain
        state, info = accept(uniform, state, proposal, correction)
        if local:
            by_energy = jnp.exp(jnp.minimum(end.logdensity - before + gain, 0))
            by_energy = jnp.where(info.invalid, 0, jnp.nan_to_num(by_energy))
            info = info.replace(acceptance=by_energy.astype(info.acceptance.dtype))
        return self.guard(state.replace(count=state.count + 1), chart.target), HMCInfo(
            **vars(info),
            energy=jnp.where(info.accepted, last, first) - state.logdensity,
            num_steps=jnp.int32(num_steps),
            divergent=~((before - end.logdensity) - gain < DIVERGENCE),
        )
