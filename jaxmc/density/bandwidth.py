"""Rules that choose the bandwidth of a one-dimensional sample."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_GRID_SIZE = 2**14
_NUM_STAGES = 5
_NUM_ITERATIONS = 32
# The grid reaches this many central 80% ranges past that range, so outliers cannot coarsen it.
_REACH = 15
# No density of unit variance is best served by more than this over n^(1/5).
_OVERSMOOTHED = 1.144


@jax.jit
def normal_rule(x: Any, weights: Any = None) -> Array:
    """The bandwidth σ·(4/(3n))^(1/5), which is best for normal data and blurs separate modes.

    Args:
        x: A vector of values.
        weights: Their weights, equal by default. n is `(∑w)²/∑w²`, with a run of equal values
            counted as one point, since that is how a Metropolis chain stands still.

    Returns:
        The standard deviation of the kernel.

    Examples:
        >>> round(float(jaxmc.density.normal_rule(np.tile([-1.0, 1.0], 50))), 3)
        0.422
    """
    x, weights = _normalize(x, weights)
    return _deviation(x, weights) * (4 / (3 * effective_count(x[:, None], weights))) ** 0.2


@jax.jit
def plug_in_rule(x: Any, weights: Any = None) -> Array:
    """The improved Sheather-Jones bandwidth of Botev, Grotowski and Kroese (2010).

    The best bandwidth is (2n√π·‖f″‖²)^(−1/5). Estimating ‖f″‖² needs a bandwidth that depends on
    ‖f‴‖², and so on. After five stages the chain is closed with the answer itself, so no normal
    shape is assumed. The fixed point is approached from above, which passes over the spurious
    small solutions that rounded data have. Detail finer than 1/8192 of the range is not resolved.

    Scattered repeats, which walkers and resampled particles have, would pass for spikes. So ‖f″‖²
    is estimated with all equal values counted as one point.

    Args:
        x: A vector of values.
        weights: As for `normal_rule`.

    Returns:
        The standard deviation of the kernel.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=100) + np.tile([-10, 10], 50)
        >>> bool(jaxmc.density.plug_in_rule(x) < 1 < jaxmc.density.normal_rule(x))
        True
    """
    return _plug_in(x, weights, reflected=False)


@jax.jit
def reflected_rule(x: Any, weights: Any = None) -> Array:
    """`plug_in_rule`, for an estimate that is reflected at the extreme values.

    A density that peaks at a bound then has no jump there, which would pass for fine detail.
    """
    return _plug_in(x, weights, reflected=True)


def _plug_in(x: Any, weights: Any, reflected: bool) -> Array:
    x, weights = _normalize(x, weights)
    count = effective_count(x[:, None], weights)
    x, weights = jax.lax.sort_key_val(x, weights)
    n = effective_count(x[:, None], weights)
    cell, histogram = _bin(x, weights)
    # All in units of a cell, and in logarithms, since the norms span more than float32 does.
    spectrum = jnp.fft.rfft(histogram)[1:]
    power = 2 * spectrum.real**2 if reflected else spectrum.real**2 + spectrum.imag**2
    frequency = 2 * math.pi / _GRID_SIZE * jnp.arange(1, len(power) + 1, dtype=x.dtype)
    log_power = jnp.log(2 / _GRID_SIZE * power + jnp.finfo(x.dtype).tiny ** 0.5)

    def log_roughness(order: int, log_variance: Array) -> Array:
        """log ‖f⁽ᵒʳᵈᵉʳ⁾‖² of the estimate whose kernel has this variance."""
        damping = frequency**2 * jnp.exp(log_variance)
        return jax.nn.logsumexp(log_power + 2 * order * jnp.log(frequency) - damping)

    widest = 2 * jnp.log(jnp.minimum(_OVERSMOOTHED * _deviation(x, weights) / cell, _GRID_SIZE / 4))
    widest -= 0.4 * jnp.log(n)

    def refine(_: int, log_variance: Array) -> Array:
        roughness = log_roughness(_NUM_STAGES + 1, log_variance)
        for order in range(_NUM_STAGES, 1, -1):
            odd_product = math.prod(range(1, 2 * order, 2))
            constant = (1 + 2 ** -(order + 0.5)) / 3 * odd_product / math.sqrt(math.pi / 2)
            pilot = 2 / (3 + 2 * order) * (jnp.log(constant / n) - roughness)
            roughness = log_roughness(order, pilot)
        return jnp.clip(-0.4 * (jnp.log(2 * math.sqrt(math.pi) * n) + roughness), 0, widest)

    log_variance = jax.lax.fori_loop(0, _NUM_ITERATIONS, refine, widest)
    return cell * jnp.exp(log_variance / 2) * (n / count) ** 0.2


def effective_count(points: Array, weights: Array) -> Array:
    """1/∑w² for normalised weights, after merging each run of equal points (n, d)."""
    moved = jnp.any(points[1:] != points[:-1], axis=1)
    run = jnp.cumsum(jnp.pad(moved, (1, 0)))
    return 1 / jnp.sum(jax.ops.segment_sum(weights, run, len(points)) ** 2)


def _normalize(x: Any, weights: Any) -> tuple[Array, Array]:
    """Values about their mean, and weights that sum to one."""
    x = jnp.asarray(x)
    x = x.astype(jnp.result_type(x, float, jnp.float32))
    weights = jnp.ones_like(x) if weights is None else jnp.asarray(weights, x.dtype)
    if x.ndim != 1 or weights.shape != x.shape:
        raise ValueError(
            f"x and weights must be vectors of one length, not {x.shape} and {weights.shape}."
        )
    weights = weights / weights.sum()
    x = x - x[weights.argmax()]
    return x - jnp.sum(weights * x), weights


def _deviation(x: Array, weights: Array) -> Array:
    return jnp.sqrt(jnp.sum(weights * x**2))


def _bin(x: Array, weights: Array) -> tuple[Array, Array]:
    """The cell width and linearly binned weights of sorted values, padded with empty cells."""
    mass = jnp.cumsum(weights)
    levels = mass[-1] * jnp.array([1e-6, 0.1, 0.9, 1 - 1e-6], x.dtype)
    least, lower, upper, most = x[jnp.searchsorted(mass, levels, method="compare_all")]
    reach = _REACH * jnp.where(upper > lower, upper - lower, most - least)
    low, high = jnp.maximum(least, lower - reach), jnp.minimum(most, upper + reach)
    cell = (high - low) / (_GRID_SIZE // 2)
    place = (jnp.clip(x, low, high) - low) / cell
    index, weights = jnp.floor(place), jnp.where((x >= low) & (x <= high), weights, 0)
    share, index = place - index, index.astype(jnp.int32)
    histogram = jnp.zeros(_GRID_SIZE, x.dtype).at[index].add(weights * (1 - share))
    return cell, histogram.at[index + 1].add(weights * share)
