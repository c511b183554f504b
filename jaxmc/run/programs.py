"""The compiled programs of a run, built side by side and remembered."""

import collections
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import trace_settings
from jaxmc.adapt.warmup import Initialiser
from jaxmc.core.pooled import example
from jaxmc.core.pytree import PyTree, concatenate, num_bytes
from jaxmc.run.forms import forms_of
from jaxmc.run.job import Inputs, Options
from jaxmc.run.outcome import check_size
from jaxmc.run.placement import OneDevice, threads
from jaxmc.run.sampler import Block, Sampler
from jaxmc.run.task import Clock

_REMEMBERED = 32
# A block's buffer of draws has one size whatever the length of the run, so that a new length
# compiles nothing. Each pair is bytes and rows: enough rows, if they fit, to spread a call's cost.
_BUFFERS = ((2**18, 2**18), (2**22, 2**10), (2**25, 2**6))
_BUFFERS_OF_ACCELERATOR = ((2**28, 2**12),)

_cache: collections.OrderedDict[Any, "Programs"] = collections.OrderedDict()
_lock = threading.Lock()


class Programs:
    """The stages of a `Sampler`, compiled for one kind of job. Each is held as a future.

    What only a target with a funnel needs is compiled when one is first met.

    Attributes:
        init: It also returns a blank buffer of `num_rows` draws. What all chains share has a
            leading axis, with the same entry for each device.
    """

    def __init__(
        self, options: Options, inputs: Inputs, place: OneDevice, constrain: Any, num_draws: int
    ) -> None:
        self.sampler = sampler = Sampler(options, inputs, place.local_size, place.on_cpu, constrain)
        check_size(sampler, num_draws)
        row = max(1, place.local_size * num_bytes(sampler.draw))
        buffers = _BUFFERS if place.on_cpu else _BUFFERS_OF_ACCELERATOR
        self.num_rows = max(1, *(min(size // row, rows) for size, rows in buffers))

        def init(*args: Any) -> Any:
            shared, block, inspection = sampler.init(*args)
            stacked = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x))[None], shared)
            return stacked, block, sampler.blank_draws(self.num_rows), inspection

        # Each compiles on a thread while the next is traced.
        indices, zero = jax.ShapeDtypeStruct((place.block_size,), np.int32), np.int32(0)
        (shared, self._block, self._draws, _), finish = place.prepare(
            init, (inputs, zero, zero, indices), 3, hot=False
        )
        self.init, self._place, self._shared = threads().submit(finish), place, example(shared)
        self._moves: dict[Any, Future] = {}
        self._learns: dict[Any, Future] = {}
        inputs = inputs.replace(kernel=self._shared.kernel if shared else inputs.kernel, start=None)
        if place.on_cpu or sampler.warmup:
            self.move(inputs, None)
        if sampler.warmup:
            self.pool = self._pooled(sampler.pool, self._shared)
        if sampler.warmup and sampler.warmup.initialiser is Initialiser.BURN_IN:
            _, finish = place.prepare(sampler.burn_in, (inputs, zero, self._block), 2, (2,))
            self.burn_in = threads().submit(finish)

    def form_for(self, kernel: Any) -> int | None:
        """The index of the cheapest form of a tuned kernel's metric, if that matters here."""
        return None if self._place.on_cpu else int(self._place.get(_cheapest_form(kernel)))

    def move(self, inputs: Inputs, form: int | None) -> Future:
        """(inputs without a start, packed clock, block, draws) → (block, draws).

        On a CPU one program serves warm-up and the draws, which spares compiling another. On an
        accelerator one that has no `form` serves warm-up alone.
        """
        if (key := (_shapes(inputs.bijection), form)) not in self._moves:
            function, clock = functools.partial(move, self.sampler, form), np.zeros(5, np.int32)
            args = inputs, clock, self._block, self._draws
            self._moves[key] = threads().submit(self._place.prepare(function, args, 2, (2, 3))[1])
        return self._moves[key]

    def learn(self, target: Any, bijection: Any) -> Future:
        if (key := _shapes(bijection)) not in self._learns:
            self._learns[key] = self._pooled(self.sampler.learn, target, self._shared, bijection)
        return self._learns[key]

    def _pooled(self, stage: Callable[..., Any], *shared: Any) -> Future:
        """A stage that takes a list of blocks as one, and gives a list back."""
        count = self._place.num_blocks

        def pooled(*args: Any) -> Any:
            common, block = stage(*args[:-1], concatenate(args[-1]))
            return common, split(block, count)

        return threads().submit(
            self._place.prepare_pooled(pooled, (*shared, [self._block] * count))
        )


def move(
    sampler: Sampler, form: int | None, inputs: Inputs, packed: Any, block: Block, draws: PyTree
) -> tuple[Block, PyTree]:
    """`Sampler.move`, for a clock that is packed into one array."""
    clock = Clock(*packed)
    if sampler.on_cpu:
        tuning = False if sampler.warmup is None else clock.tuning > 0
        return sampler.move(inputs, clock._replace(tuning=tuning), block, draws)
    if form is None:
        return sampler.move(inputs, clock._replace(tuning=True), block, None)[0], draws
    inputs = inputs.replace(kernel=forms_of(inputs.kernel)[0][form])
    return sampler.move(inputs, clock._replace(tuning=False), block, draws)


def _shapes(tree: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


@jax.jit
def _cheapest_form(kernel: Any) -> Any:
    return forms_of(kernel)[1].argmax()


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
    check_size(programs.sampler, num_draws)
    return programs


def split(tree: PyTree, num_blocks: int) -> list[PyTree]:
    """Cut the leading axis into equal blocks."""
    size = len(jax.tree.leaves(tree)[0]) // num_blocks
    return [
        jax.tree.map(lambda x, i=i: x[i * size : (i + 1) * size], tree) for i in range(num_blocks)
    ]
