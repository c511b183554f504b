"""Where a chain starts: dispersal around the user's point, and what may be wrong with it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import calls
from jaxmc.core.chart import Chart
from jaxmc.core.kernel import Kernel, find_field
from jaxmc.core.position import leaf_constraints
from jaxmc.core.pytree import PyTree, is_float, named_leaves, select, take
from jaxmc.core.target import Target
from jaxmc.core.untraceable import NEEDS_X64

# The shift is halved 24 times, and then divided by 64 until it is about 1e-36.
_ATTEMPTS, _HALVINGS = 41, 24
_NEIGHBOURS = 16
# The fall in log density, for each coordinate, that a chain can be trusted to make up.
_FALL_WITH_OPTIMISER, _FALL = 1e3, 10.0


class Inspection(NamedTuple):
    """The facts about one chain's start. The flags have an entry for each leaf."""

    logdensity: Array
    inside: Array
    smooth: Array
    placed: Array  # whether the kernel could build its state there

    @property
    def sound(self) -> Any:
        finite = abs(self.logdensity) < np.inf
        return finite & self.inside.all(-1) & self.smooth.all(-1) & self.placed


def disperse(
    key: Array, target: Target, kernel: Kernel, position: PyTree, radius: float, ascends: bool
) -> tuple[PyTree, Inspection]:
    """Inspect a point, and shift its continuous, unconstrained coordinates by up to `radius`.

    The shift shrinks until the density there is finite and not absurdly low.
    """
    leaves, structure = jax.tree.flatten(position)
    free = jax.tree.leaves(target.unconstrain(position))
    moves = [bool(radius and flag) for flag in jax.tree.leaves(kernel.continuous(position))]

    def shift_of(i: int) -> Array:
        return 2 * jax.random.uniform(jax.random.fold_in(key, i), free[i].shape, jnp.float32) - 1

    shifts = [shift_of(i) if moved else None for i, moved in enumerate(moves)]

    def shifted(free: list[Array], size: Any) -> PyTree:
        pairs = zip(free, shifts, strict=True)
        return jax.tree.unflatten(
            structure, [x if u is None else x + (size * u).astype(x.dtype) for x, u in pairs]
        )

    def evaluate(size: Any) -> tuple[Array, Array]:
        fixed, point, like = lax.stop_gradient((target, shifted(free, size), position))
        return _evaluate(fixed, point, like, kernel.uses_gradient and all(map(is_float, leaves)))

    inside = target._is_inside(position)
    if not any(moves):
        value, smooth = evaluate(0.0)
        return position, Inspection(value, inside, smooth, jnp.bool_(True))
    fall = (_FALL_WITH_OPTIMISER if ascends else _FALL) * sum(x.size for x in free)

    def attempt(carry: Any) -> Any:
        # The first shift is zero, so that the target is compiled here once and not twice.
        count, _, _, centre = carry
        octaves = count - 1 + 5 * jnp.maximum(count - 1 - _HALVINGS, 0)
        size = jnp.where(count == 0, 0, radius * jnp.exp2(-octaves.astype(jnp.float32)))
        value, smooth = evaluate(size)
        centre = select(count == 0, (value, smooth), centre)
        usable = (count > 0) & (value > centre[0] - fall) & (value < jnp.inf) & jnp.all(smooth)
        return count + 1, size, usable, centre

    blank = jnp.zeros((), float), jnp.zeros(len(leaves), bool)
    _, size, usable, (value, smooth) = lax.while_loop(
        lambda carry: ~carry[2] & (carry[0] <= _ATTEMPTS),
        attempt,
        (jnp.int32(0), jnp.float32(0), jnp.bool_(False), blank),
    )
    moved = target.constrain(shifted(free, size))
    moved = jax.tree.map(
        lambda new, old: jnp.where(usable, new, old).astype(old.dtype), moved, position
    )
    return moved, Inspection(value, inside, smooth, jnp.bool_(True))


