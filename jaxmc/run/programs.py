"""The compiled programs of a run, built side by side and remembered."""

import collections
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import compile_quickly, trace_settings
from jaxmc.adapt.warmup import Shared
from jaxmc.core.pytree import PyTree, concatenate, num_bytes
from jaxmc.core.target import Target
from jaxmc.mcmc.mechanics.coordinates import coordinates_of
from jaxmc.run.chains import Block, Loop
from jaxmc.run.forms import forms_of
from jaxmc.run.job import Inputs, Options
from jaxmc.run.outcome import check_size
from jaxmc.run.placement import OneDevice, threads
from jaxmc.run.task import Chain, Clock

_REMEMBERED = 32
_GRADIENTS_AT_ONCE = 32
# Bytes of history that NumPy pools sooner than XLA compiles. A crowd has 8 times as many windows.
_LARGEST_FOR_NUMPY = 2**25
# A block's buffer of draws has one size whatever the length of the run, so that a new length
# compiles nothing. Each pair is bytes and rows: enough rows, if they fit, to spread a call's cost.
_BUFFERS = ((2**18, 2**18), (2**22, 2**10), (2**25, 2**6))
_BUFFERS_OF_ACCELERATOR = ((2**28, 2**12),)

_cache: collections.OrderedDict[Any, "Programs"] = collections.OrderedDict()
_lock = threading.Lock()


