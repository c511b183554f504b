"""The stages of a run, as pure functions on a block of chains. `machine` says when each is due."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise, runs_natively
from jaxmc.adapt import burn_in, tuner
from jaxmc.adapt.warmup import Past, Shared, Warmup
from jaxmc.core.chart import Chart
from jaxmc.core.kernel import Kernel
from jaxmc.core.pytree import PyTree, Struct, cast_like, take, zeros_like
from jaxmc.core.target import Target
from jaxmc.diagnostics.runs.record import NUM_SUPERCHAINS, Counts
from jaxmc.mcmc.mechanics.bijection import Bijection
from jaxmc.mcmc.mechanics.state_machine import offers
from jaxmc.run import batching, blocked, start
from jaxmc.run.job import Inputs, Options, Origin
from jaxmc.run.task import Chain, Clock, Task, kept, own_info

# Steps use the indices below 2³¹ of a chain's stream.
_DISPERSAL, _INITIALISER, _INIT, _ESTIMATE = (np.uint32(2**32 - 1 - i) for i in range(4))
_FEWEST_WORTH_BATCHING = 8


class Block(Struct):
    """Chains that one thread or device runs.

    Attributes:
        streams: The words of each chain's key, into which the index of a step is folded.
        past: `None` unless they warm up.
    """

    streams: Array
    chains: Chain
    past: Past | None

    def with_history_of(self, other: Any) -> "Block":
        return self.replace(past=self.past.replace(history=other.past.history))  # type: ignore[union-attr]


class Sampler:
    """The stages for one kind of job. Only the shapes and types of `inputs` are used.

    Attributes:
        state: The shapes of one chain's state.
        draw: The shapes of what one chain stores for one draw: what is kept, and the info.
        vectorized: Whether the chains step together under `vmap`, or one after another.
    """

    def __init__(
        self, options: Options, inputs: Inputs, block_size: int, on_cpu: bool, constrain: Any = None
    ) -> None:
        self.options, self.block_size, self.on_cpu = options, block_size, on_cpu

        @jax.jit  # so that it is traced once for all programs
        def transition(kernel: Any, key: Array, target: Target, state: Any) -> Any:
            moved, info = kernel.step(key, target, constrain(state) if constrain else state)
            return cast_like(moved, state), info

        self._step = transition
        self.state = jax.eval_shape(functools.partial(some_state, options), inputs)
        self.warmup: Any = None
        if options.warms_up:
            learns = options.reparameterize and inputs.bijection is None
            retunes = options.origin in (Origin.STATES, Origin.STALE_STATES)
            self.warmup = Warmup.of(
                inputs.kernel, inputs.target, self.state, options.num_chains, learns, retunes
            )

        def step(inputs: Inputs, state: Any) -> Any:
            kernel, key = self._first_kernel(inputs.kernel), noise.key_at(inputs.seed, 0)
            state, info = self._step(kernel, key, inputs.transformed_target, state)
            return info, (kept(inputs, state.position), own_info(kernel, info))

        self.info, self.draw = jax.eval_shape(step, inputs, self.state)
        vectorize = options.vectorize
        if vectorize is None:
            many = block_size >= _FEWEST_WORTH_BATCHING
            vectorize = not on_cpu or (many and not runs_natively(step, inputs, self.state))
        self.vectorized = vectorize and (block_size > 1 or not on_cpu)

    def blank_draws(self, length: int) -> PyTree:
        return zeros_like(self.draw, (self.block_size, length))

    def init(
        self, inputs: Inputs, step: Array, budget: Array, indices: Array
    ) -> tuple[Shared | None, Block, start.Inspection]:
        """Place the chains that have these indices, and begin any warm-up at this step."""
        kernel, warmup = self._first_kernel(inputs.kernel), self.warmup

        def init_one(index: Array) -> tuple[Block, start.Inspection]:
            state, probes, inspection = self._place(inputs.replace(kernel=kernel), index)
            state, work = cast_like(state, self.state), probes.num_gradients if probes else 0
            own = warmup and tuner.start(warmup.plan, kernel, state, zeros_like(self.info))
            chain = Chain(state, Counts.zeros(), jnp.uint32(work), own)
            past = warmup and warmup.first_past(kernel, state, probes)
            stream = noise.key_words(_key(inputs.seed, index))
            return Block(stream, chain, past), inspection._replace(placed=start.is_placed(state))

        return warmup and warmup.first(kernel, step, budget), *self._each(init_one, indices)

    def move(
        self, inputs: Inputs, clock: Clock, block: Block, draws: PyTree, smooth: bool = False
    ) -> tuple[Block, PyTree]:
        """Take the clock's steps, and write any draws that they complete.

        Derivatives may pass through them only if they are `smooth`.
        """
        warmup = None if clock.tuning is False else self.warmup
        stores = None if draws is None else self.draw[0]
        inputs = inputs.replace(target=inputs.transformed_target)
        task = Task(self._step, inputs, clock, warmup, stores)
        past: Any = block.past
        if self.vectorized and offers(inputs.kernel, "_as_state_machine"):
            order: Any = functools.partial(batching.without_waiting, on_cpu=self.on_cpu)
        elif self.vectorized and not (self.on_cpu or smooth):
            order = blocked.in_blocks
        elif self.vectorized:
            order = batching.in_lockstep
        else:
            order = functools.partial(batching.in_sequence, smooth=smooth)
        tables = warmup and past.history, draws
        chains, (history, draws) = order(task, block.streams, block.chains, tables)
        past = past.replace(history=history) if warmup else past
        return Block(block.streams, chains, past), draws

    def burn_in(self, inputs: Inputs, window: Array, block: Block) -> Block:
        """The window of unadjusted burn-in that has this number. It counts as no step."""
        metric, num_rows = inputs.kernel.metric, self.warmup.num_rows  # type: ignore[attr-defined]
        chart = Chart(inputs.transformed_target, self.state.position)

        def run_one(one: Any) -> Block:
            key = _key(one.streams, _INITIALISER, window)
            state, step_size, history = burn_in.run_window(
                key, chart, metric, one.chains.state, one.past.step_size, num_rows
            )
            work = one.chains.work + num_rows * burn_in.STEPS_PER_ROW
            past = one.past.replace(history=history, step_size=step_size)
            return Block(one.streams, one.chains.replace(state=state, work=work), past)

        return cast_like(self._each(run_one, block), block)

    def pool(self, shared: Shared, block: Block) -> tuple[Shared, Block]:
        """End a window. This stage and the next take all the chains as one block."""
        chains = block.chains
        shared, states, tuners, past = self.warmup.pool(
            shared, chains.state, chains.tuner, block.past, chains.work
        )
        return shared, Block(block.streams, chains.replace(state=states, tuner=tuners), past)

    def learn(
        self, target: Target, shared: Shared, old: Bijection, block: Block
    ) -> tuple[tuple[Shared, Bijection], Block]:
        """Learn coordinates from a window, before it is pooled."""
        chains, chart = block.chains, Chart(target, self.state.position)
        evaluate = functools.partial(self._each, chart.value_and_gradient)
        shared, new, states, past, cost = self.warmup.learn(
            shared, old, chains.state, block.past, chains.work, evaluate
        )
        chains = chains.replace(state=states, work=chains.work.at[0].add(jnp.uint32(cost)))
        return (shared, new), Block(block.streams, chains, past)

    def _first_kernel(self, kernel: Kernel) -> Kernel:
        return self.warmup.first_kernel(kernel, zeros_like(self.state)) if self.warmup else kernel

    def _each(self, function: Callable[[Any], Any], rows: PyTree) -> Any:
        return jax.vmap(function)(rows) if self.vectorized else lax.map(function, rows)

    def _place(self, inputs: Inputs, index: Array) -> tuple[Any, Any, start.Inspection]:
        """One chain's first state, any probes that it made, and the facts about its start."""
        origin, target, kernel = self.options.origin, inputs.transformed_target, inputs.kernel
        key = functools.partial(_key, inputs.seed, index)
        own = inputs.start if origin is Origin.POINT else batching.pick(inputs.start, index)
        if origin in (Origin.STATES, Origin.STALE_STATES):
            if origin is Origin.STALE_STATES:
                own = kernel.refresh(key(_INIT), target, own, own.position)
            passed = jnp.ones(1, bool)
            return own, None, start.Inspection(jnp.zeros(()), passed, passed, passed[0])

        # Chains that share a start form a superchain, for nested R-hat.
        shared_key = _key(inputs.seed, lax.rem(index, np.int32(NUM_SUPERCHAINS)), _DISPERSAL)
        ascends = bool(self.warmup and self.warmup.has_gradient)
        seen, radius = inputs.target._steady(key(_ESTIMATE)), float(origin is Origin.POINT)
        position, inspection = start.disperse(shared_key, seen, kernel, own, radius, ascends)
        probes = None
        if self.warmup:
            position, probes = self.warmup.initialise(key(_INITIALISER), target, position)
        return kernel.init(key(_INIT), target, position), probes, inspection


def some_state(options: Options, inputs: Inputs) -> Any:
    """A state of the right shapes and types."""
    state = inputs.start if options.origin is Origin.POINT else take(inputs.start, 0)
    if options.origin in (Origin.POINT, Origin.POINTS):
        state = inputs.kernel.init(_key(inputs.seed), inputs.transformed_target, state)
    if not hasattr(state, "position"):
        raise TypeError(
            f"A kernel's state needs the attribute position, but init gave a "
            f"{type(state).__name__}. Return a NamedTuple or a jaxmc.core.Struct."
        )
    return cast_like(state, state)


def _key(seed: Array, *indices: Any) -> Array:
    """As `noise.key_at` would give, in less code. No hot loop waits for it."""
    return functools.reduce(jax.random.fold_in, indices, noise.from_words(seed))
