"""Unbiased derivatives of the mean of independent draws."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.checks import as_count, as_key, check_callable
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.frozen import as_real
from jaxmc.core.moments import flatten
from jaxmc.core.products import tensordot
from jaxmc.core.pytree import PyTree, Struct, named_leaves
from jaxmc.core.status import Status
from jaxmc.diagnostics import jumps
from jaxmc.diagnostics.crossings import Kind
from jaxmc.diff.support.doubts import anywhere, doubt
from jaxmc.diff.support.jacobians import as_params, constant, jacobian, part
from jaxmc.integrate import Average, estimate

_FEWEST_TO_JUDGE = 100  # draws, for the test that the score has mean zero


@entry_point
def pathwise(
    key: Array, simulate: Callable[[Array, PyTree], PyTree], params: PyTree, n: int
) -> Average:
    """The derivative of E simulate(key, θ), as the mean of ∂simulate/∂θ (Glasserman 1991).

    It is unbiased if, for a fixed key, the output is Lipschitz in θ. Kinks such as `min` are fine.
    A jump is not: an indicator, a discrete draw or an accept-reject step loses its share of the
    derivative. Where θ moves one, the status is `UNRELIABLE` and a `SamplingWarning` says so.

    Args:
        key: A random key. Draw i gets `jax.random.fold_in(key, i)`.
        simulate: Maps a key and the parameters to a pytree of floats.
        params: θ, any pytree. Integers are taken as floats.
        n: The number of draws, at least 2.

    Returns:
        An `Estimate` laid out as by `jax.jacobian`. For a scalar output, it is like `params`.

    Examples:
        >>> square = lambda key, s: (s * jax.random.normal(key)) ** 2
        >>> slope = jaxmc.diff.pathwise(jax.random.key(0), square, 1.0, 1000)
        >>> bool(abs(slope.value - 2) < 4 * slope.stderr)
        True
    """
    check_callable("simulate", simulate)
    key, simulate, params = as_key(key), as_pytree_function(simulate), as_params(params)
    result = estimate(jax.random.clone(key), _Slope(simulate, params), n)
    is_zero = ~anywhere(jax.tree.map(lambda x: x != 0, (result.value, result.stderr)))
    result = doubt(
        result,
        is_zero,
        "The pathwise derivative was exactly 0 in every draw. If simulate jumps in params, as an "
        "indicator does, that is wrong: use hybrid, score_function or finite_difference.",
    )
    return doubt(
        result,
        _jumps(key, simulate, params, n) & ~is_zero,
        "params move a jump in simulate, such as an indicator or a discrete draw, and the pathwise "
        "derivative misses the mass that crosses it. Use finite_difference, or hybrid for discrete "
        "draws.",
    )


def _jumps(
    key: Array, simulate: Any, params: PyTree, n: int, kind: Kind = Kind.SIMULATION
) -> Array:
    """Whether params move a jump in `simulate(key, params)`."""
    numbered, n = _Numbered(params, simulate, key), as_count("n", n)
    count = len(jax.tree.leaves(params))
    moving = tuple(i < count for i in range(len(jax.tree.leaves(numbered))))
    evidence = np.arange(jumps.num_searched(n), dtype=np.int32), np.float32(n)
    return constant(lambda: jumps.simulation_jumps(numbered, moving, evidence, kind))[0]


class _Numbered(Struct):
    params: PyTree
    simulate: Callable[[Array, PyTree], PyTree]
    key: Array

    def __call__(self, index: Array) -> Array:
        return flatten(as_real(self.simulate(jax.random.fold_in(self.key, index), self.params)))


class _Slope(Struct):
    simulate: Callable[[Array, PyTree], PyTree]
    params: PyTree

    def __call__(self, key: Array) -> PyTree:
        def output(params: PyTree) -> PyTree:
            values = self.simulate(jax.random.clone(key), params)
            require_floats(values, "simulate", "score_function or finite_difference")
            return as_real(values, "simulate")

        return jacobian(output, self.params)


def require_floats(values: PyTree, name: str, alternative: str) -> None:
    """Refuse boolean and integer outputs, whose pathwise derivative is always 0."""
    for label, leaf in named_leaves(values, "its value"):
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            raise TypeError(
                f"{name} must return floats, but {label} has type {jnp.result_type(leaf)}. Such a "
                f"value only jumps, which a pathwise derivative cannot see. Use {alternative}."
            )


@entry_point
def score_function(
    key: Array,
    f: Callable[[PyTree, PyTree], PyTree],
    family: Callable[[PyTree], Any],
    params: PyTree,
    n: int,
) -> Average:
    """The derivative of E f(x, θ) for x drawn from `family(θ)`, by the score s = ∂log q_θ(x)/∂θ.

    The estimate is ∑(fᵢ − f̄)sᵢ/(n − 1) + mean(∂f/∂θ), in which each fᵢ has the mean of the others
    as its baseline (Kool, van Hoof and Welling 2019). It is unbiased, x may be discrete, and f may
    jump in x. The support must not move with θ, and f must be smooth in θ. The draws are made
    twice, first for f̄, so that memory does not grow with n.

    Args:
        key: A random key.
        f: Maps a draw and the parameters to a pytree of real numbers or booleans.
        family: Maps the parameters to a distribution, with `sample(key)` and a normalised
            `log_prob(x)`. If that returns an array, its entries are summed.
        params: θ, any pytree. Integers are taken as floats.
        n: The number of draws, at least 2.

    Returns:
        An `Estimate` laid out as by `jax.jacobian`. If θ moves the support or a jump in f,
        its status is `UNRELIABLE` and a `SamplingWarning` says so.

    Examples:
        >>> class Coin(jaxmc.core.Struct):
        ...     p: float
        ...     def sample(self, key): return jax.random.bernoulli(key, self.p)
        ...     def log_prob(self, x): return jnp.log(jnp.where(x, self.p, 1 - self.p))
        >>> heads = lambda x, p: x
        >>> slope = jaxmc.diff.score_function(jax.random.key(0), heads, Coin, 0.3, 1000)
        >>> bool(abs(slope.value - 1) < 4 * slope.stderr)
        True
    """
    check_callable("f", f)
    check_callable("family", family)
    causes = "params move the support (use pathwise), log_prob is not normalised (use expectation)"
    simulate = _Drawn(as_pytree_function(f), as_pytree_function(family))
    key, params = as_key(key), as_params(params)
    return doubt(
        _by_score(jax.random.clone(key), simulate, params, n, causes)[0],
        _jumps(key, _Held(simulate, params), params, n, Kind.INTEGRAND),
        "params move a jump in f relative to the draws, as in x > theta, and the derivative misses "
        "the mass that crosses it. Shift x to hold the jump still, or use finite_difference.",
    )


@entry_point
def hybrid(
    key: Array, simulate: Callable[[Array, PyTree], tuple[PyTree, Array]], params: PyTree, n: int
) -> Average:
    """The derivative of the mean of a simulation that makes both continuous and discrete draws.

    It is `pathwise` in the continuous draws, and `score_function` in the discrete ones, with the
    same baseline. It is unbiased if the value is Lipschitz in θ while the discrete draws stand
    still. So a comparison with a continuous draw must itself be made a discrete draw.

    Args:
        key: A random key.
        simulate: Maps a key and the parameters to (value, log_prob): a pytree of real numbers or
            booleans, and the log probability of the discrete draws given all before them. That
            may depend on continuous draws. If it is an array, its entries are summed.
        params: θ, any pytree. Integers are taken as floats.
        n: The number of draws, at least 2.

    Returns:
        An `Estimate`, as from `score_function`.

    Examples:
        >>> def claim(key, p):  # of size p·ξ², with probability p
        ...     first, second = jax.random.split(key)
        ...     occurs = jax.random.bernoulli(first, p)
        ...     size = p * jax.random.normal(second) ** 2
        ...     return occurs * size, jnp.log(jnp.where(occurs, p, 1 - p))
        >>> slope = jaxmc.diff.hybrid(jax.random.key(0), claim, 0.3, 10_000)
        >>> bool(abs(slope.value - 0.6) < 4 * slope.stderr)
        True
    """
    check_callable("simulate", simulate)
    causes = "log_prob is not that of the discrete draws, params move their support"
    key, simulate, params = as_key(key), as_pytree_function(simulate), as_params(params)
    slope, mean = _by_score(jax.random.clone(key), simulate, params, n, causes)
    return doubt(
        slope,
        _jumps(key, _Surrogate(simulate, mean), params, n, Kind.SURROGATE)
        & (slope.status == Status.OK.value),
        "params move a jump that log_prob does not account for, and the derivative misses the mass "
        "that crosses it. Make each comparison a discrete draw, or use finite_difference.",
    )


def _by_score(
    key: Array, simulate: Any, params: PyTree, n: int, causes: str
) -> tuple[Average, PyTree]:
    """The derivative, and the mean itself."""
    n, outcome = as_count("n", n, minimum=2), _Outcome(simulate, params)
    mean = constant(lambda: estimate(jax.random.clone(key), outcome, n))
    both = estimate(key, _ScoreTerm(outcome, mean.value, n / (n - 1)), n)
    slope, score = part(both, 0), part(both, 1)
    sound = slope.status == Status.OK.value
    off_centre = jax.tree.map(lambda m, error: abs(m) > 6 * error, score.value, score.stderr)
    slope = doubt(
        slope.replace(status=jnp.where(sound, mean.status, slope.status)),
        anywhere(off_centre) & (n >= _FEWEST_TO_JUDGE),
        "The scores do not average to zero, so the derivative is probably biased. Either "
        f"{causes}, or a rare outcome was never drawn (raise n).",
    )
    return slope, mean.value


class _Drawn(Struct):
    """The simulation in which all of a draw is held still, as if it were discrete."""

    f: Callable[[PyTree, PyTree], PyTree]
    family: Callable[[PyTree], Any]

    def __call__(self, key: Array, params: PyTree) -> tuple[PyTree, Array]:
        x = self.draw(key, params)
        return as_real(self.f(x, params)), self.family(params).log_prob(x)

    def draw(self, key: Array, params: PyTree) -> PyTree:
        law = self.family(lax.stop_gradient(params))
        if not (hasattr(law, "sample") and hasattr(law, "log_prob")):
            raise TypeError(
                "family must return a distribution, with sample(key) and log_prob(x), "
                f"not {type(law).__name__}."
            )
        return lax.stop_gradient(law.sample(key))


class _Held(Struct):
    """f at the draw that these parameters gave."""

    drawn: _Drawn
    params: PyTree

    def __call__(self, key: Array, params: PyTree) -> PyTree:
        return self.drawn.f(self.drawn.draw(key, self.params), params)


class _Surrogate(Struct):
    """The value, such that autodiff gives it the share of the discrete draws too."""

    simulate: Callable[[Array, PyTree], tuple[PyTree, Array]]
    baseline: PyTree

    def __call__(self, key: Array, params: PyTree) -> PyTree:
        values, level = _Outcome(self.simulate, params).with_level(key, params)
        return jax.tree.map(lambda x, mean: _weight(level) * (x - mean), values, self.baseline)


def _weight(level: Array) -> Array:
    """This is 1. It makes derivatives follow the law of the draws."""
    return jnp.exp(level - lax.stop_gradient(level))


class _Outcome(Struct):
    simulate: Callable[[Array, PyTree], tuple[PyTree, Array]]
    params: PyTree

    def __call__(self, key: Array) -> PyTree:
        return self.with_level(key, self.params)[0]

    def with_level(self, key: Array, params: PyTree) -> tuple[PyTree, Array]:
        pair = self.simulate(jax.random.clone(key), params)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(
                "simulate must return a pair: its value, and the log probability of its discrete "
                "draws. If it makes none, use diff.pathwise."
            )
        return as_real(pair[0], "simulate"), jnp.sum(as_real(pair[1], "simulate"))


class _ScoreTerm(Struct):
    """One draw's term of the estimate, and its score."""

    outcome: _Outcome
    baseline: PyTree
    inflation: Any

    def __call__(self, key: Array) -> tuple[PyTree, PyTree]:
        simulate = functools.partial(self.outcome.with_level, key)
        values, level = simulate(self.outcome.params)
        direct, score = jacobian(simulate, self.outcome.params)
        weight = _weight(level)

        def terms(value: Array, baseline: Array, direct: PyTree) -> PyTree:
            excess = self.inflation * (value - baseline)
            return jax.tree.map(lambda s, d: weight * (tensordot(excess, s, 0) + d), score, direct)

        slope = jax.tree.map(terms, values, self.baseline, direct)
        return slope, jax.tree.map(lambda s: weight * s, score)
