"""What either driver hands back, and the `Result` that is made of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import is_concrete, is_staging
from jaxmc.adapt import rules
from jaxmc.adapt.report import WarmupReport, find_roles
from jaxmc.adapt.schedule import MANY_CHAINS
from jaxmc.core import devices
from jaxmc.core.checks import check_memory
from jaxmc.core.pytree import PyTree, num_bytes
from jaxmc.mcmc.bases.adapters import unwrap
from jaxmc.mcmc.mechanics.coordinates import coordinates_of
from jaxmc.run.chains import Loop
from jaxmc.run.job import Job, Origin
from jaxmc.run.record import NUM_SUPERCHAINS, Counts
from jaxmc.run.result import Result


class Outcome(NamedTuple):
    draws: PyTree
    info: PyTree
    kernel: Any
    state: Any
    counts: Counts
    work: Any
    shared: Any
    num_steps: Any
    status: Any


def check_size(loop: Loop, num_draws: int) -> None:
    """Refuse chains or draws that cannot fit in memory."""
    num_chains = loop.options.num_chains
    check_memory(
        f"{num_chains:,} chains of {num_draws:,} draws",
        num_chains * num_draws * num_bytes(loop.draw),
        "Store fewer draws with thin, less of each with keep, or none with jaxmc.stream.",
        host=not is_staging(),
    )
    copies = 4 + (3 * loop.warmup.num_rows if rules.METRIC in loop.plan and loop.warmup else 0)
    # All blocks share the host's memory, but each accelerator holds only its own.
    size = copies * (num_chains if devices.on_cpu() else loop.block_size) * num_bytes(loop.state)
    check_memory(f"The states of {num_chains:,} chains", size, "Lower num_chains.")


def assemble(job: Job, outcome: Outcome) -> Result:
    """The result, whose status `verdict.judge` has yet to complete."""
    options, counts, shared = job.options, outcome.counts, outcome.shared
    xp: Any = np if is_concrete(outcome.counts, outcome.status) else jnp
    settled = shared.schedule.settled | (shared.schedule.budget > 0) if shared else np.True_
    if job.earlier is not None:
        report, num_superchains = job.earlier.warmup, job.earlier.num_superchains
        report = report.replace(settled=settled) if shared else report
    else:
        report = WarmupReport(
            num_steps=(shared.schedule.start if shared else np.int32(0)) + job.lengths.burn_in,
            settled=settled,
            restarted=shared.restarted if shared else np.zeros(options.num_chains, bool),
            metric_rank=shared.metric_rank if shared else np.int32(0),
            num_gradients=xp.sum(xp.asarray(outcome.work, np.float32)),
            _roles=_roles(job, outcome),
        )
        nested = options.origin is Origin.POINT and options.num_chains >= MANY_CHAINS
        num_superchains = NUM_SUPERCHAINS if nested else None
    return Result(
        draws=outcome.draws,
        info=outcome.info,
        kernel=unwrap(outcome.kernel),
        target=job.inputs.target,
        state=outcome.state,
        warmup=report,
        counts=counts,
        num_steps=outcome.num_steps,
        status=xp.asarray(outcome.status, np.int32)[()],
        thin=job.lengths.thin,
        has_walkers=job.inputs.kernel.has_walkers,
        num_superchains=num_superchains,
    )


def _roles(job: Job, outcome: Outcome) -> Any:
    if (coordinates := coordinates_of(outcome.kernel)) is None:
        return None
    if is_concrete(coordinates):
        coordinates = jax.device_get(coordinates)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), outcome.state.position
    )
    target = job.inputs.target
    free = shapes if target.constraints is None else jax.eval_shape(target.unconstrain, shapes)
    return find_roles(coordinates, free)
