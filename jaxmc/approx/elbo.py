"""Gaussian variational inference, in rounds that each hold their draws fixed."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc._lbfgs import LBFGS
from jaxmc.adapt.metric_fit import LARGEST_FULL_RANK
from jaxmc.approx import shapes
from jaxmc.approx.fit import Fit, Judged, announce, judge
from jaxmc.approx.normal import Mixture, Normal
from jaxmc.approx.problem import Problem
from jaxmc.approx.shapes import Pairs
from jaxmc.core.chart import Chart, magnitude_of
from jaxmc.core.checks import as_count, check_memory, check_positive
from jaxmc.core.control import iterate
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, Struct, select
from jaxmc.core.untraceable import explained

_DEFAULT_RANK = 16
_FIRST_PAIRS, _MANY_PAIRS, _MOST_PAIRS, _PAIRS_AT_ONCE = 8, 256, 2**14, 8
_MOST_ROUNDS, _MOST_TRIALS, _MOST_TRIALS_BETWEEN_TURNS = 60, 200, 30
_MOST_SETBACKS, _LENIENCY = 5, 10
_FIRST_SCALE = 0.01
_RETREAT, _REACH = -1.0, 4.0  # logs of stretches
_UNSETTLED = (
    "The evidence lower bound had not settled when the rounds ran out. Check that the target is "
    "proper and that its bounds are declared as constraints, or raise tolerance."
)


@entry_point
@explained()
def variational(
    key: Array,
    target: Any,
    position: PyTree,
    *,
    rank: int | None = None,
    tolerance: Any = 1e-3,
    num_draws: int = 4000,
) -> Fit:
    """Fit the normal law q that maximises the evidence lower bound, E_q[log π − log q].

    A round fixes its draws, so that L-BFGS can climb the bound with no learning rate, and the next
    round has twice as many (Burroni, Domke and Sheldon 2024). Here a round climbs only in the mean
    and in a stretch along each axis. Between rounds, the axes turn to where q is most wrong.

    `log_evidence` has derivatives in the target's parameters, and the law refuses them.

    Args:
        key: A random key.
        target: A log density, or a `Target`.
        position: Where the search starts: any pytree.
        rank: The directions in which the covariance may depart from a diagonal. 0 gives a diagonal,
            and the dimension or more gives full rank. Unset, it is full up to 128 dimensions, and
            16 above.
        tolerance: It stops when a round gains fewer nats than this for each dimension.
        num_draws: The size of the importance sample that judges the fit.

    Returns:
        A fit, as `jaxmc.approx` describes.

    Examples:
        >>> precision = jnp.array([[4.0, 1.0], [1.0, 1.0]])
        >>> logdensity = lambda x: -x @ precision @ x / 2
        >>> fit = jaxmc.approx.variational(jax.random.key(0), logdensity, jnp.ones(2))
        >>> [round(variance, 2) for variance in fit.metric.variances.tolist()]
        [0.33, 1.33]
    """
    problem = Problem.of(key, target, position, num_draws)
    check_positive("tolerance", tolerance)
    dim = problem.chart.dim
    if rank is None:
        rank = dim if dim <= LARGEST_FULL_RANK else _DEFAULT_RANK
    rank = min(as_count("rank", rank, 0), dim)
    size = 16 * dim * rank * problem.chart.dtype.itemsize
    check_memory(f"A covariance of rank {rank:,}", size, "Lower rank.")
    return announce(problem, _variational(problem, tolerance, rank), smooth=False)


class _Bound(Struct):
    """The bound over fixed draws, as a function of a change to the normal law.

    `excess` is the slope in each stretch that the noise of these draws would cause, were the
    target the law itself. Cancelling it makes the fit to a normal target exact.
    """

    chart: Chart
    normal: Normal
    pairs: Pairs
    excess: Array

    @staticmethod
    def of(chart: Chart, normal: Normal, pairs: Pairs) -> "_Bound":
        def surprise(change: Array, whitened: Array) -> Array:
            moves = jax.vmap(shapes.changed(normal, change).metric.color)(whitened)
            return jnp.sum(jax.vmap(normal.metric.whiten)(moves) ** 2) / (2 * len(whitened))

        slopes = pairs.mean(functools.partial(jax.grad(surprise), shapes.no_change(normal)))
        return _Bound(chart, normal, pairs, slopes[chart.dim :] - 1)

    def law(self, change: Array) -> Normal:
        """The entropy resists a collapse only weakly, so one round's stretches are limited."""
        shift, stretches = jnp.split(change, [self.chart.dim])
        return shapes.changed(self.normal, jnp.append(shift, _REACH * jnp.tanh(stretches / _REACH)))

    def value_and_gradient(self, change: Array) -> tuple[Array, Array]:
        def bound(change: Array, whitened: Array) -> Array:
            law = self.law(change)
            levels = jax.vmap(lambda z: self.chart.logdensity(law.place(z)))(whitened)
            control = jnp.sum(self.excess * jnp.tanh(change[self.chart.dim :]))
            return jnp.mean(levels) + law.log_volume + control

        return self.pairs.mean(lambda z: jax.value_and_grad(bound)(change, jnp.vstack([z, -z])))


