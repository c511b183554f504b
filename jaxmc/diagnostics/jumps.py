"""Find the jumps that a parameter moves, whose share of a derivative autodiff cannot see.

A kink is a jump in the slope, and spoils the next derivative in the same way.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmc._compiler import is_tracing
from jaxmc.core.closures import hoist
from jaxmc.core.devices import at_full_precision
from jaxmc.core.errors import warn_if
from jaxmc.core.frozen import Density, Integrand
from jaxmc.core.moments import flatten
from jaxmc.core.pooled import example, in_blocks
from jaxmc.core.pytree import PyTree, Struct, is_float, select, static, take
from jaxmc.core.target import hoist_target

EDGE = (
    "moves an edge of the support, or another jump in the log density, and the derivative misses "
    "the mass that crosses it. Declare the edge as a bound, as in Target(logdensity, "
    "constraints=Interval(0, theta)), and differentiate jaxmc.expectation: the draws then move "
    "with it."
)
STEP = (
    "A parameter moves a jump in f relative to the draws, as in x > theta, and the derivative "
    "misses the mass that crosses it. Shift the position so that the jump stands still, smooth "
    "it with a sigmoid, or take differences of diff.common_chains."
)
KINK = (
    "A parameter moves a kink relative to the draws, as in abs(x - theta), and this derivative "
    "misses the bend that lies in it, so it is NaN. Smooth the kink, as sqrt(x**2 + c) does, or "
    "take differences of a derivative of lower order."
)
_OVERRULE = " The derivative is NaN. An estimator made with check=False skips this test."
_MOVED_EDGE = f"A parameter {EDGE}{_OVERRULE}"

_NUDGE = 0.05  # of a parameter's size, or of 1 if it is smaller
_MOST_DRAWS, _MOST_SUSPECTS, _HALVINGS = 4096, 64, 14
_SMALLEST_JUMP, _FURTHEST_DRIFT = 0.01, 30.0  # in nats, or in standard deviations of f
# The share of a whole change at which a jump is still followed. A sum may have hundreds of kinks.
_SHARE_OF_JUMP, _SHARE_OF_KINK = 1 / 16, 1 / 256


Test = Callable[[Any, tuple[bool, ...], PyTree], Any]


def is_moving(tangent: Any) -> bool:
    """Whether a derivative is being taken in the leaf that has this tangent."""
    return is_float(tangent) and not isinstance(tangent, SymbolicZero)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _wire(test: Test | None, message: str, subject: PyTree, evidence: PyTree) -> Array:
    return jnp.zeros((), jnp.float32)


@functools.partial(_wire.defjvp, symbolic_zeros=True)
@at_full_precision
def _wire_jvp(test: Any, message: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    leaves = jax.tree.leaves(tangents[0])
    moving = tuple(map(is_moving, leaves))
    zero, (subject, evidence) = _wire(test, message, *primals), primals
    if not any(moving):
        return zero, jnp.zeros((), jnp.float32)
    tripped = test is not None and test(lax.stop_gradient(subject), moving, evidence)
    warn_if(tripped, message)
    slope = jnp.where(tripped, jnp.nan, 0).astype(jnp.float32)
    if callable(subject):
        slope += _wire(moves_kink, KINK, Slope(subject, moving), evidence)
    total = sum(jnp.sum(t).astype(jnp.float32) for t, m in zip(leaves, moving, strict=True) if m)
    return zero, slope * total


def tripwire(test: Test | None, message: str, subject: PyTree, evidence: PyTree) -> Array:
    """A factor of 1 whose derivatives in `subject` are 0, or NaN if the test holds.

    `test(subject, moving, evidence)` runs only when a derivative is taken. `moving` says for each
    leaf of `subject` whether it is in that leaf. If `subject` is a function of the draws in
    `evidence`, each further derivative tests for a jump in one more slope.
    """
    return jnp.exp(_wire(test, message, subject, lax.stop_gradient(evidence)))


class Slope(Struct):
    """The rate at which a function of a draw changes as its moving leaves are nudged."""

    function: Any
    moving: tuple[bool, ...] = static()

    def __call__(self, draw: PyTree) -> Array:
        def total(amount: Array) -> Array:
            return flatten(_nudged(self.function, self.moving, amount)(draw)) / _NUDGE

        zero = jnp.zeros((), jnp.float32)
        try:
            value, slope = jax.jvp(total, (zero,), (zero + 1,))
        except TypeError:  # a custom_vjp
            value, pull_back = jax.vjp(total, zero)
            (slope,) = pull_back(jnp.cos(jnp.arange(value.size, dtype=value.dtype)))
            value = jnp.sum(value)
        return jnp.where(jnp.isfinite(value), slope, jnp.nan)  # a wall is no kink


def guard(
    integrand: Integrand | None, density: Density | None, draws: PyTree, edge: str = _MOVED_EDGE
) -> Any:
    """A factor of 1 whose derivatives are NaN if their parameters move a jump or a kink."""
    factor: Any = 1.0
    if not (is_tracing() and any(map(is_float, jax.tree.leaves(draws)))):
        return factor  # a jump on a lattice almost surely passes no point
    if density is not None:
        density = density.replace(target=hoist_target(density.target, example(draws)))
        factor *= tripwire(_moves_edge, edge, density, draws)
    if integrand is not None:
        integrand = integrand.replace(f=hoist(integrand.f, example(draws)))
        factor *= tripwire(moves_jump, STEP + _OVERRULE, integrand, draws)
    return factor


def _moves_edge(density: Density, moving: tuple[bool, ...], draws: PyTree) -> Any:
    count = len(jax.tree.leaves(density.target))
    # A declared bound that moves has its twin in the log density, and a nudge would part them.
    if any(moving[count:]):
        return False
    return moves_jump(density.target, moving[:count], draws, in_nats=True)


@functools.partial(jax.jit, static_argnames=("moving", "in_nats", "share"))
def moves_jump(
    function: Any, moving: Any, draws: PyTree, in_nats: bool = False, share: float = _SHARE_OF_JUMP
) -> Array:
    """Whether nudging the moving leaves of a function makes its value at the draws jump.

    The draws that change most are followed by bisection, under which a smooth change fades and a
    jump does not. A jump that sweeps through the draws meets each at a different nudge, and some
    at once. One that is far off, or that depends on the parameters alone, does not.
    """
    stride = -(-len(jax.tree.leaves(draws)[0]) // _MOST_DRAWS)
    draws = jax.tree.map(lambda x: x[::stride], draws)

    def value(amount: Array, draw: PyTree) -> Array:
        return flatten(_nudged(function, moving, amount)(draw))

    sides = jnp.array([0, -1, 1], jnp.float32)
    centre, below, above = lax.map(lambda t: in_blocks(functools.partial(value, t), draws), sides)
    finite = jnp.isfinite(centre)
    spread = 1.0 if in_nats else centre.std(0, where=finite)
    spread = jnp.where(spread > 0, spread, 1)
    rounding = 100 * jnp.finfo(centre.dtype).eps * jnp.abs(centre).mean(0, where=finite)
    unit = spread + rounding / _SMALLEST_JUMP

    def distance(a: Array, b: Array) -> Array:
        gaps = jnp.abs(a - b) / unit
        return jnp.max(jnp.where(jnp.isnan(gaps), 0, gaps), axis=-1)

    def follow(draw: PyTree, start: Array, below: Array, above: Array) -> tuple[Array, Array]:
        side, end = select(distance(start, above) > distance(start, below), (1, above), (-1, below))
        least = jnp.maximum(distance(start, end) * share, _SMALLEST_JUMP)

        def halve(state: Any) -> Any:
            place, width, near, far = state
            middle = value(side * (place + width / 2), draw)
            inner, outer = (place, near, middle), (place + width / 2, middle, far)
            place, near, far = select(distance(near, middle) >= distance(middle, far), inner, outer)
            return place, width / 2, near, far

        place, _, near, far = lax.while_loop(
            lambda state: (state[1] > 2.0**-_HALVINGS) & (distance(*state[2:]) >= least),
            halve,
            (jnp.float32(0), jnp.float32(1), start, end),
        )
        # A value that drifts far before it jumps is overflowing.
        return place, (distance(near, far) >= least) & (distance(start, near) < _FURTHEST_DRIFT)

    changes = jnp.maximum(distance(centre, below), distance(centre, above))
    _, suspects = lax.top_k(changes, min(_MOST_SUSPECTS, len(changes)))
    chosen = take((draws, centre, below, above), suspects)
    places, jumped = jax.vmap(follow)(*chosen)
    first, last = jnp.min(jnp.where(jumped, places, 1)), jnp.max(jnp.where(jumped, places, 0))
    return (first < last / 4) & jnp.any(jumped & (first < places) & (places < last))


def moves_kink(slope: Slope, moving: tuple[bool, ...], draws: PyTree) -> Array:
    """`moves_jump`, for the slope of a function."""
    return moves_jump(slope, moving, draws, share=_SHARE_OF_KINK)


def _nudged(function: Any, moving: tuple[bool, ...], amount: Array) -> Any:
    leaves, structure = jax.tree.flatten(function)
    # Unequal shares, so that an edge at the difference of two parameters moves too.
    shares = np.random.default_rng(0)
    for i in np.flatnonzero(moving):
        leaf = jnp.asarray(leaves[i])
        size = (
            _NUDGE
            * shares.uniform(0.5, 1, leaf.shape)
            * jnp.maximum(jnp.abs(lax.stop_gradient(leaf)), 1)
        )
        leaves[i] = leaf + (amount * size).astype(leaf.dtype)
    return jax.tree.unflatten(structure, leaves)
