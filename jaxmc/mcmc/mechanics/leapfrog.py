"""The leapfrog integrator for H = −log π(x) + ½‖p‖², with p in whitened coordinates."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.chart import Chart
from jaxmc.mcmc.mechanics.coordinates import Coordinates
from jaxmc.mcmc.mechanics.metrics import Metric
from jaxmc.mcmc.mechanics.point import Point

DIVERGENCE = 1000.0
"""A trajectory has diverged when its energy has risen by this much."""


class Phase(NamedTuple):
    """A point of a trajectory. `force` is the gradient in whitened coordinates.

    Under a change of coordinates the point that moves is `latent`, and `vector` is its image.
    """

    vector: Array
    momentum: Array
    logdensity: Array
    gradient: Array
    force: Array
    latent: Any = None
    log_jacobian: Any = None

    @property
    def kinetic(self) -> Array:
        """H + log π(x), which includes the log Jacobian of any change of coordinates."""
        kinetic = 0.5 * jnp.sum(self.momentum**2)
        return kinetic if self.latent is None else kinetic - self.log_jacobian

    @property
    def place(self) -> Array:
        """The point that moves."""
        return self.vector if self.latent is None else self.latent

    def to_point(self, chart: Chart) -> Point:
        return Point(chart.to_position(self.vector), self.vector, self.logdensity, self.gradient)


def launch(
    metric: Metric, point: Any, momentum: Array, coordinates: Coordinates | None = None
) -> Phase:
    """The start of a trajectory, at a `Point` or anything with its vector, density and gradient."""
    latent, image = coordinates.invert(jnp.asarray(point.vector)) if coordinates else (None, None)
    phase = Phase(point.vector, momentum, point.logdensity, point.gradient, momentum, latent)
    return _with_force(phase, metric, coordinates, image)


def leapfrog(
    chart: Chart,
    metric: Metric,
    step_size: Array,
    phase: Phase,
    coordinates: Coordinates | None = None,
    near_normal: Any = None,
) -> Phase:
    """One step, for one gradient. A negative step size runs backwards in time.

    With a drift of h/(1 + h²/4), a whitened normal law's orbit is followed exactly, through an
    angle of 2·arctan(h/2). That is the kick-rotate-kick splitting of Shahbaba and others (2014),
    preconditioned as by Casas, Sanz-Serna and Shaw (2022), in a form that needs no centre.
    """
    time = step_size if near_normal is None else step_size / (1 + near_normal * step_size**2 / 4)
    phase = phase._replace(momentum=phase.momentum + step_size / 2 * phase.force)
    phase = drift(chart, metric, time, phase, coordinates)
    return phase._replace(momentum=phase.momentum + step_size / 2 * phase.force)


def drift(
    chart: Chart, metric: Metric, time: Array, phase: Phase, coordinates: Coordinates | None
) -> Phase:
    """Move along the momentum, and evaluate the target there."""
    place = phase.place + time * metric.color(phase.momentum)
    return _evaluate(chart, metric, place, phase.momentum, coordinates)


class Flight(NamedTuple):
    """A trajectory between two gradients. It holds no more than the next one needs."""

    place: Array
    momentum: Array
    heat: Any  # the energy that the kicks took up, and that the momentum does not show
    first_kinetic: Array


class Integrator(NamedTuple):
    """Leapfrog steps in a row, with the two half kicks between them merged into one.

    `kick(momentum, force, time)` gives the new momentum, and the heat. `kinetic` is as in `Phase`.
    """

    chart: Chart
    metric: Metric
    coordinates: Coordinates | None
    step_size: Array
    kick: Callable[[Array, Array, Array], tuple[Array, Any]]
    kinetic: Callable[[Phase], Array] = operator.attrgetter("kinetic")

    def depart(self, start: Phase) -> Flight:
        """Half a kick, and a drift."""
        momentum, heat = self.kick(start.momentum, start.force, self.step_size / 2)
        return Flight(self._drifted(start.place, momentum), momentum, heat, self.kinetic(start))

    def leap(self, flight: Flight) -> Flight:
        """A gradient, a whole kick and a drift. The density itself is not computed."""
        momentum, heat = self.kick(flight.momentum, self._at(flight).force, self.step_size)
        place = self._drifted(flight.place, momentum)
        return flight._replace(place=place, momentum=momentum, heat=flight.heat + heat)

    def land(self, flight: Flight) -> tuple[Phase, Any]:
        """A gradient, and half a kick. Returns the end, and the heat of the whole trajectory."""
        end = self._at(flight)
        momentum, heat = self.kick(flight.momentum, end.force, self.step_size / 2)
        return end._replace(momentum=momentum), flight.heat + heat

    def _at(self, flight: Flight) -> Phase:
        return _evaluate(self.chart, self.metric, flight.place, flight.momentum, self.coordinates)

    def _drifted(self, place: Array, momentum: Array) -> Array:
        return place + self.step_size * self.metric.color(momentum[: len(place)])


def _evaluate(
    chart: Chart, metric: Metric, place: Array, momentum: Array, coordinates: Coordinates | None
) -> Phase:
    latent, image = (place, coordinates.apply(place)) if coordinates else (None, None)
    vector = image.vector if image else place
    logdensity, gradient = chart.value_and_gradient(vector)
    phase = Phase(vector, momentum, logdensity, gradient, gradient, latent)
    return _with_force(phase, metric, coordinates, image)


def _with_force(phase: Phase, metric: Metric, coordinates: Any, image: Any) -> Phase:
    if coordinates is None:
        return phase._replace(force=metric.whiten_gradient(phase.gradient))
    force = metric.whiten_gradient(coordinates.pull_back(phase.latent, image, phase.gradient))
    return phase._replace(force=force, log_jacobian=image.log_jacobian)
