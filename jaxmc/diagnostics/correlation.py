"""Autocorrelation, and the times over which it decays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.core.batch import by_member
from jaxmc.core.checks import as_count
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree
from jaxmc.diagnostics.arrays import AnyArray, autocovariance, first_true, namespace
from jaxmc.diagnostics.layout import Draws, as_draws, undefined, walker_mean, where_meaningful
from jaxmc.diagnostics.precision import MIN_DRAWS, as_estimate, geyer_time, warn_of

_WINDOW_FACTOR = 2.5
_MIN_TIMES = 50
# The exponential fit uses lags whose correlation is this many standard errors from zero.
_SIGNIFICANCE = 4


@entry_point
@by_member
def autocorrelation(draws: Any, max_lag: int | None = None, *, walkers: bool = False) -> PyTree:
    """The autocorrelation function ρₜ = cₜ/c₀ of each parameter, by FFT.

    cₜ = (1/N)∑(xₛ − x̄)(xₛ₊ₜ − x̄) is averaged over the chains. x̄ is the mean of all chains, so
    chains that disagree show as a correlation that does not decay.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        max_lag: The last lag. By default, the number of draws less one.
        walkers: The axes are (chain, draw, walker), and each ensemble's average is one chain.

    Returns:
        A pytree like one draw, with a leading axis for the lags 0 to `max_lag`. It is NaN for a
        constant or non-finite parameter, and for fewer than four draws.

    Examples:
        >>> jaxmc.diagnostics.autocorrelation(np.tile([1.0, -1.0], 50), max_lag=2).round(2)
        array([ 1.  , -0.99,  0.98])
    """
    chains = as_draws(draws, walkers)
    last = chains.num_draws - 1 if max_lag is None else as_count("max_lag", max_lag, 0)
    if last >= chains.num_draws:
        raise ValueError(
            f"max_lag must be less than the number of draws, {chains.num_draws}, but it is {last}."
        )
    scale = 1 if chains.num_draws >= 4 else np.nan
    return chains.map_curve(lambda x: scale * where_meaningful(x, _correlation(x)[:, : last + 1]))


@entry_point
@by_member
def integrated_time(draws: Any, *, walkers: bool = False) -> Estimate:
    """The integrated autocorrelation time τ = 1 + 2(ρ₁ + ρ₂ + …), with its own error.

    The variance of a mean of S draws is τ/S times that of one draw, and τ = 1 if they are
    independent. The sum has a flat-top window (Politis and Romano, 1995): full weight up to lag m,
    falling to none at 2m. m is the first lag that is at least 2.5(1 + 2∑|ρₜ|), or the end of
    Geyer's positive sequence if that is later. This is Sokal's rule on |ρ|, so it also serves
    chains that alternate or oscillate. The error is τ√(2∑w²/S), for window weights w.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        walkers: The axes are (chain, draw, walker), and each ensemble's average is one chain.

    Returns:
        An `Estimate` of τ in stored draws, whose `ess` is S/τ. It is NaN where `ess` is.

    Warns:
        SamplingWarning: If all chains together are shorter than 50(1 + 2∑|ρₜ|), or one is shorter
            than the window. τ is then usually too low, and the status is `UNRELIABLE`.

    Examples:
        >>> noise = np.random.default_rng(0).normal(size=(4, 5000))
        >>> round(jaxmc.diagnostics.integrated_time(np.repeat(noise, 5, axis=1)).value)
        5
    """
    return _time_estimate(as_draws(draws, walkers), _integrated, "integrated")


@entry_point
@by_member
def exponential_time(draws: Any, *, walkers: bool = False) -> Estimate:
    """The time τ in which the tail of the autocorrelation decays: |ρₜ| ∼ exp(−t/τ).

    exp(−2/τ) is the slope of ρₜ₊₂ against ρₜ, over the later part of the lags at which ρ stands
    clear of its noise. The error is by Bartlett's formula. A mode of the chain that the parameter
    does not feel, or feels below the noise, is missed, so read τ as a lower bound on the chain's
    own time. The fit suits reversible chains: oscillation in ρ biases it low.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        walkers: The axes are (chain, draw, walker), and each ensemble's average is one chain.

    Returns:
        An `Estimate` of τ in stored draws. If no correlation is seen, τ is 0 and its error is half
        of the longest time that could have been missed.

    Warns:
        SamplingWarning: If the chains are too short, as for `integrated_time`.

    Examples:
        >>> from scipy.signal import lfilter
        >>> x = lfilter([1], [1, -np.exp(-1 / 3)], np.random.default_rng(0).normal(size=(4, 50000)))
        >>> round(jaxmc.diagnostics.exponential_time(x).value)
        3
    """
    return _time_estimate(as_draws(draws, walkers), _exponential, "exponential")


class Window:
    """The autocorrelation of a block, and the lag window chosen for each of its parameters."""

    def __init__(self, block: AnyArray) -> None:
        self.xp = xp = namespace(block)
        _, num_chains, length, _ = block.shape
        self.size = float(num_chains * length)
        self.lags = lags = xp.arange(length, dtype=block.dtype)
        damped = _correlation(block)
        self.correlation = damped * length / (length - lags)
        # The time of |ρ|, which stays long where terms of both signs cancel in τ.
        memory = 2 * xp.cumsum(abs(damped), axis=1) - 1
        flat = xp.maximum(first_true(lags >= _WINDOW_FACTOR * memory), geyer_time(damped)[1])
        self.weights = xp.clip(2 - lags / flat[:, None], 0, 1)
        self.memory = xp.maximum(two_sided_sum(self.weights * abs(damped)), 1)
        self.time = two_sided_sum(self.weights * self.correlation)
        # Subtracting the mean took τ/S from every term.
        self.time = self.time * (1 + two_sided_sum(self.weights) / self.size)
        self.too_short = (self.size < _MIN_TIMES * self.memory) | (2 * flat > length)


def two_sided_sum(terms: AnyArray) -> AnyArray:
    """The sum over all lags of an even function, given its values at 0, 1, 2, …."""
    return 2 * terms.sum(axis=1) - terms[:, 0]


def _correlation(block: AnyArray) -> AnyArray:
    series = walker_mean(block)
    covariance = autocovariance(series - series.mean(axis=(1, 2), keepdims=True))
    return covariance / covariance[:, :1]


def _integrated(window: Window) -> tuple[AnyArray, AnyArray]:
    # Noise can make the sum negative, and no mean of S terms does better than τ = 1/S.
    time = window.xp.maximum(window.time, 1 / window.size)
    return time, time * (2 * two_sided_sum(window.weights**2) / window.size) ** 0.5


def _exponential(window: Window) -> tuple[AnyArray, AnyArray]:
    xp, lags, rho = window.xp, window.lags, window.correlation
    smooth = window.weights * rho
    noise = _SIGNIFICANCE * (two_sided_sum(smooth**2) / window.size) ** 0.5
    later = xp.pad(rho[:, 2:], ((0, 0), (0, 2)))
    faded = abs(rho) < noise[:, None]
    end = first_true(faded[:, :-1] & faded[:, 1:])[:, None]
    # Early lags still hold the faster modes.
    start = (end - 1) // 3
    fitted = xp.where((lags >= start) & (lags <= xp.maximum(end - 3, start)), rho, 0)
    norm = (fitted**2).sum(axis=1)
    slope = (fitted * later).sum(axis=1) / norm

    # The slope's gradient in ρ, and Bartlett's variance of it as a mean over frequencies.
    gradient = (xp.roll(fitted, 2, axis=1) - slope[:, None] * fitted) / norm[:, None]
    response = xp.fft.rfft(gradient, 2 * len(lags)).real
    spectrum = 2 * xp.fft.rfft(smooth, 2 * len(lags)).real - 1
    power = (response * spectrum) ** 2
    variance = (power[:, 1:] + power[:, :-1]).mean(axis=1) / window.size

    seen = (end[:, 0] > 1) & (slope > 0)
    time = -2 / xp.log(xp.minimum(slope, 1 - 1 / window.size))
    error = time**2 / (2 * slope) * variance**0.5
    hidden = -end[:, 0] / xp.log(xp.minimum(noise, 0.9))
    return xp.where(seen, time, 0), xp.where(seen, error, hidden / 2)


def _time_estimate(
    chains: Draws, estimator: Callable[[Window], tuple[AnyArray, AnyArray]], kind: str
) -> Estimate:
    def statistic(block: AnyArray) -> tuple[AnyArray, ...]:
        if chains.num_draws < MIN_DRAWS:
            return *[undefined(block)] * 3, namespace(block).ones(len(block), bool)
        window = Window(block)
        columns = (*estimator(window), window.size / _integrated(window)[0])
        time, error, size = (where_meaningful(block, column) for column in columns)
        return time, error, size, window.too_short & (time >= 0)

    *columns, too_short = chains.map(statistic)
    advice = (
        f"The chains are too short to measure the {kind} autocorrelation time of {{}}, or they "
        f"disagree. Run them for at least {_MIN_TIMES} times that time, which is probably longer "
        "than this estimate."
    )
    return warn_of(as_estimate(chains, *columns), chains, too_short, advice)
