"""Quick measures of whether chains have mixed, for draws that are known or traced."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.kernel import find_field
from jaxmc.core.pytree import PyTree
from jaxmc.diagnostics.agreement import nested_rhat, nested_rhat_threshold
from jaxmc.diagnostics.arrays import AnyArray, as_float, namespace
from jaxmc.diagnostics.layout import joined
from jaxmc.diagnostics.precision import ENOUGH_SHORT_CHAINS
from jaxmc.diagnostics.runs.record import Record

LARGEST_ROUGH_RHAT = 1.1
ROUGH_DRAWS = 200
STEPS_TO_CALL_STUCK = 50
LARGEST_RHAT = 1.01
_FALSE_ALARM, _EFFECTIVE_DRAWS = 0.005, 100  # in a run, and in each chain
LARGEST_DRIFT = 6.0  # standard errors: chance gives as much to one parameter in 1e8
_SLOWEST_DECAY = 9 / 11  # of the autocorrelation at each draw, for a time of 10 draws
_ROUGH_CHAINS, _NESTED_DRAWS, _FEWEST_DRAWS = 32, 50, 8
_PARAMETERS_AT_ONCE = 512


def rough_rhats(draws: PyTree, walkers: bool = False) -> PyTree:
    """Split R-hat with no ranks, from some of the draws, less its noise in short chains.

    It is 0 where it has no meaning.
    """

    def rhat(leaf: AnyArray) -> AnyArray:
        xp, stride = namespace(leaf), max(1, leaf.shape[1] // ROUGH_DRAWS)
        num_chains = _ROUGH_CHAINS * max(1, ROUGH_DRAWS // max(leaf.shape[1], 1))
        series = as_float(xp.asarray(leaf)[:num_chains, ::stride].real)
        series = series.mean(2) if walkers else series
        if series.shape[1] < _FEWEST_DRAWS:
            return np.zeros(series.shape[2:])
        half, series = series.shape[1] // 2, series - series[0, 0]
        halves = xp.concatenate([series[:, :half], series[:, -half:]])
        between, within = halves.mean(1).var(0, ddof=1), halves.var(1, ddof=1).mean(0)
        square = 1 + between / within - 8 / half
        return xp.where(square > 0, square, 0) ** 0.5

    return _by_parameter(rhat, draws, 2 + walkers)


def largest_rhats(num_chains: int, num_draws: int, ess: AnyArray) -> AnyArray:
    """For each parameter, the R-hat above which chains disagree: 1.01, or what chance explains.

    R-hat² is about 1 + τ/n, for halves of n draws and an autocorrelation time τ, however many
    chains there are. So 1.01 asks 100 effective draws of each. Few chains must have those, and may
    then differ by chance. Many may differ by as much as a τ of 10 would explain.
    """
    from scipy.special import chdtri

    if num_chains < ENOUGH_SHORT_CHAINS:
        xp, degrees = namespace(ess), 2 * num_chains - 1
        # R-hat is the larger of two statistics.
        by_chance = float(chdtri(degrees, _FALSE_ALARM / 2 / len(ess))) / degrees
        of_half = xp.fmax(ess / num_chains, _EFFECTIVE_DRAWS) / 2
        return xp.maximum((1 + by_chance / of_half) ** 0.5, LARGEST_RHAT)
    half = max(num_draws // 2, 2)
    lags = np.arange(1, min(half, 100))
    variance_of_mean = (1 + 2 * np.sum((1 - lags / half) * _SLOWEST_DECAY**lags)) / half
    return LARGEST_RHAT * ((half - 1) / half / (1 - variance_of_mean)) ** 0.5


def drifts(draws: PyTree, walkers: bool = False) -> PyTree:
    """By how many standard errors many chains moved together, or spread, from start to end."""

    def drift(leaf: AnyArray) -> AnyArray:
        xp, length = namespace(leaf), min(leaf.shape[1] // 2, _FEWEST_DRAWS)
        ends = xp.stack([xp.asarray(leaf)[:, :length], xp.asarray(leaf)[:, -length:]])
        ends = as_float(ends.real).mean(3) if walkers else as_float(ends.real)
        ends = ends - ends.mean((0, 1, 2))
        early, late = xp.stack([ends, abs(ends)], 1).mean(3)
        score = abs((late - early).mean(1)) / (late - early).std(1) * len(leaf) ** 0.5
        return xp.where(score > 0, score, 0).max(0)

    return _by_parameter(drift, draws, 2 + walkers)


@np.errstate(all="ignore")
def _by_parameter(statistic: Callable[[AnyArray], AnyArray], draws: PyTree, axes: int) -> PyTree:
    """On the host a few parameters at a time, since each makes several copies in float64."""

    def of_leaf(leaf: AnyArray) -> AnyArray:
        if namespace(leaf) is jnp:
            return statistic(leaf)
        columns = np.asarray(leaf).reshape(*leaf.shape[:axes], math.prod(leaf.shape[axes:]))
        pieces = np.array_split(columns, 1 + columns.shape[-1] // _PARAMETERS_AT_ONCE, -1)
        return np.concatenate(list(map(statistic, pieces))).reshape(leaf.shape[axes:])

    return jax.tree.map(of_leaf, joined(draws, axes))


def largest(values: PyTree) -> Any:
    """The largest entry of a pytree of numbers that are not negative."""
    xp = namespace(values)
    return xp.max(xp.asarray([0, *(xp.max(x, initial=0) for x in jax.tree.leaves(values))]))


def nested_excesses(result: Record, **limits: Any) -> PyTree:
    """Nested R-hat where it is above its threshold, and 0 elsewhere."""
    xp, stride = namespace(result.draws), max(1, result.num_draws // _NESTED_DRAWS)
    fewer = result.replace(draws=jax.tree.map(lambda x: xp.asarray(x)[:, ::stride], result.draws))
    groups = result.num_superchains or 1
    values, bounds = nested_rhat(fewer, groups), nested_rhat_threshold(fewer, groups, **limits)
    return jax.tree.map(lambda value, bound: xp.where(value > bound, value, 0), values, bounds)


def stuck_chains(result: Record) -> AnyArray:
    """For each chain, whether it never moved in a run long enough to tell."""
    leaves = jax.tree.leaves((result.draws, find_field(result.info, "logdensity")))
    num_steps = result.num_draws * result.thin
    if result.num_draws < 2 or num_steps < STEPS_TO_CALL_STUCK or not leaves:
        return np.zeros(result.num_chains, bool)
    xp = namespace(leaves)

    def unchanged(rows: slice) -> AnyArray:
        same = [xp.asarray(x)[:, rows] == xp.asarray(x)[:, :1] for x in leaves]
        return xp.stack([x.all(tuple(range(1, x.ndim))) for x in same]).all(0)

    # The last draw clears most runs at no cost.
    if xp is not jnp and not (suspects := unchanged(slice(-1, None))).any():
        return suspects
    return unchanged(slice(None))
