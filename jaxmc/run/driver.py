"""A run driven from Python, in chunks of steps, so that it can be watched, stopped and resumed."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.adapt.schedule import DONE, SURVEY
from jaxmc.adapt.warmup import Shared
from jaxmc.core.devices import memory
from jaxmc.core.pytree import PyTree, concatenate, is_float, num_bytes, take, zeros_like
from jaxmc.core.target import Target
from jaxmc.mcmc.bases.adapters import unwrap
from jaxmc.mcmc.mechanics.coordinates import UNCHANGED, Coordinates, coordinates_of, warped
from jaxmc.run import draws, placement, start, verdict
from jaxmc.run.chains import Block
from jaxmc.run.job import Job, Origin, check_length
from jaxmc.run.outcome import Outcome, assemble
from jaxmc.run.programs import programs_for, split
from jaxmc.run.result import Result
from jaxmc.run.task import Clock
from jaxmc.storage.identity import describe_problem, digest

_CHUNK_SECONDS = 0.5
_SHARE_FOR_DRAWS = 0.25  # of an accelerator's memory, which must hold work on them too


class Run:
    """The chains of a job, and how far they have come.

    Attributes:
        step: The index of the next step.
        first_draw_step: The index of the first step after warm-up, once that is known.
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
        options, kernel = job.options, job.inputs.kernel
        place, constrain = placement.choose(
            devices,
            (job.inputs.target, job.inputs.keep, kernel),
            options.num_chains,
            kernel.has_walkers,
        )
        self.job, self.place, self.inputs = job, place, place.put(job.inputs)
        self._on_compiling = on_compiling if place.in_charge else lambda: None
        self.programs = programs_for(options, self.inputs, place, constrain, job.lengths.num_draws)
        check_length(job)
        shape, draw = (options.num_chains, job.lengths.num_draws), self.programs.loop.draw
        self._fits = (
            place.on_cpu or math.prod(shape) * num_bytes(draw) < _SHARE_FOR_DRAWS * memory()
        )
        alone = not (place.on_cpu or isinstance(place, placement.ManyDevices))
        self._resident, self.first_row = alone and self._fits and not on_host, 0
        self.rows = (
            place.put(zeros_like(draw, shape)) if self._resident else draws.on_host(draw, *shape)
        )
        self.step = 0 if job.earlier is None else int(job.earlier.num_steps)
        self.shared: Any = None
        self._warmup: Any = self.programs.loop.warmup
        self._coordinates: Any = None  # those that this warm-up has learned
        self.first_draw_step: int | None = self.step + job.lengths.burn_in
        self._begin()
        self.inputs = self.inputs.replace(start=None)
        if self._warmup is not None:
            first = self.programs.first_kernel(self.inputs.kernel)
            self._adopt(place.offer(self._warmup.first(first, job.lengths.warmup, self.step)))

    @property
    def num_stored(self) -> int:
        if self.first_draw_step is None:
            return 0
        return max(0, self.step - self.first_draw_step) // self.job.lengths.thin

    @property
    def last_step(self) -> int | None:
        """The index after the last step, once warm-up has decided it."""
        lengths, first = self.job.lengths, self.first_draw_step
        return None if first is None else first + lengths.num_draws * lengths.thin

    def chunks(self, num_draws: int | None = None) -> Iterator[None]:
        """Run to the end, or to so many draws. Yield whenever the run could be saved."""
        while self.first_draw_step is None:
            start, length = int(self._schedule.start), int(self._schedule.length)
            if self.step < start + length:
                done = self.step - start
                self._advance(Clock(self.step, length - done, True, False, done, length))
            else:
                if self._warmup.approach_cost and self._schedule.phase == SURVEY:
                    self._approach()
                self._end_window()
            yield
        form = self.programs.form_for(self.inputs.kernel)
        while self.step < self.first_draw_step:
            self._advance(Clock(self.step, self.first_draw_step - self.step), form)
            yield
        thin = self.job.lengths.thin
        last = self.first_draw_step + thin * (num_draws or self.job.lengths.num_draws)
        while self.step < last:
            offset = (self.step - self.first_draw_step) % thin
            count = min(last - self.step, self.programs.num_rows * thin - offset)
            self._advance(Clock(self.step, count, False, True, offset, thin), form)
            yield

    def result(self, on_device: bool = True) -> Result:
        """The result so far."""
        counts, work = self._gather([(b.chains.counts, b.chains.work) for b in self.blocks])
        kernel, shared = self.inputs.kernel, self.shared
        if shared is None:
            kernel = self.job.inputs.kernel
        else:
            shared = self.place.get(shared.replace(kernel=None))
            if isinstance(self.place, placement.ManyDevices):
                kernel = self.place.get(kernel)
            elif on_device:
                kernel = self.place.put(kernel)
        if self._resident:  # nothing asks for its result before the end
            rows, state = self.rows, self.blocks[0].chains.state
        else:
            count = min(self.num_stored, self.job.lengths.num_draws) - self.first_row
            rows = jax.tree.map(lambda x: x[:, :count], self.rows)
            state = self._gather([b.chains.state for b in self.blocks])
            if on_device and self._fits:
                rows, state = jax.device_put((rows, state), may_alias=True)
        outcome = Outcome(
            rows[0], rows[1], kernel, state, counts, work, shared, np.int32(self.step), 0
        )
        return assemble(self.job, outcome)

    def stored(self) -> dict[str, Any]:
        """The fields of the result so far, for a file."""
        return verdict.judge(self.result(on_device=False))[0]._stored()

    def target(self) -> Target:
        return self._on_host(self.job.inputs.target)

    def identity(self) -> dict[str, Any]:
        """What another call must share with this one, to resume it."""
        options, given, lengths, earlier = self.job
        given = self._on_host(given)
        starts = given.start.position if earlier else given.start
        position = starts if options.origin is Origin.POINT else take(starts, 0)
        position = take(position, 0) if earlier and given.kernel.has_walkers else position
        shapes = [(x.shape, str(x.dtype)) for x in jax.tree.leaves(self.programs.loop.draw[0])]
        return {
            "key": digest(given.seed),
            "number of chains": options.num_chains,
            "shape or type of the draws": digest(shapes),
            "start": digest(starts),
            "num_warmup or thin": [options.warms_up, lengths.warmup, lengths.burn_in, lengths.thin],
            "reparameterize": options.reparameterize or earlier is not None,
        } | describe_problem(_seen(given.target), unwrap(given.kernel), given.keep, position)

    def snapshot(self) -> tuple[Shared | None, Block]:
        """All that changes as the run goes on, but for `step`, `rows` and the coordinates."""
        return self.place.get(self.shared), self._gather(self.blocks)

    def restore(self, step: int, shared: Shared | None, block: Block, kernel: Any) -> None:
        """Take up a `snapshot`, and any learned coordinates from the result's kernel."""
        blocks = split(block, self.place.num_blocks)
        self.step, self.blocks = step, [self.place.put(block, by_chain=True) for block in blocks]
        # A donated array must own its memory.
        self.blocks = jax.tree.map(jnp.copy, self.blocks)
        if shared is not None:
            if self._warmup.remaps:
                self._coordinates = self.place.put(coordinates_of(kernel))
            self._adopt(self.place.put(shared))

    def _begin(self) -> None:
        begin, size = self._ready(self.programs.begin), self.place.block_size
        indices = [
            np.arange(i * size, (i + 1) * size, dtype=np.int32)
            for i in range(self.place.num_blocks)
        ]
        began = time.perf_counter()
        parts = self.place.each(lambda i: jax.block_until_ready(begin(self.inputs, indices[i])))
        self._seconds_per_step = time.perf_counter() - began
        self.blocks, self._buffers, inspections = map(list, zip(*parts, strict=True))
        inspection = self._gather(inspections)
        if not np.all(inspection.sound):
            origin, given = self.job.options.origin, self.job.inputs
            if origin is Origin.POINT and np.all(inspection._replace(placed=True).sound):
                # Outside `jit`, a kernel can say for itself what is wrong.
                given.kernel.init(jax.random.key(0), given.target, given.start)
            target, per_chain = _seen(given.target), origin is not Origin.POINT
            raise ValueError(start.explain(inspection, target, given.start, per_chain))

    def _advance(self, clock: Clock, form: int | None = None) -> None:
        """Take some of the clock's steps: as many as fit in one chunk of time."""
        affordable = max(1, int(self._chunk_seconds / max(self._seconds_per_step, 1e-9)))
        count = self.place.agree(min(clock.count, affordable))
        packed = np.array(clock._replace(count=count), np.int32)
        first = self.num_stored - self.first_row
        completed = (clock.offset + count) // clock.period if clock.recording else 0
        advance = self._ready(self.programs.advance(self.inputs, form))

        def work(i: int) -> None:
            block, buffer = advance(self.inputs, packed, self.blocks[i], self._buffers[i])
            self.blocks[i], self._buffers[i] = block, buffer
            if completed:
                self._store(i, first, completed)
            block.chains.work.block_until_ready()

        began = time.perf_counter()
        self.place.each(work)
        self._seconds_per_step = (time.perf_counter() - began) / count
        self.step += count

    def _store(self, i: int, first: int, count: int) -> None:
        """Move so many draws from a block's buffer to the rows from `first` on."""
        buffer, size = self._buffers[i], self.place.block_size
        if self._resident:
            self.rows = draws.store(self.rows, buffer, np.int32(first))
            return
        buffer = self.place.get(buffer if self.place.on_cpu else draws.leading(buffer, count))
        for rows, new in zip(*map(jax.tree.leaves, (self.rows, buffer)), strict=True):
            rows[i * size : (i + 1) * size, first : first + count] = new[:, :count]

    def _approach(self) -> None:
        approach, window = self._ready(self.programs.approach), np.int32(self._schedule.windows)
        self.blocks = self.place.each(
            lambda i: jax.block_until_ready(approach(self.inputs, window, self.blocks[i]))
        )

    def _end_window(self) -> None:
        chains, histories = [b.chains for b in self.blocks], [b.history for b in self.blocks]
        end_window, remapped = self._ready(self.programs.end_window), np.False_
        with placement.one_blas_thread():
            if self._may_remap:
                histories, remapped = self._remap(histories)
            shared, chains = end_window(self.shared, chains, histories, remapped)
        self.blocks = [b.replace(chains=new) for b, new in zip(self.blocks, chains, strict=True)]
        self._adopt(shared)

    def _remap(self, histories: list[Any]) -> tuple[list[Any], Any]:
        """Learn coordinates on the host, where that compiles nothing."""
        history = self._gather(histories)
        vectors = history.footprint.vector
        old = self.place.get(self._coordinates) or Coordinates.identity(vectors)

        def gradients(rows: np.ndarray) -> np.ndarray:
            return self.programs.gradients(self.inputs.target, rows.astype(vectors.dtype))

        spent = self._gather([b.chains.work for b in self.blocks]).sum(dtype=float)
        with np.errstate(all="ignore"):
            new, history, changed = self._warmup.remap(
                old, history, self._schedule, gradients, spent
            )
        if new.kind == UNCHANGED:
            self._coordinates = None
            return histories, np.bool_(changed)
        if changed:
            new = jax.tree.map(lambda x: x.astype(vectors.dtype) if is_float(x) else x, new)
            self._coordinates = self.place.put(new)
        histories = self.place.offer(split(history, self.place.num_blocks), by_chain=True)
        return histories, np.bool_(changed)

    def _adopt(self, shared: Shared) -> None:
        """Begin a window. All that the host needs to know of it comes in one fetch."""
        warmup, mapped = self._warmup, self._coordinates is not None
        misfit = self.blocks[0].chains.tuner.averaging.misfit if warmup.remaps else None
        self.shared, (self._schedule, misfit) = shared, self.place.get((shared.schedule, misfit))
        self._may_remap = warmup.remaps and warmup.may_remap(self._schedule, misfit[0], mapped)
        self.inputs = self.inputs.replace(kernel=warped(shared.kernel, self._coordinates))
        first = int(self._schedule.start) + self.job.lengths.burn_in
        self.first_draw_step = first if self._schedule.phase == DONE else None

    def _ready(self, program: Future) -> Any:
        if not program.done():
            self._on_compiling()
        return program.result()

    def _on_host(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: self.place.get(x) if isinstance(x, jax.Array) else x, tree)

    def _gather(self, blocks: list[PyTree]) -> PyTree:
        return concatenate(self.place.get(blocks))


def _seen(target: Target) -> Target:
    """A density that can be evaluated, and is the same at every call."""
    return target._steady(jax.random.key(0))
