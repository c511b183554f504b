"""What either driver hands back, and the `Result` that is made of it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._compiler import is_concrete, is_staging
from jaxmc.adapt import rules
from jaxmc.adapt.report import WarmupReport, find_roles
from jaxmc.adapt.schedule import MANY_CHAINS
from jaxmc.adapt.warmup import Shared
from jaxmc.core import devices
from jaxmc.core.checks import check_memory
from jaxmc.core.pooled import example
from jaxmc.core.pytree import PyTree, num_bytes
from jaxmc.diagnostics.arrays import namespace
from jaxmc.diagnostics.runs.record import NUM_SUPERCHAINS
from jaxmc.mcmc.bases.adapters import unwrap
from jaxmc.mcmc.bases.transformed import join
from jaxmc.run.job import Job, Origin
from jaxmc.run.result import Result
from jaxmc.run.sampler import Sampler
from jaxmc.run.task import Chain


class Outcome(NamedTuple):
    """The end of a run. `chains` need not hold their tuners."""

    draws: PyTree
    info: PyTree
    shared: Shared
    bijection: Any
    chains: Chain
    num_steps: Any
    status: Any


def check_size(sampler: Sampler, num_draws: int) -> None:
    """Refuse chains or draws that cannot fit in memory."""
    num_chains = sampler.options.num_chains
    check_memory(
        f"{num_chains:,} chains of {num_draws:,} draws",
        num_chains * num_draws * num_bytes(sampler.draw),
        "Store fewer draws with thin, less of each with keep, or none with jaxmc.stream.",
        host=not is_staging(),
    )
    warmup = sampler.warmup
    copies = 4 + (3 * warmup.num_rows if warmup and rules.METRIC in warmup.plan else 0)
    # All blocks share the host's memory, but each accelerator holds only its own.
    held = num_chains if devices.on_cpu() else sampler.block_size
    size = copies * held * num_bytes(sampler.state)
    check_memory(f"The states of {num_chains:,} chains", size, "Lower num_chains.")


def assemble(job: Job, outcome: Outcome) -> Result:
    """The result, whose status `checks.judge` has yet to complete."""
    options, shared, chains = job.options, outcome.shared, outcome.chains
    xp, tuned = namespace(chains.counts, outcome.status), options.warms_up
    settled = shared.window.settled | (shared.window.budget > 0) if tuned else np.True_
    if job.earlier is not None:
        report, num_superchains = job.earlier.warmup, job.earlier.num_superchains
        report = report.replace(settled=settled) if tuned else report
    else:
        report = WarmupReport(
            num_steps=shared.window.start + job.lengths.burn_in,
            settled=settled,
            restarted=shared.restarted if tuned else np.zeros(options.num_chains, bool),
            metric_rank=shared.metric_rank if tuned else np.int32(0),
            num_gradients=xp.sum(xp.asarray(chains.work, np.float32)),
            _roles=_roles(job, outcome),
        )
        nested = options.origin is Origin.POINT and options.num_chains >= MANY_CHAINS
        num_superchains = NUM_SUPERCHAINS if nested else None
    return Result(
        draws=outcome.draws,
        info=outcome.info,
        kernel=join(unwrap(shared.kernel), outcome.bijection),
        target=job.inputs.target,
        state=chains.state,
        warmup=report,
        counts=chains.counts,
        num_steps=outcome.num_steps,
        status=xp.asarray(outcome.status, np.int32)[()],
        thin=job.lengths.thin,
        has_walkers=job.inputs.kernel.has_walkers,
        num_superchains=num_superchains,
    )


def _roles(job: Job, outcome: Outcome) -> Any:
    if (bijection := outcome.bijection) is None:
        return None
    target, shapes = job.inputs.target, example(outcome.chains.state.position)
    free = shapes if target.constraints is None else jax.eval_shape(target.unconstrain, shapes)
    return find_roles(jax.device_get(bijection) if is_concrete(bijection) else bijection, free)
