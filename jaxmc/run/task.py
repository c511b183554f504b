"""What one chain does at each step of a stretch, in parts that `batching` and `blocked` arrange."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.adapt import tuner
from jaxmc.adapt.warmup import Warmup
from jaxmc.core.kernel import Kernel, find_field
from jaxmc.core.pytree import PyTree, Struct, cast_like, take, zeros_like
from jaxmc.diagnostics.runs.record import BOUND_CHECK_PERIOD, Counts
from jaxmc.mcmc.bases.adapters import Unconstrained
from jaxmc.mcmc.bases.transformed import without_jacobian
from jaxmc.run.job import Inputs

Tables = tuple[PyTree, PyTree]  # the history and the draws, each with the axes (chain, row)


class Chain(Struct):
    """What one chain carries from step to step. `work` counts its gradients in warm-up."""

    state: Any
    counts: Counts
    work: Array
    tuner: Any

    def plus(self, costs: tuple[Counts, Array]) -> "Chain":
        counts, work = jax.tree.map(jnp.add, (self.counts, self.work), costs)
        return self.replace(counts=counts, work=work)


class Clock(NamedTuple):
    """A stretch of `count` steps, the first of which has the index `step`.

    While `tuning`, it begins `offset` steps into a window of length `period`. Otherwise it begins
    `offset` steps into the table of draws, whose rows are `period` steps apart, and a negative
    offset means that so many steps of burn-in are left. If `tuning` is Python's `False`, that work
    is not even compiled.
    """

    step: Any
    count: Any
    tuning: Any
    offset: Any
    period: Any


class Report(NamedTuple):
    """What a step leaves to be counted and written. The next step does not need it."""

    info: Any
    row: Any  # of the history
    position: PyTree
    kept: PyTree  # what the user's `keep` made of the position


@dataclasses.dataclass(frozen=True)
class Task:
    """The methods are for one chain, and `i` counts the steps from the start of the stretch.

    Attributes:
        transition: (kernel, key, target, state) → (state, info).
        warmup: `None` unless the stretch may tune.
        stored: The shapes of a draw, or `None` unless the stretch may record.
    """

    transition: Callable[..., Any]
    inputs: Inputs
    clock: Clock
    warmup: Warmup | None
    stored: PyTree

    def key(self, stream: Array, i: Array) -> Array:
        return noise.key_at(stream, self.clock.step + i)

    def kernel(self, chain: Chain) -> Any:
        """The kernel with the settings that this chain is trying."""
        if self.warmup is None:
            return self.inputs.kernel
        return tuner.trial(self.warmup.plan, self.inputs.kernel, chain.tuner, self.clock.tuning)

    def step(self, key: Array, chain: Chain) -> tuple[Any, Any]:
        return self.transition(self.kernel(chain), key, self.inputs.target, chain.state)

    def absorb(self, chain: Chain, moved: tuple[Any, Any], i: Array) -> tuple[Chain, Report]:
        """The chain after a step that gave this state and info."""
        (state, info), clock, inputs, warmup = moved, self.clock, self.inputs, self.warmup
        state, learned = cast_like(state, chain.state), chain.tuner
        report = Report(info, None, None, None)
        if warmup is not None:
            seen = self.kernel(chain), chain.tuner, chain.state, state, info
            learned = _when(clock.tuning, lambda: tuner.observe(warmup.plan, *seen), learned)
            report = report._replace(row=warmup.row(inputs.kernel, state, info))
        if self.stored is not None:
            plain = without_jacobian(inputs.bijection, state, info)
            report = report._replace(info=plain, position=state.position)
        if self.stored is not None and inputs.keep is not None:
            due = self._records(i) & ((clock.offset + i + 1) % clock.period == 0)
            draw = _when(due, lambda: kept(inputs, state.position), zeros_like(self.stored))
            report = report._replace(kept=draw)
        return chain.replace(state=state, tuner=learned), report

    def costs(self, report: Report, i: Array) -> tuple[Counts, Array]:
        """What the step adds to the chain's counts and work."""
        records = self._records(i)
        counts = Counts.of(report.info, records)
        if self.stored is not None and self.inputs.target.constraints is not None:
            due = records & ((self.clock.step + i) % BOUND_CHECK_PERIOD == 0)
            beside = _when(due, lambda: self._is_beside_bound(report.position), np.int32(0))
            counts = counts.replace(rounded=beside)
        work = sum(jnp.sum(n).astype(jnp.uint32) for n in find_field(report.info, "num_steps"))
        return counts, jnp.where(records, 0, work).astype(jnp.uint32)

    def rows(self, report: Report) -> Tables:
        """The step's row of each table."""
        if self.stored is None:
            return report.row, None
        draw = report.position if self.inputs.keep is None else report.kept
        return report.row, (draw, own_info(self.inputs.kernel, report.info))

    def slots(self, i: Array) -> tuple[Array, Array]:
        """Where those rows belong. Of the steps that share a slot, the last one stays."""
        clock, elapsed = self.clock, jnp.int32(self.clock.offset + i)
        row = self.warmup.slot(elapsed, clock.period) if self.warmup else 0 * elapsed
        draw = lax.div(elapsed, jnp.int32(clock.period))
        return jnp.where(clock.tuning, row, 0), jnp.where(self._records(i), draw, 0)

    def _records(self, i: Array) -> Any:
        """Whether the step comes after warm-up and burn-in."""
        if self.stored is None:
            return False
        return jnp.logical_not(self.clock.tuning) & (self.clock.offset + i >= 0)

    def _is_beside_bound(self, position: PyTree) -> Array:
        one = take(position, 0) if self.inputs.kernel.has_walkers else position
        target, one = lax.stop_gradient((self.inputs.target, one))
        return target._is_beside_bound(one)


def kept(inputs: Inputs, position: PyTree) -> PyTree:
    if inputs.keep is None:
        return position
    keep = jax.vmap(inputs.keep) if inputs.kernel.has_walkers else inputs.keep
    return jax.tree.map(jnp.asarray, keep(position))


def own_info(kernel: Kernel, info: Any) -> Any:
    return info.parts[0] if isinstance(kernel, Unconstrained) else info


def _when(condition: Any, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    if condition is True:
        return cast_like(compute(), otherwise)
    return lax.cond(condition, lambda: cast_like(compute(), otherwise), lambda: otherwise)
