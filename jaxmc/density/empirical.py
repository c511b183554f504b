"""The empirical distribution function and its inverse, with errors."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import check_fraction
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree
from jaxmc.density.steps import passing, window
from jaxmc.diagnostics.arrays import AnyArray, as_float, namespace
from jaxmc.diagnostics.layout import Draws, as_draws
from jaxmc.diagnostics.points import as_weights
from jaxmc.diagnostics.precision import as_estimate, mean_and_any_error
from jaxmc.diagnostics.weights import warn_of_heavy_tail

# Where autocorrelation is measured, when there are too many points to measure it at each.
_LEVELS = np.array([0.002, 0.01, 0.03, *np.linspace(0.08, 0.92, 13), 0.97, 0.99, 0.998])
_WOODRUFF_WIDTH = 1.96


@entry_point
def ecdf(
    draws: Any, x: Any, *, log_weights: Any = None, independent: bool = False, walkers: bool = False
) -> Estimate:
    """The empirical distribution function F(x) = ∑wᵢ·[xᵢ ≤ x] of each parameter, with errors.

    The error is √(τ·∑wᵢ²([xᵢ ≤ x] − F)²), which is √(F(1 − F)/n) for equal weights and τ = 1.
    τ is the autocorrelation time of the terms. For more than 19 points x, it is interpolated
    between 19 quantiles. Derivatives in x and in the draws are those of a smoothed F.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw). A vector is
            one chain. For independent points (n, d), pass `points[None]`.
        x: Where to evaluate, of any shape.
        log_weights: One for each draw, shaped like the leading axes.
        independent: Take τ = 1.
        walkers: The axes are (chain, draw, walker), and each ensemble counts as one chain.

    Returns:
        An `Estimate` whose leaves have the axes of `x` and then those of one draw. Beyond the
        range of the draws the error is unknown, and NaN: use `ecdf_band` there.

    Examples:
        >>> estimate = jaxmc.density.ecdf([1.0, 2.0, 3.0, 4.0], 2.5, independent=True)
        >>> float(estimate.value), float(estimate.stderr)
        (0.5, 0.25)
    """
    x = _as_grid(x)

    def statistic(sample: _Sample) -> tuple[AnyArray, ...]:
        value, error = sample.cdf(x.ravel()), sample.error(x.ravel())
        return value + sample.cdf_motion(x.ravel()), error, value * (1 - value) / error**2

    chains, weights = _weighted(draws, walkers, log_weights)
    return as_estimate(chains, *_apply(statistic, chains, weights, x, independent))


@entry_point
def ecdf_band(
    draws: Any,
    x: Any,
    level: float = 0.95,
    *,
    log_weights: Any = None,
    independent: bool = False,
    walkers: bool = False,
) -> tuple[PyTree, PyTree]:
    """A band that holds the whole distribution function of a parameter with the given chance.

    It is F ± √(log(2/(1 − level))/(2n)), by the Dvoretzky-Kiefer-Wolfowitz inequality with the
    constant of Massart (1990). That is a guarantee for independent, unweighted draws. Otherwise
    1/(4n) becomes the largest variance of F, which is approximate and errs wide for slow chains.

    Args:
        draws: As for `ecdf`.
        x: As for `ecdf`.
        level: The chance that the band holds F everywhere, for each parameter by itself.
        log_weights: As for `ecdf`.
        independent: As for `ecdf`.
        walkers: As for `ecdf`.

    Returns:
        The lower and upper edges, each shaped like the value of `ecdf`.

    Examples:
        >>> np.round(jaxmc.density.ecdf_band(np.arange(100.0), 49.5, independent=True), 3)
        array([0.364, 0.636])
    """
    check_fraction("level", level)
    x = _as_grid(x)

    def statistic(sample: _Sample) -> tuple[AnyArray, ...]:
        xp = sample.xp
        if independent and log_weights is None:
            error = 0.5 / math.sqrt(sample.ordered.size)
        else:
            errors = sample.error(sample.inverse(_LEVELS))
            error = -xp.sort(-errors)[0]  # The largest that is not NaN.
        width = error * math.sqrt(2 * math.log(2 / (1 - level)))
        value = sample.cdf(x.ravel()) + sample.cdf_motion(x.ravel())
        return xp.maximum(value - width, 0), xp.minimum(value + width, 1)

    return _apply(statistic, *_weighted(draws, walkers, log_weights), x, independent)


@entry_point
def quantile(
    draws: Any,
    probability: Any,
    *,
    log_weights: Any = None,
    independent: bool = False,
    walkers: bool = False,
) -> Estimate:
    """Quantiles of each parameter, with errors that need no density estimate.

    With σ the error of `ecdf` at the quantile Q(p), the error is (Q(p + zσ) − Q(p − zσ))/(2z) for
    z = 1.96 (Woodruff, 1952). Without weights the value interpolates, as `numpy.quantile` does.
    With them it is the least draw at which F reaches p, and its derivatives in the weights and in
    p are those of a quantile that is smoothed over the nearby draws.

    Args:
        draws: As for `ecdf`.
        probability: Strictly between 0 and 1, of any shape.
        log_weights: As for `ecdf`.
        independent: As for `ecdf`.
        walkers: As for `ecdf`.

    Returns:
        An `Estimate` whose leaves have the axes of `probability` and then those of one draw. If
        too few draws lie beyond a quantile, its error is NaN and the status is `UNRELIABLE`.

    Examples:
        >>> estimate = jaxmc.density.quantile(np.arange(100.0), 0.5, independent=True)
        >>> float(estimate.value), round(float(estimate.stderr), 2)
        (49.5, 4.95)
    """
    check_fraction("probability", probability)
    probability = as_float(probability)

    def statistic(sample: _Sample) -> tuple[AnyArray, ...]:
        xp, p = sample.xp, probability.ravel()
        value = xp.where((p > 0) & (p < 1), sample.inverse(p), np.nan)
        # Just below an atom, F may have an error where it has none at the atom.
        error = sample.error(value)
        error = xp.where(xp.isnan(error), sample.error(sample.below(value)), error)
        low, high = p - _WOODRUFF_WIDTH * error, p + _WOODRUFF_WIDTH * error
        stderr = (sample.inverse(high) - sample.inverse(low)) / (2 * _WOODRUFF_WIDTH)
        value = value + sample.inverse_motion(p)
        return value, xp.where((low > 0) & (high < 1), stderr, np.nan), p * (1 - p) / error**2

    chains, weights = _weighted(draws, walkers, log_weights)
    return as_estimate(chains, *_apply(statistic, chains, weights, probability, independent))


class _Sample:
    """The draws of one parameter, with the axes (chain, draw, walker), and their weights."""

    def __init__(self, xp: Any, values: AnyArray, weights: AnyArray, independent: bool) -> None:
        self.xp, self.values, self.weights, self.independent = xp, values, weights, independent
        flat = values.ravel()
        # Entry k of these sums is over the k smallest draws.
        if weights is None:
            self.ordered = xp.sort(flat)
            self.mass = xp.arange(flat.size + 1, dtype=values.dtype) / flat.size
            self.squares = self.mass / flat.size
        else:
            order = xp.argsort(flat)
            self.ordered, weights = xp.asarray(flat)[order], xp.asarray(weights).ravel()[order]
            mass, self.squares = (xp.pad(xp.cumsum(w), (1, 0)) for w in (weights, weights**2))
            self.mass = mass / mass[-1]

    def cdf(self, x: AnyArray) -> AnyArray:
        return self.xp.where(self.xp.isnan(x), np.nan, self.mass[self._count(x)])

    def inverse(self, p: AnyArray) -> AnyArray:
        xp, size = self.xp, self.ordered.size
        if self.weights is None:
            return xp.interp(p * (size - 1), xp.arange(size), self.ordered)
        return self.ordered[xp.minimum(xp.searchsorted(self.mass[1:], p), size - 1)]

    def cdf_motion(self, x: AnyArray) -> AnyArray:
        """0, with the derivatives that the steps of `cdf` hide: those in x and in the draws."""
        if self.xp is np:
            return 0.0
        level = self.cdf(x)
        reach = window(level, 1 / self.squares[-1])
        width = lax.stop_gradient(self.inverse(level + reach) - self.inverse(level - reach)) / 2
        return passing(x, self.ordered, jnp.diff(self.mass), width)

    def inverse_motion(self, p: AnyArray) -> AnyArray:
        """Likewise for a weighted `inverse`: those in p and in the weights."""
        if self.xp is np or self.weights is None:
            return 0.0
        width = lax.stop_gradient(window(p, 1 / self.squares[-1]))
        return passing(p, self.mass[1:-1], jnp.diff(self.ordered), width)

    def below(self, x: AnyArray) -> AnyArray:
        """The largest draw under x, or the smallest draw."""
        return self.ordered[self.xp.maximum(self.xp.searchsorted(self.ordered, x) - 1, 0)]

    def error(self, x: AnyArray) -> AnyArray:
        """The standard error of `cdf`."""
        xp, variance = self.xp, self._independent_variance(x)
        if self.independent:
            return variance**0.5
        if x.size <= len(_LEVELS):
            return (variance * self._inflation(x)) ** 0.5
        cuts = self.inverse(_LEVELS)
        factors = self._inflation(cuts)
        factors = xp.where(xp.isnan(factors), -xp.sort(-factors)[0], factors)
        return (variance * xp.interp(self.cdf(x), self.cdf(cuts), factors)) ** 0.5

    def _count(self, x: AnyArray) -> AnyArray:
        return self.xp.searchsorted(self.ordered, x, side="right")

    def _independent_variance(self, x: AnyArray) -> AnyArray:
        value, below = self.cdf(x), self.squares[self._count(x)]
        variance = below * (1 - value) ** 2 + (self.squares[-1] - below) * value**2
        return self.xp.where((value > 0) & (value < 1), variance, np.nan)

    def _inflation(self, cuts: AnyArray) -> AnyArray:
        """How many times larger autocorrelation makes the variance of `cdf`."""
        terms = (self.values[..., None] <= cuts) - self.cdf(cuts)
        if self.weights is not None:
            terms = terms * (self.weights.size * self.weights)[..., None]
        error = as_draws(terms, walkers=True).map(lambda block: mean_and_any_error(block)[1])
        return error**2 / self._independent_variance(cuts)


def _as_grid(x: Any) -> AnyArray:
    x = as_float(x)
    if is_concrete(x) and np.isnan(x).any():
        raise ValueError("x holds NaN. Give the places at which to evaluate.")
    return x


def _weighted(draws: Any, walkers: bool, log_weights: Any) -> tuple[Draws, AnyArray]:
    """The draws, doubted if their weights have a heavy tail, and those weights or `None`."""
    chains = as_draws(draws, walkers)
    if log_weights is None:
        return chains, None
    axes = chains.num_chains, chains.num_draws, chains.num_walkers
    weights = as_weights(log_weights, axes if axes[2] > 1 else axes[:2]).reshape(axes)
    doubtful = warn_of_heavy_tail(weights)
    return dataclasses.replace(chains, doubtful=doubtful), weights


def _apply(
    statistic: Callable[[_Sample], tuple[AnyArray, ...]],
    chains: Draws,
    weights: AnyArray,
    grid: AnyArray,
    independent: bool,
) -> Any:
    """Run a statistic on every parameter, and put the axes of the grid first."""
    xp = namespace(chains.tree, grid, weights)

    def one(values: AnyArray) -> tuple[AnyArray, ...]:
        columns = statistic(_Sample(xp, values, weights, independent))
        return tuple(xp.where(xp.isnan(values).any(), np.nan, column) for column in columns)

    def each(block: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(map(np.stack, zip(*map(one, block), strict=True)))

    curves = chains.map_curve(each if xp is np else jax.vmap(one))
    return jax.tree.map(functools.partial(_shape_like, grid), curves)


def _shape_like(grid: AnyArray, curve: AnyArray) -> AnyArray:
    return curve.reshape(grid.shape + curve.shape[1:])[()]
