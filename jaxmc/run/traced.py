"""A whole run as one computation, for `sample` under `jit`, `vmap` or `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import call_loop
from jaxmc.adapt.schedule import DONE, SURVEY
from jaxmc.adapt.warmup import Shared
from jaxmc.core import devices
from jaxmc.core.closures import hoist
from jaxmc.core.dual import anywhere, when
from jaxmc.core.guard import forbid_derivative
from jaxmc.core.kernel import find_field
from jaxmc.core.pytree import PyTree
from jaxmc.core.status import Status
from jaxmc.mcmc.mechanics.coordinates import UNCHANGED, Coordinates, warped
from jaxmc.run.chains import Block, Loop
from jaxmc.run.forms import forms_of
from jaxmc.run.job import Inputs, Job, Lengths, Options, check_length
from jaxmc.run.outcome import Outcome, assemble, check_size
from jaxmc.run.result import Result
from jaxmc.run.task import Clock


def run_traced(job: Job) -> Result:
    """Run a job inside a transformation."""
    check_length(job)
    run: Callable[..., Outcome] = functools.partial(_run, job.options, job.lengths)
    args = job.inputs, jnp.int32(0 if job.earlier is None else job.earlier.num_steps)
    if job.inputs.kernel.differentiable:
        outcome = run(*args)
    else:
        # Hoisting finds the parameters in every closure: the target's, the kernel's and keep's.
        run = hoist(run, *args)
        outcome = lax.stop_gradient(run)(*lax.stop_gradient(args))
        # Integers would refuse at once, even if nothing used them.
        draws = forbid_derivative(outcome.draws, (run, args))
        info, state = forbid_derivative(
            (outcome.info, outcome.state), (run, args), floats_only=True
        )
        outcome = outcome._replace(draws=draws, info=info, state=state)
    return assemble(job, outcome)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(options: Options, lengths: Lengths, inputs: Inputs, step: Array) -> Outcome:
    smooth = inputs.kernel.differentiable
    loop = Loop(options, inputs, options.num_chains, devices.on_cpu())
    check_size(loop, lengths.num_draws)
    indices, shared = jnp.arange(options.num_chains, dtype=jnp.int32), None
    call: Callable[..., Any] = _call if smooth else _caller(loop)

    if loop.warmup is None:
        block, inspection = call(loop.begin, inputs, indices)
    else:
        warm_up = hoist(functools.partial(_warm_up, loop, lengths.warmup), inputs, step)
        shared, block, inspection = lax.stop_gradient(warm_up)(lax.stop_gradient(inputs), step)
        kernel = shared.kernel
        if smooth:  # the settings that the user gave keep their derivatives
            kernel = loop.warmup.plan.merge(inputs.kernel, kernel)
        inputs, step = inputs.replace(kernel=kernel), shared.schedule.start

    def finish(inputs: Inputs, block: Block, step: Array) -> tuple[Block, PyTree]:
        if lengths.burn_in:
            block, _ = loop.advance(inputs, Clock(step, lengths.burn_in), block, None, smooth)
        count = lengths.num_draws * lengths.thin
        clock = Clock(step + lengths.burn_in, count, recording=True, period=lengths.thin)
        return loop.advance(inputs, clock, block, loop.blank_draws(lengths.num_draws), smooth)

    if not (loop.on_cpu or smooth):
        call = _call_in_cheapest_form
    block, (draws, info) = call(finish, inputs, block.replace(history=None), step)
    positive = [jnp.all((h > 0) & (h < jnp.inf)) for h in find_field(inputs.kernel, "step_size")]
    status = jnp.where(jnp.all(inspection.sound), Status.OK, Status.BAD_START)
    status = jnp.where(jnp.all(jnp.array([True, *positive])), status, Status.BAD_ARGUMENT)
    draws = jax.tree.map(lambda x: _spoiled(x, status != Status.OK), draws)
    end = step + lengths.burn_in + lengths.num_draws * lengths.thin
    chains = block.chains
    return Outcome(
        draws, info, inputs.kernel, chains.state, chains.counts, chains.work, shared, end, status
    )


def _warm_up(loop: Loop, budget: int, inputs: Inputs, step: Array) -> tuple[Shared, Block, Any]:
    indices = jnp.arange(loop.block_size, dtype=jnp.int32)
    call = _caller(loop)
    block, inspection = call(loop.begin, inputs, indices)
    warmup: Any = loop.warmup

    def advance(inputs: Inputs, block: Block, step: Array, length: Array) -> Block:
        clock = Clock(step, length, tuning=True, period=length)
        return loop.advance(inputs, clock, block, None)[0]

    def run_window(carry: Any) -> Any:
        shared, coordinates, block = carry
        kernel = warped(shared.kernel, coordinates)
        window = shared.schedule.start, shared.schedule.length
        if warmup.approach_cost:
            given = inputs.replace(kernel=shared.kernel), shared.schedule.windows
            nearing = shared.schedule.phase == SURVEY
            block = when(nearing, functools.partial(call, loop.approach, *given), block)
        block = call(advance, inputs.replace(kernel=kernel), block, *window)
        history, remapped = block.history, jnp.bool_(False)
        if coordinates is not None:
            misfit, mapped = block.chains.tuner.averaging.misfit[0], coordinates.kind != UNCHANGED
            gradients = functools.partial(loop.gradients, inputs.target)
            coordinates, history, remapped = when(
                warmup.may_remap(shared.schedule, misfit, mapped),
                lambda old: warmup.remap(*old[:2], shared.schedule, gradients),
                (coordinates, history, remapped),
            )
        shared, chains = loop.end_window(shared, block.chains, history, remapped)
        return shared, coordinates, block.replace(chains=chains)

    first = warmup.first(loop.first_kernel(inputs.kernel), budget, step)
    blank = Coordinates.identity(block.history.footprint.vector) if warmup.remaps else None
    shared, coordinates, block = lax.while_loop(
        lambda c: c[0].schedule.phase != DONE, run_window, (first, blank, block)
    )
    return shared.replace(kernel=warped(shared.kernel, coordinates)), block, inspection


def _call(function: Callable[..., Any], *args: PyTree) -> PyTree:
    return function(*args)


def _caller(loop: Loop) -> Callable[..., Any]:
    return call_loop if loop.on_cpu and not loop.vectorized else _call


def _call_in_cheapest_form(function: Callable[..., Any], inputs: Inputs, *args: PyTree) -> PyTree:
    kernels, suit = forms_of(inputs.kernel)
    branches = [functools.partial(function, inputs.replace(kernel=kernel)) for kernel in kernels]
    # Under `vmap`, the form must suit every member.
    return lax.switch(jnp.argmin(jnp.array([anywhere(~flag) for flag in suit])), branches, *args)


def _spoiled(leaf: Array, failed: Array) -> Array:
    # A factor and not a choice, so that derivatives are NaN too.
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    return leaf * jnp.where(failed, jnp.nan, 1).astype(leaf.dtype)