def is_placed(state: Any) -> Array:
    """Whether every log density that a state holds is finite."""
    values = [jnp.all(jnp.isfinite(value)) for value in find_field(state, "logdensity")]
    return jnp.all(jnp.array([True, *values]))


def explain(
    chains: Inspection, target: Target, kernel: Kernel, position: PyTree, per_chain: bool
) -> str:
    """What is wrong with the first unsound start."""
    chain = int(np.argmin(chains.sound))
    point = take(position, chain) if per_chain else position
    value, inside, smooth, _ = (field[chain] for field in chains)
    if not (inside.all() and smooth.all()):  # the runner may have seen all the leaves as one
        _, inside, smooth, _ = disperse(jax.random.key(0), target, kernel, point, 0, False)[1]
    names = [name for name, _ in named_leaves(position, "position")]
    start = f"the start of chain {chain}" if per_chain else "the start"
    if not inside.all():
        leaf = np.argmin(inside)
        kind = type(leaf_constraints(target.constraints, position)[leaf])
        meaning = (kind.__doc__ or "").split("\n")[0].split(", by ")[0].rstrip(".")
        return (
            f"At {start}, {names[leaf]} breaks its constraint, {kind.__name__} ({meaning}). "
            "Give a constrained value strictly inside it."
        )
    rounds = not jax.config.jax_enable_x64 and calls("cholesky", target, point)
    advice = f" {NEEDS_X64}" if rounds else ""
    if not np.isfinite(np.asarray(value)):
        return (
            f"The log density is {value} at {start}. Start at a position where it is finite, "
            "check the data for NaN, and declare any bounds with Target(..., constraints=...)."
        ) + advice
    if not smooth.all():
        return (
            f"At {start} the log density is finite, but its gradient in {names[np.argmin(smooth)]} "
            f"is NaN or infinite. {_why_not_smooth(target, point)}{advice}"
        )
    return (
        f"The kernel could not build its state at {start}: the log density is not finite at one "
        "of its points, or its walkers do not span the space. Start further inside the support, or "
        "use float64 if the posterior is too narrow for float32."
    )


def _why_not_smooth(target: Target, position: PyTree) -> str:
    """Tell one singular point from a region, and blame a `where` only if there is one."""
    chart = Chart(target, position)
    vector = np.asarray(chart.to_vector(position))
    shifts = np.random.default_rng(0).uniform(-1e-3, 1e-3, (_NEIGHBOURS, vector.size))
    nearby = (vector + shifts * (abs(vector) + (vector == 0))).astype(vector.dtype)
    values, slopes = map(np.array, zip(*map(chart.value_and_gradient, nearby), strict=True))
    if np.isfinite(slopes[np.isfinite(values)]).all():
        return (
            "It is finite close by, so the start is a singular point, as 0 is for a norm or a "
            "square root. Start a little way off, with entries that differ from each other."
        )
    if calls("where", target.logdensity, position, *target.args):
        return (
            "The usual cause is jnp.where over sqrt or log: the branch that is not taken still "
            "gives NaN, so make its argument safe with a second jnp.where."
        )
    return (
        "Some term has no derivative there, such as the norm or square root of something that is "
        "always 0, or a power that overflows. Leave that term out, or rewrite it."
    )


def _evaluate(target: Target, free: PyTree, like: PyTree, gradient: bool) -> tuple[Array, Array]:
    """The log density of unconstrained coordinates, and whether each leaf's gradient is finite."""
    leaves = jax.tree.leaves(free)
    if not gradient:
        return target.unconstrained()(free).astype(float), jnp.ones(len(leaves), bool)
    chart = Chart(target, like)
    vector = jnp.concatenate([jnp.ravel(leaf).astype(chart.dtype) for leaf in leaves])
    value, slope = chart.value_and_gradient(vector)
    smooth = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(chart.unravel(slope))]
    return value.astype(float), jnp.stack(smooth)
