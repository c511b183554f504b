"""Before a chain's first step: climb towards the bulk, and measure the curvature there.

The measurement is a cloud of probes. It stands in for a first window of draws, and on a Gaussian
the metric fitted to it is the inverse Hessian. Differences of gradients over about one standard
deviation need no second derivatives, and are not misled by a flat or a pointed top.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.adapt.climb import Climb, Spot
from jaxmc.adapt.metric_fit import largest_scale
from jaxmc.core.chart import Chart
from jaxmc.core.devices import alike
from jaxmc.core.pytree import select, zeros_like
from jaxmc.mcmc.mechanics.accept import all_finite

_STAGES = 7  # of 1, 2, 4, …, 64 evaluations
_BLURRED_STAGES, _BLURRED_LENGTH = 8, 16  # the blur follows the scales from stage to stage
_PROBES_PER_ROUND = 3
_FASTEST_GROWTH = 30.0
_LARGEST_BEND, _ATTEMPTS = 4.0, 6  # for each coordinate; 1 is typical of a draw
_CONVERGED = 0.01  # nats gained in a stage
_EARLIER_MUST_WIN_BY = 3.0  # nats


class Survey(NamedTuple):
    start: Array
    vectors: Array
    gradients: Array | None
    logdensity: Array
    converged: Array
    num_gradients: Array


class _Progress(NamedTuple):
    stage: Array
    climb: Climb
    scales: Array
    first_scales: Array
    best: tuple[Spot, Array, Array]  # with its scales, and whether the climb had converged
    best_mass: Array
    cloud: Spot
    work: Array
    done: Array


def with_gradients(key: Array, chart: Chart, vector: Array, num_probes: int) -> Survey:
    """Climb by L-BFGS, and stop at the stage with the most mass around it.

    The highest point can be useless: in a funnel it is a spike that holds no mass. So after each
    stage we estimate the local mass, density times volume, and may prefer an earlier stage. A climb
    that finds no top is followed by a blurred one from the start, which no funnel can draw in.
    """
    zero, no = jnp.zeros_like(vector), jnp.bool_(False)
    lowest = jnp.full((), -jnp.inf, jax.eval_shape(chart.value_and_gradient, vector)[0].dtype)
    origin, magnitude = Spot(vector, lowest, zero), magnitude_of(vector)

    patterns = np.random.default_rng(0).choice(
        np.array([-1, 1], np.int8), (_BLURRED_STAGES, vector.size)
    )

    def stage(carry: _Progress) -> _Progress:
        """Climb and measure. One more pass, which only measures, gives the cloud."""
        climb, index = carry.climb, carry.stage
        last = ((index <= _STAGES) & climb.converged) | (index == _STAGES + _BLURRED_STAGES)
        blurred = ~last & (index >= _STAGES)
        spot, scales = select(
            index == _STAGES, (origin, carry.first_scales), (climb.spot, carry.scales)
        )
        signs = jnp.asarray(patterns)[index % _BLURRED_STAGES].astype(scales.dtype)
        afresh = Climb.start(spot, scales, signs * jnp.minimum(scales, magnitude))
        climb, before = select(blurred, afresh, climb), climb.spot.logdensity
        length = jnp.where(last, 0, jnp.where(blurred, _BLURRED_LENGTH, 1 << index))
        climb = lax.fori_loop(0, length, lambda _, climb: climb.trial(chart), climb)
        # Early stages may be spent on backtracking alone, which is no sign of convergence.
        no_gain = (index >= 4) & (climb.spot.logdensity - before < _CONVERGED)
        climb = climb._replace(converged=~blurred & ((climb.converged & (index >= 1)) | no_gain))

        spot, scales = select(last, (carry.best[0], carry.best[1] / 2), (climb.spot, scales))
        fewest, count = jnp.where(last, 1, 2), jnp.where(last, num_probes, _PROBES_PER_ROUND)
        # The first guess at a scale may be off by any number of digits.
        most = jnp.where(index == 0, _most_rounds(vector) // 2, fewest)
        rounds, scales, cloud, _ = lax.while_loop(
            lambda c: (c[0] < fewest) | (c[3] & (c[0] < most)),
            lambda c: (c[0] + 1, *_rescale(key, chart, spot, c[1], c[2], count)),
            (jnp.int32(0), scales, carry.cloud, no),
        )
        mass = spot.logdensity + jnp.sum(jnp.log(scales)) + blurred * vector.size / 2
        margin = _EARLIER_MUST_WIN_BY + blurred * math.sqrt(vector.size)
        better = ~last & ((index == 0) | (mass > carry.best_mass - margin))
        return _Progress(
            stage=index + 1,
            climb=climb,
            scales=scales,
            first_scales=jnp.where(index == 0, scales, carry.first_scales),
            best=select(better, (spot, scales, climb.converged), carry.best),
            best_mass=jnp.fmax(mass, carry.best_mass).astype(carry.best_mass.dtype),
            cloud=cloud,
            work=(carry.work + length * climb.cost + rounds * count).astype(jnp.int32),
            done=last,
        )

    climb, scales, none = Climb.start(origin, zero + 1, zero), 0.01 * magnitude, jnp.int32(0)
    cloud, best = zeros_like(origin, (num_probes,)), (origin, scales, no)
    first = _Progress(none, climb, scales, scales, best, lowest + zero[0], cloud, none, no)
    end = lax.while_loop(lambda carry: ~carry.done, stage, first)
    (spot, _, converged), cloud = end.best, end.cloud

    # The top itself is far from the typical set in high dimensions, so we start beside it.
    near = cloud.logdensity[0] > spot.logdensity - vector.size - 10
    start = jnp.where(near, cloud.vector[0], spot.vector)
    return Survey(start, cloud.vector, cloud.gradient, spot.logdensity, converged, end.work)


def without_gradients(key: Array, chart: Chart, vector: Array, num_probes: int) -> Survey:
    """Stay put, and find for each coordinate the span over which the log density bends by 1."""
    level = chart.logdensity(vector)

    def scale_of(coordinate: Array) -> Array:
        axis = (jnp.arange(vector.size) == coordinate).astype(vector.dtype)

        def refine(carry: Any) -> Any:
            count, scale, _ = carry
            signs = jnp.array([-1, 1], vector.dtype)
            sides = lax.map(lambda sign: chart.logdensity(vector + sign * scale * axis), signs)
            bend = jnp.abs(jnp.sum(sides - level)).astype(vector.dtype)
            factor = jnp.where(jnp.isfinite(bend), jnp.clip(lax.rsqrt(bend), 0.01, 10), 0.25)
            return count + 1, scale * factor, jnp.abs(jnp.log(factor)) < 0.5

        first, most = (0, magnitude_of(vector[coordinate]), jnp.bool_(False)), _most_rounds(vector)
        return lax.while_loop(lambda carry: (carry[0] < most) & ~carry[2], refine, first)[1]

    scales = lax.map(scale_of, jnp.arange(vector.size))
    cloud = vector + scales * noise.normal(key, (num_probes, vector.size), vector.dtype)
    return Survey(vector, cloud, None, level, jnp.bool_(False), jnp.int32(0))


def magnitude_of(vector: Array) -> Array:
    """A size for each coordinate: at least 1, unless it is so small as to suggest other units."""
    size = jnp.abs(vector)
    return jnp.where(
        (size > 1 / largest_scale(size.dtype)) & (size < 1e-6), size, jnp.maximum(size, 1)
    )


def _most_rounds(vector: Array) -> int:
    """Enough to reach any scale that the type allows, at a digit a round."""
    return round(math.log10(largest_scale(vector.dtype)))


def _rescale(
    key: Array, chart: Chart, spot: Spot, scales: Array, cloud: Spot, count: Any
) -> tuple[Array, Spot, Array]:
    """One round of σ² ← σ / rms(change in gradient), over shifts of about ±σ in each coordinate.

    The probes overwrite the first `count` rows of the cloud. The flag says that some scale was
    still far off.
    """

    def add_probe(index: Array, carry: tuple[Array, Spot]) -> tuple[Array, Spot]:
        coins = _coins(key, index, scales)
        # If all went downhill on a straight slope, as a Laplace law has, they would meet no bend.
        uphill = (index == 0) & (count == _PROBES_PER_ROUND) & (spot.gradient != 0)
        coins = jnp.where(uphill, jnp.abs(coins) * jnp.sign(spot.gradient), coins)
        there, share = _probe(chart, spot, scales * (coins + jnp.sign(coins) / 2))
        change = scales * (there.gradient - spot.gradient) / share
        there = select(all_finite(there), there, spot)
        rows = jax.tree.map(
            lambda a, x: lax.dynamic_update_index_in_dim(*alike(a, x), index, 0), carry[1], there
        )
        return carry[0] + change**2, rows

    total, cloud = lax.fori_loop(0, count, add_probe, (jnp.zeros_like(scales), cloud))
    factor = jnp.clip(lax.rsqrt(jnp.sqrt(total / _PROBES_PER_ROUND)), 1e-4, _FASTEST_GROWTH)
    # A shift that is lost in rounding would read as a flat direction.
    resolution = 64 * jnp.finfo(scales.dtype).eps * jnp.abs(spot.vector)
    new = jnp.maximum(scales * jnp.where(jnp.isfinite(total), factor, 0.1), resolution)
    return new, cloud, jnp.any(jnp.abs(jnp.log(new / scales)) > 2)


def _coins(key: Array, index: Any, like: Array) -> Array:
    places = index * like.size + jnp.arange(like.size)
    return (2 * noise.uniform_at(key, places, jnp.float32) - 1).astype(like.dtype)


def _probe(chart: Chart, spot: Spot, shift: Array) -> tuple[Spot, Array]:
    """Visit a share of a shift, small enough that the target bends no more than over a few σ.

    One visit to an exponential wall would outweigh all the others.
    """
    limit = _LARGEST_BEND * shift.size

    def attempt(carry: Any) -> Any:
        count, _, share, excess = carry
        share *= jnp.where(count == 0, 1, jnp.clip(0.7 * lax.rsqrt(excess), 0.05, 0.5))
        vector = spot.vector + share * shift
        there = Spot(vector, *chart.value_and_gradient(vector))
        bend = jnp.abs(jnp.sum((there.gradient - spot.gradient) * share * shift))
        # Beyond a narrow peak the gradient is gentle again, and only the fall shows the peak.
        expected = spot.logdensity + jnp.sum(spot.gradient * share * shift)
        rounding = 64 * jnp.finfo(expected.dtype).eps * jnp.abs(spot.logdensity)
        bend = jnp.fmax(bend, expected - there.logdensity - rounding).astype(bend.dtype)
        return count + 1, there, share, jnp.where(all_finite(there), bend / limit, 16)

    one = jnp.ones((), shift.dtype)
    _, there, share, _ = lax.while_loop(
        lambda carry: (carry[0] < _ATTEMPTS) & (carry[3] > 1), attempt, (0, spot, one, 2 * one)
    )
    return there, share
