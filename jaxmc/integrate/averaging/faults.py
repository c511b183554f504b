"""What can be wrong with an estimate: each finding's status inside `jit` and warning outside."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.core.errors import warn
from jaxmc.core.status import Status


class Finding(enum.IntEnum):
    """In order of gravity. Only the gravest is reported."""

    BAD_PROBABILITIES = enum.auto()
    OUTSIDE_SET = enum.auto()
    NOT_STOPPED = enum.auto()
    BAD_WEIGHTS = enum.auto()
    ZERO_WEIGHTS = enum.auto()
    NOT_FINITE = enum.auto()
    TOLERANCE_MISSED = enum.auto()
    NO_EVENT = enum.auto()
    CONTROL_MISMATCH = enum.auto()
    SCORE_MISMATCH = enum.auto()
    ROUNDED_WEIGHTS = enum.auto()
    HEAVY_TAIL = enum.auto()
    FEW_TERMS = enum.auto()
    NOT_LINEAR = enum.auto()
    UNDERFLOW = enum.auto()
    TOO_RARE = enum.auto()
    DOMINATED = enum.auto()


_REPORTS = {
    Finding.BAD_PROBABILITIES: (
        Status.BAD_ARGUMENT,
        "probabilities must be positive and sum to 1, so the estimate is NaN.",
    ),
    Finding.OUTSIDE_SET: (
        Status.BAD_ARGUMENT,
        "sample(key, i) gave points that contains does not place in set i, so the estimate is NaN. "
        "Make the two describe the same sets.",
    ),
    Finding.NOT_STOPPED: (
        Status.CAP_REACHED,
        "Some paths had not stopped after max_steps steps, so the estimate is NaN. Raise "
        "max_steps, or make stop hold at a time limit.",
    ),
    Finding.BAD_WEIGHTS: (
        Status.NOT_FINITE,
        "A log weight was NaN or +inf, so the estimate is NaN. The target must give -inf outside "
        "its support, and the proposal a finite log_prob at its own draws.",
    ),
    Finding.ZERO_WEIGHTS: (
        Status.ZERO_WEIGHTS,
        "Every weight was zero, so the estimate is NaN. Use a proposal that reaches the target's "
        "support.",
    ),
    Finding.NOT_FINITE: (
        Status.NOT_FINITE,
        "The estimate or its error is not finite: a value was NaN or infinite, or too large to "
        "square. Mend or rescale the function.",
    ),
    Finding.TOLERANCE_MISSED: (
        Status.CAP_REACHED,
        "All n draws were made before the tolerance was met. The estimate holds with the wider "
        "error that it reports. Raise n, or reduce the variance.",
    ),
    Finding.NO_EVENT: (
        Status.UNRELIABLE,
        "An event happened in no draw, or in all, so its standard error of 0 means nothing. Use "
        "jaxmc.integrate.intervals.no_event_bound, more draws, or importance sampling.",
    ),
    Finding.CONTROL_MISMATCH: (
        Status.UNRELIABLE,
        "A control averaged more than 6 standard errors from its given mean, so the estimate is "
        "probably biased. Check the mean given to ControlVariates.",
    ),
    Finding.SCORE_MISMATCH: (
        Status.UNRELIABLE,
        "The score controls do not average to zero, so the estimate is probably biased. The draws "
        "must be whole positions from this target, the chains must have converged, and any edge "
        "of the support must be declared in Target(constraints=...).",
    ),
    Finding.ROUNDED_WEIGHTS: (
        Status.UNRELIABLE,
        "The log weights are so large that their differences are lost in rounding. Enable x64, "
        "or centre the log density by leaving out its constant.",
    ),
    Finding.HEAVY_TAIL: (
        Status.UNRELIABLE,
        "The importance weights have a heavy tail (see pareto_k), so neither the estimate nor its "
        "error can be trusted. Use a proposal with heavier tails, or a Defensive mixture.",
    ),
    Finding.FEW_TERMS: (
        Status.UNRELIABLE,
        "The fit rests on fewer than 10 effective draws, so the proposal may be poor. Raise n, or "
        "start from a reference that reaches the region where f matters.",
    ),
    Finding.NOT_LINEAR: (
        Status.UNRELIABLE,
        "g is far from linear within one standard error of the means, so the delta method's error "
        "cannot be trusted. Make more draws, or transform the ends of an interval.",
    ),
    Finding.UNDERFLOW: (
        Status.UNRELIABLE,
        "The values vary so little that their squares underflow, and the standard error is too "
        "small. Rescale them, enable x64, or use jaxmc.integrate.importance.",
    ),
    Finding.TOO_RARE: (
        Status.UNRELIABLE,
        "The estimate rests on events too rare for float32: its uniform numbers take only 2**23 "
        "values, and the chance of one of them can move the mean by more than its standard error. "
        "Enable x64 and draw in float64, or use importance sampling.",
    ),
    Finding.DOMINATED: (
        Status.UNRELIABLE,
        "A single draw makes up much of the variance, so the standard error cannot be trusted: the "
        "variance is infinite, or comes from a rare event. Use importance sampling or more draws.",
    ),
}


def status_of(findings: dict[Finding, Any]) -> Array:
    """The status of the gravest finding that holds."""
    status = jnp.asarray(Status.OK.value, jnp.int32)
    for finding in sorted(findings, reverse=True):
        status = jnp.where(findings[finding], _REPORTS[finding][0].value, status)
    return status


def report(findings: dict[Finding, Any]) -> None:
    """Warn of the gravest finding that holds. Traced findings pass."""
    for finding in sorted(findings):
        if is_concrete(findings[finding]) and findings[finding]:
            warn(_REPORTS[finding][1])
            return
