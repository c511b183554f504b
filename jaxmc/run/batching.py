"""Three orders in which a block's chains may take their steps. `blocked` has a fourth.

None changes the draws.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core.control import anywhere
from jaxmc.core.devices import alike
from jaxmc.core.pytree import PyTree, cast_like, num_bytes, select
from jaxmc.mcmc.mechanics.state_machine import StateMachine
from jaxmc.run.packing import Packed, Packing
from jaxmc.run.task import Chain, Tables, Task

# A GPU waits for the host at each test of a loop, unless XLA knows its length. So there a round has
# a fixed number of iterations, which is the length of NUTS's trajectories on a normal law.
_ITERATIONS, _ROUNDS = 3, 4
_SLICE_BYTES, _SHORTEST_SLICE = 2**16, 8


def in_lockstep(task: Task, streams: Array, chains: Chain, tables: Tables) -> tuple[Chain, Tables]:
    """All together under `vmap`, a step at a time."""

    def take_step(i: Array, carry: tuple[Chain, Tables]) -> tuple[Chain, Tables]:
        chains, rows = jax.vmap(_step, (None, 0, 0, None))(task, streams, carry[0], i)
        writes = zip(carry[1], rows, task.slots(i), strict=True)
        return chains, tuple(_write(x, row, len(streams), 0, slot) for x, row, slot in writes)

    return lax.fori_loop(0, task.clock.count, take_step, (chains, tables))


def in_sequence(
    task: Task, streams: Array, chains: Chain, tables: Tables, smooth: bool
) -> tuple[Chain, Tables]:
    """One chain after another. Unless they are `smooth`, its steps write to a slice of each table.

    XLA does not make one function of a loop that writes to several large arrays.
    """
    count, leaves = task.clock.count, jax.tree.leaves(tables)
    whole = smooth or sum(num_bytes(x) > _SLICE_BYTES for x in leaves) < 2
    widest = max([1, *(x.dtype.itemsize * math.prod(x.shape[2:]) for x in leaves)])
    span = max(_SHORTEST_SLICE, _SLICE_BYTES // widest)

    def run(j: Any, carry: tuple[Chain, Tables]) -> tuple[Chain, Tables]:
        stream, chain = pick((streams, carry[0]), j)

        def steps(low: Any, high: Any, carry: Any, place: Any, origins: Any) -> Any:
            def take_step(i: Array, carry: Any) -> Any:
                chain, rows = _step(task, stream, carry[0], i)
                writes = zip(carry[1], rows, task.slots(i), origins, strict=True)
                return chain, tuple(_write(x, row, 1, place, at - o) for x, row, at, o in writes)

            return lax.fori_loop(low, high, take_step, carry)

        def fill_slices(k: Array, carry: Any) -> Any:
            # A slot is at most one past that of the step before.
            firsts = zip(carry[1], task.slots(k * span), strict=True)
            slices, origins = zip(*(_slice(x, j, at, span) for x, at in firsts), strict=True)
            high = jnp.minimum((k + 1) * span, count)
            chain, slices = steps(k * span, high, (carry[0], slices), 0, origins)
            return chain, tuple(map(_put, carry[1], slices, [j] * 2, origins))

        if whole:
            chain, tables = steps(0, count, (chain, carry[1]), j, (0, 0))
        else:
            chain, tables = lax.fori_loop(0, -(-count // span), fill_slices, (chain, carry[1]))
        return _write(carry[0], chain, 1, j), tables

    if len(streams) == 1:
        return run(0, (chains, tables))
    return lax.fori_loop(0, len(streams), run, (chains, tables))


def _step(task: Task, stream: Array, chain: Chain, i: Array) -> tuple[Chain, Tables]:
    i = jnp.int32(i)
    chain, report = task.absorb(chain, task.step(task.key(stream, i), chain), i)
    return chain.plus(task.costs(report, i)), task.rows(report)


def _slice(table: PyTree, chain: Array, slot: Array, span: int) -> tuple[PyTree, Array]:
    """So many of one chain's rows, which include those from `slot` on, and the first one's slot."""
    length = next((x.shape[1] for x in jax.tree.leaves(table)), 0)
    span = min(span, length)
    origin = jnp.minimum(slot, length - span)

    def cut(x: Array) -> Array:
        corner = _corner(x, chain, origin)
        return lax.dynamic_slice(x, corner, (1, span, *x.shape[2:]), allow_negative_indices=False)

    return jax.tree.map(cut, table), origin


class _Underway(NamedTuple):
    """A chain in the middle of a step. `inner` is the state of the kernel's `StateMachine`."""

    chain: Chain
    inner: Any
    step: Array
    words: Array  # of the step's key


