"""Errors from pieces of the chains: batch means, subsamples and thinning."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.batch import by_member
from jaxmc.core.checks import as_count, check_callable
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree, take
from jaxmc.diagnostics import precision
from jaxmc.diagnostics.arrays import AnyArray, as_float, namespace
from jaxmc.diagnostics.correlation import Window
from jaxmc.diagnostics.layout import Draws, as_draws, pooled, walker_mean, where_meaningful
from jaxmc.diagnostics.precision import MIN_DRAWS

# A batch of 3τ draws makes the error about a tenth too small.
_MIN_BATCH_TIMES = 3


@entry_point
@by_member
def batch_means(draws: Any, num_batches: int = 20, *, walkers: bool = False) -> Estimate:
    """The mean of the draws, with an error from the means of B long batches: sd(means)/√B.

    It assumes only that batches are nearly independent, so it checks `mcse` and suits
    irreversible chains.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        num_batches: B over all chains, rounded up so that each chain has the same number. Draws
            left over at the start of a chain count in the mean but in no batch.
        walkers: The axes are (chain, draw, walker). A batch holds all walkers.

    Returns:
        An `Estimate` with B − 1 degrees of freedom.

    Warns:
        SamplingWarning: If a chain is cut into batches shorter than 3τ, for autocorrelation time
            τ. The error is then too small, and the status is `UNRELIABLE`.

    Examples:
        >>> jaxmc.diagnostics.batch_means(np.random.default_rng(0).normal(size=(4, 1000))).dof
        19
    """
    chains = as_draws(draws, walkers)
    count, length = _batch_shape(chains, num_batches)

    def statistic(block: AnyArray) -> tuple[AnyArray, ...]:
        batches = block[:, :, -count * length :]
        means = batches.reshape(len(block), chains.num_chains * count, -1).mean(axis=2)
        mean, error, size = precision.replicate_error(block, means)
        used = count * length / chains.num_draws
        return mean, error * used**0.5, size / used

    estimate = precision.as_estimate(chains, *chains.map(statistic)).replace(
        dof=chains.num_chains * count - 1
    )
    return _check_length(estimate, chains, count, length)


@entry_point
@by_member
def subsample(
    statistic: Callable[[PyTree], PyTree],
    draws: Any,
    num_batches: int = 20,
    *,
    walkers: bool = False,
) -> Estimate:
    """Any statistic of the draws, such as a correlation, with an error from subsamples.

    The value is the statistic of all S draws. The error is the standard deviation of the
    statistic over batches of b consecutive draws, times √(b/S). That needs an error that falls as
    1/√S, which a maximum's does not.

    Args:
        statistic: Maps draws, pooled along one leading axis, to a pytree of numbers. For concrete
            draws it is given NumPy arrays and may use any library.
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        num_batches: As for `batch_means`.
        walkers: The axes are (chain, draw, walker). A batch holds all walkers.

    Returns:
        An `Estimate` like the statistic's output. Its `ess` is the least of any parameter's mean.

    Warns:
        SamplingWarning: If the batches are too short, as for `batch_means`.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> low, high = jaxmc.diagnostics.subsample(np.std, x).interval()
        >>> bool(low < 1 < high)
        True
    """
    check_callable("statistic", statistic)
    chains = as_draws(draws, walkers)
    count, length = _batch_shape(chains, num_batches)
    total = chains.num_chains * count
    batches = jax.tree.map(
        lambda x: x[:, -count * length :].reshape(total, length * x.shape[2], *x.shape[3:]),
        chains.tree,
    )
    value = jax.tree.map(lambda x: as_float(x)[()], statistic(chains.pool()))
    if is_concrete(batches):
        results = [statistic(take(batches, index)) for index in range(total)]
        values = jax.tree.map(lambda *xs: as_float(namespace(xs).stack(xs)), *results)
    else:
        values = jax.tree.map(as_float, jax.vmap(statistic)(batches))

    def error(x: AnyArray) -> AnyArray:
        spread = x.std(axis=0, ddof=1) * math.sqrt(length / (chains.num_chains * chains.num_draws))
        return namespace(x).where((x != x[0]).any(axis=0), spread, np.nan)[()]

    xp = namespace(chains.tree)
    sizes = chains.map(lambda x: where_meaningful(x, precision.mean_ess(x)))
    least = xp.sort(xp.concatenate([xp.ravel(x) for x in jax.tree.leaves(sizes)]))[0]
    size = jax.tree.map(lambda x: xp.full(x.shape, least)[()], value)
    estimate = precision.as_estimate(
        chains, value, jax.tree.map(error, values), size, dof=total - 1
    )
    return _check_length(estimate, chains, count, length)


@entry_point
@by_member
def thinned_mean(draws: Any, *, walkers: bool = False) -> Estimate:
    """The mean of draws so far apart that they are nearly independent, with the error sd/√n.

    Each parameter keeps every k-th draw, with k twice its autocorrelation time (of |ρ|). This
    discards information: the mean of all draws, from `mean_estimate`, is more precise.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        walkers: The axes are (chain, draw, walker), and each ensemble's average is one chain.

    Returns:
        An `Estimate`, whose `ess` is the number n of kept draws for plain chains.

    Warns:
        SamplingWarning: If the chains are too short to measure the time. The status is then
            `UNRELIABLE`.

    Examples:
        >>> noise = np.random.default_rng(0).normal(size=(4, 1000))
        >>> bool(jaxmc.diagnostics.thinned_mean(np.repeat(noise, 5, axis=1)).ess < 4000)
        True
    """
    chains = as_draws(draws, walkers)
    if chains.num_draws < MIN_DRAWS:
        raise ValueError(f"Thinning needs chains of {MIN_DRAWS} draws or more. Use mean_estimate.")

    def statistic(block: AnyArray) -> tuple[AnyArray, ...]:
        xp, window, series = namespace(block), Window(block), walker_mean(block)
        step = xp.ceil(2 * xp.nan_to_num(window.memory, nan=0.5))
        kept = (window.lags[::-1] % step[:, None] == 0)[:, None]
        count = chains.num_chains * pooled(kept).sum(axis=1)
        mean = pooled(kept * series).sum(axis=1) / count
        squares = pooled(kept * (series - mean[:, None, None]) ** 2).sum(axis=1)
        error = where_meaningful(block, (squares / (count * (count - 1))) ** 0.5)
        size = where_meaningful(
            block, count * precision.variance(block) / precision.variance(series)
        )
        return mean, error, size, window.too_short & (error >= 0)

    *columns, too_short = chains.map(statistic)
    advice = "The chains are too short to thin {} to independence. Run them for longer."
    return precision.warn_of(precision.as_estimate(chains, *columns), chains, too_short, advice)


def _batch_shape(chains: Draws, num_batches: int) -> tuple[int, int]:
    """The number of batches in a chain, and of draws in a batch."""
    count = math.ceil(as_count("num_batches", num_batches, 2) / chains.num_chains)
    if count > chains.num_draws:
        raise ValueError(
            f"num_batches is {num_batches}, but there are only "
            f"{chains.num_chains * chains.num_draws} draws. Ask for fewer batches."
        )
    return count, chains.num_draws // count


def _check_length(estimate: Estimate, chains: Draws, count: int, length: int) -> Estimate:
    if count == 1:
        return estimate  # Whole chains are independent, however short.

    def too_short(block: AnyArray) -> AnyArray:
        size = where_meaningful(block, precision.mean_ess(walker_mean(block)[..., None]))
        time = chains.num_chains * chains.num_draws / size
        return (length < _MIN_BATCH_TIMES * time) | (chains.num_draws < MIN_DRAWS)

    advice = (
        f"Batches of {length} draws are too short for the autocorrelation of {{}}, so the error "
        "is too small. Lower num_batches, or run the chains for longer."
    )
    return precision.warn_of(estimate, chains, chains.map(too_short), advice)
