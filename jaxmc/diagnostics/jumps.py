"""Make a derivative NaN where a parameter moves a jump, whose share autodiff cannot see.

A kink is a jump in the slope, and spoils the next derivative in the same way.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmc._compiler import dependence, is_concrete, is_tracing
from jaxmc.core.closures import closure_converted
from jaxmc.core.devices import at_full_precision
from jaxmc.core.errors import warn
from jaxmc.core.frozen import Density, Integrand, as_real
from jaxmc.core.moments import flatten
from jaxmc.core.pooled import example, in_blocks
from jaxmc.core.pytree import PyTree, Struct, is_float, static
from jaxmc.core.target import with_closure_converted
from jaxmc.diagnostics.crossings import MOST_DRAWS, Kind, find_jumps
from jaxmc.diagnostics.nudges import Line, Moving, needs_reverse_mode
from jaxmc.diagnostics.twins import repeats_bound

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
TWIN = (
    "repeats the bound of a constraint, which is held fixed, so the derivative misses the mass "
    "that would move with it. Make Interval(0, theta) from the parameter inside the function that "
    "jax.grad differentiates, and call jaxmc.expectation there."
)
_OVERRULE = " The derivative is NaN. An estimator made with check=False skips this test."
_MOVED_EDGE = f"A parameter {EDGE}{_OVERRULE}"
_UNSEEN = (
    "f took the same value at every draw, so its derivative of 0 means nothing. For a rare event, "
    f"raise num_draws or use jaxmc.integrate.importance.{_OVERRULE}"
)

_SMALLEST_JUMP = 0.01  # in nats, or in standard deviations

Test = Callable[[Any, Moving, PyTree], Any]


def is_moving(tangent: Any) -> bool:
    """Whether a derivative is being taken in the leaf that has this tangent."""
    return is_float(tangent) and not isinstance(tangent, SymbolicZero)


def moves_jump(function: Any, moving: Moving, draws: PyTree, in_nats: bool = False) -> Array:
    """Whether nudging the moving leaves of a function makes its value at the draws jump."""
    kind = Kind.LOG_DENSITY if in_nats else Kind.INTEGRAND
    return find_jumps(_Joined(function), moving, draws, kind, _SMALLEST_JUMP)[0]


def simulation_jumps(
    function: Any, moving: Moving, evidence: tuple[Any, Any], kind: Kind = Kind.SIMULATION
) -> Array:
    """The same for each leaf of a simulation, given some of its draws and the number of all."""
    draws, n = evidence
    # A jump under one standard error costs the derivative less than its noise does.
    smallest = jnp.clip(n**-0.5, _SMALLEST_JUMP / 10, _SMALLEST_JUMP)
    return find_jumps(function, moving, draws, kind, smallest)


def num_searched(n: int) -> int:
    """How many of n draws to hand to the search: a power of two, so a new n seldom compiles."""
    return min(MOST_DRAWS, 1 << n.bit_length() - 1)


class _Wires(NamedTuple):
    test: Test | None
    message: str
    further: Test  # of the next derivative
    size: int


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zeros(wires: _Wires, subject: PyTree, evidence: PyTree) -> list[Array]:
    return [jnp.zeros((), jnp.float32) for _ in range(wires.size)]


@functools.partial(_zeros.defjvp, symbolic_zeros=True)
@at_full_precision
def _zeros_jvp(wires: _Wires, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    leaves = jax.tree.leaves(tangents[0])
    moving = tuple(map(is_moving, leaves))
    zeros, (subject, evidence) = _zeros(wires, *primals), primals
    slopes = [jnp.zeros((), jnp.float32) for _ in zeros]
    if not any(moving):
        return zeros, slopes
    if wires.test is not None:
        tripped = wires.test(lax.stop_gradient(subject), moving, evidence)
        if is_concrete(tripped) and np.any(tripped):
            warn(wires.message)
        slopes = list(jnp.where(tripped, jnp.nan, jnp.zeros(wires.size, jnp.float32)))
    if callable(subject):
        kinks = wires._replace(test=wires.further, message=KINK)
        slopes = list(map(jnp.add, slopes, _zeros(kinks, Slope.of(subject, moving), evidence)))
    total = sum(jnp.sum(t).astype(jnp.float32) for t, m in zip(leaves, moving, strict=True) if m)
    return zeros, [slope * total for slope in slopes]


def tripwire(test: Test | None, message: str, subject: PyTree, evidence: PyTree) -> Array:
    """A factor of 1 whose derivatives in `subject` are 0, or NaN if the test holds.

    `test(subject, moving, evidence)` runs only when a derivative is taken. If `subject` is a
    function of the draws in `evidence`, each further derivative tests for a jump in one more slope.
    """
    wires = _Wires(test, message, moves_jump, 1)
    return jnp.exp(_zeros(wires, subject, lax.stop_gradient(evidence))[0])


def guard_simulation(function: Any, draws: Any, n: Any, message: str) -> PyTree:
    """For each leaf of a function of a draw, a 0 with NaN derivatives at a moving jump or kink."""
    function = closure_converted(function, example(draws))
    structure: Any = jax.tree.structure(jax.eval_shape(lambda x: function(x), example(draws)))
    wires = _Wires(simulation_jumps, message, simulation_jumps, structure.num_leaves)
    evidence = lax.stop_gradient((draws, jnp.asarray(n, jnp.float32)))
    return jax.tree.unflatten(structure, _zeros(wires, function, evidence))


def guarded(tree: PyTree, zero: Array) -> PyTree:
    """The pytree, with the derivatives of this 0 added to those of its floats."""
    return jax.tree.map(lambda x: x + zero.astype(x.dtype) if is_float(x) else x, tree)


class Slope(Struct):
    """The rate at which a function of a draw changes as its moving leaves are nudged."""

    function: Any
    anchor: Any  # the function as it is now, which sets the size of the nudge
    moving: Moving = static()

    @classmethod
    def of(cls, function: Any, moving: Moving) -> Self:
        return cls(function, lax.stop_gradient(function), moving)

    def __call__(self, draw: PyTree) -> PyTree:
        line = Line.of(self.anchor, self.moving, relative=False).replace(function=self.function)
        operations = dependence(line, np.zeros((), np.float32), draw).operations
        line = line.replace(in_reverse=needs_reverse_mode(operations))
        # The product is NaN at a wall, which is no kink.
        return jax.tree.map(lambda value, slope: slope + 0 * value, *line.with_slope(0.0, draw))


def guard(
    integrand: Integrand | None, density: Density | None, draws: PyTree, edge: str = _MOVED_EDGE
) -> Any:
    """A factor of 1 whose derivatives are NaN if their parameters move a jump or a kink."""
    factor: Any = 1.0
    if not (is_tracing() and any(map(is_float, jax.tree.leaves(draws)))):
        return factor  # a jump on a lattice almost surely passes no point
    if density is not None:
        density = density.replace(target=with_closure_converted(density.target, example(draws)))
        factor *= tripwire(_moves_edge, edge, density, draws)
        if jax.tree.leaves(density.carrier):
            factor *= tripwire(_has_twin, f"A parameter {TWIN}{_OVERRULE}", [density], draws)
    if integrand is not None:
        integrand = integrand.replace(f=closure_converted(integrand.f, example(draws)))
        factor *= tripwire(moves_jump, STEP + _OVERRULE, integrand, draws)
        factor *= tripwire(_is_unseen, _UNSEEN, (integrand, density), draws)
    return factor


def _moves_edge(density: Density, moving: Moving, draws: PyTree) -> Any:
    count = len(jax.tree.leaves(density.target))
    if any(moving[count:]):
        # A bound that moves may have its twin in the log density, and a nudge would part them.
        return moves_jump(_Inside(density), moving, draws, in_nats=True)
    return moves_jump(density.target, moving[:count], draws, in_nats=True)


def _has_twin(subject: list[Density], moving: Moving, draws: PyTree) -> Any:
    target, constraints = subject[0].target, subject[0].carrier.constraints
    count = len(jax.tree.leaves(target))
    if any(moving[count:]):
        return False
    return repeats_bound(target, moving[:count], constraints, draws, on_purpose=True).any()


@functools.partial(jax.jit, static_argnums=1)
def _is_unseen(subject: tuple[Integrand, Any], moving: Moving, draws: PyTree) -> Any:
    """Whether f jumps somewhere, as an indicator does, but is the same at every draw."""
    integrand = subject[0]

    def shifted(amount: Array, draw: PyTree) -> PyTree:
        return integrand.f(guarded(draw, amount))

    has_own_slope = any(moving[: len(jax.tree.leaves(integrand.f))])
    if has_own_slope or not dependence(shifted, np.float32(0), example(draws)).may_jump:
        return False
    values = in_blocks(_Joined(integrand), draws)
    return jnp.all(values == values[0])


class _Joined(Struct):
    function: Any

    def __call__(self, draw: PyTree) -> Array:
        return flatten(as_real(self.function(draw)))


class _Inside(Struct):
    """A log density, but NaN beyond its walls."""

    density: Density

    def __call__(self, draw: PyTree) -> Array:
        level = self.density(draw)
        return level + 0 * level