def without_waiting(
    task: Task, streams: Array, chains: Chain, tables: Tables, on_cpu: bool
) -> tuple[Chain, Tables]:
    """All under `vmap`, one evaluation at a time, and each at its own step."""
    count = task.clock.count

    def machine(chain: Chain, words: Array) -> StateMachine:
        key = noise.from_words(words)
        return task.kernel(chain)._as_state_machine(key, task.inputs.target, chain.state)

    def words_of(stream: Array, i: Array) -> Array:
        return noise.key_words(task.key(stream, i))

    def start(stream: Array, chain: Chain) -> _Underway:
        words = words_of(stream, i := jnp.int32(0))
        blank = machine(chain, words).blank
        return _Underway(chain, cast_like(blank, blank), i, words)

    @jax.jit  # so that it is traced once
    @jax.vmap
    def advance(one: _Underway) -> _Underway:
        inner = machine(one.chain, one.words).advance(one.inner)
        return one._replace(inner=cast_like(inner, one.inner))

    def finish(stream: Array, one: _Underway) -> tuple[_Underway, Tables, Array]:
        """If the step is done, the chain before the next. Also the step's rows."""
        (chain, inner, i, words), done = one, one.inner.done & (one.step < count)
        chain, report = task.absorb(chain, machine(chain, words).finish(inner), i)
        following = _Underway(
            chain.plus(task.costs(report, i)), inner, i + 1, words_of(stream, i + 1)
        )
        return select(done, following, one), task.rows(report), done

    def resume(one: _Underway) -> _Underway:
        inner = cast_like(machine(one.chain, one.words).resume(one.inner), one.inner)
        return one._replace(inner=select(one.inner.paused, inner, one.inner))

    def none_paused(batch: _Underway) -> Array:
        return ~anywhere(batch.inner.paused & (batch.step < count))

    # An accelerator would copy or write each scalar, and each pair of key words, by itself.
    first, largest = jax.vmap(start)(streams, chains), -1 if on_cpu else 2
    of_chains, of_rows = Packing(first, 1, largest), [Packing(x, 2, largest) for x in tables]

    def go_round(_: Any, carry: tuple[Packed, list[Packed]]) -> tuple[Packed, list[Packed]]:
        batch = jax.vmap(resume)(of_chains.unpack(carry[0]))
        if on_cpu:
            batch = lax.while_loop(none_paused, advance, batch)
        else:
            batch = lax.fori_loop(0, _ITERATIONS, lambda _, x: advance(x), batch, unroll=True)
        moved, rows, done = jax.vmap(finish)(streams, batch)
        moved = lax.optimization_barrier(moved)  # or each packed scalar would be computed anew
        writes = zip(
            carry[1], map(Packing.pack, of_rows, rows), task.slots(batch.step), strict=True
        )
        return of_chains.pack(moved), [scatter(*write, done) for write in writes]

    batch, written = lax.while_loop(
        lambda carry: anywhere(of_chains.unpack(carry[0]).step < count),
        lambda carry: lax.fori_loop(0, 1 if on_cpu else _ROUNDS, go_round, carry),
        (of_chains.pack(first), list(map(Packing.pack, of_rows, tables))),
    )
    return of_chains.unpack(batch).chain, tuple(map(Packing.unpack, of_rows, written))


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

    def shaped(stack: Array, value: Array) -> Array:
        value = jnp.reshape(value, (count, *[1] * (len(corner) - 1), *stack.shape[len(corner) :]))
        return value if value.dtype == stack.dtype else value.astype(stack.dtype)

    return _put(stacks, jax.tree.map(shaped, stacks, values), *corner)


def _put(stacks: PyTree, slices: PyTree, *corner: Any) -> PyTree:
    def put(stack: Array, piece: Array) -> Array:
        index = _corner(stack, *corner)
        return lax.dynamic_update_slice(*alike(stack, piece), index, allow_negative_indices=False)

    return jax.tree.map(put, stacks, slices)


def _corner(stack: Array, *leading: Any) -> list[Array]:
    return [jnp.int32(i) for i in (*leading, *[0] * (stack.ndim - len(leading)))]
