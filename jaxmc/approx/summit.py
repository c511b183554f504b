"""A mode to full precision, and the curvature there.

Each round climbs by L-BFGS in the frame that the last Hessian whitens, and then takes the Hessian
in that frame. So scales of any size, and correlations beyond what floats resolve at once, are
learned in a few rounds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._lbfgs import LBFGS, Frame
from jaxmc.core.chart import magnitude_of
from jaxmc.core.control import iterate
from jaxmc.core.pooled import in_blocks
from jaxmc.core.products import matmul
from jaxmc.core.pytree import select
from jaxmc.mcmc.mechanics.metrics import DenseMetric

_MOST_ROUNDS, _MOST_TRIALS, _MOST_PROBES = 16, 200, 8
_NEAR, _PROGRESS = 1e-2, 1e-3  # nats: where Newton's step needs no check, and a gain that counts
_FASTEST_GROWTH = 1e3
_MISFIT = 16  # how far the fall over one standard deviation may be from a half, as a factor
_SIDESTEP = 0.1  # standard deviations, off a saddle


class Summit(NamedTuple):
    """A top, and a factor of the inverse curvature there.

    Attributes:
        flat: For each column of the factor, whether the curvature was no guide to the width.
        remaining: Twice the gain that Newton's step promises.
        met_saddle: Whether the climb once stood still where the density curves upwards.
    """

    centre: Array
    factor: Array
    logdensity: Array
    flat: Array
    remaining: Array
    met_saddle: Array

    @property
    def converged(self) -> Array:
        return self.remaining < _NEAR


class _Round(NamedTuple):
    summit: Summit
    next_step: Array
    count: Any = 0
    num_idle: Any = 0
    done: Any = False


def find_summit(chart: Any, vector: Array, batch_size: int) -> Summit:
    """Climb from a point. `batch_size` evaluations of the chart fit in memory at once."""
    zero, eps = jnp.zeros_like(vector), jnp.finfo(vector.dtype).eps
    tolerance = 100 * eps

    def improve(last: _Round) -> _Round:
        old = last.summit
        frame = frame_of(chart, old.centre, old.factor)
        top = LBFGS.at(frame, last.next_step).run(frame, _MOST_TRIALS, tolerance)[0].point
        axes, bends = _principal_axes(curvature(frame, top.vector, batch_size))
        frame = frame_of(chart, frame.place(top.vector), matmul(old.factor, axes))
        widths, flat = _widths(frame, top.logdensity, bends, batch_size)

        slope = matmul(top.gradient, axes) * widths
        remaining = jnp.sum(slope**2)
        is_near, is_saddle = remaining < _NEAR, flat[0] & (bends[0] * widths[0] ** 2 < -1)
        step = jnp.where(is_near & ~flat, slope, 0).at[0].add(_SIDESTEP * is_saddle)
        met_saddle = old.met_saddle | (is_near & is_saddle)
        factor = frame.metric.factor * widths
        new = Summit(frame.centre, factor, top.logdensity, flat, remaining, met_saddle)

        gained = top.logdensity - old.logdensity > _PROGRESS + 4 * eps * jnp.abs(top.logdensity)
        num_idle = jnp.where(gained, 0, last.num_idle + 1)
        whitened = jnp.all(jnp.abs(jnp.log(jnp.sum((axes * widths) ** 2, 0))) < 1)
        done = (whitened & ~flat.any() & (remaining < tolerance)) | (num_idle >= 2)
        done |= ~jnp.isfinite(top.logdensity + remaining)
        # On a ridge one width grows in every round, until rounding swamps the others.
        swamped = (last.count > 0) & flat.any() & _is_singular(factor)
        return _Round(select(swamped, old, new), step, last.count + 1, num_idle, done | swamped)

    lowest = LBFGS.at(chart, vector).point.logdensity - jnp.inf
    factor, no = jnp.diag(magnitude_of(vector)), jnp.bool_(False)
    first = _Round(Summit(vector, factor, lowest, zero > 0, zero[0], no), zero)
    return iterate(lambda last: ~last.done & (last.count < _MOST_ROUNDS), improve, first).summit


def frame_of(chart: Any, centre: Array, factor: Array) -> Frame:
    return Frame(chart, centre, DenseMetric.from_factor(factor, None))  # type: ignore[arg-type]


def curvature(frame: Frame, whitened: Array, batch_size: int) -> Array:
    """Minus the Hessian."""
    _, turn = jax.linearize(lambda z: frame.value_and_gradient(z)[1], whitened)
    rows = in_blocks(turn, jnp.eye(len(whitened), dtype=whitened.dtype), batch_size)
    return -(rows + rows.T) / 2


def _is_singular(factor: Array) -> Array:
    """To working precision, whatever the units of the coordinates."""
    root = jnp.linalg.qr(factor.T / jnp.linalg.norm(factor, axis=1), mode="r")
    return abs(jnp.diag(root)).min() < 4 * jnp.finfo(factor.dtype).eps


def _principal_axes(matrix: Array) -> tuple[Array, Array]:
    """Columns that make the curvature diagonal, and that diagonal. What rounding hides is 0."""
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    units = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diag(matrix)), _FASTEST_GROWTH**-2))
    bends, axes = jnp.linalg.eigh(units[:, None] * matrix * units)
    rounding = 8 * jnp.finfo(bends.dtype).eps * jnp.maximum(jnp.max(jnp.abs(bends)), 1)
    axes, bends = units[:, None] * axes, jnp.where(jnp.abs(bends) > rounding, bends, 0)
    lengths = jnp.linalg.norm(axes, axis=0)
    return axes / lengths, bends / lengths**2


def _widths(frame: Frame, level: Array, bends: Array, batch_size: int) -> tuple[Array, Array]:
    """A standard deviation along each axis, and whether the curvature failed to give it.

    Where it fails, the width is that over which the log density falls by a half.
    """
    signs = jnp.array([-1, 1], bends.dtype)[:, None, None]
    rounding = 4 * jnp.finfo(level.dtype).eps * jnp.abs(level)

    def probe(carry: Any) -> Any:
        count, widths, flat, _ = carry
        points = frame.centre + signs * (frame.metric.factor * widths).T
        levels = in_blocks(frame.chart.logdensity, points.reshape(-1, len(bends)), batch_size)
        falls = 2 * jnp.where(jnp.isnan(levels), jnp.inf, level - levels).reshape(2, -1)
        least, most = falls.min(0) - rounding, falls.max(0) + rounding
        flat |= (count == 0) & ((least > _MISFIT) | (most < 1 / _MISFIT))
        # A cube root, since the density may fall as a line, a parabola or a quartic.
        factor = jnp.clip(jnp.maximum(falls.mean(0), 0) ** (-1 / 3), 0.1, 10)
        new = jnp.minimum(jnp.where(flat, widths * factor, widths), _FASTEST_GROWTH)
        return count + 1, new.astype(widths.dtype), flat, jnp.abs(jnp.log(new / widths)).max()

    guess = jnp.where(bends == 0, 1, jnp.minimum(lax.rsqrt(jnp.abs(bends)), _FASTEST_GROWTH))
    _, widths, flat, _ = lax.while_loop(
        lambda carry: (carry[0] < _MOST_PROBES) & (carry[3] > 0.1),
        probe,
        (0, guess, bends <= 0, jnp.ones((), jnp.result_type(level, bends))),
    )
    return widths, flat
