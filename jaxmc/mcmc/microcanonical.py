"""Microcanonical dynamics, in which the gradient turns the velocity and never lengthens it."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete
from jaxmc._compiler import noise as random
from jaxmc.core.chart import Chart
from jaxmc.core.kernel import Tuning
from jaxmc.core.pytree import static
from jaxmc.mcmc.bases.trajectory import HMCState, TrajectoryKernel
from jaxmc.mcmc.mechanics.adjust import DynamicsInfo, adjust, check_flag
from jaxmc.mcmc.mechanics.leapfrog import Flight, Integrator, Phase, launch
from jaxmc.mcmc.mechanics.local_step import LocalStep
from jaxmc.mcmc.mechanics.state_machine import Trajectory

# Of one coordinate's share of the energy error. It leaves about 3% of error in a variance.
_UNADJUSTED_ACCEPTANCE = 0.995


class Microcanonical(TrajectoryKernel):
    """Move at unit speed in whitened coordinates, so that no gradient can throw a chain away.

    The dynamics are those of Robnik, De Luca, Silverstein and Seljak (2023). Adjusted, a step draws
    a direction, follows it as `HMC` does, and accepts or rejects. Unadjusted, a step renews a part
    of the direction and takes one gradient: its draws are biased. Autodiff through them is refused
    too, since the dynamics can be chaotic, as they are on a normal law in two dimensions.

    Args:
        step_size: The distance from one gradient to the next. Unset, it is tuned to an acceptance
            rate of 0.85; or, unadjusted, to an energy error that suits any dimension.
        num_steps: The mean number of gradients for which a direction lasts. Unset, it is tuned as
            `HMC`'s is; or, unadjusted, it covers the radius √d of a whitened target.
        adjusted: Whether the accept step makes the kernel exact.
        metric: Σ, as a `Metric`, a vector of variances or a covariance. Unset, it is tuned.
        local_steps: Whether each trajectory halves the step size a random number of times, and more
            often where the gradient is steep. That lets chains into a neck. It needs the accept
            step, and a metric that suits the target. If the step size and the metric are tuned, so
            is this: it is on unless the target is nearly normal.

    Examples:
        >>> kernel, key = jaxmc.mcmc.Microcanonical(0.5, 1), jax.random.key(0)
        >>> flat = lambda x: 0.0 * x[0]
        >>> state, info = kernel.step(key, flat, kernel.init(key, flat, jnp.zeros(3)))
        >>> round(float(jnp.linalg.norm(state.position)), 3)
        0.5
    """

    step_size: Any = None
    num_steps: Any = None
    adjusted: bool = static(default=True)
    _: dataclasses.KW_ONLY
    metric: Any = None
    local_steps: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("adjusted", self.adjusted)
        if self.local_steps is not None and is_concrete(self.local_steps):
            check_flag("local_steps", np.asarray(self.local_steps)[()])
        if self.local_steps is not None and not self.adjusted:
            raise ValueError("local_steps needs the accept step, so leave it unset.")

    def draw_noise(self, key: Array, state: Any) -> tuple[Array, Array]:
        # A direction cannot turn on a line, so a scalar gets a second, flat coordinate.
        size, dtype = max(state.vector.size, 2), state.vector.dtype
        shape = () if self.local_steps is None else (2,)
        return random.normal(key, (size,), dtype), random.uniform(key, shape, dtype)

    def _trajectory(self, noise: Any, target: Any, state: HMCState) -> Trajectory:
        (normal, uniform), chart = noise, Chart(target, state.position)
        metric = self.get_metric()
        step_size = self.get_step_size(state.vector)
        direction = normal if self.adjusted else self._renewed(state.momentum, normal, step_size)
        start, local = launch(metric, state, direction), None
        if self.local_steps is not None:
            local = LocalStep.draw(uniform[1], start.force, self.local_steps)
            uniform, step_size = uniform[0], step_size * local.factor
        path = Integrator(chart, metric, step_size, _kick, _kinetic)
        if self.adjusted:
            num_steps = self._length(state.count)
            finish: Any = functools.partial(self._judge, uniform, state, path, num_steps, local)
        else:
            num_steps, finish = 1, functools.partial(self._take, uniform, state, path)
        return Trajectory(path.depart(start), path.step, finish, num_steps - 1)

    def _renewed(self, direction: Array, normal: Array, step_size: Array) -> Array:
        radius = math.sqrt(len(normal))
        fading = step_size / radius if self.num_steps is None else 1 / self.num_steps
        if len(direction) == 1:
            direction = jnp.append(direction, jnp.sqrt(jnp.maximum(1 - direction**2, 0)))
        return (
            direction + jnp.sqrt(jnp.expm1(2 * jnp.asarray(fading, normal.dtype))) * normal / radius
        )

    def _take(
        self, uniform: Array, state: HMCState, path: Integrator, flight: Flight
    ) -> tuple[HMCState, DynamicsInfo]:
        """The bias goes with the energy error for each coordinate, so we report on that."""
        (end, heat), chart = path.land(flight), path.chart
        rise = end.logdensity - state.logdensity
        proposal = state.replace(**vars(end.to_point(chart)), momentum=end.momentum[: chart.dim])
        correction = (rise - heat) / math.sqrt(chart.dim) - rise
        turned = state.replace(momentum=-state.momentum)
        state, info = adjust(False, uniform, turned, proposal, correction)
        return self.guard(state, chart.target), info

    def tuning(self) -> Tuning:
        if self.adjusted:
            return Tuning(
                acceptance=0.85,
                step_power=-0.25,
                metric=True,
                trajectory=True,
                coordinates=True,
                pace=(1.5, 0),
            )
        return Tuning(acceptance=_UNADJUSTED_ACCEPTANCE, step_power=-0.5, metric=True, pace=(4, 0))


def _kick(u: Array, force: Array, time: Array) -> tuple[Array, Array]:
    """Turn the direction of u towards e = g/|g|, and return the energy that this takes up.

    With δ = time·|g|/(d − 1) and c = e·u, the new direction is along u + (sinh δ + c(cosh δ − 1))e,
    and the energy is (d − 1)·log(cosh δ + c sinh δ). We write both in exp(−δ), or they overflow.
    """
    freedom, force = len(u) - 1, jnp.pad(force, (0, len(u) - len(force)))
    # All sums are over the old vectors, so that a GPU takes them in one pass.
    sums = [jnp.sum(a * b) for a, b in ((u, u), (force, force), (force, u))]
    force, (*squares, overlap) = lax.optimization_barrier((force, sums))
    speed, strength = (jnp.sqrt(square + jnp.finfo(u.dtype).tiny) for square in squares)
    delta, cosine = time * strength / freedom, overlap / (speed * strength)
    bend = -jnp.expm1(-delta)
    turned = (1 - bend) / speed * u + bend * (1 + (cosine - 1) / 2 * bend) / strength * force
    excess = (cosine - 1) / 2 * bend * (2 - bend)  # of its length over 1
    # Head on against a huge force, rounding leaves no direction. The step is then rejected.
    heat = jnp.where(excess > -1, freedom * (delta + jnp.log1p(excess)), jnp.inf)
    return turned / (1 + excess), heat


def _kinetic(phase: Phase) -> Array:
    """That of a unit vector, whatever the length of the direction."""
    return jnp.full((), 0.5, phase.momentum.dtype)
