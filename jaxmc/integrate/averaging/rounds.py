"""The one path from a source of values to an `Average`, with or without a tolerance."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._compiler import is_tracing
from jaxmc.core.checks import check_memory, check_positive
from jaxmc.integrate.averaging import kinks
from jaxmc.integrate.averaging.average import Average, is_precise, may_stop, summarise
from jaxmc.integrate.averaging.blocks import Plan, Source, inspect
from jaxmc.integrate.averaging.controls import ControlVariates
from jaxmc.integrate.averaging.faults import Finding, report, status_of
from jaxmc.integrate.averaging.loops import bounded_while
from jaxmc.integrate.averaging.stream import collect, merge
from jaxmc.integrate.averaging.tally import Job, Layout, Tally

Tolerance = tuple[Any, Any]

_FIRST_ROUND = 1024  # fewer terms give too rough a variance to stop by


def as_tolerance(absolute: Any, relative: Any) -> Tolerance | None:
    """The pair of tolerances, with 0 for one that is unset, or `None` if both are."""
    for name, value in ("tolerance", absolute), ("relative_tolerance", relative):
        check_positive(name, value)
        if np.ndim(value):
            raise ValueError(f"{name} must be one number. Rescale the outputs to share it.")
    if absolute is None and relative is None:
        return None
    return (0.0 if absolute is None else absolute, 0.0 if relative is None else relative)


def prepare(
    name: str,
    source: Source,
    num_groups: int,
    size: int,
    control: ControlVariates | None,
    covariance: bool,
    block_size: int | None,
    tolerance: Tolerance | None = None,
    paired: bool = False,
    replicated: bool = False,
) -> Job:
    """A job of equal groups with `size` terms each. `name` is that of the user's function."""
    (value_like, control_like), most = inspect(source, block_size)
    values, controls = Layout.of(value_like, name), None
    width = values.size
    if control is not None:
        controls = Layout.of(control_like, "The control")
        control.check(values, controls)
        width += controls.size
        if control.coefficient is None and num_groups * (size - 1) <= controls.size + 1:
            raise ValueError(f"n is too small to fit {controls.size} controls. Raise it.")
    if tolerance is not None:
        most = min(most, 256 if replicated else 4096)
    plan = Plan.equal(num_groups, size, most)
    job = Job(source, plan, None, control, values, controls, paired, replicated, bool(covariance))
    entries = num_groups * width * (width if job.keeps_products else 4)
    check_memory(
        f"The moments of {width:,} outputs in {num_groups:,} groups",
        32 * (entries + (width**2 if covariance else 0)),
        "Return fewer outputs, use fewer strata, or do without covariance and controls.",
    )
    return job


def run(
    job: Job, mesh: Mesh | None = None, tolerance: Tolerance | None = None, bound: int | None = None
) -> Average:
    """Make the draws and judge the result. A traced plan needs a `bound` on its blocks."""
    plan = job.plan
    if tolerance is None:
        tallies = collect(job, 0, plan.num_blocks, bound or int(plan.num_blocks), mesh)
    else:
        tallies = _until_precise(job, tolerance, mesh)
    average, findings, _ = summarise(job, tallies)
    if bound is None:
        size = (int(plan.length) - 1) * plan.block_size + int(plan.last)
    else:
        size = max(1, bound * plan.block_size // plan.num_groups)
    value, _ = kinks.guard(average.value, job.source, plan.num_groups, size)
    average = average.replace(value=value, dof=_degrees_of_freedom(job, tolerance))
    if tolerance is not None:
        findings[Finding.TOLERANCE_MISSED] = ~jax.jit(is_precise)(average, *tolerance)
        average = average.replace(status=jax.jit(status_of)(findings))
    report(findings)
    return average


def _degrees_of_freedom(job: Job, tolerance: Tolerance | None) -> int | None:
    plan = job.plan
    if job.replicated:
        return plan.num_groups - 1
    if plan.end is not None or tolerance is not None:
        return None
    dof = plan.num_groups * ((int(plan.length) - 1) * plan.block_size + int(plan.last) - 1)
    if job.controls is not None and job.control.coefficient is None:
        dof -= job.controls.size
    return dof if dof < 1000 else None


def _until_precise(job: Job, tolerance: Tolerance, mesh: Mesh | None) -> Tally:
    """Draw in growing rounds. Replicates double, which keeps their points evenly spread."""
    plan, tracing = job.plan, is_tracing()
    total = int(plan.num_blocks)
    ends = [min(total, plan.num_groups * -(-_FIRST_ROUND // (plan.num_groups * plan.block_size)))]
    while ends[-1] < total:
        ends.append(min(total, ends[-1] + (ends[-1] if job.replicated else ends[-1] // 8 + 1)))
    edges = np.array([0, *ends], np.int32)
    edges = jnp.asarray(edges) if tracing else edges  # type: ignore[assignment]

    def one_round(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        index, _, earlier = state
        tallies = collect(job, edges[index], edges[index + 1], total, mesh)
        tallies = tallies if earlier is None else merge(earlier, tallies)
        settled = _settled(job.outline(), tallies, tolerance)
        return index + 1, ~settled & (index + 1 < len(ends)), tallies

    if tracing:
        first = jnp.int32(0), jnp.bool_(True), job.empty()
        return bounded_while(lambda state: state[1], one_round, first, len(ends))[2]
    state: tuple[Any, Any, Any] = 0, True, None
    while state[1]:
        state = one_round(state)
    return state[2]


@functools.partial(jax.jit, inline=True)
def _settled(job: Job, tallies: Tally, tolerance: Tolerance) -> Array:
    average = summarise(job, tallies)[0]
    dof = job.plan.num_groups - 1 if job.replicated else None
    return may_stop(average.replace(dof=dof), *tolerance)
