"""Central differences of a simulation, and their use as a test of its pathwise derivative."""

import statistics
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.checks import as_count, as_key
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import SamplingWarning, warn_if
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.diff.support.doubts import anywhere, describe, doubt
from jaxmc.diff.support.jacobians import constant, count_entries, part
from jaxmc.diff.support.quotients import Difference, shortened
from jaxmc.integrate import Average, estimate

_FALSE_ALARM = 1e-4  # the chance that `check_pathwise` faults a sound simulation


@entry_point
def finite_difference(
    key: Array,
    simulate: Callable[[Array, PyTree], PyTree],
    params: PyTree,
    n: int,
    *,
    step: PyTree = None,
    common: bool = True,
) -> Average:
    """The derivative of E simulate(key, θ), as the mean of (Y(θ + δ) − Y(θ − δ))/2δ.

    It asks only that the mean be smooth. The bias is of order δ², and is not in the error. As δ
    shrinks, the variance grows as 1/δ² with independent numbers. With common ones it stays bounded
    if Y is Lipschitz in θ, and grows as 1/δ if Y jumps (Glasserman and Yao 1992).

    Args:
        key: A random key.
        simulate: Maps a key and the parameters to a pytree of real numbers or booleans.
        params: θ, any pytree. Integers are taken as floats.
        n: The number of differences, at least 2. Each costs two simulations for each entry of θ.
        step: δ, as one number or a pytree like `params`. The default is |θ|·0.3·n^(−1/4) with
            common numbers and |θ|·0.5·n^(−1/6) without, with 1 for |θ| where θ is 0. A pilot
            run, at four more simulations for each difference, shortens it wherever the mean is seen
            to bend within it, as at the edge of a parameter's range. A given step is used as it is.
        common: Give both sides the same key.

    Returns:
        An `Estimate` laid out as by `jax.jacobian`. Its error is never less than what rounding
        can hide in a difference.

    Examples:
        >>> late = lambda key, scale: scale * jax.random.exponential(key) > 1
        >>> slope = jaxmc.diff.finite_difference(jax.random.key(0), late, 1.0, 2000)
        >>> bool(abs(slope.value - np.exp(-1)) < 4 * slope.stderr)
        True
    """
    n = as_count("n", n, minimum=2)
    share = 0.3 * n ** (-1 / 4) if common else 0.5 * n ** (-1 / 6)
    key, source = as_key(key), Difference.of(simulate, params, step, share, bool(common))
    still_bends: Any = False
    if step is None:
        # With other draws, so that the choice does not favour any value.
        pilot = jax.random.fold_in(jax.random.clone(key), 2**32 - 1)
        step, still_bends = constant(lambda: shortened(jax.random.clone(pilot), source, n))
        source = source.replace(step=step)
    slope = estimate(jax.random.clone(key), source, n)
    unmoved = ~anywhere(jax.tree.map(lambda x: x != 0, (slope.value, slope.stderr)))
    stderr = jax.tree.map(jnp.maximum, slope.stderr, source.rounding(key))
    slope = doubt(
        slope.replace(stderr=stderr),
        still_bends,
        "The mean bends within even a very short step of params, so the difference is biased. "
        "Check that params are not at a kink or at the edge of their range.",
    )
    return doubt(
        slope,
        unmoved,
        "Every difference was exactly 0. Unless simulate ignores params, raise step or n.",
    )


class PathwiseCheck(Struct):
    """The verdict of `check_pathwise`. The estimates are laid out as by `jax.jacobian`.

    Attributes:
        agrees: Whether every gap is within its noise.
        pathwise: The pathwise derivative, averaged over θ ± δ.
        difference: The central difference with common random numbers.
        gap: `difference` − `pathwise`, with the error of the paired draws.
    """

    agrees: Array
    pathwise: Average
    difference: Average
    gap: Average


@entry_point
def check_pathwise(
    key: Array,
    simulate: Callable[[Array, PyTree], PyTree],
    params: PyTree,
    n: int,
    *,
    step: PyTree = None,
) -> PathwiseCheck:
    """Test whether autodiff through a simulation gives the derivative of its mean.

    A path with no jump has Y(θ + δ) − Y(θ − δ) = ∫Y′. So its difference quotient and its slope at
    a uniform point of θ ± δ have the same mean for any δ, and a gap between them is the share of
    the jumps. A sound simulation is faulted about once in 10,000 calls. Agreement shows only that
    the bias is within a few times `gap.stderr`.

    Args:
        key: A random key.
        simulate: Maps a key and the parameters to a pytree of real numbers or booleans.
        params: θ, any pytree.
        n: The number of draws, at least 100.
        step: δ, as one number or a pytree like `params`. The default is |θ|/20, or 1/20 at 0.

    Returns:
        A `PathwiseCheck`. If the two disagree, a `SamplingWarning` names the entries.

    Examples:
        >>> capped = lambda key, scale: jnp.minimum(scale * jax.random.exponential(key), 1)
        >>> bool(jaxmc.diff.check_pathwise(jax.random.key(0), capped, 1.0, 1000).agrees)
        True
    """
    n = as_count("n", n, minimum=100)
    key, source = as_key(key), Difference.of(simulate, params, step, 0.05, True)
    with warnings.catch_warnings():
        # Gaps that come from a few draws are usual, and can only make the test cautious.
        warnings.simplefilter("ignore", SamplingWarning)
        joint = estimate(jax.random.clone(key), _Comparison(source), n)
    slope, difference, gap = (part(joint, index) for index in range(3))
    width = statistics.NormalDist().inv_cdf(1 - _FALSE_ALARM / (2 * count_entries(gap.value)))
    apart = jax.tree.map(
        lambda x, error, rounding: ~(abs(x) <= width * error + 16 * rounding),
        *(gap.value, gap.stderr, source.rounding(key)),
    )
    warn_if(
        anywhere(apart),
        f"The pathwise derivative disagrees with common-random-number differences in "
        f"{describe(apart, 'params')}. The simulation jumps there (an indicator, a discrete draw, "
        "accept-reject), stops a gradient or is not finite. Use score_function or "
        "finite_difference, or draw by inversion.",
    )
    return PathwiseCheck(jnp.asarray(~anywhere(apart)), slope, difference, gap)


class _Comparison(Struct):
    difference: Difference

    def __call__(self, key: Array) -> tuple[PyTree, ...]:
        source, (key, place_key) = self.difference, jax.random.split(key)
        place = jax.random.uniform(place_key)

        def slope(entry: Array) -> PyTree:
            def at(amount: Array) -> PyTree:
                flat = source.shifted(entry, amount)
                direction = (source.entries() == entry).astype(flat.dtype)
                return jax.jvp(lambda x: source.output(key, x), (flat,), (direction,))[1]

            return jax.tree.map(lambda y: y.mean(0), jax.vmap(at)(jnp.stack([-place, place])))

        slopes = source.by_entry(jax.vmap(slope)(source.entries()))
        quotients = source(key)
        return slopes, quotients, jax.tree.map(jnp.subtract, quotients, slopes)
