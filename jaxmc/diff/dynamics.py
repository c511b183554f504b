"""Autodiff through a chain whose draws are smooth in the target."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import is_tracing, noise
from jaxmc.adapt.plan import Plan
from jaxmc.core.closures import closure_converted
from jaxmc.core.frozen import Density, Integrand
from jaxmc.core.pooled import evaluate, example
from jaxmc.core.pytree import PyTree, Struct, cast_like
from jaxmc.core.target import Target, with_closure_converted
from jaxmc.diagnostics import jumps
from jaxmc.diagnostics.runs.record import Counts
from jaxmc.diff.simulation import require_floats
from jaxmc.diff.smooth_slice import SmoothSlice
from jaxmc.diff.support.chains import ChainEstimator, Lengths, Start, record
from jaxmc.mcmc.bases.adapters import adopt, as_kernel
from jaxmc.run.result import Result

_ROUGH = (
    "Some steps diverged, met an edge of the support or a slice in several pieces, so the chain "
    "is not smooth in the target, and the pathwise derivative is NaN. Lower the step size, "
    "declare the bounds as constraints, or use the default estimator."
)
_JUMP = (
    "f jumps, which a pathwise derivative cannot see, so it is NaN. Use the default estimator. "
    "Pathwise(check=False) skips this test."
)
_KICK = (
    "The log density has a kink, as abs(x) has, so the kernel's drift jumps and the pathwise "
    "derivative is NaN. Use diff.SmoothSlice() or the default estimator."
)


class Pathwise(ChainEstimator):
    """Differentiate the draws themselves, with the noise held fixed: ∇E f = E ∇f(x_θ).

    The kernel must be `differentiable`: `diff.SmoothSlice` (the default), which is exact, or
    `Langevin` or `Underdamped(adjusted=False)`, whose bias the derivative shares. f must be
    continuous. Where the target is log-concave, the variance is often far below `Covariance`'s,
    most of all in many dimensions. Elsewhere nearby chains can fly apart, and it can be huge.

    Reverse mode keeps the draws and about √T of the T states, and runs the chain twice.

    Args:
        burn_in: The steps in which the derivative forgets its start, after warm-up. The default
            is a fifth of the run, and at least 200.
        check: As for `Covariance`. It also looks for any jump in f, and for a kink in the log
            density if the kernel follows its gradient.

    Examples:
        >>> jaxmc.diff.Pathwise(burn_in=500).burn_in
        500
    """

    def choose_kernel(self, kernel: Any) -> Any:
        if kernel is not None and not as_kernel(kernel).differentiable:
            raise TypeError(
                f"The draws of this {type(kernel).__name__} are not smooth in the target, so "
                "Pathwise would be wrong. Use diff.SmoothSlice(), mcmc.Langevin or "
                "mcmc.Underdamped(adjusted=False), or else the default estimator."
            )
        return SmoothSlice() if kernel is None else kernel

    def terms(self, f: Any, target: Target, start: Start) -> tuple[PyTree, Any, Result]:
        states, given = start.result.state, adopt(start.kernel, target)
        like = example(states.position)
        require_floats(jax.eval_shape(lambda x: f(x), like), "f", "the default estimator")
        # What the user gave stays live: an exact conditional may hold parameters.
        kernel = Plan.of(given).merge(given, adopt(start.result.kernel, target))
        live = with_closure_converted(target, like) if is_tracing() else target
        draws, counts = _run(start.seeds, kernel, live, states, start.lengths)
        run = start.report(draws, counts=counts)
        values = evaluate(Integrand(f), draws)
        if not is_tracing():
            return values, 1.0, run
        frozen = lax.stop_gradient(draws)
        motion, direction = _motion(draws)
        factor = jumps.tripwire(_is_rough, _ROUGH, motion, counts)
        if self.check:
            direction = lax.stop_gradient(direction)
            shifted = _Shifted(Integrand(closure_converted(f, like)), motion, direction)
            factor *= jumps.tripwire(jumps.moves_jump, _JUMP, shifted, frozen)
            factor *= jumps.guard(None, Density.of(live, live), frozen)
            # A draw that moves across a kink of the log density is bent by it, or kicked.
            level = _Shifted(live, motion, direction)
            if _follows_gradient(kernel):
                moving = tuple(leaf is motion for leaf in jax.tree.leaves(level))
                factor *= jumps.tripwire(
                    jumps.moves_jump, _KICK, jumps.Slope.of(level, moving), frozen
                )
            else:
                factor *= jumps.tripwire(None, "", level, frozen)
        return values, factor, run


def _follows_gradient(kernel: Any) -> bool:
    if parts := getattr(kernel, "parts", ()):
        return any(map(_follows_gradient, parts))
    return kernel.uses_gradient and not isinstance(kernel, SmoothSlice)


@functools.partial(jax.jit, static_argnums=4)
def _run(
    seeds: Array, kernel: Any, target: Target, states: Any, lengths: Lengths
) -> tuple[PyTree, Counts]:
    def begin(seed: Array, state: Any) -> tuple[Any, Counts]:
        fresh = kernel.refresh(noise.key_at(seed, -1), target, state, state.position)
        return cast_like(fresh, state), Counts.zeros()

    def step(key: Array, carry: tuple[Any, Counts]) -> tuple[Any, Counts]:
        state, info = kernel.step(key, target, carry[0])
        return cast_like(state, carry[0]), jax.tree.map(jnp.add, carry[1], Counts.of(info, True))

    first = jax.vmap(begin)(seeds, states)
    (_, counts), draws = record(step, lambda carry: carry[0].position, seeds, first, lengths)
    return draws, counts


def _is_rough(motion: Array, moving: Any, counts: Counts) -> Array:
    return jnp.any(counts.divergent + counts.invalid + counts.capped > 0)


@jax.jit
def _motion(draws: PyTree) -> tuple[Any, PyTree]:
    """A 0 that has a derivative whenever the draws do, and a direction on the scale of each."""

    def direction(x: Array) -> Array:
        unequal = 2 + jnp.cos(jnp.arange(x[0].size)).reshape(x.shape[1:])
        return (unequal * lax.stop_gradient(x).std(0)).astype(x.dtype)

    total = sum(jnp.sum(x[-1]) for x in jax.tree.leaves(draws))
    return total - lax.stop_gradient(total), jax.tree.map(direction, draws)


class _Shifted(Struct):
    """A function of a draw that is moved by so much along a direction."""

    function: Any
    amount: Array
    direction: PyTree

    def __call__(self, draw: PyTree) -> PyTree:
        def shift(x: Array, direction: Array) -> Array:
            return x + self.amount.astype(x.dtype) * direction

        return self.function(jax.tree.map(shift, draw, self.direction))
