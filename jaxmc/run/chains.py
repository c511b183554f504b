"""The one chain loop, as pure functions on a block of chains. The drivers decide when to call."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise, runs_natively
from jaxmc.adapt.crowd import Crowd
from jaxmc.adapt.plan import Plan
from jaxmc.adapt.retuning import Retuning
from jaxmc.adapt.warmup import Shared, Warmup
from jaxmc.core.chart import Chart
from jaxmc.core.dual import conform
from jaxmc.core.kernel import Kernel
from jaxmc.core.noisy import Noisy
from jaxmc.core.pytree import PyTree, Struct, cast_like, take, zeros_like
from jaxmc.core.target import Target
from jaxmc.mcmc.mechanics.turns import offers
from jaxmc.run import blocked, lanes, start
from jaxmc.run.job import Inputs, Options, Origin
from jaxmc.run.record import NUM_SUPERCHAINS, Counts
from jaxmc.run.task import Chain, Clock, Task, kept, own_info

# Steps use the indices below 2³¹ of a chain's stream.
_DISPERSAL, _SURVEY, _INIT, _ESTIMATE = (np.uint32(2**32 - 1 - i) for i in range(4))
_FEWEST_WORTH_BATCHING = 8


class Block(Struct):
    """Chains that one thread or device runs. `history` has the axes (chain, row)."""

    indices: Array
    chains: Chain
    history: Any


class Loop:
    """The loop for one kind of job. Only the shapes and types of `inputs` are used.

    Attributes:
        state: The shapes of one chain's state.
        draw: The shapes of what one chain stores for one draw: what is kept, and the info.
        vectorized: Whether the chains step together under `vmap`, or take turns.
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
        self.state = jax.eval_shape(self._some_state, inputs)
        self.warmup: Warmup | None = None
        if options.warms_up and options.origin in (Origin.STATES, Origin.STALE_STATES):
            self.warmup = Retuning.of_tuned(inputs.kernel, self.state, options.num_chains)
        elif options.warms_up:
            warmup = Warmup.of(
                inputs.kernel, self.state, options.num_chains, options.reparameterize
            )
            if isinstance(inputs.target, Noisy):  # a survey would take noise for curvature
                warmup = dataclasses.replace(warmup, surveys=False)
            self.warmup = Crowd.if_suited(warmup, self.state)
        self.plan = self.warmup.plan if self.warmup else Plan()

        def step(inputs: Inputs, state: Any) -> Any:
            kernel, key = self.first_kernel(inputs.kernel), noise.key_at(inputs.seed, 0)
            state, info = self._step(kernel, key, inputs.target, state)
            return info, (kept(inputs, state.position), own_info(kernel, info))

        self.info, self.draw = jax.eval_shape(step, inputs, self.state)
        vectorize = options.vectorize
        if vectorize is None:
            many = block_size >= _FEWEST_WORTH_BATCHING
            vectorize = not on_cpu or (many and not runs_natively(step, inputs, self.state))
        self.vectorized = vectorize and (block_size > 1 or not on_cpu)

    def first_kernel(self, kernel: Kernel) -> Kernel:
        return self.warmup.first_kernel(kernel, zeros_like(self.state)) if self.warmup else kernel

    def blank_draws(self, length: int) -> PyTree:
        return zeros_like(self.draw, (self.block_size, length))

    def begin(self, inputs: Inputs, indices: Array) -> tuple[Block, start.Inspection]:
        """Place the chains that have these indices."""
        kernel, warmup = self.first_kernel(inputs.kernel), self.warmup

        def begin_one(index: Array) -> tuple[Chain, Any, start.Inspection]:
            state, found, inspection = self._place(inputs.replace(kernel=kernel), index)
            state = cast_like(state, self.state)
            chain = Chain(state, Counts.zeros(), jnp.uint32(0), None, jnp.bool_(False))
            history = None
            if warmup is not None:
                info = zeros_like(self.info)
                chain = chain.replace(tuner=warmup.first_tuner(kernel, state, info))
                history = warmup.first_history(warmup.row(kernel, state, info), found)
            if found is not None:
                work = found.num_gradients.astype(jnp.uint32)
                chain = chain.replace(work=work, converged=found.converged)
            return chain, history, inspection._replace(placed=start.is_placed(state))

        chains, history, inspection = self._each(begin_one, indices)
        return Block(indices, chains, history), inspection

    def approach(self, inputs: Inputs, window: Array, block: Block) -> Block:
        """A crowd's window with this number, on its way to the bulk. It counts as no step."""
        crowd: Any = self.warmup

        def approach_one(pair: tuple[Array, Chain]) -> tuple[Chain, Any]:
            index, chain = pair
            key = noise.fold_in(noise.fold_in(noise.key_at(inputs.seed, index), _SURVEY), window)
            metric = inputs.kernel.metric  # type: ignore[attr-defined]
            state, own, rows = crowd.approach(key, inputs.target, metric, chain.state, chain.tuner)
            work = chain.work + crowd.approach_cost
            return chain.replace(state=state, tuner=own, work=work), rows

        moved = self._each(approach_one, (block.indices, block.chains))
        return cast_like(Block(block.indices, *moved), block)

    def advance(
        self, inputs: Inputs, clock: Clock, block: Block, draws: PyTree, smooth: bool = False
    ) -> tuple[Block, PyTree]:
        """Take the clock's steps, and write the draws that they complete.

        Derivatives may pass through them only if they are `smooth`.
        """
        warmup = None if clock.tuning is False else self.warmup
        stores = None if draws is None else self.draw[0]
        task = Task(self._step, inputs, clock, warmup, stores)
        tables = block.history if warmup else None, draws
        if self.vectorized and offers(inputs.kernel, "_in_turns"):
            order: Any = functools.partial(lanes.without_waiting, on_cpu=self.on_cpu)
        elif self.vectorized and not (self.on_cpu or smooth):
            order = blocked.in_blocks
        elif self.vectorized:
            order = lanes.in_step
        else:
            order = functools.partial(lanes.in_turn, smooth=smooth)
        chains, (history, draws) = order(task, block.indices, block.chains, tables)
        return Block(block.indices, chains, history if warmup else block.history), draws

    def end_window(
        self, shared: Shared, chains: Chain, history: Any, remapped: Any
    ) -> tuple[Shared, Chain]:
        """Pool all chains at the end of a window of warm-up."""
        assert self.warmup is not None
        following, states, tuners = self.warmup.end_window(shared, chains, history, remapped)
        return conform((following, chains.replace(state=states, tuner=tuners)), (shared, chains))

    def gradients(self, target: Target, vectors: Array) -> Array:
        """The gradient at each row."""
        chart = Chart(target, zeros_like(self.state.position))
        return self._each(lambda vector: chart.value_and_gradient(vector)[1], vectors)

    def _each(self, function: Callable[[Any], Any], rows: PyTree) -> Any:
        return jax.vmap(function)(rows) if self.vectorized else lax.map(function, rows)

    def _place(self, inputs: Inputs, index: Array) -> tuple[Any, Any, start.Inspection]:
        """One chain's first state, what its survey found, and the facts about its start."""
        origin, target, kernel = self.options.origin, inputs.target, inputs.kernel
        stream = noise.key_at(inputs.seed, index)
        own = inputs.start if origin is Origin.POINT else lanes.pick(inputs.start, index)
        if origin in (Origin.STATES, Origin.STALE_STATES):
            if origin is Origin.STALE_STATES:
                own = kernel.refresh(noise.fold_in(stream, _INIT), target, own, own.position)
            passed = jnp.ones(1, bool)
            return own, None, start.Inspection(jnp.zeros(()), passed, passed, passed[0])

        # Chains that share a start form a superchain, for nested R-hat.
        shared_key = noise.fold_in(noise.key_at(inputs.seed, index % NUM_SUPERCHAINS), _DISPERSAL)
        climbs, radius = bool(self.warmup and self.warmup.climbs), float(origin is Origin.POINT)
        seen = target._steady(noise.fold_in(stream, _ESTIMATE))
        position, inspection = start.disperse(shared_key, seen, kernel, own, radius, climbs)
        found = None
        if self.warmup is not None and self.warmup.surveys:
            position, found = self.warmup.explore(noise.fold_in(stream, _SURVEY), target, position)
        return kernel.init(noise.fold_in(stream, _INIT), target, position), found, inspection

    def _some_state(self, inputs: Inputs) -> Any:
        origin = self.options.origin
        state = inputs.start if origin is Origin.POINT else take(inputs.start, 0)
        if origin in (Origin.POINT, Origin.POINTS):
            state = inputs.kernel.init(noise.key_at(inputs.seed, 0), inputs.target, state)
        if not hasattr(state, "position"):
            raise TypeError(
                f"A kernel's state needs the attribute position, but init gave a "
                f"{type(state).__name__}. Return a NamedTuple or a jaxmc.core.Struct."
            )
        return cast_like(state, state)
