"""The order of steps on an accelerator, where each small operation costs a kernel launch.

The noise of a block of steps is drawn at once. Each step leaves its report in one flat row, and
the block's rows are then counted and written together.

A GPU waits for the host at each test of a loop, unless XLA knows the loop's length. So the loops
here have a fixed length, and branches skip what is not due. XLA copies a value around a branch
unless all its readers come before its writer, which is what the barriers see to.
`python -m benchmarks.launches` shows the effect of any change.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core.chart import Chart
from jaxmc.core.control import anywhere
from jaxmc.core.devices import alike
from jaxmc.core.pytree import (
    PyTree,
    cast_like,
    identity,
    num_bytes,
    select,
    take,
    zeros_like,
)
from jaxmc.mcmc.bases.continuous import ContinuousKernel, Point
from jaxmc.mcmc.mechanics.state_machine import offers
from jaxmc.run.batching import pick, scatter
from jaxmc.run.packing import Packed, Packing
from jaxmc.run.task import Chain, Report, Tables, Task

_MOST_STEPS = 64
_MOST_BYTES = 2**27  # of a block's noise and reports. Larger arrays outweigh their launches.
_TICKS = np.int32(32)  # from one question to the host to the next


def in_blocks(task: Task, streams: Array, chains: Chain, tables: Tables) -> tuple[Chain, Tables]:
    """All chains together under `vmap`, a block of steps at a time."""
    count = task.clock.count
    stepper = _Stepper(task, zeros_like(jax.eval_shape(lambda: take(chains, 0))))
    size = min(_MOST_STEPS, max(1, _MOST_BYTES // (len(streams) * stepper.bytes_per_step)))
    follows = stepper.splits and offers(task.inputs.kernel, "_trajectory", "apply_noise")
    take_steps = _along_trajectories if follows else _whole_steps

    def run_block(number: Array, carry: tuple[Chain, Tables]) -> tuple[Chain, Tables]:
        steps = jnp.int32(number) * size + jnp.arange(size, dtype=jnp.int32)
        noises = jax.vmap(jax.vmap(stepper.draw, (0, None)), (None, 0))(streams, steps)
        blank = zeros_like(stepper.row, (size, len(streams)))
        due = jnp.minimum(count - steps[0], size)
        chains, rows = take_steps(stepper, carry[0], blank, noises, steps[0], due)
        return _written(task, chains, carry[1], jax.vmap(jax.vmap(stepper.unpack))(rows), steps)

    first = stepper.flat(chains), tables
    chains, tables = lax.fori_loop(0, -(-count // size), run_block, first)
    return jax.vmap(stepper.whole)(chains), tables


class _Stepper:
    """The parts of one chain's step. `like` has the shapes of a chain.

    A `Point`'s position follows from its flat vector, so the loop carries the vector alone.
    """

    def __init__(self, task: Task, like: Chain) -> None:
        self.task, self._state, kernel = task, like.state, task.inputs.kernel
        self.splits = offers(kernel, "apply_noise")
        continuous = isinstance(kernel, ContinuousKernel) and isinstance(like.state, Point)
        self._flattens = self.splits and continuous
        drawn = jax.eval_shape(self.draw, np.zeros(2, np.uint32), np.int32(0))
        report = jax.eval_shape(self.step, drawn, like, np.int32(0))[1]
        self.packing = Packing(report)
        self.row = jax.eval_shape(self.packing.pack, report)
        self.bytes_per_step = num_bytes((drawn, report))

    def flat(self, chain: Chain) -> Chain:
        return chain.replace(state=chain.state.replace(position=None)) if self._flattens else chain

    def whole(self, chain: Chain) -> Chain:
        if not self._flattens:
            return chain
        return chain.replace(state=chain.state.replace(position=self._position(chain.state.vector)))

    def draw(self, stream: Array, i: Array) -> PyTree:
        """The noise of a step, or else the words of its key."""
        key = self.task.key(stream, i)
        kernel: Any = self.task.inputs.kernel
        return kernel.draw_noise(key, self._state) if self.splits else noise.key_words(key)

    def step(self, drawn: PyTree, chain: Chain, i: Array) -> tuple[Chain, Report]:
        task, state = self.task, self.whole(chain).state
        if self.splits:
            moved = task.kernel(chain).apply_noise(drawn, task.inputs.target, state)
        else:
            moved = task.step(noise.from_words(drawn), chain)
        return self.absorb(chain, moved, i)

    def trajectory(self, drawn: PyTree, chain: Chain) -> Any:
        state = self.whole(chain).state
        return self.task.kernel(chain)._trajectory(drawn, self.task.inputs.target, state)

    def absorb(self, chain: Chain, moved: Any, i: Array) -> tuple[Chain, Report]:
        chain, report = self.task.absorb(self.whole(chain), moved, i)
        if self._flattens and report.position is not None:
            report = report._replace(position=chain.state.vector)
        return self.flat(chain), report

    def unpack(self, row: Packed) -> Report:
        report = self.packing.unpack(row)
        if self._flattens and report.position is not None:
            report = report._replace(position=self._position(report.position))
        return report

    def _position(self, vector: Array) -> PyTree:
        like = self._state.position
        return cast_like(Chart(self.task.inputs.target, like).to_position(vector), like)


def _whole_steps(
    stepper: _Stepper, chains: Chain, rows: Any, noises: Any, first: Array, count: Array
) -> tuple[Chain, Any]:
    """`count` steps from the step `first` on. Rows and noises have the axes (step, chain)."""

    def tick(j: Array, carry: tuple[Chain, Any]) -> tuple[Chain, Any]:
        def step(carry: tuple[Chain, Any]) -> tuple[Chain, Any]:
            moved = jax.vmap(stepper.step, (0, 0, None))(pick(noises, j), carry[0], first + j)
            return _record(stepper, *carry, moved, j, count)[:2]

        return lax.cond(anywhere(j < count), step, identity, carry)

    size = np.int32(len(jax.tree.leaves(noises)[0]))
    return lax.fori_loop(np.int32(0), size, tick, (chains, rows))


class _Underway(NamedTuple):
    chains: Chain
    rows: Any
    step: Array  # within the block
    flights: Any
    arrival: Array  # the time of the trajectory's last gradient


def _along_trajectories(
    stepper: _Stepper, chains: Chain, rows: Any, noises: Any, first: Array, count: Array
) -> tuple[Chain, Any]:
    """The same, with a tick for each gradient, since XLA does not know a trajectory's length."""

    def each(function: Callable[..., Any], j: Array, chains: Chain, flights: Any = None) -> Any:
        def call(drawn: Any, chain: Chain, flight: Any) -> Any:
            return function(stepper.trajectory(drawn, chain), chain, flight)

        return jax.vmap(call)(pick(noises, j), chains, flights)

    def depart(time: Array, chains: Chain, rows: Any, j: Array) -> _Underway:
        flights, lengths = each(lambda path, *_: (path.first, path.length), j, chains)
        return _Underway(chains, rows, j, cast_like(flights, flights), jnp.int32(time + lengths[0]))

    def integrate(time: Array, now: _Underway) -> _Underway:
        flights = each(
            lambda path, _, flight: path.advance(flight), now.step, now.chains, now.flights
        )
        return now._replace(flights=select(time <= now.arrival, flights, now.flights))

    def land(time: Array, now: _Underway) -> _Underway:
        def finish(path: Any, chain: Chain, flight: Any) -> tuple[Chain, Report]:
            return stepper.absorb(chain, path.finish(flight), first + now.step)

        moved = each(finish, now.step, now.chains, now.flights)
        chains, rows, j = _record(stepper, now.chains, now.rows, moved, now.step, count)
        return depart(time, chains, rows, lax.optimization_barrier(j + 1))

    def run(carry: tuple[Array, _Underway]) -> tuple[Array, _Underway]:
        def tick(i: Array, now: _Underway) -> _Underway:
            time = carry[0] + (i + 1)  # XLA then counts and chooses in one kernel
            branch = anywhere(now.step < count) * jnp.where(anywhere(time <= now.arrival), 1, 2)
            return lax.switch(jnp.int32(branch), [lambda _, same: same, integrate, land], time, now)

        return carry[0] + _TICKS, lax.fori_loop(np.int32(0), _TICKS, tick, carry[1])

    zero = jnp.int32(0)
    start = zero, depart(zero, chains, rows, zero)
    return lax.while_loop(lambda carry: anywhere(carry[1].step < count), run, start)[1][:2]


