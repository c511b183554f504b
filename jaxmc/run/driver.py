"""A run driven from Python, in chunks of steps, so that it can be watched, stopped and resumed."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.adapt.schedule import DONE, Window
from jaxmc.adapt.warmup import Shared
from jaxmc.core.devices import memory
from jaxmc.core.pytree import PyTree, concatenate, num_bytes, take, zeros_like
from jaxmc.core.target import Target
from jaxmc.diagnostics.runs import checks
from jaxmc.mcmc.bases import transformed
from jaxmc.mcmc.bases.adapters import unwrap
from jaxmc.mcmc.mechanics.bijection import Bijection
from jaxmc.run import draws, placement, start
from jaxmc.run.flat import flatten
from jaxmc.run.job import Inputs, Job, Origin, check_length
from jaxmc.run.machine import RunState, advance
from jaxmc.run.outcome import Outcome, assemble
from jaxmc.run.programs import programs_for, split
from jaxmc.run.result import Result
from jaxmc.run.sampler import Block
from jaxmc.storage.identity import describe_problem, digest

_CHUNK_SECONDS = 0.5
_SHARE_FOR_DRAWS = 0.25  # of an accelerator's memory, which must hold work on them too


class Run:
    """The chains of a job and how far they have come, with the compiled stages that advance them.

    Attributes:
        state: Its step and its window are NumPy's numbers, so that Python can branch on them.
        rows: The draws and their info, with the axes (chain, draw). They are NumPy's arrays, unless
            they can stay on one accelerator.
    """

    def __init__(
        self,
        job: Job,
        devices: Sequence[Any] | None,
        longest_chunk: float,
        on_compiling: Callable[[], None],
        on_host: bool,
    ) -> None:
        self._chunk_seconds = min(_CHUNK_SECONDS, longest_chunk)
        options, (place, constrain) = job.options, placement.choose(devices, job)
        bijection = job.inputs.bijection and place.get(job.inputs.bijection).compact()
        inputs, self._flat = flatten(job)
        inputs = place.put(inputs.replace(bijection=bijection))
        self.job, self.place, self._lengths = job, place, job.lengths
        self._on_compiling = on_compiling if place.in_charge else lambda: None
        self.programs = programs_for(options, inputs, place, constrain, job.lengths.num_draws)
        check_length(job)
        shape, draw = (options.num_chains, job.lengths.num_draws), self.programs.sampler.draw
        self._fits = (
            place.on_cpu or math.prod(shape) * num_bytes(draw) < _SHARE_FOR_DRAWS * memory()
        )
        alone = not (place.on_cpu or isinstance(place, placement.ManyDevices))
        self._resident, self.first_row = alone and self._fits and not on_host, 0
        if self._resident:
            self.rows = place.put(zeros_like(draw, shape))
        else:
            blank = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), draw)
            self.rows = draws.on_host(self._flat.draws(blank), *shape)
        self._inputs, self._seconds_per_step = inputs.replace(start=None), 0.0
        self._form: int | None = None
        self.state, self._buffers = self._init(inputs)

    @property
    def step(self) -> int:
        return int(self.state.step)

    @property
    def first_draw_step(self) -> int | None:
        """The index of the first step after warm-up, once that is known."""
        window = self.state.shared.window
        return int(window.start) + self._lengths.burn_in if window.phase == DONE else None

    @property
    def num_stored(self) -> int:
        first = self.first_draw_step
        return 0 if first is None else max(0, self.step - first) // self._lengths.thin

    @property
    def last_step(self) -> int | None:
        """The index after the last step, once warm-up has decided it."""
        lengths, first = self.job.lengths, self.first_draw_step
        return None if first is None else first + lengths.num_draws * lengths.thin

    def chunks(self, num_draws: int | None = None) -> Iterator[None]:
        """Run to the end, or to so many draws. Yield whenever the run could be saved."""
        self._lengths = self._lengths._replace(num_draws=num_draws or self.job.lengths.num_draws)
        while not self.state.is_finished(self._lengths):
            warmup = self.programs.sampler.warmup
            self.state, self._buffers = advance(self, warmup, self.state, self._buffers)
            yield

    def move(self, state: RunState, buffers: list[PyTree]) -> tuple[RunState, list[PyTree]]:
        """Take some of the clock's steps: as many as fit in a chunk of time and in the buffers."""
        clock, inputs = state.clock(self._lengths), self._given(state)
        if clock.count == 0:
            return state, buffers
        count, offset = int(clock.count), int(clock.offset)
        if not clock.tuning:
            offset = min(offset, offset % clock.period)  # the buffers begin with the next draw
            count = min(count, self.programs.num_rows * clock.period - offset)
            self._form = self.programs.form_for(inputs.kernel) if self._form is None else self._form
        affordable = max(1, int(self._chunk_seconds / max(self._seconds_per_step, 1e-9)))
        count = self.place.agree(min(count, affordable))
        packed = np.array(clock._replace(count=count, offset=offset), np.int32)
        completed = 0 if clock.tuning else max(offset + count, 0) // clock.period
        move, first = self._ready(self.programs.move(inputs, self._form)), self.num_stored

        def work(i: int) -> tuple[Block, PyTree]:
            block, buffer = move(inputs, packed, state.blocks[i], buffers[i])
            if completed:
                self._store(i, buffer, first - self.first_row, completed)
            block.chains.work.block_until_ready()
            return block, buffer

        began = time.perf_counter()
        blocks, buffers = map(list, zip(*self.place.each(work), strict=True))
        self._seconds_per_step = (time.perf_counter() - began) / count
        return state._replace(step=state.step + count, blocks=blocks), buffers

    def burn_in(self, state: RunState) -> RunState:
        run = self._ready(self.programs.burn_in)
        args = self._given(state), state.shared.window.number
        blocks = self.place.each(lambda i: jax.block_until_ready(run(*args, state.blocks[i])))
        return state._replace(blocks=blocks)

    def learn(self, state: RunState) -> RunState:
        """Only the parts of a new bijection that are in use are compiled into `move`."""
        vector, target = self.programs.sampler.state.vector, self._inputs.target
        blank = Bijection.identity(vector.size, vector.dtype)
        old = self.place.get(state.bijection).with_flags() if state.bijection else blank
        old = self.place.put(old)
        learn = self.programs.learn(target, old)
        # The commonest kind of map is compiled alongside.
        commonest = self.place.put(blank.replace(active=np.True_).compact())
        self.programs.move(self._given(state._replace(bijection=commonest)), None)
        (shared, new), blocks = self._ready(learn)(target, state.shared, old, state.blocks)
        if self.place.get(shared.changed_coordinates):
            state = state._replace(bijection=self.place.put(self.place.get(new).compact()))
        return state._replace(shared=shared, blocks=blocks)

    def pool(self, state: RunState) -> RunState:
        shared, blocks = self._ready(self.programs.pool)(state.shared, state.blocks)
        blocks = list(map(Block.with_history_of, blocks, state.blocks))
        window, due = self.place.get((shared.window, shared.learning_is_due))
        return state._replace(
            shared=shared.replace(window=window, learning_is_due=due), blocks=blocks
        )

    def result(self, on_device: bool = True) -> Result:
        """The result so far."""
        (step, shared, bijection, blocks), given = self.state, self.job.inputs
        chains = self._gather([b.chains.replace(state=None, tuner=None) for b in blocks])
        tuned = shared.kernel, bijection
        if isinstance(self.place, placement.ManyDevices):
            tuned = self.place.get(tuned)
        elif on_device:
            tuned = self.place.put(tuned)
        kernel = tuned[0] if self.job.options.warms_up else given.kernel
        shared = self.place.get(shared.replace(kernel=None)).replace(kernel=kernel)
        if self._resident:  # nothing asks for its result before the end
            rows, state = self._flat.draws(self.rows), self._flat.state(blocks[0].chains.state)
        else:
            count = min(self.num_stored, self.job.lengths.num_draws) - self.first_row
            rows = jax.tree.map(lambda x: x[:, :count], self.rows)
            state = self._flat.state(self._gather([b.chains.state for b in blocks]))
            if on_device and self._fits:
                rows, state = jax.device_put((rows, state), may_alias=True)
        chains, bijection = chains.replace(state=state), given.bijection or tuned[1]
        return assemble(
            self.job, Outcome(rows[0], rows[1], shared, bijection, chains, np.int32(step), 0)
        )

    def stored(self) -> dict[str, Any]:
        """The fields of the result so far, for a file."""
        return checks.judge(self.result(on_device=False))[0]._stored()

    def target(self) -> Target:
        return self._on_host(self.job.inputs.target)

    def identity(self) -> dict[str, Any]:
        """What another call must share with this one, to resume it."""
        options, given, lengths, earlier = self.job
        given = self._on_host(given)
        starts = given.start.position if earlier else given.start
        position = starts if options.origin is Origin.POINT else take(starts, 0)
        position = take(position, 0) if earlier and given.kernel.has_walkers else position
        kernel = transformed.join(unwrap(given.kernel), given.bijection)
        shapes = [(x.shape[2:], str(x.dtype)) for x in jax.tree.leaves(self.rows[0])]
        return {
            "key": digest(given.seed),
            "number of chains": options.num_chains,
            "shape or type of the draws": digest(shapes),
            "start": digest(starts),
            "num_warmup or thin": [options.warms_up, lengths.warmup, lengths.burn_in, lengths.thin],
            "reparameterize": options.reparameterize or earlier is not None,
            "kernel's coordinates": given.bijection is not None,
        } | describe_problem(_seen(given.target), kernel, given.keep, position)

    def snapshot(self) -> tuple[Shared | None, Block]:
        """All that changes as the run goes on, but for `step`, `rows` and the bijection."""
        shared = self.state.shared if self.job.options.warms_up else None
        block = _with_states(self._flat.state, self._gather(self.state.blocks))
        return self.place.get(shared), block

    def restore(self, step: int, shared: Shared | None, block: Block, kernel: Any) -> None:
        """Take up a `snapshot`, and any learned coordinates from the result's kernel."""
        block = _with_states(self._flat.flat_state, block)
        blocks = [self.place.put(x, by_chain=True) for x in split(block, self.place.num_blocks)]
        blocks = jax.tree.map(jnp.copy, blocks)  # a donated array must own its memory
        bijection = self.state.bijection or self.place.put(transformed.split(kernel)[1])
        self.state = RunState(np.int32(step), shared or self.state.shared, bijection, blocks)

    def _init(self, inputs: Inputs) -> tuple[RunState, list[PyTree]]:
        job, init = self.job, self._ready(self.programs.init)
        step = np.int32(0 if job.earlier is None else job.earlier.num_steps)
        args = inputs, step, np.int32(job.lengths.warmup)
        indices = np.arange(job.options.num_chains, dtype=np.int32).reshape(
            self.place.num_blocks, -1
        )
        began = time.perf_counter()
        parts = self.place.each(lambda i: jax.block_until_ready(init(*args, indices[i])))
        self._seconds_per_step = time.perf_counter() - began
        stacks, blocks, buffers, inspections = map(list, zip(*parts, strict=True))
        inspection = self._gather(inspections)
        if not np.all(inspection.sound):
            origin, given = job.options.origin, job.inputs
            if origin is Origin.POINT and np.all(inspection._replace(placed=True).sound):
                # Outside `jit`, a kernel can say for itself what is wrong.
                given.kernel.init(jax.random.key(0), given.target, given.start)
            target, per_chain = _seen(given.target), origin is not Origin.POINT
            fault = start.explain(inspection, target, given.kernel, given.start, per_chain)
            raise ValueError(fault)
        shared = take(self.place.get(stacks[0]), 0) or Shared(inputs.kernel, Window.at(DONE, step))
        return RunState(step, shared, inputs.bijection, blocks), buffers

    def _given(self, state: RunState) -> Inputs:
        return self._inputs.replace(kernel=state.shared.kernel, bijection=state.bijection)

    def _store(self, i: int, buffer: PyTree, first: int, count: int) -> None:
        """Move so many draws from the buffer of block i to the rows from `first` on."""
        if self._resident:
            self.rows = draws.store(self.rows, buffer, np.int32(first))
            return
        buffer = self.place.get(buffer if self.place.on_cpu else draws.leading(buffer, count))
        size, buffer = self.place.block_size, self._flat.draws(buffer)
        for rows, new in zip(*map(jax.tree.leaves, (self.rows, buffer)), strict=True):
            rows[i * size : (i + 1) * size, first : first + count] = new[:, :count]

    def _ready(self, program: Future) -> Any:
        if not program.done():
            self._on_compiling()
        return program.result()

    def _on_host(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: self.place.get(x) if isinstance(x, jax.Array) else x, tree)

    def _gather(self, blocks: list[PyTree]) -> PyTree:
        return concatenate(self.place.get(blocks))


def _with_states(change: Callable[[Any], Any], block: Block) -> Block:
    return block.replace(chains=block.chains.replace(state=change(block.chains.state)))


def _seen(target: Target) -> Target:
    """A density that can be evaluated, and is the same at every call."""
    return target._steady(jax.random.key(0))
