"""Hamiltonian Monte Carlo with a jittered number of steps."""

import dataclasses
import functools
from typing import Any

from jax import Array

from jaxmc.core.chart import Chart
from jaxmc.core.kernel import Tuning
from jaxmc.core.pytree import static
from jaxmc.mcmc.bases.trajectory import HMCState, TrajectoryKernel
from jaxmc.mcmc.mechanics.leapfrog import Integrator, launch
from jaxmc.mcmc.mechanics.state_machine import Trajectory


class HMC(TrajectoryKernel):
    """Draw a momentum, take leapfrog steps, and accept or reject (Duane and others 1987).

    The number of steps varies evenly over 1 to 2·num_steps − 1, since a fixed length can return
    to its start. It follows one sequence for all chains, so they do equal work under `vmap`.

    Args:
        step_size: The leapfrog step. Unset, it is tuned to an acceptance rate of 0.8.
        num_steps: The mean number of steps. Unset, it is tuned across chains by the ChEES
            criterion (Hoffman, Radul and Sountsov 2021).
        metric: Σ, as a `Metric`, a vector of variances or a covariance. Unset, it is tuned.
        jitter: If false, every trajectory has exactly `num_steps` steps.

    Examples:
        >>> kernel, key = jaxmc.mcmc.HMC(0.1, 5, jitter=False), jax.random.key(0)
        >>> logdensity = lambda x: -0.5 * jnp.sum(x**2)
        >>> state, info = kernel.step(key, logdensity, kernel.init(key, logdensity, jnp.zeros(2)))
        >>> int(info.num_steps)
        5
    """

    step_size: Any = None
    num_steps: Any = None
    _: dataclasses.KW_ONLY
    metric: Any = None
    jitter: bool = static(default=True)

    def _trajectory(self, noise: Any, target: Any, state: HMCState) -> Trajectory:
        (momentum, uniform), chart = noise, Chart(target, state.position)
        metric = self.get_metric()
        step_size, num_steps = self.get_step_size(momentum), self._length(state.count, self.jitter)
        path = Integrator(chart, metric, step_size, _kick)
        first = path.depart(launch(metric, state, momentum))
        judge = functools.partial(self._judge, uniform, state, path, num_steps, None)
        return Trajectory(first, path.step, judge, num_steps - 1)

    def tuning(self) -> Tuning:
        return Tuning(
            acceptance=0.8,
            step_power=0.25,
            metric=True,
            trajectory=True,
            coordinates=True,
            pace=(1.5, 0),
        )


def _kick(momentum: Array, force: Array, time: Array) -> tuple[Array, int]:
    return momentum + time * force, 0