class Programs:
    """Compiled functions for one kind of job. Each attribute is a future.

    What only a target with a funnel needs is compiled when one is first met.

    Attributes:
        begin: (inputs, indices) → (block, blank draws, inspection).
        end_window: (shared, chains by block, history by block, whether the coordinates are new) →
            (shared, chains by block).
    """

    def __init__(
        self, options: Options, inputs: Inputs, place: OneDevice, constrain: Any, num_draws: int
    ) -> None:
        self.loop = loop = Loop(options, inputs, place.local_size, place.on_cpu, constrain)
        check_size(loop, num_draws)
        row = max(1, place.local_size * num_bytes(loop.draw))
        buffers = _BUFFERS if place.on_cpu else _BUFFERS_OF_ACCELERATOR
        self.num_rows = max(1, *(min(size // row, rows) for size, rows in buffers))
        kernel = jax.eval_shape(loop.first_kernel, inputs.kernel)

        def begin(inputs: Inputs, indices: Any) -> Any:
            block, inspection = loop.begin(inputs, indices)
            return block, loop.blank_draws(self.num_rows), inspection

        # Each compiles on a thread while the next is traced.
        indices = jax.ShapeDtypeStruct((place.block_size,), np.int32)
        (block, draws, _), finish = place.prepare(begin, (inputs, indices), 1, ())
        self.begin = threads().submit(finish)
        clock = jax.ShapeDtypeStruct((len(Clock._fields),), np.int32)
        self._place, self._shapes = place, (clock, block, draws)
        self._advances: dict[Any, Any] = {}
        if loop.warmup is not None and loop.warmup.approach_cost:
            args = inputs.replace(kernel=kernel, start=None), np.int32(0), block
            self.approach = threads().submit(place.prepare(loop.approach, args, 2, (2,))[1])
        if place.on_cpu or loop.warmup is not None:
            self.advance(inputs.replace(kernel=kernel, start=None), None)
        if loop.warmup is not None:
            first = jax.jit(loop.first_kernel).lower(inputs.kernel)
            self.first_kernel = compile_quickly(first) if place.on_cpu else first.compile()
            self.end_window = _end_window(loop, place, kernel, block)
        self._gradients = jax.jit(loop.gradients)

    def form_for(self, kernel: Any) -> int | None:
        """The index of the cheapest form of a tuned kernel's metric, if that matters here."""
        return None if self._place.on_cpu else int(self._place.get(_cheapest_form(kernel)))

    def advance(self, inputs: Inputs, form: int | None) -> Future:
        """The future of (inputs without a start, clock, block, draws) → (block, draws).

        On a CPU one program serves warm-up and the draws, which spares compiling another. On an
        accelerator one that has no `form` serves warm-up alone.
        """
        key = jax.tree.structure(coordinates_of(inputs.kernel)), form
        if key not in self._advances:
            function = functools.partial(advance, self.loop, form)
            _, finish = self._place.prepare(function, (inputs, *self._shapes), 2, (2, 3))
            self._advances[key] = threads().submit(finish)
        return self._advances[key]

    def gradients(self, target: Target, vectors: np.ndarray) -> np.ndarray:
        """The gradient at each row. They go in batches of one size, so that one program serves."""
        (count, dim), size = (
            vectors.shape,
            max(_GRADIENTS_AT_ONCE, self.loop.block_size * self.loop.vectorized),
        )
        batches = np.resize(vectors, (-(-count // size), size, dim))
        found = [self._gradients(target, self._place.put(batch)) for batch in batches]
        return np.concatenate(self._place.get(found))[:count]


def advance(
    loop: Loop, form: int | None, inputs: Inputs, packed: Any, block: Block, draws: PyTree
) -> tuple[Block, PyTree]:
    """`Loop.advance`, for a clock that is packed into one array."""
    step, count, tuning, recording, offset, period = packed
    clock = Clock(step, count, tuning > 0, recording > 0, offset, period)
    if loop.on_cpu:
        return loop.advance(inputs, clock, block, draws)
    if form is None:
        clock = clock._replace(tuning=True, recording=False)
        return loop.advance(inputs, clock, block, None)[0], draws
    inputs = inputs.replace(kernel=forms_of(inputs.kernel)[0][form])
    return loop.advance(inputs, clock._replace(tuning=False), block, draws)


@jax.jit
def _cheapest_form(kernel: Any) -> Any:
    return forms_of(kernel)[1].argmax()


def _end_window(loop: Loop, place: OneDevice, kernel: Any, block: Block) -> Future:
    def end_window(shared: Shared, blocks: list[Chain], histories: list[Any], new: Any) -> Any:
        shared, chains = loop.end_window(shared, concatenate(blocks), concatenate(histories), new)
        return shared, split(chains, place.num_blocks)

    def in_numpy(*args: Any) -> Any:
        with np.errstate(all="ignore"):
            shared, chains = end_window(*place.get(args))
        return place.offer(shared), place.offer(chains, by_chain=True)

    warmup: Any = loop.warmup
    size = num_bytes(block.history) * place.num_blocks * (8 if warmup.approach_cost else 1)
    if place.on_cpu and warmup.plan.pools_in_numpy and size < _LARGEST_FOR_NUMPY:
        ready: Future = Future()
        ready.set_result(in_numpy)
        return ready
    shared = jax.eval_shape(functools.partial(warmup.first, budget=0, start=0), kernel)
    chains, history = ([x] * place.num_blocks for x in (block.chains, block.history))
    return threads().submit(place.prepare_pooled(end_window, (shared, chains, history, np.False_)))


def programs_for(
    options: Options,
    inputs: Inputs,
    place: OneDevice,
    constrain: Callable[..., Any] | None,
    num_draws: int,
) -> Programs:
    """The programs for a job whose inputs are on their devices."""
    leaves, structure = jax.tree.flatten(inputs)
    types = tuple((jax.typeof(leaf), leaf.sharding) for leaf in leaves)
    key = (options, structure, types, place.key, trace_settings())
    with _lock:
        programs = _cache.get(key)
    if programs is None:
        programs = Programs(options, inputs, place, constrain, num_draws)
    with _lock:
        _cache[key] = programs  # an equal key stays, since it is the one that was compiled for
        _cache.move_to_end(key)
        while len(_cache) > _REMEMBERED:
            _cache.popitem(last=False)
    check_size(programs.loop, num_draws)
    return programs


def split(tree: PyTree, num_blocks: int) -> list[PyTree]:
    """Cut the leading axis into equal blocks."""
    size = len(jax.tree.leaves(tree)[0]) // num_blocks
    return [
        jax.tree.map(lambda x, i=i: x[i * size : (i + 1) * size], tree) for i in range(num_blocks)
    ]
