"""The leapfrog integrator for H = −log π(x) + ½‖p‖², with p in whitened coordinates."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.chart import Chart
from jaxmc.mcmc.mechanics.metrics import Metric
from jaxmc.mcmc.mechanics.point import Point

DIVERGENCE = 1000.0
"""A trajectory has diverged when its energy has risen by this much."""


class Phase(NamedTuple):
    """A point of a trajectory. `force` is the gradient in whitened coordinates."""

    vector: Array
    momentum: Array
    logdensity: Array
    gradient: Array
    force: Array

    @property
    def kinetic(self) -> Array:
        return 0.5 * jnp.sum(self.momentum**2)

    def to_point(self, chart: Chart) -> Point:
        return Point(chart.to_position(self.vector), self.vector, self.logdensity, self.gradient)


def launch(metric: Metric, point: Any, momentum: Array) -> Phase:
    """The start of a trajectory, at a `Point` or anything with its vector, density and gradient."""
    force = metric.whiten_gradient(point.gradient)
    return Phase(point.vector, momentum, point.logdensity, point.gradient, force)


def leapfrog(
    chart: Chart, metric: Metric, step_size: Array, phase: Phase, near_normal: Any = None
) -> Phase:
    """One step, for one gradient. A negative step size runs backwards in time.

    With a drift of h/(1 + h²/4), a whitened normal law's orbit is followed exactly, through an
    angle of 2·arctan(h/2). That is the kick-rotate-kick splitting of Shahbaba and others (2014),
    preconditioned as by Casas, Sanz-Serna and Shaw (2022), in a form that needs no centre.
    """
    time = step_size if near_normal is None else step_size / (1 + near_normal * step_size**2 / 4)
    phase = phase._replace(momentum=phase.momentum + step_size / 2 * phase.force)
    phase = drift(chart, metric, time, phase)
    return phase._replace(momentum=phase.momentum + step_size / 2 * phase.force)


def drift(chart: Chart, metric: Metric, time: Array, phase: Phase) -> Phase:
    """Move along the momentum, and evaluate the target there."""
    vector = phase.vector + time * metric.color(phase.momentum)
    return _evaluate(chart, metric, vector, phase.momentum)


class Flight(NamedTuple):
    """A trajectory between two gradients. It holds no more than the next one needs."""

    vector: Array
    momentum: Array
    heat: Any  # the energy that the kicks took up, and that the momentum does not show
    first_kinetic: Array


class Integrator(NamedTuple):
    """Leapfrog steps in a row, with the two half kicks between them merged into one.

    `kick(momentum, force, time)` gives the new momentum, and the heat. `kinetic` is as in `Phase`.
    """

    chart: Chart
    metric: Metric
    step_size: Array
    kick: Callable[[Array, Array, Array], tuple[Array, Any]]
    kinetic: Callable[[Phase], Array] = operator.attrgetter("kinetic")

    def depart(self, start: Phase) -> Flight:
        """Half a kick, and a drift."""
        momentum, heat = self.kick(start.momentum, start.force, self.step_size / 2)
        return Flight(self._drifted(start.vector, momentum), momentum, heat, self.kinetic(start))

    def step(self, flight: Flight) -> Flight:
        """A gradient, a whole kick and a drift. The density itself is not computed."""
        momentum, heat = self.kick(flight.momentum, self._at(flight).force, self.step_size)
        vector = self._drifted(flight.vector, momentum)
        return flight._replace(vector=vector, momentum=momentum, heat=flight.heat + heat)

    def land(self, flight: Flight) -> tuple[Phase, Any]:
        """A gradient, and half a kick. Returns the end, and the heat of the whole trajectory."""
        end = self._at(flight)
        momentum, heat = self.kick(flight.momentum, end.force, self.step_size / 2)
        return end._replace(momentum=momentum), flight.heat + heat

    def _at(self, flight: Flight) -> Phase:
        return _evaluate(self.chart, self.metric, flight.vector, flight.momentum)

    def _drifted(self, vector: Array, momentum: Array) -> Array:
        return vector + self.step_size * self.metric.color(momentum[: len(vector)])


def _evaluate(chart: Chart, metric: Metric, vector: Array, momentum: Array) -> Phase:
    logdensity, gradient = chart.value_and_gradient(vector)
    return Phase(vector, momentum, logdensity, gradient, metric.whiten_gradient(gradient))