class _Round(NamedTuple):
    normal: Normal
    gain: Array
    num_pairs: Any = _FIRST_PAIRS
    count: Any = 0
    retreats: Any = 0  # failed rounds in a row
    setbacks: Any = 0  # failed rounds since the first that converged
    started: Any = False
    settled: Any = False


@functools.partial(jax.jit, static_argnums=2)
def _variational(problem: Problem, tolerance: Any, rank: int) -> Judged:
    frozen, tolerance = problem.frozen(), lax.stop_gradient(tolerance)
    chart, vector = frozen.chart, frozen.vector
    block = max(1, min(_PAIRS_AT_ONCE, problem.batch_size // 2)), chart.dim
    most_trials = _MOST_TRIALS_BETWEEN_TURNS if rank else _MOST_TRIALS

    def improve(last: _Round) -> _Round:
        normal = shapes.scaled(last.normal, _RETREAT * last.retreats)
        words = noise.key_words(noise.fold_in(problem.key, last.count))
        pairs = Pairs(words, last.num_pairs, block, chart.dtype)
        if rank:
            normal = shapes.turned(chart, normal, pairs, last.started)
        bound = _Bound.of(chart, normal, pairs if normal.is_dense else pairs.decorrelated())
        # While draws are few a climb is cheap, and may as well follow its flattest directions.
        precision = tolerance * chart.dim * (last.num_pairs / _MOST_PAIRS) ** 0.5 / 4
        climb, first = LBFGS.at(bound, shapes.no_change(normal)).run(bound, most_trials, precision)

        gain = climb.point.logdensity - first
        sound = jnp.isfinite(gain + climb.promise)  # a draw may have met an overflow, or a wall
        converged = sound & (climb.promise <= precision)
        # A few wrong directions among many add little to the gain, and need draws to be found.
        allowed = tolerance * jnp.where(last.num_pairs < _MANY_PAIRS, min(chart.dim, 10), chart.dim)
        return _Round(
            normal=select(sound, bound.law(climb.point.vector), last.normal),
            gain=jnp.where(sound, gain, jnp.inf),
            num_pairs=last.num_pairs * (1 + converged),
            count=last.count + 1,
            retreats=jnp.where(sound, 0, last.retreats + 1),
            setbacks=last.setbacks + (~sound & (last.num_pairs > _FIRST_PAIRS)),
            started=last.started | sound,
            settled=converged & (gain + last.gain / 2 < 2 * allowed),  # one gain can be luck
        )

    def unfinished(last: _Round) -> Array:
        patient = (last.count < _MOST_ROUNDS) & (last.setbacks < _MOST_SETBACKS)
        return patient & ~last.settled & (last.num_pairs <= _MOST_PAIRS)

    normal = shapes.diagonal(vector, _FIRST_SCALE * magnitude_of(vector), rank)
    last = iterate(unfinished, improve, _Round(normal, jnp.full((), jnp.inf, chart.dtype)))
    unsettled = ~last.settled & ~(last.gain < _LENIENCY * tolerance * chart.dim)
    return judge(problem, Mixture.of(last.normal), last.started, {_UNSETTLED: unsettled})
