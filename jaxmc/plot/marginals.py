"""Plots of the law of each parameter."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmc.core.checks import check_fraction
from jaxmc.density import ecdf, ecdf_band, kde, plug_in_rule
from jaxmc.density.bandwidth import reflected_rule
from jaxmc.plot.panels import Names, central_range, flat_weights, levels_of, panels, titled

_GRID_SIZE = 400
_NUM_SLICES, _NEARLY_DENSEST = 20, 1.5  # slices of equal mass, and a ratio of their widths
_LEAST_AT_A_PEAK = 0.6  # as the normal rule is 0.8 of the densest half's width, over n^(1/5)


def density(
    draws: Any,
    names: Names = None,
    *,
    log_weights: Any = None,
    bandwidth: Any = plug_in_rule,
    label: str | None = None,
    walkers: bool = False,
    ax: Any = None,
) -> np.ndarray:
    """A kernel density estimate of each parameter, or the probabilities of a discrete one.

    The estimate is reflected at the extreme draws, so a bounded parameter keeps its height at the
    bound, and the default rule allows for that. Far outliers count, but lie outside the panel.

    Args:
        draws: As for `trace`. For independent points (n, d), pass `points[None]`.
        names: As for `trace`.
        log_weights: One for each draw, shaped like the leading axes.
        bandwidth: As for `jaxmc.density.kde`.
        label: The curve's name in a legend, for several samples on the same axes.
        walkers: As for `trace`.
        ax: As for `trace`.

    Returns:
        A vector of the axes.

    Examples:
        >>> jaxmc.plot.density([0, 1, 1, 1])[0].lines[0].get_ydata()
        array([0.25, 0.75])
    """
    parameters, axes = panels(draws, names, walkers, ax)
    weights = flat_weights(log_weights, parameters[0].values.shape)
    for values, panel in titled(parameters, axes):
        if (levels := levels_of(values)) is not None:
            mass = np.bincount(levels.searchsorted(values.ravel()), weights)
            (line,) = panel.plot(levels, mass, "o", markersize=4, label=label)
            panel.vlines(levels, 0, mass, color=line.get_color())
            panel.set_ylabel("probability")
        else:
            _draw_curve(panel, values, weights, bandwidth, label)
        panel.set_ylim(bottom=0, auto=None)
    return axes


def cdf(
    draws: Any,
    names: Names = None,
    *,
    level: float = 0.95,
    log_weights: Any = None,
    independent: bool = False,
    label: str | None = None,
    walkers: bool = False,
    ax: Any = None,
) -> np.ndarray:
    """The empirical distribution function, with the simultaneous band of `density.ecdf_band`.

    Args:
        draws: As for `density`.
        names: As for `trace`.
        level: The chance that the band holds the whole true curve.
        log_weights: As for `density`.
        independent: The draws are independent, so the band needs no autocorrelation time.
        label: As for `density`.
        walkers: As for `trace`.
        ax: As for `trace`.

    Returns:
        A vector of the axes.

    Examples:
        >>> float(jaxmc.plot.cdf([1.0, 2.0, 3.0], independent=True)[0].lines[0].get_ydata()[-1])
        1.0
    """
    check_fraction("level", level)
    parameters, axes = panels(draws, names, walkers, ax)
    weights = flat_weights(log_weights, parameters[0].values.shape)
    options = {"log_weights": log_weights, "walkers": True}
    for values, panel in titled(parameters, axes):
        low, high = central_range(values.ravel(), weights)
        margin = 0.03 * (high - low)
        grid = np.linspace(low - margin, high + margin, _GRID_SIZE)
        if (levels := levels_of(values)) is not None:
            grid = np.union1d(grid, levels)
        curve = ecdf(values, grid, independent=True, **options).value
        (line,) = panel.step(grid, curve, where="post", label=label)
        band = ecdf_band(values, grid, level, independent=independent, **options)
        panel.fill_between(grid, *band, step="post", color=line.get_color(), alpha=0.25, lw=0)
        panel.set_ylabel("cumulative probability")
    return axes


def _draw_curve(
    ax: Axes, values: np.ndarray, weights: np.ndarray, bandwidth: Any, label: str | None
) -> None:
    low, high = central_range(values.ravel(), weights)
    # Walker by walker, so that the bandwidth rule sees each stand still. About `low`, since the
    # estimate may be in float32.
    points = values.swapaxes(1, 2).ravel() - low
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights.reshape(values.shape).swapaxes(1, 2).ravel())
    if bandwidth is plug_in_rule and np.ptp(points) > 0:
        bandwidth = _bandwidth(points, np.exp(log_weights))
    estimate = kde(points, bandwidth=bandwidth, log_weights=log_weights)
    grid, support = np.linspace(0, high - low, _GRID_SIZE), points[log_weights > -np.inf]
    images = np.stack([grid, 2 * support.min() - grid, 2 * support.max() - grid])
    height = np.exp(np.asarray(estimate.log_prob(images))).sum(axis=0)
    (line,) = ax.plot(low + grid, height, label=label)
    ax.fill_between(low + grid, height, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set_ylabel("density")


def _bandwidth(points: np.ndarray, weights: np.ndarray) -> float:
    """A cusp or a pole at a bound asks for a tiny one, which would make all the rest ragged."""
    levels = np.linspace(1e-6, 1 - 1e-6, _NUM_SLICES + 1)
    widths = np.diff(np.quantile(points, levels, weights=weights, method="inverted_cdf"))
    peaks_at_bound = min(widths[0], widths[-1]) <= _NEARLY_DENSEST * widths.min()
    densest_half = np.sort(widths)[: _NUM_SLICES // 2].sum()
    least = peaks_at_bound * _LEAST_AT_A_PEAK * densest_half * np.sum(weights**2) ** 0.2
    return max(float(reflected_rule(points, weights)), least)
