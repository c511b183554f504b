"""A whole run as one computation, for `sample` under `jit`, `vmap` or `grad`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxmc._compiler import call_loop, call_unbatched, may_unbatch
from jaxmc.adapt.schedule import DONE, Window
from jaxmc.adapt.warmup import Shared
from jaxmc.core import devices
from jaxmc.core.closures import closure_converted
from jaxmc.core.control import iterate
from jaxmc.core.guard import forbid_derivative
from jaxmc.core.kernel import find_field
from jaxmc.core.pooled import example
from jaxmc.core.pytree import PyTree, select
from jaxmc.core.status import Status
from jaxmc.core.target import Target, with_closure_converted
from jaxmc.mcmc.mechanics.bijection import Bijection
from jaxmc.run.flat import flatten
from jaxmc.run.forms import call_in_cheapest_form
from jaxmc.run.job import Inputs, Job, Lengths, Options, check_length
from jaxmc.run.machine import RunState, advance
from jaxmc.run.members import shared_among_cores
from jaxmc.run.outcome import Outcome, assemble, check_size
from jaxmc.run.result import Result
from jaxmc.run.sampler import Sampler
from jaxmc.run.task import Clock

_STEPS_WORTH_A_THREAD = 1000  # of a member of a batch. Handing it over takes as long as hundreds.


def run_traced(job: Job) -> Result:
    """Run a job inside a transformation."""
    check_length(job)
    run: Callable[..., Outcome] = functools.partial(_run, job.options, job.lengths)
    inputs, flat = flatten(job)
    args = inputs, jnp.int32(0 if job.earlier is None else job.earlier.num_steps)
    outcome = run(*args) if inputs.kernel.differentiable else _without_derivative(run, args)
    draws, _ = flat.draws((outcome.draws, None))
    chains = outcome.chains.replace(state=flat.state(outcome.chains.state))
    result = assemble(job, outcome._replace(draws=draws, chains=chains))
    if type(result.target) is not Target:
        return result
    # Traced data in a closure become leaves, so that the target can leave the transformation.
    position = example(chains.state.position)
    position = example(position) if result.has_walkers else position
    return result.replace(target=with_closure_converted(result.target, position))


def _without_derivative(run: Callable[..., Outcome], args: tuple[Inputs, Array]) -> Outcome:
    # This finds the parameters in every closure: the target's, the kernel's and that of `keep`.
    run = closure_converted(run, *args)
    outcome = lax.stop_gradient(run)(*lax.stop_gradient(args))
    # Integers would refuse at once, even if nothing used them.
    draws = forbid_derivative(outcome.draws, (run, args))
    info, state = forbid_derivative(
        (outcome.info, outcome.chains.state), (run, args), floats_only=True
    )
    return outcome._replace(draws=draws, info=info, chains=outcome.chains.replace(state=state))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(options: Options, lengths: Lengths, inputs: Inputs, step: Array) -> Outcome:
    sampler = Sampler(options, inputs, options.num_chains, devices.on_cpu())
    check_size(sampler, lengths.num_draws)
    stages = _Stages(sampler, inputs, lengths)
    if inputs.kernel.differentiable and sampler.warmup:
        loop = closure_converted(functools.partial(stages.by_member, stages.warm_up), inputs, step)
        state, sound = lax.stop_gradient(loop)(lax.stop_gradient(inputs), step)
        state, draws = stages.draw(state)
    elif inputs.kernel.differentiable:
        state, draws, sound = stages.run(inputs, step)
    else:
        state, draws, sound = stages.by_member(stages.run, inputs, step)

    kernel = state.shared.kernel
    positive = [jnp.all((h > 0) & (h < jnp.inf)) for h in find_field(kernel, "step_size")]
    status = jnp.where(sound, Status.OK, Status.BAD_START)
    status = jnp.where(jnp.all(jnp.array([True, *positive])), status, Status.BAD_ARGUMENT)
    kept = jax.tree.map(lambda x: _spoiled(x, status != Status.OK), draws[0])
    chains = state.blocks.chains.replace(tuner=None)
    return Outcome(kept, draws[1], state.shared, state.bijection, chains, state.step, status)


@dataclasses.dataclass(frozen=True)
class _Stages:
    """The stages of `machine.advance`, traced in place, with all the chains in one block."""

    sampler: Sampler
    inputs: Inputs
    lengths: Lengths

    @property
    def is_sequential(self) -> bool:
        return self.sampler.on_cpu and not self.sampler.vectorized

    def by_member(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call it so that, on a CPU, `vmap` shares its members out among the cores."""
        sampler, (_, burn_in, num_draws, thin) = self.sampler, self.lengths
        if not (sampler.on_cpu and may_unbatch() and (self.is_sequential or sampler.warmup)):
            return function(*args)
        is_long = sampler.block_size * (burn_in + num_draws * thin) >= _STEPS_WORTH_A_THREAD
        is_long |= bool(sampler.warmup and not sampler.warmup.retunes)
        return call_unbatched(shared_among_cores if is_long else sequential_vmap, function, *args)

    def run(self, inputs: Inputs, step: Array) -> tuple[RunState, PyTree, Array]:
        """The last state, the draws, and whether the starts were sound."""
        stages, warmup = dataclasses.replace(self, inputs=inputs), self.sampler.warmup
        if not (warmup and self.is_sequential and may_unbatch()):
            state, sound = self.warm_up(inputs, step)
            return *stages.draw(state), sound
        # One loop takes the draws too, so that the program holds the kernel once. It must not be
        # vectorised, or it would copy all the draws at every window.
        state, sound = stages.init(step)
        first = state, self.sampler.blank_draws(self.lengths.num_draws)
        state, draws = iterate(
            lambda x: ~x[0].is_finished(self.lengths), lambda x: advance(stages, warmup, *x), first
        )
        return _without_past(state), draws, sound

    def warm_up(self, inputs: Inputs, step: Array) -> tuple[RunState, Array]:
        """The state after any warm-up, and whether the starts were sound."""
        stages, warmup = dataclasses.replace(self, inputs=inputs), self.sampler.warmup
        state, sound = stages.init(step)
        if warmup:
            state = iterate(
                lambda x: x.shared.window.phase != DONE,
                lambda x: advance(stages, warmup, x, None)[0],
                state,
            )
        return _without_past(state), sound

    def draw(self, state: RunState) -> tuple[RunState, PyTree]:
        """All the steps after warm-up, in a loop of known length. Derivatives may pass through."""
        (_, burn_in, num_draws, thin), given = self.lengths, self.inputs.kernel
        smooth, warmup = given.differentiable, self.sampler.warmup
        if smooth and warmup:  # the settings that the user gave keep their derivatives
            kernel = warmup.plan.merge(given, state.shared.kernel)
            state = state._replace(shared=state.shared.replace(kernel=kernel))
        count = burn_in + num_draws * thin

        def move(inputs: Inputs, step: Array, block: Any) -> Any:
            clock = Clock(step, count, False, -burn_in, thin)
            draws = self.sampler.blank_draws(num_draws)
            return self.sampler.move(inputs, clock, block, draws, smooth)

        args = self._inputs(state), state.step, state.blocks
        block, draws = move(*args) if smooth else self._call(move, *args, tuning=False)
        return state._replace(step=state.step + count, blocks=block), draws

    def init(self, step: Array) -> tuple[RunState, Array]:
        sampler, inputs, bijection = self.sampler, self.inputs, self.inputs.bijection
        indices = jnp.arange(sampler.block_size, dtype=np.int32)
        plain = not self.is_sequential or (inputs.kernel.differentiable and not sampler.warmup)
        init = sampler.init if plain else functools.partial(call_loop, sampler.init)
        shared, block, inspection = init(inputs, step, jnp.int32(self.lengths.warmup), indices)
        if sampler.warmup and sampler.warmup.learns:
            bijection = Bijection.identity(sampler.warmup.dim, sampler.state.vector.dtype)
        shared = shared or Shared(inputs.kernel, Window.at(DONE, step))
        sound, window = jnp.all(inspection.sound), shared.window
        if sampler.warmup:  # which would never settle, and so hold up a whole batch
            shared = shared.replace(window=window.replace(phase=select(sound, window.phase, DONE)))
        return RunState(step, shared, bijection, block), sound

    def move(self, state: RunState, draws: PyTree) -> tuple[RunState, PyTree]:
        def move(inputs: Inputs, clock: Clock, block: Any, draws: PyTree) -> Any:
            clock = clock._replace(tuning=True) if draws is None else clock
            return self.sampler.move(inputs, clock, block, draws)

        clock = state.clock(self.lengths)
        if draws is None:  # under `vmap`, a member whose warm-up is over idles
            clock = clock._replace(count=clock.count * clock.tuning)
        block, draws = self._call(
            move, self._inputs(state), clock, state.blocks, draws, tuning=True
        )
        return state._replace(step=state.step + clock.count, blocks=block), draws

    def burn_in(self, state: RunState) -> RunState:
        # No coordinates have been learned yet.
        inputs = self._inputs(state).replace(bijection=self.inputs.bijection)
        args = inputs, state.shared.window.number, state.blocks
        return state._replace(blocks=self._call(self.sampler.burn_in, *args, tuning=True))

    def learn(self, state: RunState) -> RunState:
        (shared, bijection), block = self.sampler.learn(self.inputs.target, *state[1:])
        bijection = select(shared.changed_coordinates, bijection, state.bijection)
        return RunState(state.step, shared, bijection, block)

    def pool(self, state: RunState) -> RunState:
        shared, block = self.sampler.pool(state.shared, state.blocks)
        return state._replace(shared=shared, blocks=block.with_history_of(state.blocks))

    def _inputs(self, state: RunState) -> Inputs:
        return self.inputs.replace(
            kernel=state.shared.kernel, bijection=state.bijection, start=None
        )

    def _call(self, function: Callable[..., Any], inputs: Inputs, *args: Any, tuning: bool) -> Any:
        """Call a function that has a hot loop, in the way that suits the device."""
        if not self.sampler.on_cpu:
            return call_in_cheapest_form(lambda form: function(form, *args), inputs, tuning)
        return call_loop(function, inputs, *args) if self.is_sequential else function(inputs, *args)


def _without_past(state: RunState) -> RunState:
    return state._replace(blocks=state.blocks.replace(past=None))


def _spoiled(leaf: Array, failed: Array) -> Array:
    # A factor and not a choice, so that derivatives are NaN too.
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    return leaf * jnp.where(failed, jnp.nan, 1).astype(leaf.dtype)
