"""Effective sample sizes and Monte Carlo standard errors."""

import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.batch import by_member
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree
from jaxmc.core.status import Status, graver, unreliable_if
from jaxmc.diagnostics import arrays, layout
from jaxmc.diagnostics.arrays import AnyArray
from jaxmc.diagnostics.layout import Draws
from jaxmc.diagnostics.tails import allow_for_tail

# With fewer draws, Geyer's sum over a half chain has no term, and ignores the data.
MIN_DRAWS = 10
ENOUGH_SHORT_CHAINS = 32  # their means then give an ESS to within a quarter
# The means of so many chains give an error to within 6%. Geyer's sum is no better than that, and
# on chains of a few dozen draws it falls short by a tenth.
_PLENTY_OF_CHAINS = 128


@entry_point
@by_member
def ess(
    draws: Any, kind: Literal["bulk", "tail", "mean"] = "bulk", *, walkers: bool = False
) -> PyTree:
    """The effective sample size S/τ of each parameter, from S draws in all.

    τ = 1 + 2∑ρₜ is summed over split chains by Geyer's (1992) initial monotone sequence, as in
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Negative correlation can lift the
    result above S, up to S·log₁₀S.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        kind: "bulk" judges the normal scores of the ranks, "tail" the worse of the 5% and 95%
            quantiles, and "mean" the draws as they are.
        walkers: The axes are (chain, draw, walker). Each ensemble is then one chain, and the
            result counts the independent single draws that would match its average.

    Returns:
        A pytree shaped like one draw. It is NaN for a constant or non-finite parameter, and for
        chains of fewer than 10 draws, unless there are 32 or more: the spread of their means then
        gives it. From 128 chains on, that always gives the kind "mean".

    Examples:
        >>> noise = np.random.default_rng(0).normal(size=(4, 1000))
        >>> round(jaxmc.diagnostics.ess(np.repeat(noise, 5, axis=1)), -3)
        np.float64(4000.0)
    """
    statistics = {"bulk": bulk_ess, "tail": tail_ess, "mean": mean_ess}
    if kind not in statistics:
        raise ValueError(f"kind must be 'bulk', 'tail' or 'mean', but it is {kind!r}.")
    return layout.as_draws(draws, walkers).map(
        lambda x: layout.where_meaningful(x, statistics[kind](x))
    )


@entry_point
@by_member
def mcse(draws: Any, *, walkers: bool = False) -> PyTree:
    """The Monte Carlo standard error of each parameter's mean: sd/√`ess(draws, "mean")`.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        walkers: The axes are (chain, draw, walker), and the mean is over all walkers.

    Returns:
        A pytree shaped like one draw, with NaN where `ess` has it.

    Examples:
        >>> round(jaxmc.diagnostics.mcse(np.random.default_rng(0).normal(size=(4, 2500))), 3)
        np.float64(0.01)
    """
    return layout.as_draws(draws, walkers).map(lambda x: mean_and_error(x)[1])


@entry_point
@by_member
def mean_estimate(draws: Any, *, walkers: bool = False) -> Estimate:
    """The mean of the draws, with an error that allows for autocorrelation.

    The error is `mcse`. With fewer than 10 draws, or with 128 chains or more, it comes from the
    spread of the chain means, and `dof` is set. If the draws have a heavy tail, the error is
    widened to cover the part of the mean that the run may not have reached.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        walkers: The axes are (chain, draw, walker), and the mean is over all walkers.

    Returns:
        An `Estimate` of pytrees shaped like one draw. Its status is `NOT_FINITE` if a mean is not
        finite, and `UNRELIABLE` if an error is NaN, as that of a constant is, or if a tail is so
        heavy that the mean seems infinite. A `Result` passes its own status on.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> low, high = jaxmc.diagnostics.mean_estimate({"square": x**2}).interval()
        >>> bool(low["square"] < 1 < high["square"])
        True
    """
    return estimate_of_mean(layout.as_draws(draws, walkers), fits_tail=True)


def estimate_of_mean(chains: Draws, fits_tail: bool) -> Estimate:
    def statistic(block: AnyArray) -> tuple[AnyArray, ...]:
        mean, error, size = mean_and_any_error(block)
        if not fits_tail:
            return mean, error, size, np.zeros(len(block), bool)
        return mean, *allow_for_tail(block, mean, error, size)

    value, stderr, size, endless = chains.map(statistic)
    dof = chains.num_chains - 1 if _are_replicates(chains.num_chains, chains.num_draws) else None
    return _doubt(as_estimate(chains, value, stderr, size, dof), endless)


def as_estimate(
    chains: Draws, value: PyTree, stderr: PyTree, size: PyTree, dof: int | None = None
) -> Estimate:
    """An `Estimate` whose status is that of its run, or reports NaN in the value or the error."""
    xp = arrays.namespace(value, stderr)

    def finite(tree: PyTree) -> AnyArray:
        return xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()

    status = xp.where(finite(stderr), Status.OK.value, Status.UNRELIABLE.value)
    status = xp.where(finite(value), status, Status.NOT_FINITE.value)
    status = graver(chains.status, status)
    return Estimate(value, stderr, size, int(status) if is_concrete(status) else status, dof)


