"""Initialise a chain from a mode and its curvature.

The curvature is measured by a cloud of probes. They stand in for a first window of draws, and on a
normal law the metric that is fitted to them is the inverse Hessian. Differences of gradients over
about one standard deviation need no second derivatives, and a flat or pointed top misleads none.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._lbfgs import LBFGS, Iterate
from jaxmc.adapt.stragglers import NEGLIGIBLE
from jaxmc.core.chart import Chart, largest_scale, magnitude_of
from jaxmc.core.control import iterate
from jaxmc.core.devices import alike
from jaxmc.core.pytree import cast_like, select, zeros_like

_STAGES = 7  # of 1, 2, 4, …, 64 trials of L-BFGS. As many again, and one more, may be blurred.
_BLURRED_LENGTH = 16  # the trials of such a stage. The blur follows the scales from stage to stage.
_PROBES_PER_ROUND = 3
LARGEST_BEND, _ATTEMPTS = 4.0, 6  # for each coordinate, where 1 is typical of a draw


class Probes(NamedTuple):
    """Where a chain should start, and points near there with their gradients."""

    start: Array
    vectors: Array
    gradients: Array | None
    logdensity: Array
    converged: Array
    num_gradients: Array


class _Scales(NamedTuple):
    """Rounds of σ² ← σ / rms(change in gradient), over shifts of about ±σ in each coordinate."""

    scales: Array
    cloud: Iterate  # the probes of the latest round
    rounds: Any = 0
    far_off: Any = False  # whether the last round changed some scale by a large factor
    total: Any = 0.0  # of the squared changes in this round
    index: Any = 0  # of the probe that is under way
    attempts: Any = 0
    share: Any = 1.0  # of its shift, that the next attempt takes

    def shift(self, uniforms: Array, centre: Iterate, count: Array) -> Array:
        signed = uniforms[jnp.uint32(self.index)]
        # If all went downhill on a straight slope, as a Laplace law has, they would meet no bend.
        uphill = (self.index == 0) & (count == _PROBES_PER_ROUND) & (centre.gradient != 0)
        signed = jnp.where(uphill, jnp.abs(signed) * jnp.sign(centre.gradient), signed)
        return self.share * self.scales * (signed + jnp.sign(signed) / 2)

    def after(self, centre: Iterate, there: Iterate, count: Array) -> "_Scales":
        """A probe is tried again, nearer, if the target bends more than it would over a few σ.

        One visit to an exponential wall would outweigh all the others.
        """
        shift, eps = there.vector - centre.vector, 64 * jnp.finfo(self.scales.dtype).eps
        bend = jnp.abs(jnp.sum((there.gradient - centre.gradient) * shift))
        # Beyond a narrow peak the gradient is gentle again, and only the fall shows the peak.
        fall = centre.logdensity + jnp.sum(centre.gradient * shift) - there.logdensity
        bend = jnp.fmax(bend, fall - eps * jnp.abs(centre.logdensity))
        excess = jnp.where(there.is_finite, bend / (LARGEST_BEND * shift.size), 16)
        share = self.share * jnp.clip(0.7 * lax.rsqrt(excess), 0.05, 0.5)
        again = (excess > 1) & (self.attempts + 1 < _ATTEMPTS)

        cloud = jax.tree.map(
            lambda rows, x: lax.dynamic_update_index_in_dim(*alike(rows, x), self.index, 0),
            *(self.cloud, select(there.is_finite, there, centre)),
        )
        total = self.total + (self.scales * (there.gradient - centre.gradient) / self.share) ** 2
        factor = jnp.clip((total / _PROBES_PER_ROUND) ** -0.25, 1e-4, 30)
        # A shift that is lost in rounding would read as a flat direction.
        scales = self.scales * jnp.where(jnp.isfinite(total), factor, 0.1)
        scales = jnp.maximum(scales, eps * jnp.abs(centre.vector))
        far_off = jnp.any(jnp.abs(jnp.log(scales / self.scales)) > 2)

        nearer = self._replace(cloud=cloud, attempts=self.attempts + 1, share=share)
        next_probe = _Scales(self.scales, cloud, self.rounds, self.far_off, total, self.index + 1)
        next_round = _Scales(scales, cloud, self.rounds + 1, far_off)
        return select(again, nearer, select(self.index + 1 < count, next_probe, next_round))


class _Progress(NamedTuple):
    stage: Any
    search: LBFGS
    scales: Array
    first_scales: Array
    best: tuple[Iterate, Array, Array]  # with its scales, and whether the search had converged
    best_mass: Array
    cloud: Iterate
    work: Any
    done: Any


def at_mode(key: Array, chart: Chart, vector: Array, num_probes: int) -> Probes:
    """Go uphill by L-BFGS, and stop at the stage with the most mass around it.

    The highest point can be useless: in a funnel it is a spike that holds no mass. So after each
    stage we estimate the local mass, density times volume, and may prefer an earlier stage. A
    search that finds no top starts again on a blurred density, where no funnel can draw it in.
    """
    zero, no = jnp.zeros_like(vector), jnp.bool_(False)
    lowest = jnp.full((), -jnp.inf, jax.eval_shape(chart.value_and_gradient, vector)[0].dtype)
    origin, magnitude = Iterate(vector, lowest, zero), magnitude_of(vector)
    shape = max(num_probes, _STAGES + 1), vector.size
    uniforms = jax.random.uniform(key, shape, jnp.float32, -1, 1).astype(vector.dtype)

    def stage(carry: _Progress) -> _Progress:
        """Go uphill and measure. One more stage, which only measures, gives the cloud."""
        search, index = carry.search, carry.stage
        last = ((index <= _STAGES) & search.converged) | (index == 2 * _STAGES + 1)
        blurred = ~last & (index >= _STAGES)
        start = search.point, carry.scales
        point, scales = select(index == _STAGES, (origin, carry.first_scales), start)
        row = lax.rem(jnp.uint32(index), np.uint32(len(uniforms)))
        blur = jnp.sign(uniforms[row]) * jnp.minimum(scales, magnitude)
        search = select(blurred, LBFGS.start(point, scales, blur), search)
        point, scales = select(last, (carry.best[0], carry.best[1] / 2), (search.point, scales))

        trials = jnp.where(last, 0, jnp.where(blurred, _BLURRED_LENGTH, 1 << index))
        fewest, count = 2 - last, jnp.where(last, num_probes, _PROBES_PER_ROUND)
        # The first guess at a scale may be off by any number of digits.
        rounds = fewest, jnp.where(index == 0, _most_rounds(vector) // 2, fewest)
        first = search._replace(point=point), _Scales(scales, carry.cloud, total=zero)
        search, found, work = _move_and_measure(chart, *first, trials, rounds, count, uniforms)

        # Early stages may be spent on backtracking alone, which is no sign of convergence.
        no_gain = (index >= 4) & (search.point.logdensity - point.logdensity < 0.01)
        converged = ~blurred & ((search.converged & (index >= 1)) | no_gain)
        mass = search.point.logdensity + jnp.sum(jnp.log(found.scales)) + blurred * vector.size / 2
        margin = NEGLIGIBLE + blurred * math.sqrt(vector.size)
        better = ~last & ((index == 0) | (mass > carry.best_mass - margin))
        return _Progress(
            stage=index + 1,
            search=search._replace(converged=converged),
            scales=found.scales,
            first_scales=jnp.where(index == 0, found.scales, carry.first_scales),
            best=select(better, (search.point, found.scales, converged), carry.best),
            best_mass=jnp.fmax(mass, carry.best_mass),
            cloud=found.cloud,
            work=carry.work + work,
            done=last,
        )

    search, scales = LBFGS.start(origin, zero + 1, zero), 0.01 * magnitude
    cloud, best = zeros_like(origin, (num_probes,)), (origin, scales, no)
    first = _Progress(jnp.int32(0), search, scales, scales, best, lowest + zero[0], cloud, 0, no)
    end = iterate(lambda carry: ~carry.done, stage, first)
    (top, _, converged), cloud = end.best, end.cloud

    # The top itself is far from the typical set in high dimensions, so we start beside it.
    near = cloud.logdensity[0] > top.logdensity - vector.size - 10
    start = jnp.where(near, cloud.vector[0], top.vector)
    return Probes(start, cloud.vector, cloud.gradient, top.logdensity, converged, end.work)


def _move_and_measure(
    chart: Chart,
    search: LBFGS,
    scales: _Scales,
    trials: Array,
    rounds: tuple[Array, Array],
    count: Array,
    uniforms: Array,
) -> tuple[LBFGS, _Scales, Array]:
    """So many trials, and then the fewest to the most `rounds` of `count` probes.

    They share one loop, so that the program holds the target once. A blurred trial is the mean of
    two evaluations, the first of which is kept as `half`. The last result counts the evaluations.
    """
    sides = search.cost

    def evaluate(carry: Any) -> Any:
        work, search, half, scales = carry
        moving, second = work < trials * sides, (work & (sides - 1)) == 1
        trial = search.candidate + jnp.where(second, -search.blur, search.blur)
        probe = search.point.vector + scales.shift(uniforms, search.point, count)
        vector = jnp.where(moving, trial, probe)
        found = chart.value_and_gradient(vector)

        def conclude_trial() -> Any:
            mean = select(second, jax.tree.map(lambda a, b: a / 2 + b / 2, half, found), found)
            return search.after(Iterate(search.candidate, *mean)), scales

        def conclude_probe() -> Any:
            return search, cast_like(
                scales.after(search.point, Iterate(vector, *found), count), scales
            )

        branch = jnp.where(moving, second | (sides == 1), 2)
        search, scales = lax.switch(
            branch, [lambda: (search, scales), conclude_trial, conclude_probe]
        )
        return work + 1, search, found, scales

    def unfinished(carry: Any) -> Array:
        done = carry[3].rounds
        return (done < rounds[0]) | (carry[3].far_off & (done < rounds[1]))

    scales = scales._replace(share=jnp.ones((), uniforms.dtype))
    first = jnp.int32(0), search, tuple(search.point[1:]), scales
    work, search, _, scales = iterate(unfinished, evaluate, first)
    return search, scales, work


def along_axes(key: Array, chart: Chart, vector: Array, num_probes: int) -> Probes:
    """Stay put, and find for each coordinate the span over which the log density bends by 1."""
    value = chart.logdensity(vector)

    def scale_of(coordinate: Array) -> Array:
        axis = (jnp.arange(vector.size) == coordinate).astype(vector.dtype)

        def refine(carry: Any) -> Any:
            count, scale, _ = carry
            signs = jnp.array([-1, 1], vector.dtype)
            sides = lax.map(lambda sign: chart.logdensity(vector + sign * scale * axis), signs)
            bend = jnp.abs(jnp.sum(sides - value)).astype(vector.dtype)
            factor = jnp.where(jnp.isfinite(bend), jnp.clip(lax.rsqrt(bend), 0.01, 10), 0.25)
            return count + 1, scale * factor, jnp.abs(jnp.log(factor)) < 0.5

        first, most = (0, magnitude_of(vector[coordinate]), jnp.bool_(False)), _most_rounds(vector)
        return lax.while_loop(lambda carry: (carry[0] < most) & ~carry[2], refine, first)[1]

    scales = lax.map(scale_of, jnp.arange(vector.size))
    cloud = vector + scales * jax.random.normal(key, (num_probes, vector.size), vector.dtype)
    return Probes(vector, cloud, None, value, jnp.bool_(False), jnp.int32(0))


def _most_rounds(vector: Array) -> int:
    """Enough to reach any scale that the type allows, at a digit a round."""
    return round(math.log10(largest_scale(vector.dtype)))
