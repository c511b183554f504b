"""The derivative of a Metropolis chain, through the decisions that a parameter would flip."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import call_loop, noise
from jaxmc.core.frozen import Density, Integrand
from jaxmc.core.guard import held_constant
from jaxmc.core.pooled import evaluate, pool
from jaxmc.core.pytree import PyTree, select, take
from jaxmc.core.target import Target
from jaxmc.diagnostics import jumps
from jaxmc.diff.coupling import PROPOSING, have_met, pair_of, propose
from jaxmc.diff.support.chains import ChainEstimator, Lengths, Start, record
from jaxmc.diff.support.jacobians import constant
from jaxmc.mcmc import RandomWalk
from jaxmc.run import Result


class Coupled(ChainEstimator):
    """Differentiable Metropolis-Hastings (Arya and others 2023), for first derivatives.

    A parameter changes the chance α of accepting x′ by α·(s(x′) − s(x)), with s = ∂log π. Beside
    the chain x runs one alternative y, which took the opposite decision at a random earlier step
    and has shared its noise since. The derivative gains a weight times f(y) − f(x) until they meet.

    It is unbiased for the chain as it was run, f may jump, and the state may be discrete. Its
    variance grows with the time to meet, so it suits few dimensions. The kernel must be
    `RandomWalk` (the default), `MALA`, `Independence`, `Metropolis` or `IncrementalMetropolis`.
    The last two share only their key, which lets discrete states meet but not continuous ones.

    Args:
        burn_in: The steps in which the derivative forgets its start, after warm-up. The default
            is a fifth of the run, and at least 200.
        check: As for `Covariance`.

    Examples:
        >>> jaxmc.diff.Coupled(burn_in=500).burn_in
        500
    """

    # Most terms are zero and a few are large, which a fit takes for a heavy tail. But they end
    # when the chains meet, and that time has a geometric tail.
    _fits_tail = False

    def choose_kernel(self, kernel: Any) -> Any:
        if kernel is not None and not isinstance(kernel, PROPOSING):
            raise TypeError(
                f"Coupled needs one of {', '.join(kind.__name__ for kind in PROPOSING)}, but the "
                f"kernel is {type(kernel).__name__}. The default estimator works with any kernel."
            )
        return RandomWalk() if kernel is None else kernel

    def terms(self, f: Any, target: Target, start: Start) -> tuple[PyTree, Any, Result]:
        result, density = start.result, Density.of(target, target)
        pairs, forks, weights = constant(
            lambda: _run(start.seeds, result.kernel, target, result.state, start.lengths)
        )
        integrand, draws = Integrand(f, density.carrier), jax.tree.map(lambda x: x[:, 0], pairs)
        values, levels = evaluate(integrand, pool(pairs, 2)), evaluate(density, pool(forks, 2))
        factor = jumps.guard(integrand, density, draws) if self.check else 1.0
        return _terms(values, levels, weights), factor, start.report(draws)


class _Tracked(NamedTuple):
    """The chain and its alternative, their positions just after they parted, and the weight W."""

    pair: Any
    fork: PyTree
    weight: Array


@functools.partial(jax.jit, static_argnums=4)
def _run(seeds: Array, kernel: Any, target: Target, states: Any, lengths: Lengths) -> PyTree:
    def run(seeds: Array, kernel: Any, target: Target, states: Any) -> PyTree:
        pairs = jax.vmap(pair_of)(states, states)
        first = _Tracked(pairs, pairs.position, jnp.zeros_like(states.logdensity))

        def step(key: Array, tracked: _Tracked) -> _Tracked:
            return _step(key, kernel, target, tracked)

        return record(step, lambda t: (t.pair.position, t.fork, t.weight), seeds, first, lengths)[1]

    return call_loop(run, seeds, kernel, target, states)


def _step(key: Array, kernel: Any, target: Target, tracked: _Tracked) -> _Tracked:
    proposals, acceptance, uniform = propose(key, kernel, target, tracked.pair)
    accepted = uniform < acceptance
    pair = jax.vmap(select)(accepted, proposals, tracked.pair)
    opposite = select(accepted[0], take(tracked.pair, 0), take(proposals, 0))
    flipped = pair_of(take(pair, 0), opposite)

    # Every flip is due the term α·(s(opposite) − s(taken)). One is kept, with a chance in
    # proportion to α, which needs no s: so one run serves every parameter, in reverse mode too.
    share = jnp.where((acceptance[0] < 1) & ~have_met(flipped), acceptance[0], 0)
    weight = (jnp.where(have_met(pair), 0, tracked.weight) + share).astype(tracked.weight.dtype)
    replace = noise.uniform_at(key, 1, weight.dtype) * weight < share
    return _Tracked(*select(replace, (flipped, flipped.position), (pair, tracked.fork)), weight)


@jax.jit
def _terms(values: PyTree, levels: Array, weights: Array) -> PyTree:
    levels = (levels - lax.stop_gradient(levels)).reshape(-1, 2)
    change = weights * _differentiable_once(levels[:, 1] - levels[:, 0])

    def term(both: Array) -> Array:
        own, other = both[0::2], both[1::2]
        return own + (change.reshape(-1, *[1] * (own.ndim - 1)) * (other - own)).astype(own.dtype)

    return jax.tree.map(term, values)


@jax.custom_jvp
def _differentiable_once(zero: Array) -> Array:
    return zero


@_differentiable_once.defjvp
def _first_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    message = (
        "Coupled gives first derivatives only, because it follows one flipped decision at a time. "
        "For higher ones, use the default estimator."
    )
    return primals[0], tangents[0] * (1 + held_constant(primals[0], message))