def warn_of(estimate: Estimate, chains: Draws, doubtful: PyTree, message: str) -> Estimate:
    """Warn of the flagged parameters, named at `{}`, and mark a sound estimate `UNRELIABLE`."""
    if is_concrete(doubtful) and (names := chains.describe(doubtful)):
        warn(message.format(names))
    return _doubt(estimate, doubtful)


def _doubt(estimate: Estimate, doubtful: PyTree) -> Estimate:
    xp = arrays.namespace(estimate, doubtful)
    any_doubt = xp.stack([leaf.any() for leaf in jax.tree.leaves(doubtful)]).any()
    status = unreliable_if(estimate.status, any_doubt)
    return estimate.replace(status=int(status) if xp is np else status)


def mean_and_error(block: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The mean of each parameter of a block, its standard error and its effective size."""
    mean = layout.pooled(block).mean(axis=1)
    centred = block - mean[:, None, None, None]
    size = layout.where_meaningful(block, mean_ess(centred))
    return mean, (variance(centred) / size) ** 0.5, size


def mean_and_any_error(block: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """As `mean_and_error`, but from the chains' means if those serve better."""
    if _are_replicates(*block.shape[1:3]):
        return replicate_error(block, block.mean(axis=(2, 3)))
    return mean_and_error(block)


def _are_replicates(num_chains: int, num_draws: int) -> bool:
    return num_chains >= (2 if num_draws < MIN_DRAWS else _PLENTY_OF_CHAINS)


def replicate_error(block: AnyArray, means: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """As `mean_and_error`, from independent means with the axes (parameter, replicate)."""
    error = layout.where_meaningful(block, (variance(means) / means.shape[1]) ** 0.5)
    return layout.pooled(block).mean(axis=1), error, variance(block) / error**2


def variance(block: AnyArray) -> AnyArray:
    """The unbiased variance of each parameter, over all its draws."""
    rows = layout.pooled(block)
    return rows.var(axis=1, ddof=1) if rows.shape[1] > 1 else layout.undefined(block)


def ess_method(block: AnyArray) -> tuple[AnyArray, Callable[[AnyArray], AnyArray]]:
    """The pieces of chain that give an ESS, and the function that gives it."""
    if block.shape[2] < MIN_DRAWS and block.shape[1] >= ENOUGH_SHORT_CHAINS:
        return block, lambda x: replicate_error(x, x.mean(axis=(2, 3)))[2]
    return layout.halves(block), split_ess


def mean_ess(block: AnyArray) -> AnyArray:
    if block.shape[1] >= _PLENTY_OF_CHAINS:
        return replicate_error(block, block.mean(axis=(2, 3)))[2]
    pieces, measure = ess_method(block)
    return measure(pieces)


def bulk_ess(block: AnyArray) -> AnyArray:
    pieces, measure = ess_method(block)
    return measure(arrays.normal_scores(pieces)) if pieces.size else layout.undefined(block)


def tail_ess(block: AnyArray, ordered: AnyArray | None = None) -> AnyArray:
    xp = arrays.namespace(block)
    if ordered is None:
        ordered = xp.sort(layout.pooled(block), axis=1)
    split, measure = ess_method(block)

    def of_quantile(probability: float) -> AnyArray:
        below = split <= arrays.sorted_quantile(ordered, probability)[:, None, None, None]
        below = below.astype(block.dtype)
        # In compiled code, rounding leaves a constant some variance.
        return layout.where_meaningful(below, measure(below)) if below.size else measure(below)

    low, high = of_quantile(0.05), of_quantile(0.95)
    # The top quantile of a discrete parameter is often its largest value, and then has no error.
    return xp.where(
        xp.isnan(low) | xp.isnan(high),
        xp.minimum(xp.fmin(low, high), math.prod(split.shape[1:])),
        xp.minimum(low, high),
    )


def split_ess(split: AnyArray) -> AnyArray:
    """The effective size of a block of half chains."""
    xp = arrays.namespace(split)
    _, num_chains, length, num_walkers = split.shape
    if 2 * length < MIN_DRAWS:
        return layout.undefined(split)
    series = layout.walker_mean(split)
    means = series.mean(axis=-1)
    covariance = arrays.autocovariance(series - means[..., None])
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlation = xp.where(xp.arange(length) == 0, 1, 1 - (within - covariance) / total)
    time = xp.maximum(geyer_time(correlation)[0], 1 / math.log10(num_chains * length))
    size = xp.where(total[:, 0] > 0, num_chains * length / time, np.nan)
    if num_walkers > 1:
        # One ensemble average is worth this many independent single draws.
        size = size * variance(split) / variance(series)
    return size


def geyer_time(correlation: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The autocorrelation time by the initial monotone sequence, and the lags that it sums."""
    xp = arrays.namespace(correlation)
    num_pairs = (correlation.shape[-1] - 1) // 2
    even = correlation[..., 0 : 2 * num_pairs : 2]
    pairs = even + correlation[..., 1 : 2 * num_pairs : 2]
    stop = arrays.first_true(~(pairs > 0))
    kept = xp.where(xp.arange(num_pairs) < stop[..., None], -arrays.running_max(-pairs), 0)
    # Half of the next pair steadies the sum for an antithetic chain.
    last = arrays.at_index(even, stop)
    last = xp.where(arrays.at_index(pairs, stop) >= 0, last, xp.maximum(last, 0))
    return 2 * kept.sum(axis=-1) - 1 + last, 2 * stop