def _record(
    stepper: _Stepper, chains: Chain, rows: Any, moved: tuple[Chain, Report], j: Array, count: Array
) -> tuple[Chain, Any, Array]:
    """The chains and the rows after step j, and j. Under a user's `vmap` it may not be due."""

    def put(stack: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            *alike(stack, row), j, 0, allow_negative_indices=False
        )

    chains, reports, j = lax.optimization_barrier(
        (select(j < count, moved[0], chains), moved[1], j)
    )
    rows = jax.tree.map(put, rows, stepper.packing.pack(reports))
    rows, j = lax.optimization_barrier((rows, j))
    return chains, rows, j


def _written(
    task: Task, chains: Chain, tables: Tables, reports: Report, steps: Array
) -> tuple[Chain, Tables]:
    """Count a block's reports, which have the axes (step, chain), and write them to the tables."""
    costs = jax.vmap(jax.vmap(task.costs, (0, None)), axis_size=len(steps))(reports, steps)
    steps = steps[:, None]
    taken, last = steps < task.clock.count, steps == jnp.minimum(task.clock.count - 1, steps[-1])
    chains = chains.plus(jax.tree.map(lambda x: jnp.sum(x, 0, x.dtype, where=taken), costs))
    writes = zip(tables, task.rows(reports), task.slots(steps), task.slots(steps + 1), strict=True)
    return chains, tuple(
        scatter(table, rows, slots, taken & (last | (slots != following)))
        for table, rows, slots, following in writes
    )
