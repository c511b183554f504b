"""Two orders in which a block's chains may take their steps. `blocked` has a third.

None changes the draws.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core.devices import alike
from jaxmc.core.dual import anywhere
from jaxmc.core.pytree import PyTree, cast_like, select
from jaxmc.mcmc.mechanics.turns import Turns
from jaxmc.run.task import Chain, Tables, Task

# A GPU waits for the host at each test of a loop, unless XLA knows its length. So there a round has
# a fixed number of turns, which is the length of NUTS's trajectories on a normal law.
_TURNS, _ROUNDS = 3, 4


def in_step(
    task: Task, indices: Array, chains: Chain, tables: Tables, vectorized: bool
) -> tuple[Chain, Tables]:
    """One chain after another, or all together under `vmap`, a step at a time."""
    together = len(indices) if vectorized else 1

    def step(stream: Array, chain: Chain, i: Array) -> tuple[Chain, Tables]:
        chain, report = task.absorb(chain, task.step(task.key(stream, i), chain), i)
        return chain.plus(task.costs(report, i)), task.rows(report)

    def run(first: Any, carry: tuple[Chain, Tables]) -> tuple[Chain, Tables]:
        own, some = (indices, carry[0]) if vectorized else pick((indices, carry[0]), first)
        streams = noise.key_at(task.inputs.seed, own)
        move = jax.vmap(step, (0, 0, None)) if vectorized else step

        def take_step(i: Array, carry: Any) -> Any:
            some, rows = move(streams, carry[0], jnp.int32(i))
            writes = zip(carry[1], rows, task.slots(i), strict=True)
            return some, tuple(_write(x, row, together, first, slot) for x, row, slot in writes)

        some, tables = lax.fori_loop(0, task.clock.count, take_step, (some, carry[1]))
        return _write(carry[0], some, together, first), tables

    groups = len(indices) // together
    return (
        lax.fori_loop(0, groups, run, (chains, tables)) if groups > 1 else run(0, (chains, tables))
    )


class _Lane(NamedTuple):
    """A chain in the middle of a step."""

    chain: Chain
    walk: Any
    step: Array
    words: Array  # of the step's key


def without_waiting(
    task: Task, indices: Array, chains: Chain, tables: Tables, on_cpu: bool
) -> tuple[Chain, Tables]:
    """All under `vmap`, a turn at a time, and each at its own step."""
    streams, count = jax.random.key_data(noise.key_at(task.inputs.seed, indices)), task.clock.count

    def turns(chain: Chain, words: Array) -> Turns:
        key = noise.from_words(words)
        return task.kernel(chain)._in_turns(key, task.inputs.target, chain.state)

    def words_of(stream: Array, i: Array) -> Array:
        return noise.key_words(task.key(noise.from_words(stream), i))

    def start(stream: Array, chain: Chain) -> _Lane:
        words = words_of(stream, i := jnp.int32(0))
        blank = turns(chain, words).blank
        return _Lane(chain, cast_like(blank, blank), i, words)

    def turn(lane: _Lane) -> _Lane:
        walk = turns(lane.chain, lane.words).turn(lane.walk)
        return lane._replace(walk=cast_like(walk, lane.walk))

    def finish(stream: Array, lane: _Lane) -> tuple[_Lane, Tables, Array]:
        """If the step is done, the lane before the next. Also the step's rows."""
        (chain, walk, i, words), done = lane, lane.walk.done & (lane.step < count)
        chain, report = task.absorb(chain, turns(chain, words).finish(walk), i)
        following = _Lane(chain.plus(task.costs(report, i)), walk, i + 1, words_of(stream, i + 1))
        return select(done, following, lane), task.rows(report), done

    def resume(lane: _Lane) -> _Lane:
        walk = cast_like(turns(lane.chain, lane.words).resume(lane.walk), lane.walk)
        return lane._replace(walk=select(lane.walk.paused, walk, lane.walk))

    def none_paused(lanes: _Lane) -> Array:
        return ~anywhere(lanes.walk.paused & (lanes.step < count))

    def go_round(_: Any, carry: tuple[_Lane, Tables]) -> tuple[_Lane, Tables]:
        lanes = jax.vmap(resume)(carry[0])
        if on_cpu:
            lanes = lax.while_loop(none_paused, jax.vmap(turn), lanes)
        else:
            lanes = lax.fori_loop(
                0, _TURNS, lambda _, lanes: jax.vmap(turn)(lanes), lanes, unroll=True
            )
        moved, rows, done = jax.vmap(finish)(streams, lanes)
        writes = zip(carry[1], rows, task.slots(lanes.step), strict=True)
        return moved, tuple(scatter(*write, done) for write in writes)

    lanes, tables = lax.while_loop(
        lambda carry: anywhere(carry[0].step < count),
        lambda carry: lax.fori_loop(0, 1 if on_cpu else _ROUNDS, go_round, carry),
        (jax.vmap(start)(streams, chains), tables),
    )
    return lanes.chain, tables


def scatter(table: PyTree, rows: PyTree, slots: Array, wanted: Array) -> PyTree:
    """Write the rows that are wanted. Like `slots`, they have chains on their last leading axis."""

    def put(stack: Array, values: Array) -> Array:
        # With an index for the chain too, or XLA would transpose the whole table.
        nowhere = stack.shape[1] + jnp.arange(slots.size, dtype=slots.dtype).reshape(slots.shape)
        place = stack.at[
            jnp.arange(len(stack), dtype=slots.dtype), jnp.where(wanted, slots, nowhere)
        ]
        return place.set(values.astype(stack.dtype), mode="drop", unique_indices=True)

    return jax.tree.map(put, table, rows)


def pick(stacks: PyTree, index: Array) -> PyTree:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False),
        stacks,
    )


def _write(stacks: PyTree, values: PyTree, count: int, *corner: Any) -> PyTree:
    """Put the values of so many chains at (chain,) or (chain, row)."""

    def write(stack: Array, value: Array) -> Array:
        event = stack.shape[len(corner) :]
        value = jnp.reshape(value, (count, *[1] * (len(corner) - 1), *event))
        index = [jnp.int32(i) for i in (*corner, *[0] * len(event))]
        value = value if value.dtype == stack.dtype else value.astype(stack.dtype)
        return lax.dynamic_update_slice(*alike(stack, value), index, allow_negative_indices=False)

    return jax.tree.map(write, stacks, values)
