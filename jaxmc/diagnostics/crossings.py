"""Search for draws at which a function jumps as its parameters are nudged.

The trapezoid rule gives a function's change over a nudge from its slopes. As the nudge is halved,
the error of that fades, even at a kink, but not at a jump. A jump that sweeps through the draws
meets each at a place of its own, and the nearest lie no further off than they lie apart. That is
not so for one that is far from the draws, or that depends on the parameters alone.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import dependence
from jaxmc.core.moments import flatten
from jaxmc.core.pooled import example, in_blocks, pool
from jaxmc.core.pytree import PyTree, Struct, select, take
from jaxmc.diagnostics.nudges import Line, Moving, Point, needs_reverse_mode

MOST_DRAWS = 8192
_FEWEST_SEARCHED, _SHARE_SEARCHED = 512, 4  # each costs about 25 evaluations
# Nudges, in steps of a `Line`. A loop may never end, and a callback may raise, far from the start.
_REACHES, _FAR_REACHES = (2.0**-6, 2.0**-3, 0.5, 2.0), (16.0, 1024.0)
_SHORT_REACHES = 2.0**-10, 2.0**-7, 2.0**-4
_FINEST = 2.0**-22  # about the spacing of float32 parameters
_NUM_SUSPECTS = 8  # that are followed, for each nudge and each leaf
_FEWEST, _NEIGHBOURS = 3, 6  # the crossings that make a jump, and that show how far apart they lie
_FURTHEST = 0.5  # of the nearest crossing, in steps
_NEAR, _NEAR_IF_FLAT = 1.5, 6.0  # the same, in spreads of the crossings
_FURTHEST_DRIFT = 30.0  # in standard deviations, or in nats
_FALSE_SLOPE, _FEWEST_FALSE = 0.01, 4  # a share of the change, and a number of draws
_WINDOW, _SIGNIFICANT = 0.25, 3.0  # in steps, and in standard errors on each side
_BLOCK_SIZE = 64


class Kind(enum.Enum):
    """What is searched, which says what its jumps mean."""

    LOG_DENSITY = enum.auto()  # measured in nats, and not in standard deviations
    INTEGRAND = enum.auto()
    SIMULATION = enum.auto()  # may have a derivative of its own, which allows for its jumps
    SURROGATE = enum.auto()  # is known to have one


@functools.partial(jax.jit, static_argnames=("moving", "kind"))
def find_jumps(function: Any, moving: Moving, draws: PyTree, kind: Kind, smallest: Any) -> Array:
    """For each leaf of a function's value, whether its moving leaves move a jump among the draws.

    A jump beside a slope is overlooked if it is under `smallest` standard deviations, or nats.
    """
    line, origin = Line.of(function, moving, True), np.zeros((), np.float32)
    sizes = [x.size for x in jax.tree.leaves(jax.eval_shape(line, origin, example(draws)))]
    may_jump, operations = dependence(line, origin, example(draws))
    if not (may_jump and any(sizes)):
        return jnp.zeros(len(sizes), bool)
    is_short = any(name == "while" or "callback" in name for name in operations)
    far = () if kind == Kind.LOG_DENSITY else _FAR_REACHES
    reaches = np.array(_SHORT_REACHES if is_short else _REACHES + far, np.float32)
    # In random order, since neighbours in a chain are alike.
    total = len(jax.tree.leaves(draws)[0])
    rows = np.random.default_rng(0).choice(total, min(total, MOST_DRAWS), replace=False)
    searched = take(draws, rows[: max(_FEWEST_SEARCHED, len(rows) // _SHARE_SEARCHED)])

    def line_of(relative: Any) -> Line:
        line = Line.of(function, moving, relative, is_short)
        return line.replace(in_reverse=needs_reverse_mode(operations))

    owns = np.repeat(np.arange(len(sizes)), sizes) == np.arange(len(sizes))[:, None]
    filled = np.flatnonzero(sizes)
    found, has_false_slope, has_few_slopes = _search(
        line_of, searched, reaches, owns[filled], kind, smallest
    )

    is_own: Any = kind == Kind.SURROGATE or "random_gamma" in operations
    has_rule = any(name.startswith(("custom_", "stop_gradient")) for name in operations)
    if kind in (Kind.SIMULATION, Kind.SURROGATE) and (is_own or has_rule):
        # A surrogate for a rare event has too few slopes to judge them by.
        is_own |= has_false_slope | (has_few_slopes & ("stop_gradient" in operations))
        excused, window = found & is_own, min(_WINDOW, reaches[-1])
        biased = lax.cond(
            excused.any(),
            lambda: _is_biased(line_of(True), take(draws, rows), window),
            lambda: jnp.zeros(sum(sizes), bool),
        )
        found = jnp.where(excused, jnp.any(biased & owns[filled], 1), found)
    return jnp.zeros(len(sizes), bool).at[filled].set(found)


def _search(
    line_of: Callable[[Any], Line],
    draws: PyTree,
    reaches: Any,
    owns: Any,
    kind: Kind,
    smallest: Any,
) -> tuple[Array, Array, Array]:
    """For each leaf, whether it has a near jump. Then whether any slope is false, and all are rare.

    `owns` says which entries are in each leaf.
    """
    # A parameter's size may be its scale, or may be near zero by chance. We try a line for each.
    starts = lax.map(lambda index: _at_all(line_of(index == 0), 0.0, draws), np.arange(2))
    ruler = _Ruler.of(starts.value[0], kind == Kind.LOG_DENSITY, smallest)

    def sweep(nudge: tuple[Array, Array]) -> tuple[Array, Point, Array]:
        """The draws that fit the rule worst, by (leaf, suspect), and where they end."""
        index, reach = nudge
        start, end = take(starts, index), _at_all(line_of(index == 0), reach, draws)
        worst = jnp.where(owns[:, None], ruler.excess(start, start, end), 0).max(2)
        _, suspects = lax.top_k(worst, min(_NUM_SUSPECTS, worst.shape[1]))
        return suspects, take(end, suspects), ruler.has_false_slope(start, end)

    indices = np.repeat(np.arange(2), 2 * len(reaches))
    nudges = np.tile(np.concatenate([-reaches, reaches]), 2)
    suspects, ends, false = lax.map(sweep, (indices, nudges))

    def follow(case: Any) -> tuple[Array, ...]:
        index, leaf, suspect, end = case
        line, start = line_of(index == 0), take(starts, (index, suspect))
        return _bisect(line, ruler, jnp.asarray(owns)[leaf], take(draws, suspect), start, end)

    nudge, leaf, _ = np.indices(suspects.shape, np.int32).reshape(3, -1)
    cases = indices[nudge], leaf, *pool((suspects, ends), 3)
    places, entry, jumped = in_blocks(follow, cases, _BLOCK_SIZE)
    is_flat = jnp.all(starts.slope == 0, (0, 1))[entry] & (kind != Kind.LOG_DENSITY)

    def by_ray(x: Array) -> Array:
        """With the axes (leaf, line and side, reach, suspect)."""
        return jnp.moveaxis(x.reshape(4, len(reaches), *suspects.shape[1:]), 2, 0)

    judge = jax.vmap(jax.vmap(functools.partial(_sweeps_through, draws)))
    found = judge(*map(by_ray, (suspects, places, jumped, is_flat))).any(1)
    are_few = jnp.all(jnp.sum(starts.slope[0] != 0, 0) <= 3 * _FEWEST_FALSE)
    return found, jnp.any(false & (abs(nudges) == reaches[0])), are_few


class _Ruler(Struct):
    """For each entry: its spread, the smallest jump that matters, and how far it may drift."""

    spread: Array
    smallest: Array
    furthest: Array

    @staticmethod
    def of(values: Array, in_nats: bool, smallest: Any) -> "_Ruler":
        finite = jnp.isfinite(values)
        excess = values - values.max(0, where=finite, initial=-jnp.inf)  # exactly 0 if constant
        spread = jnp.ones_like(values[0]) if in_nats else excess.std(0, where=finite)
        spread = jnp.where(jnp.isfinite(spread), spread, 0)
        furthest = jnp.where(spread > 0, _FURTHEST_DRIFT * spread, jnp.inf)
        return _Ruler(spread, jnp.asarray(smallest, spread.dtype) * spread, furthest)

    def errors(self, near: Point, far: Point) -> tuple[Array, Array, Array]:
        """The error of the rule, as much as rounding explains, and the steeper of the slopes."""
        dtype, steep = near.value.dtype, jnp.maximum(abs(near.slope), abs(far.slope))
        width = (far.place - near.place).astype(dtype)[..., None]
        error = abs(far.value - near.value - width * (near.slope + far.slope) / 2)
        size = jnp.fmin(abs(near.value), abs(far.value)) + self.spread
        rounding = 100 * (jnp.finfo(dtype).eps * size + jnp.finfo(dtype).tiny)
        return (
            error,
            rounding + 64 * _resolution(near.place).astype(dtype)[..., None] * steep,
            steep,
        )

    def excess(self, start: Point, near: Point, far: Point) -> Array:
        """The error in units of what we overlook. A value that drifts far first has no say."""
        error, rounding, steep = self.errors(near, far)
        excess = error / (rounding + jnp.where(steep > 0, self.smallest, 0))
        drifted = abs(near.value - start.value) > self.furthest
        return jnp.where(jnp.isnan(excess) | drifted, 0, excess)

    def has_false_slope(self, start: Point, end: Point) -> Array:
        """Whether autodiff gives some entry a slope that it does not have, at many draws."""
        error, rounding, _ = self.errors(start, end)
        sloped = start.slope != 0
        false = sloped & (error > _FALSE_SLOPE * abs(end.value - start.value) + rounding)
        return jnp.any(false.sum(0) > jnp.maximum(sloped.sum(0) // 3, _FEWEST_FALSE))


def _at_all(line: Line, place: Any, draws: PyTree) -> Point:
    return in_blocks(functools.partial(line.at, place), draws, _BLOCK_SIZE)


def _resolution(place: Array) -> Array:
    return _FINEST * jnp.maximum(abs(place), 1)


def _bisect(
    line: Line, ruler: _Ruler, entries: Array, draw: PyTree, start: Point, end: Point
) -> tuple[Array, ...]:
    """How far off a jump in these entries is, its entry, and whether there is one."""

    def excess(near: Point, far: Point) -> Array:
        return jnp.where(entries, ruler.excess(start, near, far), 0)

    def goes_on(ends: tuple[Point, Point]) -> Array:
        near, far = ends
        return (abs(far.place - near.place) > _resolution(near.place)) & (excess(*ends).max() > 1)

    def halve(ends: tuple[Point, Point]) -> tuple[Point, Point]:
        near, far = ends
        middle = line.at((near.place + far.place) / 2, draw)
        is_inner = excess(near, middle).max() >= excess(middle, far).max()
        return select(is_inner, (near, middle), (middle, far))

    near, far = lax.while_loop(goes_on, halve, (start, end))
    left = excess(near, far)
    return abs(near.place), left.argmax(), left.max() > 1


def _sweeps_through(
    draws: PyTree, suspects: Array, places: Array, jumped: Array, is_flat: Array
) -> Array:
    """Whether the crossings on one side, by (reach, suspect), show a jump that is near."""
    shape = jumped.shape
    suspects, places, jumped, is_flat = (x.ravel() for x in (suspects, places, jumped, is_flat))
    rows = flatten(jax.tree.map(lambda x: x[suspects].astype(float), draws), 1)
    same_draw = jnp.all(rows[:, None] == rows, -1)
    same_place = abs(places[:, None] - places) <= 4 * _resolution(places)
    shared = jnp.any(same_place & ~same_draw & jumped & jumped[:, None], 1)
    # Where most draws meet a jump in company, the others of that reach lie on a lattice too.
    on_lattice = 2 * shared.reshape(shape).sum(1) > jumped.reshape(shape).sum(1)
    jumped &= ~shared & ~jnp.repeat(on_lattice, shape[1])
    jumped &= ~jnp.any(jnp.tril(same_draw & jumped, -1), 1)
    order, count = jnp.argsort(jnp.where(jumped, places, jnp.inf)), jumped.sum()
    first, later, last = places[order[jnp.stack([1, jnp.minimum(count, _NEIGHBOURS), count]) - 1]]
    # With no slope at any draw, the derivative is 0 ± 0, and the least mass makes that wrong.
    limit = jnp.where(
        is_flat[order[0]],
        _NEAR_IF_FLAT * (last - first),
        jnp.minimum(_NEAR * (later - first), _FURTHEST),
    )
    return (count >= _FEWEST) & (first < limit)


def _is_biased(line: Line, draws: PyTree, window: float) -> Array:
    """For each entry, whether its mean changes otherwise than its slopes say, on both sides.

    The slope at a uniform place has the mean of the difference quotient. One side may lie outside
    the range of a parameter.
    """
    count = len(jax.tree.leaves(draws)[0])
    shares = np.random.default_rng(0).uniform(size=count).astype(np.float32)

    def side(reach: Array) -> tuple[Array, Array]:
        def term(case: tuple[PyTree, Array]) -> tuple[Array, Array]:
            _, values, slopes = jax.vmap(line.at, (0, None))(
                reach * jnp.stack([0, 1, case[1]]), case[0]
            )
            return values[0], values[1] - values[0] - reach.astype(slopes.dtype) * slopes[2]

        values, gaps = in_blocks(term, (draws, shares), _BLOCK_SIZE)
        # The jumps that would make up for the slopes may be too rare to have been seen.
        error = jnp.sqrt(gaps.var(0) / count + (abs(values - values.mean(0)).max(0) / count) ** 2)
        error += 100 * jnp.finfo(values.dtype).eps * abs(values).mean(0)
        sign = jnp.where(abs(gaps.mean(0)) > _SIGNIFICANT * error, jnp.sign(gaps.mean(0)), 0)
        return sign, jnp.isinf(gaps).any(0)

    (below, above), walls = lax.map(side, np.array([-window, window], np.float32))
    return (below * above < 0) | walls.any(0)
